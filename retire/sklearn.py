"""scikit-learn estimators: thin layers on :class:`retire.RetireModel`."""

import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from retire import checks, limits

checks.optional_module("sklearn", "sklearn")

from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import make_scorer
from sklearn.model_selection import KFold
from sklearn.utils.metadata_routing import MetadataRequest, get_routing_for_object
from sklearn.utils.validation import check_is_fitted, validate_data

from retire._typing import Criterion, Floats, GammaRuleName, LossName, PenaltyName, SelectionRule
from retire.data.frames import numeric_array
from retire.model import RetireModel
from retire.objective.loss import Loss
from retire.options.declared import PenaltyOptions, defaults, documented
from retire.results.regularized import RegularizedResults

__all__ = [
    "RetireDistributionRegressor",
    "RetireRegressor",
    "RetireRegressorCV",
    "expectile_scorer",
    "mean_expectile_loss",
]


def mean_expectile_loss(
    y_true: Any, y_pred: Any, *, tau: float = 0.5, sample_weight: Any = None
) -> float:
    """Measure predictions by the loss that the tau-expectile minimises.

    Parameters
    ----------
    y_true, y_pred : array_like of shape (n,)
        The responses, and their predictions.
    tau : float, default 0.5
        Which expectile was predicted.
    sample_weight : array_like of shape (n,), optional
        The rows' weights.

    Returns
    -------
    float
        The mean of ``|tau - 1(r < 0)| * r**2``, with ``r = y_true - y_pred``. At
        ``tau=0.5`` that is half the mean squared error.
    """
    observed = numeric_array(y_true, "y_true").ravel()
    predicted = numeric_array(y_pred, "y_pred").ravel()
    if len(observed) != len(predicted):
        raise ValueError(f"y_true has {len(observed)} values but y_pred has {len(predicted)}.")
    if not np.isfinite(observed - predicted).all():
        raise ValueError("y_true and y_pred must be finite. Drop the rows that are not.")
    values = Loss("huber", checks.number("tau", tau, 0, 1)).value(observed - predicted, np.inf)
    return 2 * float(np.average(values, weights=sample_weight))


def expectile_scorer(tau: float = 0.5) -> Callable[..., float]:
    """Make a scorer for scikit-learn's ``scoring=``.

    Parameters
    ----------
    tau : float, default 0.5
        Which expectile is predicted.

    Returns
    -------
    callable
        It gives minus :func:`mean_expectile_loss`, so that larger is better.
    """
    tau = checks.number("tau", tau, 0, 1)
    return make_scorer(mean_expectile_loss, greater_is_better=False, tau=tau)


class _Regressor(RegressorMixin, BaseEstimator):
    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _model(self, X: Any, y: Any, sample_weight: Any, min_rows: int) -> RetireModel:
        X, y = validate_data(
            self,
            X,
            y,
            accept_sparse="csr",
            dtype=np.float64,
            y_numeric=True,
            ensure_min_samples=min_rows,
        )
        weights = None if sample_weight is None else np.asarray(sample_weight)
        if weights is not None and weights.ndim == 0:
            weights = np.full(len(y), weights)
        return RetireModel(
            y,
            self._with_constant(X),
            getattr(self, "tau", 0.5),
            self.gamma,
            self.loss,
            weights,
            "raise",
            self.fit_intercept,
        )

    def _with_constant(self, X: Any) -> Any:
        if not checks.flag("fit_intercept", self.fit_intercept):
            return X
        parts = [np.ones((X.shape[0], 1)), X]
        return sparse.hstack(parts) if sparse.issparse(X) else np.hstack(parts)

    def _penalty_options(self) -> dict[str, Any]:
        renamed = {"L1_wt": "l1_ratio", "maxiter": "max_iter"}
        chosen = {name: getattr(self, renamed.get(name, name)) for name in defaults(PenaltyOptions)}
        checks.number("l1_ratio", self.l1_ratio, 0, 1, closed=True)
        checks.count("max_iter", self.max_iter)
        count, extra = self.n_features_in_, int(self.fit_intercept)
        if self.penalty_weights is not None:
            given = self._by_feature("penalty_weights", [1.0] * count)
            chosen["penalty_weights"] = np.r_[[0] * extra, numeric_array(given, "penalty_weights")]
        if self.penalty_groups is not None:
            alone = [object() for _ in range(extra + count)]
            chosen["penalty_groups"] = [
                *alone[:extra],
                *self._by_feature("penalty_groups", alone[extra:]),
            ]
        return chosen

    def _by_feature(self, argument: str, fallback: list[Any]) -> Any:
        """Its values in the order of the features. Labelled ones may leave some to `fallback`."""
        values = getattr(self, argument)
        if not isinstance(values, Mapping | pd.Series):
            if np.shape(values) != (len(fallback),):
                raise ValueError(f"{argument} needs {len(fallback)} values, one per feature.")
            return values
        places = {name: j for j, name in enumerate(getattr(self, "feature_names_in_", ()))}
        places |= {j: j for j in range(self.n_features_in_)}
        unknown = [label for label, _ in values.items() if label not in places]
        if unknown:
            raise ValueError(
                f"{argument} has the labels {checks.listing(unknown)}, which are not columns "
                "of X. Fit on a frame with those names, or pass an array in the columns' order."
            )
        for label, value in values.items():
            fallback[places[label]] = value
        return fallback

    def _store(self, results: RegularizedResults) -> Any:
        params = results.params
        self.intercept_ = float(params[0]) if self.fit_intercept else 0.0
        self.coef_ = params[1:] if self.fit_intercept else params
        self.gamma_, self.converged_ = results.gamma, results.converged
        self.clipping_bias_, self.outliers_ = results.clipping_bias, results.outliers
        self.n_iter_ = max(results.n_iter, 1)
        return self

    def predict(self, X: Any) -> Floats:
        """Predict the conditional expectile.

        Parameters
        ----------
        X : array_like or sparse matrix of shape (n, n_features)
            The features.

        Returns
        -------
        ndarray
            A prediction for each row.
        """
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse="csr", dtype=np.float64, reset=False)
        return X @ self.coef_ + self.intercept_


