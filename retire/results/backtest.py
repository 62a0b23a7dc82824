"""Backtests of quantile forecasts, such as a value at risk."""

from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from retire import checks
from retire.data.frames import from_polars, numeric_array
from retire.data.rows import Rows
from retire.inference import exceedances
from retire.report import distribution
from retire.report.layout import Summary
from retire.storage.files import Storable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_TESTS = ["coverage (Kupiec)", "independence (Christoffersen)", "both"]


class Backtest(Storable, tag="backtest"):
    """How a sequence of quantile forecasts fared, from :func:`retire.backtest`.

    Attributes
    ----------
    level : float
        The quantile's probability.
    nobs, n_dropped : int
        The periods that count, and those left out for a missing value.
    n_exceedances, expected : int, float
        The periods beyond their forecast, and the number that the level implies.
    tests : DataFrame
        Likelihood-ratio tests of the right rate, of independence from one period to the next, and
        of both: ``statistic``, ``df``, ``p_value`` from chi-squared, and ``exact_p_value``.
    traffic_light : {"green", "yellow", "red"}
        The Basel Committee's zone for so many exceedances.
    pinball_loss : float
        The mean of the loss that the quantile minimises.
    frame : DataFrame or None
        ``y``, ``forecast`` and ``exceeded``, by period. None once the data is removed.

    Examples
    --------
    >>> import retire
    >>> retire.backtest([0.3, -2.5, 1.1, -0.4] * 10, -2.0, 0.05).traffic_light
    'red'
    """

    _saved: ClassVar = {
        name: name
        for name in (
            "level",
            "nobs",
            "n_dropped",
            "n_exceedances",
            "expected",
            "tests",
            "traffic_light",
            "pinball_loss",
            "frame",
        )
    }

    def __init__(self, frame: pd.DataFrame, level: float, n_dropped: int) -> None:
        resid, rate = (frame.y - frame.forecast).to_numpy(), min(level, 1 - level)
        exceeded = resid < 0 if level < 0.5 else resid > 0
        self.frame: pd.DataFrame | None = frame.assign(exceeded=exceeded)
        self.level, self.nobs, self.n_dropped = level, len(frame), n_dropped
        self.n_exceedances, self.expected = int(exceeded.sum()), rate * len(frame)
        statistics, pvalues, exact = exceedances.tests(exceeded, rate)
        self.tests = pd.DataFrame(
            {
                "statistic": statistics,
                "df": exceedances.DF,
                "p_value": pvalues,
                "exact_p_value": exact,
            },
            _TESTS,
        )
        self.traffic_light = exceedances.traffic_light(self.n_exceedances, self.nobs, rate)
        self.pinball_loss = float(np.mean(resid * (level - (resid < 0))))

    def __repr__(self) -> str:
        return (
            f"<Backtest: {self.n_exceedances} exceedances for {self.expected:.1f}; see .summary()>"
        )

    def summary(self) -> Summary:
        """Summarise the count of exceedances, the tests and the traffic light."""
        return distribution.backtest_summary(self)

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draw the observed values, their forecasts and the exceedances.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure drawn in.
        """
        if self.frame is None:
            raise ValueError("plot needs the data, which remove_data() has removed.")
        return distribution.backtest_plot(self.frame, self.level, ax)

    def remove_data(self) -> None:
        """Drop everything that has a value per period. The summary remains."""
        self.frame = None


def backtest(y: ArrayLike, forecast: ArrayLike, level: float) -> Backtest:
    """Test forecasts of a quantile, such as a value at risk, against what happened.

    Parameters
    ----------
    y : array_like
        The observed values, in time order.
    forecast : array_like or float
        Their forecast quantiles, in the same units and sign: a 1% value at risk of returns is
        negative. If both are Series, ``y`` is taken at the forecasts' labels.
    level : float
        The quantile's probability. Under 0.5 an exceedance is a value below its forecast, and
        otherwise above it.

    Returns
    -------
    Backtest
        The counts and tests, with a summary and a plot.

    Examples
    --------
    >>> import retire
    >>> retire.backtest([0.3, -2.5, 1.1, -0.4], [-2, -2, -3, -2], 0.05).n_exceedances
    1
    """
    level = checks.number("level", level, 0, 1)
    index = next(
        (each.index for each in (forecast, y) if isinstance(each, pd.Series | pd.DataFrame)), None
    )
    rows = Rows(np.size(from_polars(y)) if index is None else len(index), index)
    frame = pd.DataFrame(
        {"y": _column(y, "y", rows), "forecast": _column(forecast, "forecast", rows)}, index
    )
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        frame = frame.sort_index(kind="stable")
    complete = frame.dropna()
    if len(complete) < 2:
        raise ValueError("backtest needs at least two periods with both y and forecast.")
    result = Backtest(complete, level, len(frame) - len(complete))
    if result.n_exceedances > result.nobs / 2 > 3 * result.expected:
        checks.warn(
            f"Most periods exceed their forecast. Check its sign, and that level={level:g} is its "
            "probability: a 99% value at risk of returns is the quantile at level=0.01."
        )
    return result


def _column(given: Any, name: str, rows: Rows) -> Any:
    is_one = np.ndim(given) == 0 and name == "forecast"
    values = numeric_array(
        np.full(rows.n_given, given) if is_one else rows.align(given, name), name
    )
    if values.size != rows.n_given or np.isinf(values).any():
        raise ValueError(f"{name} must have one finite or missing value for each period.")
    return values.ravel()
