"""What a partitioned design asks of its rows' whereabouts."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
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


class Source(Protocol):
    def reduce(self, job: Callable[[RowBlock], Any], numbers: Sequence[int] | None = None) -> Any:
        """One pass: the `total` of the job's answers on these partitions, by default all."""

    def cluster_products(
        self, job: Callable[[RowBlock], Floats], ways: Sequence[Sequence[Clusters]]
    ) -> list[tuple[Floats, int]]:
        """For each way, S' S and the rows of S, which sums the job's rows by the labels' cells."""
