"""Fits at several levels, with their joint covariance."""

import copy
from collections.abc import Hashable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults
from statsmodels.tools.sm_exceptions import ValueWarning

from retire import checks, options
from retire._typing import Cells, Floats, Mask
from retire.data.types import Factors, Frame, Matrix, Terms, Vector
from retire.inference.covariance import joint_df
from retire.inference.wald import equality_contrasts, wald_statistic
from retire.report import plots
from retire.report.table import RegressionTable, table
from retire.results.fit import RetireResults
from retire.storage.files import Storable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from retire.model import RetireModel


class ExpectileProcess(Storable, tag="process"):
    """Fits at several levels. ``process[tau]`` is one :class:`RetireResults`; iterating gives each.

    Attributes
    ----------
    taus : ndarray
        The levels, in the order given.
    """

    _saved: ClassVar = {
        "model": "model",
        "fits": "_fits",
        "cov": "_cov",
        "ols": "_ols",
        "taus": "taus",
        "nobs": "nobs",
    }

    def __init__(
        self,
        model: "RetireModel",
        fits: Sequence[RetireResults],
        cov: Floats,
        least_squares: Floats,
    ) -> None:
        self.model, self._fits, self._cov, self._ols = model, list(fits), cov, least_squares
        self.taus, self.nobs = np.array([fit.tau for fit in fits]), model.nobs

    def __len__(self) -> int:
        return len(self._fits)

    def __iter__(self) -> Iterator[RetireResults]:
        return iter(self._fits)

    def __getitem__(self, tau: float) -> RetireResults:
        matches = np.flatnonzero(np.isclose(self.taus, tau, rtol=0, atol=5e-13))
        if len(matches) == 0:
            raise KeyError(f"tau={tau} was not fitted. The levels are {checks.listing(self.taus)}.")
        return self._fits[matches[0]]

    def __repr__(self) -> str:
        return f"<ExpectileProcess: taus {checks.listing(self.taus)}; see .table()>"

    @property
    def _index(self) -> pd.Index:
        return pd.Index(self.taus, name="tau")

    def _matrix(self, name: str) -> Floats:
        return np.column_stack([getattr(fit, name) for fit in self._fits])

    def _by_level(self, name: str) -> Any:
        values = np.array([getattr(fit, name) for fit in self._fits])
        return values if self.model.dataset.labels is None else pd.Series(values, self._index)

    @property
    def params(self) -> Matrix:
        """The coefficients: a row per term, a column per level."""
        return self.model.dataset.by_term(self._matrix("params"), self._index)

    @property
    def bse(self) -> Matrix:
        """Their standard errors."""
        return self.model.dataset.by_term(self._matrix("bse"), self._index)

    @property
    def pvalues(self) -> Matrix:
        """Their p-values."""
        return self.model.dataset.by_term(self._matrix("pvalues"), self._index)

    @property
    def _effects(self) -> Floats | None:
        effects = [fit.solution.effects for fit in self._fits if fit.solution.effects is not None]
        return np.column_stack(effects) if effects else None

    @property
    def fixed_effects(self) -> dict[Hashable, pd.DataFrame]:
        """Each absorbed factor's effects: a row per level of the factor, a column per tau."""
        absorbed, effects = self.model.dataset.absorbed, self._effects
        return {} if not absorbed or effects is None else absorbed.by_level(effects, self._index)

    @property
    def gammas(self) -> Vector:
        """Each level's gamma."""
        return self._by_level("gamma")

    @property
    def converged(self) -> pd.Series | Mask:
        """Whether each level converged."""
        return self._by_level("converged")

    @property
    def share_below(self) -> Vector:
        """Each fit's share of rows below it: the quantile level of that expectile."""
        return self._by_level("share_below")

    @property
    def clipping_bias(self) -> Vector:
        """Each fit's shift from clipping, in standard errors."""
        return self._by_level("clipping_bias")

    def sensitivity(self) -> pd.DataFrame:
        """Each fit's :meth:`RetireResults.sensitivity`, indexed by level and term."""
        frames = [fit.sensitivity() for fit in self._fits]
        return pd.concat(frames, keys=self.taus, names=["tau", "term"])

    def cov_params(self) -> Matrix:
        """The joint covariance, ordered by level and then by term."""
        if self.model.dataset.labels is None:
            return self._cov.copy()
        index = pd.MultiIndex.from_product(
            [self.taus, self.model.exog_names], names=["tau", "term"]
        )
        return pd.DataFrame(self._cov, index, index, copy=True)

    def _columns(self, terms: Any) -> list[int]:
        if terms is not None:
            return options.selected_columns(terms, self.model.dataset)
        return [j for j in range(len(self.model.exog_names)) if j != self.model.dataset.constant]

    def test_equal_slopes(self, terms: Terms | None = None) -> ContrastResults:
        """Test that coefficients are the same at every level (Newey and Powell, 1987).

        Parameters
        ----------
        terms : str or list, optional
            The terms to test jointly, by default all but the constant.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With ``statistic`` and ``pvalue``: chi-squared, or F with ``use_t``.
        """
        columns = self._columns(terms)
        if len(self) < 2 or not columns:
            raise ValueError("test_equal_slopes needs at least two taus and one slope.")
        data = self.model.dataset
        if terms is None and data.k_constant and data.constant < 0 and not data.absorbed:
            raise ValueError(
                "The columns combine to a constant, which must differ across levels. Name the "
                "slopes in terms, or write the model with an intercept."
            )
        contrasts = equality_contrasts(len(self), len(self.model.exog_names), columns)
        statistic, rank = wald_statistic(contrasts, self._matrix("params").ravel("F"), self._cov)
        if rank == 0:
            raise ValueError("The fits are exact, so there is no sampling error to test against.")
        if rank < len(contrasts):
            checks.warn(
                f"The {len(contrasts)} constraints have a covariance of rank {rank}, so the test "
                "is unreliable. Test fewer terms or levels, or use more clusters.",
                ValueWarning,
            )
        if self._fits[0].use_t:
            df = joint_df([fit.covariance for fit in self._fits], contrasts)
            return ContrastResults(F=statistic / rank, df_num=rank, df_denom=df)
        return ContrastResults(
            statistic=statistic, df_denom=rank, distribution="chi2", distargs=(rank,)
        )

    def predict(
        self,
        exog: Frame | None = None,
        transform: bool = True,
        noncrossing: bool = False,
        *,
        absorb: Factors | None = None,
    ) -> Matrix:
        """Predict with a column per level.

        Parameters
        ----------
        exog, transform, absorb
            As for :meth:`RetireResults.predict`.
        noncrossing : bool, default False
            Sort each row's predictions, so that they rise with tau.
        """
        params = self._matrix("params")
        predicted = self.model.dataset.predict(
            params, exog, transform, self._index, effects=self._effects, absorb=absorb
        )
        if checks.flag("noncrossing", noncrossing):
            predicted[:] = np.sort(predicted, axis=1)[:, self.taus.argsort().argsort()]
        return predicted

    def table(self, cells: Cells = "ci", **table_options: Any) -> RegressionTable:
        """Return a table with a column per level. See :func:`retire.table`."""
        return table(self._fits, cells, **table_options)

    def summary(self) -> RegressionTable:
        """The same as ``table()``."""
        return self.table()

    def plot(
        self,
        terms: Terms | None = None,
        alpha: float = 0.05,
        ax: "Axes | Sequence[Axes] | None" = None,
    ) -> "Figure":
        """Draw each coefficient against tau, with its pointwise band and the OLS estimate.

        Parameters
        ----------
        terms : str or list, optional
            By default all but the constant.
        alpha : float, default 0.05
            The band has level ``1 - alpha``.
        ax : Axes or array of Axes, optional
            One for each coefficient.

        Returns
        -------
        matplotlib.figure.Figure
        """
        columns, order = self._columns(terms) or [0], np.argsort(self.taus)
        bands = np.array([self._fits[k].conf_int(alpha) for k in order])
        params = self._matrix("params")[:, order]
        panels = [
            plots.Panel(str(self.model.exog_names[j]), params[j], bands[:, j], self._ols[j])
            for j in columns
        ]
        return plots.process(self.taus[order], panels, 1 - alpha, ax)

    def remove_data(self) -> None:
        """Drop everything that has a value per row. Tables, tests, plots and predictions remain."""
        self.model = self.model.without_data()
        self._fits = [copy.copy(fit) for fit in self._fits]
        for fit in self._fits:
            fit.remove_data()
