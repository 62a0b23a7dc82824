import numpy as np
import pytest
import reference
import statsmodels.api as sm
from numpy.testing import assert_allclose
from reference import LOSSES, METHODS
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from retire import ClippingWarning, RetireModel

pytestmark = pytest.mark.filterwarnings("ignore::retire.ClippingWarning")


def _longley():
    data = sm.datasets.longley.load_pandas()
    return sm.add_constant(data.exog).to_numpy(), data.endog.to_numpy()


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("tau", [0.01, 0.1, 0.5, 0.8, 0.99])
@pytest.mark.parametrize("data", [reference.sample, _longley])
def test_the_three_solvers_agree(loss, tau, data):
    exog, endog = data()
    first, *others = (RetireModel(endog, exog, tau, loss=loss).fit(method) for method in METHODS)
    for fit in others:
        assert np.abs((fit.params - first.params) / first.bse).max() < 1e-6


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("gamma", ["resistant", "mad", 0.01])
@pytest.mark.parametrize("tau", [0.02, 0.5, 0.9])
@pytest.mark.parametrize(
    "weights", [None, reference.random_weights(200)], ids=["equal", "weighted"]
)
def test_fits_meet_the_kkt_conditions_and_their_rule(method, gamma, tau, weights):
    exog, endog = reference.sample()
    fit = RetireModel(endog, exog, tau, gamma, weights=weights).fit(method)
    assert fit.converged
    assert max(fit.kkt_residual, reference.kkt_residual(fit)) < 1e-9
    assert fit.gamma == pytest.approx(gamma if gamma == 0.01 else reference.rule_at(fit), 1e-8)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("data", [reference.sample, _longley])
def test_the_middle_level_at_infinite_gamma_is_ols_with_hc0(method, data):
    exog, endog = data()
    fit = RetireModel(endog, exog, 0.5, np.inf).fit(method, "bahadur")
    ols = sm.OLS(endog, exog).fit(cov_type="HC0")
    assert_allclose(fit.params, ols.params, 1e-7)
    assert_allclose(fit.bse, ols.bse, 1e-7)
    assert fit.prsquared == pytest.approx(ols.rsquared, 1e-9)


@pytest.mark.parametrize("tau", [0.01, 0.3, 0.9])
@pytest.mark.parametrize(
    "weights", [None, reference.random_weights(200)], ids=["equal", "weighted"]
)
def test_an_intercept_alone_is_scipys_expectile(tau, weights):
    exog, endog = reference.sample()
    fit = RetireModel(endog, exog[:, :1], tau, np.inf, weights=weights).fit()
    assert fit.params[0] == pytest.approx(stats.expectile(endog, tau, weights=weights), 1e-7)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("gamma", [0.05, 1.5])
def test_fixed_gamma_equals_cvxpy(method, gamma):
    (exog, endog), weights = reference.sample(), reference.random_weights(200)
    fit = RetireModel(endog, exog, 0.8, gamma, weights=weights).fit(method)
    assert_allclose(
        fit.params, reference.convex_fit(exog, endog, 0.8, gamma, weights=weights), atol=1e-6
    )


def test_integer_weights_equal_repeated_rows():
    exog, endog = reference.sample(60)
    counts = np.arange(60) % 4
    weighted = RetireModel(endog, exog, 0.8, 2.0, weights=counts).fit()
    repeated = RetireModel(endog.repeat(counts), exog.repeat(counts, axis=0), 0.8, 2.0).fit()
    assert_allclose(weighted.params, repeated.params, 1e-9)


def test_weights_matter_only_by_ratio_and_zeros_drop_rows():
    (exog, endog), weights = reference.sample(), reference.random_weights(200)
    weights[::5], used = 0, np.arange(200) % 5 > 0
    for first, second in (
        (RetireModel(endog, exog, 0.9, weights=np.full(200, 3)), RetireModel(endog, exog, 0.9)),
        (
            RetireModel(endog, exog, 0.9, weights=weights * 1e-30),
            RetireModel(endog[used], exog[used], 0.9, weights=weights[used]),
        ),
    ):
        a, b = first.fit(cov_type="HC1"), second.fit(cov_type="HC1")
        assert_allclose(
            [*a.params, *a.bse, a.gamma, a.nobs], [*b.params, *b.bse, b.gamma, b.nobs], 1e-8
        )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("tau", [0.02, 0.5, 0.9])
