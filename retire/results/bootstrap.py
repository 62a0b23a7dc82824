"""The draws of a bootstrap, and the intervals that they give."""

from typing import TYPE_CHECKING, ClassVar, get_args

import numpy as np
import pandas as pd

from retire import checks
from retire._typing import Floats, Interval
from retire.data.types import Matrix, Vector
from retire.inference.covariance import critical_value
from retire.report import summary
from retire.storage.files import Storable

if TYPE_CHECKING:
    from retire.model import RetireModel

INTERVALS = get_args(Interval)


class BootstrapResults(Storable, tag="bootstrap"):
    """A multiplier bootstrap.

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
        model: "RetireModel",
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
        """Return intervals: a row per term, with its lower and upper end.

        Parameters
        ----------
        alpha : float, default 0.05
            The level is ``1 - alpha``.
        method : {"percentile", "pivotal", "normal"}, default "percentile"
            The draws' quantiles, those mirrored about the estimate, or the estimate plus and minus
            a multiple of ``bse``.
        """
        z = critical_value(alpha, None)
        bounds = np.quantile(self._draws, [alpha / 2, 1 - alpha / 2], axis=0).T
        if checks.choice("method", method, INTERVALS) == "pivotal":
            bounds = 2 * self._params[:, None] - bounds[:, ::-1]
        elif method == "normal":
            bounds = self._params[:, None] + np.outer(self.bse, [-z, z])
        return self.model.dataset.by_term(bounds)

    def summary_frame(self, alpha: float = 0.05, method: Interval = "percentile") -> pd.DataFrame:
        """A frame with ``coef``, ``std_err``, ``lower`` and ``upper``."""
        values = np.column_stack([self._params, self.bse, self.conf_int(alpha, method)])
        return pd.DataFrame(values, self.model.exog_names, ["coef", "std_err", "lower", "upper"])

    def summary(self, alpha: float = 0.05, method: Interval = "percentile") -> summary.Summary:
        """Summarise the intervals, and the draws that failed."""
        return summary.of_bootstrap(self, alpha, method)
