"""The current point of an unpenalised fit, shared by Newton's method and BFGS."""

import math

import numpy as np

from retire._kernel.linesearch import step_length
from retire._typing import Floats
from retire.gamma import EPSILON
from retire.solvers.basis import Basis
from retire.solvers.problem import Problem


class Point:
    """Coefficients in a basis. `measure` sets `pull`, minus the gradient, and `score_rms`."""

    pull: Floats
    score_rms: float

    def __init__(self, problem: Problem, basis: Basis, coef: Floats, gamma: float) -> None:
        self.basis, self.loss, self.shares = basis, problem.loss, problem.shares
        self.coef, self.gamma = coef, gamma
        self._response = problem.response
        self._column_rms = np.sqrt(np.diag(basis.gram))
        self.reset_resid()

    def reset_resid(self) -> None:
        """Recompute the residuals, which otherwise collect the rounding of every step."""
        fitted = self.basis.matrix @ self.coef if self.coef.any() else 0
        self.resid = self._response - fitted
        self.rounding = self._largest = self._rounding_error()

    def _rounding_error(self) -> float:
        """That of a fitted value."""
        return 4 * EPSILON * float(np.abs(self.coef) @ self._column_rms)

    def measure(self) -> None:
        score = self.loss.score(self.resid, self.gamma)
        weighted = score * self.shares
        self.score_rms = math.sqrt(weighted @ score)
        self.pull = weighted @ self.basis.matrix

    @property
    def whitened_pull(self) -> Floats:
        return self.pull @ self.basis.whitener

    def threshold(self, tol: float) -> float:
        return max(tol * self.score_rms, self.rounding)

    def is_optimal(self, tol: float) -> bool:
        """Whether every direction is within `tol`, which is stricter than every column."""
        pull = self.whitened_pull
        return math.sqrt(pull @ pull) <= self.threshold(tol)

    def advance(self, step: Floats) -> float:
        """Go along `step` as far as lowers the loss, and return the share taken."""
        change = self.basis.matrix @ step
        length = step_length(
            self.loss.kind, self.loss.tau, self.gamma, self.resid, change, self.shares
        )
        if length != 1:
            change *= length
        self.coef = self.coef + length * step
        self.resid -= change
        self.rounding = self._rounding_error()
        self._largest = max(self._largest, self.rounding)
        if self._largest > 100 * self.rounding:
            self.reset_resid()
        return length
