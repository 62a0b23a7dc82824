"""A weighted distribution in a bounded number of bins, which are narrow where it matters.

Partitions' sketches add up. A bin knows its least and greatest value, so a quantile is exact once
the bins around it hold one value each, and the sketch can tell when that is so.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from retire._kernel.gamma.bins import add_to_bins, empty_bins
from retire._kernel.gamma.quantile import quantile
from retire._typing import Floats, Indices

_KEPT = 256  # of the largest values, whose ranks and gaps must be known one by one
_NEAR = 2.0 ** (np.arange(-40 * 24, 6 * 24) / 24)  # distances from a knot, in scales
_FAR = 1.5 ** np.arange(10, 700)  # no bin is so wide as to hide a gap
_EVEN = 2048  # bins across a quantile's last bounds
_ONE_POINT = 1e-4  # of its distance from the edge: a bin's width that its moments cannot resolve
RESOLUTION = 1e-11  # of the scale


def edges_around(knots: Iterable[float], scale: float, more: Iterable[Floats] = ()) -> Floats:
    """Bins whose width is a thirtieth of their distance from the nearest knot or from zero."""
    near = scale * np.r_[-_NEAR, 0, _NEAR]
    with np.errstate(over="ignore"):
        parts = [knot + near for knot in {0.0, *knots}] + [scale * _FAR, -scale * _FAR, *more]
    edges = np.unique(np.concatenate(parts))
    return edges[np.abs(edges) < 1e150]


def tie_groups(endog: Floats, tie: float | None) -> list[Any]:
    """The rows of each sketch: all of them, or the untied and then the tied."""
    return [slice(None)] if tie is None else [endog != tie, endog == tie]


def across(low: float, high: float) -> Floats:
    return np.linspace(low, np.nextafter(high, np.inf), _EVEN)


@dataclass(frozen=True)
class Sketch:
    """`table` has the rows of `add_to_bins` at the `places` that are not empty.

    The `values` of the largest size stand apart, with their `weights`.
    """

    edges: Floats
    places: Indices
    table: Floats
    values: Floats
    weights: Floats

    @classmethod
    def of(
        cls,
        edges: Floats,
        values: Floats,
        weights: Floats,
        table: Floats | None = None,
        bins_all: bool = False,
    ) -> "Sketch":
        table = empty_bins(len(edges)) if table is None else table
        values, weights = np.ascontiguousarray(values), np.ascontiguousarray(weights)
        values, weights = add_to_bins(edges, values, weights, table, 0 if bins_all else _KEPT)
        places = np.flatnonzero(table[:, 0])
        return cls(edges, places, table[places], values, weights)

    @classmethod
    def apart(cls, values: Floats, weights: Floats) -> "Sketch":
        """With every value kept."""
        return cls(np.zeros(1), np.empty(0, np.intp), empty_bins(0), values, weights)

    def __add__(self, other: "Sketch") -> "Sketch":
        table = empty_bins(len(self.edges))
        table[self.places] = self.table
        own = table[other.places]
        both = own + other.table
        both[:, 1] = np.minimum(own[:, 1], other.table[:, 1])
        both[:, 2] = np.maximum(own[:, 2], other.table[:, 2])
        table[other.places] = both
        values, weights = (
            np.concatenate(pair)
            for pair in ((self.values, other.values), (self.weights, other.weights))
        )
        return Sketch.of(self.edges, values, weights, table)

    @property
    def count(self) -> int:
        return int(self.table[:, 0].sum()) + len(self.values)

    @property
    def masses(self) -> Floats:
        return np.concatenate([self.table[:, 3], self.weights])

    def placed(self, share: float) -> Floats:
        """Where the `masses` are if each bin's is this share of the way up it."""
        low, high = self.table[:, 1], self.table[:, 2]
        return np.concatenate([high if share == 1 else low + share * (high - low), self.values])

    def touching(self, low: float, high: float) -> tuple[float, float]:
        """The share of the mass, and the widest bin, that may have sizes in (low, high]."""
        ends = np.abs([self.placed(0), self.placed(1)])
        touches = (ends.max(axis=0) > low) & (ends.min(axis=0) <= high)
        widths = np.abs(ends[1] - ends[0])[touches]
        return float(self.masses[touches].sum() / self.masses.sum()), float(widths.max(initial=0))

    def beside(self, values: Floats) -> tuple[Floats, Floats]:
        """The least and greatest value of the bins on either side of these, or around them."""
        low, high = self.table[:, 1], self.table[:, 2]
        at = np.r_[np.searchsorted(high, values), np.searchsorted(low, values, "right") - 1]
        at = at[(at >= 0) & (at < len(low))]
        return low[at], high[at]

    @property
    def _means(self) -> Floats:
        means = self.edges[self.places] + self.table[:, 4] / self.table[:, 3]
        return np.minimum(np.maximum(means, self.table[:, 1]), self.table[:, 2])

    def lumps(self) -> Floats:
        """A column for each bin or kept value: its mean, weight, squared weights and count."""
        bins = self._means, self.table[:, 3], self.table[:, 6], self.table[:, 0]
        kept = self.values, self.weights, self.weights**2, np.ones(len(self.values))
        return np.hstack([bins, kept])

    def nodes(self) -> tuple[Floats, Floats, Floats]:
        """Values that stand for the rows, with their weights and counts.

        A bin has three, on which a quadratic sums as on its rows. Their weights can be negative.
        """
        counts, low, high = self.table.T[:3]
        half, middle = (high - low) / 2, (low + high) / 2
        offset = middle - self.edges[self.places]
        is_wide = half > _ONE_POINT * np.abs(offset)
        units = np.divide(1, half, out=np.zeros(len(half)), where=is_wide)
        mass, first, second = self.table.T[3:6]
        tilt = (first - offset * mass) * units
        spread = ((second - offset * first) * units - offset * tilt) * units
        ends = 1.0 * is_wide
        used = np.r_[is_wide, counts > 0, is_wide, np.ones(len(self.values), dtype=bool)]
        values, weights, numbers = (
            np.r_[low, np.where(is_wide, middle, self._means), high, self.values],
            np.r_[(spread - tilt) / 2, mass - spread, (spread + tilt) / 2, self.weights],
            np.r_[ends, counts - 2 * ends, ends, np.ones(len(self.values))],
        )
        return values[used], weights[used], numbers[used]


