"""Looks in a panel's own data for the incidental-parameter bias of its slopes."""

from dataclasses import dataclass

import numpy as np

from retire._typing import Floats
from retire.design.interface import Design, local
from retire.design.problem import Problem
from retire.inference import half_panel
from retire.solvers.solution import SolvedFit
from retire.solvers.unpenalized import STRICT

_CLEAR_DIFFERENCE = 2.0  # standard errors between a slope and the mean's
_HARMFUL = 0.5  # standard errors of bias, at which a 95% interval covers 92%
_LARGEST_PULL = 10  # the bias is at most that difference times this, over the rows per level
_MANY_ROWS = 50_000  # beyond which the correction is only estimated: it costs several fits
_MINOR_FACTOR = 0.1  # of the largest factor's levels, and so of its bias
_STEPS = 5
_SEED = 417_902  # not a common one, whose draws could be those of a simulated regressor


@dataclass(frozen=True)
class Bias:
    """The slope that is biased most, and its `corrected` value if the panel can be halved."""

    term: int
    corrected: float | None
    is_rough: bool = False


def rows_per_level(problem: Problem) -> float:
    """In the factor with the most levels."""
    assert problem.levels is not None
    return problem.n / max(problem.levels.sizes)


def is_too_short_to_tell(problem: Problem) -> bool:
    """With two or three rows to a level, the slopes stay near the mean's whatever the truth."""
    return rows_per_level(problem) < half_panel.FEWEST_ROWS - 0.5


def find_bias(problem: Problem, design: Design, fit: SolvedFit, errors: Floats) -> Bias | None:
    """The bias pulls a slope toward the mean's. So only one that differs from that is corrected."""
    gamma, params = fit.solution.gamma, fit.solution.params
    pull = local(design).correlate(design.shares * fit.resid.clip(-gamma, gamma))[: problem.p]
    outward = -design.basis.transform @ pull / errors
    reach = _LARGEST_PULL / rows_per_level(problem)
    is_suspect = np.abs(outward) > max(_CLEAR_DIFFERENCE, _HARMFUL / reach)
    is_suspect[fit.basis_terms] = False
    if not is_suspect.any():
        return None
    try:
        if problem.n > _MANY_ROWS:
            corrected = params - _shift_on_halving(problem, design, fit)
        else:
            corrected = half_panel.correct(problem, design, [fit], None, STRICT, None)[0][0].params
    except (half_panel.TooShort, half_panel.Undetermined):
        return Bias(int(np.argmax(np.abs(outward))), None)
    moves = is_suspect * np.sign(outward) * (corrected - params) / errors
    term = int(np.argmax(moves))
    if moves[term] <= _HARMFUL:
        return None
    is_known = problem.n <= _MANY_ROWS or half_panel.seems_halvable(problem)
    return Bias(term, float(corrected[term]) if is_known else None, problem.n > _MANY_ROWS)


def _shift_on_halving(problem: Problem, design: Design, fit: SolvedFit) -> Floats:
    """One Newton step of the slopes, once each random half of a level has its own effect."""
    assert problem.levels is not None
    loss, gamma, sizes = fit.loss, fit.solution.gamma, problem.levels.sizes
    sides, pull = np.random.default_rng(_SEED).integers(2, size=problem.n), np.zeros(problem.p)
    for factor in np.flatnonzero(np.array(sizes) >= _MINOR_FACTOR * max(sizes)).tolist():
        halves, resid = 2 * problem.levels.own_codes(factor) + sides, fit.resid
        for _ in range(_STEPS):
            sums = np.bincount(halves, design.shares * loss.score(resid, gamma))
            firmness = np.bincount(halves, design.shares * loss.curvature(resid, np.inf))
            resid = resid - (sums / np.maximum(firmness, 1e-300))[halves]
        pull += design.scores(loss, gamma, resid)[0][: problem.p]
    return design.basis.transform @ pull / problem.mean(loss.curvature(fit.resid, gamma))
