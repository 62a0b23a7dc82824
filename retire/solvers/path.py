"""Penalised fits: the reweighting steps at one alpha, and warm starts from one to the next."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from retire._reweight import Reweighter
from retire._solver import Solver
from retire._typing import Floats
from retire.penalties import PENALTIES, Penalty
from retire.solvers.duplicates import redundant_columns
from retire.solvers.problem import Problem, Solution, Stopping

DEFAULT_TOL = 1e-6
DEFAULT_MAXITER = 10_000
DEFAULT_N_ALPHAS = 50
_FEW_ROWS = {"auto": 300, "mad": 2000}  # up to which each rule is anchored
_SAME_ALPHA = 1e-12
_MAX_BATCH, _BATCH_ENTRIES = 25, 5_000_000  # alphas per kernel call, and entries of the design
# Terms per row at which a default grid ends. A concave penalty lets large coefficients go free,
# and past one half they can interpolate most rows, which defeats the median in the gamma rules.
_L1_SATURATION, _CONCAVE_SATURATION = 0.9, 0.5
_FEW_TERMS = 30  # a fit this small is too cheap to be worth skipping
_HELD_AT_ZERO = 1e300  # an l1 weight that no gradient reaches, yet is still scanned
_MIN_L1_SHARE = 1e-3  # no alpha zeroes a ridge fit, so its grid starts as if it had this much l1


@dataclass(frozen=True)
class PenalizedSolution(Solution):
    """`steps` holds each reweighting step's coefficients, the last being `params`."""

    alpha: float
    steps: Floats


class PathSolver:
    """Fits one alpha after another, each starting from the last.

    With few rows a gamma rule can have several fixed points, and the start decides which is found.
    An `anchored` solver then walks the default grid (the trunk), and reaches any other alpha from
    the nearest grid point above it (a branch), so that the answer depends on alpha alone.
    """

    def __init__(
        self, problem: Problem, penalty: Penalty, stopping: Stopping, anchored: bool = True
    ) -> None:
        self._problem, self._penalty, self._stopping = problem, penalty, stopping
        columns = problem.standardized()
        varies = columns.scale > 0
        # The penalty sees coef * unit, where coef belongs to a standardised column.
        unit = np.ones(problem.p)
        if not penalty.standardize:
            unit[varies] = 1 / columns.scale[varies]
        weights = penalty.weights.copy()
        if problem.constant >= 0:
            weights[problem.constant] = 0
        l2_weights = weights * (1 - penalty.l1_share) * unit**2
        barred = np.where(varies, 0, np.inf)
        without_ridge = varies & (l2_weights == 0)
        barred[redundant_columns(columns.array, without_ridge, weights * unit)] = np.inf

        gamma, rule = problem.tuning()
        new_solver = partial(problem.kernel, columns, gamma, rule)
        first_step = new_solver()
        self.alpha_max = self._fit_null(first_step, weights * unit, barred)
        reweighter = partial(
            Reweighter,
            new_solver=new_solver,
            kind=PENALTIES.index(penalty.name),
            concavity=penalty.concavity or 0.0,
            n_steps=penalty.n_steps,
            l1_weights=weights * penalty.l1_share,
            l2_weights=l2_weights,
            unit=unit,
            barred=barred,
            offset=problem.offset,
            first_gamma=gamma,
            tol=stopping.tol,
            gamma_tol=min(10 * stopping.tol, 5e-5),
            maxiter=stopping.maxiter,
        )
        self._trunk = self._branch = reweighter(first_step)
        self._ahead: list[float] = []  # the default alphas that the trunk has yet to fit
        if anchored and rule is not None and problem.n <= _FEW_ROWS[str(problem.gamma)]:
            self._branch = reweighter(new_solver())
            self._ahead = self.default_grid(DEFAULT_N_ALPHAS, None).tolist()

    def _fit_null(self, kernel: Solver, cost: Floats, barred: Floats) -> float:
        """Fit the unpenalised terms alone, and return the smallest alpha that leaves it so."""
        l1 = np.where(cost > 0, _HELD_AT_ZERO, 0) + barred
        tol = min(self._stopping.tol, 1e-10)
        kernel.solve(l1, np.zeros(len(l1)), tol, tol, DEFAULT_MAXITER)
        held = l1 == _HELD_AT_ZERO
        pull = np.abs(kernel.pull[held])
        if kernel.exact or not pull.any():
            return 1.0  # every alpha gives the same fit
        return float(np.max(pull / cost[held])) / (self._penalty.l1_share or _MIN_L1_SHARE)

    def default_grid(self, n_alphas: int, min_ratio: float | None) -> Floats:
        if min_ratio is None:
            min_ratio = 1e-4 if self._problem.n > self._problem.n_slopes else 1e-2
        return self.alpha_max * np.geomspace(1, min_ratio, n_alphas)

    def fit(self, alpha: float) -> PenalizedSolution:
        """Fit at an alpha no larger than the last."""
        return next(self.walk(np.array([alpha], dtype=float)))

    def walk(self, alphas: Floats, may_stop: bool = False) -> Iterator[PenalizedSolution]:
        """Fit descending alphas. With `may_stop`, end after the first saturated fit."""
        n, p, penalty = self._problem.n, self._problem.p, self._penalty
        capacity = np.inf
        if may_stop and p >= n and penalty.l1_share == 1:
            share = _L1_SATURATION if penalty.n_steps == 1 else _CONCAVE_SATURATION
            capacity = max(n * share, _FEW_TERMS)
        # Batches stay short in time, since progress and Ctrl-C wait for them.
        batch = min(max(_BATCH_ENTRIES // (n * p * penalty.n_steps), 1), _MAX_BATCH)
        if self._branch is not self._trunk:
            batch = 1
        for first in range(0, len(alphas), batch):
            reweighter = self._approach(alphas[first])
            for answer in reweighter.fit(alphas[first : first + batch], capacity):
                yield PenalizedSolution(**answer)
            if reweighter.n_nonzero > capacity:
                return

    def _approach(self, alpha: float) -> Reweighter:
        """Walk the trunk down to alpha, and return the reweighter that is to fit it."""
        while self._ahead and self._ahead[0] >= alpha * (1 - _SAME_ALPHA):
            anchor = self._ahead.pop(0)
            if anchor <= alpha * (1 + _SAME_ALPHA):
                return self._trunk
            self._trunk.fit(np.array([anchor]), np.inf)
        if self._branch is not self._trunk:
            self._branch.start_from(self._trunk)
        return self._branch
