import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose

import retire

pytest.importorskip("sklearn")

from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from retire.sklearn import RetireRegressor, RetireRegressorCV, expectile_scorer

EXPECTED_FAILURES = {
    "check_sample_weight_equivalence_on_dense_data": (
        "These are sampling weights: the gamma rule counts rows, so a weight of 2 is not two rows."
    )
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("estimator", "failures"),
    [
        (RetireRegressor(), EXPECTED_FAILURES),
        (RetireRegressor(alpha=0.01, gamma=5.0, tol=1e-10), {}),
        (RetireRegressorCV(cv=3, n_alphas=10), EXPECTED_FAILURES),
    ],
)
def test_check_estimator(estimator, failures):
    outcomes = check_estimator(estimator, expected_failed_checks=failures)
    assert sum(outcome["status"] == "passed" for outcome in outcomes) > 45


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
