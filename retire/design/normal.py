"""Normal equations through the Gram matrix, for designs whose p x p matrix fits in memory."""

import numpy as np
from scipy.linalg import lapack

from retire._typing import Floats
from retire.design.interface import RowSums

_DAMPING = 1e-10  # keeps the Hessian invertible when most rows are clipped
_DAMPING_GROWTH = 100


class Hessian:
    """Z' diag(shares * curvature) Z, from the last one and the rows whose curvature has changed."""

    def __init__(self, design: RowSums, usual_curvature: float) -> None:
        self.usual = usual_curvature
        self._curvature: Floats | float = usual_curvature
        self._matrix = usual_curvature * design.basis.gram

    def at(self, design: RowSums, curvature: Floats, slack: float = 0.0) -> Floats:
        """It keeps `curvature`. A row's that is within `slack` of its last one is set to that."""
        change = curvature - self._curvature
        if slack:
            is_steady = np.abs(change) <= slack * curvature
            change[is_steady] = 0
            np.copyto(curvature, self._curvature, where=is_steady)
        change *= design.shares
        self._curvature, self._matrix = curvature, self._matrix + design.gram(change)
        return self._matrix


class GramEquations:
    def __init__(self, design: RowSums, usual_curvature: float, penalty: Floats | None) -> None:
        self._design, self._usual, self._penalty = design, usual_curvature, penalty

    def solve(self, curvature: Floats, pull: Floats, slack: float) -> Floats:
        return self._solve(self._design.hessian(curvature, self._usual, slack), pull)

    def solve_uniform(self, curvature: float, pull: Floats, slack: float) -> Floats:
        return self._solve(curvature * self._design.basis.gram, pull)

    def _solve(self, hessian: Floats, pull: Floats) -> Floats:
        damping, gram = _DAMPING, self._design.basis.gram
        if self._penalty is not None:
            hessian = hessian + self._penalty
        while damping < 1:
            factor, step, failed = lapack.dposv(hessian + damping * gram, pull)
            if not failed:
                # One refinement undoes the damping, so that least squares is exact in one step.
                return step + lapack.dpotrs(factor, damping * gram.dot(step))[0]
            damping *= _DAMPING_GROWTH
        raise FloatingPointError("The Hessian is not finite: rescale the data.")
