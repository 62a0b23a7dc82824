"""A sample and an objective: what every solver is given."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from retire import limits
from retire._kernel.columns.base import Columns
from retire._kernel.columns.dense import DenseColumns
from retire._kernel.columns.sparse import SparseColumns
from retire._kernel.gamma.rule import GammaRule
from retire._typing import Floats, Indices, Mask
from retire.design.absorbed.levels import Levels, rank
from retire.design.matrices import DesignMatrix, compacted, dense, is_sparse
from retire.objective import Objective
from retire.objective.gamma import EPSILON, OutlierRule, ResponseProfile
from retire.objective.loss import Loss
from retire.objective.penalties import Penalty
from retire.objective.roughness import Smoothing

T = TypeVar("T")
Marks = Callable[["Problem"], Mask]
# From a part of the rows, and a function from a seed to a uniform draw for each.
MakeEndog = Callable[["Problem", Callable[[int], Floats]], Floats]
RowSet = Any  # positions, or for partitioned rows a function that marks them in a block

_BLOCK_ENTRIES = 1 << 16  # half a megabyte, which stays in cache
_TALL_BLOCK = 512  # rows, for matrices so wide that a block in cache would starve BLAS
_FIRMNESS = 0.03


def row_blocks(n: int, width: int, least: int = 1) -> Iterator[slice]:
    """Slices of rows, so that work on a matrix needs no temporary of its size."""
    size = max(_BLOCK_ENTRIES // max(width, 1), min(2 * width, _TALL_BLOCK), least)
    return (slice(start, start + size) for start in range(0, n, size))


@dataclass(frozen=True)
class Problem:
    """A sample and an objective.

    `exog` is the user's whole matrix and is never copied for a subset: `rows` picks the rows in use
    (None for all), while `endog` and the positive `weights` (None for equal) hold those rows alone.
    """

    exog: DesignMatrix
    endog: Floats
    weights: Floats | None
    rows: Indices | None
    constant: int  # the constant column, or -1
    n_slopes: int
    objective: Objective
    span: Floats | None = None  # without a constant column, weights with exog @ span == 1
    levels: Levels | None = None  # of the absorbed factors, in the rows in use
    precision: Floats | None = None  # each column's relative rounding, if it exceeds float64's
    folds: Indices | None = None  # of a part of partitioned rows
    stands_for: int | None = None  # of a sample: the rows whose gamma it aims at

    @property
    def loss(self) -> Loss:
        return self.objective.loss

    @property
    def gamma(self) -> float | str:
        return self.objective.gamma

    @property
    def penalty(self) -> Penalty:
        assert self.objective.penalty is not None
        return self.objective.penalty

    @property
    def n(self) -> int:
        return len(self.endog)

    @property
    def p(self) -> int:
        return self.exog.shape[1]

    @property
    def n_absorbed(self) -> int:
        return rank(self.levels.sizes, self.levels.links) if self.levels else 0

    @property
    def has_hidden_constant(self) -> bool:
        """Whether the columns or the absorbed effects span one, though no column is constant."""
        return self.span is not None or self.levels is not None

    @property
    def df_resid(self) -> int:
        return self.n - self.p - self.n_absorbed

    @cached_property
    def shares(self) -> Floats:
        """The weights, summing to 1."""
        if self.weights is None:
            return np.full(self.n, 1 / self.n)
        return self.weights / self.weights.sum()

    @property
    def n_effective(self) -> float:
        """The number of equal rows that would be as informative."""
        return 1 / float(self.shares @ self.shares)

    @property
    def largest_share(self) -> float:
        return float(self.shares.max())

    @cached_property
    def profile(self) -> ResponseProfile:
        return ResponseProfile(self.endog, self.weights)

    @property
    def firmness(self) -> Floats | None:
        """Rows to count with the data's in judging rank, since a penalty settles what they miss."""
        if (roughness := self.objective.roughness) is None:
            return None
        return _FIRMNESS * roughness.rows[(roughness.given != 0) @ (roughness.spectra > 0)]

    @property
    def offset(self) -> float:
        """What solvers subtract from the response, so that its mean costs them no precision."""
        return self.profile.center if self.constant >= 0 or self.levels else 0.0

    @property
    def resolution(self) -> float:
        """The rounding error that the response has before it is centred."""
        return EPSILON * abs(self.offset)

    @cached_property
    def response(self) -> Floats:
        return self.endog - self.offset

    @property
    def constant_value(self) -> float:
        return float(self.exog[0 if self.rows is None else self.rows[0], self.constant])

    def tuning(
        self, gamma: float | str, tau: float, first: float | None = None
    ) -> tuple[float, GammaRule | None]:
        """A first gamma, unless one is given, and the rule that moves it (None if it is fixed)."""
        if not isinstance(gamma, str):
            return gamma, None
        rule = self.profile.rule(gamma, tau, self.n_slopes, self.stands_for)
        # From above, since ties in the response can make zero a fixed point as well.
        return first or max(rule(self.response), self.profile.spread, rule.floor), rule

    def exog_rows(self, chosen: slice | Indices) -> DesignMatrix:
        return self.exog[chosen if self.rows is None else self.rows[chosen]]

    def mean(self, values: Any) -> float:
        return float(np.mean(values) if self.weights is None else values @ self.shares)

    def resid(self, params: Floats, effects: Floats | None = None) -> Floats:
        fitted = self.exog @ params
        resid = self.endog - (fitted if self.rows is None else fitted[self.rows])
        if self.levels is None:
            return resid
        assert effects is not None
        return self.levels.add_to(resid, -effects)

    def outliers(self, rule: OutlierRule) -> Indices:
        return np.flatnonzero(rule.marks(self.endog, self.resid(rule.params, rule.effects)))

    def beyond(
        self, params: Floats, effects: Floats | None, bound: float
    ) -> tuple[int, float, float]:
        """The number, share and middle size of the residuals that are larger than `bound`."""
        sizes = np.abs(self.resid(params, effects))
        count = int((sizes > bound).sum())
        return count, self.mean(sizes > bound), float(np.sort(sizes)[-max(count // 2, 1)])

    def shares_at(self, params: Floats, effects: Floats | None, gamma: float) -> list[float]:
        """Those of the rows below a fit, and of the rows that it clips."""
        return list(self.sum_over(partial(_shares_at, params, effects, gamma)))

    def at_tau(self, tau: float) -> "Problem":
        return self if tau == self.loss.tau else self.with_objective(loss=Loss(self.loss.name, tau))

    def held_at(self, gamma: float, smoothing: Smoothing | None) -> "Problem":
        """With a fit's own choices, so that a refit to other rows or weights has its target."""
        roughness = self.objective.roughness
        return self.with_objective(
            gamma=gamma, roughness=roughness and smoothing and roughness.held(smoothing.values)
        )

    def with_objective(self, **changes: Any) -> "Problem":
        return replace(self, objective=replace(self.objective, **changes))

    def effects_only(self, endog: Floats) -> "Problem":
        """The same rows with another response, and no regressor beside the absorbed effects."""
        bare = self.with_objective(penalty=None, roughness=None)
        return replace(bare, exog=np.empty((self.n, 0)), rows=None, precision=None, endog=endog)

    def subset(self, chosen: Indices) -> "Problem":
        return replace(
            self,
            endog=self.endog[chosen],
            weights=None if self.weights is None else self.weights[chosen],
            rows=chosen if self.rows is None else self.rows[chosen],
            levels=self.levels and self.levels.subset(chosen),
        )

    def compacted(self) -> "Problem":
        """With the storage that is fastest to solve with."""
        matrix = self.exog if self.levels else compacted(self.exog)
        return self if matrix is self.exog else replace(self, exog=matrix)

    @property
    def in_hand(self) -> "Problem | None":
        """The same problem with all its rows in memory, if they are."""
        return self

    @property
    def sampled(self) -> "Problem":
        """A random sample of the rows in memory: all of them, if they are."""
        return self

    def together(self, works: Sequence[Callable[["Problem"], T]]) -> list[T]:
        """Each work's result on this problem. They share their passes, if those are costly."""
        return [work(self) for work in works]

    def marked(self, marks: Marks) -> RowSet:
        """The rows for which a function of a part of them is true."""
        return np.flatnonzero(marks(self))

    def without(self, *sets: RowSet) -> "Problem":
        return self.subset(np.delete(np.arange(self.n), np.concatenate(sets)))

    def with_endog(self, make: MakeEndog) -> "Problem":
        return replace(
            self, endog=make(self, lambda seed: np.random.default_rng(seed).random((self.n,)))
        )

    def condensed(self) -> "Problem":
        """Rows in memory whose means and cross-products are the whole sample's."""
        return self

    def sum_over(self, job: Callable[["Problem"], Any]) -> Any:
        """The `total` of the job on parts of the rows, whose `shares` are of the whole."""
        return job(self)

    def standardized(self, add_constant: bool = False) -> Columns:
        storage = SparseColumns if is_sparse(self.exog) else DenseColumns
        return storage(self.exog, self.rows, self.shares, self.p if add_constant else self.constant)

    def densely_standardized(self, add_constant: bool = False) -> DenseColumns:
        constant = self.p if add_constant else self.constant
        if is_sparse(self.exog):
            limits.check_memory(2 * self.n * self.p, "A dense copy of exog", "Use method='newton'.")
        return DenseColumns(dense(self.exog), self.rows, self.shares, constant)


def _shares_at(
    params: Floats, effects: Floats | None, gamma: float, part: Problem
) -> tuple[float, float]:
    resid = part.resid(params, effects)
    return part.mean(resid < 0), part.mean(np.abs(resid) > gamma)
