"""Plots of smooths, and of fitted curves over the data."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from retire._typing import Floats
from retire.data.slices import Slice
from retire.data.smooths import SmoothPart
from retire.report import plots

_MOST_POINTS, _MOST_HELD = 5000, 4
_HEADROOM = 0.5  # of the curves' range: how far beyond them the rows are shown


def smooths(
    effects: Sequence[tuple[SmoothPart, list[Any], pd.DataFrame]], edf: Mapping[str, float], ax: Any
) -> Any:
    panels: dict[str, list[Any]] = {}
    for part, values, effect in effects:
        panels.setdefault(part.label if values[1:] else part.term, []).append(
            (part, values, effect)
        )
    axes = plots.panel_axes(len(panels), ax)
    for axis, (title, drawn) in zip(axes, panels.items(), strict=False):
        part, values, effect = drawn[0]
        if values[1:]:
            side = round(len(effect) ** 0.5)
            grids = [
                np.reshape(np.asarray(each), (side, side)) for each in (*values, effect.effect)
            ]
            axis.figure.colorbar(axis.contourf(*grids, levels=12), ax=axis)
        else:
            _with_bands(axis, drawn, edf)
        is_single = len(drawn) == 1
        axis.set_title(title + f", edf {edf[part.label]:.1f}" * is_single, parse_math=False)
        labels = [*part.smooth.variables, "effect"]
        axis.set_xlabel(labels[0], parse_math=False)
        axis.set_ylabel(labels[1], parse_math=False)
    return axes[0].figure


def _with_bands(axis: Any, drawn: Sequence[Any], edf: Mapping[str, float]) -> None:
    lines = []
    axis.axhline(0, color="0.5", linewidth=0.6)
    for part, (x,), effect in drawn:
        (line,) = axis.plot(x, effect.effect)
        axis.fill_between(x, effect.lower, effect.upper, color=line.get_color(), alpha=0.2, lw=0)
        if part.smooth.levels is not None:
            lines.append(
                (line, f"{part.smooth.levels[part.spline.level]}, edf {edf[part.label]:.1f}")
            )
    if lines:
        plots.legend(axis, lines, frameon=False, fontsize="small")
    _tidy_dates(axis, x)


def _tidy_dates(axis: Any, x: Any) -> None:
    if x.dtype.kind == "M":
        axis.tick_params("x", labelrotation=30)


def over_data(along: Slice, fitted: Mapping[str, Floats], bands: Sequence[Floats], ax: Any) -> Any:
    """The `fitted` curves by name, from the lowest up, with any `bands`."""
    ax = plots.subplots(figsize=(7, 4.2))[1] if ax is None else ax
    x, heights = (
        along.rows[along.x],
        np.array([*fitted.values(), *(b.T[k] for b in bands for k in (0, 1))]),
    )
    if along.points is not None and len(along.points[1]):
        seen, endog = along.points
        at = np.random.default_rng(0).permutation(len(endog))[:_MOST_POINTS]
        ax.scatter(seen.iloc[at], endog[at], s=6, color="0.6", alpha=0.5, linewidths=0)
        room = _HEADROOM * np.ptp(np.r_[heights.ravel(), np.quantile(endog, [0.01, 0.99])])
        low, high = ax.get_ylim()
        ax.set_ylim(
            min(max(low, heights.min() - room), heights.min()),
            max(min(high, heights.max() + room), heights.max()),
        )
    lines = [(ax.plot(x, values, linewidth=1.6)[0], name) for name, values in fitted.items()]
    for (line, _), band in zip(lines, bands, strict=False):
        ax.fill_between(x, *band.T, color=line.get_color(), alpha=0.2, linewidth=0)
    plots.legend(ax, lines[::-1], **plots.BESIDE)
    held = [
        f"{name} = {value:.4g}" if isinstance(value, float) else f"{name} = {value}"
        for name, value in along.held.items()
    ]
    title = ", ".join(held[:_MOST_HELD]) + ", ..." * (len(held) > _MOST_HELD)
    ax.set_title(title, fontsize="medium", parse_math=False)
    ax.set_xlabel(along.x, parse_math=False)
    ax.set_ylabel(along.response, parse_math=False)
    _tidy_dates(ax, x)
    return ax.figure
