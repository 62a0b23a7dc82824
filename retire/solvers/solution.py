"""The records that tell a solver when to stop, and that hold its answer."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from retire._typing import Floats
from retire.design.interface import RowSums, RowValues
from retire.objective.gamma import Clipping
from retire.objective.loss import Loss
from retire.objective.roughness import Smoothing

S = TypeVar("S", bound="Solution")


@dataclass(frozen=True)
class Stopping:
    tol: float
    maxiter: int


@dataclass(frozen=True)
class Solution:
    """A solver's answer, in the units of the data."""

    params: Floats
    gamma: float
    converged: bool
    n_iter: int
    kkt_residual: float
    collapsed: bool  # the gamma rule fell to zero
    exact: bool  # the residuals are zero but for rounding
    clipping: Clipping | None = field(default=None, kw_only=True)  # None in older saved results
    raised: bool = field(default=False, kw_only=True)  # gamma is the second stage's
    effects: Floats | None = field(default=None, kw_only=True)  # of all absorbed levels
    ill_conditioned: bool = field(default=False, kw_only=True)  # which kept it from converging
    smoothing: Smoothing | None = field(default=None, kw_only=True)

    @property
    def has_noise(self) -> bool:
        """Whether its standard errors mean anything: it converged, and is not an exact fit."""
        return self.converged and not (self.exact or (self.clipping and self.clipping.others_exact))

    @classmethod
    def from_verdict(cls: type[S], verdict: Mapping[str, Any], **more: Any) -> S:
        """From the kernel's account of a fit."""
        return cls(**{**verdict, "clipping": Clipping(**verdict["clipping"]), **more})


@dataclass(frozen=True)
class Sandwich:
    """One fit's Hessian, without and with clipping, and its meat, all in the design's basis."""

    unclipped_hessian: Floats
    hessian: Floats
    meat: Floats


@dataclass(frozen=True)
class SolvedFit:
    """A solution, with what inference and warm starts need of it.

    Judging its clipping can leave its `sandwich`, and `onward`: a start for the fit at a larger
    gamma. Neither is saved.
    """

    solution: Solution
    loss: Loss
    coef: Floats
    resid: RowValues
    sandwich: Sandwich | None = None
    onward: Floats | None = None

    def hessian(self, rows: RowSums, curvature: RowValues) -> Floats:
        """The objective's in the rows' basis, were this the loss's curvature."""
        hessian = rows.hessian(curvature, self.loss.usual_curvature)
        if self.solution.smoothing is None:
            return hessian
        root = self.solution.smoothing.root @ rows.basis.transform
        return hessian + root.T @ root

    @property
    def basis_terms(self) -> list[int]:
        """The coefficients under a roughness penalty, which nobody reads one by one."""
        smoothing = self.solution.smoothing
        return [] if smoothing is None else np.flatnonzero(smoothing.root.any(axis=0)).tolist()
