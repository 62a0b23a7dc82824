"""What the unpenalised solvers, the gamma rules and the sandwiches ask of the rows and of X.

They hold vectors with a value per row only to add or multiply them and to hand them back, so a
design is free in how it stores both. Coefficients are those of the design's `basis`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from typing import Any, ClassVar, Protocol, TypeVar

import numpy as np

from retire._typing import Codes, Floats, Indices
from retire.design.problem import Problem, RowSet
from retire.objective.loss import Loss

T = TypeVar("T")
RowValues = Any  # a value per row

_NEGLIGIBLE_ERROR = 1e-6


class Need(Enum):
    """What a feature may need of a design. Each value completes the words "it needs"."""

    ROWS = "the rows in memory"
    COLUMNS = "a column for every coefficient"
    DENSE = "dense columns"
    EFFECTS = "absorbed effects"


@dataclass(frozen=True)
class Basis:
    """A well-conditioned form Z of the columns X, such that `Z @ coef == X @ transform @ coef`.

    `gram` is its weighted mean cross-product, and `Z @ whitener` is orthonormal, or nearly so
    beside a `Problem`'s `firmness`.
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

    def __call__(self, resid: RowValues) -> float: ...


class CostlyRule:
    """A rule whose exact value may cost passes over the rows."""

    def estimate(self, resid: RowValues) -> float:
        """Near enough for a guess, and free."""
        raise NotImplementedError


class NormalEquations(Protocol):
    """Solves (Z' diag(shares * curvature) Z + penalty) step = pull, again and again."""

    def solve(self, curvature: RowValues, pull: Floats, slack: float) -> Floats:
        """`slack` is the relative error that the step may have. `curvature` may be overwritten."""

    def solve_uniform(self, curvature: float, pull: Floats, slack: float) -> Floats: ...


class RowSums(Protocol):
    """The rows of Z, as a sandwich needs them. `shares` are the weights, summing to 1."""

    basis: Basis
    shares: RowValues
    n: int

    def gram(self, weights: RowValues) -> Floats:
        """Z' diag(weights) Z"""

    def hessian(self, curvature: RowValues, usual: float, slack: float = 0.0) -> Floats:
        """The Gram matrix at shares * curvature, most of which is `usual` or as in the last call.

        It may keep `curvature`, and change each value by the share `slack`.
        """

    def fitted(self, coef: Floats) -> RowValues:
        """Z @ coef"""

    def leverage(self, curvature: RowValues, bread: Floats) -> RowValues:
        """Each row's, given the inverse of the Hessian at this curvature."""

    def cluster_products(
        self, scores: Sequence[RowValues], groups: Sequence[Any]
    ) -> list[tuple[Floats, int]]:
        """S' S and the rows of S, which has each cluster's sums of each score times z side by side.

        With two ways of clustering, those of their cells come third.
        """

    def weighted_rows(self, chosen: Indices) -> Floats:
        """A few rows of Z, each times the root of its share."""

    def where(self, marks: RowValues) -> Indices:
        """The positions that are true."""

    def high_leverage(self, bound: float) -> Indices:
        """A few positions, among them all whose least-squares leverage exceeds `bound`."""

    def rowwise(self, function: Callable[..., Floats], values: RowValues, *more: Any) -> RowValues:
        """`function(values, *more)`, for a function that treats each row by itself."""

    def sum_over(self, job: Callable[..., Any], *vectors: RowValues) -> Any:
        """The `total` of `job(z, *values)` over blocks of the rows of Z, which may be sparse."""


class Movable(Protocol):
    """A fit in progress, as a stepper sees it. `pull` is minus the gradient.

    `penalty` is the Hessian of the objective's quadratic part.
    """

    loss: Loss
    gamma: float
    coef: Floats
    resid: RowValues
    pull: Floats
    score_rms: float
    penalty: Floats | None

    def measure(self) -> None: ...

    def threshold(self, tol: float) -> float: ...

    def advance(self, step: Floats) -> float: ...


class Stepper(Protocol):
    def step(self, budget: int, tol: float) -> tuple[float, int]:
        """Take one step. Return its length and the iterations that it used."""


@dataclass(frozen=True)
class Tally:
    """Weighted values that stand for the residuals, and others that stand for the response."""

    resid: Floats
    resid_weights: Floats
    endog: Floats
    endog_weights: Floats


