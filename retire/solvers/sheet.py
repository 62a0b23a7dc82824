"""A sheet of expectile curves from one far tail to the other, for the whole distribution.

Each curve is the central one plus a departure from it. A penalty acts on the departure, so that a
thin tail borrows the centre's shape. All share the centre's gamma, and leave out its outliers.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from retire._typing import Floats, Indices, Split
from retire.design.choice import design_for
from retire.design.interface import Design, LocalRows, local
from retire.design.problem import Problem
from retire.solvers import unpenalized
from retire.solvers.path import PathSolver, fit_at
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
    outliers: Indices
    converged: bool


def _taus(problem: Problem, center: Solution) -> Floats:
    """As far out as the rows per degree of freedom allow."""
    size = (
        np.count_nonzero(center.params) if center.smoothing is None else center.smoothing.edf.sum()
    )
    rows = 1 / (problem.shares @ problem.shares) / max(float(size), 1)
    reach = min(max(math.log(rows) + _BEYOND_LOG_ROWS, _NEAREST), _FARTHEST)
    return special.expit(np.linspace(-reach, reach, 2 * math.ceil(reach / _STEP) + 1))


def _gamma_and_outliers(problem: Problem, center: Solution) -> tuple[float, Indices]:
    clipping, none = center.clipping, np.empty(0, np.intp)
    if not center.has_noise:  # so gamma says nothing of the scale
        return np.inf, none
    if clipping is None or not clipping.n_outliers or not isinstance(problem.gamma, str):
        return center.gamma, none
    if clipping.rule is not None:
        return center.gamma, problem.outliers(clipping.rule)
    return center.gamma, np.flatnonzero(np.abs(problem.resid(center.params)) > clipping.bound)


def _without(design: LocalRows, rows: Indices) -> LocalRows:
    if len(rows) == 0:
        return design
    shares = design.shares.copy()
    shares[rows] *= _LEFT_OUT
    return design.reweighted(shares / shares.sum())


def plain(problem: Problem, design: Design, splits: Sequence[Split]) -> Sheet:
    problem = problem.at_tau(0.5)
    center = unpenalized.solve(problem, design, "newton", unpenalized.STRICT)
    gamma, outliers = _gamma_and_outliers(problem, center.solution)
    taus, held = _taus(problem, center.solution), problem.with_objective(gamma=gamma)
    stopping = replace(unpenalized.STRICT, tol=_ACCURACY * math.sqrt(problem.p / problem.n))
    rows, middle, roughness = (
        _without(local(design), outliers),
        len(taus) // 2,
        problem.objective.roughness,
    )
    base = center
    if len(outliers) or gamma != center.solution.gamma:
        base = unpenalized.minimize(held, rows, "newton", stopping, center.coef)
    # Constraints hold for the whole curve, so then there are no departures.
    departs = roughness is not None and len(roughness.rising) == 0

    def around(own: LocalRows, base: SolvedFit) -> LocalRows:
        return own.with_response(base.resid) if departs else own

    fits, own = {middle: base}, around(rows, base)
    for side in -1, 1:
        last = before = base.coef * (not departs)
        for k in range(middle + side, middle + side * (middle + 1), side):
            fits[k] = unpenalized.minimize(
                held.at_tau(taus[k]), own, "newton", stopping, 2 * last - before
            )
            last, before = fits[k].coef, last

    def params_of(found: dict[int, SolvedFit]) -> Floats:
        zero = design.params(0 * base.coef)
        columns = np.transpose([found[k].solution.params for k in range(len(taus))])
        columns[:, np.arange(len(taus)) != middle] += departs * (
            columns[:, [middle]] - zero[:, None]
        )
        return columns

    fold_params = []
    for _, test in splits:
        training = _without(rows, test)
        found = {middle: unpenalized.again(held, training, stopping, base)}
        own = around(training, found[middle])
        found |= {k: unpenalized.again(held, own, stopping, fits[k]) for k in fits if k != middle}
        fold_params.append(params_of(found))
    converged = all(fit.solution.converged for fit in fits.values())
    return Sheet(taus, params_of(fits), fold_params, center.solution, outliers, converged)


def penalized(problem: Problem, stopping: Stopping, alpha: float, splits: Sequence[Split]) -> Sheet:
    """`alpha` is the centre's. The others' follow the size of their scores, as the noise does."""
    problem = problem.at_tau(0.5)
    center = fit_at(problem, stopping, alpha)
    gamma, outliers = _gamma_and_outliers(problem, center)
    taus, held = (
        _taus(problem, replace(center, smoothing=None)),
        problem.with_objective(gamma=gamma),
    )
    kept = np.delete(np.arange(problem.n), outliers)
    sizes = _score_sizes(held.subset(kept), center, taus)
    solutions: list[Solution] = []

    def params_on(rows: Indices) -> Floats:
        sample = held.subset(rows)
        solutions.append(base := _fit(sample, stopping, alpha))
        left, columns = replace(sample, endog=sample.resid(base.params)), []
        for tau, size in zip(taus, sizes / sizes[len(taus) // 2], strict=True):
            if abs(tau - 0.5) > 1e-9:
                solutions.append(_fit(left.at_tau(tau), stopping, alpha * size))
            columns.append(base.params + (solutions[-1].params if abs(tau - 0.5) > 1e-9 else 0))
        return np.transpose(columns)

    params = params_on(kept)
    converged = all(each.converged for each in solutions)
    fold_params = [params_on(np.setdiff1d(kept, test)) for _, test in splits]
    return Sheet(taus, params, fold_params, center, outliers, converged)


def _fit(problem: Problem, stopping: Stopping, alpha: float) -> Solution:
    return next(PathSolver(problem, stopping, anchored=False).penalized(np.array([alpha])))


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
