"""Penalties near zero, the ridge's grid, and constants that columns span."""

import numpy as np
import pytest
import reference
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from retire import RetireModel


@pytest.mark.filterwarnings("ignore::UserWarning")
@given(
    seed=st.integers(0, 10**6),
    n=st.sampled_from([12, 25, 60]),
    tau=st.sampled_from([0.05, 0.5, 0.9]),
    gamma=st.sampled_from(["auto", "resistant", "mad"]),
)
def test_no_penalty_is_the_plain_fit(seed, n, tau, gamma):
    exog, endog = reference.sample(n, 3, seed)
    model = RetireModel(endog, exog, tau, gamma)
    expected = model.fit().params
    assert_array_equal(model.fit_regularized(0).params, expected)
    assert_array_equal(model.fit_regularized(1, penalty_weights=np.zeros(4)).params, expected)
    assert_array_equal(model.fit_path([0.1, 0]).params[1], expected)


def _trend(degree):
    year = np.repeat(np.arange(1990.0, 2021), 5)
    time = (year - 2005) / 10
    noise = np.random.default_rng(0).normal(0, 0.1, len(year))
    return np.vander(year, degree + 1, True), time**degree - time + noise


@pytest.mark.parametrize("penalty", ["l1", "scad"])
@pytest.mark.parametrize("alpha", [0, 1e-14, 1e-11])
def test_a_cubic_in_the_year_converges_truly(penalty, alpha):
    exog, endog = _trend(3)
    model = RetireModel(endog, exog, 0.7)
    padded = RetireModel(endog, np.column_stack([exog, 2 * exog[:, 1]]), 0.7, model.fit().gamma)
    for each in model, padded:
        fit = each.fit_regularized(alpha, penalty=penalty)
        assert fit.converged
        assert_allclose(fit.fittedvalues, model.fit().fittedvalues, atol=1e-3)


def test_an_unpenalised_cubic_beside_penalised_terms():
    (trend, endog), others = _trend(3), reference.sample(155, 3)[0][:, 1:]
    centred = np.vander((trend[:, 1] - 2005) / 10, 4, True)
    raw, tame = (
        RetireModel(endog + others[:, 0], np.column_stack([columns, others]), 0.7).fit_regularized(
            0.02, penalty_weights=[0, 0, 0, 0, 1, 1, 1]
        )
        for columns in (trend, centred)
    )
    assert_allclose(raw.fittedvalues, tame.fittedvalues, atol=1e-3)


def test_a_quartic_in_the_year_warns():
    exog, endog = _trend(4)
    with pytest.warns(ConvergenceWarning, match="nearly collinear"):
        assert not RetireModel(endog, exog).fit_regularized(1e-14).converged


@pytest.mark.filterwarnings("ignore:The best alpha")
@pytest.mark.parametrize("scale", [1e-3, 1e3, 1e6])
def test_a_grid_with_a_ridge_serves_any_unit(scale):
    exog, endog = reference.sample(300, df=30)
    plain, scaled = (RetireModel(y, exog, 0.7) for y in (endog, scale * endog))
    first, second = plain.fit_path(L1_wt=0), scaled.fit_path(L1_wt=0)
    assert_allclose(second.alphas, first.alphas, 1e-6)
    assert_allclose(second.params / scale, first.params, atol=1e-4)
    for share in 0, 0.1, 0.9:
        assert scaled.fit_cv(5, L1_wt=share).params[2] / scale == pytest.approx(-2, abs=0.15)


@pytest.mark.parametrize("formula", ["y ~ x + z + g - 1", "y ~ x + cr(z, df=4) - 1"])
@pytest.mark.parametrize("L1_wt", [1, 0])
def test_a_constant_that_columns_span_is_not_penalised(frame, formula, L1_wt):
    low, high = (
        smf.retire(formula, frame.assign(y=frame.y + shift), tau=0.7, gamma=3.0)
        for shift in (0, 1000)
    )
    options = {"penalty": "l1", "L1_wt": L1_wt}
    fit = low.fit_regularized(0.05, **options)
    assert_allclose(high.fit_regularized(0.05, **options).predict(), fit.predict() + 1000, 1e-8)
    exog = np.column_stack([np.ones(120), low.exog])
    unit = np.r_[0, low.exog.std(axis=0)]
    params = reference.convex_fit(
        exog, low.endog, 0.7, 3.0, 0.05 * L1_wt * unit, 0.05 * (1 - L1_wt) * unit**2
    )
    assert_allclose(fit.predict(), exog @ params, atol=1e-5)


def test_dummies_span_a_constant_among_more_columns_than_rows():
    exog, endog = reference.sample(60, 100)
    dummies = np.eye(3)[np.arange(60) % 3]
    spanned = RetireModel(endog + 1000, np.column_stack([exog[:, 1:], dummies]))
    explicit = RetireModel(endog + 1000, np.column_stack([exog, dummies]))
    first, second = (
        model.fit_path(n_alphas=5, alpha_min_ratio=0.3) for model in (spanned, explicit)
    )
    assert spanned.k_constant == 1
    assert np.ptp(first.predict()[:, 0]) < 1e-9
    assert_allclose(first.predict(), second.predict(), atol=0.02)
    assert_allclose(first.information_criterion(), second.information_criterion(), atol=0.5)
