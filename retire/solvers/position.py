"""Where an unpenalised fit stands, shared by Newton's method and BFGS."""

import numpy as np

from retire._typing import Floats
from retire.design.interface import Design, RowValues
from retire.objective.gamma import EPSILON
from retire.objective.loss import Loss

_MAX_DRIFT = 100  # the rounding that residuals may carry, over that of fresh ones


class Position:
    """Coefficients in a basis. `measure` sets `pull`, minus the gradient, and `score_rms`."""

    pull: Floats
    score_rms: float
    penalty: Floats | None = None

    def __init__(
        self, design: Design, loss: Loss, coef: Floats, gamma: float, resid: RowValues | None = None
    ) -> None:
        self.design, self.loss, self.coef, self.gamma = design, loss, coef, gamma
        if resid is None:
            self.reset_resid()
        else:
            self.resid = resid
            self.rounding = self._largest = self._rounding_error()

    def reset_resid(self) -> None:
        """Recompute the residuals, which otherwise collect the rounding of every step."""
        self.resid = response = self.design.response
        if self.coef.any():
            self.resid = response - self.design.try_step(self.coef, self.loss, self.gamma, response)
        self.rounding = self._largest = self._rounding_error()

    def penalize(self, root: Floats) -> None:
        """From now on the objective includes |root @ coef|^2 / 2."""
        self._root, self.penalty = root, root.T @ root
        self._stiffness = (
            np.abs(root) * np.linalg.norm(root @ self.design.basis.whitener, axis=1)[:, None]
        )
        self.rounding = self._largest = self._rounding_error()

    def _rounding_error(self) -> float:
        """That of a fitted value, and of a stiff penalty's gradient."""
        error = 4 * EPSILON * self.design.magnitude(self.coef)
        if self.penalty is None:
            return error
        return error + EPSILON * float(
            np.linalg.norm(self._stiffness @ np.abs(self.coef[: len(self.penalty)]))
        )

    def measure(self) -> None:
        self.pull, self.score_rms = self.design.scores(self.loss, self.gamma, self.resid)
        if self.penalty is not None:
            p, self.pull = len(self.penalty), self.pull.copy()
            self.pull[:p] -= (self._root @ self.coef[:p]) @ self._root

    def threshold(self, tol: float) -> float:
        return max(tol * self.score_rms, self.rounding)

    def is_optimal(self, tol: float) -> bool:
        """Whether every direction is within `tol`, which is stricter than every column."""
        return self.design.pull_norm(self.pull) <= self.threshold(tol)

    def advance(self, step: Floats) -> float:
        """Go along `step` as far as lowers the loss, and return the share taken."""
        change = self.design.try_step(step, self.loss, self.gamma, self.resid)
        along = 0.0, 0.0
        if self.penalty is not None:
            p = len(self.penalty)
            push = self._root @ step[:p]
            along = float(push @ (self._root @ self.coef[:p])), float(push @ push)
        length = self.design.step_length(self.loss, self.gamma, self.resid, change, along)
        if length != 1:
            change *= length
        self.coef = self.coef + length * step
        self.resid = self.resid - change  # not in place: it may be another fit's
        self.rounding = self._rounding_error()
        self._largest = max(self._largest, self.rounding)
        if self._largest > _MAX_DRIFT * self.rounding:
            self.reset_resid()
        return length
