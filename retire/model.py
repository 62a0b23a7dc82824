"""RetireModel: checks the options, asks the estimation layer, and wraps its answer."""

from collections.abc import Mapping, Sequence
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from retire import checks
from retire._typing import (
    BiasCorrection,
    Collinear,
    CovType,
    Criterion,
    GammaRuleName,
    LossName,
    Method,
    Missing,
    SelectionRule,
)
from retire.data.formula import inputs
from retire.data.types import Factors, Frame, PerColumn, PerRow, Seed
from retire.design.problem import Problem
from retire.estimation import distribution, penalized, unpenalized
from retire.estimation.record import Estimate
from retire.options import combinations
from retire.options import model as model_options
from retire.options.declared import (
    FitOptions,
    FoldOptions,
    ModelOptions,
    PenaltyOptions,
    Unpack,
    among,
    documented,
)
from retire.options.distribution import calibrating
from retire.options.fit import FitSettings, features_of, settings
from retire.options.fit import taus as checked_taus
from retire.options.folds import folds
from retire.options.penalty import at_alpha, grid, refuse_fit_options
from retire.options.penalty import penalized as with_penalty
from retire.results.cv import CrossValidation
from retire.results.distribution import ConditionalDistribution
from retire.results.fit import RetireResults, wrap
from retire.results.path import RegularizationPath
from retire.results.process import ExpectileProcess
from retire.results.regularized import RefitResults, RegularizedResults
from retire.solvers.grid import DEFAULT_N_ALPHAS
from retire.solvers.unpenalized import DEFAULT_TOL
from retire.solvers.walk import PenalizedSolution
from retire.specification import Specification
from retire.threads import own_threads, with_own_threads


