"""Gives each partitioned row a fold, which is the same in every pass."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from retire._typing import Indices
from retire.data.labels import check_levels, factorized
from retire.data.partitions.clusters import hashes
from retire.data.partitions.graph import Partitions
from retire.data.partitions.rows import PartitionedRows, Recipe, column, labels_of
from retire.design.partitioned.source import RowBlock

MOST_LABELS = 100_000  # that the client collects


@dataclass(frozen=True)
class Assigned:
    """A source of blocks with folds. `assign` takes a block and any labels."""

    partitions: Partitions
    recipe: Recipe
    name: str
    assign: Callable[..., Indices]

    def reduce(self, job: Callable[[RowBlock], Any], numbers: Sequence[int] | None = None) -> Any:
        leaf = partial(_with_folds, self.recipe, self.name, self.assign, job)
        return self.partitions.reduce(leaf, numbers)


def _with_folds(
    recipe: Recipe, name: str, assign: Callable[..., Indices], job: Callable[..., Any], *given: Any
) -> Any:
    piece, rest = recipe(*given)
    block = piece.block()
    return job(replace(block, folds=assign(block, *labels_of(name, piece, rest))))


def _at_random(count: int, seed: int, block: RowBlock) -> Indices:
    return (block.shuffled_ranks(seed) + block.number) % count


def at_random(rows: PartitionedRows, count: int, generator: np.random.Generator) -> Assigned:
    seed = int(generator.integers(2**62))
    return Assigned(rows.partitions, rows.recipe, "cv", partial(_at_random, count, seed))


def _distinct(recipe: Recipe, name: str, *given: Any) -> list[Hashable]:
    (labels,) = labels_of(name, *recipe(*given))
    return list(factorized(name, labels)[1][: MOST_LABELS + 1].tolist())


def _union(*parts: list[Hashable]) -> list[Hashable]:
    return list(dict.fromkeys(label for part in parts for label in part))[: MOST_LABELS + 1]


def _looked_up(folds: dict[Hashable, int], block: RowBlock, labels: pd.Series) -> Indices:
    codes, levels = factorized("groups", labels)
    return np.array([folds[level] for level in levels.tolist()], np.intp)[codes]


def _hashed(count: int, seed: int, block: RowBlock, labels: pd.Series) -> Indices:
    codes, levels = factorized("groups", labels)
    mixed = pd.util.hash_array(hashes(pd.Index(levels.tolist())) ^ np.uint64(seed))
    return np.asarray(mixed % count, np.intp)[codes]


def _by_range(cuts: Any, block: RowBlock, labels: pd.Series) -> Indices:
    return np.asarray(cuts.searchsorted(labels), np.intp)


class RowLabels:
    """A column of labels. Its `levels` are in order of appearance, and stop past `MOST_LABELS`."""

    def __init__(self, name: str, values: Any, rows: PartitionedRows) -> None:
        labels = column(rows.whole, values, name)
        if labels.ndim != 1:
            raise ValueError(f"{name} must be one column.")
        self._parts = rows.partitions.beside(name, labels), rows.recipe, name
        self.levels = self._parts[0].reduce(partial(_distinct, rows.recipe, name), merge=_union)
        self.count = len(self.levels)
        check_levels(name, self.levels)

    def with_folds(self, folds: Indices) -> Assigned:
        """A fold for each of the levels."""
        table = dict(zip(self.levels, folds.tolist(), strict=True))
        return Assigned(*self._parts, partial(_looked_up, table))

    def at_random(self, count: int, generator: np.random.Generator) -> Assigned:
        if self.count <= MOST_LABELS:
            return self.with_folds(generator.permutation(self.count) % count)
        return Assigned(*self._parts, partial(_hashed, count, int(generator.integers(2**62))))

    def in_ranges(self, count: int, sample: pd.Series) -> Assigned:
        """Folds of neighbouring labels, each with about as many of the sample's rows."""
        if sample.dtype.kind not in "iufmM":
            raise ValueError(
                f"On Dask data, {self._parts[2]} must hold numbers or dates if it has over "
                f"{MOST_LABELS:,} values. Convert it."
            )
        cuts = pd.Index(sample).sort_values()[np.arange(1, count) * len(sample) // count]
        return Assigned(*self._parts, partial(_by_range, cuts))
