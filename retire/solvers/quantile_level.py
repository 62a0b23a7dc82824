"""The expectile that has a given share of the rows below it (Efron 1991)."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from retire._typing import Floats
from retire.design.interface import Design
from retire.design.matrices import DesignMatrix
from retire.design.problem import Problem
from retire.solvers.solution import SolvedFit, Stopping
from retire.solvers.unpenalized import CentralFit, minimize, solve

_FARTHEST = 18.0  # in the log odds of tau
_NARROWEST = 1e-7  # the same: a bracket this narrow holds a jump
_USUAL_SLOPE = 0.6  # of the share's log odds in tau's, under normal noise
_MAX_FITS = 100
_NEAR_ENOUGH = 0.25  # of the share's own standard error
_SAME_GAMMA = 1e-3
_USUAL_BENDS, _MOST_THIN = 4, 0.25  # degrees of freedom of a smooth; the largest `least_share`


class Unreachable(ValueError):
    """Its argument lists the nearest shares that a fit has."""


@dataclass(frozen=True)
class _Trial:
    odds: float
    fit: SolvedFit
    n_below: int
    share: float


def fit_with_share(
    problem: Problem, design: Design, target: float, stopping: Stopping, start: Floats | None
) -> SolvedFit:
    """Within one row of `target`, or as near as a few ties allow.

    A level beyond the `least_share` gets the tau that normal noise would imply from that one's.
    """
    least, is_lower = least_share(problem), target < 0.5
    if min(target, 1 - target) >= least:
        return _matching(problem, design, target, stopping, start)
    anchor = least if is_lower else 1 - least
    nearest = search(problem, design, anchor, stopping, start, special.logit(anchor), True)[0]
    odds = nearest.odds + (special.logit(target) - special.logit(anchor)) / _USUAL_SLOPE
    tau = float(special.expit(np.clip(odds, -_FARTHEST, _FARTHEST)))
    return solve(problem.at_tau(tau), design, "newton", stopping, nearest.fit.coef)


def least_share(problem: Problem) -> float:
    """A far expectile rests on a row for each coefficient, and those stay beyond it at any tau."""
    if problem.levels:
        return 0.0
    size = problem.p
    if (roughness := problem.objective.roughness) is not None:
        size -= len(roughness.rows) - _USUAL_BENDS * len(roughness.given)
    share = (min(size, problem.p) + 1) / problem.n_effective
    return min(share, _MOST_THIN) * (
        1 - 1e-9
    )  # so that rounding leaves a level at the bound inside


def _matching(
    problem: Problem, design: Design, target: float, stopping: Stopping, start: Floats | None
) -> SolvedFit:
    nearest, ends = search(problem, design, target, stopping, start, special.logit(target), True)
    error = math.sqrt(target * (1 - target) / problem.n_effective)
    if abs(nearest.share - target) <= max(problem.largest_share, _NEAR_ENOUGH * error):
        return nearest.fit
    gammas = [end.fit.solution.gamma for end in ends]
    if problem.gamma == "auto" and max(gammas) > (1 + _SAME_GAMMA) * min(gammas):
        # The jump is that of the second stage, so its gamma serves on both sides.
        fit = _matching(problem.with_objective(gamma=max(gammas)), design, target, stopping, start)
        return replace(fit, solution=replace(fit.solution, raised=True))
    raise Unreachable([end.share for end in ends])


def search(
    problem: Problem,
    design: Design,
    target: float,
    stopping: Stopping,
    start: Floats | None,
    odds: float,
    is_assessed: bool = False,
) -> tuple[_Trial, list[_Trial]]:
    """The nearest fit, and the ends of the bracket. It starts at these log `odds` of tau.

    Only fits that are assessed have a second stage, and an account of their clipping.
    """
    solver = partial(solve, central=CentralFit(problem)) if is_assessed else minimize
    trials: list[_Trial] = []
    ends: dict[bool, _Trial] = {}  # by whether the share is too large
    while len(trials) < _MAX_FITS:
        odds = min(max(odds, -_FARTHEST), _FARTHEST)
        if trials and abs(odds - trials[-1].odds) < _NARROWEST:
            break
        fit = solver(problem.at_tau(float(special.expit(odds))), design, "newton", stopping, start)
        trials.append(_Trial(odds, fit, *below(design, fit)))
        start = fit.coef
        ends[trials[-1].share > target] = trials[-1]
        if abs(trials[-1].share - target) <= 0.5 / design.n:
            break
        if len(ends) == 2 and _differ_in_one_row(design, ends[True], ends[False]):
            break
        odds = _next_odds(trials, ends, target, design.n)
    # The first of equals lies farthest from a jump, so that its share is not a matter of rounding.
    nearest = min(trials, key=lambda trial: abs(trial.share - target))
    return nearest, [ends[side] for side in sorted(ends)]


def _below(z: DesignMatrix, shares: Floats, resid: Floats) -> tuple[int, float]:
    return int(np.count_nonzero(resid < 0)), float(shares[resid < 0].sum())


def below(design: Design, fit: SolvedFit) -> tuple[int, float]:
    """The number and the share of the rows below a fit."""
    return design.sum_over(_below, design.shares, fit.resid)


def _n_between(z: DesignMatrix, first: Floats, second: Floats) -> int:
    return int(np.count_nonzero((first < 0) != (second < 0)))


def _differ_in_one_row(design: Design, first: _Trial, second: _Trial) -> bool:
    if abs(first.n_below - second.n_below) > 1:
        return False
    return bool(design.sum_over(_n_between, first.fit.resid, second.fit.resid) <= 1)


def _next_odds(trials: list[_Trial], ends: dict[bool, _Trial], target: float, n: int) -> float:
    def gap(trial: _Trial) -> float:
        return special.logit(target) - special.logit(np.clip(trial.share, 0.1 / n, 1 - 0.1 / n))

    if len(ends) == 1:  # ever longer steps, until one passes
        last = trials[-1]
        length = max(abs(gap(last)) / _USUAL_SLOPE, _NARROWEST * 100) * 2 ** (len(trials) - 1)
        return last.odds + math.copysign(length, target - last.share)
    low, high = ends[False], ends[True]
    share = gap(low) / (gap(low) - gap(high)) if len(trials) % 3 else 0.5
    return low.odds + min(max(share, 0.02), 0.98) * (high.odds - low.odds)