class Design(RowSums, Protocol):
    """`response` is centred, which `params` and `effects` undo.

    `label` names the kind of design in messages, `offers` is what it can do, and `way_out` tells
    a user how to do without it.
    """

    label: ClassVar[str]
    offers: ClassVar[frozenset[Need]]
    way_out: ClassVar[str]
    has_cheap_passes: ClassVar[bool]  # or else reading the rows costs far more than any sum
    response: RowValues
    width: int  # the number of coefficients: the basis's, and then any absorbed levels'
    df_resid: int
    resolution: float  # the rounding error that the response had before it was centred

    def __init__(self, problem: Problem) -> None:
        """It raises `CollinearColumns`."""

    @staticmethod
    def suits(problem: Problem) -> bool: ...

    @staticmethod
    def redundant_columns(problem: Problem) -> list[int]:
        """The columns that earlier ones span, for a reason other than a lack of rows."""

    def stepper(self, position: Movable) -> Stepper:
        """Newton's method, in the form that suits this design."""

    def together(self, works: Sequence[Callable[["Design"], T]]) -> list[T]:
        """Each work's result on this design. They share their passes, if those are costly."""

    def sum_over_major(
        self,
        job: Callable[..., Any],
        loss: Loss,
        resid: RowValues,
        grams: Sequence[Floats],
        bounds: Sequence[float],
    ) -> Any:
        """`sum_over` the shares and residuals, or None if that would take a costly pass.

        It may skip rows whose leverage and share of a variance are within the `bounds`. `grams` are
        the Hessian and the meat.
        """

    def params(self, coef: Floats, rounding: float = 0.0) -> Floats:
        """In the data's units. One that moves no fitted value by over `rounding` is zero."""

    def effects(self, coef: Floats) -> Floats | None:
        """The absorbed effects, if there are any, in the data's units."""

    def coef(self, params: Floats) -> Floats: ...

    def project(self, values: RowValues) -> Floats:
        """The least-squares coefficients of `values`."""

    def try_step(self, step: Floats, loss: Loss, gamma: float, resid: RowValues) -> RowValues:
        """Z @ step. Its pass may also prepare what will be asked at the step's end."""

    def scores(self, loss: Loss, gamma: float, resid: RowValues) -> tuple[Floats, float]:
        """The mean of L'(resid) z, and the root mean square of L'(resid)."""

    def spread(self, resid: RowValues) -> float:
        """Their root mean square."""

    def sample(self) -> tuple[Floats, Floats, Floats | None] | None:
        """Some rows of Z with their response and weights, if a fit to those is a useful start."""

    def normal_equations(
        self, usual_curvature: float, penalty: Floats | None
    ) -> NormalEquations: ...

    def magnitude(self, coef: Floats) -> float:
        """The typical size of the terms that make up a fitted value."""

    def pull_norm(self, pull: Floats) -> float:
        """The length of a gradient in orthonormal coordinates."""

    def violation(self, pull: Floats) -> float:
        """Its largest entry over the standardised columns."""

    def dot(self, first: RowValues, second: RowValues) -> float: ...

    def step_length(
        self,
        loss: Loss,
        gamma: float,
        resid: RowValues,
        change: RowValues,
        penalty: Sequence[float],
    ) -> float:
        """How far to go along a step that adds `change` to the fitted values.

        `penalty` holds the slope and the curvature of the objective's quadratic part along it.
        """

    def tuning(
        self, gamma: float | str, tau: float, first: float | None = None
    ) -> tuple[float, Rule | None]:
        """A first gamma, unless one is given, and the rule that moves it (None if it is fixed)."""

    def distribution(
        self, loss: Loss, gamma: float, resid: RowValues
    ) -> tuple[Floats, Floats | None]:
        """Values that stand for the residuals, the largest exactly, and the rows behind each."""

    def moments(self, values: RowValues) -> tuple[float, float]:
        """The weighted mean and standard deviation."""

    def sandwich_rows(self, curvature: RowValues) -> RowSums:
        """The rows of influence: Z, less any absorbed effects at this curvature."""

    def effect_leverage(self, chosen: Indices) -> Floats:
        """The part of these rows' least-squares leverage that is due to absorbed effects."""

    def cluster_corrections(self, groups: Sequence[Any], counts: Sequence[int]) -> list[float]:
        """The small-sample factor for each of the `cluster_products`, which have these counts."""

    def cluster_shares(self, loadings: Floats, clusters: Any) -> Floats:
        """For each column u of Z @ loadings, the sum over clusters of (sum of shares u^2)^2."""

    def tally(self, loss: Loss, gamma: float, resid: RowValues) -> Tally | None:
        """What a summary needs of the rows, if a result will not have them at hand."""


class Reweighable(Design, Protocol):
    """A design that offers `Need.COLUMNS`."""

    def with_response(self, response: RowValues) -> "Reweighable":
        """The same columns and weights."""

    def downweighted(self, rows: RowSet, factor: float) -> "Reweighable":
        """The same columns, with these rows' weights multiplied by a small factor."""


class LocalRows(Design, Protocol):
    """A design whose vectors are arrays, as BFGS, HAC, the jackknife and the bootstrap need."""

    def rows(self, chosen: slice | Indices) -> Floats:
        """Some rows of Z, dense."""

    def correlate(self, values: Floats) -> Floats:
        """values @ Z"""

    def shared_effects(self, curvature: Floats, clusters: Indices) -> Callable[[Indices], Floats]:
        """Gives rows of the absorbed dummies that clusters share, orthonormal at this curvature."""

    def effect_loads(self, curvature: Floats, codes: Codes) -> Floats:
        """How each row's score moves the sum of the effects of these levels: a column per line."""

    def with_response(self, response: Floats) -> "LocalRows": ...

    def reweighted(self, shares: Floats) -> "LocalRows":
        """The same columns under other weights, which must be of the same order."""


def local(design: Any) -> LocalRows:
    """For the features that need `Need.ROWS`, and so meet no other kind of design."""
    return design
