"""All that one first pass tells of the rows: their count, a root of their products, a sample."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from retire._kernel.columns.base import Columns
from retire._typing import Floats, Indices
from retire.design.partitioned.source import RowBlock
from retire.design.roots import centered, quick_triangle

# What the client may hold of the rows, as a sample or near a fit: so many numbers, or rows.
HELD_ENTRIES, MOST_HELD, FEWEST_HELD = 4_000_000, 100_000, 2000
_SPARE, _LEAST_PART = 2, 8  # a block may send twice its share of those, or an eighth of all
_SPANS = 1e-9  # what the columns leave of a constant that they span


def room(width: int) -> int:
    """The rows of this width that the client may hold."""
    return max(min(HELD_ENTRIES // width, MOST_HELD), FEWEST_HELD, 2 * width)


@dataclass(frozen=True)
class Sampled:
    """The rows whose random `keys` are below `cut`, in their order. They are at most `most`."""

    most: int
    cut: float
    keys: Floats
    rows: Floats
    weights: Floats

    def __add__(self, other: "Sampled") -> "Sampled":
        parts, most = (self, other), max(self.most, other.most)
        cut = min(self.cut, other.cut, _cut(np.r_[self.keys, other.keys], most))
        kept = [slice(None) if each.cut <= cut else each.keys < cut for each in parts]
        keys, rows, weights = (
            np.concatenate([getattr(each, name)[at] for each, at in zip(parts, kept, strict=True)])
            for name in ("keys", "rows", "weights")
        )
        return Sampled(most, cut, keys, rows, weights)


def _cut(keys: Floats, most: int) -> float:
    return 1.0 if len(keys) <= most else float(np.partition(keys, most)[most])


@dataclass(frozen=True)
class Survey:
    """Its arrays have the columns of X and then y.

    `root` has the weighted cross-products of [1, those columns - `shift`], and is zero below the
    first entry of its first column.
    """

    counts: dict[int, int]  # by partition
    weight: float
    squared_weight: float
    heaviest: float
    shift: Floats
    root: Floats
    low: Floats
    high: Floats
    sampled: Sampled

    @classmethod
    def of(cls, block: RowBlock, n_blocks: int) -> "Survey | None":
        """One of so many blocks, which send the client little more than it has room for."""
        (n, p), weights = block.exog.shape, block.weights
        if n == 0:
            return None
        keys, most = np.random.default_rng(block.number).random((n,)), room(p + 1)
        quota = max(_SPARE * most // n_blocks, most // _LEAST_PART, FEWEST_HELD, 2 * p)
        at = np.flatnonzero(keys < (cut := _cut(keys, min(quota, most))))
        rows = np.column_stack([block.exog[at], block.endog[at]])
        shift = np.median(rows[:99], axis=0)
        table = np.empty((n, p + 2), order="F" if block.exog.flags.f_contiguous else "C")
        table[:, 0], table[:, -1] = 1, block.endog - shift[-1]
        np.subtract(block.exog, shift[:-1], out=table[:, 1:-1])
        low = np.r_[block.exog.min(axis=0), block.endog.min()]
        high = np.r_[block.exog.max(axis=0), block.endog.max()]
        sums = float(weights.sum()), float(weights @ weights), float(weights.max())
        sampled = Sampled(most, cut, keys[at], rows, weights[at])
        return cls(
            {block.number: n}, *sums, shift, quick_triangle(table, weights), low, high, sampled
        )

    def __add__(self, other: "Survey") -> "Survey":
        moved = other.root.copy()
        moved[0, 1:] += moved[0, 0] * (other.shift - self.shift)
        return Survey(
            counts=dict(Counter(self.counts) + Counter(other.counts)),
            weight=self.weight + other.weight,
            squared_weight=self.squared_weight + other.squared_weight,
            heaviest=max(self.heaviest, other.heaviest),
            shift=self.shift,
            root=np.asarray(np.linalg.qr(np.vstack([self.root, moved]), mode="r")),
            low=np.minimum(self.low, other.low),
            high=np.maximum(self.high, other.high),
            sampled=self.sampled + other.sampled,
        )

    @property
    def is_whole(self) -> bool:
        """Whether the sample has every row."""
        return len(self.sample) == self.n

    @property
    def sample(self) -> Floats:
        return self.sampled.rows

    @property
    def sample_weights(self) -> Floats:
        return self.sampled.weights

    @property
    def n(self) -> int:
        return sum(self.counts.values())

    def with_columns(self, columns: list[int]) -> "Survey":
        at = np.r_[columns, len(self.shift) - 1]
        ranges = {"shift": self.shift[at], "low": self.low[at], "high": self.high[at]}
        sampled = replace(self.sampled, rows=self.sample[:, at])
        narrow = replace(self, root=self.root[:, np.r_[0, at + 1]], sampled=sampled)
        return replace(narrow, **ranges)  # type: ignore[arg-type]

    def short_rows(self) -> Floats:
        """A few rows with the mean products of [X, y]. The first has their means."""
        rows = self.root[:, 1:] / self.root[0, 0]
        rows[0] += self.shift
        rows[1:, self.low == self.high] = 0
        return rows

    def equivalent_rows(self) -> Floats:
        """A few rows of [X, y] that have, at equal weights, the means and products of them all."""
        rows = self.short_rows()
        means, rows[0], count = np.where(self.low == self.high, self.low, rows[0]), 0, len(rows)
        return means + count**0.5 * centered(rows)

    @property
    def constant(self) -> int:
        """The column of ones, else the first with one non-zero value, else -1."""
        found = np.flatnonzero((self.low == self.high) & (self.low != 0))
        found = found[found < len(self.low) - 1]
        return int(min(found, key=lambda j: self.low[j] != 1, default=-1))

    @property
    def span(self) -> Floats | None:
        """Weights with which the columns sum to one, if there are any."""
        rows = self.short_rows()[:, :-1]
        units, ones = np.linalg.norm(rows, axis=0) + 1e-300, np.eye(len(rows))[0]
        weights = np.linalg.lstsq(rows / units, ones, rcond=_SPANS)[0] / units
        return weights if np.linalg.norm(rows @ weights - ones) < _SPANS else None

    def standardized(self, constant: int) -> tuple[Columns, Floats]:
        """The columns' centres and scales, and R of their QR decomposition once so standardised."""
        rows = self.short_rows()[:, :-1]
        center = rows[0] * (constant >= 0) * (np.arange(rows.shape[1]) != constant)
        rows[0] -= center
        scale = np.linalg.norm(rows, axis=0)
        triangle = np.linalg.qr(rows / np.where(scale > 0, scale, 1), mode="r")
        value = self.low[constant] if constant >= 0 else 1.0
        return Columns(self.n, center, scale, constant, value), np.asarray(triangle)

    def locate(self, positions: Indices) -> dict[int, Indices]:
        """For each partition that has any, the places in it of these among all rows."""
        numbers = sorted(self.counts)
        starts = np.cumsum([0] + [self.counts[k] for k in numbers])
        owners = np.searchsorted(starts, positions, "right") - 1
        return {numbers[k]: positions[owners == k] - starts[k] for k in np.unique(owners)}

    def positions(self, places: list[tuple[int, Indices]]) -> Indices:
        """The inverse of that."""
        numbers = sorted(self.counts)
        starts = dict(
            zip(numbers, np.cumsum([0] + [self.counts[k] for k in numbers]), strict=False)
        )
        found = [starts[number] + at for number, at in places if len(at)]
        return np.sort(np.concatenate([np.empty(0, dtype=np.intp), *found]))
