"""The result of an unpenalised fit, with statsmodels' inference."""

import copy
from abc import ABC
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, ClassVar, NoReturn, cast

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base import wrapper

from retire import checks
from retire._typing import BiasCorrection, CovType, Floats
from retire.data.partitions.graph import is_dask
from retire.data.types import Factors, Frame, Matrix, PerRow, Seed, Vector
from retire.design.interface import Design
from retire.design.matrices import find
from retire.estimation import refit
from retire.estimation.diagnostics import check_share, check_shortfall
from retire.estimation.record import Estimate
from retire.inference import shortfall
from retire.inference.covariance import TYPES
from retire.inference.covariance.record import critical_value
from retire.inference.half_panel import Correction
from retire.report import maketables, summary
from retire.report.layout import FrameSummary
from retire.results.bootstrap import BootstrapResults
from retire.results.common import SAVED, BaseResults
from retire.results.hypotheses import Hypotheses
from retire.results.prediction import PredictionResults
from retire.results.smooths import SmoothTerms
from retire.solvers.solution import Solution, SolvedFit
from retire.specification import NO_LIKELIHOOD, Specification
from retire.storage.files import File, Storable
from retire.storage.format2 import SavedState


def _one_or_pair(counts: tuple[int, ...]) -> int | tuple[int, ...] | None:
    return counts[0] if len(counts) == 1 else counts or None


