"""The quadratic penalty of terms that bring their own, such as smooths."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from retire._typing import Floats
from retire.objective.loss import Loss

# Over the loss's curvature. It leaves a ten-millionth of a direction, and more only adds rounding.
STIFFEST = 1e7
_USUAL_DIRECTIONS = 4  # that a penalty leaves mostly free, where the data have not chosen it


@dataclass(frozen=True)
class Roughness:
    """The penalty is sum((values @ spectra) * (rows @ b)**2) / 2, subject to `rising` @ b >= 0.

    There is a value for each line of `spectra`: the `given` one, or for NaN one that the fit
    chooses. The `rows` are independent, and rows @ b has about the size of the fitted values.
    """

    rows: Floats
    spectra: Floats
    given: Floats
    rising: Floats

    @classmethod
    def joined(cls, parts: Sequence["Roughness"]) -> "Roughness":
        """For their columns side by side."""
        rows, spectra, rising = (
            linalg.block_diag(*(getattr(part, name) for part in parts))
            for name in ("rows", "spectra", "rising")
        )
        return cls(rows, spectra, np.concatenate([part.given for part in parts]), rising)

    @classmethod
    def none(cls, width: int) -> "Roughness":
        return cls(np.empty((0, width)), np.empty((0, 0)), np.empty(0), np.empty((0, width)))

    def sizes(self, values: Floats, loss: Loss) -> Floats:
        return np.minimum(values @ self.spectra, STIFFEST * loss.usual_curvature)

    def root(self, values: Floats, loss: Loss) -> Floats:
        """R, such that the penalty is |R b|^2 / 2."""
        return np.sqrt(self.sizes(values, loss))[:, None] * self.rows

    def usual(self, loss: Loss, directions: int = _USUAL_DIRECTIONS) -> Floats:
        """The given values, and else those that halve the last of so many smoothest directions."""
        values = self.given.copy()
        for j in np.flatnonzero(np.isnan(values)):
            halved = np.sort(self.spectra[j][self.spectra[j] > 0])[:directions][-1]
            values[j] = 2 * loss.tau * (1 - loss.tau) / halved
        return values

    def held(self, values: Floats) -> "Roughness":
        return replace(self, given=values)

    def times(self, transform: Floats) -> "Roughness":
        """For coefficients c, where b = transform @ c."""
        return replace(self, rows=self.rows @ transform, rising=self.rising @ transform)


@dataclass(frozen=True)
class Smoothing:
    """What a fit made of a `Roughness`: its `values`, and the penalty's `root` at them.

    `edf` is each column's part of the effective degrees of freedom, and `rank` the same for tests.
    `bias_root @ bias_root.T` is what the bias of smoothing adds to the covariance.
    """

    values: Floats
    root: Floats
    edf: Floats
    rank: Floats
    bias_root: Floats
