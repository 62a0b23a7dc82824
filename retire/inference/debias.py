"""The one-step debiased estimator from the Discussion of the retire paper."""

import math
from collections.abc import Sequence
from functools import partial
from typing import cast

import numpy as np

from retire._kernel.columns.base import Columns
from retire._kernel.columns.dense import DenseColumns
from retire._solver import Solver
from retire._typing import Floats, Mask
from retire.design.absorbed.design import FLAT
from retire.design.problem import Problem
from retire.solvers.effects import sweep
from retire.solvers.solution import Solution
from retire.solvers.walk import DEFAULT_MAXITER, DEFAULT_TOL

_SCALE_UPDATES = 4  # the lasso's scale has settled by then
_EXPLAINED = 1e-6  # a remainder this small means that the other columns span this one


def _nodewise(columns: Columns, shares: Floats, n: int, j: int, free: Mask) -> Floats:
    """Coefficients that give what a lasso on the others leaves of column j. `free` ones are
    unpenalised.

    Its alpha is sigma sqrt(log(p) / n), with sigma the root mean square of that remainder.
    """
    solver = Solver(columns, columns.fitted(np.array([j]), 1), shares, 0, 0.5, math.inf, None, 0.0)
    alpha, sigma = math.sqrt(math.log(max(columns.p, 2)) / n), 1.0
    for _ in range(_SCALE_UPDATES):
        l1 = np.where(free, 0, sigma * alpha / 2)  # the loss at tau = 0.5 is r^2 / 4
        l1[j] = np.inf
        solver.solve(l1, np.zeros(columns.p), DEFAULT_TOL, 0, DEFAULT_MAXITER)
        sigma = math.sqrt(solver.resid**2 @ shares)
    return ((np.arange(columns.p) == j) - solver.coef) * (solver.converged and sigma > _EXPLAINED)


def _net_of_effects(columns: DenseColumns, problem: Problem, curvature: Floats) -> None:
    """At the fit's curvature, so that the effects' errors do not matter, and standardised again."""
    sweep(columns, problem, np.maximum(curvature, FLAT * curvature.max()))
    for j, column in enumerate(columns.array):
        left = math.sqrt(column**2 @ problem.shares)
        factor = 1 / left if left > _EXPLAINED and j < problem.p else 0.0
        column *= factor
        columns.scale[j] *= left * (factor > 0)


def _weighted(fit: Solution, part: Problem) -> tuple[Floats, Floats]:
    resid, loss = part.resid(fit.params, fit.effects), part.loss
    return part.shares * loss.score(resid, fit.gamma), part.shares * loss.curvature(
        resid, fit.gamma
    )


def _sums(
    fit: Solution, params: Floats, terms: Sequence[int], centers: Floats, part: Problem
) -> Floats:
    """For each remainder, given by its `params`: its slope, its score, and that one's variance."""
    (score, curvature), exog = _weighted(fit, part), part.exog_rows(slice(None))
    found = np.empty((3, len(terms)))
    for k, j in enumerate(terms):
        direction, column = exog @ params[k], exog @ np.eye(1, part.p, j)[0] - centers[j]
        found[:, k] = curvature @ (direction * column), score @ direction, score**2 @ direction**2
    return found


def _sums_beside_effects(
    fit: Solution, columns: Columns, coefs: Floats, terms: Sequence[int], problem: Problem
) -> Floats:
    assert problem.levels is not None
    (score, curvature), found = _weighted(fit, problem), np.empty((3, len(terms)))
    units = problem.levels.own_codes(0) if problem.levels.sizes[0] > 1 else np.arange(problem.n)
    for k, j in enumerate(terms):
        direction = columns.fitted(np.arange(columns.p), coefs[k])
        slope = columns.correlated(np.array([j]), curvature * direction)[0] * columns.scale[j]
        sums = np.bincount(units, score * direction)
        found[:, k] = slope, sums.sum(), sums @ sums
    return found


def debias(problem: Problem, fit: Solution, terms: Sequence[int]) -> tuple[Floats, Floats]:
    """Estimates and standard errors, NaN for a column that the others explain in full.

    With absorbed effects, the errors are clustered by the first factor.
    """
    few = problem.condensed()
    columns = few.standardized(problem.levels is not None)
    # Leaving the selected columns unpenalised removes the first-order effect of their shrinkage.
    free = np.zeros(columns.p, dtype=bool)
    free[: problem.p] = (fit.params != 0) | (np.arange(problem.p) == problem.constant)
    inflation = problem.n / (problem.n - free.sum())
    if problem.levels:
        _net_of_effects(cast(DenseColumns, columns), problem, _weighted(fit, problem)[1])
        if (count := problem.levels.sizes[0]) > 1:
            inflation *= count / (count - 1)
    coefs = np.array([_nodewise(columns, few.shares, problem.n, j, free) for j in terms])
    if problem.levels:
        slopes, scores, variances = _sums_beside_effects(fit, columns, coefs, terms, problem)
    else:
        job = partial(_sums, fit, columns.original_units(coefs), terms, columns.center)
        slopes, scores, variances = problem.sum_over(job)
    slopes[~(slopes > 0)] = np.nan
    return fit.params[list(terms)] + scores / slopes, np.sqrt(inflation * variances) / slopes
