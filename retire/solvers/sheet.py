"""A sheet of expectile curves from one far tail to the other, for the whole distribution.

Each curve is the central one plus a departure from it. A penalty acts on the departure, so that a
thin tail borrows the centre's shape. All share the centre's gamma, and leave out its outliers.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
from scipy import special

from retire._typing import Floats, Mask
from retire.design.choice import design_for
from retire.design.interface import Design, Reweighable
from retire.design.problem import Problem, RowSet
from retire.objective.gamma import OutlierRule
from retire.solvers import unpenalized
from retire.solvers.path import fit_at, walker_for
from retire.solvers.solution import Solution, SolvedFit, Stopping

# In the log odds of tau: the farthest curve; its limits; and the widest step between two.
_BEYOND_LOG_ROWS, _NEAREST, _FARTHEST, _STEP = 1.0, 2.0, 6.5, 1.3
_ACCURACY = 0.03  # of a curve's own standard error
_LEFT_OUT = 1e-8  # the weight of such a row, which still places what no other row does


@dataclass(frozen=True)
class Sheet:
    """`params` has a column per tau, and so has each of the `fold_params`."""

    taus: Floats
    params: Floats
    fold_params: list[Floats]
    center: Solution
    outliers: OutlierRule | None
    converged: bool


def _taus(problem: Problem, center: Solution) -> Floats:
    """As far out as the rows per degree of freedom allow."""
    size = (
        np.count_nonzero(center.params) if center.smoothing is None else center.smoothing.edf.sum()
    )
    rows = problem.n_effective / max(float(size), 1)
    reach = min(max(math.log(rows) + _BEYOND_LOG_ROWS, _NEAREST), _FARTHEST)
    return special.expit(np.linspace(-reach, reach, 2 * math.ceil(reach / _STEP) + 1))


def _beyond(rule: OutlierRule, part: Problem) -> Mask:
    return rule.marks(part.endog, part.resid(rule.params))


def _gamma_and_outliers(problem: Problem, center: Solution) -> tuple[float, OutlierRule | None]:
    clipping = center.clipping
    if not center.has_noise:  # so gamma says nothing of the scale
        return np.inf, None
    if clipping is None or not clipping.n_outliers or not isinstance(problem.gamma, str):
        return center.gamma, None
    return center.gamma, clipping.rule or OutlierRule(center.params, None, clipping.bound)


def plain(problem: Problem, design: Design, tests: Sequence[RowSet]) -> Sheet:
    problem = problem.at_tau(0.5)
    center = unpenalized.solve(problem, design, "newton", unpenalized.STRICT)
    gamma, outliers = _gamma_and_outliers(problem, center.solution)
    taus, held = _taus(problem, center.solution), problem.with_objective(gamma=gamma)
    stopping = replace(unpenalized.STRICT, tol=_ACCURACY * math.sqrt(problem.p / problem.n))
    rows, middle, roughness = cast(Reweighable, design), len(taus) // 2, problem.objective.roughness
    if outliers:
        rows = rows.downweighted(problem.marked(partial(_beyond, outliers)), _LEFT_OUT)
    base = center
    if outliers or gamma != center.solution.gamma:
        base = unpenalized.minimize(held, rows, "newton", stopping, center.coef)
    # Constraints hold for the whole curve, so then there are no departures.
    departs = roughness is not None and len(roughness.rising) == 0
    fits = {middle: base}

    def around(own: Reweighable, base: SolvedFit) -> Reweighable:
        return own.with_response(base.resid) if departs else own

    def outward(side: int, own: Design) -> None:
        last = before = base.coef * (not departs)
        for k in range(middle + side, middle + side * (middle + 1), side):
            start = 2 * last - before
            fits[k] = unpenalized.minimize(held.at_tau(taus[k]), own, "newton", stopping, start)
            last, before = fits[k].coef, last

    def params_of(found: dict[int, SolvedFit]) -> Floats:
        zero = design.params(0 * base.coef)
        columns = np.transpose([found[k].solution.params for k in range(len(taus))])
        columns[:, np.arange(len(taus)) != middle] += departs * (
            columns[:, [middle]] - zero[:, None]
        )
        return columns

    def again(k: int, own: Design) -> SolvedFit:
        return unpenalized.again(held, own, stopping, fits[k])

    def fold(test: RowSet, whole: Any) -> Floats:
        training, others = whole.downweighted(test, _LEFT_OUT), [k for k in fits if k != middle]
        own = again(middle, training)
        found = around(training, own).together([partial(again, k) for k in others])
        return params_of({middle: own, **dict(zip(others, found, strict=True))})

    around(rows, base).together([partial(outward, side) for side in (-1, 1)])
    fold_params = rows.together([partial(fold, test) for test in tests])
    converged = all(fit.solution.converged for fit in fits.values())
    return Sheet(taus, params_of(fits), fold_params, center.solution, outliers, converged)


def _departure(params: Floats, part: Problem, draws: Any) -> Floats:
    return part.resid(params)


def penalized(problem: Problem, stopping: Stopping, alpha: float, tests: Sequence[RowSet]) -> Sheet:
    """`alpha` is the centre's. The others' follow the size of their scores, as the noise does."""
    problem = problem.at_tau(0.5)
    center = fit_at(problem, stopping, alpha)
    gamma, outliers = _gamma_and_outliers(problem, center)
    taus, kept = (
        _taus(problem, replace(center, smoothing=None)),
        problem.with_objective(gamma=gamma),
    )
    shown, bad, middle = kept.sampled, list[RowSet](), len(taus) // 2
    if outliers:
        bad = [problem.marked(partial(_beyond, outliers))]
        shown = shown.without(shown.marked(partial(_beyond, outliers)))
    sizes = _score_sizes(shown, center, taus)

    def at(k: int, left: Problem) -> Solution:
        return _fit(left.at_tau(taus[k]), stopping, alpha * sizes[k] / sizes[middle])

    def params_without(sets: list[RowSet], whole: Problem) -> tuple[Floats, bool]:
        sample = whole.without(*sets) if sets else whole
        base = _fit(sample, stopping, alpha)
        left = sample.with_endog(partial(_departure, base.params))
        fits = left.together([partial(at, k) for k in range(len(taus)) if k != middle])
        columns = np.insert([fit.params for fit in fits], middle, 0, axis=0) + base.params
        return columns.T, all(fit.converged for fit in [base, *fits])

    works = [partial(params_without, sets) for sets in [bad, *([*bad, test] for test in tests)]]
    (params, converged), *folds = kept.together(works)
    return Sheet(taus, params, [own for own, _ in folds], center, outliers, converged)


def _fit(problem: Problem, stopping: Stopping, alpha: float) -> Solution:
    return next(walker_for(problem, stopping, anchored=False).penalized(np.array([alpha])))


def _score_sizes(problem: Problem, center: Solution, taus: Floats) -> Floats:
    """The root mean square of the scores, at the constant that fits the centre's residuals."""
    ones = np.ones((problem.n, 1))
    objective = replace(problem.objective, penalty=None, roughness=None)
    null = Problem(ones, problem.resid(center.params), problem.weights, None, 0, 0, objective)
    design, sizes = design_for(null), []
    for tau in taus:
        fit = unpenalized.minimize(null.at_tau(tau), design, "newton", unpenalized.STRICT)
        sizes.append(design.scores(fit.loss, fit.solution.gamma, fit.resid)[1])
    return np.array(sizes) if all(sizes) else np.ones(len(taus))