@documented
class RetireModel(Specification, tag="model"):
    """Robust expectile regression.

    It estimates how regressors move an expectile of the response: its mean at ``tau=0.5``, and
    one of its tails at other values. Very large residuals are clipped, so that a few gross values
    cannot decide the fit. For a model from a formula, use :meth:`from_formula` or ``smf.retire``.

    Parameters
    ----------
    endog : array_like of shape (n,)
        The response.
    exog : array_like, scipy sparse matrix or Dask array of shape (n, p)
        The regressors. No constant is added.
    {ModelOptions: tau gamma loss}
    weights : array_like of shape (n,), optional
        Sampling weights. Only their ratios matter, and a zero drops its row.
    missing : {"none", "drop", "raise"}, default "none"
        "drop" drops rows with missing values. Otherwise they are an error.
    {ModelOptions: hasconst}
    absorb : array_like or frame, optional
        Labels whose fixed effects are absorbed: one factor, or several as the columns of a table, a
        list or a dict. ``exog`` then has no constant. Rows alone in a level are dropped.
    {ModelOptions: collinear}
    formula : str, optional
        Only recorded. statsmodels passes it when it rebuilds a model from its arrays.

    Notes
    -----
    A fit minimises the mean of ``L(y - x'b)``, where
    ``L(u) = |tau - 1(u < 0)| * gamma**2 * l(u / gamma)`` and ``l`` is the function that ``loss``
    names.

    References
    ----------
    Man, R., Tan, K. M., Wang, Z. and Zhou, W.-X. "Retire: Robust Expectile Regression in High
    Dimensions".

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import retire
    >>> engel = sm.datasets.engel.load_pandas().data
    >>> model = retire.RetireModel(engel.foodexp, sm.add_constant(engel.income), tau=0.9)
    >>> model.fit().params.round(2).to_dict()
    {'const': 109.02, 'income': 0.6}
    """

    @with_own_threads
    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike,
        tau: float = 0.5,
        gamma: float | GammaRuleName = "auto",
        loss: LossName = "huber",
        weights: PerRow | None = None,
        missing: Missing = "none",
        hasconst: bool | None = None,
        *,
        absorb: Factors | None = None,
        collinear: Collinear = "raise",
        formula: str | None = None,
    ) -> None:
        given = among(locals(), ModelOptions)
        self._loss, self._gamma = model_options.loss_and_gamma(given)
        dataset = model_options.from_arrays(endog, exog, weights, missing, absorb)
        self._dataset = model_options.finished(dataset, self._loss, given)
        if formula is not None:
            self.data.formula = formula

    @classmethod
    @documented
    def from_formula(
        cls,
        formula: str,
        data: Frame,
        subset: Any = None,
        drop_cols: Sequence[str] | None = None,
        tau: float = 0.5,
        gamma: float | GammaRuleName = "auto",
        loss: LossName = "huber",
        weights: PerRow | None = None,
        missing: Missing = "drop",
        hasconst: bool | None = None,
        eval_env: Any = None,
        *,
        collinear: Collinear = "raise",
        sparse: bool = False,
    ) -> "RetireModel":
        """Make a model from a formula and a data frame. This is also ``smf.retire``.

        Parameters
        ----------
        formula : str
            A statsmodels formula. ``.`` stands for every column but the response and the weights.
            Factors after a bar are absorbed, as in ``y ~ x | firm + year`` or ``| firm^year``.
        data : pandas, polars or Dask DataFrame, or dict
            The variables.
        subset : array_like, optional
            The rows to use, as for ``data.loc[subset]``.
        drop_cols : list of str, optional
            Columns of the design matrix to leave out.
        {ModelOptions: tau gamma loss}
        weights : str or array_like, optional
            Sampling weights: a column's name, a Series (aligned by index) or an array.
        missing : {"drop", "raise"}, default "drop"
            What to do with rows that have missing values.
        {ModelOptions: hasconst}
        eval_env : int or mapping, optional
            Where to find names that are not columns. By default, in the caller.
        {ModelOptions: collinear}
        sparse : bool, default False
            Build a sparse design, as suits factors with many levels.

        Returns
        -------
        RetireModel
            The model, ready to fit.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import statsmodels.formula.api as smf
        >>> import retire
        >>> engel = sm.datasets.engel.load_pandas().data
        >>> smf.retire("foodexp ~ np.log(income)", engel, tau=0.9).exog_names
        ['Intercept', 'np.log(income)']
        """
        given = among(locals(), ModelOptions)
        checked_loss, rule = model_options.loss_and_gamma(given)
        choices = subset, drop_cols, weights, missing, inputs.caller_namespace(eval_env), sparse
        with own_threads():
            dataset = model_options.from_formula(formula, data, *choices)
            return cls._of(model_options.finished(dataset, checked_loss, given), checked_loss, rule)

    @documented
    def fit(
        self,
        method: Method = "newton",
        cov_type: CovType | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        start_params: ArrayLike | None = None,
        maxiter: int | None = None,
        tol: float = DEFAULT_TOL,
        use_t: bool | None = None,
        *,
        bias_correction: BiasCorrection | None = None,
        time: PerRow | None = None,
    ) -> RetireResults:
        """Fit the model without a penalty, and find its standard errors.

        Parameters
        ----------
        {FitOptions}

        Returns
        -------
        RetireResults
            The coefficients, with statsmodels' methods for inference.

        Warns
        -----
        ConvergenceWarning
            If the fit did not converge, or gamma collapsed to zero.
        ClippingWarning
            If clipping or outliers move a coefficient far from the plain expectile's.
        IncidentalBiasWarning
            If the data show a bias from short absorbed levels, and no correction was chosen.
        ValueWarning
            If a coefficient rests on one row.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import retire
        >>> engel = sm.datasets.engel.load_pandas().data
        >>> model = retire.RetireModel.from_formula("foodexp ~ income", engel, tau=0.9)
        >>> fit = model.fit()
        >>> print(f"{fit.params.income:.2f} ({fit.bse.income:.2f}), {fit.cov_type}")
        0.60 (0.05), jackknife
        """
        given, problem = among(locals(), FitOptions), self.problem()
        chosen = settings("fit", given, self._dataset, problem)
        return self._result(unpenalized.fit(self._dataset, problem, chosen), chosen)

    @documented
    def fit_expectiles(
        self, taus: Sequence[float], **fit_options: Unpack[FitOptions]
    ) -> ExpectileProcess:
        """Fit several expectiles, with their joint covariance.

        Parameters
        ----------
        taus : sequence of float
            Distinct values in (0, 1). The model's own ``tau`` plays no part.
        **fit_options
            Any of the other parameters below.

        Returns
        -------
        ExpectileProcess
            The fits, with tables, plots and tests across them.

        Other Parameters
        ----------------
        {FitOptions}

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import retire
        >>> engel = sm.datasets.engel.load_pandas().data
        >>> model = retire.RetireModel.from_formula("foodexp ~ income", engel, tau=0.9)
        >>> process = model.fit_expectiles([0.1, 0.5, 0.9])
        >>> process.params.loc["income"].round(2).to_dict()
        {0.1: 0.38, 0.5: 0.51, 0.9: 0.6}
        """
        taus, problem = checked_taus(taus), self.problem()
        chosen = settings("fit_expectiles", fit_options, self._dataset, problem)
        found = unpenalized.fit_expectiles(self._dataset, problem, taus, chosen)
        fits = [self._result(estimate, chosen) for estimate in found.estimates]
        return ExpectileProcess(self, fits, found.covariance, found.least_squares)

    @overload
    def fit_at_quantile(self, level: float, **fit_options: Unpack[FitOptions]) -> RetireResults: ...

    @overload
    def fit_at_quantile(
        self, level: Sequence[float], **fit_options: Unpack[FitOptions]
    ) -> ExpectileProcess: ...

    @documented
    def fit_at_quantile(
        self, level: float | Sequence[float], **fit_options: Unpack[FitOptions]
    ) -> RetireResults | ExpectileProcess:
        """Fit the expectile that has a given share of the rows below it (Efron 1991).

        If covariates move only the response's location and scale, that is its conditional quantile,
        or value at risk. The errors treat tau as known, and ``bootstrap`` does not.

        Parameters
        ----------
        level : float or sequence of float
            The share, in (0, 1), by weight if there are weights. The model's ``tau`` plays no part.
        **fit_options
            Any of the other parameters below.

        Returns
        -------
        RetireResults or ExpectileProcess
            A fit whose ``share_below`` is ``level``, to within one row or a few ties. For a
            sequence, a process whose fits are labelled by their levels.

        Other Parameters
        ----------------
        {FitOptions}

        Raises
        ------
        ValueError
            If ties make the share unreachable. The message gives the nearest ones.

        Warns
        -----
        SpecificationWarning
            If the share below the fit clearly varies with the regressors.
        UserWarning
            If the rows are too few for so extreme a level. :meth:`fit_distribution` does better.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import retire
        >>> engel = sm.datasets.engel.load_pandas().data
        >>> model = retire.RetireModel.from_formula("foodexp ~ income", engel, tau=0.9)
        >>> fit = model.fit_at_quantile(0.8)
        >>> print(f"{fit.share_below:.2f} at tau {fit.tau:.2f}")
        0.80 at tau 0.89
        """
        is_several, problem = np.iterable(level) and not isinstance(level, str), self.problem()
        levels = (
            checked_taus(level, "level", "level")
            if is_several
            else [checks.number("level", level, 0, 1)]
        )
        chosen = settings("fit_at_quantile", fit_options, self._dataset, problem)
        found = unpenalized.fit_at_quantiles(self._dataset, problem, levels, chosen)
        fits = [self._result(estimate, chosen) for estimate in found.estimates]
        return (
            ExpectileProcess(self, fits, found.covariance, found.least_squares)
            if is_several
            else fits[0]
        )

    @documented
    def fit_distribution(
        self,
        alpha: float | None = None,
        *,
        groups: PerRow | None = None,
        time: PerRow | None = None,
        random_state: Seed = 0,
        **penalty_options: Unpack[PenaltyOptions],
    ) -> ConditionalDistribution:
        """Fit the whole conditional distribution: centiles, prediction intervals and tail risk.

        It fits expectile curves from one tail to the other, and learns from held-out rows which
        probability belongs to each place among them. The model's own ``tau`` plays no part.

        Parameters
        ----------
        alpha : float, optional
            The strength of a penalty, as for :meth:`fit_regularized` at ``tau=0.5``.
        groups : array_like or str, optional
            Cluster labels or their column's name. Clusters are held out whole, so that intervals
            hold for new ones.
        time : array_like or str, optional
            The rows' periods or their column's name. Blocks of time are held out whole.
        random_state : int, Generator or None, default 0
            The seed of the folds.
        **penalty_options
            With ``alpha``, any of the other parameters below.

        Returns
        -------
        ConditionalDistribution
            Its quantiles, cdf and expectiles never cross.

        Other Parameters
        ----------------
        {PenaltyOptions}

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import retire
        >>> engel = sm.datasets.engel.load_pandas().data
        >>> dist = retire.RetireModel.from_formula("foodexp ~ income", engel).fit_distribution()
        >>> dist.quantile([0.1, 0.5, 0.9], {"income": [1000]}).round(-1).to_numpy().tolist()
        [[510.0, 630.0, 740.0]]
        """
        data, problem, penalty = self._dataset, self.problem(), None
        combinations.check("fit_distribution", *features_of(problem))
        refuse_fit_options("fit_distribution", penalty_options, "fit_distribution")
        if alpha is None:
            checks.keywords("fit_distribution, without alpha,", penalty_options, ())
        else:
            problem, stopping = with_penalty(
                "fit_distribution with alpha", penalty_options, data, problem
            )
            penalty = stopping, checks.number("alpha", alpha, 0, closed=True)
        plan = calibrating(groups, time, random_state, data, problem)
        return ConditionalDistribution(self, distribution.fit(data, problem, plan, penalty), alpha)

    def _result(self, estimate: Estimate, chosen: FitSettings) -> RetireResults:
        loss = estimate.fit.loss
        model = self if loss == self._loss else self._of(self._dataset, loss, self._gamma)
        return wrap(RetireResults(model, estimate, chosen.method, chosen.use_t))

    @documented
    def fit_regularized(
        self,
        alpha: float | PerColumn,
        refit: bool = False,
        **penalty_options: Unpack[PenaltyOptions],
    ) -> RegularizedResults:
        """Fit the model with a penalty, which sets the coefficients of weak terms to zero.

        The constant is never penalised, even one that dummies span.

        Parameters
        ----------
        alpha : float or array_like of shape (p,)
            The penalty's strength, or one for each column.
        refit : bool, default False
            Fit the selected terms again without a penalty, and return a :class:`RefitResults`.
        **penalty_options
            Any of the other parameters below.

        Returns
        -------
        RegularizedResults
            The coefficients and the selected terms.

        Other Parameters
        ----------------
        {PenaltyOptions}

        Examples
        --------
        >>> import retire
        >>> X, y, _ = retire.datasets.make_sparse_regression(200, 30, random_state=0)
        >>> model = retire.RetireModel(y, X, tau=0.8)
        >>> model.fit_regularized(0.2).active.tolist()
        [0, 1, 3, 5, 7, 9, 11, 13, 15, 17, 19]
        """
        problem, stopping = with_penalty(
            "fit_regularized", penalty_options, self._dataset, self.problem()
        )
        problem, strength, by_column = at_alpha(alpha, self._dataset, problem)
        solution = penalized.fit(problem, stopping, strength, not checks.flag("refit", refit))
        return self._regularized(problem, solution, refit, alpha_by_column=by_column)

    def _regularized(
        self, problem: Problem, solution: PenalizedSolution, refit: bool, **extra: Any
    ) -> RegularizedResults:
        if not refit:
            return RegularizedResults(self, solution, problem.penalty, **extra)
        selected, narrow = penalized.selected_for_refit(self._dataset, solution)
        refitted = self._of(narrow, self._loss, self._gamma).fit() if len(selected) else None
        return RefitResults(self, solution, problem.penalty, selected, refitted, **extra)

    @documented
    def fit_path(
        self,
        alphas: ArrayLike | None = None,
        n_alphas: int = DEFAULT_N_ALPHAS,
        alpha_min_ratio: float | None = None,
        **penalty_options: Unpack[PenaltyOptions],
    ) -> RegularizationPath:
        """Fit a descending sequence of alphas. Each fit equals :meth:`fit_regularized` there.

        Parameters
        ----------
        {GridOptions}
        **penalty_options
            Any of the other parameters below.

        Returns
        -------
        RegularizationPath
            The fits, with a plot and information criteria.

        Other Parameters
        ----------------
        {PenaltyOptions}

        Examples
        --------
        >>> import retire
        >>> X, y, _ = retire.datasets.make_sparse_regression(200, 30, random_state=0)
        >>> model = retire.RetireModel(y, X, tau=0.8)
        >>> path = model.fit_path(alphas=[2, 0.5, 0.2])
        >>> path.n_active.tolist()
        [1, 9, 11]
        """
        problem, stopping = with_penalty("fit_path", penalty_options, self._dataset, self.problem())
        wanted = grid(alphas, n_alphas, alpha_min_ratio, problem.penalty)
        solutions, stopped_early = penalized.fit_path(problem, stopping, wanted)
        return RegularizationPath(self, solutions, problem.penalty, stopping, stopped_early)

    @documented
    def fit_cv(
        self,
        cv: Any = 10,
        criterion: Criterion = "robust",
        rule: SelectionRule = "min",
        n_jobs: int | None = None,
        random_state: Seed = 0,
        *,
        groups: PerRow | None = None,
        refit: bool = False,
        alphas: ArrayLike | None = None,
        n_alphas: int = DEFAULT_N_ALPHAS,
        alpha_min_ratio: float | None = None,
        **penalty_options: Unpack[PenaltyOptions],
    ) -> RegularizedResults:
        """Choose the penalty's strength by cross-validation, and fit all rows with it.

        Parameters
        ----------
        {FoldOptions}
        refit : bool, default False
            Fit the selected terms again without a penalty, and return a :class:`RefitResults`.
        {GridOptions}
        **penalty_options
            Any of the other parameters below.

        Returns
        -------
        RegularizedResults
            The fit at the chosen alpha. Its ``cv`` is a :class:`CrossValidation`.

        Other Parameters
        ----------------
        {PenaltyOptions}

        Examples
        --------
        >>> import retire
        >>> X, y, _ = retire.datasets.make_sparse_regression(200, 30, random_state=0)
        >>> model = retire.RetireModel(y, X, tau=0.8)
        >>> fit = model.fit_cv()
        >>> print(f"alpha {fit.alpha:.2f}, {len(fit.active)} terms")
        alpha 0.11, 11 terms
        """
        given = among(locals(), FoldOptions)
        problem, stopping = with_penalty("fit_cv", penalty_options, self._dataset, self.problem())
        wanted = grid(alphas, n_alphas, alpha_min_ratio, problem.penalty)
        plan, is_final = folds(given, self._dataset, problem), not checks.flag("refit", refit)
        solution, curve, stopped_early = penalized.fit_cv(problem, stopping, wanted, plan, is_final)
        record = CrossValidation(curve, criterion, rule, stopped_early)
        return self._regularized(problem, solution, refit, cv=record)