class RetireResults(BaseResults, Hypotheses, SmoothTerms, ABC, tag="fit"):
    """The result of :meth:`RetireModel.fit`, with statsmodels' methods for inference.

    Attributes
    ----------
    nobs : int
        The number of rows with a positive weight.
    df_model, df_resid : int
        The columns without the constant, and the rows minus the columns. Absorbed levels count.
    method : str
        The solver.
    quantile_level : float or None
        The share of rows given to :meth:`RetireModel.fit_at_quantile`, if the fit came from there.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import retire
    >>> engel = sm.datasets.engel.load_pandas().data
    >>> model = retire.RetireModel.from_formula("foodexp ~ income", engel, tau=0.9)
    >>> fit = model.fit()
    >>> fit.conf_int().loc["income"].round(2).tolist()
    [0.47, 0.74]
    >>> fit.predict({"income": [1000]}).round().tolist()
    [711.0]
    """

    scale = 1.0
    _saved: ClassVar = {
        **SAVED,
        **{name: name for name in ("method", "k_constant", "df_model", "df_resid", "covariance")},
        "fit": "_fit",
        "use_t": "_use_t",
        "correction": "correction",
        "quantile_level": "quantile_level",
    }
    correction: Correction | None = None  # absent from older files, like the next
    quantile_level: float | None = None
    _derived: ClassVar = ("_cache",)

    def __init__(
        self, model: Specification, estimate: Estimate, method: str, use_t: bool | None
    ) -> None:
        super().__init__(model, estimate.solution)
        self.method, self._use_t, self.k_constant = method, use_t, model.k_constant
        self.df_model, self.df_resid = model.df_model, model.df_resid
        self.correction, self.quantile_level = estimate.correction, estimate.quantile_level
        self._hold(estimate)

    def _hold(self, estimate: Estimate) -> None:
        self._fit: SolvedFit | None = replace(estimate.fit, sandwich=None, onward=None)
        self.covariance = estimate.covariance
        self._statistics.update(estimate.findings)

    @property
    def _estimate(self) -> Estimate:
        problem = self._problem()
        assert self._fit is not None
        parts = self.solution, self.covariance, self.correction, self.quantile_level
        return Estimate(self.model.dataset, problem, self._fit, *parts)

    def detached(self, design: Design) -> "RetireResults":
        """Return this result, with no tie to Dask rows. Every fit has already done this.

        Parameters
        ----------
        design : object
            The solver's view of the rows.

        Returns
        -------
        RetireResults
            This result.
        """
        if self._fit is not None and len(self._fit.resid):
            self._hold(refit.detached(self._estimate, design))
        return self

    @classmethod
    def _from_state(cls, state: SavedState) -> "RetireResults":
        return wrap(super()._from_state(state))

    @property
    def params(self) -> Vector:
        """The coefficients."""
        return self.solution.params.copy()

    @property
    def bias_correction(self) -> BiasCorrection:
        """``"jackknife"`` if the slopes are corrected for the incidental-parameter bias."""
        return "jackknife" if self.correction else False

    @property
    def uncorrected_params(self) -> Vector:
        """The coefficients before any half-panel correction."""
        return self.correction.uncorrected.copy() if self.correction else self.params

    @property
    def use_t(self) -> bool:
        """Whether tests and intervals use the t and F distributions."""
        if self._use_t is None:
            return TYPES[self.cov_type].uses_t or self.model.dataset.absorbed is not None
        return self._use_t

    @use_t.setter
    def use_t(self, value: bool) -> None:
        self._use_t = bool(value)

    @property
    def cov_type(self) -> CovType:
        """The kind of standard errors."""
        return cast(CovType, self.covariance.cov_type)

    @property
    def cov_kwds(self) -> dict[str, Any]:
        """The covariance's settings, and a description."""
        spec = self.covariance.spec
        settings = {"description": self.covariance.description, "use_t": self.use_t}
        if spec.lag_weights is not None:
            settings["maxlags"] = len(spec.lag_weights) - 1
        if "use_correction" in TYPES[self.cov_type].keywords:
            settings["use_correction"] = spec.use_correction
        return settings

    @property
    def n_groups(self) -> int | tuple[int, ...] | None:
        """The number of clusters, or a pair for two-way clustering."""
        return _one_or_pair(self.covariance.n_groups)

    @property
    def df_resid_inference(self) -> int:
        """The degrees of freedom of t and F: ``df_resid``, or the clusters minus one.

        For the jackknife this is only their upper limit: see :attr:`df_by_term`.
        """
        return self.covariance.df_resid

    @property
    def df_by_term(self) -> Vector:
        """Each coefficient's degrees of freedom: Satterthwaite's for the jackknife."""
        df = self.covariance.df_by_term
        return (
            np.full(len(self.params), self.df_resid_inference, float) if df is None else df.copy()
        )

    @property
    def _df(self) -> Floats | None:
        return self.df_by_term if self.use_t else None

    @property
    def lone_terms(self) -> list[Hashable]:
        """The terms whose estimate rests on one row, or under the cluster jackknife one cluster.

        No standard error is valid for them.
        """
        return [self.model.exog_names[j] for j in self.covariance.lone_terms]

    @property
    def understated_terms(self) -> list[Hashable]:
        """The terms whose Bahadur errors cannot be trusted: HC3's are over a quarter larger."""
        found = self._understated
        return [name for j, name in enumerate(self.model.exog_names) if found is None or j in found]

    @property
    def has_only_bahadur_errors(self) -> bool:
        """Whether so many rows are clipped that no other type of standard error is defined."""
        return self._understated is None

    @property
    def _understated(self) -> list[int] | None:
        return self._found(
            "understated", lambda: refit.understated(self._estimate) if self._fit else []
        )

    @property
    def widened_terms(self) -> list[Hashable]:
        """The terms for whose sake the default chose the jackknife over Bahadur errors.

        Their jackknife intervals are over a quarter wider. It is empty if ``cov_type`` was given.
        """
        return [self.model.exog_names[j] for j in self.covariance.widened_terms]

    @property
    def few_cluster_terms(self) -> dict[Hashable, float]:
        """The terms that too few clusters inform, each with the effective number of those."""
        found = self._statistics.get("few clusters", [])
        return {self.model.exog_names[j]: count for j, count in found}

    @property
    def shifted_terms(self) -> pd.DataFrame:
        """The rows of :meth:`sensitivity` that are shifted by over two standard errors.

        The farthest slope is first. Unlike that method it needs no data.
        """
        found, params = self._statistics.get("shifted", []), self.solution.params
        return pd.DataFrame(
            np.reshape([[params[j], plain, shift] for j, plain, shift in found], (-1, 3)),
            pd.Index([self.model.exog_names[j] for j, _, _ in found], tupleize_cols=False),
            ["coef", "expectile", "shift"],
        )

    def _unclipped_params(self) -> Floats:
        return refit.unclipped(self._estimate).params

    @property
    def normalized_cov_params(self) -> Matrix:
        """The covariance matrix, as ``scale`` is 1."""
        return self.covariance.matrix.copy()

    @property
    def bse(self) -> Vector:
        """The standard errors."""
        if self.model.dataset.absorbed:
            maketables.show_effects()
        return np.sqrt(np.diag(self.covariance.matrix).clip(0))

    @property
    def tvalues(self) -> Vector:
        """Each coefficient over its standard error. In an exact fit that is infinite, or 0."""
        params = self.params
        with np.errstate(divide="ignore"):
            return np.divide(params, self.bse, out=np.zeros(len(params)), where=params != 0)

    @property
    def pvalues(self) -> Vector:
        """Two-sided p-values of zero coefficients."""
        size = np.abs(self.tvalues)
        return 2 * (stats.t.sf(size, self._df) if self.use_t else stats.norm.sf(size))

    @property
    def prsquared(self) -> float:
        """1 - loss / null loss, where the null fit has the same gamma and only the constant."""
        return self._found("prsquared", lambda: refit.pseudo_r_squared(self._estimate))

    @property
    def llf(self) -> NoReturn:
        """Not available, nor are ``aic`` and ``bic``: there is no likelihood."""
        raise AttributeError(NO_LIKELIHOOD)

    aic = bic = llf

    def conf_int(self, alpha: float = 0.05) -> Matrix:
        """Return Wald confidence intervals for the coefficients.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the intervals' confidence level.

        Returns
        -------
        DataFrame or ndarray
            A row per term, with its lower and upper end.
        """
        margin = critical_value(alpha, self._df) * self.bse
        return np.column_stack([self.params - margin, self.params + margin])

    def expected_shortfall(
        self, exog: Frame | None = None, transform: bool = True, *, absorb: Factors | None = None
    ) -> Vector:
        """Predict the mean of the response beyond this fit (Taylor 2008).

        That is below the fit if its ``quantile_level``, or else its tau, is under 0.5. Otherwise it
        is above. It assumes that covariates move only the response's location and scale. Any bias
        from clipping carries over, magnified.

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
        Series or ndarray
            In the response's own units and sign, as the fit is.
        """
        is_upper = (self.quantile_level or self.tau) > 0.5
        anchor, tau, share = self._tail_anchor() or (self.solution, self.tau, self.share_below)
        factor = shortfall.factor(tau, share, is_upper) * (1 if is_upper else -1)
        params, effects = shortfall.excess(anchor, self._mean_fit(), factor)
        check_share(self.share_below, self._uneven_share())
        edge = self.predict(exog, transform, absorb=absorb)
        depth = self.model.dataset.predict(params, exog, transform, effects=effects, absorb=absorb)
        if not is_dask(edge):
            check_shortfall(depth)
        return edge + abs(depth) if is_upper else edge - abs(depth)

    def _tail_anchor(self) -> tuple[Solution, float, float] | None:
        if not (self.quantile_level and self.model.dataset.has_data):
            return self._statistics.get("tail anchor")
        return self._found(
            "tail anchor", lambda: refit.tail_anchor(self._estimate, self.share_below)
        )

    def _uneven_share(self) -> tuple[float, float] | None:
        if not self.model.dataset.has_data:
            return self._statistics.get("uneven share")
        return self._found(
            "uneven share", lambda: refit.uneven_share(self._estimate, self.share_below)
        )

    def _mean_fit(self) -> Solution:
        return self._found("mean fit", lambda: refit.at_the_mean(self._estimate))

    def get_robustcov_results(
        self, cov_type: CovType = "HC1", use_t: bool | None = None, **cov_kwds: Any
    ) -> "RetireResults":
        """Return the same fit with another type of standard errors.

        Parameters
        ----------
        cov_type : str, default "HC1"
            Any type that :meth:`RetireModel.fit` takes, such as "HC3", "cluster" or "jackknife".
        use_t : bool, optional
            Use t and F distributions. By default the jackknife does, and other types do as this
            fit was asked to.
        **cov_kwds
            The settings of that type, such as ``groups`` or ``maxlags``.

        Returns
        -------
        RetireResults
            A new result. This one is unchanged.
        """
        other = refit.with_covariance(self._estimate, cov_type, cov_kwds)
        if use_t is not None:
            use_t = checks.flag("use_t", use_t)
        elif not TYPES[other.covariance.cov_type].uses_t:
            use_t = self._use_t
        return wrap(RetireResults(self.model, other, self.method, use_t))

    def get_prediction(
        self,
        exog: Frame | None = None,
        transform: bool = True,
        weights: Any = None,
        row_labels: Any = None,
        *,
        absorb: Factors | None = None,
    ) -> PredictionResults:
        """Predict the conditional expectile, with its standard error and interval.

        Parameters
        ----------
        exog : frame, dict or array, optional
            New data, by default the model's own. A frame's columns are matched by name.
        transform : bool, default True
            For a formula model, whether ``exog`` holds the variables, or is a design matrix.
        weights : array_like, optional
            They change nothing. In statsmodels they only widen the interval for a new observation,
            which an expectile does not give.
        row_labels : array_like, optional
            Labels to use in place of the rows' index.
        absorb : array_like or frame, optional
            The new rows' labels for the absorbed factors, unless ``exog`` has such columns.

        Returns
        -------
        PredictionResults
            The predictions and their errors. With absorbed effects, those include the effects' own
            noise, and need the fitted data.
        """
        data = self.model.dataset
        matrix, index = data.matrix(exog, transform)
        known = ~find(matrix, np.isnan)[0]
        predicted = np.where(known, matrix @ self.params, np.nan)
        if data.absorbed and self.solution.effects is not None:
            codes, has_effect = data.level_codes(exog, transform, absorb, index, known)
            known, variances = known & has_effect, np.full(len(known), np.nan)
            predicted = np.where(
                known, predicted + self.solution.effects[codes].sum(axis=1), np.nan
            )
            variances[known] = refit.variances_with_effects(
                self._estimate, matrix[known], codes[known]
            )
            df: Any = self.df_resid_inference
        elif absorb is not None:
            raise ValueError("absorb labels the rows of exog, for a model with absorbed effects.")
        else:
            variances = self.covariance.variance_of(matrix)
            df = self.covariance.df_of(matrix) if self.use_t else 0
        if row_labels is not None:
            index = pd.Index(row_labels)
            if len(index) != matrix.shape[0]:
                raise ValueError(f"row_labels has {len(index)} labels for {matrix.shape[0]} rows.")
        return PredictionResults(predicted, np.sqrt(variances), index, df if self.use_t else None)

    def bootstrap(
        self,
        n_boot: int = 1000,
        groups: PerRow | None = None,
        n_jobs: int | None = None,
        random_state: Seed = 0,
    ) -> BootstrapResults:
        """Refit under random weights, at this fit's gamma.

        The weights follow this fit's covariance: its clusters share one, and so do blocks of
        neighbouring rows after HAC. After ``fit_at_quantile``, each draw solves for its own tau.

        Parameters
        ----------
        n_boot : int, default 1000
            The number of draws.
        groups : array_like or str, optional
            Cluster labels or their column's name, in place of the fit's own clusters or blocks.
        n_jobs : int, optional
            The number of joblib workers, threads by default. It does not change the answer.
        random_state : int, Generator or None, default 0
            The seed.

        Returns
        -------
        BootstrapResults
            The draws, with their errors and intervals.
        """
        draws, multipliers = refit.draws(self._estimate, n_boot, groups, n_jobs, random_state)
        n_groups = _one_or_pair(tuple(int(codes.max()) + 1 for codes in multipliers.groups))
        return BootstrapResults(
            self.model.without_data(),
            self.params,
            draws,
            int(n_boot),
            n_groups,
            multipliers.block_length,
        )

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        slim: bool = False,
    ) -> summary.Summary:
        """Summarise the fit in statsmodels' layout.

        Parameters
        ----------
        yname : str, optional
            A name for the response.
        xname : list of str, optional
            Names for the columns.
        title : str, optional
            A title.
        alpha : float, default 0.05
            One minus the intervals' confidence level.
        slim : bool, default False
            Show fewer facts above the coefficients.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            It prints, and exports to HTML, LaTeX and CSV.
        """
        return summary.of_fit(self, yname, xname, title, alpha, checks.flag("slim", slim))

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> FrameSummary:
        """Summarise the fit in statsmodels' second layout, whose tables are frames.

        Parameters
        ----------
        yname : str, optional
            A name for the response.
        xname : list of str, optional
            Names for the columns.
        title : str, optional
            A title.
        alpha : float, default 0.05
            One minus the intervals' confidence level.
        float_format : str, default "%.4f"
            The format of the numbers.

        Returns
        -------
        statsmodels.iolib.summary2.Summary
            It prints, and exports to HTML, LaTeX and CSV.
        """
        return summary.as_frames(self, yname, xname, title, alpha, float_format)

    def remove_data(self) -> None:
        """Drop everything that has a value per row. Estimates, summaries and predictions remain."""
        _ = self.prsquared, self.understated_terms  # the summary needs them, and they need the data
        if self.quantile_level and self._fit:  # for expected_shortfall
            self._mean_fit()
            self._tail_anchor()
            self._uneven_share()
        super().remove_data()
        self._fit, self.covariance = None, self.covariance.without_data()
        self.correction = self.correction and replace(self.correction, time=None)


