"""What a partitioned design asks of its rows' whereabouts."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from retire._typing import Floats, Indices, Mask


@dataclass(frozen=True)
class RowBlock:
    """One partition's rows with a positive weight. It may have none.

    A shuffle can give them in another order in each pass, so a row's place is its sorted rank.
    """

    number: int
    endog: Floats
    exog: Floats
    weights: Floats
    folds: Indices | None = None

    def subset(self, rows: Mask) -> "RowBlock":
        folds = None if self.folds is None else self.folds[rows]
        return RowBlock(self.number, self.endog[rows], self.exog[rows], self.weights[rows], folds)

    def joined(self, other: "RowBlock") -> "RowBlock":
        pairs = (self.endog, other.endog), (self.exog, other.exog), (self.weights, other.weights)
        endog, exog, weights = map(np.concatenate, pairs)
        return RowBlock(self.number, endog, exog, weights)

    def shuffled_ranks(self, seed: int) -> Indices:
        """A random permutation that follows the rows, in whatever order they come."""
        generator = np.random.default_rng([seed, self.number])
        mix = generator.random(self.exog.shape[1] + 2)
        prints = self.exog @ mix[2:] + mix[0] * self.endog + mix[1] * self.weights
        ranks = np.empty(len(prints), np.intp)
        ranks[np.argsort(prints)] = generator.permutation(len(prints))
        return ranks

    def places(self, marks: Mask) -> list[tuple[int, Indices]]:
        return [(self.number, np.flatnonzero(marks[self._order()]))] if marks.any() else []

    def rows_at(self, places: Mapping[int, Indices]) -> Indices:
        return self._order()[places[self.number]]

    def _order(self) -> Indices:
        return np.lexsort((*self.exog.T, self.weights, self.endog))


@dataclass(eq=False)
class Clusters:
    """Labels that stay with the rows. A pass over them finds their `count`."""

    labels: Any
    count: int = 0


class Reducer(Protocol):
    def reduce(self, job: Callable[[RowBlock], Any], numbers: Sequence[int] | None = None) -> Any:
        """One pass: the `total` of the job's answers on these partitions, by default all."""


@dataclass(frozen=True)
class Mapped:
    """Another source's blocks, each after a `change`."""

    source: Reducer
    change: Callable[[RowBlock], RowBlock]

    def reduce(self, job: Callable[[RowBlock], Any], numbers: Sequence[int] | None = None) -> Any:
        return self.source.reduce(partial(_after, self.change, job), numbers)


def _after(change: Callable[[RowBlock], RowBlock], job: Callable[..., Any], block: RowBlock) -> Any:
    return job(change(block))


class Source(Reducer, Protocol):
    def cluster_products(
        self, job: Callable[[RowBlock], Floats], ways: Sequence[Sequence[Clusters]]
    ) -> list[tuple[Floats, int]]:
        """For each way, S' S and the rows of S, which sums the job's rows by the labels' cells."""
