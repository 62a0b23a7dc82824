"""Coefficient plots and event studies."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from retire import checks
from retire._typing import Floats
from retire.inference.bands import pointwise_alphas
from retire.inference.covariance.record import critical_value
from retire.report.column import Column, columns_of
from retire.report.events import EventCurve
from retire.report.plots import BESIDE, legend, subplots
from retire.report.terms import TermIndex

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_CONSTANTS = ("Intercept", "const")
_MOST_SHOWN, _MOST_TICKS = 500, 15
_MARKERS = "os^Dv<>"


def coefplot(
    results: Any,
    *,
    keep: Sequence[Hashable] | None = None,
    drop: Sequence[Hashable] | None = None,
    order: Sequence[Hashable] | None = None,
    labels: Mapping[Hashable, str] | None = None,
    alpha: float = 0.05,
    simultaneous: bool = False,
    ax: "Axes | None" = None,
) -> "Figure":
    """Draw coefficients with their intervals, for one fit or several.

    If all those shown belong to ``i()`` terms of one factor, it draws an event study: time on the
    horizontal axis, and the reference period at zero.

    Parameters
    ----------
    results : fit, list of fits, dict of fits by name, or ExpectileProcess
        Results of statsmodels and pyfixest count as fits, and a process gives one for each tau.
    keep, drop : list, optional
        The only terms to show, or those to leave out: coefficients, formula terms, or the factor
        of an ``i()`` term. By default an ``i()`` term is shown alone, or else all but the constant.
    order : list, optional
        Terms to put first.
    labels : mapping, optional
        Text to show in place of the names of terms, or of an event study's factor.
    alpha : float, default 0.05
        One minus the intervals' confidence level.
    simultaneous : bool, default False
        Widen each fit's intervals, so that they cover all its shown coefficients at once (sup-t).
    ax : Axes, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        The figure drawn in.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import retire
    >>> data = sm.datasets.grunfeld.load_pandas().data
    >>> model = retire.RetireModel.from_formula("invest ~ value + capital", data)
    >>> figure = retire.coefplot(model.fit_expectiles([0.25, 0.75]))
    >>> [label.get_text() for label in figure.axes[0].get_yticklabels()]
    ['value', 'capital']
    """
    columns, headings = columns_of(results, checks.number("alpha", alpha, 0, 1))
    index = TermIndex(columns)
    columns, texts = index.columns, index.labels(labels)
    factors = list(dict.fromkeys(curve.factor for column in columns for curve in column.curves))
    shown, _ = index.chosen(factors if keep is None and len(factors) == 1 else keep, drop, order)
    if keep is None:
        shown = [name for name in shown if name not in _CONSTANTS] or shown
    if not 0 < len(shown) <= _MOST_SHOWN:
        raise ValueError(
            f"coefplot shows 1 to {_MOST_SHOWN} coefficients, not {len(shown):,}. Choose them "
            "with keep=."
        )
    is_joint = checks.flag("simultaneous", simultaneous)
    points = [_points(column, shown, alpha if is_joint else None) for column in columns]
    curves = [
        (
            heading,
            own,
            EventCurve(*curve[:4], [name and str(index.spelt(name)) for name in curve.names]),
        )
        for heading, own, column in zip(headings, points, columns, strict=True)
        for curve in column.curves
        if any(index.spelt(name) in own for name in curve.names)
    ]
    is_event = len({curve.factor for *_, curve in curves}) == 1 and set(shown) <= {
        n for *_, c in curves for n in c.names
    }
    kind = f"estimate, with {100 * (1 - alpha):g}% {'simultaneous ' * is_joint}interval"
    if is_event:
        ax = subplots(figsize=(7, 4.2))[1] if ax is None else ax
        drawn = _event_study(ax, curves, texts)
        ax.set_ylabel(kind)
    else:
        height = min(1.4 + len(shown) * (0.18 + 0.1 * len(columns)), 40)
        ax = subplots(figsize=(7, height))[1] if ax is None else ax
        drawn = _by_term(ax, points, headings, shown, texts)
        ax.set_xlabel(kind)
    if len(drawn) > 1:
        legend(ax, drawn, **BESIDE)
    return cast("Figure", ax.figure)


def _points(
    column: Column, shown: Sequence[Hashable], alpha: float | None
) -> dict[Hashable, Floats]:
    """Each estimate with its interval's ends. With an `alpha`, the intervals are simultaneous."""
    names = [name for name in shown if name in column.params]
    values = np.array(
        [[column.params[n], *column.inference.get(n, [np.nan] * 4)[2:]] for n in names]
    )
    if alpha is not None and column.inference and names:
        if column.covariance is None:
            raise ValueError(
                "simultaneous=True needs a joint covariance, which penalised and debiased fits "
                "lack. Leave it out."
            )
        (matrix, df), at = column.covariance(), [list(column.params).index(name) for name in names]
        matrix, df = np.asarray(matrix)[np.ix_(at, at)], None if df is None else np.asarray(df)[at]
        (own,) = pointwise_alphas(
            matrix[None], None if df is None else df.min(keepdims=True), alpha
        )
        margins = critical_value(own, df) * np.sqrt(matrix.diagonal().clip(0))
        values[:, 1:] = values[:, :1] + np.outer(margins, [-1, 1])
    return dict(zip(names, values, strict=True))


