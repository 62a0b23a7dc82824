"""The one-step debiased estimator from the Discussion of the retire paper."""

import math
from collections.abc import Sequence
from typing import cast

import numpy as np

from retire._kernel.columns.base import Columns
from retire._kernel.columns.dense import DenseColumns
from retire._solver import Solver
from retire._typing import Floats, Mask
from retire.design.absorbed.design import FLAT
from retire.design.problem import Problem
from retire.solvers.effects import sweep
from retire.solvers.path import DEFAULT_MAXITER, DEFAULT_TOL
from retire.solvers.solution import Solution

_SCALE_UPDATES = 4  # the lasso's scale has settled by then
_EXPLAINED = 1e-6  # a remainder this small means that the other columns span this one


def _nodewise_residual(columns: Columns, shares: Floats, j: int, free: Mask) -> Floats:
    """What a lasso on the other columns leaves of column j, with `free` ones unpenalised.

    Its alpha is sigma sqrt(log(p) / n), with sigma the root mean square of that remainder.
    """
    solver = Solver(columns, columns.fitted(np.array([j]), 1), shares, 0, 0.5, math.inf, None, 0.0)
    alpha, sigma = math.sqrt(math.log(max(columns.p, 2)) / columns.n), 1.0
    for _ in range(_SCALE_UPDATES):
        l1 = np.where(free, 0, sigma * alpha / 2)  # the loss at tau = 0.5 is r^2 / 4
        l1[j] = np.inf
        solver.solve(l1, np.zeros(columns.p), DEFAULT_TOL, 0, DEFAULT_MAXITER)
        sigma = math.sqrt(solver.resid**2 @ shares)
    return solver.resid if solver.converged and sigma > _EXPLAINED else np.zeros(columns.n)


def _net_of_effects(columns: DenseColumns, problem: Problem, curvature: Floats) -> None:
    """At the fit's curvature, so that the effects' errors do not matter, and standardised again."""
    sweep(columns, problem, np.maximum(curvature, FLAT * curvature.max()))
    for j, column in enumerate(columns.array):
        left = math.sqrt(column**2 @ problem.shares)
        factor = 1 / left if left > _EXPLAINED and j < problem.p else 0.0
        column *= factor
        columns.scale[j] *= left * (factor > 0)


def debias(problem: Problem, fit: Solution, terms: Sequence[int]) -> tuple[Floats, Floats]:
    """Estimates and standard errors, NaN for a column that the others explain in full.

    With absorbed effects, the errors are clustered by the first factor.
    """
    columns, shares = problem.standardized(problem.levels is not None), problem.shares
    resid = problem.resid(fit.params, fit.effects)
    score = shares * problem.loss.score(resid, fit.gamma)
    curvature = shares * problem.loss.curvature(resid, fit.gamma)
    # Leaving the selected columns unpenalised removes the first-order effect of their shrinkage.
    free = np.zeros(columns.p, dtype=bool)
    free[: problem.p] = (fit.params != 0) | (np.arange(problem.p) == problem.constant)
    inflation, units = problem.n / (problem.n - free.sum()), np.arange(problem.n)
    if problem.levels:
        _net_of_effects(cast(DenseColumns, columns), problem, curvature)
        if (count := problem.levels.sizes[0]) > 1:
            units, inflation = problem.levels.own_codes(0), inflation * count / (count - 1)
    estimates, errors = np.full((2, len(terms)), np.nan)
    for position, j in enumerate(terms):
        direction = _nodewise_residual(columns, shares, j, free)
        slope = columns.correlated(np.array([j]), curvature * direction)[0] * columns.scale[j]
        if slope > 0:
            estimates[position] = fit.params[j] + score @ direction / slope
            errors[position] = (
                math.sqrt(inflation) * np.linalg.norm(np.bincount(units, score * direction)) / slope
            )
    return estimates, errors
