"""Cubic B-splines along one variable, with knots at the quantiles of its distinct values."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import interpolate, linalg, sparse

from retire._kernel.splines import spline_rows
from retire._typing import Floats
from retire.design import matrices

_CUBIC = 3
_EVEN = 1.5  # knots whose spacing is within this factor of the mean count as evenly spaced
_BETWEEN = 0.05  # the weight of points between the knots in a curve's size, so that gaps count too
_SMOOTHEST = 1e-14  # against rounding, for very skewed values


@dataclass(frozen=True)
class Axis:
    """The `knots` are on a scale on which `low` is 0 and `high` is 1.

    Beyond those ends the functions go on as straight lines, or repeat if the axis `is_cyclic`.
    """

    low: float
    high: float
    knots: Floats
    degree: int
    is_cyclic: bool

    @classmethod
    def of(cls, distinct: Floats, k: int) -> "Axis":
        """For at least two sorted values. It has at most as many functions as those."""
        count, low, high = len(distinct), distinct[0], distinct[-1]
        k = min(k, count)
        degree = min(_CUBIC, k - 1)
        places = np.linspace(1, count - 2, max(k - 2, 0))[1:-1]
        inner = (np.interp(places, np.arange(count), distinct) - low) / (high - low)
        return cls(
            low, high, np.r_[[0.0] * (degree + 1), inner, [1.0] * (degree + 1)], degree, False
        )

    @classmethod
    def around(cls, distinct: Floats, k: int, low: float, high: float) -> "Axis":
        """For values on a circle, on which `low` and `high` are one point."""
        turns = np.unique(((distinct - low) / (high - low) % 1).round(12) % 1)
        if (k := min(k, len(turns))) <= _CUBIC:
            raise ValueError("a cyclic curve needs at least four distinct values, and k >= 4.")
        places, circle = np.linspace(0, len(turns), k + 1)[:-1], np.r_[turns, turns[0] + 1]
        inner = np.interp(places, np.arange(len(circle)), circle)
        knots = np.r_[inner[-_CUBIC:] - 1, inner, inner[: _CUBIC + 1] + 1]
        return cls(low, high, knots, _CUBIC, True)

    @property
    def k(self) -> int:
        return len(self.knots) - self.degree - 1 - self.degree * self.is_cyclic

    def rows(self, values: Floats) -> tuple[Any, Floats]:
        """The positions of each value's non-zero functions, and their heights."""
        scaled = (np.nan_to_num(values, nan=self.low) - self.low) / (self.high - self.low)
        if self.is_cyclic:
            start = self.knots[self.degree]
            scaled = (scaled - start) % 1 + start
        return spline_rows(scaled, self.knots, self.degree, self.k)

    def spectrum(
        self, distinct: Floats, shares: Floats, is_adaptive: bool
    ) -> tuple[Floats, Floats]:
        """A matrix K and sizes d. For coefficients c, |K c|^2 is about the curve's mean square at
        these values, and d @ (K c)^2 the integral of its squared second derivative.

        If it `is_adaptive`, that counts for more where the values are sparse, and less where dense.
        """
        edges = self.knots[self.degree : -self.degree] * (self.high - self.low) + self.low
        between = np.interp(np.arange(0.125, len(edges) - 1, 0.25), np.arange(len(edges)), edges)
        weights = np.r_[shares, np.full(len(between), _BETWEEN / len(between))]
        points = as_matrix(*self.rows(np.r_[distinct, between]), self.k)
        factor = linalg.cholesky(matrices.gram(points, weights))
        straight = self._straight()
        axes = linalg.qr(factor @ straight)[0]
        flat, bent = np.hsplit(axes, [straight.shape[1]])
        if bent.size == 0:
            return flat.T @ factor, np.zeros(self.k)
        _, sizes, turns = linalg.svd(
            self._bends(is_adaptive) @ linalg.solve_triangular(factor, bent)
        )
        sizes = np.maximum(sizes, _SMOOTHEST * sizes[0]) ** 2
        return np.vstack([flat.T, turns @ bent.T]) @ factor, np.r_[np.zeros(flat.shape[1]), sizes]

    def _straight(self) -> Floats:
        """The coefficients of the curves that cost nothing."""
        if self.is_cyclic:
            return np.ones((self.k, 1))
        line = np.convolve(self.knots[1:-1], np.ones(self.degree), "valid")
        return np.column_stack([np.ones(self.k), line])

    def _bends(self, is_adaptive: bool) -> Floats:
        """Second derivatives at Gauss's two points between each pair of knots, which is exact."""
        edges = self.knots[self.degree : -self.degree]
        halves = np.diff(edges)[:, None] / 2
        points = edges[:-1, None] + halves * (1 + np.array([-1, 1]) / 3**0.5)
        each = np.eye(self.k)[np.arange(len(self.knots) - self.degree - 1) % self.k]
        curves = interpolate.BSpline(self.knots, each, self.degree)
        spacing = halves / halves.mean()
        weights = spacing / spacing.clip(1 / _EVEN, _EVEN) if is_adaptive else 1
        return curves(points.ravel(), 2) * (np.sqrt(halves) * weights).repeat(2, axis=0)


def as_matrix(positions: Any, heights: Floats, width: int) -> Any:
    n, count = heights.shape
    starts = np.arange(0, n * count + 1, count, dtype=np.int32 if n * count < 2**31 else np.int64)
    return sparse.csr_array((heights.ravel(), positions.ravel(), starts), (n, width))


def centring(means: Floats, is_centred: bool) -> Any:
    """A sparse T. The functions, which have these means, times T are the term's columns.

    Centred columns are differences of neighbours, so that they stay sparse. A function that the
    rows barely touch gets a neighbouring column added, so that no column is zero.
    """
    touched = np.sort(means[means > 0])
    is_heavy = means >= 1e-3 * touched[(len(touched) - 1) // 2]
    heavy, light = np.flatnonzero(is_heavy), np.flatnonzero(~is_heavy)
    unit = np.eye(len(means))
    columns = unit[heavy]
    nearest = np.abs(light[:, None] - heavy).argmin(axis=1)
    own = unit[light]
    if is_centred:
        first, second = means[heavy[:-1], None], means[heavy[1:], None]
        columns = (first * columns[1:] - second * columns[:-1]) / (first + second)
        own = own - (means[light] / means[heavy[nearest]])[:, None] * unit[heavy[nearest]]
    own = own + columns[nearest.clip(0, len(columns) - 1)]
    return sparse.csr_array(np.vstack([columns, own]).T)
