"""Semismooth Newton steps for the unpenalised fit."""

import numpy as np
from scipy.linalg import lapack

from retire._kernel.gram import weighted_gram
from retire._typing import Floats
from retire.solvers.point import Point

_DAMPING = 1e-10  # keeps the Hessian invertible when most rows are clipped
_SMOOTH_SLACK = 0.02  # smooth losses move every row's curvature: ignore small moves


class Newton:
    """The Hessian starts as a multiple of the Gram matrix, and follows the rows that change."""

    def __init__(self, point: Point) -> None:
        self._point = point
        # At the solution most rows lie on the side with the smaller weight.
        common = min(point.loss.tau, 1 - point.loss.tau)
        self._curvature = np.full(len(point.resid), common)
        self._hessian = common * point.basis.gram
        self._is_cold = not point.coef.any()

    def step(self, budget: int, tol: float) -> tuple[float, int]:
        """Take one step. Return its length and the iterations that it used."""
        point = self._point
        curvature = point.loss.curvature(point.resid, point.gamma)
        if self._is_cold:
            # The start's residuals say little of the final ones, so their Hessian is not formed.
            hessian = (curvature @ point.shares) * point.basis.gram
            self._is_cold = False
        else:
            self._follow(curvature)
            hessian = self._hessian
        return point.advance(self._solve(hessian)), 1

    def _follow(self, curvature: Floats) -> None:
        change = curvature - self._curvature
        if self._point.loss.name != "huber":
            steady = np.abs(change) <= _SMOOTH_SLACK * curvature
            change[steady], curvature[steady] = 0, self._curvature[steady]
        self._curvature = curvature
        change *= self._point.shares
        self._hessian += weighted_gram(self._point.basis.matrix, change)

    def _solve(self, hessian: Floats) -> Floats:
        damping = _DAMPING
        while damping < 1:
            damped = hessian + damping * self._point.basis.gram
            factor, step, failed = lapack.dposv(damped, self._point.pull)
            if not failed:
                # One refinement undoes the damping, so that least squares is exact in one step.
                return step + lapack.dpotrs(factor, damping * (self._point.basis.gram @ step))[0]
            damping *= 100
        raise FloatingPointError("The Hessian is not finite: rescale the data.")
