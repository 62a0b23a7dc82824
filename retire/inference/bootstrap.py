"""The multiplier bootstrap: refits under standard exponential weights, by row, cluster or block."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from retire._typing import Floats, Indices
from retire.design.dense import DenseDesign
from retire.design.problem import Problem
from retire.parallel import Run, run_jobs
from retire.solvers.kernel import kernel_for
from retire.solvers.solution import Solution
from retire.solvers.unpenalized import METHODS

_BATCH = 50  # draws that share one basis
_TOL = 1e-8  # far below the draws' own spread


@dataclass(frozen=True)
class Multipliers:
    """Which rows share a weight: those of a cluster, or blocks of neighbours."""

    groups: tuple[Indices, ...] = ()
    block_length: int = 1

    def draw(self, n: int, generator: np.random.Generator) -> Floats:
        if self.groups:  # two ways multiply (Owen and Eckles 2012)
            ways = [generator.standard_exponential(way.max() + 1)[way] for way in self.groups]
            return np.prod(ways, axis=0)
        if self.block_length == 1:
            return generator.standard_exponential(n)
        # With a random first edge, the weights' autocorrelation is Bartlett's kernel.
        blocks = (np.arange(n) + generator.integers(self.block_length)) // self.block_length
        return generator.standard_exponential(blocks[-1] + 1)[blocks]


def _refit(
    run: Run, problem: Problem, fit: Solution, multipliers: Multipliers, seeds: Sequence[int]
) -> list[Floats]:
    design = DenseDesign(problem, orthonormal=True)
    assert design.columns is not None
    start, unpenalized = design.coef(fit.params), np.zeros(problem.p)
    draws = []
    for seed in run.while_wanted(seeds):
        weights = problem.shares * multipliers.draw(problem.n, np.random.default_rng(seed))
        solver = kernel_for(
            problem, design.columns, fit.gamma, None, shares=weights / weights.sum()
        )
        solver.start_at(start, fit.gamma)
        solver.solve(unpenalized, unpenalized, _TOL, _TOL, METHODS["newton"])
        if solver.converged:
            draws.append(design.params(solver.coef))
    return draws


def draw(
    problem: Problem,
    fit: Solution,
    multipliers: Multipliers,
    n_boot: int,
    generator: np.random.Generator,
    n_jobs: int | None,
) -> Floats:
    """The coefficients of each draw that converged, at the fit's own gamma."""
    seeds = generator.integers(2**63, size=n_boot).tolist()
    jobs = [
        (problem, fit, multipliers, seeds[first : first + _BATCH])
        for first in range(0, n_boot, _BATCH)
    ]
    batches = run_jobs(_refit, jobs, n_jobs, "Bootstrap")
    draws = [params for batch in batches for params in batch]
    return np.array(draws).reshape(-1, problem.p)