class TestDegenerateResponses:
    @pytest.mark.parametrize("truth", [[3, 2, 0, -1, 0.5], [7, 0, 0, 0, 0], [0] * 5])
    def test_exact_fit(self, method, loss, tau, truth):
        exog, _ = reference.sample()
        fit = RetireModel(exog @ truth, exog, tau, loss=loss).fit(method)
        assert fit.converged
        assert_allclose(fit.params, truth, atol=1e-11)
        assert not fit.resid.any()
        assert_allclose(fit.pvalues, np.equal(truth, 0))
        assert "nan" not in fit.summary().as_text()

    def test_binary(self, method, loss, tau):
        exog, endog = reference.sample()
        fit = RetireModel(endog > 2, exog, tau, loss=loss).fit(method)
        assert reference.gamma_is_right(fit, 1e-7)
        assert reference.kkt_residual(fit) < 1e-9
        assert abs(fit.fittedvalues.mean() - stats.expectile(1.0 * (endog > 2), tau)) < 0.35

    def test_one_huge_outlier(self, method, loss, tau):
        exog, endog = reference.sample(2000, df=50)
        clean = RetireModel(endog, exog, tau, loss=loss).fit()
        endog[0] = 1e9
        fit = RetireModel(endog, exog, tau, loss=loss).fit(method)
        assert fit.converged
        assert_allclose(fit.params, clean.params, atol=0.06)


def _mostly_zero():
    generator = np.random.default_rng(0)
    return reference.sample(2000)[0], (generator.random(2000) < 0.03) * generator.exponential(
        2000, 2000
    )


@pytest.mark.parametrize("method", METHODS)
def test_mostly_zeros_stay_near_the_plain_expectile(method):
    exog, endog = _mostly_zero()
    fit, plain = (RetireModel(endog, exog, 0.9, gamma).fit(method) for gamma in ("auto", np.inf))
    assert fit.params[0] == pytest.approx(plain.params[0], 0.1)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("columns", [1, 5])
def test_a_collapsed_gamma_is_reported(method, columns):
    exog, endog = _mostly_zero()
    endog[np.flatnonzero(endog)[20:]] = 0
    with pytest.warns(ConvergenceWarning, match="gamma collapsed"):
        fit = RetireModel(endog, exog[:, :columns], 0.6, "mad").fit(method)
    assert not fit.converged
    assert np.isfinite([*fit.params, *fit.bse]).all()
    assert "collapsed" in fit.summary().as_text()


@pytest.mark.parametrize("method", METHODS)
def test_reaching_maxiter_warns_with_the_true_residual(method):
    exog, endog = reference.sample()
    with pytest.warns(ConvergenceWarning, match="maxiter") as caught:
        fit = RetireModel(endog, exog + np.r_[0, 1, 2, 3, 4], 0.95).fit(method, maxiter=1)
    assert caught[0].filename == __file__
    assert (fit.converged, fit.n_iter) == (False, 1)
    assert fit.kkt_residual == pytest.approx(reference.kkt_residual(fit), 1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_the_start_changes_the_work_but_not_the_answer(method):
    exog, endog = reference.sample(2000)
    model = RetireModel(endog, exog, 0.9)
    cold = model.fit(method)
    assert model.fit(method, start_params=cold.params).n_iter < cold.n_iter
    assert_allclose(model.fit(method, start_params=np.full(5, 1e8)).params, cold.params, 1e-7)


@pytest.mark.filterwarnings("error")
def test_the_clipping_warning():
    exog, endog = reference.sample()
    for gamma, cov_type in ("mad", "bahadur"), ("mad", "HC3"), (1.0, "bahadur"):
        with pytest.warns(ClippingWarning, match="clipped"):
            fit = RetireModel(endog, exog, 0.95, gamma).fit(cov_type=cov_type)
        assert fit.clipped_fraction == np.mean(abs(fit.resid) > fit.gamma) > 0.03
    assert RetireModel(endog, exog, 0.95, 1.0).fit(cov_type="HC3").clipped_fraction > 0.03
    assert 0.03 < RetireModel(endog[:20], exog[:20], 0.5, 1.5).fit().clipped_fraction <= 5 / 20


@pytest.mark.filterwarnings("ignore:.*rests on one row")
def test_a_full_set_of_dummies_counts_as_a_constant():
    exog, endog = reference.sample(500)
    dummy = np.arange(500) == 77
    implicit = RetireModel(endog, np.column_stack([dummy, ~dummy, exog[:, 1:]]), 0.8).fit()
    explicit = RetireModel(endog, np.column_stack([dummy, exog]), 0.8).fit()
    assert (implicit.k_constant, implicit.df_model) == (1, 5)
    assert_allclose(
        [implicit.gamma, implicit.prsquared], [explicit.gamma, explicit.prsquared], 1e-8
    )
    assert RetireModel(endog, np.column_stack([~dummy, exog[:, 1:]])).k_constant == 0
    assert RetireModel(endog[:3], exog[:3, 1:]).k_constant == 0
