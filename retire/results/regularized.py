"""The result of a penalised fit."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, cast, get_args

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.stats.multitest import multipletests

from retire import checks
from retire._typing import Adjustment, Floats, Indices, PenaltyName
from retire.data.types import Matrix, Terms, Vector
from retire.design.problem import Problem
from retire.estimation import penalized
from retire.inference.covariance.record import critical_value
from retire.objective.penalties import Penalty
from retire.options import combinations
from retire.options.columns import selected_columns
from retire.report import summary
from retire.report.column import facts_of
from retire.results.common import SAVED, BaseResults, Explaining
from retire.results.cv import CrossValidation
from retire.results.fit import RetireResults
from retire.solvers.walk import PenalizedSolution
from retire.specification import Specification
from retire.storage.format2 import SavedState

_SAVED = {
    **SAVED,
    "penalized": "penalized",
    "penalty": "penalty_settings",
    "alpha_by_column": "_alpha_by_column",
    "cv": "cv",
}


class RegularizedResults(BaseResults, Explaining, tag="penalized fit"):
    """A penalised fit. It has no standard errors, since those would ignore the selection.

    Attributes
    ----------
    cv : CrossValidation or None
        The cross-validation that chose alpha.
    nobs : int
        The number of rows with a positive weight.

    Examples
    --------
    >>> import retire
    >>> X, y, _ = retire.datasets.make_sparse_regression(200, 30, random_state=0)
    >>> model = retire.RetireModel(y, X, tau=0.8)
    >>> fit = model.fit_regularized(0.2)
    >>> fit.debias([1, 2]).pvalue.round(2).tolist()
    [0.0, 0.97]
    """

    _saved: ClassVar = _SAVED

    def __init__(
        self,
        model: Specification,
        solution: PenalizedSolution,
        penalty: Penalty,
        cv: CrossValidation | None = None,
        alpha_by_column: Floats | None = None,
        digest: bytes | None = None,
    ) -> None:
        super().__init__(model, solution, digest)
        self.penalized, self.penalty_settings, self._alpha_by_column = (
            solution,
            penalty,
            alpha_by_column,
        )
        self.cv = cv
        if solution.share_below is not None and solution.clipping is not None:
            shares = solution.clipping.clipped_share, solution.share_below
            self._statistics.update(zip(("clipped", "below"), shares, strict=True))

    def _state(self) -> SavedState:
        if self.model.dataset.source:  # which is not saved
            _ = self.group_norms
        return super()._state()

    def _problem(self) -> Problem:
        return super()._problem().with_objective(penalty=self.penalty_settings)

    def _lacks(self, name: str) -> str | None:
        if name in combinations.FEATURES:
            return combinations.refusal(combinations.PENALTY, name)
        if hasattr(RetireResults, name):
            return f"a penalised fit has no {name}, since {combinations.NO_ERRORS}."
        return None

    @property
    def params(self) -> Vector:
        """The coefficients, in the columns' original units."""
        return self.model.dataset.by_term(self.solution.params)

    @property
    def alpha(self) -> float | Vector:
        """The penalty's strength, or its strength for each column."""
        by_column = self._alpha_by_column
        return self.penalized.alpha if by_column is None else self.model.dataset.by_term(by_column)

    @property
    def penalty(self) -> PenaltyName:
        """The penalty's name."""
        return cast(PenaltyName, self.penalty_settings.name)

    @property
    def active(self) -> pd.Index | Indices:
        """The terms with non-zero coefficients: names for pandas data, else positions."""
        positions = np.flatnonzero(self.solution.params)
        params = self.params
        return params.index[positions] if isinstance(params, pd.Series) else positions

    @property
    def group_norms(self) -> pd.Series | None:
        """With ``penalty_groups``, the standard deviation of each group's fitted part."""
        if self.penalty_settings.groups is None:
            return None
        if "group_norms" not in self._statistics:
            found = penalized.group_norms(self._problem(), self.solution.params[None])
            self.set_group_norms(found[0])
        names = pd.Index(self.penalty_settings.group_names, tupleize_cols=False)
        norms = pd.Series(self._statistics["group_norms"], names, copy=True)
        slopes = np.arange(len(self.solution.params)) != self.model.dataset.constant
        return norms.iloc[np.unique(self.penalty_settings.groups[slopes])]

    def set_group_norms(self, norms: Floats) -> None:
        """Store this fit's ``group_norms``. A path finds those of all its fits at once.

        Parameters
        ----------
        norms : ndarray
            One for each group.
        """
        self._statistics["group_norms"] = norms

    @property
    def active_groups(self) -> pd.Index | None:
        """With ``penalty_groups``, the selected ones. The constant is not among them."""
        norms = self.group_norms
        return None if norms is None else norms.index[norms.to_numpy() > 0]

    def release_data(self, bare_model: Specification) -> None:
        """Drop the data as ``remove_data`` does, for results that share one model.

        Parameters
        ----------
        bare_model : RetireModel
            The model to keep, which holds no rows.
        """
        _ = self.group_norms  # the summary needs them, and they need the data
        super().release_data(bare_model)

    @property
    def step_params(self) -> Matrix:
        """The coefficients after each reweighting step, a row each. The first is the l1 fit."""
        steps = self.penalized.steps
        return self.model.dataset.by_term(steps.T, pd.RangeIndex(1, len(steps) + 1, name="step")).T

    def _unclipped_params(self) -> Floats:
        checks.warn(f"A penalised fit's `shift` is NaN, since {combinations.NO_ERRORS}.")
        return penalized.unclipped(self._problem(), self.penalized.alpha).params

    def debias(
        self, terms: Terms, alpha: float = 0.05, adjust: Adjustment | None = None
    ) -> pd.DataFrame:
        """Return one-step debiased estimates, for selected and unselected terms alike.

        The paper only conjectures that they are asymptotically normal. The manual gives their
        measured coverage. They assume a sparse model and independent rows. With absorbed effects
        the errors are clustered by the first factor, and the bias of a short panel remains.

        Parameters
        ----------
        terms : str, int or list
            Names of columns or of formula terms, or positions. Each costs a lasso fit.
        alpha : float, default 0.05
            One minus the intervals' confidence level.
        adjust : str, optional
            A method of statsmodels' ``multipletests``, such as "holm" or "fdr_bh". It corrects for
            testing these terms together, in a column ``pvalue_adjusted``. Intervals stay pointwise.

        Returns
        -------
        DataFrame
            ``coef``, ``std_err``, ``z``, ``pvalue``, ``lower`` and ``upper``, indexed by term.
        """
        problem, data, fit = self._problem(), self.model.dataset, self.penalized
        columns, quantile = selected_columns(terms, data), critical_value(alpha, None)
        names = [data.names[j] for j in columns]
        if adjust is not None:
            checks.choice("adjust", adjust, get_args(Adjustment))
        coef, error = penalized.debiased(data, problem, fit, columns)
        frame = pd.DataFrame(
            {
                "coef": coef,
                "std_err": error,
                "z": coef / error,
                "pvalue": 2 * stats.norm.sf(np.abs(coef / error)),
                "lower": coef - quantile * error,
                "upper": coef + quantile * error,
            },
            pd.Index(names),
        )
        frame.attrs["retire"] = facts_of(self)  # for the footer of a table
        if adjust is not None:
            frame.insert(4, "pvalue_adjusted", multipletests(frame.pvalue, alpha, adjust)[1])
            frame.attrs["retire"]["adjustment"] = f"{adjust} over {len(frame)} terms"
        return frame

    def summary(self, title: str | None = None, max_terms: int | None = 100) -> summary.Summary:
        """Summarise the settings, the convergence and the selected terms.

        Parameters
        ----------
        title : str, optional
            A title.
        max_terms : int or None, default 100
            Beyond this many selected terms, list only the first, and say so. None lists all.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            It prints, and exports to HTML, LaTeX and CSV.
        """
        return summary.of_penalized(self, title, max_terms)