@documented
class RetireRegressor(_Regressor):
    """Robust expectile regression, with an optional penalty.

    ``score`` is R-squared, as for every regressor. Away from ``tau=0.5``, tune with
    :func:`expectile_scorer`.

    Parameters
    ----------
    alpha : float, default 0
        The penalty's strength.
    {ModelOptions: tau gamma loss}
    {PenaltyOptions: penalty concavity irw_steps l1_ratio=L1_wt standardize max_iter=maxiter tol}
    penalty_weights : array_like of shape (n_features,), Series or dict, optional
        Factors on alpha. Labels are the features' names or positions.
    penalty_groups : array_like of shape (n_features,), Series or dict, optional
        Features with the same label are selected together. A mapping leaves the others
        alone.
    fit_intercept : bool, default True
        Whether to add an unpenalised constant.

    Attributes
    ----------
    coef_, intercept_ : ndarray, float
        The slopes, and the constant.
    gamma_, converged_, n_iter_ : float, bool, int
        The gamma that was used, and how the solver ended.
    clipping_bias_, outliers_ : float, ndarray
        How far clipping shifts the fit in standard errors, and the positions of gross outliers.

    Examples
    --------
    >>> import retire
    >>> X, y, _ = retire.datasets.make_sparse_regression(200, 30, random_state=0)
    >>> fit = retire.sklearn.RetireRegressor(tau=0.8, alpha=0.2).fit(X[:, 1:], y)
    >>> fit.coef_[:3].round(1).tolist()
    [1.7, 0.0, 1.6]
    """

    def __init__(
        self,
        tau: float = 0.5,
        *,
        alpha: float = 0.0,
        gamma: float | GammaRuleName = "auto",
        loss: LossName = "huber",
        penalty: PenaltyName = "scad",
        concavity: float | None = None,
        irw_steps: int = 3,
        l1_ratio: float = 1.0,
        penalty_weights: Any = None,
        penalty_groups: Any = None,
        standardize: bool = True,
        fit_intercept: bool = True,
        max_iter: int = 10_000,
        tol: float = 1e-6,
    ) -> None:
        _remember(self, locals())

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "RetireRegressor":
        """Fit the coefficients.

        Parameters
        ----------
        X : array_like or sparse matrix of shape (n, n_features)
            The features.
        y : array_like of shape (n,)
            The response.
        sample_weight : array_like of shape (n,), optional
            Sampling weights. Only their ratios matter.

        Returns
        -------
        RetireRegressor
            This estimator.
        """
        model = self._model(X, y, sample_weight, min_rows=1)
        alpha = checks.number("alpha", self.alpha, 0, closed=True)
        return self._store(model.fit_regularized(alpha, **self._penalty_options()))


