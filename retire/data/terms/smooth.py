"""`s(x)` and `s(x, z)`: a penalised spline, or one for each level of a factor."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from retire import checks, limits
from retire._kernel.splines import mixed_rows
from retire._typing import Floats
from retire.data.terms.base import Argument, Expansion
from retire.data.terms.splines import Axis, centring
from retire.design.matrices import DesignMatrix
from retire.objective.roughness import Roughness

_DEFAULT_K = {1: 20, 2: 8}  # by the number of variables
_DIRECTIONS = {"increasing": 1, "decreasing": -1}
_FAR = 0.2  # of the fitted range
_LONGEST_CALENDAR = 366


@dataclass(frozen=True)
class Spline:
    """One curve or surface, for all rows or for those of one `level`.

    Its columns are the products of the `axes`' functions, times `mix`. For coefficients c, the
    curve's size is about |metric @ c|. It `is_cut` if a larger k would give it more columns.
    """

    axes: list[Axis]
    mix: Any
    metric: Floats
    roughness: Roughness
    level: int | None
    is_cut: bool

    @property
    def width(self) -> int:
        return int(self.mix.shape[1])

    def columns(self, values: Sequence[Floats], factor: Floats | None = None) -> DesignMatrix:
        positions, heights = _products(self.axes, values)
        if factor is not None:
            heights *= factor[:, None]
        mix = self.mix.indptr.astype(np.int32), self.mix.indices.astype(np.int32), self.mix.data
        return sparse.csr_array(
            mixed_rows(positions, heights, *mix, self.width), (len(heights), self.width)
        )


def _products(axes: Sequence[Axis], values: Sequence[Floats]) -> tuple[Any, Floats]:
    positions, heights = axes[0].rows(values[0])
    if axes[1:]:
        others, factors = axes[1].rows(values[1])
        shape = len(heights), heights.shape[1] * factors.shape[1]
        positions = (positions[:, :, None] * axes[1].k + others[:, None]).reshape(shape)
        heights = (heights[:, :, None] * factors[:, None]).reshape(shape)
    return positions, heights


@dataclass(frozen=True)
class Smooth(Expansion):
    """`variables` name the splines' axes. The variable `by` has `levels`, or else multiplies."""

    variables: list[str]
    splines: list[Spline]
    by: str | None
    levels: list[Any] | None

    variable_options: ClassVar = ("by",)
    reads_dates: ClassVar = True
    sparse_from: ClassVar = 0

    @classmethod
    def learn(cls, arguments: Sequence[Argument], has_constant: bool, **options: Any) -> "Smooth":
        checks.keywords("it", options, ["k", "by", "cyclic", "monotone", "smoothing", "adaptive"])
        by = arguments[-1] if options.get("by") else None
        along = arguments[: len(arguments) - (by is not None)]
        _check_variables(along, by)
        settings = _Settings.of(options, along)
        counts = np.ones(len(along[0].values)) if along[0].counts is None else along[0].counts
        values, splines = [each.values[:, 0] for each in along], []
        if by is None or by.levels is None:
            size = 1.0 if by is None else np.average(by.values[:, 0] ** 2, weights=counts) ** 0.5
            splines.append(_learnt(values, counts, settings, None, size, is_centred=by is None))
        for level in range(len(by.levels) if by and by.levels else 0):
            assert by is not None
            own = by.values == level
            # A level at a single point has no curve: its own constant says all that is known.
            if own.any() and all(np.ptp(each[own]) > 0 for each in values):
                size = (counts[own].sum() / counts.sum()) ** 0.5
                splines.append(
                    _learnt([v[own] for v in values], counts[own], settings, level, size)
                )
        if not splines:
            raise ValueError("no level of its by variable has two distinct values to draw a curve.")
        splines = _with_smoothing(splines, options.get("smoothing"))
        return cls(
            [each.name for each in along], splines, *((by.name, by.levels) if by else (None, None))
        )

    def labels(self, term: str) -> list[str]:
        """A name for each spline."""
        if self.levels is None:
            return [term]
        return [f"{term}[{self.levels[each.level or 0]}]" for each in self.splines]

    def names(self, term: str) -> list[str]:
        pairs = zip(self.labels(term), self.splines, strict=True)
        return [f"{label}.{j + 1}" for label, each in pairs for j in range(each.width)]

    def columns(self, values: Sequence[Any]) -> DesignMatrix:
        along = [each[:, 0] for each in values[: len(self.variables)]]
        if self.levels is None:
            return self.splines[0].columns(along, values[-1][:, 0] if self.by else None)
        blocks = []
        for spline in self.splines:
            is_own = values[-1] == spline.level
            own = spline.columns([each[is_own] for each in along])
            parts = own.data, own.indices, own.indptr[np.r_[0, np.cumsum(is_own)]]
            blocks.append(sparse.csr_array(parts, (len(is_own), spline.width)))
        return sparse.hstack(blocks, format="csr")

    def roughness(self) -> Roughness:
        return Roughness.joined([each.roughness for each in self.splines])

    def caution(self, values: Sequence[Any]) -> str | None:
        for spline in self.splines:
            own = slice(None) if spline.level is None else values[-1] == spline.level
            for name, axis, given in zip(self.variables, spline.axes, values, strict=False):
                scaled = (given[own, 0] - axis.low) / (axis.high - axis.low)
                beyond = np.nan_to_num(np.abs(scaled - 0.5) - 0.5)
                if not axis.is_cyclic and (count := np.count_nonzero(beyond > _FAR)):
                    return (
                        f"goes on as a straight line beyond the fitted values of {name!r}, and "
                        f"{count} of the new rows are far out: up to {beyond.max():.0%} of the "
                        "fitted range. Do not rely on those predictions."
                    )
        return None


