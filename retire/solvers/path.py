"""Penalised fits: the reweighting steps at one alpha, and warm starts from one to the next."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np

from retire._kernel.columns.dense import DenseColumns
from retire._kernel.gamma.rule import GammaRule
from retire._reweight import Reweighter
from retire._solver import Solver
from retire._typing import Floats
from retire.design.basis import CollinearColumns
from retire.design.choice import design_for
from retire.design.problem import Problem
from retire.solvers import unpenalized
from retire.solvers.conditioning import JointViolation
from retire.solvers.duplicates import repeated_columns
from retire.solvers.effects import Absorbing
from retire.solvers.grid import Grid, grid_from
from retire.solvers.groups import Grouping
from retire.solvers.kernel import kernel_for
from retire.solvers.rotation import Rotation
from retire.solvers.second_stage import second_stage
from retire.solvers.solution import Solution, Stopping

DEFAULT_TOL = 1e-6
DEFAULT_MAXITER = 10_000
_FEW_ROWS = {"auto": 300, "resistant": 300, "mad": 2000}  # up to which each rule is anchored
_SAME_ALPHA = 1e-12
_MAX_BATCH, _BATCH_ENTRIES = 25, 5_000_000  # alphas per kernel call, and entries of the design
# Terms per row at which a default grid ends. A concave penalty lets large coefficients go free,
# and past one half they can interpolate most rows, which defeats the median in the gamma rules.
_L1_SATURATION, _CONCAVE_SATURATION = 0.9, 0.5
_FEW_TERMS = 30  # a fit this small is too cheap to be worth skipping
# Principal components pay past so many columns, and one alpha for so many rows.
_FEW_COLUMNS, _ROWS_PER_ALPHA, _ROTATION_MARGIN = 500, 200, 3
_HELD_AT_ZERO = 1e300  # an l1 weight that no gradient reaches, yet is still scanned
_NULL_TOL = 1e-10  # the grid's first alpha must zero every term to the fits' tolerance
_JOINT_TOL = 1e-4  # about the share of the residuals' spread by which fitted values may be off
_MAX_TIGHTENINGS, _TIGHTENING_MARGIN = 3, 10
# A change of gamma barely moves the fit, so it may be looser: up to half the promised 1e-4.
_GAMMA_SLACK, _MAX_GAMMA_TOL = 10, 5e-5


@dataclass(frozen=True)
class PenalizedSolution(Solution):
    """`steps` holds each reweighting step's coefficients, the last being `params`.

    `n_tied` counts non-zero coefficients that only repeat a constant which their columns span.
    """

    alpha: float
    steps: Floats
    n_tied: int = field(default=0, kw_only=True)


def fit_at(problem: Problem, stopping: Stopping, alpha: float) -> PenalizedSolution:
    """Fit one alpha."""
    plain = _without_penalty(problem, stopping, alpha)
    return plain or next(PathSolver(problem, stopping).penalized(np.array([alpha])))


def _penalty_weights(problem: Problem) -> Floats:
    return np.where(np.arange(problem.p) == problem.constant, 0, problem.penalty.weights)


def _without_penalty(
    problem: Problem, stopping: Stopping, alpha: float
) -> PenalizedSolution | None:
    """The plain fit, if nothing is penalised and the columns determine one."""
    if problem.df_resid <= 0 or (alpha > 0 and _penalty_weights(problem).any()):
        return None
    try:
        design = design_for(problem)
    except CollinearColumns:
        return None
    strict = replace(stopping, tol=min(stopping.tol, unpenalized.DEFAULT_TOL))
    solution = unpenalized.solve(problem, design, "newton", strict).solution
    steps = np.tile(solution.params, (problem.penalty.n_steps, 1))
    return PenalizedSolution(**vars(solution), alpha=alpha, steps=steps)


class PathSolver:
    """Fits one alpha after another, each starting from the last.

    With few rows a gamma rule can have several fixed points, and the start decides which is found.
    An `anchored` solver then walks the rule's default grid (the trunk), and reaches any other alpha
    from the nearest grid point above it (a branch), so that the answer depends on alpha alone.
    """

    def __init__(self, problem: Problem, stopping: Stopping, anchored: bool = True) -> None:
        problem, penalty = problem.compacted(), problem.penalty
        self._problem, self._penalty, self._stopping = problem, penalty, stopping
        weights = _penalty_weights(problem)
        # A constant that the columns or the effects span gets a column of its own.
        plain = problem.standardized(problem.has_hidden_constant)
        weights = np.r_[weights, [0] * problem.has_hidden_constant]
        self._grouping = grouping = Grouping.of(penalty.groups, plain)
        roughness = problem.objective.roughness
        root = None if roughness is None else roughness.root(roughness.given, problem.loss)
        columns, self._fixed_l2 = grouping.whitened(problem, plain, root)
        self._columns, varies = columns, columns.scale > 0
        may_repeat = varies & grouping.is_alone & (weights * (1 - penalty.l1_share) == 0)
        self._absorbing = Absorbing(problem, cast(DenseColumns, plain)) if problem.levels else None
        shared: dict[str, Any] = {
            "groups": grouping.labels,
            "donor": {},
            "absorbing": self._absorbing,
        }
        self._kernel = cast(Callable[..., Solver], partial(kernel_for, problem, columns, **shared))
        # The penalty sees coef * unit, where coef belongs to a standardised column.
        self._unit = unit = np.ones(columns.p)
        if not penalty.standardize:
            unit[varies] = 1 / columns.scale[varies]
            unit[np.flatnonzero(root.any(axis=0)) if root is not None else []] = 1
        self._l1_weights = weights * grouping.factors * penalty.l1_share
        self._l2_weights = weights * (1 - penalty.l1_share) * unit**2
        self._barred = np.where(varies, 0, np.inf)
        if self._absorbing:
            self._barred[self._absorbing.is_absorbed & grouping.is_alone] = np.inf
            may_repeat &= self._barred == 0
        self._barred[repeated_columns(columns, may_repeat, self._l1_weights * unit)] = np.inf
        self._held = (weights > 0) & (self._barred == 0)
        self._joint_violation = JointViolation(columns, problem.shares)

        self._first_gamma, rule = problem.tuning(problem.gamma, problem.loss.tau)
        self._null = self._kernel(self._first_gamma, rule)
        self._null_solution, self._rule_grid = self._fit_null(self._null)
        self._trunk = self._branch = self._reweighter(rule, self._null)
        self._ahead: list[float] = []  # the default alphas that the trunk has yet to fit
        if anchored and rule is not None and problem.n <= _FEW_ROWS[str(problem.gamma)]:
            self._branch = self._reweighter(rule)
            self._ahead = self._rule_grid.alphas().tolist()
        self._raised_is_warm = False

    def _reweighter(self, rule: GammaRule | None, first_step: Solver | None = None) -> Reweighter:
        problem, penalty, stopping = self._problem, self._penalty, self._stopping
        new_solver = partial(self._kernel, self._first_gamma, rule)
        return Reweighter(
            first_step=first_step or new_solver(),
            new_solver=new_solver,
            knots=penalty.knots,
            n_steps=penalty.n_steps,
            l1_weights=self._l1_weights,
            l2_weights=self._l2_weights,
            fixed_l2=self._fixed_l2,
            unit=self._unit,
            barred=self._barred,
            offset=problem.offset,
            first_gamma=self._first_gamma,
            gamma_tol=min(_GAMMA_SLACK * stopping.tol, _MAX_GAMMA_TOL),
            maxiter=stopping.maxiter,
            has_second_stage=rule is not None and problem.gamma == "auto",
        )

    def _fit_null(self, kernel: Solver) -> tuple[Solution, Grid]:
        """Fit the unpenalised terms alone, and return the grid that starts there."""
        l1 = np.where(self._held, _HELD_AT_ZERO, self._barred)
        tol = min(self._stopping.tol, _NULL_TOL)
        kernel.solve(l1, self._fixed_l2, tol, tol, DEFAULT_MAXITER)
        params = self._columns.original_units(kernel.coef, self._problem.offset)
        solution = Solution.from_verdict(
            kernel.verdict, params=self._folded(params)[0], effects=self._effects(kernel, params[0])
        )
        weights = self._l1_weights * self._unit, self._l2_weights
        return solution, grid_from(self._problem, kernel, *weights, self._held, self._grouping)

    def default_grid(self, n_alphas: int, min_ratio: float | None) -> Floats:
        grid = self._rule_grid

        def refit(gamma: float) -> Solution:
            nonlocal grid
            solution, grid = self._fit_null(self._kernel(gamma, None))
            return solution

        second_stage(self._problem, self._null_solution, refit)
        if grid.zeroing and self._rule_grid.zeroing:  # both stages must zero every term
            grid = replace(grid, zeroing=max(grid.zeroing, self._rule_grid.zeroing))
        return grid.alphas(n_alphas, min_ratio)

    def walk(self, alphas: Floats, may_stop: bool = False) -> Iterator[PenalizedSolution]:
        """Fit descending alphas. With `may_stop`, end after the first saturated fit."""
        problem, penalty = self._problem, self._penalty
        plain = _without_penalty(problem, self._stopping, float(alphas[-1]))
        n_penalized = len(alphas)
        if plain is not None:
            n_penalized = int(np.count_nonzero(alphas * _penalty_weights(problem).max()))
        capacity = np.inf
        if may_stop and problem.df_resid <= 0 and penalty.l1_share == 1:
            share = _L1_SATURATION if penalty.n_steps == 1 else _CONCAVE_SATURATION
            capacity = max((problem.n - problem.n_absorbed) * share, _FEW_TERMS)
        if self._pays_to_rotate(n_penalized):
            yield from self._rotated(alphas[:n_penalized])
        else:
            yield from self.penalized(alphas[:n_penalized], capacity)
        if plain is not None:
            yield from (replace(plain, alpha=alpha) for alpha in alphas[n_penalized:].tolist())

    def _pays_to_rotate(self, n_alphas: int) -> bool:
        n, is_dense = self._problem.n, isinstance(self._columns, DenseColumns)
        is_wide = self._held.sum() > max(2 * n, _FEW_COLUMNS) and (~self._held).sum() < n
        is_dense &= not self._fixed_l2.any()
        is_long = n_alphas * _ROWS_PER_ALPHA > n and self._branch is self._trunk
        return (
            self._penalty.l1_share == 0 and is_dense and not self._absorbing and is_wide and is_long
        )

    def _rotated(self, alphas: Floats) -> Iterator[PenalizedSolution]:
        """A pure ridge's path. Each fit is checked on every column, and solved anew if it fails."""
        assert isinstance(self._columns, DenseColumns)
        rotation = Rotation.of(self._problem, self._columns, self._l2_weights)
        stopping = replace(self._stopping, tol=self._stopping.tol / _ROTATION_MARGIN)
        for fit in PathSolver(rotation.problem, stopping, False).penalized(alphas):
            coef = rotation.coefficients(fit.params)
            kkt = (
                0.0 if fit.exact else rotation.kkt_residual(fit.params, coef, fit.alpha, fit.gamma)
            )
            if kkt > self._stopping.tol:
                yield from self.penalized(np.array([fit.alpha]))
            else:
                steps = self._folded(self._columns.original_units(coef)).repeat(len(fit.steps), 0)
                yield replace(fit, params=steps[-1], steps=steps, kkt_residual=kkt)

    def penalized(self, alphas: Floats, capacity: float = np.inf) -> Iterator[PenalizedSolution]:
        """Fit descending alphas in the kernel, up to the first with over `capacity` terms."""
        problem = self._problem
        # Batches stay short in time, since progress and Ctrl-C wait for them.
        entries = int(problem.n + self._columns.entries * problem.p) * self._penalty.n_steps
        batch = min(max(_BATCH_ENTRIES // entries, 1), _MAX_BATCH)
        if self._branch is not self._trunk or self._absorbing:
            batch = 1
        while len(alphas):
            reweighter = self._approach(alphas[0])
            *finished, last = self._fit(reweighter, alphas[:batch], capacity)
            yield from finished
            self._raised_is_warm &= not finished
            last = second_stage(problem, last, partial(self._refit, reweighter, last.alpha))
            self._raised_is_warm = last.raised
            yield last
            if reweighter.n_nonzero > capacity:
                return
            alphas = alphas[len(finished) + 1 :]

    def _approach(self, alpha: float) -> Reweighter:
        """Walk the trunk down to alpha, and return the reweighter that is to fit it."""
        while self._ahead and self._ahead[0] >= alpha * (1 - _SAME_ALPHA):
            anchor = self._ahead.pop(0)
            if anchor <= alpha * (1 + _SAME_ALPHA):
                return self._trunk
            self._fit(self._trunk, np.array([anchor]))
        if self._branch is not self._trunk:
            self._branch.start_from(self._trunk)
        return self._branch

    @cached_property
    def _raised(self) -> Reweighter:
        """The second stage has solvers of its own, so that the rule's path goes on undisturbed."""
        return self._reweighter(None)

    def _refit(self, first_stage: Reweighter, alpha: float, gamma: float) -> PenalizedSolution:
        if not self._raised_is_warm:
            self._raised.start_from(first_stage)
            self._raised_is_warm = True
        self._raised.fix_gamma(gamma)
        return self._fit(self._raised, np.array([alpha]))[0]

    def _fit(
        self, reweighter: Reweighter, alphas: Floats, capacity: float = np.inf
    ) -> list[PenalizedSolution]:
        """One call of the kernel. If the last fit is doubtful, it is mended or marked."""
        tol = self._stopping.tol
        goal = max(tol, _JOINT_TOL)
        solution = partial(self._solution, reweighter)
        *finished, last = map(solution, reweighter.fit(alphas, capacity, tol))
        for attempt in range(_MAX_TIGHTENINGS + 1):
            solver = reweighter.doubtful
            violation = 0.0 if solver is None else self._joint_violation(solver)
            if violation <= goal:
                break
            if attempt == _MAX_TIGHTENINGS:
                last = replace(last, converged=False, ill_conditioned=True)
                break
            tol = min(tol, last.kkt_residual) * goal / violation / _TIGHTENING_MARGIN
            again = solution(reweighter.fit(np.array([last.alpha]), capacity, tol)[0])
            last = replace(
                again, n_iter=last.n_iter + again.n_iter, ill_conditioned=not again.converged
            )
        return [*finished, last]

    def _effects(self, solver: Solver, params: Floats) -> Floats | None:
        return self._absorbing.effects(solver.effects, params) if self._absorbing else None

    def _solution(self, reweighter: Reweighter, answer: dict[str, Any]) -> PenalizedSolution:
        steps, n_tied = self._folded(answer["steps"]), 0
        if self._problem.span is not None:
            n_tied = int(np.count_nonzero(steps[-1]) - np.count_nonzero(answer["steps"][-1]))
        return PenalizedSolution.from_verdict(
            answer,
            steps=steps,
            params=steps[-1],
            n_tied=max(n_tied, 0),
            effects=self._effects(reweighter.last, answer["steps"][-1]),
        )

    def _folded(self, params: Floats) -> Floats:
        """Rows of coefficients, with an added constant passed to the columns that span it."""
        span = self._problem.span
        return (
            params[:, : self._problem.p] if span is None else params[:, :-1] + params[:, -1:] * span
        )
