"""A quadratic model of the loss, as a few artificial rows on which the kernel can work."""

import math

import numpy as np
from scipy import linalg

from retire._kernel.columns.dense import DenseColumns
from retire._solver import Solver
from retire._typing import Floats, Indices
from retire.design.partitioned.probes import Heavy
from retire.design.roots import centered
from retire.objective.loss import Loss
from retire.solvers.conditioning import JointViolation
from retire.solvers.penalized_columns import HELD_AT_ZERO
from retire.solvers.walk import DEFAULT_MAXITER

_RIDGE, _RIDGE_GROWTH = 1e-13, 100
_MOST_STEPS = 200
_LEEWAY = 100  # times the longest move that the scores could cause


class Surrogate:
    """The rows have this Hessian, whose diagonal is about one. It serves every fit near its own.

    `place` gives them the response under which they have a fit's pull. One more row has no
    columns, and carries the size of the scores. The Hessian leaves out any `heavy` rows.
    """

    def __init__(self, hessian: Floats, groups: Indices | None, heavy: Heavy | None) -> None:
        self.heavy, self._groups = heavy, groups
        p, ridge = len(hessian), _RIDGE
        while (factor := linalg.lapack.dpotrf(hessian + ridge * np.eye(p), lower=True))[1]:
            if (ridge := ridge * _RIDGE_GROWTH) > 1:
                raise FloatingPointError("The Hessian is not finite: rescale the data.")
        self._root, self._response = factor[0] * math.sqrt(p + 1), np.zeros(p + 1)
        shares = np.full(p + 1, 1 / (p + 1))
        columns = DenseColumns(np.zeros((p + 1, p)), None, shares, -1)
        columns.array[:, :p] = self._root
        self._solver = Solver(columns, self._response, shares, 0, 0.5, math.inf, None, 0, 0, groups)

    def curvature(self, step: Floats) -> float:
        image = step @ self._root
        return float(image @ image) / len(self._response)

    def place(
        self, coef: Floats, pull: Floats, rms: float, l1: Floats, l2: Floats, stiffness: float
    ) -> float:
        """Model a fit by `stiffness` times the Hessian, and return its KKT residual."""
        self._placed = coef, pull, rms, l1, l2, stiffness
        count, unit = len(self._response), 2 * stiffness  # the kernel's loss is r^2 / 4
        resid = linalg.lapack.dtrtrs(self._root, pull, lower=True)[0] * (2 * count / unit)
        floor = 2 * math.sqrt(count) * rms / unit
        self._response[:-1], self._response[-1] = coef @ self._root + resid, floor
        self._weights = np.where(l1 < HELD_AT_ZERO, l1 / unit, l1), l2 / unit
        self._excess = math.hypot(1, float(np.linalg.norm(resid / floor)))  # of its scores' size
        self._solver.start_at(coef, math.inf)
        self._solver.solve(*self._weights, 0, 0, 0)
        return self._solver.kkt_residual * self._excess

    def joint_violation(self, measure: JointViolation) -> float:
        """That of the fit just placed."""
        return measure(self._solver) * self._excess

    def minimum(self, tol: float, loss: Loss, gamma: float) -> Floats:
        if self.heavy is not None:
            return self._minimum_beside(self.heavy, tol, loss.tau, gamma)
        self._solver.solve(*self._weights, tol / self._excess, 0, DEFAULT_MAXITER)
        return self._solver.coef

    def _minimum_beside(self, heavy: Heavy, tol: float, tau: float, gamma: float) -> Floats:
        """The heavy rows have Huber's loss. The artificial ones must stay in one piece of it, so
        they are shrunk, and lie halfway to gamma. They sum to zero, so that height adds no pull."""
        (coef, pull, rms, l1, l2, stiffness), count = self._placed, len(self._response)
        score = Loss("huber", tau).score(heavy.response - heavy.z @ coef, gamma)
        rest = linalg.lapack.dtrtrs(self._root, pull - (heavy.shares * score) @ heavy.z, lower=True)
        reach = _LEEWAY * max(count * float(np.linalg.norm(rest[0])), count**0.5 * rms) / stiffness
        shrink = min(gamma / 2 / reach, 1.0)
        lines = np.pad(np.vstack([self._root, rest[0]]), [(0, 0), (1, 0)])
        lines = shrink * centered(lines.T).T
        response = coef @ lines[:-1] + lines[-1] * count / stiffness + shrink * reach
        weights = np.r_[np.full(count, stiffness / (tau * count * shrink**2)), heavy.shares]
        columns = DenseColumns(np.zeros((len(weights), len(coef))), None, weights, -1)
        columns.array[:] = np.hstack([lines[:-1], heavy.z.T])
        solver = Solver(
            columns,
            np.r_[response, heavy.response],
            weights,
            0,
            tau,
            gamma,
            None,
            0,
            0,
            self._groups,
        )
        solver.start_at(coef, gamma)
        solver.solve(l1, l2, tol * rms / (reach * math.sqrt(stiffness * tau)), 0, _MOST_STEPS)
        return solver.coef
