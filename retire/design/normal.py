"""Normal equations through the Gram matrix, for designs whose p x p matrix fits in memory."""

import numpy as np
from scipy.linalg import lapack

from retire._typing import Floats
from retire.design.interface import RowSums

_DAMPING = 1e-10  # keeps the Hessian invertible when most rows are clipped
_DAMPING_GROWTH = 100


class GramEquations:
    """The Hessian starts as a multiple of the Gram matrix, and follows the rows that change."""

    def __init__(self, design: RowSums, usual_curvature: float) -> None:
        self._design = design
        self._curvature = np.full(design.n, usual_curvature)
        self._hessian = usual_curvature * design.basis.gram

    def solve(self, curvature: Floats, pull: Floats, slack: float) -> Floats:
        change = curvature - self._curvature
        if slack:  # a row whose curvature has hardly moved keeps its last one
            steady = np.abs(change) <= slack * curvature
            change[steady], curvature[steady] = 0, self._curvature[steady]
        self._curvature = curvature
        change *= self._design.shares
        self._hessian += self._design.gram(change)
        return self._solve(self._hessian, pull)

    def solve_uniform(self, curvature: float, pull: Floats, slack: float) -> Floats:
        return self._solve(curvature * self._design.basis.gram, pull)

    def _solve(self, hessian: Floats, pull: Floats) -> Floats:
        damping, gram = _DAMPING, self._design.basis.gram
        while damping < 1:
            factor, step, failed = lapack.dposv(hessian + damping * gram, pull)
            if not failed:
                # One refinement undoes the damping, so that least squares is exact in one step.
                return step + lapack.dpotrs(factor, damping * gram.dot(step))[0]
            damping *= _DAMPING_GROWTH
        raise FloatingPointError("The Hessian is not finite: rescale the data.")
