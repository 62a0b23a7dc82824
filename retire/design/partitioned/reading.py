"""What one pass measures at a fit: all that a Newton step, a gamma rule and a summary need."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from retire._kernel.linalg.gram import weighted_gram
from retire._typing import Floats
from retire.design.partitioned.lazy import Linear, View
from retire.design.partitioned.sketch import Sketch
from retire.design.sums import total
from retire.objective.loss import Loss


def measure(
    resid: Linear, loss: Loss, gamma: float, edges: Floats, tie: float | None, view: View
) -> tuple[Any, ...]:
    """The fields of a `Reading` from `pull` on."""
    r, shares, z = resid.on(view), view.shares, view.z
    side = loss.curvature(r, np.inf)
    score, curvature = loss.score(r, gamma), loss.curvature(r, gamma)
    pull, tilt = (shares * np.array([score, (score - r * curvature) / gamma])) @ z
    groups = [slice(None)] if tie is None else [view.block.endog != tie, view.block.endog == tie]
    return (
        pull,
        tilt,
        shares @ score**2,
        weighted_gram(z, shares * (curvature - side)),
        shares @ r**2,
        weighted_gram(z, shares * (side - loss.usual_curvature)),
        tuple(Sketch.of(edges, r[rows], view.block.weights[rows]) for rows in groups),
    )


@dataclass(frozen=True)
class Reading:
    """`tilt` is the pull's derivative in gamma.

    The Hessian is the usual curvature's, plus `sided` at infinite gamma, plus `bent` at this one.
    `sketches` are of the residuals: of the untied rows and then the tied, if there is a tie.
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

    @property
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
