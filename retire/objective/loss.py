"""The asymmetric robust loss L(u) = |tau - 1(u < 0)| * gamma^2 * l(u / gamma)."""

from dataclasses import dataclass
from functools import cached_property
from typing import get_args

import numpy as np

from retire._kernel.loss import derivative
from retire._typing import Floats, LossName

# The kernel knows each by its position.
LOSSES = get_args(LossName)


@dataclass(frozen=True)
class Loss:
    """A loss at one tau. Gamma moves during a fit, so each call names it."""

    name: str
    tau: float

    @cached_property
    def kind(self) -> int:
        return LOSSES.index(self.name)

    @property
    def usual_curvature(self) -> float:
        """At a solution most rows lie on the side with the smaller weight."""
        return min(self.tau, 1 - self.tau)

    def kind_at(self, gamma: float) -> int:
        """At an infinite gamma every loss is Huber's, which is the fastest."""
        return 0 if gamma == np.inf else self.kind

    def value(self, resid: Floats, gamma: float) -> Floats:
        return self._derivative(0, resid, gamma)

    def score(self, resid: Floats, gamma: float) -> Floats:
        """L'(resid)."""
        return self._derivative(1, resid, gamma)

    def curvature(self, resid: Floats, gamma: float) -> Floats:
        """L''(resid). At an infinite gamma this is |tau - 1(resid < 0)|."""
        return self._derivative(2, resid, gamma)

    def _derivative(self, order: int, resid: Floats, gamma: float) -> Floats:
        kind = self.kind_at(gamma)
        if resid.ndim == 1:
            return derivative(order, kind, self.tau, gamma, resid.ravel())
        return derivative(order, kind, self.tau, gamma, resid.ravel()).reshape(resid.shape)