def exact_quantiles(
    sketch_at: Callable[[Floats], Sketch],
    probabilities: Iterable[float],
    center: float,
    scale: float,
) -> Floats:
    """Each call of `sketch_at` is a pass, and narrows the quantiles' bounds two thousandfold."""
    edges, probabilities = edges_around([center], scale), list(probabilities)
    while True:
        sketch = sketch_at(edges)
        low, high = (
            np.array(
                [
                    quantile(sketch.placed(end), q, sketch.masses, sketch.count)
                    for q in probabilities
                ]
            )
            for end in (0, 1)
        )
        is_open = high - low > RESOLUTION * scale + 1e-15 * np.abs(high)
        if not is_open.any():
            return (low + high) / 2
        # A quantile may lie between values far apart, so it is their own bins that must narrow.
        cuts = [part for bounds in zip(low, high, strict=True) for part in bins_at(sketch, *bounds)]
        edges = np.unique(np.concatenate([edges, *cuts]))


def bins_at(sketch: Sketch, low: float, high: float) -> list[Floats]:
    """Edges that cut up this range, and the bin on either side of it."""
    least, most = sketch.table[:, 1], sketch.table[:, 2]
    first = max(int(np.searchsorted(least, low, "right")) - 1, 0)
    last = min(int(np.searchsorted(most, high)), len(most) - 1)
    beside = {first, last} if len(least) else ()
    return [across(low, high), *(across(least[k], most[k]) for k in beside)]
