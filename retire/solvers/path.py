"""Penalised fits: the reweighting steps at one alpha, and warm starts from one to the next."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from retire._solver import Solver
from retire._typing import Floats
from retire.penalties import Penalty
from retire.solvers.duplicates import redundant_columns
from retire.solvers.problem import Problem, Solution, Stopping

DEFAULT_TOL = 1e-6
DEFAULT_MAXITER = 10_000
SATURATION = 0.9  # selected terms per row at which a default grid ends
_HELD_AT_ZERO = 1e300  # an l1 weight that no gradient reaches, yet is still scanned
_MIN_L1_SHARE = 1e-3  # no alpha zeroes a ridge fit, so its grid starts as if it had this much l1


@dataclass(frozen=True)
class PenalizedSolution(Solution):
    """`steps` holds each reweighting step's coefficients, the last being `params`."""

    alpha: float
    steps: Floats


class PathSolver:
    """Fits one alpha after another, each starting from the last.

    Each reweighting step has its own kernel, because its solution lies closer to that step's at the
    previous alpha than to the previous step's.
    """

    def __init__(self, problem: Problem, penalty: Penalty, stopping: Stopping) -> None:
        self._problem, self._penalty, self._stopping = problem, penalty, stopping
        self._columns = columns = problem.standardized()
        varies = columns.scale > 0
        # The penalty sees coef * unit, where coef belongs to a standardised column.
        self._unit = np.ones(problem.p)
        if not penalty.standardize:
            self._unit[varies] = 1 / columns.scale[varies]
        weights = penalty.weights.copy()
        if problem.constant >= 0:
            weights[problem.constant] = 0
        self._l1_weights = weights * penalty.l1_share
        self._l2_weights = weights * (1 - penalty.l1_share) * self._unit**2
        self._barred = np.where(varies, 0, np.inf)
        without_ridge = varies & (self._l2_weights == 0)
        self._barred[redundant_columns(columns.array, without_ridge, weights * self._unit)] = np.inf

        self._first_gamma, self._rule = problem.tuning()
        self._kernels = [problem.kernel(columns, self._first_gamma, self._rule)]
        self._warm_steps = 1
        self.alpha_max = self._fit_null(weights)

    def _fit_null(self, weights: Floats) -> float:
        """Fit the unpenalised terms alone, and return the smallest alpha that leaves it so."""
        kernel = self._kernels[0]
        l1 = np.where(weights > 0, _HELD_AT_ZERO, 0) + self._barred
        tol = min(self._stopping.tol, 1e-10)
        kernel.solve(l1, np.zeros(len(l1)), tol, tol, DEFAULT_MAXITER)
        held = l1 == _HELD_AT_ZERO
        if kernel.exact or not kernel.pull[held].any():
            return 1.0  # every alpha gives the same fit
        largest = np.max(np.abs(kernel.pull[held]) / (weights * self._unit)[held])
        return float(largest) / (self._penalty.l1_share or _MIN_L1_SHARE)

    def default_grid(self, n_alphas: int, min_ratio: float | None) -> Floats:
        if min_ratio is None:
            min_ratio = 1e-4 if self._problem.n > self._problem.n_slopes else 1e-2
        return self.alpha_max * np.geomspace(1, min_ratio, n_alphas)

    def fit(self, alpha: float) -> PenalizedSolution:
        level, l2 = alpha * self._l1_weights, alpha * self._l2_weights
        coefs = np.empty((self._penalty.n_steps, self._problem.p))
        used: list[Solver] = []
        slope = level
        for step in range(len(coefs)):
            if step > 0:
                previous = slope
                slope = self._penalty.slope(np.abs(coefs[step - 1]) * self._unit, level)
                if np.array_equal(slope, previous):
                    coefs[step:] = coefs[step - 1]
                    break
            used.append(self._solve_step(step, slope * self._unit + self._barred, l2))
            coefs[step] = used[-1].coef
        self._warm_steps = len(used)
        steps = self._problem.unstandardize(self._columns, coefs, self._problem.offset)
        return PenalizedSolution(
            params=steps[-1],
            gamma=used[-1].gamma,
            converged=all(kernel.converged for kernel in used),
            n_iter=sum(kernel.n_iter for kernel in used),
            kkt_residual=used[-1].kkt_residual,
            collapsed=any(kernel.collapsed for kernel in used),
            exact=used[-1].exact,
            alpha=alpha,
            steps=steps,
        )

    def _solve_step(self, step: int, l1: Floats, l2: Floats) -> Solver:
        if step == len(self._kernels):
            self._kernels.append(self._problem.kernel(self._columns, self._first_gamma, self._rule))
        kernel = self._kernels[step]
        if step >= self._warm_steps:
            source = self._kernels[step - 1]
            kernel.start_at(source.coef, source.gamma, source.pull)
        if self._rule is not None and kernel.gamma <= 2 * self._rule.floor:
            kernel.start_at(kernel.coef, self._first_gamma)  # a collapsed gamma would stay so
        tol = self._stopping.tol
        kernel.solve(l1, l2, tol, min(10 * tol, 5e-5), self._stopping.maxiter)
        return kernel

    def walk(self, alphas: Floats, may_stop: bool = False) -> Iterator[PenalizedSolution]:
        """Fit descending alphas. With `may_stop`, end after the first saturated fit."""
        for alpha in alphas:
            solution = self.fit(float(alpha))
            yield solution
            if may_stop and self._is_saturated(solution):
                return

    def _is_saturated(self, solution: PenalizedSolution) -> bool:
        n, p = self._problem.n, self._problem.p
        can_interpolate = p >= n and self._penalty.l1_share == 1
        return can_interpolate and np.count_nonzero(solution.steps[0]) >= SATURATION * n
