"""The levels of absorbed factors: their dummies' products, and how rows connect them."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from retire._kernel.columns import levels as kernel
from retire._typing import Codes, Floats, Indices, Mask


@dataclass(frozen=True)
class Link:
    """The connected set that each level of two factors is in.

    Within a set, a constant can move from one factor's effects to the other's and change no fit.
    """

    earlier: int
    later: int
    earlier_sets: Codes
    later_sets: Codes

    @property
    def count(self) -> int:
        return int(self.later_sets.max()) + 1


@dataclass(frozen=True, eq=False)
class Levels:
    """`codes` has a column per factor, and numbers the levels across all factors."""

    codes: Codes
    sizes: tuple[int, ...]
    known_links: tuple[Link, ...] | None = None

    @classmethod
    def of(cls, factors: Sequence[Codes], sizes: Sequence[int]) -> "Levels":
        """From each factor's own codes, which start at 0."""
        codes = np.empty((len(factors[0]), len(factors)), dtype=np.int32)
        for k, own in enumerate(factors):
            np.add(own, sum(sizes[:k]), out=codes[:, k])
        return cls(codes, tuple(sizes))

    @property
    def total(self) -> int:
        return sum(self.sizes)

    @property
    def spans(self) -> list[slice]:
        """Where each factor's levels stand among all."""
        ends = itertools.accumulate(self.sizes)
        return [slice(end - size, end) for end, size in zip(ends, self.sizes, strict=True)]

    def own_codes(self, factor: int) -> Indices:
        return np.subtract(self.codes[:, factor], self.spans[factor].start, dtype=np.intp)

    def add_to(self, values: Floats, effects: Floats) -> Floats:
        """Add each row's effects to `values`, in place."""
        kernel.add_effects(self.codes, effects, values)
        return values

    def sums(self, values: Floats) -> Floats:
        sums = np.zeros(self.total)
        kernel.add_sums(self.codes, values, sums)
        return sums

    def singletons(self) -> Mask:
        return kernel.singletons(self.codes, self.total)

    def subset(self, chosen: Indices) -> "Levels":
        """These rows, with the levels that they have."""
        codes = self.codes[chosen]
        present = np.zeros(self.total, dtype=bool)
        present[codes] = True
        places = np.cumsum(present, dtype=np.int32) - 1
        return Levels(places[codes], tuple(int(present[span].sum()) for span in self.spans))

    def is_nested(self, factor: int, clusters: Indices) -> bool:
        """Whether each level of the factor lies within one cluster."""
        cluster_of = np.empty(self.total, dtype=np.intp)
        cluster_of[self.codes[:, factor]] = clusters
        return np.array_equal(cluster_of[self.codes[:, factor]], clusters)

    def of_factors(self, factors: Sequence[int]) -> "Levels":
        own = [self.own_codes(k).astype(np.int32) for k in factors]
        return Levels.of(own, [self.sizes[k] for k in factors])

    def dummies(self) -> Any:
        (n, count), ones = self.codes.shape, np.ones(self.codes.size)
        return sparse.csr_array(
            (ones, self.codes.ravel(), np.arange(0, n * count + 1, count)), (n, self.total)
        )

    @cached_property
    def links(self) -> tuple[Link, ...]:
        pairs = itertools.combinations(range(len(self.sizes)), 2)
        return self.known_links or tuple(self._link(*pair) for pair in pairs)

    def _link(self, earlier: int, later: int) -> Link:
        n, ends = len(self.codes), (self.codes[:, earlier], self.codes[:, later])
        graph = sparse.coo_matrix((np.ones(n), ends), (self.total, self.total))
        sets = csgraph.connected_components(graph, directed=False)[1]
        first, second = sets[self.spans[earlier]], sets[self.spans[later]]
        places = np.cumsum(np.bincount(first) > 0, dtype=np.int32) - 1
        return Link(earlier, later, places[first], places[second])


def _references(links: Sequence[Link]) -> list[Link]:
    """For each later factor, the link that shows the most of its levels to be redundant."""
    return [
        max((link for link in links if link.later == k), key=lambda link: link.count)
        for k in sorted({link.later for link in links})
    ]


def essential_factors(sizes: Sequence[int], links: Sequence[Link]) -> list[int]:
    """All but those that only group the levels of another, as households do their members."""
    coarser = set()
    for link in links:
        if link.count == sizes[link.later]:
            coarser.add(link.later)
        elif link.count == sizes[link.earlier]:
            coarser.add(link.earlier)
    return [k for k in range(len(sizes)) if k not in coarser]


def rank(sizes: Sequence[int], links: Sequence[Link], factors: Sequence[int] | None = None) -> int:
    """That of these factors' dummies: exact for two essential ones, and at most this for more."""
    factors = essential_factors(sizes, links) if factors is None else factors
    among = [link for link in links if link.earlier in factors and link.later in factors]
    return sum(sizes[k] for k in factors) - sum(link.count for link in _references(among))


def normalized(effects: Floats, sizes: Sequence[int], links: Sequence[Link]) -> list[Floats]:
    """Each factor's effects, with a later factor's first level in each connected set at zero."""
    parts = np.split(effects.copy(), np.cumsum(sizes)[:-1])
    for link in reversed(_references(links)):
        shifts = parts[link.later][np.unique(link.later_sets, return_index=True)[1]]
        parts[link.later] -= shifts[link.later_sets]
        parts[link.earlier] += shifts[link.earlier_sets]
    return parts