@dataclass(frozen=True)
class _Settings:
    """For each variable its k and any period; and 1 to rise, -1 to fall or 0."""

    sizes: list[int]
    periods: list[tuple[float, float] | None]
    direction: int
    is_adaptive: bool

    @classmethod
    def of(cls, options: dict[str, Any], along: Sequence[Argument]) -> "_Settings":
        count, k, cyclic = len(along), options.get("k"), options.get("cyclic", False)
        sizes = _for_each("k", _DEFAULT_K[count] if k is None else k, count)
        sizes = [checks.count("k", each, 3) for each in sizes]
        checks.count("its number of basis functions", int(np.prod(sizes)), 1, limits.MAX_BASIS)
        given = [cyclic] if count == 1 else _for_each("cyclic", cyclic, count)
        periods = list(map(_period, given, along))
        adaptive = options.get("adaptive")
        adaptive = (
            options.get("smoothing") is None
            if adaptive is None
            else checks.flag("adaptive", adaptive)
        )
        if options.get("monotone") is None:
            return cls(sizes, periods, 0, adaptive)
        direction = _DIRECTIONS[checks.choice("monotone", options["monotone"], _DIRECTIONS)]
        if count > 1 or periods[0]:
            raise ValueError("monotone is for a curve in one variable that is not cyclic.")
        return cls(sizes, periods, direction, adaptive)


def _for_each(name: str, value: Any, count: int) -> list[Any]:
    values = list(value) if np.iterable(value) and not isinstance(value, str) else [value] * count
    if len(values) != count:
        raise ValueError(f"{name} must be one value, or a list of {count}.")
    return values


def _period(cyclic: Any, variable: Argument) -> tuple[float, float] | None:
    if np.shape(cyclic) == (2,):
        low = checks.number("the start of cyclic", cyclic[0], -np.inf)
        return low, checks.number("the end of cyclic", cyclic[1], low)
    if not checks.flag("cyclic (if not a period's two ends)", cyclic):
        return None
    values = variable.values
    low, high = float(values.min()), float(values.max())
    if high - low < _LONGEST_CALENDAR and (values == values.round()).all():
        checks.warn(
            f"cyclic=True makes {variable.name!r} = {low:g} and {high:g} the same point. If they "
            f"are a step apart, as hours or months are, pass cyclic=({low:g}, {high + 1:g}). If "
            f"they are the same, pass cyclic=({low:g}, {high:g})."
        )
    return low, high


def _check_variables(along: Sequence[Argument], by: Argument | None) -> None:
    if len(along) not in _DEFAULT_K:
        raise ValueError("it takes one or two variables, and its options by name, as in s(x, k=8).")
    for each in along:
        if each.levels is not None:
            raise ValueError(
                f"{each.name!r} holds labels, such as {each.levels[0]!r}, and a curve needs "
                "numbers. Convert it with pandas.to_numeric or to_datetime, or pass it as by=."
            )
    for each in *along, *([by] if by and by.levels is None else []):
        if each.values.shape[1] != 1:
            raise ValueError(f"{each.name!r} must be one column.")
        if not (each.values.any() if each is by else len(each.values) and np.ptp(each.values) > 0):
            raise ValueError(f"{each.name!r} has a single value in the fitted rows. Leave it out.")


def _learnt(
    values: Sequence[Floats],
    counts: Floats,
    settings: _Settings,
    level: int | None,
    size: float,
    is_centred: bool = True,
) -> Spline:
    """`size` is the root mean square of what multiplies it, which frees its penalty of units."""
    axes, factors, spectra, is_cut = [], [], [], False
    for own, k, period in zip(values, settings.sizes, settings.periods, strict=True):
        distinct, shares = _distinct(own, counts)
        axes.append(Axis.around(distinct, k, *period) if period else Axis.of(distinct, k))
        factor, spectrum = axes[-1].spectrum(distinct, shares, settings.is_adaptive)
        factors.append(factor)
        spectra.append(spectrum)
        is_cut |= len(distinct) > k
    positions, heights = _products(axes, values if axes[1:] else [distinct])
    heights *= (counts / counts.sum() if axes[1:] else shares)[:, None]
    width = int(np.prod([axis.k for axis in axes]))
    mix = centring(np.bincount(positions.ravel(), heights.ravel(), width).astype(float), is_centred)
    grid = np.reshape(np.meshgrid(*spectra, indexing="ij"), (len(axes), -1))
    is_bent = grid.any(axis=0)
    metric = size * np.kron(factors[0], factors[1] if axes[1:] else 1) @ mix
    rows = metric[is_bent]
    rising = settings.direction * np.diff(mix.toarray(), axis=0)
    given = np.where(grid.any(axis=1), np.nan, 0.0)
    roughness = Roughness(rows, grid[:, is_bent], given, rising if settings.direction else rows[:0])
    return Spline(axes, mix, metric, roughness, level, is_cut)


def _distinct(values: Floats, counts: Floats) -> tuple[Floats, Floats]:
    """The sorted values, and their shares of the rows."""
    if (counts == 1).all():
        distinct, repeats = np.unique(values, return_counts=True)
        return distinct, repeats / len(values)
    distinct, places = np.unique(values, return_inverse=True)
    return distinct, np.bincount(places, counts) / counts.sum()


def _with_smoothing(splines: list[Spline], smoothing: Any) -> list[Spline]:
    if smoothing is None:
        return splines
    values = _for_each("smoothing", smoothing, len(splines) * len(splines[0].axes))
    given = np.array([checks.number("smoothing", each, 0, closed=True) for each in values])
    return [
        replace(spline, roughness=spline.roughness.held(own))
        for spline, own in zip(splines, given.reshape(len(splines), -1), strict=True)
    ]
