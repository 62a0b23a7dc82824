"""Penalised fits: the reweighting steps at one alpha, and warm starts from one to the next."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np

from retire._kernel.columns.dense import DenseColumns
from retire._kernel.gamma.rule import GammaRule
from retire._reweight import Reweighter
from retire._solver import Solver
from retire._typing import Floats
from retire.design.problem import Problem
from retire.solvers.conditioning import JointViolation
from retire.solvers.grid import Grid, NullFit, grid_from
from retire.solvers.joint_path import JointPath
from retire.solvers.kernel import kernel_for
from retire.solvers.rotation import Rotation
from retire.solvers.second_stage import second_stage
from retire.solvers.solution import Solution, Stopping
from retire.solvers.walk import (
    DEFAULT_MAXITER,
    JOINT_TOL,
    MAX_TIGHTENINGS,
    NULL_TOL,
    TIGHTENING_MARGIN,
    PenalizedSolution,
    Walker,
    without_penalty,
)

_FEW_ROWS = {"auto": 300, "resistant": 300, "mad": 2000}  # up to which each rule is anchored
_SAME_ALPHA = 1e-12
_MAX_BATCH, _BATCH_ENTRIES = 25, 5_000_000  # alphas per kernel call, and entries of the design
# Principal components pay past so many columns, and one alpha for so many rows.
_FEW_COLUMNS, _ROWS_PER_ALPHA, _ROTATION_MARGIN = 500, 200, 3


def walker_for(problem: Problem, stopping: Stopping, anchored: bool = True) -> Walker:
    if (rows := problem.in_hand) is None:
        return JointPath(cast(Any, problem), stopping)
    return PathSolver(rows, stopping, anchored)


def fit_at(problem: Problem, stopping: Stopping, alpha: float) -> PenalizedSolution:
    """Fit one alpha."""
    plain = without_penalty(problem.in_hand or problem, stopping, alpha)
    return plain or next(walker_for(problem, stopping).penalized(np.array([alpha])))


class PathSolver(Walker):
    """Fits one alpha after another, each starting from the last.

    With few rows a gamma rule can have several fixed points, and the start decides which is found.
    An `anchored` solver then walks the rule's default grid (the trunk), and reaches any other alpha
    from the nearest grid point above it (a branch), so that the answer depends on alpha alone.
    """

    def __init__(self, problem: Problem, stopping: Stopping, anchored: bool = True) -> None:
        super().__init__(problem := problem.compacted(), stopping)
        self._columns, self._absorbing = self._terms.columns, self._terms.absorbing
        shared: dict[str, Any] = {
            "groups": self._terms.grouping.labels,
            "donor": {},
            "absorbing": self._absorbing,
        }
        self._kernel = cast(
            Callable[..., Solver], partial(kernel_for, problem, self._columns, **shared)
        )
        self._joint_violation = JointViolation(self._columns, problem.shares)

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
            l1_weights=self._terms.l1_weights,
            l2_weights=self._terms.l2_weights,
            fixed_l2=self._terms.fixed_l2,
            unit=self._terms.unit,
            barred=self._terms.barred,
            offset=problem.offset,
            first_gamma=self._first_gamma,
            gamma_tol=self._gamma_tol,
            maxiter=stopping.maxiter,
            has_second_stage=rule is not None and problem.gamma == "auto",
        )

    def _fit_null(self, kernel: Solver) -> tuple[Solution, Grid]:
        """Fit the unpenalised terms alone, and return the grid that starts there."""
        terms, problem, tol = self._terms, self._problem, min(self._stopping.tol, NULL_TOL)
        kernel.solve(terms.null_l1, terms.fixed_l2, tol, tol, DEFAULT_MAXITER)
        params = self._columns.original_units(kernel.coef, problem.offset)
        solution = Solution.from_verdict(
            kernel.verdict, params=terms.folded(params)[0], effects=self._effects(kernel, params[0])
        )
        rms = sided = 1.0
        if terms.l2_weights.any():
            rms = problem.mean(problem.loss.score(kernel.resid, kernel.gamma) ** 2) ** 0.5
            sided = problem.mean(problem.loss.curvature(kernel.resid, np.inf))
        return solution, grid_from(problem, NullFit(kernel.pull, kernel.exact, rms, sided), terms)

    def _null_grids(self) -> tuple[Grid, Grid]:
        grid = self._rule_grid

        def refit(gamma: float) -> Solution:
            nonlocal grid
            solution, grid = self._fit_null(self._kernel(gamma, None))
            return solution

        second_stage(self._problem, self._null_solution, refit)
        return self._rule_grid, grid

    def penalized(self, alphas: Floats, capacity: float = np.inf) -> Iterator[PenalizedSolution]:
        if len(alphas) > 1 and self._pays_to_rotate(len(alphas)):
            return self._rotated(alphas)
        return self._in_turn(alphas, capacity)

    def _pays_to_rotate(self, n_alphas: int) -> bool:
        n, held, is_dense = (
            self._problem.n,
            self._terms.held,
            isinstance(self._columns, DenseColumns),
        )
        is_wide = held.sum() > max(2 * n, _FEW_COLUMNS) and (~held).sum() < n
        is_dense &= not self._terms.fixed_l2.any()
        is_long = n_alphas * _ROWS_PER_ALPHA > n and self._branch is self._trunk
        return (
            self._penalty.l1_share == 0 and is_dense and not self._absorbing and is_wide and is_long
        )

    def _rotated(self, alphas: Floats) -> Iterator[PenalizedSolution]:
        """A pure ridge's path. Each fit is checked on every column, and solved anew if it fails."""
        assert isinstance(self._columns, DenseColumns)
        rotation = Rotation.of(self._problem, self._columns, self._terms.l2_weights)
        stopping = replace(self._stopping, tol=self._stopping.tol / _ROTATION_MARGIN)
        for fit in PathSolver(rotation.problem, stopping, False).penalized(alphas):
            coef = rotation.coefficients(fit.params)
            kkt = (
                0.0 if fit.exact else rotation.kkt_residual(fit.params, coef, fit.alpha, fit.gamma)
            )
            if kkt > self._stopping.tol:
                yield from self._in_turn(np.array([fit.alpha]), np.inf)
            else:
                steps = self._terms.folded(self._columns.original_units(coef)).repeat(
                    len(fit.steps), 0
                )
                yield replace(fit, params=steps[-1], steps=steps, kkt_residual=kkt)

    def _in_turn(self, alphas: Floats, capacity: float) -> Iterator[PenalizedSolution]:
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
        goal = max(tol, JOINT_TOL)
        solution = partial(self._solution, reweighter)
        *finished, last = map(solution, reweighter.fit(alphas, capacity, tol))
        for attempt in range(MAX_TIGHTENINGS + 1):
            solver = reweighter.doubtful
            violation = 0.0 if solver is None else self._joint_violation(solver)
            if violation <= goal:
                break
            if attempt == MAX_TIGHTENINGS:
                last = replace(last, converged=False, ill_conditioned=True)
                break
            tol = min(tol, last.kkt_residual) * goal / violation / TIGHTENING_MARGIN
            again = solution(reweighter.fit(np.array([last.alpha]), capacity, tol)[0])
            last = replace(
                again, n_iter=last.n_iter + again.n_iter, ill_conditioned=not again.converged
            )
        return [*finished, last]

    def _effects(self, solver: Solver, params: Floats) -> Floats | None:
        return self._absorbing.effects(solver.effects, params) if self._absorbing else None

    def _solution(self, reweighter: Reweighter, answer: dict[str, Any]) -> PenalizedSolution:
        steps = self._terms.folded(answer["steps"])
        return PenalizedSolution.from_verdict(
            answer,
            steps=steps,
            params=steps[-1],
            n_tied=self._terms.n_tied(answer["steps"][-1]),
            effects=self._effects(reweighter.last, answer["steps"][-1]),
        )
