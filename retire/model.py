"""RetireModel: checks arguments, calls a solver, and wraps the answer."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from retire import checks, limits, options, selection
from retire._typing import Floats
from retire.base import ModelBase
from retire.data import dataset
from retire.data.formula import build, inputs
from retire.data.frames import numeric_array
from retire.gamma import check_gamma
from retire.losses import LOSSES, Loss
from retire.parallel import progress
from retire.penalties import Penalty
from retire.results import diagnostics
from retire.results.cv import CrossValidation
from retire.results.estimates import checked_basis, checked_estimate
from retire.results.fit import RetireResults, wrap
from retire.results.path import RegularizationPath
from retire.results.process import ExpectileProcess
from retire.results.regularized import RefitResults, RegularizedResults
from retire.solvers import unpenalized
from retire.solvers.basis import Basis, redundant_columns
from retire.solvers.grid import DEFAULT_N_ALPHAS
from retire.solvers.path import PathSolver, PenalizedSolution, fit_at
from retire.solvers.problem import Problem

_FIT_OPTIONS = ("method", "cov_type", "cov_kwds", "start_params", "maxiter", "tol", "use_t")

_JOINT_COPIES = 4  # matrices of its size that the sandwich holds at once

Settings = tuple[Loss, float | str, bool | None]


def _settings(
    tau: Any, gamma: Any, loss: Any, missing: Any, hasconst: Any, collinear: Any
) -> Settings:
    checks.choice("collinear", collinear, ("raise", "drop"))
    checks.choice("missing", missing, dataset.MISSING)
    return (
        Loss(checks.choice("loss", loss, LOSSES), checks.number("tau", tau, 0, 1)),
        check_gamma(gamma),
        None if hasconst is None else checks.flag("hasconst", hasconst),
    )


class RetireModel(ModelBase):
    """Robust expectile regression.

    A fit minimises the mean of ``L(y - x'b)``, where
    ``L(u) = |tau - 1(u < 0)| * gamma**2 * l(u / gamma)`` and ``l`` is a Huber-type loss.

    Parameters
    ----------
    endog : array_like of shape (n,)
        The response.
    exog : array_like of shape (n, p)
        The regressors. No constant is added.
    tau : float, default 0.5
        The expectile level, in (0, 1). At 0.5 this is Huber regression.
    gamma : {"auto", "resistant", "mad"} or float, default "auto"
        Where the loss turns linear, in the response's units, or a rule that sets it from the data.
        "mad" is the paper's rule. "resistant" raises that until about 1% of the rows are clipped.
        "auto" raises it further if clipping a genuine tail still biases the fit. ``np.inf`` gives
        plain expectile regression.
    loss : {"huber", "pseudo_huber", "log_cosh", "smooth_huber3", "smooth_huber4"}
        The function ``l``.
    weights : array_like of shape (n,), optional
        Sampling weights. Only their ratios matter, and a zero drops its row.
    missing : {"none", "drop", "raise"}, default "none"
        "drop" drops rows with missing values. Otherwise they are an error.
    hasconst : bool, optional
        Whether the columns include a constant. By default it is detected.
    collinear : {"raise", "drop"}, default "raise"
        "drop" leaves out each column that earlier ones span, and the summary names it. Otherwise
        such columns are an error in :meth:`fit`, and penalised fits take them as they are.
    formula : str, optional
        Only recorded. statsmodels passes it when it rebuilds a model from its arrays.

    References
    ----------
    Man, R., Tan, K. M., Wang, Z. and Zhou, W.-X. "Retire: Robust Expectile Regression in High
    Dimensions".
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        tau: float = 0.5,
        gamma: float | str = "auto",
        loss: str = "huber",
        weights: Any = None,
        missing: str = "none",
        hasconst: bool | None = None,
        *,
        collinear: str = "raise",
        formula: str | None = None,
    ) -> None:
        settings = _settings(tau, gamma, loss, missing, hasconst, collinear)
        data = dataset.from_arrays(endog, exog, weights, missing)
        self._set_up(self._independent(data, settings) if collinear == "drop" else data, *settings)
        if formula is not None:
            self.data.formula = formula

    @classmethod
    def _independent(cls, data: dataset.Dataset, settings: Settings) -> dataset.Dataset:
        """The data without its redundant columns."""
        whole = object.__new__(cls)
        whole._set_up(data, *settings)
        redundant = redundant_columns(whole._problem())
        kept = np.delete(np.arange(len(data.names)), redundant).tolist()
        if not kept:
            raise ValueError(
                f"The model has no columns, as {checks.listing(data.names)} is all zeros."
            )
        names = tuple(data.names[j] for j in redundant)
        return replace(data.with_columns(kept), collinear=names) if redundant else data

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        drop_cols: Sequence[str] | None = None,
        tau: float = 0.5,
        gamma: float | str = "auto",
        loss: str = "huber",
        weights: Any = None,
        missing: str = "drop",
        hasconst: bool | None = None,
        eval_env: Any = None,
        *,
        collinear: str = "raise",
    ) -> "RetireModel":
        """Make a model from a formula. This is also ``smf.retire``.

        Parameters
        ----------
        formula : str
            A statsmodels formula. ``.`` stands for every column but the response and the weights.
        data : pandas or polars DataFrame, or dict
            The variables.
        subset : array_like, optional
            The rows to use, as for ``data.loc[subset]``.
        drop_cols : list of str, optional
            Columns of the design matrix to leave out.
        tau, gamma, loss, hasconst, collinear
            As for :class:`RetireModel`.
        weights : str or array_like, optional
            A column name, a Series (aligned by index) or an array.
        missing : {"drop", "raise"}, default "drop"
            What to do with rows that have missing values.
        eval_env : int or mapping, optional
            Where to find names that are not columns. By default, in the caller.

        Returns
        -------
        RetireModel
        """
        settings = _settings(tau, gamma, loss, missing, hasconst, collinear)
        scope = inputs.caller_namespace(eval_env)
        built = build.from_formula(formula, data, subset, drop_cols, weights, missing, scope)
        model = object.__new__(cls)
        model._set_up(
            cls._independent(built, settings) if collinear == "drop" else built, *settings
        )
        return model

    def fit(
        self,
        method: str = "newton",
        cov_type: str = "bahadur",
        cov_kwds: Mapping[str, Any] | None = None,
        start_params: Any = None,
        maxiter: int | None = None,
        tol: float = unpenalized.DEFAULT_TOL,
        use_t: bool | None = None,
    ) -> RetireResults:
        """Fit without a penalty.

        Parameters
        ----------
        method : {"newton", "bfgs", "sncd"}, default "newton"
            Semismooth Newton, SciPy's BFGS, or the paper's coordinate descent. They agree.
        cov_type : {"bahadur", "jackknife", "HC0", "HC1", "HC2", "HC3", "cluster", "HAC"}
            The paper's standard errors (the default), or those of statsmodels' OLS. "jackknife" is
            for few rows in the tail or few clusters: HC3 or its leave-one-cluster-out form, with
            degrees of freedom for each coefficient.
        cov_kwds : dict, optional
            For "cluster": ``groups`` (labels or a column name, or two of them), ``use_correction``
            and ``df_correction``. For "HAC": ``maxlags``, ``kernel`` and ``use_correction``.
            For "jackknife": optionally one set of ``groups``.
        start_params : array_like of shape (p,), optional
            Where the solver starts.
        maxiter : int, optional
            The most iterations: by default 2,000 Newton steps, 20,000 of BFGS or 100,000 sweeps.
        tol : float, default 1e-9
            The largest ``kkt_residual`` that counts as converged.
        use_t : bool, optional
            Use t and F distributions in place of the normal and chi-squared. By default only the
            jackknife does.

        Returns
        -------
        RetireResults

        Warns
        -----
        ConvergenceWarning
            If the fit did not converge, or gamma collapsed to zero.
        ClippingWarning
            If clipping or outliers move the fit far from the expectile.
        ValueWarning
            If a coefficient rests on one row.
        """
        arguments = method, cov_type, cov_kwds, start_params, maxiter, tol, use_t
        return self._fit_levels([self.tau], *arguments)[0][0]

    def fit_expectiles(self, taus: Sequence[float], **fit_options: Any) -> ExpectileProcess:
        """Fit several levels, with their joint covariance.

        Parameters
        ----------
        taus : sequence of float
            Distinct levels in (0, 1). The model's own ``tau`` plays no part.
        **fit_options
            As for :meth:`fit`.

        Returns
        -------
        ExpectileProcess
        """
        checks.keywords("fit_expectiles", fit_options, _FIT_OPTIONS)
        levels = options.taus(taus)
        size = len(levels) * len(self._dataset.names)
        subject = f"The joint covariance of {len(levels):,} taus, with {size:,} coefficients,"
        limits.check_memory(_JOINT_COPIES * size**2, subject, "Fit fewer taus at a time.")
        fits, cov, basis = self._fit_levels(levels, **fit_options)
        problem = self._problem()
        least_squares = basis.params(problem, basis.project(problem.response, problem.shares))
        return ExpectileProcess(self, fits, cov, least_squares)

    def _fit_levels(
        self,
        taus: Sequence[float],
        method: str = "newton",
        cov_type: str = "bahadur",
        cov_kwds: Mapping[str, Any] | None = None,
        start_params: Any = None,
        maxiter: int | None = None,
        tol: float | None = None,
        use_t: bool | None = None,
    ) -> tuple[list[RetireResults], Floats, Basis]:
        problem = self._problem()
        checks.choice("method", method, unpenalized.METHODS)
        stopping = options.stopping(
            tol, maxiter, unpenalized.DEFAULT_TOL, unpenalized.METHODS[method]
        )
        use_t = None if use_t is None else checks.flag("use_t", use_t)
        spec = options.covariance(cov_type, cov_kwds, self._dataset, problem)
        basis = checked_basis(problem, self._dataset, orthonormal=method == "sncd")
        start = None if start_params is None else basis.coef(problem, self._start(start_params))

        fits = unpenalized.solve_levels(problem, basis, taus, method, stopping, start)
        for fit in fits:
            level = problem.at_level(fit.loss.tau)
            diagnostics.check_convergence(level, [fit.solution], f"The fit at tau={fit.loss.tau:g}")
            diagnostics.check_clipping(level, [fit.solution], spec.cov_type)
        found = checked_estimate(self._dataset, problem, basis, fits, spec)
        results = [
            wrap(RetireResults(self._at(fit.loss.tau), fit, covariance, method, use_t))
            for fit, covariance in zip(fits, found.covariances, strict=True)
        ]
        return results, found.joint, basis

    def _at(self, tau: float) -> "RetireModel":
        return self if tau == self.tau else self._derive(tau=tau)

    def _start(self, start_params: Any) -> Floats:
        names = self._dataset.names
        if hasattr(start_params, "loc") and set(start_params.index) == set(names):
            start_params = start_params.loc[names]
        start = numeric_array(start_params, "start_params")
        if start.shape != (len(names),) or not np.isfinite(start).all():
            raise ValueError(f"start_params must be {len(names)} finite numbers, one per column.")
        return start

    def fit_regularized(
        self, alpha: Any, refit: bool = False, **penalty_options: Any
    ) -> RegularizedResults:
        """Fit with a penalty. The constant is never penalised, even one that dummies span.

        Parameters
        ----------
        alpha : float or array_like of shape (p,)
            The penalty's level, or one level per column.
        refit : bool, default False
            Fit the selected terms again without a penalty, and return a :class:`RefitResults`.
        **penalty_options
            Any of the following.

        Other Parameters
        ----------------
        penalty : {"scad", "l1", "mcp", "capped_l1"}, default "scad"
            The concave penalties are fitted as a sequence of weighted l1 problems.
        concavity : float, optional
            Above 2 for SCAD (default 3.7), above 1 for MCP (3), above 0 for capped l1 (3).
        irw_steps : int, default 3
            The length of that sequence.
        L1_wt : float, default 1.0
            The share of alpha that goes to ``penalty``. The rest goes to a ridge.
        penalty_weights : array_like of shape (p,) or mapping, optional
            Factors on alpha, by column or by term name. 0 leaves a term unpenalised.
        standardize : bool, default True
            Penalise the coefficients of columns scaled to unit standard deviation. ``params`` are
            in the original units either way.
        maxiter : int, default 10000
            The most iterations in each step.
        tol : float, default 1e-6
            The largest ``kkt_residual`` that counts as converged.

        Returns
        -------
        RegularizedResults
        """
        penalty, stopping = options.penalty("fit_regularized", penalty_options, self._dataset)
        checks.flag("refit", refit)
        if isinstance(alpha, Mapping) or np.ndim(alpha) > 0:
            levels, level = options.per_column("alpha", alpha, self._dataset, None), 1.0
            penalty = replace(penalty, weights=penalty.weights * levels)
        else:
            levels, level = None, checks.number("alpha", alpha, 0, closed=True)
        problem = self._problem()
        solution = fit_at(problem, penalty, stopping, level)
        diagnostics.check_convergence(problem, [solution], "The penalised fit")
        return self._regularized(problem, solution, penalty, refit, alpha_by_column=levels)

    def _regularized(
        self,
        problem: Problem,
        solution: PenalizedSolution,
        penalty: Penalty,
        refit: bool,
        **extra: Any,
    ) -> RegularizedResults:
        selected = np.flatnonzero(solution.params)
        if refit and self._constant >= 0:
            selected = np.union1d(selected, [self._constant])
        if not refit:
            diagnostics.check_clipping(problem, [solution])
            return RegularizedResults(self, solution, penalty, **extra)
        if len(selected) >= self.nobs:
            raise ValueError(
                f"refit=True needs fewer selected terms ({len(selected)}) than rows ({self.nobs}). "
                "Use a larger alpha."
            )
        refitted = self._with_columns(selected).fit() if len(selected) else None
        return RefitResults(self, solution, penalty, selected, refitted, **extra)

    def fit_path(
        self,
        alphas: Any = None,
        n_alphas: int = DEFAULT_N_ALPHAS,
        alpha_min_ratio: float | None = None,
        **penalty_options: Any,
    ) -> RegularizationPath:
        """Fit a descending sequence of alphas, each equal to :meth:`fit_regularized` there.

        Parameters
        ----------
        alphas : array_like, optional
            Levels to fit, all of them. The default grid is geometric, starts at the smallest alpha
            that zeroes every penalised term, and stops early if the fit saturates.
        n_alphas : int, default 50
            The size of the default grid.
        alpha_min_ratio : float, optional
            Its last alpha over its first: by default 1e-4 with more rows than columns, else 0.01,
            or less where a ridge part needs it.
        **penalty_options
            As for :meth:`fit_regularized`.

        Returns
        -------
        RegularizationPath
        """
        penalty, stopping = options.penalty("fit_path", penalty_options, self._dataset)
        given, n_alphas, ratio = options.grid(alphas, n_alphas, alpha_min_ratio, penalty)
        problem = self._problem()
        solver = PathSolver(problem, penalty, stopping)
        grid = solver.default_grid(n_alphas, ratio) if given is None else given
        solutions = []
        with progress(len(grid), "Path") as report:
            for solution in solver.walk(grid, may_stop=given is None):
                solutions.append(solution)
                report(len(solutions))
        diagnostics.check_convergence(problem, solutions, "The path")
        diagnostics.check_clipping(problem, solutions)
        return RegularizationPath(self, solutions, penalty, stopping, len(solutions) < len(grid))

    def fit_cv(
        self,
        cv: Any = 10,
        criterion: str = "robust",
        rule: str = "min",
        n_jobs: int | None = None,
        random_state: Any = 0,
        *,
        groups: Any = None,
        refit: bool = False,
        alphas: Any = None,
        n_alphas: int = DEFAULT_N_ALPHAS,
        alpha_min_ratio: float | None = None,
        **penalty_options: Any,
    ) -> RegularizedResults:
        """Choose alpha by cross-validation, and fit all rows there.

        Parameters
        ----------
        cv : int, array_like, str or splitter, default 10
            A number of random folds, a fold label per row (or its column's name), a scikit-learn
            splitter, or (train, test) pairs of positions.
        criterion : {"robust", "expectile"}, default "robust"
            The held-out loss at one gamma for all alphas, or the asymmetric squared loss.
        rule : {"min", "1se"}, default "min"
            The best alpha, or the largest within a standard error of it. The paper uses
            ``criterion="expectile", rule="1se"``.
        n_jobs : int, optional
            The number of joblib workers, threads by default. It does not change the answer.
        random_state : int, Generator or None, default 0
            The seed of random folds.
        groups : array_like or str, optional
            Labels for the splitter. With a count for ``cv``, each group stays within one fold.
        refit : bool, default False
            As for :meth:`fit_regularized`.
        alphas, n_alphas, alpha_min_ratio
            As for :meth:`fit_path`.
        **penalty_options
            As for :meth:`fit_regularized`.

        Returns
        -------
        RegularizedResults
            Its ``cv`` is a :class:`CrossValidation`.
        """
        penalty, stopping = options.penalty("fit_cv", penalty_options, self._dataset)
        checks.choice("criterion", criterion, selection.CRITERIA)
        checks.choice("rule", rule, selection.RULES)
        checks.flag("refit", refit)
        given, n_alphas, ratio = options.grid(alphas, n_alphas, alpha_min_ratio, penalty)
        problem = self._problem()
        splits = options.splits(cv, groups, random_state, self._dataset, problem)
        if rule == "1se" and len(splits) < 2:
            raise ValueError("rule='1se' needs at least two folds, but cv gave one.")
        grid = given
        if grid is None:
            grid = PathSolver(problem, penalty, stopping).default_grid(n_alphas, ratio)
        curve = selection.cross_validate(
            problem, penalty, stopping, grid, given is None, splits, criterion, n_jobs
        )
        solution = fit_at(problem, penalty, stopping, float(grid[curve.index(rule)]))
        diagnostics.check_convergence(problem, [solution], "The fit at the chosen alpha")
        diagnostics.check_curve(problem, curve)
        record = CrossValidation(
            curve, criterion, rule, stopped_early=len(curve.alphas) < len(grid)
        )
        return self._regularized(problem, solution, penalty, refit, cv=record)
