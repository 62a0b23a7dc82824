"""The draws of a bootstrap, and the intervals that they give."""

from typing import ClassVar, get_args

import numpy as np
import pandas as pd
from scipy import stats

from retire import checks
from retire._typing import Floats, Interval
from retire.data.types import Matrix, Vector
from retire.inference.covariance.record import critical_value
from retire.report import summary
from retire.results.tidy import tidy_frame
from retire.specification import Specification
from retire.storage.files import Storable

INTERVALS = get_args(Interval)


class BootstrapResults(Storable, tag="bootstrap"):
    """The draws of :meth:`RetireResults.bootstrap`, and the intervals that they give.

    Attributes
    ----------
    n_boot : int
        The draws asked for.
    n_failed : int
        Those that did not converge, and are left out.
    n_groups : int, pair of int or None
        The number of clusters.
    block_length : int
        The number of neighbouring rows that share a weight.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import retire
    >>> engel = sm.datasets.engel.load_pandas().data
    >>> model = retire.RetireModel.from_formula("foodexp ~ income", engel, tau=0.9)
    >>> draws = model.fit().bootstrap(200)
    >>> draws.conf_int().loc["income"].round(2).tolist()
    [0.51, 0.66]
    """

    _saved: ClassVar = {
        "model": "model",
        "params": "_params",
        "draws": "_draws",
        "n_boot": "n_boot",
        "n_failed": "n_failed",
        "n_groups": "n_groups",
        "block_length": "block_length",
    }

    block_length = 1  # absent from format 1

    def __init__(
        self,
        model: Specification,
        params: Floats,
        draws: Floats,
        n_boot: int,
        n_groups: int | tuple[int, ...] | None,
        block_length: int = 1,
    ) -> None:
        self.block_length = block_length
        self.model, self._params, self._draws = model, params, draws
        self.n_boot, self.n_failed, self.n_groups = n_boot, n_boot - len(draws), n_groups

    def __repr__(self) -> str:
        return f"<BootstrapResults: {self.n_boot} draws, {self.n_failed} failed; see .summary()>"

    @property
    def params(self) -> Vector:
        """The original estimates."""
        return self.model.dataset.by_term(self._params)

    @property
    def draws(self) -> Matrix:
        """The coefficients: a row per draw, a column per term."""
        return self.model.dataset.by_term(self._draws.T).T

    @property
    def bse(self) -> Vector:
        """The standard deviations of the draws."""
        return self.model.dataset.by_term(self._draws.std(axis=0, ddof=1))

    def cov_params(self) -> Matrix:
        """The covariance of the draws."""
        return self.model.dataset.by_term(
            np.atleast_2d(np.cov(self._draws.T)), self.model.exog_names
        )

    def conf_int(self, alpha: float = 0.05, method: Interval = "percentile") -> Matrix:
        """Return the bootstrap's confidence intervals.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the intervals' confidence level.
        method : {"percentile", "pivotal", "normal"}, default "percentile"
            The draws' quantiles, those mirrored about the estimate, or the estimate plus and
            minus a multiple of ``bse``.

        Returns
        -------
        DataFrame or ndarray
            A row per term, with its lower and upper end.
        """
        z = critical_value(alpha, None)
        bounds = np.quantile(self._draws, [alpha / 2, 1 - alpha / 2], axis=0).T
        if checks.choice("method", method, INTERVALS) == "pivotal":
            bounds = 2 * self._params[:, None] - bounds[:, ::-1]
        elif method == "normal":
            bounds = self._params[:, None] + np.outer(self.bse, [-z, z])
        return self.model.dataset.by_term(bounds)

    def summary_frame(self, alpha: float = 0.05, method: Interval = "percentile") -> pd.DataFrame:
        """Tabulate the estimates with the bootstrap's errors and intervals.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the intervals' confidence level.
        method : {"percentile", "pivotal", "normal"}, default "percentile"
            The draws' quantiles, those mirrored about the estimate, or the estimate plus and
            minus a multiple of ``bse``.

        Returns
        -------
        DataFrame
            ``coef``, ``std_err``, ``lower`` and ``upper``, by term.
        """
        values = np.column_stack([self._params, self.bse, self.conf_int(alpha, method)])
        return pd.DataFrame(values, self.model.exog_names, ["coef", "std_err", "lower", "upper"])

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the estimates, with the bootstrap's errors and percentile intervals.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the intervals' confidence level.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_error``, ``statistic``, ``p_value``, ``conf_low`` and
            ``conf_high``, indexed by term. The p-values are from the normal distribution.
        """
        bse = np.asarray(self.bse)
        tvalues = self._params / bse
        return tidy_frame(
            self.model.exog_names,
            self._params,
            bse,
            tvalues,
            2 * stats.norm.sf(np.abs(tvalues)),
            self.conf_int(alpha),
        )

    def summary(self, alpha: float = 0.05, method: Interval = "percentile") -> summary.Summary:
        """Summarise the intervals, and the draws that failed.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the intervals' confidence level.
        method : {"percentile", "pivotal", "normal"}, default "percentile"
            The draws' quantiles, those mirrored about the estimate, or the estimate plus and
            minus a multiple of ``bse``.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            It prints, and exports to HTML, LaTeX and CSV.
        """
        return summary.of_bootstrap(self, alpha, method)
