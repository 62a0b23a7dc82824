"""The multiplier bootstrap: refits under standard exponential weights, by row, cluster or block."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from retire._typing import Floats, Indices
from retire.design.choice import DESIGNS, design_for, design_name
from retire.design.dense import DenseDesign
from retire.design.interface import Need, local
from retire.design.problem import Problem
from retire.inference import half_panel
from retire.parallel import Run, run_jobs
from retire.solvers.kernel import kernel_for
from retire.solvers.quantile_level import search
from retire.solvers.solution import Solution, Stopping
from retire.solvers.unpenalized import METHODS, minimize

_BATCH = 50  # draws that share one basis
_TOL = 1e-8  # far below the draws' own spread


@dataclass(frozen=True)
class Multipliers:
    """Which rows share a weight: those of a cluster, or blocks of neighbouring rows or periods."""

    groups: tuple[Indices, ...] = ()
    block_length: int = 1

    def draw(self, n: int, generator: np.random.Generator) -> Floats:
        if self.groups:  # two ways multiply (Owen and Eckles 2012)
            return np.prod(
                [self._in_blocks(way.max() + 1, generator)[way] for way in self.groups], axis=0
            )
        return self._in_blocks(n, generator)

    def _in_blocks(self, n: int, generator: np.random.Generator) -> Floats:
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


def _refit_by_newton(
    run: Run,
    problem: Problem,
    fit: Solution,
    multipliers: Multipliers,
    plan: Sequence[half_panel.Part],
    quantile_level: float | None,
    seeds: Sequence[int],
) -> list[Floats]:
    """For what the kernel cannot do: other designs, a plan of several parts, a quantile level."""
    problem, stopping = problem.held_at(fit.gamma, fit.smoothing), Stopping(_TOL, METHODS["newton"])
    draws = np.zeros((len(seeds), problem.p))
    for part, rows, design in half_panel.samples(problem, design_for(problem), plan):
        for tau, weight in part.taus(problem.loss.tau):
            sample = rows.at_tau(tau)
            start = minimize(sample, design, "newton", stopping, design.coef(fit.params)).coef
            for k, seed in enumerate(run.while_wanted(seeds)):
                drawn = multipliers.draw(problem.n, np.random.default_rng(seed))
                weights = sample.shares * (drawn if part.rows is None else drawn[part.rows])
                own = local(design).reweighted(weights / weights.sum())
                if quantile_level is None:
                    refit = minimize(sample, own, "newton", stopping, start).solution
                else:
                    odds = math.log(tau / (1 - tau))
                    refit = search(sample, own, quantile_level, stopping, start, odds)[
                        0
                    ].fit.solution
                draws[k] += weight * refit.params if refit.converged else np.nan
    return [params for params in draws if not np.isnan(params).any()]


def draw(
    problem: Problem,
    fit: Solution,
    multipliers: Multipliers,
    n_boot: int,
    generator: np.random.Generator,
    n_jobs: int | None,
    correction: half_panel.Correction | None = None,
    quantile_level: float | None = None,
) -> Floats:
    """The coefficients of each draw that converged, at the fit's own gamma.

    Given a `quantile_level`, each draw has the tau that puts this share of its weight below it.
    """
    seeds = generator.integers(2**63, size=n_boot).tolist()
    job: Callable[..., list[Floats]] = _refit
    shared: tuple[object, ...] = problem, fit, multipliers
    has_columns = Need.DENSE in DESIGNS[design_name(problem)].offers
    if quantile_level or not has_columns or problem.objective.roughness is not None:
        plan = [half_panel.Part(None, 1.0)]
        if correction:
            plan = half_panel.parts(problem, correction.time, correction.has_control)
        job, shared = _refit_by_newton, (*shared, plan, quantile_level)
    jobs = [(*shared, seeds[first : first + _BATCH]) for first in range(0, n_boot, _BATCH)]
    batches = run_jobs(job, jobs, n_jobs, "Bootstrap")
    draws = np.array([params for batch in batches for params in batch]).reshape(-1, problem.p)
    if len(draws) and _thins_levels(problem, multipliers):
        draws += fit.params - draws.mean(axis=0)
    return draws


def _thins_levels(problem: Problem, multipliers: Multipliers) -> bool:
    """Unequal weights within a level leave it fewer rows in effect, which biases every draw."""
    levels = problem.levels
    return levels is not None and not (
        multipliers.groups
        and all(
            levels.is_nested(k, way) for way in multipliers.groups for k in range(len(levels.sizes))
        )
    )
