"""The half-panel jackknife, which removes the leading incidental-parameter bias of the slopes.

Each factor adds a bias in proportion to 1 / (rows per level). Halving a factor's levels doubles its
part, so a combination of the whole fit and the halves' fits has none.

That combination also moves a slope that differs between the halves, as a growing effect does. At
tau = 0.5 there is no such bias, so whatever it does there is subtracted, as a control.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from retire._typing import Codes, Floats, Indices
from retire.design.absorbed.levels import Levels
from retire.design.basis import CollinearColumns
from retire.design.choice import design_for
from retire.design.interface import Design
from retire.design.problem import Problem
from retire.inference.covariance import TYPES
from retire.inference.covariance.base import CovarianceSpec
from retire.solvers.solution import Solution, SolvedFit, Stopping
from retire.solvers.unpenalized import minimize

FEWEST_ROWS = 4  # of a level that is halved, since a half of one row says nothing of the slopes
# The weight of a split is 1 in a balanced panel. Far larger ones trade the bias for noise.
_USUAL_WEIGHT, _LARGEST_WEIGHT = 2, 4
_LEFT_OVER = 0.25  # of the bias: more must not pass for a correction


class TooShort(ValueError):
    """Too few levels have enough rows to be halved."""


class Undetermined(ValueError):
    """A half does not determine the columns at the positions in its argument."""


@dataclass(frozen=True)
class Correction:
    """`time` ranks the rows in use, and is None for their own order or once the data is removed.

    Results saved before the control existed have none, and keep it so.
    """

    uncorrected: Floats
    time: Indices | None
    is_timed: bool
    has_control: bool = False


@dataclass(frozen=True)
class Part:
    """Rows (None for all), and the weights of their fits at tau and at 0.5 in the corrected one."""

    rows: Indices | None
    weight: float
    control: float = 0.0

    def taus(self, tau: float) -> list[tuple[float, float]]:
        """Each tau to fit, with its weight."""
        pairs = [(tau, self.weight), (0.5, self.control)]
        if tau == 0.5:
            pairs = [(tau, self.weight + self.control)]
        return [pair for pair in pairs if pair[1]]


def parts(problem: Problem, time: Indices | None, has_control: bool) -> list[Part]:
    """The whole sample, and then its halves."""
    levels = problem.levels
    assert levels is not None
    splits = [_halves(levels, factor, time) for factor in range(len(levels.sizes))]
    shares = [np.array([len(rows) for rows in split]) / sum(map(len, split)) for split in splits]
    whole = _bias_scales(levels, problem.shares)
    halved = [
        share @ [_bias_scales(levels.subset(rows), problem.shares[rows]) for rows in split]
        if split
        else whole
        for split, share in zip(splits, shares, strict=True)
    ]
    weights = _split_weights(whole, np.transpose(halved))
    return [Part(None, 1 - weights.sum(), has_control * weights.sum())] + [
        Part(rows, weight * part, -weight * part * has_control)
        for split, share, weight in zip(splits, shares, weights, strict=True)
        for rows, part in zip(split, share, strict=True)
        if weight
    ]


def _order(levels: Levels, factor: int, time: Indices | None) -> Indices:
    """The rows by level and then in time. Ties go by another factor, whose levels so stay whole."""
    keys: list[Codes | Indices] = [levels.codes[:, factor]]
    if time is not None:
        keys += [time, levels.codes[:, int(factor == 0 and len(levels.sizes) > 1)]]
    elif factor > 0:
        first = levels.codes[:, 0]
        keys.append(np.unique(first, return_index=True)[1][first])
    return np.lexsort(keys[::-1])


def _halves(levels: Levels, factor: int, time: Indices | None) -> list[Indices]:
    """Each level's earlier rows, and its later ones. What cannot be halved goes either way once."""
    codes = levels.own_codes(factor)
    counts, ranks = np.bincount(codes), np.empty(len(codes), dtype=np.intp)
    ranks[_order(levels, factor, time)] = np.arange(len(codes))
    ranks -= (np.cumsum(counts) - counts)[codes]
    cut = np.where(counts >= FEWEST_ROWS, counts // 2, 0)
    halves = []
    for edge in [cut] if (2 * cut == counts).all() else [cut, counts - cut]:
        is_early = ranks < edge[codes]
        for rows in np.flatnonzero(is_early), np.flatnonzero(~is_early):
            halves.append(rows[~levels.subset(rows).singletons()])
    return [rows for rows in halves if len(rows)]


def seems_halvable(problem: Problem) -> bool:
    """A quick look for the usual obstacle: a column that has one value in a half."""
    assert problem.levels is not None
    halves = _halves(problem.levels, int(np.argmax(problem.levels.sizes)), None)
    return all(np.ptp(problem.exog_rows(rows), axis=0).all() for rows in halves[:2])


def _bias_scales(levels: Levels, shares: Floats) -> Floats:
    """For each factor, the mean of 1 / (rows per level), by what each level tells of the slopes."""
    inverse = 1 / levels.sums(np.ones(len(shares)))
    information = levels.sums(shares) * (1 - inverse)
    return np.array([np.average(inverse[span], weights=information[span]) for span in levels.spans])


def _split_weights(whole: Floats, halved: Floats) -> Floats:
    """Weights on each split's departure from the whole fit. `halved` has a column per split.

    Where two splits are too alike to tell their factors apart, the less biased factor's goes.
    """
    growth = halved / whole[:, None] - 1
    ranked = np.argsort(-whole, kind="stable")
    for count in range(len(whole), 0, -1):
        used, weights = ranked[:count], np.zeros(len(whole))
        weights[used] = np.linalg.lstsq(growth[np.ix_(used, used)], -np.ones(count), rcond=1e-9)[0]
        is_calm = np.abs(weights).max() <= (_USUAL_WEIGHT if count > 1 else _LARGEST_WEIGHT)
        if is_calm and whole @ np.abs(1 + growth @ weights) <= _LEFT_OVER * whole.sum():
            return weights
    raise TooShort


def samples(
    problem: Problem, design: Design, plan: Sequence[Part]
) -> Iterator[tuple[Part, Problem, Design]]:
    """One part's problem and design at a time, so that memory holds only one."""
    for part in plan:
        if part.rows is None:
            yield part, problem, design
            continue
        half = problem.subset(part.rows)
        try:
            own = design_for(half)
        except CollinearColumns as error:
            raise Undetermined([group[-1] for group in error.groups]) from None
        yield part, half, own


def correct(
    problem: Problem,
    design: Design,
    fits: Sequence[SolvedFit],
    time: Indices | None,
    stopping: Stopping,
    spec: CovarianceSpec | None,
    has_control: bool = True,
) -> tuple[list[Solution], list[Floats]]:
    """The corrected fits, and given a `spec` the same combination of the parts' influences."""
    slopes = np.zeros((len(fits), problem.p))
    moves = [np.zeros((problem.n, problem.p), order="F") for _ in fits if spec]
    solved: list[list[Solution]] = [[] for _ in fits]
    plan = parts(problem, time, has_control)
    plan = [part for part in plan if any(part.taus(fit.loss.tau) for fit in fits)]
    for part, sample, own in samples(problem, design, plan):
        to_whole = np.linalg.solve(design.basis.transform, own.basis.transform).T
        rows = slice(None) if part.rows is None else part.rows
        for k, whole in enumerate(fits):
            for tau, weight in part.taus(whole.loss.tau):
                fit = whole
                if part.rows is not None or tau != whole.loss.tau:
                    start = own.coef(whole.solution.params)
                    held = held_at(sample, whole).at_tau(tau)
                    fit = minimize(held, own, "newton", stopping, start)
                slopes[k] += weight * fit.solution.params
                solved[k].append(replace(fit.solution, effects=None))
                if spec:
                    own_moves = TYPES[spec.cov_type].moves(own, fit, spec.of_rows(part.rows))
                    moves[k][rows] += own_moves @ (weight * to_whole)
    each = zip(fits, slopes, solved, strict=True)
    return [_with_slopes(problem, *parts, stopping) for parts in each], moves


def held_at(problem: Problem, fit: SolvedFit) -> Problem:
    """At the fit's tau, gamma and smoothing, so that all parts have one target."""
    return problem.at_tau(fit.loss.tau).held_at(fit.solution.gamma, fit.solution.smoothing)


def _with_slopes(
    problem: Problem, fit: SolvedFit, slopes: Floats, solved: list[Solution], stopping: Stopping
) -> Solution:
    """The solution with these slopes, and the effects that suit them."""
    plain = fit.solution
    if plain.exact:
        return plain
    assert plain.effects is not None
    rest = problem.resid(slopes, np.zeros(len(plain.effects)))
    alone = held_at(problem, fit).effects_only(rest)
    design = design_for(alone)
    last = minimize(alone, design, "newton", stopping, design.coef(np.empty(0))).solution
    solved = [*solved, last]
    return replace(
        plain,
        params=slopes,
        effects=last.effects,
        converged=all(each.converged for each in solved),
        n_iter=sum(each.n_iter for each in solved),
        kkt_residual=max(each.kkt_residual for each in solved),
    )
