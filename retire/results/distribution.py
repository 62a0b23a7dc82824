"""The conditional distribution of the response."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from retire import checks, limits
from retire._typing import Floats
from retire.data import slices
from retire.data.frames import numeric_array
from retire.data.partitions.graph import is_dask
from retire.data.rows import Rows
from retire.data.types import Frame, Matrix, Vector
from retire.inference.distribution import Distribution
from retire.options import combinations
from retire.report import curves, distribution
from retire.report.layout import Summary
from retire.results.common import Explaining
from retire.results.fit import RetireResults
from retire.specification import Specification
from retire.storage.files import Storable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_CENTILES = (0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97)


class ConditionalDistribution(Storable, Explaining, tag="distribution"):
    """The response's distribution given the regressors, from :meth:`RetireModel.fit_distribution`.

    Its quantiles, cdf, expectiles and shortfalls all describe one distribution for each row. So
    they agree with each other and never cross, even far outside the data.

    Attributes
    ----------
    nobs : int
        The number of rows with a positive weight.
    alpha : float or None
        The penalty's strength, if there is one.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import retire
    >>> engel = sm.datasets.engel.load_pandas().data
    >>> dist = retire.RetireModel.from_formula("foodexp ~ income", engel).fit_distribution()
    >>> dist.interval(0.9, {"income": [1000]}).round(-1).to_dict("records")
    [{'lower': 480.0, 'upper': 770.0}]
    """

    _saved: ClassVar = {
        "model": "model",
        "nobs": "nobs",
        "alpha": "alpha",
        "found": "_found",
        "digest": "_digest",
    }

    def __init__(self, model: Specification, found: Distribution, alpha: float | None) -> None:
        self.model, self.nobs, self.alpha, self._found = model, model.nobs, alpha, found
        self._digest = model.dataset.digest()

    def __repr__(self) -> str:
        return f"<ConditionalDistribution: {self.nobs} rows; see .summary()>"

    def _lacks(self, name: str) -> str | None:
        if name in combinations.FEATURES:
            return combinations.refusal("fit_distribution", name)
        if hasattr(RetireResults, name):
            return f"a distribution has no {name}. Use its quantile, interval, cdf or expectile."
        return None

    @property
    def params(self) -> Matrix:
        """The curves that it is built on: a row per term, a column per tau."""
        return self.model.dataset.by_term(
            self._found.params, pd.Index(self._found.taus, name="tau")
        )

    @property
    def converged(self) -> bool:
        """Whether all those curves converged."""
        return self._found.converged

    @property
    def calibration(self) -> pd.DataFrame:
        """The shares of held-out rows ``below``, ``covered`` by and ``above`` their 90% interval.

        There is a row for each fifth of each regressor, from its low values up. ``is_off`` marks
        those in which a tail holds clearly more than its 5%.
        """
        frames = [
            pd.DataFrame(own, range(1, len(own["n"]) + 1)) for own in self._found.checks.values()
        ]
        keys = pd.Index(list(self._found.checks), tupleize_cols=False)
        return pd.concat(frames, keys=keys.map(str), names=["along", "bin"])

    def _curves(self, exog: Any, transform: bool, width: int = 1) -> tuple[Floats, pd.Index | None]:
        data = self.model.dataset
        if is_dask(exog):
            raise TypeError("A distribution takes rows in memory. On Dask, use map_partitions.")
        if exog is None and data.has_rows and data.digest() != self._digest:
            raise ValueError(
                "exog has been changed in place since this fit. Fit again, or pass it."
            )
        found = data.predict(self._found.params, exog, transform)
        limits.check_memory(
            3 * len(found) * width, f"{width:,} values for each row", "Ask for fewer."
        )
        return np.asarray(found), getattr(found, "index", None)

    def _check_levels(self, levels: Floats) -> None:
        tail, n_rows = min(levels.min(), 1 - levels.max()), self._found.conditional.law.n_rows
        if (needed := math.ceil(1 / tail - 1 - 1e-6)) > n_rows + 1e-6:
            effective = "" if n_rows == self.nobs else " in effect, given its weights"
            checks.warn(
                f"A tail of {tail:.3g} needs at least {needed:,} rows, and the fit has "
                f"{n_rows:,.0f}{effective}. So that value is extrapolated, by an exponential tail. "
                "Use a less extreme level, or more rows."
            )

    def quantile(
        self, levels: float | Sequence[float], exog: Frame | None = None, transform: bool = True
    ) -> Vector | Matrix:
        """Predict quantiles of the response.

        Parameters
        ----------
        levels : float or sequence of float
            Probabilities in (0, 1).
        exog : frame, dict or array, optional
            New data, by default the model's own. A frame's columns are matched by name.
        transform : bool, default True
            For a formula model, whether ``exog`` holds the variables, or is a design matrix.

        Returns
        -------
        DataFrame, Series or ndarray
            A row for each row of the data, and for a sequence a column for each level.
        """
        wanted = _probabilities("levels", levels)
        self._check_levels(wanted)
        found, index = self._curves(exog, transform, len(wanted))
        return _labelled(self._found.conditional.quantiles(found, wanted), index, levels, "level")

    def interval(
        self, level: float = 0.9, exog: Frame | None = None, transform: bool = True
    ) -> pd.DataFrame:
        """Predict an interval for a new observation, with equal tails.

        Parameters
        ----------
        level : float, default 0.9
            The probability that it covers.
        exog : frame, dict or array, optional
            New data, by default the model's own. A frame's columns are matched by name.
        transform : bool, default True
            For a formula model, whether ``exog`` holds the variables, or is a design matrix.

        Returns
        -------
        DataFrame
            ``lower`` and ``upper``, by row. Both ends belong to the interval.
        """
        tail = (1 - checks.number("level", level, 0, 1)) / 2
        return pd.DataFrame(self.quantile([tail, 1 - tail], exog, transform)).set_axis(
            ["lower", "upper"], axis=1
        )

    def cdf(self, y: ArrayLike, exog: Frame | None = None, transform: bool = True) -> Vector:
        """Predict the probability that the response is at most ``y``: its centile.

        Parameters
        ----------
        y : float or array_like
            One value, or one for each row. A Series is aligned by its index. For a single row, any
            number of values. For the fitted rows, it may name a column.
        exog : frame, dict or array, optional
            New data, by default the model's own. A frame's columns are matched by name.
        transform : bool, default True
            For a formula model, whether ``exog`` holds the variables, or is a design matrix.

        Returns
        -------
        Series or ndarray
            A probability for each row or value.
        """
        found, index = self._curves(exog, transform)
        if np.ndim(y) == 0 and not isinstance(y, str):
            values = np.full(len(found), numeric_array(y, "y"))
        elif len(found) == 1 and np.size(y) > 1:
            values = numeric_array(y, "y").ravel()
            found, index = found.repeat(len(values), axis=0), getattr(y, "axes", [None])[0]
        else:
            rows = self.model.dataset.rows if exog is None else Rows(len(found), index)
            values = numeric_array(rows.align(y, "y"), "y").reshape(len(found))
        return _labelled(self._found.conditional.cdf(found, values)[:, None], index, 0, "")

    def expectile(
        self, taus: float | Sequence[float], exog: Frame | None = None, transform: bool = True
    ) -> Vector | Matrix:
        """Predict expectiles of this distribution. That at 0.5 is its mean.

        Parameters
        ----------
        taus : float or sequence of float
            Values in (0, 1).
        exog : frame, dict or array, optional
            New data, by default the model's own. A frame's columns are matched by name.
        transform : bool, default True
            For a formula model, whether ``exog`` holds the variables, or is a design matrix.

        Returns
        -------
        DataFrame, Series or ndarray
            A row for each row of the data, and for a sequence a column for each tau.
        """
        wanted = _probabilities("taus", taus)
        found, index = self._curves(exog, transform, len(wanted))
        return _labelled(self._found.conditional.expectiles(found, wanted), index, taus, "tau")

    def expected_shortfall(
        self, level: float, exog: Frame | None = None, transform: bool = True
    ) -> Vector:
        """Predict the mean of the response beyond a quantile.

        Parameters
        ----------
        level : float
            The quantile's probability. Under 0.5 the tail is that below it, and otherwise above.
        exog : frame, dict or array, optional
            New data, by default the model's own. A frame's columns are matched by name.
        transform : bool, default True
            For a formula model, whether ``exog`` holds the variables, or is a design matrix.

        Returns
        -------
        Series or ndarray
            In the response's own units and sign.
        """
        level = checks.number("level", level, 0, 1)
        self._check_levels(np.array([level]))
        found, index = self._curves(exog, transform)
        return _labelled(self._found.conditional.tail_means(found, level)[:, None], index, 0, "")

    def plot(
        self,
        x: str,
        levels: Sequence[float] = _CENTILES,
        at: Mapping[str, Any] | None = None,
        ax: "Axes | None" = None,
        *,
        data: Frame | None = None,
    ) -> "Figure":
        """Draw a centile chart: quantiles against one variable, over the data.

        Parameters
        ----------
        x : str
            The variable on the horizontal axis.
        levels : sequence of float, optional
            The quantiles to draw. By default seven, from 3% to 97%.
        at : mapping, optional
            Values for other variables. The rest are held at their median or their commonest level,
            and only the rows at those levels are drawn.
        ax : Axes, optional
            Where to draw. By default, in a new figure.
        data : frame, optional
            Rows to draw and to take those values from, in place of the fitted ones.

        Returns
        -------
        matplotlib.figure.Figure
            The figure drawn in.
        """
        along, wanted = (
            slices.along(self.model.dataset, x, at, data),
            np.unique(_probabilities("levels", levels)),
        )
        values = np.asarray(self.quantile(wanted.tolist(), along.rows))
        names = [f"{100 * level:.6g}%" for level in wanted]
        return curves.over_data(along, dict(zip(names, values.T, strict=True)), [], ax)

    def summary(self) -> Summary:
        """Summarise the fit, and how well its 90% intervals cover along each regressor."""
        return distribution.summary(self, self._found)

    def remove_data(self) -> None:
        """Drop everything that has a value per row. The summary and predictions remain."""
        self.model = self.model.without_data()


def _probabilities(name: str, given: Any) -> Floats:
    values = np.atleast_1d(numeric_array(given, name))
    if values.ndim > 1 or len(values) == 0 or not ((values > 0) & (values < 1)).all():
        raise ValueError(f"{name} must be a number in (0, 1), such as 0.9, or a list of them.")
    return values


def _labelled(values: Floats, index: pd.Index | None, given: Any, name: str) -> Any:
    if np.ndim(given) == 0:
        return values[:, 0] if index is None else pd.Series(values[:, 0], index)
    return (
        values if index is None else pd.DataFrame(values, index, pd.Index(given, float, name=name))
    )