@documented
class RetireRegressorCV(_Regressor):
    """Penalised robust expectile regression, with alpha chosen by cross-validation.

    Parameters
    ----------
    alphas : int or array_like, optional
        The size of the default grid, as in ``LassoCV``, or the grid itself.
    {GridOptions: n_alphas alpha_min_ratio}
    cv : int, splitter, iterable or None, default 10
        A number of random folds, a splitter, or (train, test) pairs. None is five folds of
        neighbouring rows.
    {FoldOptions: criterion rule n_jobs random_state}
    {ModelOptions: tau gamma loss}
    {PenaltyOptions: penalty concavity irw_steps l1_ratio=L1_wt standardize max_iter=maxiter tol}
    penalty_weights : array_like of shape (n_features,), Series or dict, optional
        Factors on alpha. Labels are the features' names or positions.
    penalty_groups : array_like of shape (n_features,), Series or dict, optional
        Features with the same label are selected together. A mapping leaves the others
        alone.
    fit_intercept : bool, default True
        Whether to add an unpenalised constant.

    Attributes
    ----------
    coef_, intercept_ : ndarray, float
        The slopes, and the constant.
    gamma_, converged_, n_iter_ : float, bool, int
        The gamma that was used, and how the solver ended.
    clipping_bias_, outliers_ : float, ndarray
        How far clipping shifts the fit in standard errors, and the positions of gross outliers.
    alpha_, alphas_ : float, ndarray
        The chosen strength, and the grid.
    cv_ : CrossValidation
        The held-out loss along the grid.

    Examples
    --------
    >>> import retire
    >>> X, y, _ = retire.datasets.make_sparse_regression(200, 30, random_state=0)
    >>> round(retire.sklearn.RetireRegressorCV(tau=0.8).fit(X[:, 1:], y).alpha_, 2)
    0.11
    """

    def __init__(
        self,
        tau: float = 0.5,
        *,
        alphas: Any = None,
        n_alphas: int = 50,
        alpha_min_ratio: float | None = None,
        cv: Any = 10,
        criterion: Criterion = "robust",
        rule: SelectionRule = "min",
        n_jobs: int | None = None,
        random_state: Any = 0,
        gamma: float | GammaRuleName = "auto",
        loss: LossName = "huber",
        penalty: PenaltyName = "scad",
        concavity: float | None = None,
        irw_steps: int = 3,
        l1_ratio: float = 1.0,
        penalty_weights: Any = None,
        penalty_groups: Any = None,
        standardize: bool = True,
        fit_intercept: bool = True,
        max_iter: int = 10_000,
        tol: float = 1e-6,
    ) -> None:
        _remember(self, locals())

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None
    ) -> "RetireRegressorCV":
        """Choose alpha by cross-validation, and fit all rows with it.

        Parameters
        ----------
        X : array_like or sparse matrix of shape (n, n_features)
            The features.
        y : array_like of shape (n,)
            The response.
        sample_weight : array_like of shape (n,), optional
            Sampling weights. Only their ratios matter.
        groups : array_like of shape (n,), optional
            Labels for the splitter. With a count for ``cv``, each group stays within one fold.

        Returns
        -------
        RetireRegressorCV
            This estimator.
        """
        is_count = isinstance(self.alphas, numbers.Integral)
        n_alphas = checks.count("alphas", self.alphas, 1, limits.MAX_ALPHAS) if is_count else None
        results = self._model(X, y, sample_weight, min_rows=2).fit_cv(
            KFold() if self.cv is None and groups is None else self.cv,
            self.criterion,
            self.rule,
            self.n_jobs,
            self.random_state,
            groups=groups,
            alphas=None if is_count else self.alphas,
            n_alphas=n_alphas or self.n_alphas,
            alpha_min_ratio=self.alpha_min_ratio,
            **self._penalty_options(),
        )
        assert results.cv is not None
        self.alpha_, self.alphas_, self.cv_ = results.alpha, results.cv.alphas, results.cv
        return self._store(results)

    def get_metadata_routing(self) -> MetadataRequest:
        """Unless told otherwise, ask for ``groups`` only if the inner splitter needs them."""
        routing = super().get_metadata_routing()
        if routing.fit.requests.get("groups") is None:
            needed = get_routing_for_object(self.cv).consumes("split", ["groups"])
            routing.fit.add_request(param="groups", alias=bool(needed))
        return routing


