"""The result of an unpenalised fit, with statsmodels' inference."""

import copy
from abc import ABC
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, NoReturn, cast

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base import wrapper

from retire import checks, limits, options
from retire._typing import BiasCorrection, CovType, Floats
from retire.data.partitions.graph import is_dask
from retire.data.types import Factors, Frame, Matrix, PerRow, Seed, Vector
from retire.design.interface import Design
from retire.design.matrices import find
from retire.design.partitioned.design import PartitionedDesign
from retire.design.problem import Problem
from retire.inference import bootstrap, share_below, shortfall
from retire.inference.covariance import (
    Covariance,
    critical_value,
    is_unchecked,
    understated_terms,
)
from retire.inference.half_panel import Correction
from retire.parallel import with_own_threads
from retire.report import summary
from retire.report.layout import FrameSummary
from retire.results import partitioned, scrutiny
from retire.results.bootstrap import BootstrapResults
from retire.results.checked import Corrected, checked_correction, checked_design, checked_estimate
from retire.results.common import SAVED, SingleFit
from retire.results.diagnostics import check_convergence, check_draws, check_share, check_shortfall
from retire.results.hypotheses import Hypotheses
from retire.results.prediction import PredictionResults
from retire.solvers.solution import Fit, Solution
from retire.solvers.unpenalized import STRICT, null_loss
from retire.storage.files import File, Storable
from retire.storage.format2 import State

if TYPE_CHECKING:
    from retire.model import RetireModel


NO_LIKELIHOOD = (
    "An expectile regression assumes no distribution, so it has no likelihood, AIC or BIC. Compare "
    "fits by prsquared, a Wald test or cross-validation."
)


def _one_or_pair(counts: tuple[int, ...]) -> int | tuple[int, ...] | None:
    return counts[0] if len(counts) == 1 else counts or None


