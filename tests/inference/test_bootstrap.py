import numpy as np
import pytest
import reference
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from retire import RetireModel
from retire.inference import bootstrap


@pytest.fixture
def fit():
    exog, endog = reference.sample(600, df=10)
    return RetireModel(endog, exog, 0.8, weights=reference.random_weights(600)).fit(cov_type="HC0")


def test_a_draw_is_a_fit_under_exponential_weights(fit):
    seed = np.random.default_rng(5).integers(2**63, size=2)[0]
    weights = fit.model.weights * np.random.default_rng(seed).standard_exponential(600)
    expected = reference.convex_fit(
        fit.model.exog, fit.model.endog, 0.8, fit.gamma, weights=weights
    )
    assert_allclose(fit.bootstrap(2, random_state=5).draws[0], expected, atol=1e-6)


def test_errors_match_the_sandwich_by_row_and_by_cluster(fit):
    assert_allclose(fit.bootstrap(800).bse, fit.bse, 0.12)
    model, groups = fit.model, np.arange(600).repeat(3)
    tripled = RetireModel(
        model.endog[groups], model.exog[groups], 0.8, weights=model.weights[groups]
    )
    assert_allclose(tripled.fit().bootstrap(800, groups).bse, fit.bse, 0.12)


def test_the_answer_depends_on_the_seed_but_not_on_n_jobs(fit):
    assert_array_equal(fit.bootstrap(120).draws, fit.bootstrap(120, n_jobs=2).draws)
    assert not np.allclose(fit.bootstrap(5).draws, fit.bootstrap(5, random_state=1).draws)


def test_the_three_intervals(frame):
    fit = smf.retire("y ~ x", frame).fit()
    result = fit.bootstrap(101, "firm")
    low, high = np.sort(result.draws.x)[[5, 95]]
    slope, margin = fit.params.x, 1.6448536269514722 * result.draws.x.std()
    assert_allclose(result.conf_int(0.1).loc["x"], [low, high])
    assert_allclose(result.conf_int(0.1, "pivotal").loc["x"], [2 * slope - high, 2 * slope - low])
    assert_allclose(result.conf_int(0.1, "normal").loc["x"], [slope - margin, slope + margin])
    assert_allclose(result.cov_params(), result.draws.cov())
    assert "15 clusters" in result.summary().as_text()


def test_failed_draws_are_counted_in_the_open(fit, monkeypatch):
    monkeypatch.setitem(bootstrap.METHODS, "newton", 2)
    with pytest.warns(ConvergenceWarning, match="of the 100 bootstrap draws"):
        result = fit.bootstrap(100)
    assert 0 < result.n_failed == 100 - len(result.draws)
    assert f"Failed draws: {result.n_failed}" in " ".join(result.summary().as_text().split())


def test_the_weights_follow_the_fits_clusters(wooldridge):
    model = smf.retire("lwage ~ union + educ", wooldridge("wagepan"), tau=0.9)
    for kind in "cluster", "jackknife":
        fit = model.fit(cov_type=kind, cov_kwds={"groups": "nr"})
        assert_array_equal(fit.bootstrap(5).draws, model.fit().bootstrap(5, "nr").draws)
    assert_allclose(fit.bootstrap(400).bse, fit.bse, 0.15)
    assert fit.bootstrap(5, "year").n_groups == 8


def test_two_ways_of_clustering_multiply_their_weights():
    generator, ways = np.random.default_rng(0), np.indices((40, 40)).reshape(2, -1)
    endog = generator.normal(size=40)[ways[0]] + generator.normal(size=40)[ways[1]]
    fit = RetireModel(endog, np.ones(1600)).fit("newton", "cluster", {"groups": ways.T})
    result = fit.bootstrap(500)
    assert_allclose(result.bse, fit.bse, 0.12)
    assert "40 and 40 clusters" in result.summary().as_text()


def test_blocks_follow_hac():
    generator = np.random.default_rng(0)
    x, noise = (np.convolve(generator.normal(size=1507), np.ones(8), "valid") for _ in range(2))
    model = RetireModel(x + noise, np.column_stack([np.ones(1500), x]), 0.8)
    fit = model.fit(cov_type="HAC", cov_kwds={"maxlags": 11})
    result = fit.bootstrap(600)
    assert (fit.bse > 1.7 * model.fit().bse).all()
    assert_allclose(result.bse, fit.bse, 0.1)
    assert "blocks of 12" in result.summary().as_text()
