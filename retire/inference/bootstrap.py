"""The multiplier bootstrap: refits under standard exponential weights, by row or by cluster."""

from collections.abc import Sequence

import numpy as np

from retire._typing import Floats, Indices
from retire.parallel import Run, run_jobs
from retire.solvers.basis import build_basis
from retire.solvers.problem import Problem, Solution
from retire.solvers.unpenalized import METHODS

_BATCH = 50  # draws that share one basis
_TOL = 1e-8


def _refit(
    run: Run, problem: Problem, fit: Solution, groups: Indices | None, seeds: Sequence[int]
) -> list[Floats]:
    basis = build_basis(problem, orthonormal=True)
    assert basis.columns is not None
    start, unpenalized = basis.coef(problem, fit.params), np.zeros(problem.p)
    size = problem.n if groups is None else groups.max() + 1
    draws = []
    for seed in run.while_wanted(seeds):
        multipliers = np.random.default_rng(seed).standard_exponential(size)
        weights = problem.shares * (multipliers if groups is None else multipliers[groups])
        solver = problem.kernel(basis.columns, fit.gamma, None, shares=weights / weights.sum())
        solver.start_at(start, fit.gamma)
        solver.solve(unpenalized, unpenalized, _TOL, _TOL, METHODS["newton"])
        if solver.converged:
            draws.append(basis.params(problem, solver.coef))
    return draws


def draw(
    problem: Problem,
    fit: Solution,
    groups: Indices | None,
    n_boot: int,
    generator: np.random.Generator,
    n_jobs: int | None,
) -> Floats:
    """The coefficients of each draw that converged, at the fit's own gamma."""
    seeds = generator.integers(2**63, size=n_boot).tolist()
    jobs = [
        (problem, fit, groups, seeds[first : first + _BATCH]) for first in range(0, n_boot, _BATCH)
    ]
    batches = run_jobs(_refit, jobs, n_jobs, "Bootstrap")
    draws = [params for batch in batches for params in batch]
    return np.array(draws).reshape(-1, problem.p)
