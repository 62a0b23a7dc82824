"""Fits at several taus, with their joint covariance."""

import copy
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults
from statsmodels.tools.sm_exceptions import ValueWarning

from retire import checks
from retire._typing import Cells, Floats, Mask
from retire.data import slices
from retire.data.partitions.graph import is_dask
from retire.data.smooths import basis_columns
from retire.data.types import Factors, Frame, Matrix, Terms, Vector
from retire.design.matrices import dense
from retire.inference.bands import alpha_along, pointwise_alphas
from retire.inference.covariance.record import critical_value, joint_df
from retire.inference.wald import equality_contrasts, wald_statistic
from retire.options.columns import selected_columns
from retire.report import curves, plots
from retire.report.table import RegressionTable, table
from retire.results.common import Explaining
from retire.results.fit import RetireResults
from retire.results.prediction import PredictionResults
from retire.specification import Specification
from retire.storage.files import Storable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ROUNDING = 1e-9


class ExpectileProcess(Storable, Explaining, tag="process"):
    """Fits of one model at several taus, from :meth:`RetireModel.fit_expectiles`.

    ``process[tau]`` is one :class:`RetireResults`, and iterating gives each in turn. From
    :meth:`RetireModel.fit_at_quantile`, the quantile levels label the fits in place of their taus.

    Attributes
    ----------
    taus : ndarray
        The taus, in the order given.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import retire
    >>> engel = sm.datasets.engel.load_pandas().data
    >>> model = retire.RetireModel.from_formula("foodexp ~ income", engel, tau=0.9)
    >>> process = model.fit_expectiles([0.1, 0.5, 0.9])
    >>> print(f"p = {process.test_equal_slopes().pvalue:.2f}")
    p = 0.01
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
        model: Specification,
        fits: Sequence[RetireResults],
        cov: Floats,
        least_squares: Floats,
    ) -> None:
        self.model, self._fits, self._cov, self._ols = model, list(fits), cov, least_squares
        self.taus, self.nobs = np.array([fit.tau for fit in fits]), model.nobs

    def _lacks(self, name: str) -> str | None:
        if hasattr(RetireResults, name):
            return f"`{name}` belongs to one fit. Pick a tau, as in process[{self._index[0]:g}]."
        return None

    def __len__(self) -> int:
        return len(self._fits)

    def __iter__(self) -> Iterator[RetireResults]:
        return iter(self._fits)

    def __getitem__(self, tau: float) -> RetireResults:
        matches = np.flatnonzero(np.isclose(self._index, tau, rtol=0, atol=5e-13))
        if len(matches) == 0:
            name, known = self._index.name, checks.listing(self._index)
            raise KeyError(f"{name}={tau} was not fitted. The {name}s are {known}.")
        return self._fits[matches[0]]

    def __repr__(self) -> str:
        return f"<ExpectileProcess: taus {checks.listing(self.taus)}; see .table()>"

    @property
    def _index(self) -> pd.Index:
        if self._fits[0].quantile_level:
            return pd.Index([fit.quantile_level for fit in self._fits], name="level")
        return pd.Index(self.taus, name="tau")

    def _matrix(self, name: str) -> Floats:
        return np.column_stack([getattr(fit, name) for fit in self._fits])

    def _by_tau(self, name: str) -> Any:
        values = np.array([getattr(fit, name) for fit in self._fits])
        return values if self.model.dataset.labels is None else pd.Series(values, self._index)

    @property
    def params(self) -> Matrix:
        """The coefficients: a row per term, a column per tau."""
        return self.model.dataset.by_term(self._matrix("params"), self._index)

    @property
    def bse(self) -> Matrix:
        """The standard errors: a row per term, a column per tau."""
        return self.model.dataset.by_term(self._matrix("bse"), self._index)

    @property
    def pvalues(self) -> Matrix:
        """The two-sided p-values of zero coefficients: a row per term, a column per tau."""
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
    def smooths(self) -> pd.DataFrame:
        """Each fit's :attr:`RetireResults.smooths`, indexed by tau and term."""
        return pd.concat(
            [fit.smooths for fit in self._fits], keys=self._index, names=[self._index.name]
        )

    @property
    def gammas(self) -> Vector:
        """Each fit's gamma."""
        return self._by_tau("gamma")

    @property
    def converged(self) -> pd.Series | Mask:
        """Whether each fit converged."""
        return self._by_tau("converged")

    @property
    def share_below(self) -> Vector:
        """Each fit's share of rows below it: the quantile level of that expectile."""
        return self._by_tau("share_below")

    @property
    def clipping_bias(self) -> Vector:
        """Each fit's shift from clipping, in standard errors."""
        return self._by_tau("clipping_bias")

    def sensitivity(self) -> pd.DataFrame:
        """Each fit's :meth:`RetireResults.sensitivity`, indexed by tau and term."""
        frames = [fit.sensitivity() for fit in self._fits]
        return pd.concat(frames, keys=self._index, names=[self._index.name, "term"])

    def cov_params(self) -> Matrix:
        """The joint covariance, ordered by tau and then by term."""
        if self.model.dataset.labels is None:
            return self._cov.copy()
        return pd.DataFrame(self._cov, self._joint_index, self._joint_index, copy=True)

    def conf_int(self, alpha: float = 0.05, simultaneous: bool = False) -> pd.DataFrame:
        """Return Wald intervals, with a row per tau and term.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus their confidence level.
        simultaneous : bool, default False
            Widen each term's intervals, so that they cover at all the taus at once (sup-t).

        Returns
        -------
        DataFrame
            ``lower`` and ``upper``, indexed by ``tau`` and ``term``.
        """
        bands = self._bands(alpha, simultaneous, list(range(len(self.model.exog_names))))
        return pd.DataFrame(bands.reshape(-1, 2), self._joint_index, ["lower", "upper"])

    def _bands(self, alpha: float, simultaneous: bool, columns: list[int]) -> Floats:
        """By tau, column and end."""
        alphas = np.full(len(columns), checks.number("alpha", alpha, 0, 1))
        df = self._matrix("df_by_term")[columns] if self._fits[0].use_t else None
        if checks.flag("simultaneous", simultaneous):
            p = len(self.model.exog_names)
            blocks = np.array([self._cov[j::p, j::p] for j in columns])
            alphas = pointwise_alphas(blocks, None if df is None else df.min(axis=1), alpha)
        values = [critical_value(a, None if df is None else df[k]) for k, a in enumerate(alphas)]
        margins = np.reshape(values, (len(columns), -1)) * self._matrix("bse")[columns]
        params = self._matrix("params")[columns]
        return np.transpose([params - margins, params + margins])

    @property
    def _joint_index(self) -> pd.MultiIndex:
        terms = pd.Index(self.model.exog_names, tupleize_cols=False)
        return pd.MultiIndex.from_product([self._index, terms], names=[self._index.name, "term"])

    def _columns(self, terms: Any) -> list[int]:
        if terms is not None:
            return selected_columns(terms, self.model.dataset)
        data = self.model.dataset
        skipped = {data.constant, *basis_columns(data.smooths)}
        return [j for j in range(len(data.names)) if j not in skipped]

    def test_equal_slopes(self, terms: Terms | None = None) -> ContrastResults:
        """Test that coefficients are the same at every tau (Newey and Powell, 1987).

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
            raise ValueError(
                "test_equal_slopes needs at least two taus and one slope outside a smooth."
            )
        data = self.model.dataset
        if terms is None and data.k_constant and data.constant < 0 and not data.absorbed:
            raise ValueError(
                "The columns combine to a constant, which must differ across taus. Name the "
                "slopes in terms, or write the model with an intercept."
            )
        contrasts = equality_contrasts(len(self), len(self.model.exog_names), columns)
        statistic, rank = wald_statistic(contrasts, self._matrix("params").ravel("F"), self._cov)
        if rank == 0:
            raise ValueError("The fits are exact, so there is no sampling error to test against.")
        if rank < len(contrasts):
            checks.warn(
                f"The {len(contrasts)} constraints have a covariance of rank {rank}, so the test "
                "is unreliable. Test fewer terms or taus, or use more clusters.",
                ValueWarning,
            )
        if self._fits[0].use_t:
            df = joint_df([fit.covariance for fit in self._fits], self._cov, contrasts)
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
        """Predict each fitted expectile.

        Parameters
        ----------
        exog : frame, dict or array, optional
            New data, by default the model's own. A frame's columns are matched by name.
        transform : bool, default True
            For a formula model, whether ``exog`` holds the variables, or is a design matrix.
        noncrossing : bool, default False
            Sort each row's predictions, so that they rise with tau.
        absorb : array_like or frame, optional
            The new rows' labels for the absorbed factors, unless ``exog`` has such columns.

        Returns
        -------
        DataFrame or ndarray
            A row for each row of the data, and a column for each tau.
        """
        params = self._matrix("params")
        predicted = self.model.dataset.predict(
            params, exog, transform, self._index, effects=self._effects, absorb=absorb
        )
        if checks.flag("noncrossing", noncrossing):
            if is_dask(predicted):
                raise ValueError(
                    "noncrossing=True does not take Dask data. Compute the rows first."
                )
            predicted[:] = np.sort(predicted, axis=1)[:, self.taus.argsort().argsort()]
        elif not is_dask(predicted):
            self._check_order(np.asarray(predicted), getattr(predicted, "index", None))
        return predicted

    def _check_order(self, predicted: Floats, index: pd.Index | None) -> None:
        ordered = predicted[:, self.taus.argsort()]
        rounding = _ROUNDING * np.abs(ordered).max(axis=1, keepdims=True)
        if len(crossed := np.flatnonzero((np.diff(ordered, axis=1) < -rounding).any(axis=1))):
            checks.warn(
                f"The fits cross in {checks.rows(crossed if index is None else index[crossed])}, "
                "where a higher tau predicts a lower value. Use predict(noncrossing=True), or the "
                "model's fit_distribution()."
            )

    def get_prediction(
        self, exog: Frame | None = None, transform: bool = True, *, absorb: Factors | None = None
    ) -> PredictionResults:
        """Predict each fitted expectile, with its standard error and interval.

        Parameters
        ----------
        exog : frame, dict or array, optional
            New data, by default the model's own. A frame's columns are matched by name.
        transform : bool, default True
            For a formula model, whether ``exog`` holds the variables, or is a design matrix.
        absorb : array_like or frame, optional
            The new rows' labels for the absorbed factors, unless ``exog`` has such columns.

        Returns
        -------
        PredictionResults
            All rows at the first tau, then at the next. Its ``summary_frame()`` is indexed by
            tau and row.
        """
        each = [fit.get_prediction(exog, transform, absorb=absorb) for fit in self._fits]
        self._check_order(np.column_stack([own.predicted for own in each]), each[0].row_labels)
        return PredictionResults.stacked(each, self._index)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the coefficients, with a row for each tau and term.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the intervals' confidence level.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_error``, ``statistic``, ``p_value``, ``conf_low`` and
            ``conf_high``, indexed by tau and term.
        """
        return pd.concat(
            [fit.tidy(alpha) for fit in self._fits], keys=self._index, names=[self._index.name]
        )

    def table(self, cells: Cells = "ci", **table_options: Any) -> RegressionTable:
        """Set the fits side by side, with a column for each tau.

        Parameters
        ----------
        cells : {"ci", "se", "coef"}, default "ci"
            Estimate and interval; estimate with stars over its standard error; or the estimate
            alone.
        **table_options
            The keywords of :func:`retire.table`, such as ``keep``, ``labels`` and ``digits``.

        Returns
        -------
        RegressionTable
            It prints, and exports to LaTeX, HTML, Markdown and CSV.
        """
        return table(self._fits, cells, **table_options)

    def summary(self) -> RegressionTable:
        """Return a table of the estimates and their intervals, with a column for each tau."""
        return self.table()

    def plot(
        self,
        terms: Terms | None = None,
        alpha: float = 0.05,
        ax: "Axes | Sequence[Axes] | None" = None,
        *,
        simultaneous: bool = False,
        max_terms: int | None = 16,
    ) -> "Figure":
        """Draw each coefficient against tau, with its band and the OLS estimate.

        Parameters
        ----------
        terms : str or list, optional
            By default all but the constant.
        alpha : float, default 0.05
            One minus the band's confidence level.
        ax : Axes or array of Axes, optional
            One for each coefficient.
        simultaneous : bool, default False
            Widen each term's band, so that it covers at all the taus at once.
        max_terms : int or None, default 16
            The most panels in a new figure, unless ``terms`` lists more. Narrower terms go
            first, and the figure says how many are left out. None draws all.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, with a panel for each coefficient.
        """
        columns, order = self._columns(terms) or [0], np.argsort(self.taus)
        n_asked = len(columns)
        if ax is None and max_terms is not None:
            listed = len(terms) if isinstance(terms, Sequence) and not isinstance(terms, str) else 1
            columns = self._narrowest(columns, max(checks.count("max_terms", max_terms), listed))
        bands = self._bands(alpha, simultaneous, columns)[order]
        params = self._matrix("params")[:, order]
        panels = [
            plots.Panel(str(self.model.exog_names[j]), params[j], bands[:, k], self._ols[j])
            for k, j in enumerate(columns)
        ]
        kind = f"{100 * (1 - alpha):g}% {'simultaneous' if simultaneous else 'pointwise'} band"
        return plots.process(self.taus[order], panels, kind, n_asked, ax)

    def plot_curves(
        self,
        x: str,
        at: Mapping[str, Any] | None = None,
        alpha: float | None = 0.05,
        simultaneous: bool = False,
        ax: "Axes | None" = None,
        *,
        data: Frame | None = None,
    ) -> "Figure":
        """Draw each fitted expectile against one variable, over the data.

        Parameters
        ----------
        x : str
            The variable on the horizontal axis.
        at : mapping, optional
            Values for other variables. The rest are held at their median or their commonest level,
            and only the rows at those levels are drawn.
        alpha : float or None, default 0.05
            One minus the bands' confidence level. None draws no bands.
        simultaneous : bool, default False
            Widen each band, so that it covers the whole curve at once.
        ax : Axes, optional
            Where to draw. By default, in a new figure.
        data : frame, optional
            Rows to draw and to take those values from, in place of the fitted ones. A fit on Dask,
            or without its data, needs them.

        Returns
        -------
        matplotlib.figure.Figure
            The figure drawn in.
        """
        along, dataset = slices.along(self.model.dataset, x, at, data), self.model.dataset
        if checks.flag("simultaneous", simultaneous) and dataset.absorbed:
            raise ValueError("simultaneous=True does not take absorbed effects. Use plot_smooths.")
        fits, bands = sorted(self._fits, key=lambda fit: fit.tau), []
        for fit in fits if alpha is not None else ():
            own, found = checks.number("alpha", alpha, 0, 1), fit.get_prediction(along.rows)
            if simultaneous:
                df = float(np.median(fit.df_by_term)) if fit.use_t else None
                own = alpha_along(
                    dense(dataset.matrix(along.rows, True)[0]), fit.covariance.matrix, df, own
                )
            bands.append(found.conf_int(own))
        fitted = {
            f"{self._index.name} = {fit.quantile_level or fit.tau:g}": np.asarray(
                fit.predict(along.rows)
            )
            for fit in fits
        }
        return curves.over_data(along, fitted, bands, ax)

    def _narrowest(self, columns: list[int], count: int) -> list[int]:
        """A factor's hundreds of dummies must not crowd out the other terms."""
        terms = self.model.dataset.encoder.term_columns().values()
        widths = {j: len(found) for found in terms for j in found}
        chosen = set(sorted(columns, key=widths.__getitem__)[:count])
        return [j for j in columns if j in chosen]

    def remove_data(self) -> None:
        """Drop everything that has a value per row. Tables, tests, plots and predictions remain."""
        self.model = self.model.without_data()
        self._fits = [copy.copy(fit) for fit in self._fits]
        for fit in self._fits:
            fit.remove_data()
