"""Plots of paths, cross-validation curves and coefficients across taus."""

import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from retire import checks
from retire._typing import Floats

_GREY = "0.75"
BESIDE = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "frameon": False}


class Panel(NamedTuple):
    name: str
    estimates: Floats
    band: Floats
    least_squares: float


def subplots(*shape: int, **options: Any) -> Any:
    pyplot = checks.optional_module("matplotlib.pyplot", "plot")
    return pyplot.subplots(*shape, layout="constrained", **options)


def legend(ax: Any, lines: Sequence[tuple[Any, Hashable]], **style: Any) -> None:
    """The names are set afterwards, since a legend hides those that start with an underscore."""
    made = ax.legend([line for line, _ in lines], ["name"] * len(lines), **style)
    for text, (_, name) in zip(made.get_texts(), lines, strict=True):
        text.set(text=str(name), parse_math=False)


def panel_axes(count: int, ax: Any) -> Any:
    """So many, in a new figure unless they are given."""
    if ax is not None:
        if len(axes := np.ravel(ax)) < count:
            raise ValueError(
                f"ax has {len(axes)} axes for {count} panels. Pass one for each, or choose fewer "
                "terms."
            )
        return axes
    n_columns = count if count < 4 else min(math.ceil(math.sqrt(count)), 4)
    n_rows = math.ceil(count / n_columns)
    size = max(3.3 * n_columns, 5), max(2.5 * n_rows, 3.2) + 0.3
    axes = subplots(n_rows, n_columns, figsize=size, squeeze=False)[1].ravel()
    for spare in axes[count:]:
        spare.remove()
    return axes


def _alpha_axis(ax: Any, alphas: Floats) -> Any:
    """Axes on which alpha falls to the right, on a scale that can also show zero."""
    ax = subplots(figsize=(7, 4.2))[1] if ax is None else ax
    if alphas.min() > 0:
        ax.set_xscale("log")
    elif alphas.max() > 0:
        ax.set_xscale("symlog", linthresh=alphas[alphas > 0].min())
    ax.xaxis.set_inverted(True)
    ax.set_xlabel("alpha")
    return ax


def path(
    alphas: Floats, params: Floats, names: Sequence[Hashable], n_labels: int, ax: Any, ylabel: str
) -> Any:
    ax = _alpha_axis(ax, alphas)
    entered = np.flatnonzero(params.any(axis=0))
    entered = entered[np.argsort((params[:, entered] != 0).argmax(axis=0), kind="stable")]
    named, others = np.split(entered, [checks.count("n_labels", n_labels, 0)])
    if len(others):
        ax.plot(alphas, params[:, others], color=_GREY, linewidth=0.6)
    ax.axhline(0, color="black", linewidth=0.6)
    if len(named):
        lines = ax.plot(alphas, params[:, named], linewidth=1.6)
        legend(ax, list(zip(lines, (names[j] for j in named), strict=True)), **BESIDE)
    ax.set_ylabel(ylabel)
    return ax.figure


def cv_curve(cv: Any, ax: Any) -> Any:
    ax = _alpha_axis(ax, cv.alphas)
    low, high = cv.mean - cv.std_error, cv.mean + cv.std_error
    ax.fill_between(cv.alphas, low, high, alpha=0.2, linewidth=0, label="± 1 standard error")
    ax.plot(cv.alphas, cv.mean, marker=".", label=f"mean of {cv.n_folds} folds")
    ax.axvline(cv.alpha_min, color="C3", linestyle="--", label=f"min: {cv.alpha_min:.3g}")
    ax.axvline(cv.alpha_1se, color="0.3", linestyle=":", label=f"1se: {cv.alpha_1se:.3g}")
    ax.set_ylabel(f"held-out {cv.criterion} loss")
    ax.legend(**BESIDE)
    return ax.figure


def process(taus: Floats, panels: Sequence[Panel], band: str, n_asked: int, ax: Any) -> Any:
    axes = panel_axes(len(panels), ax)
    for axis, panel in zip(axes, panels, strict=False):
        axis.plot(taus, panel.estimates, marker="o", markersize=3, label="retire")
        axis.fill_between(taus, *panel.band.T, alpha=0.2, linewidth=0, label=band)
        axis.axhline(panel.least_squares, color="C3", linestyle="--", linewidth=1, label="OLS")
        axis.set_title(panel.name, parse_math=False)
        axis.set_xlabel("tau")
    axes[0].set_ylabel("coefficient")
    figure, lines = axes[0].figure, axes[0].get_legend_handles_labels()
    style = {"fontsize": "small", "frameon": False, "ncols": 3}
    if ax is None:
        figure.legend(*lines, loc="outside upper center", **style)
    else:
        axes[0].legend(*lines, loc="upper center", bbox_to_anchor=(0.5, -0.2), **style)
    if len(panels) < n_asked:
        note = f"{len(panels)} of {n_asked} coefficients. For others, pass terms= or max_terms=."
        figure.supxlabel(note, fontsize="medium")
    return figure
