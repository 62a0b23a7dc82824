"""Quantile levels, expected shortfall, simultaneous bands and adjusted p-values."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
import reference
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import retire
from retire import RetireModel

pytestmark = pytest.mark.filterwarnings("ignore::retire.ClippingWarning")


@pytest.mark.parametrize("level", [0.025, 0.95])
def test_a_location_scale_models_quantile_and_shortfall(level):
    generator, law = np.random.default_rng(0), stats.t(5)
    x = generator.uniform(0, 2, 200_000)
    y = 0.1 * x + (1 + x / 2) * generator.standard_t(5, len(x))
    fit = smf.retire("y ~ x", {"x": x, "y": y}).fit_at_quantile(level)
    edge, new = law.ppf(level), np.array([0.2, 1, 1.8])
    beyond = law.expect(conditional=True, **{"ub" if level < 0.5 else "lb": edge})
    assert_allclose(fit.predict({"x": new}), 0.1 * new + (1 + new / 2) * edge, 0.02)
    assert_allclose(fit.expected_shortfall({"x": new}), 0.1 * new + (1 + new / 2) * beyond, 0.02)


@given(
    seed=st.integers(0, 10**6),
    level=st.floats(0.05, 0.95),
    is_weighted=st.booleans(),
    gamma=st.sampled_from(["auto", "resistant", 2.0]),
)
def test_the_share_below_is_within_one_row(seed, level, is_weighted, gamma):
    exog, endog = reference.sample(300, 3, seed)
    weights = reference.random_weights(300, seed) if is_weighted else np.ones(300)
    fit = RetireModel(endog, exog, gamma=gamma, weights=weights).fit_at_quantile(level)
    share = np.average(endog < exog @ fit.params, weights=weights)
    assert abs(share - level) <= weights.max() / weights.sum()
    assert share == pytest.approx(fit.share_below) and reference.kkt_residual(fit) < 1e-9


@pytest.mark.parametrize("level", [0.1, 0.6, 0.97])
def test_without_covariates_the_shortfall_is_the_tails_weighted_mean(wooldridge, level):
    data = wooldridge("401ksubs").query("nettfa != 0")
    fit = smf.retire("nettfa ~ 1", data, gamma=np.inf, weights="inc").fit_at_quantile(level)
    tail = data[(fit.resid > 0) == (level > 0.5)]
    assert_allclose(fit.expected_shortfall(), np.average(tail.nettfa, weights=tail.inc), 1e-7)


def test_ties_that_skip_the_level_give_the_nearest_ones():
    model = RetireModel(np.repeat([0.0, 1, 2, 5], [40, 30, 20, 10]), np.ones(100))
    with pytest.raises(ValueError, match="level=0.55.*nearest levels are 0.4 and 0.7"):
        model.fit_at_quantile(0.55)
    with pytest.raises(ValueError, match="nearest level is 0.4"):
        model.fit_at_quantile(0.1)
    assert model.fit_at_quantile(0.7).share_below == pytest.approx(0.7)


def test_the_bootstrap_solves_for_tau_again():
    endog = np.random.default_rng(0).normal(size=3000)
    fit = RetireModel(endog, np.ones(3000)).fit_at_quantile(0.4)
    quantiles_error = np.sqrt(0.4 * 0.6 / 3000) / stats.norm.pdf(stats.norm.ppf(0.4))
    assert fit.bse[0] < 0.85 * quantiles_error
    assert_allclose(fit.get_robustcov_results("HC1").bootstrap(200).bse, quantiles_error, 0.13)
    assert "treat it as known" in " ".join(fit.summary().as_text().split())


@pytest.mark.filterwarnings("ignore::retire.FewClustersWarning")
def test_with_effects_sparse_columns_and_saving(frame):
    options = {"gamma": np.inf, "weights": "w"}
    absorbed, dummies = (
        smf.retire(formula, frame, **options, sparse=flag).fit_at_quantile(
            0.8, bias_correction=False
        )
        for formula, flag in (("y ~ x | g", False), ("y ~ x + g", True))
    )
    assert sparse.issparse(dummies.model.exog)
    expected = dummies.expected_shortfall(frame)
    absorbed.remove_data()
    loaded = pickle.loads(pickle.dumps(absorbed))
    assert_allclose(loaded.expected_shortfall(frame), expected, atol=1e-6)
    assert loaded.quantile_level == 0.8


def test_what_is_undefined_is_named(frame):
    model = smf.retire("y ~ x + z", frame)
    with pytest.raises(ValueError, match="tau is 0.5"):
        model.fit().expected_shortfall()
    with pytest.raises(ValueError, match="level must be"):
        model.fit_at_quantile(5)
    with pytest.warns(UserWarning, match="crosses the mean's in row"):
        model.fit_at_quantile(0.9).expected_shortfall({"x": [-1e3, 1e3], "z": [2, 2]})


@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "bahadur"},
        {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}, "use_t": True},
    ],
    ids=["normal", "t"],
)
def test_a_simultaneous_band_has_its_level_under_the_joint_law(frame, options):
    process = smf.retire("y ~ x + z", frame).fit_expectiles([0.9, 0.1, 0.3, 0.5], **options)
    pointwise, band = process.conf_int(0.1), process.conf_int(0.1, simultaneous=True)
    assert_allclose(pointwise.loc[0.3], process[0.3].conf_int(0.1))
    own = pd.IndexSlice[:, "z"]
    cov = process.cov_params().xs("z", level="term").xs("z", axis=1, level="term")
    law = (
        stats.multivariate_t(shape=cov, df=14)
        if "use_t" in options
        else stats.multivariate_normal(cov=cov)
    )
    margin = (band.upper - band.lower).loc[own].to_numpy() / 2
    covered = (abs(law.rvs(400_000, random_state=0)) <= margin).all(axis=1)
    assert covered.mean() == pytest.approx(0.9, abs=0.003)


def test_a_band_at_one_level_is_pointwise_and_the_jackknife_keeps_its_df(frame):
    model = smf.retire("y ~ x", frame)
    one = model.fit_expectiles([0.8], cov_type="jackknife")
    assert_allclose(one.conf_int(simultaneous=True), one[0.8].conf_int())
    two = model.fit_expectiles([0.1, 0.9], cov_type="jackknife")
    assert (two.conf_int(0.025).lower <= two.conf_int(simultaneous=True).lower + 1e-12).all()
    assert (two.conf_int(simultaneous=True).lower < two.conf_int().lower).all()


def test_debiased_pvalues_are_adjusted(frame):
    fit = smf.retire("y ~ x + z + w + k", frame).fit_regularized(0.05)
    found = fit.debias(["w", "k", "z"], adjust="bonferroni")
    assert_allclose(found.pvalue_adjusted, (3 * found.pvalue).clip(upper=1))
    assert "adjusted (bonferroni over 3 terms)" in str(retire.table(found, "se"))
    with pytest.raises(ValueError, match="adjust must be one of.*Did you mean 'holm'"):
        fit.debias("w", adjust="holms")


@pytest.mark.filterwarnings("ignore:The best alpha", "ignore:The fit at the chosen")
def test_the_warning_about_folds_says_whether_the_choice_is_affected():
    exog, endog = reference.sample(60, 50)
    model, options = RetireModel(endog, exog, 0.8, np.inf), {"penalty": "l1", "cv": 3}
    for alphas, maxiter, verdict in ([0.2, 1e-6], 12, "is not affected"), ([0.1], 1, "is affected"):
        with pytest.warns(ConvergenceWarning) as caught:
            model.fit_cv(alphas=alphas, maxiter=maxiter, **options)
        assert any(re.search(f"folds.*{alphas[0]}, {verdict}", str(w.message)) for w in caught)
