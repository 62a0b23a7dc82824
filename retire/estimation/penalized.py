"""Penalised fits at one alpha, along a path, and by cross-validation."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from retire import checks
from retire._typing import Floats, Indices
from retire.data.dataset import Dataset
from retire.data.smooths import basis_columns
from retire.design.basis import CollinearColumns
from retire.design.choice import design_for
from retire.design.problem import Problem
from retire.estimation import diagnostics, selection
from retire.inference import debias
from retire.options.folds import Folds
from retire.options.penalty import Alphas
from retire.parallel import progress
from retire.solvers import groups
from retire.solvers.path import fit_at, walker_for
from retire.solvers.solution import Solution, Stopping
from retire.solvers.unpenalized import STRICT, solve
from retire.solvers.walk import DEFAULT_MAXITER, DEFAULT_TOL, PenalizedSolution, Walker
from retire.threads import with_own_threads

_ROWS_PER_COLUMN, _MOST_COLUMNS = 2, 2000  # for a fit without the penalty to choose the smoothing


def with_smoothing(problem: Problem) -> Problem:
    """Any smoothing is settled before the selection: by the plain fit, if there can be one."""
    roughness = problem.objective.roughness
    if roughness is None or not np.isnan(roughness.given).any():
        return problem
    values = roughness.usual(problem.loss)
    if problem.p <= min((problem.n - problem.n_absorbed) / _ROWS_PER_COLUMN, _MOST_COLUMNS):
        with suppress(CollinearColumns):
            found = solve(problem, design_for(problem), "newton", STRICT).solution.smoothing
            values = values if found is None else found.values
    return problem.with_objective(roughness=roughness.held(values))


@with_own_threads
def fit(
    problem: Problem, stopping: Stopping, alpha: float, is_final: bool = True
) -> PenalizedSolution:
    """Clipping is of no concern unless the fit `is_final`, and not just a choice of terms."""
    problem = with_smoothing(problem)
    solution = fit_at(problem, stopping, alpha)
    diagnostics.check_convergence(problem, [solution], "The penalised fit")
    if is_final:
        diagnostics.check_clipping(problem, [solution])
    return _detached(problem, solution)


def _detached(problem: Problem, solution: PenalizedSolution) -> PenalizedSolution:
    """If the rows will not be at hand, with what a summary needs of them."""
    if problem.in_hand is problem or solution.share_below is not None:
        return solution
    share = 0.0 if solution.exact else problem.shares_at(solution.params, None, solution.gamma)[0]
    return replace(solution, share_below=share)


def _default_grid(problem: Problem, solver: Walker, alphas: Alphas) -> Floats:
    grid = solver.default_grid(alphas.count, alphas.min_ratio)
    diagnostics.check_grid(problem, float(grid[0]))
    return grid


@with_own_threads
def fit_path(
    problem: Problem, stopping: Stopping, alphas: Alphas
) -> tuple[list[PenalizedSolution], bool]:
    """The fits, and whether the grid stopped early."""
    problem = with_smoothing(problem)
    solver, solutions = walker_for(problem, stopping), []
    grid = _default_grid(problem, solver, alphas) if alphas.given is None else alphas.given
    with progress(len(grid), "Path") as report:
        for solution in solver.walk(grid, may_stop=alphas.given is None):
            solutions.append(_detached(problem, solution))
            report(len(solutions))
    diagnostics.check_convergence(problem, solutions, "The path")
    diagnostics.check_clipping(problem, solutions)
    return solutions, len(solutions) < len(grid)


@with_own_threads
def fit_cv(
    problem: Problem, stopping: Stopping, alphas: Alphas, folds: Folds, is_final: bool
) -> tuple[PenalizedSolution, selection.Curve, bool]:
    """The fit at the chosen alpha, the held-out loss, and whether the grid stopped early."""
    problem, grid = with_smoothing(problem).compacted(), alphas.given
    if grid is None:
        grid = _default_grid(problem, walker_for(problem, stopping), alphas)
    curve = selection.cross_validate(
        problem, stopping, grid, alphas.given is None, folds.splits, folds.criterion, folds.n_jobs
    )
    solution = fit_at(problem, stopping, float(grid[curve.index(folds.rule)]))
    diagnostics.check_convergence(problem, [solution], "The fit at the chosen alpha")
    diagnostics.check_curve(problem, curve, folds.rule)
    if is_final:
        diagnostics.check_clipping(problem, [solution])
    return _detached(problem, solution), curve, len(curve.alphas) < len(grid)


def selected_for_refit(data: Dataset, solution: Solution) -> tuple[Indices, Dataset]:
    """The columns that a fit kept, with the constant, and the data of those alone."""
    selected = np.flatnonzero(solution.params)
    if data.constant >= 0:
        selected = np.union1d(selected, [data.constant])
    for part in data.smooths:
        if solution.params[part.columns].any():
            selected = np.union1d(selected, part.columns)
    if len(selected) >= data.nobs:
        raise ValueError(
            f"refit=True needs fewer selected terms ({len(selected)}) than rows ({data.nobs}). "
            "Use a larger alpha."
        )
    narrow = data.with_columns(selected.tolist())
    return selected, replace(narrow, hasconst=False if data.hasconst is False else None)


@with_own_threads
def unclipped(problem: Problem, alpha: float) -> Solution:
    problem = with_smoothing(problem).with_objective(gamma=np.inf)
    solution = fit_at(problem, Stopping(DEFAULT_TOL, DEFAULT_MAXITER), alpha)
    diagnostics.check_convergence(problem, [solution], "The fit at an infinite gamma")
    return solution


def information_criterion(problem: Problem, path: Sequence[PenalizedSolution], name: str) -> Floats:
    return selection.information_criterion(with_smoothing(problem), path, name)


def group_norms(problem: Problem, params: Floats) -> Floats:
    assert problem.penalty.groups is not None
    return groups.group_norms(problem.condensed(), problem.penalty.groups, params)


@with_own_threads
def debiased(
    data: Dataset, problem: Problem, fit: Solution, columns: Sequence[int]
) -> tuple[Floats, Floats]:
    """Estimates and standard errors."""
    names = [data.names[j] for j in columns]
    if problem.constant in columns:
        raise ValueError(
            f"terms includes the constant {data.names[problem.constant]!r}, but only slopes "
            "can be debiased. Leave it out."
        )
    if basis_columns(data.smooths) & set(columns):
        raise ValueError(
            "debias does not take a smooth. Pass refit=True, and use `refitted.smooths`."
        )
    if fit.exact or np.count_nonzero(fit.params) >= problem.n - problem.n_absorbed:
        raise ValueError("The fit leaves no residual variation to debias with. Use a larger alpha.")
    coef, error = debias.debias(problem, fit, columns)
    if np.isnan(coef).any():
        lost = checks.listing(name for name, x in zip(names, coef, strict=True) if np.isnan(x))
        raise ValueError(
            f"{lost} cannot be debiased: it is constant, collinear with the selected terms or the "
            "effects, or varies only in clipped rows. Leave it out of terms."
        )
    return coef, error
