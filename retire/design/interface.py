"""What the unpenalised solvers, the gamma rules and the sandwiches ask of the rows and of X.

They hold vectors with a value per row only to add or multiply them and to hand them back, so a
design is free in how it stores both. Coefficients are those of the design's `basis`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from retire._typing import Floats, Indices
from retire.losses import Loss

Vector = Any  # a value per row

_NEGLIGIBLE_ERROR = 1e-6


@dataclass(frozen=True)
class Basis:
    """A well-conditioned form Z of the columns X, such that `Z @ coef == X @ transform @ coef`.

    `gram` is its weighted mean cross-product, and `Z @ whitener` is orthonormal.
    `Z @ loadings` gives the standardised columns, on which the KKT residual is defined.
    """

    transform: Floats
    gram: Floats
    whitener: Floats
    loadings: Floats

    @cached_property
    def unit_errors(self) -> Floats:
        """The coefficients' least-squares standard errors, up to one factor."""
        return np.linalg.norm(self.transform @ self.whitener, axis=1)

    def errors_from(self, variances: Floats) -> Floats:
        """Standard errors to divide by. One that is zero but for rounding, as in a group whose
        responses are all equal, is raised to a millionth of its usual size."""
        errors, units = np.sqrt(np.maximum(variances, 1e-300)), self.unit_errors
        return np.maximum(errors, _NEGLIGIBLE_ERROR * (errors / units).max(initial=0) * units)


class Rule(Protocol):
    """Gamma from the quantiles of the residuals. Below `floor` it has collapsed."""

    floor: float

    def __call__(self, resid: Vector) -> float: ...


class CostlyRule:
    """A rule whose exact value may cost passes over the rows."""

    def estimate(self, resid: Vector) -> float:
        """Near enough for a guess, and free."""
        raise NotImplementedError


class NormalEquations(Protocol):
    """Solves Z' diag(shares * curvature) Z step = pull, for one curvature after another."""

    def solve(self, curvature: Vector, pull: Floats, slack: float) -> Floats:
        """`slack` is the relative error that the step may have. `curvature` may be overwritten."""

    def solve_uniform(self, curvature: float, pull: Floats, slack: float) -> Floats: ...


class RowSums(Protocol):
    """The rows of Z, as a sandwich needs them. `shares` are the weights, summing to 1."""

    basis: Basis
    shares: Vector
    n: int

    def grams(self, weights: Sequence[Vector]) -> list[Floats]:
        """Z' diag(w) Z for each w."""

    def hessian(self, curvature: Vector, usual: float, slack: float = 0.0) -> Floats:
        """The Gram matrix at shares * curvature, most of which is `usual` or as in the last call.

        It may keep `curvature`, and change each value by the share `slack`.
        """

    def fitted(self, coef: Floats) -> Vector:
        """Z @ coef"""

    def quadratic(self, matrix: Floats) -> Vector:
        """z' matrix z for each row z."""

    def cluster_products(
        self, scores: Sequence[Vector], groups: Sequence[Any]
    ) -> list[tuple[Floats, int]]:
        """S' S and the rows of S, which has each cluster's sums of each score times z side by side.

        With two ways of clustering, those of their cells come third.
        """

    def weighted_rows(self, chosen: Indices) -> Floats:
        """A few rows of Z, each times the root of its share."""

    def where(self, marks: Vector) -> Indices:
        """The positions that are true."""

    def high_leverage(self, bound: float) -> Indices:
        """A few positions, among them all whose least-squares leverage exceeds `bound`."""

    def rowwise(self, function: Callable[..., Floats], values: Vector, *more: Any) -> Vector:
        """`function(values, *more)`, for a function that treats each row by itself."""

    def sum_over(self, job: Callable[..., Any], *vectors: Vector) -> Any:
        """The `total` of `job(z, *values)` over blocks of the rows of Z, which may be sparse."""


class Design(RowSums, Protocol):
    """`response` is centred, which `params` and `effects` undo."""

    response: Vector
    width: int  # the number of coefficients: the basis's, and then any absorbed levels'
    df_resid: int
    is_in_memory: bool  # or else a pass over the rows costs far more than any sum in it
    resolution: float  # the rounding error that the response had before it was centred

    def params(self, coef: Floats, rounding: float = 0.0) -> Floats:
        """In the data's units. One that moves no fitted value by over `rounding` is zero."""

    def effects(self, coef: Floats) -> Floats | None:
        """The absorbed effects, if there are any, in the data's units."""

    def coef(self, params: Floats) -> Floats: ...

    def project(self, values: Vector) -> Floats:
        """The least-squares coefficients of `values`."""

    def try_step(self, step: Floats, loss: Loss, gamma: float, resid: Vector) -> Vector:
        """Z @ step. Its pass may also prepare what will be asked at the step's end."""

    def scores(self, loss: Loss, gamma: float, resid: Vector) -> tuple[Floats, float]:
        """The mean of L'(resid) z, and the root mean square of L'(resid)."""

    def spread(self, resid: Vector) -> float:
        """Their root mean square."""

    def sample(self) -> tuple[Floats, Floats, Floats | None] | None:
        """Some rows of Z with their response and weights, if a fit to those is a useful start."""

    def normal_equations(self, usual_curvature: float) -> NormalEquations: ...

    def magnitude(self, coef: Floats) -> float:
        """The typical size of the terms that make up a fitted value."""

    def pull_norm(self, pull: Floats) -> float:
        """The length of a gradient in orthonormal coordinates."""

    def violation(self, pull: Floats) -> float:
        """Its largest entry over the standardised columns."""

    def dot(self, first: Vector, second: Vector) -> float: ...

    def step_length(self, loss: Loss, gamma: float, resid: Vector, change: Vector) -> float:
        """How far to go along a step that adds `change` to the fitted values."""

    def tuning(
        self, gamma: float | str, tau: float, first: float | None = None
    ) -> tuple[float, Rule | None]:
        """A first gamma, unless one is given, and the rule that moves it (None if it is fixed)."""

    def distribution(self, loss: Loss, gamma: float, resid: Vector) -> tuple[Floats, Floats | None]:
        """Values that stand for the residuals, the largest exactly, and the rows behind each."""

    def moments(self, values: Vector) -> tuple[float, float]:
        """The weighted mean and standard deviation."""

    def sandwich_rows(self, curvature: Vector) -> RowSums:
        """The rows of the sandwich: Z, less any absorbed effects at this curvature."""


class LocalRows(Design, Protocol):
    """A design whose vectors are arrays, as BFGS, HAC, the jackknife and the bootstrap need."""

    def rows(self, chosen: slice | Indices) -> Floats:
        """Some rows of Z, dense."""

    def correlate(self, values: Floats) -> Floats:
        """values @ Z"""


def local(design: Any) -> LocalRows:
    """For the features that are refused before they could meet another kind of design."""
    assert hasattr(design, "rows")
    return design
