"""Equivariance and invariance, on seeded random problems."""

import numpy as np
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from retire import RetireModel

pytestmark = pytest.mark.filterwarnings("ignore::retire.ClippingWarning")

problems = st.fixed_dictionaries(
    {
        "seed": st.integers(0, 10**6),
        "tau": st.sampled_from([0.05, 0.3, 0.5, 0.8, 0.95]),
        "gamma": st.sampled_from(["auto", "resistant", "mad", np.inf]),
        "loss": st.sampled_from(reference.LOSSES),
        "method": st.sampled_from([*reference.METHODS, "penalised"]),
        "weighted": st.booleans(),
    }
)
magnitudes = st.integers(-8, 8).map(lambda power: 10.0**power)


class Case:
    def __init__(self, seed, tau, gamma, loss, method, weighted):
        self.exog, self.endog = reference.sample(150, 3, seed)
        self.weights = reference.random_weights(150, seed) if weighted else np.ones(150)
        self.tau, self.options, self.method = tau, {"gamma": gamma, "loss": loss}, method
        self.tolerance = 2e-4 if method == "penalised" else 1e-7
        self.base = self.fit()

    def fit(self, endog=None, exog=None, tau=None, rows=slice(None), alpha=0.02):
        endog, exog = (
            (self.endog if endog is None else endog),
            (self.exog if exog is None else exog),
        )
        model = RetireModel(
            endog[rows], exog[rows], tau or self.tau, weights=self.weights[rows], **self.options
        )
        return (
            model.fit_regularized(alpha) if self.method == "penalised" else model.fit(self.method)
        )

    def check(self, fit, scales=1.0, gamma_scale=1.0, terms=slice(None), slack=0.0):
        tolerance = self.tolerance + slack
        assert_allclose((fit.params / scales)[terms], self.base.params[terms], 0, tolerance)
        assert fit.gamma / gamma_scale == pytest.approx(self.base.gamma, 10 * tolerance)
        if self.method != "penalised":
            assert_allclose((fit.bse / abs(scales))[terms], self.base.bse[terms], 10 * tolerance)


@given(problems, magnitudes)
def test_scaling_the_response(problem, scale):
    case = Case(**problem)
    case.check(case.fit(case.endog * scale, alpha=0.02 * scale), scale, scale)


@given(problems, magnitudes)
def test_shifting_the_response(problem, shift):
    case = Case(**problem)
    fit = case.fit(case.endog + shift)
    case.check(fit, terms=slice(1, None), slack=1e-15 * shift)
    assert fit.params[0] - shift == pytest.approx(
        case.base.params[0], abs=case.tolerance + 1e-15 * shift
    )


@given(problems, magnitudes)
def test_scaling_a_column(problem, scale):
    case, scales = Case(**problem), np.array([1, 1, scale, 1])
    case.check(case.fit(exog=case.exog * scales), 1 / scales)


@given(problems, magnitudes)
def test_shifting_a_column(problem, shift):
    case = Case(**problem)
    fit = case.fit(exog=case.exog + np.array([0, shift, 0, 0]))
    case.check(fit, terms=slice(1, None), slack=1e-15 * shift)
    assert_allclose(fit.fittedvalues, case.base.fittedvalues, 0, 10 * case.tolerance)


@given(problems)
def test_reordering_rows(problem):
    case = Case(**problem)
    case.check(case.fit(rows=np.random.default_rng(0).permutation(150)))


@given(problems)
def test_mirroring_the_response_and_the_level(problem):
    case = Case(**problem)
    case.check(case.fit(-case.endog, tau=1 - case.tau), -1.0)