def _offsets(count: int, width: float) -> Floats:
    return (np.arange(count) - (count - 1) / 2) * min(width / count, width / 4)


def _style(k: int) -> dict[str, Any]:
    return {
        "color": f"C{k}",
        "marker": _MARKERS[k % len(_MARKERS)],
        "markersize": 4,
        "linestyle": "none",
    }


def _by_term(
    ax: Any,
    points: Sequence[Mapping[Hashable, Floats]],
    headings: Sequence[str],
    shown: Sequence[Hashable],
    texts: Mapping[Hashable, str],
) -> list[tuple[Any, str]]:
    drawn = []
    ax.axvline(0, color="0.5", linewidth=0.8)
    for k, (own, offset) in enumerate(zip(points, _offsets(len(points), 0.7), strict=True)):
        rows, values = (
            np.array([shown.index(name) for name in own]),
            np.reshape(list(own.values()), (-1, 3)),
        )
        bars = np.abs(values[:, 1:] - values[:, :1]).T
        drawn.append(
            (ax.errorbar(values[:, 0], rows + offset, xerr=bars, **_style(k)), headings[k])
        )
    ax.set_yticks(
        range(len(shown)), [str(texts.get(name, name)) for name in shown], parse_math=False
    )
    ax.set_ylim(len(shown) - 0.5, -0.5)
    return drawn


def _event_study(
    ax: Any,
    curves: Sequence[tuple[str, Mapping[Hashable, Floats], EventCurve]],
    texts: Mapping[Hashable, str],
) -> list[tuple[Any, str]]:
    places = _places([curve for *_, curve in curves], [own for _, own, _ in curves])
    gaps = np.diff(np.unique(list(places.values())))
    offsets, drawn = _offsets(len(curves), 0.6 * (gaps.min() if len(gaps) else 1)), []
    has_labels = len({curve.label for *_, curve in curves}) > 1
    ax.axhline(0, color="0.5", linewidth=0.8)
    for k, (heading, own, curve) in enumerate(curves):
        pairs = [
            (p, name)
            for p, name in zip(curve.periods, curve.names, strict=True)
            if p in places and (name is None or name in own)
        ]
        values = np.array([own[name] if name else [0, np.nan, np.nan] for _, name in pairs])
        times, bars = (
            np.array([places[p] for p, _ in pairs]) + offsets[k],
            np.abs(values[:, 1:] - values[:, :1]).T,
        )
        drawn.append(
            (
                ax.errorbar(times, values[:, 0], yerr=bars, **_style(k)),
                heading + f", {curve.label}" * has_labels,
            )
        )
    for period in {
        p
        for *_, c in curves
        for p, name in zip(c.periods, c.names, strict=True)
        if name is None and p in places
    }:
        ax.axvline(places[period], color="0.5", linewidth=0.8, linestyle=":")
    ticks = sorted(places, key=places.__getitem__)[:: -(-len(places) // _MOST_TICKS)]
    names = list(map(_tick, ticks))
    slant = {"rotation": 45, "ha": "right"} if sum(map(len, names)) > 60 else {}
    ax.set_xticks([places[p] for p in ticks], names, parse_math=False, **slant)
    factor = curves[0][2].factor
    ax.set_xlabel(str(texts.get(factor, factor)), parse_math=False)
    return drawn


def _places(
    curves: Sequence[EventCurve], points: Sequence[Mapping[Hashable, Floats]]
) -> dict[Any, float]:
    """Where each period stands. Numbers stand at their values, and other periods in their order.

    A reference far from all estimates, such as -1000 for the never treated, is left out.
    """
    pairs = [
        (period, name)
        for curve, own in zip(curves, points, strict=True)
        for period, name in zip(curve.periods, curve.names, strict=True)
        if name is None or name in own
    ]
    periods = list(dict.fromkeys(period for period, _ in pairs))
    estimated = [period for period, name in pairs if name]
    is_number = all(isinstance(period, int | float | np.number) for period in periods)
    if not (is_number and np.isfinite(estimated).all()):
        return {period: float(k) for k, period in enumerate(periods)}
    low, high = min(estimated), max(estimated)
    distances = [max(low - period, period - high) for period, name in pairs if name is None]
    reach = max(high - low, min((each for each in distances if each < np.inf), default=0))
    return {period: float(period) for period in periods if low - reach <= period <= high + reach}


def _tick(period: Any) -> str:
    if isinstance(period, pd.Timestamp):
        return str(period).removesuffix(" 00:00:00")
    return f"{period:.10g}" if isinstance(period, float) else str(period)
