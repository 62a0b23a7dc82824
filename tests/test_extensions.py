"""A new term, penalty or design takes one class and one entry, as the manual says."""

import numpy as np
import pytest
import reference
import statsmodels.formula.api as smf
from extensions import Ridge
from numpy.testing import assert_allclose

from retire import RetireModel
from retire.data.terms import TERMS
from retire.design.choice import DESIGNS
from retire.design.dense import DenseDesign
from retire.design.interface import Need
from retire.objective.penalties import SHAPES
from retire.objective.penalties.shape import Shape


@pytest.fixture
def ridge(monkeypatch):
    monkeypatch.setitem(TERMS, "ridge", Ridge)


@pytest.mark.parametrize("design", DESIGNS)
def test_a_term_with_a_penalty_matrix_equals_cvxpy_on_every_design(frame, ridge, engine, design):
    formula, strength = "y ~ z + ridge(x - 1, degree=3, strength=strength)", 0.4
    rows = (
        pytest.importorskip("dask.dataframe").from_pandas(frame, 2) if design == "Dask" else frame
    )
    formula += " | g" if design == "absorbed" else " + g"
    fit = smf.retire(formula, rows, tau=0.8, gamma=1.5, sparse=design == "sparse").fit(
        cov_type="HC0"
    )
    powers = (frame.x.to_numpy()[:, None] - 1) ** [1, 2, 3]
    exog = np.column_stack([powers, frame.z, *(frame.g == g for g in "abc")])
    l2 = np.r_[[strength] * 3, np.zeros(4)]
    expected = reference.convex_fit(exog, frame.y.to_numpy(), 0.8, 1.5, l2=l2)
    assert_allclose(fit.params.filter(like="ridge"), expected[:3], atol=1e-6)
    assert_allclose(fit.predict(frame), exog @ expected, atol=1e-5)
    resid = frame.y.to_numpy() - exog @ expected
    hessian = exog.T * (reference.side(resid, 0.8) * (abs(resid) < 1.5)) @ exog + 120 * np.diag(l2)
    moves = np.linalg.solve(hessian, exog.T * reference.score(resid, 0.8, 1.5))
    # The penalty's bias adds a multiple of this to the sandwich.
    bias = np.linalg.inv(hessian)[:3] ** 2 @ l2
    multiples = (fit.bse.filter(like="ridge") ** 2 - (moves[:3] ** 2).sum(axis=1)) / bias
    assert multiples.min() > 0
    assert_allclose(multiples, multiples.mean(), 1e-4)


def test_a_term_names_its_mistakes_and_yields_to_the_users_function(frame, ridge):
    with pytest.raises(
        ValueError, match=r"ridge\(x, power=2\).*unexpected keyword argument 'power'"
    ):
        smf.retire("y ~ ridge(x, power=2)", frame)
    with pytest.raises(ValueError, match="cannot be part of an interaction"):
        smf.retire("y ~ ridge(x):z", frame)
    model = smf.retire("y ~ ridge(x)", frame, eval_env={"ridge": np.exp})
    assert_allclose(model.exog[:, 1], np.exp(frame.x))


def test_a_penalty_is_the_corners_of_its_derivative(monkeypatch):
    corners = [(0, 1), (2, 0.5), (40, 0.25)]
    monkeypatch.setitem(SHAPES, "bent", Shape(lambda a: corners))
    exog, endog = reference.sample()
    model = RetireModel(endog, exog, 0.8, np.inf)
    fit = model.fit_regularized(0.1, penalty="bent", standardize=False)
    l1 = (
        0.1 * np.interp(abs(fit.step_params[-2]) / 0.1, *np.transpose(corners)) * (np.arange(5) > 0)
    )
    assert_allclose(fit.params, reference.convex_fit(exog, endog, 0.8, np.inf, l1), atol=1e-5)


def test_a_design_serves_the_problems_that_it_suits_and_refuses_what_it_lacks(monkeypatch):
    class Short(DenseDesign):
        label, offers, way_out = "short data", frozenset({Need.COLUMNS}), "add rows"
        suits = staticmethod(lambda problem: problem.n < 100)

    monkeypatch.setitem(DESIGNS, "short", Short)
    options = {"cov_type": "HAC", "cov_kwds": {"maxlags": 1}}
    assert RetireModel(*reference.sample(200)[::-1]).fit(**options).converged
    with pytest.raises(ValueError, match="'HAC' does not take short data.*'HC3'.*or add rows"):
        RetireModel(*reference.sample(50)[::-1]).fit(**options)
