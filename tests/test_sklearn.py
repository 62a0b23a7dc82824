import numpy as np
import pandas as pd
import pytest
import reference
from numpy.testing import assert_allclose
from scipy import sparse

import retire

pytest.importorskip("sklearn")

import sklearn
from sklearn.linear_model import LassoCV
from sklearn.model_selection import GridSearchCV, GroupKFold, PredefinedSplit, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from retire.sklearn import (
    RetireDistributionRegressor,
    RetireRegressor,
    RetireRegressorCV,
    expectile_scorer,
)

EXPECTED_FAILURES = dict.fromkeys(
    [f"check_sample_weight_equivalence_on_{kind}_data" for kind in ("dense", "sparse")],
    "These are sampling weights: the gamma rule counts rows, so a weight of 2 is not two rows.",
)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("estimator", "failures"),
    [
        (RetireRegressor(), EXPECTED_FAILURES),
        (RetireDistributionRegressor(), EXPECTED_FAILURES),
        (RetireRegressor(alpha=0.01, gamma=5.0, tol=1e-10), {}),
        (RetireRegressorCV(cv=3, n_alphas=10), EXPECTED_FAILURES),
    ],
)
def test_check_estimator(estimator, failures):
    outcomes = check_estimator(estimator, expected_failed_checks=failures)
    assert sum(outcome["status"] == "passed" for outcome in outcomes) > 45
    passed = {outcome["check_name"] for outcome in outcomes if outcome["status"] == "passed"}
    assert {f"check_estimator_sparse_{kind}" for kind in ("array", "matrix", "tag")} <= passed


@pytest.mark.parametrize("estimator", [RetireRegressor(alpha=0.1), RetireRegressorCV(cv=3)])
def test_sparse_features_and_groups_equal_the_model(estimator):
    exog, endog = reference.sample(150, 6)
    exog[:, 1:] *= exog[:, 1:] > 0.5
    X = sparse.csc_matrix(exog[:, 1:])
    estimator.set_params(penalty_groups={0: "a", 4: "a", 5: "a"}).fit(X, endog)
    alpha = getattr(estimator, "alpha_", 0.1)
    fit = retire.RetireModel(endog, exog).fit_regularized(alpha, penalty_groups=list("-abcdaa"))
    assert_allclose(estimator.predict(X), fit.predict(), atol=1e-5)
    with pytest.raises(ValueError, match="penalty_groups needs 6 values"):
        estimator.set_params(penalty_groups=[0, 1]).fit(X, endog)


def test_the_estimators_equal_the_model():
    (exog, endog), weights = reference.sample(100, 8), reference.random_weights(100)
    model, groups = retire.RetireModel(endog, exog, 0.8, weights=weights), np.arange(100) % 7
    for estimator, fit in (
        (RetireRegressor(0.8), model.fit()),
        (
            RetireRegressor(0.8, alpha=0.1, l1_ratio=0.5, penalty_weights=np.arange(8)),
            model.fit_regularized(0.1, L1_wt=0.5, penalty_weights=np.r_[0, np.arange(8)]),
        ),
    ):
        assert_allclose(
            estimator.fit(exog[:, 1:], endog, weights).predict(exog[:, 1:]),
            fit.predict(),
            atol=1e-5,
        )
    tuned = RetireRegressorCV(0.8, cv=GroupKFold(3)).fit(exog[:, 1:], endog, weights, groups)
    assert_allclose(
        [tuned.intercept_, *tuned.coef_], model.fit_cv(GroupKFold(3), groups=groups).params
    )


@pytest.mark.parametrize("estimator", [RetireRegressor(), RetireRegressorCV(cv=3)])
def test_a_grid_search_with_the_scorer_finds_its_own_level(estimator):
    exog, endog = reference.sample(400, df=30)
    pipeline = make_pipeline(StandardScaler(), estimator)
    grid = {f"{pipeline.steps[1][0]}__tau": [0.1, 0.5, 0.9]}
    search = GridSearchCV(pipeline, grid, scoring=expectile_scorer(0.9), cv=3).fit(
        exog[:, 1:], endog
    )
    assert list(search.best_params_.values()) == [0.9]
    resid = endog - search.predict(exog[:, 1:])
    assert search.score(exog[:, 1:], endog) == pytest.approx(
        -2 * reference.loss(resid, 0.9, np.inf).mean()
    )


def test_the_default_estimator_equals_fit_on_skewed_data(wooldridge):
    data = wooldridge("401ksubs")
    fit = retire.RetireModel.from_formula("nettfa ~ inc + age", data, tau=0.9).fit()
    estimator = RetireRegressor(0.9).fit(data[["inc", "age"]], data.nettfa)
    assert_allclose([estimator.intercept_, *estimator.coef_], fit.params, 1e-9)
    assert estimator.clipping_bias_ == pytest.approx(fit.clipping_bias, 1e-6)


def test_an_integer_for_alphas_is_the_grids_size():
    exog, endog = reference.sample()
    assert len(RetireRegressorCV(alphas=100, cv=3).fit(exog[:, 1:], endog).alphas_) == 100
    assert RetireRegressorCV(alphas=0.5, cv=3).fit(exog[:, 1:], endog).alpha_ == 0.5


def test_labelled_penalty_weights_go_by_label(frame):
    X, weights = frame[["x", "z", "w"]], pd.Series({"w": 0, "x": 50, "z": 1})
    expected = RetireRegressor(alpha=0.1, penalty_weights=[50, 1, 0]).fit(X, frame.y).coef_
    for given in weights, {"w": 0, "x": 50}:
        assert_allclose(
            RetireRegressor(alpha=0.1, penalty_weights=given).fit(X, frame.y).coef_, expected
        )
    with pytest.raises(ValueError, match="labels 'w', 'x', 'z'"):
        RetireRegressor(alpha=0.1, penalty_weights=weights).fit(X.to_numpy(), frame.y)


@pytest.mark.filterwarnings("ignore:The best alpha")
def test_folds_are_those_of_lasso_cv():
    exog, endog = reference.sample(100)
    X, alphas, weights = exog[:, 1:], np.array([1, 0.1, 0.01]), 1.0 * (np.arange(100) != 4)
    options = {"gamma": np.inf, "penalty": "l1", "standardize": False, "alphas": alphas / 2}
    for cv in None, PredefinedSplit(np.arange(100) % 4 - 1):
        ours = RetireRegressorCV(cv=cv, **options).fit(X, endog, weights)
        theirs = LassoCV(cv=cv, alphas=alphas, tol=1e-10).fit(X, endog, sample_weight=weights)
        assert_allclose(4 * ours.cv_.fold_losses.T, theirs.mse_path_, 1e-5)


def test_predefined_folds_follow_dropped_rows(frame):
    frame.loc[3, "x"] = np.nan
    model = retire.RetireModel.from_formula("y ~ x + z + w", frame)
    curves = (
        model.fit_cv(cv, alphas=[1, 0.1, 0]).cv.mean for cv in (PredefinedSplit(frame.k), "k")
    )
    assert_allclose(*curves)


@pytest.mark.parametrize("inner", [3, GroupKFold(3)])
def test_groups_are_routed_to_whichever_splitter_needs_them(inner):
    exog, endog = reference.sample()
    estimator, params = (
        RetireRegressorCV(cv=inner, alphas=[1, 0.1, 0]),
        {"groups": np.arange(200) % 9},
    )
    with sklearn.config_context(enable_metadata_routing=True):
        scores = cross_val_score(estimator, exog[:, 1:], endog, cv=GroupKFold(2), params=params)
    assert scores.min() > 0.4
