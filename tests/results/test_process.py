import numpy as np
import pytest
import reference
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.sandwich_covariance import S_hac_simple

from retire import RetireModel

TAUS = [0.8, 0.2, 0.5]


def test_each_level_equals_its_own_fit(frame):
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}
    model = smf.retire("y ~ x + g", frame, tau=0.33)
    process = model.fit_expectiles(TAUS, **options)
    assert list(process.params.columns) == TAUS
    for tau in TAUS:
        fit = smf.retire("y ~ x + g", frame, tau=tau).fit(**options)
        assert_allclose([process.params[tau], process.bse[tau]], [fit.params, fit.bse], 1e-7)
        assert process[tau].gamma == process.gammas[tau] == pytest.approx(fit.gamma)
        assert process.share_below[tau] == np.mean(frame.y < fit.fittedvalues)
        assert_allclose(process.cov_params().loc[tau, tau], fit.cov_params(), 1e-6)
    assert model.tau == 0.33
    with pytest.raises(KeyError, match="0.3 was not fitted"):
        process[0.3]


@pytest.mark.parametrize("cov_type", ["bahadur", "cluster", "HAC"])
def test_the_joint_covariance_and_the_slope_test_equal_a_direct_calculation(cov_type):
    (exog, endog), groups = reference.sample(200, 2), np.arange(200) // 4
    cov_kwds = {"cluster": {"groups": groups, "use_correction": False}, "HAC": {"maxlags": 3}}
    process = RetireModel(endog, exog, gamma=np.inf).fit_expectiles(
        TAUS, cov_type=cov_type, cov_kwds=cov_kwds.get(cov_type)
    )
    parts = []
    for fit in process:
        side = reference.side(fit.resid, fit.tau)
        parts.append((side * fit.resid)[:, None] * exog @ np.linalg.inv(exog.T * side @ exog))
    influence = np.hstack(parts)
    if cov_type == "cluster":
        influence = influence.reshape(50, 4, -1).sum(axis=1)
    cov = S_hac_simple(influence, 3 if cov_type == "HAC" else 0)
    assert_allclose(process.cov_params(), cov, 1e-7)

    contrasts = np.eye(9)[[4, 5, 7, 8]] - np.eye(9)[[1, 2, 1, 2]]
    gaps = contrasts @ process.params.ravel("F")
    statistic = gaps @ np.linalg.solve(contrasts @ cov @ contrasts.T, gaps)
    test = process.test_equal_slopes()
    assert_allclose([test.statistic, test.pvalue], [statistic, stats.chi2.sf(statistic, 4)], 1e-7)


def test_the_slope_test_finds_the_term_that_moves_the_spread(frame):
    frame["y"] = frame.x + np.random.default_rng(1).normal(0, frame.z**2)
    process = smf.retire("y ~ x + z", frame).fit_expectiles(TAUS, cov_type="bahadur", use_t=True)
    assert (
        process.test_equal_slopes("z").pvalue < 1e-4 < 0.05 < process.test_equal_slopes("x").pvalue
    )
    assert (process.test_equal_slopes().df_num, process.test_equal_slopes().df_denom) == (4, 117)


@pytest.mark.parametrize("labelled", [True, False])
@pytest.mark.filterwarnings("ignore:The fits cross")
def test_crossings_can_be_removed(labelled):
    data = sm.datasets.engel.load_pandas().data
    exog, new = sm.add_constant(data.income), np.array([[1, -5000], [1, 1000], [1, np.nan]])
    arrays = (data.foodexp, exog) if labelled else (data.foodexp.values, exog.values)
    process = RetireModel(*arrays).fit_expectiles(TAUS)
    raw, mended = process.predict(new), process.predict(new, noncrossing=True)
    assert raw[0, 0] < raw[0, 1]
    assert_allclose(mended[0], raw[0, [1, 0, 2]])
    assert_allclose(mended[1:], raw[1:])
    assert np.shape(process.predict(noncrossing=True)) == (235, 3)