class RefitResults(RegularizedResults, tag="refit"):
    """The terms that a penalty selected, fitted again without it.

    ``params`` holds the refit, with zeros for the other terms. Its standard errors are conditional
    on the selection, so they are too optimistic, and NaN for terms that were not selected.

    Attributes
    ----------
    refitted : RetireResults or None
        The plain fit on the selected columns, with every inference method. None if there are none.

    Examples
    --------
    >>> import retire
    >>> X, y, _ = retire.datasets.make_sparse_regression(200, 30, random_state=0)
    >>> model = retire.RetireModel(y, X, tau=0.8)
    >>> fit = model.fit_regularized(0.2, refit=True)
    >>> fit.bse[:3].round(2).tolist()
    [0.12, 0.11, nan]
    """

    _saved: ClassVar = {**_SAVED, "selected": "_selected", "refitted": "refitted"}

    def __init__(
        self,
        model: Specification,
        solution: PenalizedSolution,
        penalty: Penalty,
        selected: Indices,
        refitted: RetireResults | None,
        **extra: Any,
    ) -> None:
        super().__init__(model, solution, penalty, **extra)
        self._selected, self.refitted = selected, refitted
        if refitted is None:
            return
        params = np.zeros(len(solution.params))
        params[selected] = refitted.params
        converged = solution.converged and refitted.converged
        self.solution = replace(refitted.solution, params=params, converged=converged)
        if solution.share_below is not None:
            self._statistics.update(clipped=refitted.clipped_fraction, below=refitted.share_below)

    def _unclipped_params(self) -> Floats:
        params = np.zeros(len(self.solution.params))
        if self.refitted is not None:
            params[self._selected] = self.refitted.sensitivity()["expectile"]
        return params

    @property
    def outliers(self) -> pd.Index | Indices | None:
        """The rows of the refit whose residuals lie beyond a wide gap. None without the data."""
        return super().outliers if self.refitted is None else self.refitted.outliers

    def _spread(self, values_of: Callable[[RetireResults], Any], *shape: int) -> Any:
        full = np.full((len(self.solution.params), *shape), np.nan)
        if self.refitted is not None:
            full[self._selected] = values_of(self.refitted)
        return self.model.dataset.by_term(full)

    @property
    def bse(self) -> Vector:
        """Standard errors, conditional on the selection."""
        return self._spread(lambda fit: fit.bse)

    @property
    def tvalues(self) -> Vector:
        """Each coefficient over its standard error, conditional on the selection."""
        return self._spread(lambda fit: fit.tvalues)

    @property
    def pvalues(self) -> Vector:
        """Two-sided p-values, conditional on the selection."""
        return self._spread(lambda fit: fit.pvalues)

    def conf_int(self, alpha: float = 0.05) -> Matrix:
        """Return confidence intervals, conditional on the selection.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the intervals' confidence level.

        Returns
        -------
        DataFrame or ndarray
            A row per term, with its lower and upper end.
        """
        return self._spread(lambda fit: fit.conf_int(alpha), 2)

    def remove_data(self) -> None:
        """Drop everything that has a value per row. Estimates, summaries and predictions remain."""
        super().remove_data()
        if self.refitted is not None:
            self.refitted = copy.copy(self.refitted)
            self.refitted.remove_data()
