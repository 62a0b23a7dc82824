"""RetireModel: checks arguments, calls a solver, and wraps the answer."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, NoReturn, cast, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.sparse import csr_array
from statsmodels.base.data import ModelData
from statsmodels.base.model import Model

from retire import checks, limits, options, selection
from retire._typing import (
    BiasCorrection,
    Collinear,
    CovType,
    Criterion,
    Floats,
    GammaRuleName,
    LossName,
    Method,
    Missing,
    SelectionRule,
)
from retire.data import arrays
from retire.data.dataset import Dataset
from retire.data.formula import build, inputs
from retire.data.frames import numeric_matrix
from retire.data.partitions import build as partitioned
from retire.data.partitions.graph import is_dask
from retire.data.statsmodels_data import model_data, read_only
from retire.data.types import Factors, Frame, PerColumn, PerRow, Seed
from retire.design.problem import Problem
from retire.gamma import check_gamma
from retire.keywords import FitOptions, PenaltyOptions, Unpack
from retire.losses import LOSSES, Loss
from retire.parallel import own_threads, progress, with_own_threads
from retire.penalties import Penalty
from retire.results import diagnostics
from retire.results.cv import CrossValidation
from retire.results.fit import NO_LIKELIHOOD, RetireResults, wrap
from retire.results.fitting import Fitted, fit_levels
from retire.results.path import RegularizationPath
from retire.results.process import ExpectileProcess
from retire.results.regularized import RefitResults, RegularizedResults
from retire.solvers import unpenalized
from retire.solvers.grid import DEFAULT_N_ALPHAS
from retire.solvers.path import PathSolver, PenalizedSolution, fit_at
from retire.storage.files import Restorable

_JOINT_COPIES = 4  # matrices of its size that the sandwich holds at once


def _settings(
    tau: Any, gamma: Any, loss: Any, missing: Any, collinear: Any
) -> tuple[Loss, float | str]:
    checks.choice("collinear", collinear, get_args(Collinear))
    checks.choice("missing", missing, get_args(Missing))
    return Loss(checks.choice("loss", loss, LOSSES), checks.number("tau", tau, 0, 1)), check_gamma(
        gamma
    )


def _finished(dataset: Dataset, loss: Loss, hasconst: Any, collinear: str) -> Dataset:
    if hasconst is not None:
        dataset = replace(dataset, hasconst=checks.flag("hasconst", hasconst))
    return dataset.without_collinear(loss) if collinear == "drop" else dataset


class RetireModel(Restorable, Model, tag="model"):
    """Robust expectile regression.

    A fit minimises the mean of ``L(y - x'b)``, where
    ``L(u) = |tau - 1(u < 0)| * gamma**2 * l(u / gamma)`` and ``l`` is a Huber-type loss.

    Parameters
    ----------
    endog : array_like of shape (n,)
        The response.
    exog : array_like, scipy sparse matrix or Dask array of shape (n, p)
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
    absorb : array_like or frame, optional
        Labels whose fixed effects are absorbed: one factor, or several as the columns of a table, a
        list or a dict. ``exog`` then has no constant. Rows alone in a level are dropped.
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

    _saved: ClassVar = {"dataset": "_dataset", "loss": "_loss", "gamma": "_gamma"}
    _derived: ClassVar = ("data",)
    _data_attr: ClassVar[list[str]] = []  # statsmodels' list of what its remove_data deletes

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
        self._loss, self._gamma = _settings(tau, gamma, loss, missing, collinear)
        if is_dask(exog) or is_dask(endog):
            partitioned.refuse(absorb=absorb)
            dataset = partitioned.from_arrays(endog, exog, weights, missing)
        else:
            dataset = arrays.from_arrays(endog, exog, weights, missing, absorb)
        self._dataset = _finished(dataset, self._loss, hasconst, collinear)
        if formula is not None:
            self.data.formula = formula

    @classmethod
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
        """Make a model from a formula. This is also ``smf.retire``.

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
        tau, gamma, loss, hasconst, collinear
            As for :class:`RetireModel`.
        weights : str or array_like, optional
            A column name, a Series (aligned by index) or an array.
        missing : {"drop", "raise"}, default "drop"
            What to do with rows that have missing values.
        eval_env : int or mapping, optional
            Where to find names that are not columns. By default, in the caller.
        sparse : bool, default False
            Build a sparse design, as suits factors with many levels.

        Returns
        -------
        RetireModel
        """
        checked_loss, rule = _settings(tau, gamma, loss, missing, collinear)
        scope = inputs.caller_namespace(eval_env)
        choices = subset, drop_cols, weights, missing, scope, checks.flag("sparse", sparse)
        with own_threads():
            if is_dask(data):
                partitioned.refuse(subset=subset, sparse=sparse)
                dataset = partitioned.from_formula(
                    formula, data, drop_cols, weights, missing, scope
                )
            else:
                dataset = build.from_formula(formula, data, *choices)
            dataset = _finished(dataset, checked_loss, hasconst, collinear)
        return cls._of(dataset, checked_loss, rule)

    @classmethod
    def _of(cls, dataset: Dataset, loss: Loss, gamma: float | str) -> "RetireModel":
        return cls._from_state({"dataset": dataset, "loss": loss, "gamma": gamma, "subclass": cls})

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("endog", "exog", "weights", "tau", "gamma", "loss", "formula", "absorb"):
            raise AttributeError(
                f"A model's {name} cannot be assigned, since its fits share it. Make a new model."
            )
        super().__setattr__(name, value)

    @property
    def dataset(self) -> Dataset:
        """The checked arrays, their names, and how new data becomes such columns."""
        return self._dataset

    @cached_property
    def data(self) -> ModelData:
        """The same in statsmodels' form."""
        return model_data(self._dataset)

    @property
    def endog(self) -> Floats | None:
        """The response, read-only. None once the data is removed, and for Dask data."""
        return read_only(self._dataset.endog) if self._dataset.has_rows else None

    @property
    def exog(self) -> Floats | csr_array | None:
        """The design matrix, read-only. None once the data is removed, and for Dask data."""
        return read_only(self._dataset.exog) if self._dataset.has_rows else None

    @property
    def weights(self) -> Floats | None:
        """The sampling weights of the model's rows."""
        return None if self._dataset.weights is None else read_only(self._dataset.weights)

    @property
    def absorb(self) -> pd.DataFrame | None:
        """The labels of the model's rows, with a column for each absorbed factor."""
        data = self._dataset
        return data.absorbed.frame(data.labels) if data.absorbed and data.has_rows else None

    @property
    def formula(self) -> str:
        """The formula as given. A model made from arrays has no such attribute."""
        if self._dataset.encoder.formula_encoder is None:
            raise AttributeError("This model was made from arrays, so it has no formula.")
        return self._dataset.encoder.formula_encoder.formula

    @property
    def tau(self) -> float:
        """The expectile level."""
        return self._loss.tau

    @property
    def gamma(self) -> float | GammaRuleName:
        """The number or rule as given. A fit's ``gamma`` is the number that it used."""
        return cast(float | GammaRuleName, self._gamma)

    @property
    def loss(self) -> LossName:
        """The name of the loss."""
        return cast(LossName, self._loss.name)

    @property
    def hasconst(self) -> bool | None:
        """The argument as given."""
        return self._dataset.hasconst

    @property
    def nobs(self) -> int:
        """The number of rows with a positive weight."""
        return self._dataset.nobs

    @property
    def k_constant(self) -> int:
        """1 if a column is constant, or dummies or absorbed effects combine to one."""
        return self._dataset.k_constant

    @k_constant.setter
    def k_constant(self, value: int) -> None:
        self._dataset = replace(self._dataset, known_constant=(self._dataset.constant, value))

    @property
    def df_model(self) -> int:
        """The number of columns and absorbed levels, without the constant."""
        return self._dataset.n_coefficients - self.k_constant

    @property
    def df_resid(self) -> int:
        """The rows minus the columns and absorbed levels."""
        return self.nobs - self._dataset.n_coefficients

    @property
    def collinear_columns(self) -> list[Hashable]:
        """The columns that ``collinear="drop"`` dropped."""
        return list(self._dataset.collinear)

    @property
    def _init_keys(self) -> list[str]:
        """What statsmodels passes to rebuild a model."""
        optional = ["formula"] * hasattr(self, "formula") + ["absorb"] * bool(self.dataset.absorbed)
        return ["tau", "gamma", "loss", "weights", "hasconst", *optional]

    def problem(self) -> Problem:
        """The sample and the loss, as the solvers take them."""
        return self._dataset.problem(self._loss, self._gamma)

    def without_data(self) -> "RetireModel":
        """A sibling with no rows, which still predicts."""
        return self._of(self._dataset.without_data(), self._loss, self._gamma)

    def predict(self, params: ArrayLike, exog: ArrayLike | None = None) -> Floats:
        """Return ``exog @ params`` for a design matrix, by default the model's own.

        That leaves out any absorbed effects, which a result's ``predict`` adds.
        """
        matrix = (
            self._dataset.matrix(None, False)[0] if exog is None else numeric_matrix(exog, "exog")
        )
        return matrix @ np.asarray(params, dtype=float)

    def get_distribution(self, *args: object, **kwargs: object) -> NoReturn:
        """Not available. In ``Mediation`` this can model the outcome, but not the mediator."""
        raise NotImplementedError(NO_LIKELIHOOD)

    def fit(
        self,
        method: Method = "newton",
        cov_type: CovType | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        start_params: ArrayLike | None = None,
        maxiter: int | None = None,
        tol: float = unpenalized.DEFAULT_TOL,
        use_t: bool | None = None,
        *,
        bias_correction: BiasCorrection | None = None,
        time: PerRow | None = None,
    ) -> RetireResults:
        """Fit without a penalty.

        Parameters
        ----------
        method : {"newton", "bfgs", "sncd"}, default "newton"
            Semismooth Newton, SciPy's BFGS, or the paper's coordinate descent. They agree.
        cov_type : {"bahadur", "jackknife", "HC0", "HC1", "HC2", "HC3", "cluster", "HAC"}
            "bahadur" is the paper's formula, and most others are those of statsmodels' OLS.
            "jackknife" is for few rows in the tail or few clusters: HC3 or its
            leave-one-cluster-out form, with degrees of freedom for each coefficient. The default is
            "bahadur", or "jackknife" if that widens some interval by over a quarter. With absorbed
            effects the default is "cluster", by the first factor, and "HC2", "HC3" and "jackknife"
            are refused.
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
            jackknife and models with absorbed effects do.
        bias_correction : {"jackknife", False}, optional
            With absorbed effects and few rows per level, the slopes are biased away from
            ``tau=0.5``. The half-panel jackknife removes most of that. False accepts it, without
            a warning.
        time : array_like or str, optional
            What orders each level's rows for that jackknife. By default their order in the data.

        Returns
        -------
        RetireResults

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
        """
        arguments = method, cov_type, cov_kwds, start_params, maxiter, tol, use_t
        fitted = fit_levels(
            self._dataset, self.problem(), [self.tau], *arguments, bias_correction, time
        )
        return self._wrap(fitted)[0]

    def fit_expectiles(
        self, taus: Sequence[float], **fit_options: Unpack[FitOptions]
    ) -> ExpectileProcess:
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
        checks.keywords("fit_expectiles", fit_options, FitOptions.__annotations__)
        levels = options.taus(taus)
        size = len(levels) * len(self._dataset.names)
        subject = f"The joint covariance of {len(levels):,} taus, with {size:,} coefficients,"
        limits.check_memory(_JOINT_COPIES * size**2, subject, "Fit fewer taus at a time.")
        fitted = fit_levels(self._dataset, self.problem(), levels, **fit_options)
        least_squares = fitted.design.params(fitted.design.project(fitted.design.response))
        return ExpectileProcess(self, self._wrap(fitted), fitted.estimate.joint, least_squares)

    def fit_at_quantile(self, level: float, **fit_options: Unpack[FitOptions]) -> RetireResults:
        """Fit the expectile that has this share of the rows below it (Efron 1991).

        If covariates move only the response's location and scale, that is its conditional quantile,
        or value at risk. The errors treat tau as known, and ``bootstrap`` does not.

        Parameters
        ----------
        level : float
            The share, in (0, 1), by weight if there are weights. The model's ``tau`` plays no part.
        **fit_options
            As for :meth:`fit`.

        Returns
        -------
        RetireResults
            Its ``share_below`` is ``level``, to within one row or a few ties.

        Raises
        ------
        ValueError
            If ties make the level unreachable. The message gives the nearest levels.

        Warns
        -----
        SpecificationWarning
            If the share below the fit clearly varies with the regressors.
        """
        checks.keywords("fit_at_quantile", fit_options, FitOptions.__annotations__)
        level = checks.number("level", level, 0, 1)
        self._dataset.require_local("fit_at_quantile")
        fitted = fit_levels(self._dataset, self.problem(), [], quantile=level, **fit_options)
        return self._wrap(fitted, level)[0]

    def _wrap(self, fitted: Fitted, quantile_level: float | None = None) -> list[RetireResults]:
        results = []
        for k, fit in enumerate(fitted.fits):
            arguments = fit, fitted.estimate.covariances[k], fitted.method, fitted.use_t
            reported = (
                fitted.solutions[k],
                fitted.corrections[k],
                quantile_level,
                fitted.findings[k],
            )
            result = RetireResults(self._at(fit.loss.tau), *arguments, *reported)
            results.append(wrap(result.detached(fitted.design)))
        return results

    def _at(self, tau: float) -> "RetireModel":
        return (
            self if tau == self.tau else self._of(self._dataset, Loss(self.loss, tau), self._gamma)
        )

    @with_own_threads
    def fit_regularized(
        self,
        alpha: float | PerColumn,
        refit: bool = False,
        **penalty_options: Unpack[PenaltyOptions],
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
        penalty_groups : "terms", array_like of shape (p,) or mapping, optional
            Columns to select together: each formula term's, or those with the same label. A mapping
            labels terms or columns by name, and leaves the others alone. A group of k columns pays
            for its norm at ``alpha * sqrt(k)``. That norm is the standard deviation of its fitted
            part, or with ``standardize=False`` the length of its coefficients.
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
        if isinstance(alpha, Mapping) or np.ndim(cast(Any, alpha)) > 0:
            levels, level = options.per_column("alpha", alpha, self._dataset, None), 1.0
            penalty = replace(penalty, weights=penalty.weights * levels)
            options.check_groups("alpha", penalty, self._dataset)
        else:
            levels, level = None, checks.number("alpha", alpha, 0, closed=True)
        problem = self.problem()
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
        if refit and problem.constant >= 0:
            selected = np.union1d(selected, [problem.constant])
        if not refit:
            diagnostics.check_clipping(problem, [solution])
            return RegularizedResults(self, solution, penalty, **extra)
        if len(selected) >= self.nobs:
            raise ValueError(
                f"refit=True needs fewer selected terms ({len(selected)}) than rows ({self.nobs}). "
                "Use a larger alpha."
            )
        narrow = self._dataset.with_columns(selected.tolist())
        narrow = replace(narrow, hasconst=False if self.hasconst is False else None)
        refitted = self._of(narrow, self._loss, self._gamma).fit() if len(selected) else None
        return RefitResults(self, solution, penalty, selected, refitted, **extra)

    @with_own_threads
    def fit_path(
        self,
        alphas: ArrayLike | None = None,
        n_alphas: int = DEFAULT_N_ALPHAS,
        alpha_min_ratio: float | None = None,
        **penalty_options: Unpack[PenaltyOptions],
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
        problem = self.problem()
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

    @with_own_threads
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
        problem = self.problem().compacted()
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
        diagnostics.check_curve(problem, curve, rule)
        record = CrossValidation(
            curve, criterion, rule, stopped_early=len(curve.alphas) < len(grid)
        )
        return self._regularized(problem, solution, penalty, refit, cv=record)
