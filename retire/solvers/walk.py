"""What every path does, wherever its rows are: the default grid, and the walk along it."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from retire._typing import Floats
from retire.design.basis import CollinearColumns
from retire.design.choice import design_for
from retire.design.problem import Problem
from retire.solvers import unpenalized
from retire.solvers.grid import Grid
from retire.solvers.penalized_columns import PenalizedColumns, penalty_weights
from retire.solvers.solution import Solution, Stopping

DEFAULT_TOL = 1e-6
DEFAULT_MAXITER = 10_000
NULL_TOL = 1e-10  # the grid's first alpha must zero every term to the fits' tolerance
JOINT_TOL = 1e-4  # about the share of the residuals' spread by which fitted values may be off
MAX_TIGHTENINGS, TIGHTENING_MARGIN = 3, 10
# A change of gamma barely moves the fit, so it may be looser: up to half the promised 1e-4.
_GAMMA_SLACK, _MAX_GAMMA_TOL = 10, 5e-5
# Terms per row at which a default grid ends. A concave penalty lets large coefficients go free,
# and past one half they can interpolate most rows, which defeats the median in the gamma rules.
_L1_SATURATION, _CONCAVE_SATURATION = 0.9, 0.5
_FEW_TERMS = 30  # a fit this small is too cheap to be worth skipping


@dataclass(frozen=True)
class PenalizedSolution(Solution):
    """`steps` holds each reweighting step's coefficients, the last being `params`.

    `n_tied` counts non-zero coefficients that only repeat a constant which their columns span.
    `share_below` is known only if the rows will not be at hand.
    """

    alpha: float
    steps: Floats
    n_tied: int = field(default=0, kw_only=True)
    share_below: float | None = field(default=None, kw_only=True)


def without_penalty(problem: Problem, stopping: Stopping, alpha: float) -> PenalizedSolution | None:
    """The plain fit, if nothing is penalised and the columns determine one."""
    if problem.df_resid <= 0 or (alpha > 0 and penalty_weights(problem).any()):
        return None
    try:
        design = design_for(problem)
    except CollinearColumns:
        return None
    strict = replace(stopping, tol=min(stopping.tol, unpenalized.DEFAULT_TOL))
    solution = unpenalized.solve(problem, design, "newton", strict).solution
    steps = np.tile(solution.params, (problem.penalty.n_steps, 1))
    return PenalizedSolution(**vars(solution), alpha=alpha, steps=steps)


class Walker:
    """A subclass fits the alphas: one after another, or all in the same passes."""

    def __init__(self, problem: Problem, stopping: Stopping) -> None:
        self._problem, self._penalty, self._stopping = problem, problem.penalty, stopping
        self._terms = PenalizedColumns(problem.condensed())
        self._gamma_tol = min(_GAMMA_SLACK * stopping.tol, _MAX_GAMMA_TOL)

    def _null_grids(self) -> tuple[Grid, Grid]:
        """Those from the unpenalised terms' fit, before and after any second stage."""
        raise NotImplementedError

    def penalized(self, alphas: Floats, capacity: float = np.inf) -> Iterator[PenalizedSolution]:
        """Fit descending alphas, up to the first with over `capacity` terms."""
        raise NotImplementedError

    def default_grid(self, n_alphas: int, min_ratio: float | None) -> Floats:
        first, grid = self._null_grids()
        if grid.zeroing and first.zeroing:  # both stages must zero every term
            grid = replace(grid, zeroing=max(grid.zeroing, first.zeroing))
        return grid.alphas(n_alphas, min_ratio)

    def walk(self, alphas: Floats, may_stop: bool = False) -> Iterator[PenalizedSolution]:
        """Fit descending alphas. With `may_stop`, end after the first saturated fit."""
        problem, penalty = self._problem, self._penalty
        plain = without_penalty(problem, self._stopping, float(alphas[-1]))
        n_penalized = len(alphas)
        if plain is not None:
            n_penalized = int(np.count_nonzero(alphas * penalty_weights(problem).max()))
        capacity = np.inf
        if may_stop and problem.df_resid <= 0 and penalty.l1_share == 1:
            share = _L1_SATURATION if penalty.n_steps == 1 else _CONCAVE_SATURATION
            capacity = max((problem.n - problem.n_absorbed) * share, _FEW_TERMS)
        yield from self.penalized(alphas[:n_penalized], capacity)
        if plain is not None:
            yield from (replace(plain, alpha=alpha) for alpha in alphas[n_penalized:].tolist())
