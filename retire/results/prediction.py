"""Intervals for the conditional expectile."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
import pandas as pd

from retire._typing import Floats
from retire.inference.covariance.record import critical_value
from retire.storage.files import Storable


class PredictionResults(Storable, tag="prediction"):
    """Predictions with their standard errors.

    The names are statsmodels', with "mean" standing for the expectile. The intervals cover the
    conditional expectile, not a new observation.

    Attributes
    ----------
    predicted_mean, se_mean : ndarray
        The predictions and their standard errors, also named ``predicted`` and ``se``.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import retire
    >>> engel = sm.datasets.engel.load_pandas().data
    >>> model = retire.RetireModel.from_formula("foodexp ~ income", engel, tau=0.9)
    >>> predicted = model.fit().get_prediction({"income": [1000]})
    >>> predicted.conf_int().round().tolist()
    [[696.0, 726.0]]
    """

    _saved: ClassVar = {
        "predicted_mean": "predicted_mean",
        "predicted": "predicted",
        "se_mean": "se_mean",
        "se": "se",
        "row_labels": "row_labels",
        "df": "_df",
    }

    def __init__(
        self, predicted: Floats, errors: Floats, index: pd.Index | None, df: Floats | int | None
    ) -> None:
        self.predicted_mean = self.predicted = predicted
        self.se_mean = self.se = errors
        self.row_labels, self._df = index, df

    @property
    def df(self) -> Floats | int | None:
        """The degrees of freedom of the t intervals, or None for normal ones."""
        return self._df

    @classmethod
    def stacked(cls, parts: Sequence["PredictionResults"], keys: pd.Index) -> "PredictionResults":
        """Join predictions for the same rows, one after another.

        Parameters
        ----------
        parts : sequence of PredictionResults
            The predictions.
        keys : Index
            A label for each.

        Returns
        -------
        PredictionResults
            Its rows are labelled by key, and then as in the parts.
        """
        predicted = pd.concat(
            [pd.Series(own.predicted, own.row_labels) for own in parts], keys=keys
        )
        dfs = [np.broadcast_to(own.df, len(own.se)) for own in parts if own.df is not None]
        errors, df = np.concatenate([own.se for own in parts]), np.concatenate(dfs) if dfs else None
        return cls(predicted.to_numpy(), errors, predicted.index, df)

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """Return confidence intervals for the conditional expectile.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the intervals' confidence level.

        Returns
        -------
        ndarray
            A row per prediction, with its lower and upper end.
        """
        margin = critical_value(alpha, self._df) * self.se_mean
        return np.column_stack([self.predicted_mean - margin, self.predicted_mean + margin])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the predictions with their errors and intervals.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the intervals' confidence level.

        Returns
        -------
        DataFrame
            ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``, by row.
        """
        values = np.column_stack([self.predicted_mean, self.se_mean, self.conf_int(alpha)])
        header = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
        return pd.DataFrame(values, self.row_labels, header)
