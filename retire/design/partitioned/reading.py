"""What one pass measures at a fit: all that a Newton step, a gamma rule and a summary need."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from retire._kernel.linalg.gram import weighted_gram
from retire._typing import Floats, Mask
from retire.design.partitioned.lazy import Linear, View
from retire.design.partitioned.sketch import Sketch, tie_groups
from retire.design.sums import total
from retire.objective.loss import Loss


@dataclass(frozen=True)
class Measure:
    """The job that gives the fields of a `Reading` from `pull` to `sketches`."""

    resid: Linear
    loss: Loss
    gamma: float
    edges: Floats
    tie: float | None

    def __call__(self, view: View) -> tuple[Any, ...]:
        return self.on(view, self.resid.on(view), view.shares)

    def on(
        self, view: View, r: Floats, shares: Floats, only: Mask | None = None
    ) -> tuple[Any, ...]:
        """If `only` some rows count, the largest are not among them, and no value is kept apart."""
        groups = tie_groups(view.block.endog, self.tie)
        if only is not None:
            groups = [only] if self.tie is None else [rows & only for rows in groups]
        weights, is_binned = view.block.weights, only is not None
        sketches = [Sketch.of(self.edges, r[at], weights[at], None, is_binned) for at in groups]
        return *self.sums(view, r, shares), tuple(sketches)

    def sums(self, view: View, r: Floats, shares: Floats) -> tuple[Any, ...]:
        loss, gamma, z = self.loss, self.gamma, view.z
        side, score, curvature = (
            loss.curvature(r, np.inf),
            loss.score(r, gamma),
            loss.curvature(r, gamma),
        )
        weighted, bend = shares * score, shares * (curvature - side)
        at = np.flatnonzero(bend) if loss.kind == 0 else slice(None)
        return (
            weighted @ z,
            (weighted[at] - (shares[at] * curvature[at]) * r[at]) @ z[at] / gamma,
            weighted @ score,
            weighted_gram(z, bend),
            np.einsum("i,i,i", shares, r, r),
            weighted_gram(z, shares * (side - loss.usual_curvature)),
        )


@dataclass(frozen=True)
class Reading:
    """`tilt` is the pull's derivative in gamma.

    The Hessian is the usual curvature's, plus `sided` at infinite gamma, plus `bent` at this one.
    `sketches` are of the residuals: of the untied rows and then the tied, if there is a tie. It
    `is_stale` if some rows were binned at slightly different residuals.
    """

    resid: Linear
    loss: Loss
    gamma: float
    pull: Floats
    tilt: Floats
    score_square: float
    bent: Floats
    resid_square: float
    sided: Floats
    sketches: tuple[Sketch, ...]
    is_stale: bool = False

    @cached_property
    def sketch(self) -> Sketch:
        return total(*self.sketches)

    def pull_at(self, gamma: float) -> tuple[Floats, float]:
        """At another gamma, with a bound on the error. Huber's is exact if no row is reclipped."""
        if gamma == self.gamma:
            return self.pull, 0.0
        if np.inf in (gamma, self.gamma):
            return self.pull, np.inf
        rise = gamma - self.gamma
        error = abs(rise) * self.reclipped(gamma)
        if self.loss.name != "huber":
            error += (rise / min(gamma, self.gamma)) ** 2 * self.score_square**0.5
        return self.pull + rise * self.tilt, error

    def reclipped(self, gamma: float) -> float:
        """At most this share of the rows lies between the two gammas."""
        return 0.0 if gamma == self.gamma else self.sketch.touching(*sorted([gamma, self.gamma]))[0]
