"""All that one first pass tells of the rows: their count, a root of their products, a sample."""

from dataclasses import dataclass, replace

import numpy as np

from retire._kernel.columns.base import Columns
from retire._typing import Floats, Indices
from retire.design.partitioned.source import RowBlock
from retire.design.roots import triangle_of

_SAMPLE_ENTRIES, _FEWEST_SAMPLED, _MOST_SAMPLED = 500_000, 2000, 50_000
_SPANS = 1e-9  # what the columns leave of a constant that they span


@dataclass(frozen=True)
class Survey:
    """Its arrays have the columns of X and then y.

    `root` has the weighted cross-products of [1, those columns - `shift`], and is zero below the
    first entry of its first column. `sample` holds the rows with the least random `keys`.
    """

    counts: dict[int, int]  # by partition
    weight: float
    shift: Floats
    root: Floats
    low: Floats
    high: Floats
    keys: Floats
    sample: Floats
    sample_weights: Floats

    @classmethod
    def of(cls, block: RowBlock) -> "Survey | None":
        n = len(block.endog)
        if n == 0:
            return None
        table = np.column_stack([np.ones(n), block.exog, block.endog])
        keys = np.random.default_rng(block.number).random(n)
        chosen = _least(keys, table.shape[1])
        sample, low, high = table[chosen, 1:], table.min(axis=0)[1:], table.max(axis=0)[1:]
        shift = np.median(sample[:99], axis=0)
        table[:, 1:] -= shift
        root, weight = triangle_of(table, block.weights), float(block.weights.sum())
        sampled = keys[chosen], sample, block.weights[chosen]
        return cls({block.number: n}, weight, shift, root, low, high, *sampled)

    def __add__(self, other: "Survey") -> "Survey":
        moved = other.root.copy()
        moved[0, 1:] += moved[0, 0] * (other.shift - self.shift)
        keys = np.r_[self.keys, other.keys]
        chosen = _least(keys, len(self.shift) + 1)
        return Survey(
            counts=self.counts | other.counts,
            weight=self.weight + other.weight,
            shift=self.shift,
            root=np.asarray(np.linalg.qr(np.vstack([self.root, moved]), mode="r")),
            low=np.minimum(self.low, other.low),
            high=np.maximum(self.high, other.high),
            keys=keys[chosen],
            sample=np.vstack([self.sample, other.sample])[chosen],
            sample_weights=np.r_[self.sample_weights, other.sample_weights][chosen],
        )

    @property
    def n(self) -> int:
        return sum(self.counts.values())

    def with_columns(self, columns: list[int]) -> "Survey":
        at = np.r_[columns, len(self.shift) - 1]
        ranges = {"shift": self.shift[at], "low": self.low[at], "high": self.high[at]}
        narrow = replace(self, root=self.root[:, np.r_[0, at + 1]], sample=self.sample[:, at])
        return replace(narrow, **ranges)  # type: ignore[arg-type]

    def short_rows(self) -> Floats:
        """A few rows with the mean products of [X, y]. The first has their means."""
        rows = self.root[:, 1:] / self.root[0, 0]
        rows[0] += self.shift
        rows[1:, self.low == self.high] = 0
        return rows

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


def _least(keys: Floats, width: int) -> Indices:
    count = min(max(_SAMPLE_ENTRIES // width, _FEWEST_SAMPLED), _MOST_SAMPLED)
    return np.arange(len(keys)) if len(keys) <= count else np.argpartition(keys, count)[:count]
