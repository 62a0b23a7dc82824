"""A penalised fit with absorbed effects is the fit with unpenalised dummies."""

import pickle

import numpy as np
import pandas as pd
import pytest
import reference
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import retire

TERMS = "x + z + g + " + " + ".join(f"v{j}" for j in range(6))
FREE = {"penalty_weights": {"C(firm)": 0, "C(year)": 0}}
pytestmark = pytest.mark.filterwarnings(
    "ignore::retire.ClippingWarning", "ignore::retire.IncidentalBiasWarning"
)


@pytest.fixture
def wide(panel):
    noise = np.random.default_rng(1).normal(size=(320, 6)) + panel.firm.to_numpy()[:, None] / 10
    return panel.join(pd.DataFrame(noise).add_prefix("v")).drop(range(3, 300, 11))


def _both(data, **options):
    formulas = f"y ~ {TERMS} | firm + year", f"y ~ {TERMS} + C(firm) + C(year)"
    return [smf.retire(formula, data, **options) for formula in formulas]


@pytest.mark.parametrize(
    "model",
    [
        {"gamma": 1.0},
        {"gamma": np.inf, "weights": "w"},
        {"gamma": "resistant"},
        {},
        {"gamma": 2.0, "loss": "pseudo_huber"},
    ],
)
@pytest.mark.parametrize(
    "options",
    [{"penalty": "l1"}, {}, {"L1_wt": 0.5, "standardize": False}, {"penalty_groups": {"g": "g"}}],
)
def test_a_fit_equals_that_with_dummies(wide, model, options):
    absorbed, dummies = _both(wide, tau=0.8, **model)
    ours, theirs = (
        absorbed.fit_regularized(0.02, **options),
        dummies.fit_regularized(0.02, **options, **FREE),
    )
    assert ours.converged and 0 < len(ours.active) < 10
    assert_allclose(ours.params, theirs.params[ours.params.index], atol=1e-4)
    assert_allclose(pickle.loads(pickle.dumps(ours)).predict(wide), theirs.fittedvalues, atol=1e-3)


def test_it_equals_cvxpy(wide):
    absorbed, dummies = _both(wide, tau=0.2, gamma=0.8)
    l1 = 0.01 * np.isin(dummies.exog_names, absorbed.exog_names)
    expected = dummies.exog @ reference.convex_fit(dummies.exog, dummies.endog, 0.2, 0.8, l1)
    assert_allclose(
        absorbed.fit_regularized(0.01, penalty="l1", standardize=False).fittedvalues,
        expected,
        atol=1e-4,
    )


def test_a_path_equals_that_with_dummies(wide):
    absorbed, dummies = _both(wide, tau=0.8, gamma=2.0)
    ours, theirs = absorbed.fit_path(n_alphas=8), dummies.fit_path(n_alphas=8, **FREE)
    assert_allclose(ours.alphas, theirs.alphas, rtol=1e-6)
    assert_allclose(ours.predict(wide), theirs.predict(wide), atol=1e-3)
    assert ours.select("bic").alpha == pytest.approx(theirs.select("bic").alpha)
    assert "firm effects" in str(ours.summary())


def test_a_column_that_the_effects_span_stays_out(wide):
    fit = smf.retire("y ~ x + size | firm", wide.assign(size=wide.firm**2)).fit_regularized(0.001)
    assert list(fit.active) == ["x"]


def test_folds_of_rows_equal_those_with_dummies(wide):
    options = {
        "cv": (wide.firm + wide.year) % 4,
        "alphas": [0.3, 0.03, 0.01, 0.001],
        "penalty": "l1",
    }
    absorbed, dummies = _both(wide, tau=0.7, gamma=2.0)
    assert_allclose(
        absorbed.fit_cv(**options).cv.mean, dummies.fit_cv(**options, **FREE).cv.mean, 1e-4
    )


def test_a_held_out_cluster_gets_its_own_effect(wide):
    def model(data):
        return smf.retire(f"y ~ {TERMS} | firm", data, gamma=np.inf)

    folds, alphas = wide.firm % 2, [0.5, 0.02, 0.0]
    found = model(wide).fit_cv(folds, alphas=alphas, penalty="l1").cv.mean
    total = 0
    for k in 0, 1:
        test, params = (
            wide[folds == k],
            model(wide[folds != k]).fit_regularized(0.02, penalty="l1").params,
        )
        resid = test.y - model(test).exog @ params
        total += ((resid - resid.groupby(test.firm).transform("mean")) ** 2).sum() / 4
    assert found[1] == pytest.approx(total / len(wide), rel=1e-5)
    assert {"x", "z"} <= set(model(wide).fit_cv().active)


def test_debiasing_and_refitting_recover_the_plain_fit(wide):
    model = smf.retire(f"y ~ {TERMS} | firm + year", wide, gamma=np.inf)
    plain, found = model.fit(), model.fit_regularized(1e-4, penalty="l1").debias(["x", "z"])
    assert_allclose(found.coef, plain.params[["x", "z"]], 1e-5)
    assert_allclose(found.std_err, plain.bse[["x", "z"]], 0.03)
    refit = model.fit_regularized(0.1, refit=True)
    narrow = smf.retire("y ~ x + z | firm + year", wide, gamma=np.inf).fit()
    assert_allclose(refit.tidy().dropna(), narrow.tidy())
    assert_allclose(refit.predict(wide), narrow.fittedvalues)
    assert "firm effects" in str(retire.table([refit, plain]))
