"""The summary of a conditional distribution, and the summary and plot of a backtest."""

from typing import Any

import numpy as np

from retire import checks
from retire.inference.calibration import BINS
from retire.inference.distribution import Distribution
from retire.report import plots
from retire.report.layout import Summary, Table
from retire.report.markup import Figures, one_line


def summary(result: Any, found: Distribution) -> Summary:
    support, overall = found.conditional.support, found.checks["all rows"]
    facts = [
        ("Dep. Variable", one_line(result.model.endog_names)),
        ("No. Observations", str(result.nobs)),
        ("Expectile curves", str(len(found.taus))),
        ("Gamma", f"{found.gamma:.7g}"),
        *([] if result.alpha is None else [("Alpha", f"{result.alpha:.6g}")]),
        ("Outliers", str(found.n_outliers)),
        ("Converged", str(found.converged)),
        ("Calibrated on", found.scheme),
        ("90% interval covers", f"{overall['covered'][0]:.1%}"),
        ("Below it", f"{overall['below'][0]:.1%}"),
        ("Above it", f"{overall['above'][0]:.1%}"),
    ]
    rows = []
    for name, own in list(found.checks.items())[1:]:
        cells = [
            Figures(f"{share:.3f}" + "!" * int(is_off))
            for share, is_off in zip(own["covered"], own["is_off"], strict=True)
        ]
        rows.append([one_line(name), *cells, *[""] * (BINS - len(cells))])
    notes = [
        "The table gives the share of held-out rows inside their 90% interval, in each fifth of a "
        "regressor from low to high, or at each of its few levels. The overall share is near 90% "
        "by construction, so these are the real check."
    ]
    if off := [one_line(name) for name, own in found.checks.items() if own["is_off"].any()]:
        notes.append(
            f"A ! marks a tail that holds clearly more than 5%, here along {checks.listing(off)}. "
            "Give the model more freedom there, as with s() or an interaction."
        )
    if found.n_outliers:
        notes.append("The outliers play no part in the curves, but count as rows in their tail.")
    if support.values is not None:
        notes.append(
            f"The response is discrete, so quantiles are among its {len(support.values)} values."
        )
    else:
        notes += [
            f"Many rows equal {bound:g}, so no quantile passes it."
            for bound in (support.low, support.high)
            if np.isfinite(bound)
        ]
    body = Table(["", *(f"bin {k + 1}" for k in range(BINS))], rows)
    return Summary("Conditional Distribution", facts, body, notes)


def backtest_summary(result: Any) -> Summary:
    facts = [
        ("Quantile level", f"{result.level:g}"),
        ("No. Observations", str(result.nobs)),
        ("Exceedances", str(result.n_exceedances)),
        ("Expected", f"{result.expected:.1f}"),
        ("Traffic light", result.traffic_light),
        ("Pinball loss", f"{result.pinball_loss:.5g}"),
    ]
    formats = "{:.3f}", "{:.0f}", "{:.3f}", "{:.3f}"
    rows = [
        [name, *(Figures(own.format(value)) for own, value in zip(formats, values, strict=True))]
        for name, values in zip(result.tests.index, result.tests.to_numpy(), strict=True)
    ]
    notes = ["With few exceedances, trust the exact p-values over those of chi-squared."]
    notes += [f"{result.n_dropped} periods had a missing value, and are left out."] * bool(
        result.n_dropped
    )
    return Summary("Backtest", facts, Table(["", "LR", "df", "P>chi2", "exact P"], rows), notes)


def backtest_plot(frame: Any, level: float, ax: Any) -> Any:
    ax = plots.subplots(figsize=(8, 3.8))[1] if ax is None else ax
    times = frame.index.to_timestamp() if hasattr(frame.index, "to_timestamp") else frame.index
    times = times if times.dtype.kind in "iufM" else np.arange(len(frame))
    hits = frame.exceeded.to_numpy()
    ax.plot(times, frame.y, color="0.75", linewidth=0.5, label="observed")
    ax.plot(times, frame.forecast, linewidth=0.8, label=f"{100 * level:.6g}% quantile")
    ax.plot(times[hits], frame.y[hits], "C3.", markersize=4, label="exceedance")
    ax.legend(ncols=3, frameon=False)
    return ax.figure