class RetireResults(SingleFit, Hypotheses, ABC, tag="fit"):
    """An unpenalised fit. It has statsmodels' inference methods, such as ``t_test``.

    Attributes
    ----------
    params : Series or ndarray
        The coefficients.
    nobs : int
        The number of rows with a positive weight.
    df_model, df_resid : int
        The columns without the constant, and the rows minus the columns. Absorbed levels count.
    method : str
        The solver.
    quantile_level : float or None
        The level given to :meth:`RetireModel.fit_at_quantile`, if the fit came from there.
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
        self,
        model: "RetireModel",
        fit: Fit,
        covariance: Covariance,
        method: str,
        use_t: bool | None,
        solution: Solution | None = None,
        correction: Correction | None = None,
        quantile_level: float | None = None,
        findings: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(model, solution or fit.solution)
        self._statistics.update(findings or {})
        self.correction, self.quantile_level = correction, quantile_level
        self.method, self.k_constant = method, model.k_constant
        self.df_model, self.df_resid = model.df_model, model.df_resid
        self._fit: Fit | None = replace(fit, sandwich=None, onward=None)
        self.covariance, self._use_t = covariance, use_t

    def detached(self, design: Design) -> "RetireResults":
        """This result, with what it needs of partitioned rows worked out, and no tie to them."""
        if isinstance(design, PartitionedDesign) and self._fit is not None:
            arguments = self._fit, self.covariance, bool(self.k_constant)
            self._statistics.update(partitioned.statistics(self._problem(), design, *arguments))
            self._fit = replace(self._fit, resid=np.empty(0))
            self.covariance = replace(self.covariance, spec=self.covariance.without_data().spec)
        return self

    @classmethod
    def _from_state(cls, state: State) -> "RetireResults":
        return wrap(super()._from_state(state))

    @property
    def params(self) -> Vector:
        return self.solution.params.copy()

    @property
    def fixed_effects(self) -> dict[Hashable, pd.Series]:
        """Each absorbed factor's effects, by level. It is empty if there are none.

        The first factor's hold the constant. A later factor's first level is zero, in each
        connected set of levels.
        """
        absorbed, effects = self.model.dataset.absorbed, self.solution.effects
        return {} if absorbed is None or effects is None else absorbed.by_level(effects)

    @property
    def bias_correction(self) -> BiasCorrection:
        """``"jackknife"`` if the slopes are corrected for the incidental-parameter bias."""
        return "jackknife" if self.correction else False

    @property
    def uncorrected_params(self) -> Vector:
        """The coefficients before any such correction."""
        return self.correction.uncorrected.copy() if self.correction else self.params

    @property
    def use_t(self) -> bool:
        """Whether tests and intervals use the t and F distributions."""
        if self._use_t is None:
            return self.cov_type == "jackknife" or self.model.dataset.absorbed is not None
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
        if spec.cov_type in ("cluster", "HAC"):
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
        if "understated" not in self._statistics:
            found: list[int] | None = []
            if self._fit and is_unchecked(self.covariance, self.solution):
                design = checked_design(self._problem(), self.model.dataset)
                found = understated_terms(design, self._fit, self.bse)
            self._statistics["understated"] = found
        return self._statistics["understated"]

    @property
    def widened_terms(self) -> list[Hashable]:
        """The terms for whose sake the default chose the jackknife over Bahadur errors.

        Their jackknife intervals are over a quarter wider. It is empty if ``cov_type`` was given.
        """
        return [self.model.exog_names[j] for j in self.covariance.widened_terms]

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
        return self._refitted(replace(self._problem(), gamma=np.inf), "an infinite gamma").params

    def _refitted(self, problem: Problem, setting: str) -> Solution:
        design = checked_design(problem, self.model.dataset)
        start = design.coef(self.solution.params)
        solution = scrutiny.refitted(self.model.dataset, problem, design, start, self.correction)
        check_convergence(problem, [solution], f"The fit at {setting}")
        return solution

    def _corrected(
        self, problem: Problem, design: Design, fit: Fit, cov_type: str | None
    ) -> Corrected | None:
        """The correction that this result has, applied to another fit or covariance."""
        if self.correction is None:
            return None
        arguments = self.correction.time, STRICT, cov_type, self.correction.has_control
        return checked_correction(self.model.dataset, problem, design, [fit], *arguments)

    @property
    def normalized_cov_params(self) -> Matrix:
        """The covariance matrix, as ``scale`` is 1."""
        return self.covariance.matrix

    @property
    def bse(self) -> Vector:
        """The standard errors."""
        return np.sqrt(np.diag(self.covariance.matrix).clip(0))

    @property
    def tvalues(self) -> Vector:
        """``params / bse``. In an exact fit they are infinite, or 0 for a zero coefficient."""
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
        if "prsquared" not in self._statistics:
            problem, fit = self._problem(), self._fit
            assert fit is not None
            value = 1.0
            if not fit.solution.exact:
                resid = self._resid_in_use() if self.correction else fit.resid
                loss = problem.mean(fit.loss.value(resid, self.gamma))
                value = max(1 - loss / null_loss(problem, self.gamma, bool(self.k_constant)), 0.0)
            self._statistics["prsquared"] = value
        return self._statistics["prsquared"]

    @property
    def llf(self) -> NoReturn:
        """Not available, nor are ``aic`` and ``bic``: there is no likelihood."""
        raise AttributeError(NO_LIKELIHOOD)

    aic = bic = llf

    def conf_int(self, alpha: float = 0.05) -> Matrix:
        """Wald intervals at level ``1 - alpha``: a row per term, with its lower and upper end."""
        margin = critical_value(alpha, self._df) * self.bse
        return np.column_stack([self.params - margin, self.params + margin])

    def expected_shortfall(
        self, exog: Frame | None = None, transform: bool = True, *, absorb: Factors | None = None
    ) -> Vector:
        """Predict the mean of the response beyond this fit (Taylor 2008).

        That is below the fit if its level is under 0.5, and else above. The level is
        ``quantile_level`` if it has one, or tau. It assumes that covariates move only the
        response's location and scale. Any bias from clipping carries over, magnified.

        Parameters
        ----------
        exog, transform, absorb
            As for :meth:`predict`.

        Returns
        -------
        Series or ndarray
            In the response's own units and sign, as the fit is.
        """
        is_upper = (self.quantile_level or self.tau) > 0.5
        factor = shortfall.factor(self.tau, self.share_below, is_upper)
        params, effects = shortfall.extended(self.solution, self._mean_fit(), factor)
        check_share(self.share_below, self._uneven_share())
        edge = self.predict(exog, transform, absorb=absorb)
        beyond = self.model.dataset.predict(params, exog, transform, effects=effects, absorb=absorb)
        if not is_dask(edge):
            check_shortfall(beyond - edge if is_upper else edge - beyond)
        return beyond

    def _uneven_share(self) -> tuple[float, float] | None:
        if "uneven share" not in self._statistics and self._fit and self.model.dataset.has_data:
            design = checked_design(self._problem(), self.model.dataset)
            self._statistics["uneven share"] = share_below.uneven_share(
                design, self._fit_on(design), self.share_below, self.covariance.spec
            )
        return self._statistics.get("uneven share")

    def _fit_on(self, design: Design) -> Fit:
        """The fit, with residuals that a new design of its rows can use."""
        assert self._fit is not None
        if self.model.dataset.source:
            return replace(self._fit, resid=design.response - design.fitted(self._fit.coef))
        if self.method == "sncd":  # whose basis was another
            return replace(self._fit, coef=design.coef(self._fit.solution.params))
        return self._fit

    def _mean_fit(self) -> Solution:
        if "mean fit" not in self._statistics:
            self._statistics["mean fit"] = self._refitted(self._problem().at_level(0.5), "tau=0.5")
        return self._statistics["mean fit"]

    @with_own_threads
    def get_robustcov_results(
        self, cov_type: CovType = "HC1", use_t: bool | None = None, **cov_kwds: Any
    ) -> "RetireResults":
        """Return the same fit with other standard errors.

        Parameters
        ----------
        cov_type : str, default "HC1"
            As for :meth:`RetireModel.fit`.
        use_t : bool, optional
            By default true for the jackknife, and otherwise as this fit was asked for.
        **cov_kwds
            The options of that ``cov_type``.

        Returns
        -------
        RetireResults
        """
        problem, data = self._problem(), self.model.dataset
        spec = options.covariance(cov_type, cov_kwds, data, problem)
        design = checked_design(problem, data)
        fit = self._fit_on(design)
        corrected = self._corrected(problem, design, fit, spec.cov_type)
        (covariance,) = checked_estimate(data, design, [fit], spec, corrected).covariances
        if use_t is not None:
            use_t = checks.flag("use_t", use_t)
        elif spec.cov_type != "jackknife":
            use_t = self._use_t
        subject = data, problem, design, fit, self.solution, covariance, self.correction
        same = self.solution, self.correction, self.quantile_level
        findings = {"shifted": scrutiny.shifted_terms(*subject)}
        result = RetireResults(self.model, fit, covariance, self.method, use_t, *same, findings)
        return wrap(result.detached(design))

    def get_prediction(
        self,
        exog: Frame | None = None,
        transform: bool = True,
        weights: Any = None,
        row_labels: Any = None,
    ) -> PredictionResults:
        """Predict the conditional expectile with its standard error. See :meth:`predict`.

        ``row_labels`` replace the index. ``weights`` change nothing: in statsmodels they only widen
        the interval for a new observation, which an expectile does not give.
        """
        if self.model.dataset.absorbed:
            raise ValueError(
                "get_prediction does not take absorbed effects, which have no standard errors. Use "
                "predict, or t_test for a difference between two rows of the same levels."
            )
        matrix, index = self.model.dataset.matrix(exog, transform)
        if row_labels is not None:
            index = pd.Index(row_labels)
            if len(index) != matrix.shape[0]:
                raise ValueError(f"row_labels has {len(index)} labels for {matrix.shape[0]} rows.")
        errors = np.sqrt(self.covariance.variance_of(matrix))
        predicted = np.where(find(matrix, np.isnan)[0], np.nan, matrix @ self.params)
        df = self.covariance.df_of(matrix) if self.use_t else None
        return PredictionResults(predicted, errors, index, df)

    @with_own_threads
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
        """
        self.model.dataset.require_local("bootstrap")
        problem, n_boot = self._problem(), checks.count("n_boot", n_boot, 2, limits.MAX_DRAWS)
        limits.check_memory(2 * n_boot * problem.p, f"n_boot={n_boot:,}", "Use fewer draws.")
        spec = self.covariance.spec
        multipliers = options.multipliers(groups, spec, self.model.dataset, problem)
        generator = checks.generator(random_state)
        draws = bootstrap.draw(
            problem,
            self.solution,
            multipliers,
            n_boot,
            generator,
            n_jobs,
            self.correction,
            self.quantile_level,
        )
        check_draws(len(draws), n_boot)
        n_groups = _one_or_pair(tuple(int(codes.max()) + 1 for codes in multipliers.groups))
        return BootstrapResults(
            self.model.without_data(),
            self.params,
            draws,
            n_boot,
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
            The intervals have level ``1 - alpha``.
        slim : bool, default False
            Show fewer facts above the coefficients.

        Returns
        -------
        statsmodels.iolib.summary.Summary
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
        """The same as :meth:`summary` in statsmodels' second layout, whose tables are frames."""
        return summary.as_frames(self, yname, xname, title, alpha, float_format)

    def remove_data(self) -> None:
        """Drop everything that has a value per row. Estimates, summaries and predictions remain."""
        _ = self.prsquared, self.understated_terms  # the summary needs them, and they need the data
        if self.quantile_level and self._fit:  # for expected_shortfall
            self._mean_fit()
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