@documented
class RetireDistributionRegressor(_Regressor):
    """Predicts the mean, quantiles that never cross, and intervals for a new observation.

    It is a thin layer on :meth:`retire.RetireModel.fit_distribution`.

    Parameters
    ----------
    alpha : float, default 0
        The penalty's strength.
    random_state : int, Generator or None, default 0
        The seed of the folds on which it is calibrated.
    {ModelOptions: gamma loss}
    {PenaltyOptions: penalty concavity irw_steps l1_ratio=L1_wt standardize max_iter=maxiter tol}
    penalty_weights : array_like of shape (n_features,), Series or dict, optional
        Factors on alpha. Labels are the features' names or positions.
    penalty_groups : array_like of shape (n_features,), Series or dict, optional
        Features with the same label are selected together. A mapping leaves the others
        alone.
    fit_intercept : bool, default True
        Whether to add an unpenalised constant.

    Attributes
    ----------
    distribution_ : ConditionalDistribution
        The fit, with its summary. Its columns start with any constant.
    n_iter_ : int
        The number of curves that were fitted.

    Examples
    --------
    >>> import retire
    >>> X, y, _ = retire.datasets.make_sparse_regression(200, 30, random_state=0)
    >>> fit = retire.sklearn.RetireDistributionRegressor(alpha=0.2).fit(X[:, 1:], y)
    >>> fit.predict_interval(X[:3, 1:], 0.9).shape
    (3, 2)
    """

    def __init__(
        self,
        alpha: float = 0.0,
        *,
        random_state: Any = 0,
        gamma: float | GammaRuleName = "auto",
        loss: LossName = "huber",
        penalty: PenaltyName = "scad",
        concavity: float | None = None,
        irw_steps: int = 3,
        l1_ratio: float = 1.0,
        penalty_weights: Any = None,
        penalty_groups: Any = None,
        standardize: bool = True,
        fit_intercept: bool = True,
        max_iter: int = 10_000,
        tol: float = 1e-6,
    ) -> None:
        _remember(self, locals())

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None
    ) -> "RetireDistributionRegressor":
        """Fit and calibrate the conditional distribution.

        Parameters
        ----------
        X : array_like or sparse matrix of shape (n, n_features)
            The features.
        y : array_like of shape (n,)
            The response.
        sample_weight : array_like of shape (n,), optional
            Sampling weights. Only their ratios matter.
        groups : array_like of shape (n,), optional
            Labels of clusters, which the calibration holds out whole.

        Returns
        -------
        RetireDistributionRegressor
            This estimator.
        """
        model = self._model(X, y, sample_weight, min_rows=4)
        found = model.fit_distribution(
            self.alpha, groups=groups, random_state=self.random_state, **self._penalty_options()
        )
        found.remove_data()
        self.distribution_, self.n_iter_ = found, found.params.shape[1]
        return self

    def _columns(self, X: Any) -> Any:
        check_is_fitted(self)
        return self._with_constant(
            validate_data(self, X, accept_sparse="csr", dtype=np.float64, reset=False)
        )

    def predict(self, X: Any) -> Floats:
        """Predict the mean of the conditional distribution.

        Parameters
        ----------
        X : array_like or sparse matrix of shape (n, n_features)
            The features.

        Returns
        -------
        ndarray
            A prediction for each row.
        """
        columns = self._columns(X)
        return np.asarray(self.distribution_.expectile(0.5, columns))

    def predict_quantiles(self, X: Any, quantiles: Any = (0.05, 0.5, 0.95)) -> Floats:
        """Predict conditional quantiles.

        Parameters
        ----------
        X : array_like or sparse matrix of shape (n, n_features)
            The features.
        quantiles : float or sequence of float, default (0.05, 0.5, 0.95)
            Their probabilities.

        Returns
        -------
        ndarray
            A row for each row of ``X``, and for a sequence a column for each probability.
        """
        columns = self._columns(X)
        return np.asarray(self.distribution_.quantile(quantiles, columns))

    def predict_interval(self, X: Any, level: float = 0.9) -> Floats:
        """Predict an interval for a new observation.

        Parameters
        ----------
        X : array_like or sparse matrix of shape (n, n_features)
            The features.
        level : float, default 0.9
            The probability that it covers.

        Returns
        -------
        ndarray of shape (n, 2)
            The lower and upper ends.
        """
        columns = self._columns(X)
        return self.distribution_.interval(level, columns).to_numpy()


def _remember(estimator: BaseEstimator, arguments: dict[str, Any]) -> None:
    """Store each argument unchanged under its own name, as scikit-learn requires."""
    vars(estimator).update({name: value for name, value in arguments.items() if name != "self"})