class RetireResultsWrapper(wrapper.ResultsWrapper):
    """Labels the arrays that statsmodels' methods need bare. Reporting tools expect it."""

    _wrap_attrs: ClassVar = {
        **dict.fromkeys(["params", "bse", "tvalues", "pvalues", "df_by_term"], "columns"),
        "uncorrected_params": "columns",
        "normalized_cov_params": "cov",
    }
    _wrap_methods: ClassVar = {"conf_int": "columns"}

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return self._results.__reduce_ex__(protocol)

    def __copy__(self) -> RetireResults:
        return wrap(copy.copy(self._results))

    def __repr__(self) -> str:
        return repr(self._results)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("_results", "__doc__"):
            object.__setattr__(self, name, value)
        else:
            setattr(self._results, name, value)

    def cov_params(self, *args: Any, **kwargs: Any) -> Matrix:
        """The covariance of the coefficients, or of combinations of them, as in statsmodels."""
        cov = self._results.cov_params(*args, **kwargs)
        return cov if args or kwargs else self.model.data.wrap_output(cov, "cov")

    def save(self, fname: File, remove_data: bool = False) -> None:
        Storable.save(self, fname, remove_data)


wrapper.populate_wrapper(RetireResultsWrapper, RetireResults)
RetireResults.register(
    RetireResultsWrapper
)  # so isinstance accepts the class that the manual names


def wrap(results: RetireResults) -> RetireResults:
    return RetireResultsWrapper(results)
