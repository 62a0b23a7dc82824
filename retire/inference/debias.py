"""The one-step debiased estimator from the Discussion of the retire paper."""

import math
from collections.abc import Sequence

import numpy as np

from retire._kernel.columns.base import Columns
from retire._solver import Solver
from retire._typing import Floats, Mask
from retire.design.problem import Problem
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


def debias(problem: Problem, fit: Solution, terms: Sequence[int]) -> tuple[Floats, Floats]:
    """Estimates and standard errors, NaN for a column that the others explain in full."""
    columns, shares = problem.standardized(), problem.shares
    resid = problem.resid(fit.params)
    score = shares * problem.loss.score(resid, fit.gamma)
    curvature = shares * problem.loss.curvature(resid, fit.gamma)
    # Leaving the selected columns unpenalised removes the first-order effect of their shrinkage.
    free = (fit.params != 0) | (np.arange(problem.p) == problem.constant)
    inflation = math.sqrt(problem.n / (problem.n - free.sum()))
    estimates, errors = np.full((2, len(terms)), np.nan)
    for position, j in enumerate(terms):
        direction = _nodewise_residual(columns, shares, j, free)
        slope = columns.correlated(np.array([j]), curvature * direction)[0] * columns.scale[j]
        if slope > 0:
            estimates[position] = fit.params[j] + score @ direction / slope
            errors[position] = inflation * np.linalg.norm(score * direction) / slope
    return estimates, errors
