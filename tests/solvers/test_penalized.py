import numpy as np
import pandas as pd
import pytest
import reference
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from retire import RetireModel
from retire.datasets import make_sparse_regression

PENALTIES = ["l1", "scad", "mcp", "capped_l1"]


def _scaled_sample(n=80, d=20):
    exog, endog = reference.sample(n, d)
    return exog * np.r_[1, np.geomspace(0.3, 5, d)] + np.r_[0, np.ones(d)], endog


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("L1_wt", [1, 0.4, 0])
@pytest.mark.parametrize("constant", [True, False])
def test_convex_fits_equal_cvxpy(standardize, L1_wt, constant):
    (exog, endog), weights = _scaled_sample(), reference.random_weights(80)
    factors = np.linspace(0, 2, 21) * (np.arange(21) != 3)
    exog, factors = (exog, factors) if constant else (exog[:, 1:], factors[1:])
    fit = RetireModel(endog, exog, 0.8, 1.5, weights=weights).fit_regularized(
        0.05, penalty="l1", L1_wt=L1_wt, standardize=standardize, penalty_weights=factors
    )
    unit = reference.column_scales(exog, weights, constant)[1] if standardize else 1
    l1, l2 = 0.05 * factors * L1_wt * unit, 0.05 * factors * (1 - L1_wt) * unit**2
    assert_allclose(
        fit.params, reference.convex_fit(exog, endog, 0.8, 1.5, l1, l2, weights), atol=2e-6
    )


@pytest.mark.parametrize("L1_wt", [1, 0.3])
def test_least_squares_fits_equal_scikit_learn_at_twice_the_alpha(L1_wt):
    linear = pytest.importorskip("sklearn.linear_model")
    exog, endog = _scaled_sample(60, 100)
    peer = linear.Lasso(0.2) if L1_wt == 1 else linear.ElasticNet(0.2, l1_ratio=L1_wt)
    peer.set_params(tol=1e-13, max_iter=10**6).fit(exog[:, 1:], endog)
    model = RetireModel(endog, exog, 0.5, np.inf)
    fit = model.fit_regularized(0.1, penalty="l1", L1_wt=L1_wt, standardize=False)
    assert_allclose(fit.params, np.r_[peer.intercept_, peer.coef_], atol=1e-7)


@pytest.mark.parametrize("penalty", PENALTIES[1:])
@pytest.mark.parametrize(("standardize", "concavity", "L1_wt"), [(True, None, 1), (False, 5, 0.8)])
def test_concave_fits_equal_a_plain_reweighting_loop(penalty, standardize, concavity, L1_wt):
    exog, endog = _scaled_sample()
    fit = RetireModel(endog, exog, 0.7, 3.0).fit_regularized(
        0.06,
        penalty=penalty,
        irw_steps=4,
        standardize=standardize,
        concavity=concavity,
        L1_wt=L1_wt,
    )
    unit = reference.column_scales(exog)[1] if standardize else 1
    alpha, params = np.r_[0, np.full(20, 0.06)], np.zeros(21)
    assert fit.step_params.shape == (4, 21)
    for step in fit.step_params:
        l1 = reference.penalty_slope(penalty, abs(params) * unit, alpha * L1_wt, concavity) * unit
        params = reference.convex_fit(exog, endog, 0.7, 3.0, l1, alpha * (1 - L1_wt) * unit**2)
        assert_allclose(step, params, atol=1e-5)


HARD_CASES = {
    "p = 10 n": ({"n": 50, "d": 500}, {"tau": 0.8}),
    "correlation 0.99": ({"n": 80, "d": 150, "correlation": 0.99}, {"tau": 0.8}),
    "tau 0.01": ({"n": 100, "d": 150}, {"tau": 0.01}),
    "tau 0.99": ({"n": 100, "d": 150}, {"tau": 0.99}),
    "tiny gamma": ({"n": 60, "d": 100}, {"tau": 0.8, "gamma": 1e-4}),
    "the paper's rule": ({"n": 150, "d": 200}, {"tau": 0.8, "gamma": "mad"}),
    "a rule that jumps": ({"n": 60, "d": 300}, {"tau": 0.02, "gamma": "mad"}),
    "resistant": ({"n": 100, "d": 150}, {"tau": 0.99, "gamma": "resistant"}),
    "weights": ({"n": 90, "d": 120}, {"tau": 0.2, "weights": reference.random_weights(90)}),
    "tall": ({"n": 1500, "d": 25}, {"tau": 0.9, "loss": "smooth_huber3"}),
}


@pytest.mark.filterwarnings("ignore::retire.ClippingWarning")
@pytest.mark.parametrize("case", HARD_CASES)
@pytest.mark.parametrize("penalty", ["l1", "scad"])
@pytest.mark.parametrize("standardize", [True, False])
def test_every_point_of_a_path_meets_the_kkt_conditions_and_its_rule(case, penalty, standardize):
    design, options = HARD_CASES[case]
    exog, endog, _ = make_sparse_regression(**design, noise="t", random_state=3)
    if not standardize:
        exog[:, 1:] *= np.random.default_rng(0).permutation(np.geomspace(1e-3, 1e3, design["d"]))
    path = RetireModel(endog, exog, **options).fit_path(penalty=penalty, standardize=standardize)
    assert path.converged.all()
    for fit in map(path.at, path.alphas):
        assert max(fit.kkt_residual, reference.penalized_kkt(fit, standardize)) < 1e-6
        if isinstance(fit.model.gamma, str):
            assert reference.gamma_is_right(fit, 1e-4)


@pytest.mark.filterwarnings("ignore::retire.ClippingWarning")
@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize(
    ("n", "tau", "gamma"), [(60, 0.5, "mad"), (60, 0.95, "auto"), (320, 0.8, "auto")]
)
def test_a_row_of_a_path_equals_the_single_fit(penalty, n, tau, gamma):
    exog, endog, _ = make_sparse_regression(n, 120, noise="t", random_state=1)
    model = RetireModel(endog, exog, tau, gamma)
    path = model.fit_path(n_alphas=20, penalty=penalty)
    for alpha, params in zip(path.alphas, path.params, strict=True):
        single = model.fit_regularized(alpha, penalty=penalty)
        assert_allclose(params, single.params, atol=1e-4)


@pytest.mark.parametrize("options", [{}, {"L1_wt": 0.5}, {"penalty_weights": {"x1": 0, "x2": 3}}])
def test_the_grid_starts_at_the_smallest_alpha_that_zeroes_everything(options):
    exog, endog = _scaled_sample()
    model, free = RetireModel(endog, exog, 0.8), 1 + ("penalty_weights" in options)
    path = model.fit_path(**options)
    assert_allclose(path.alphas, path.alphas[0] * np.geomspace(1, 1e-4, 50))
    assert path.n_active[0] == len(model.fit_regularized(path.alphas[0], **options).active) == free
    assert len(model.fit_regularized(0.999 * path.alphas[0], **options).active) > free


def test_a_saturated_default_grid_stops_and_says_so_but_given_alphas_are_all_fitted():
    exog, endog = reference.sample(70, 300)
    model = RetireModel(endog, exog)
    path = model.fit_path()
    assert path.stopped_early
    assert "stopped early" in repr(path)
    assert "stopped early" in path.summary().as_text()
    grid = path.alphas[0] * np.geomspace(1, 0.01, 50)
    assert_allclose(path.alphas, grid[: len(path)])
    full = model.fit_path(grid[::-1])
    assert not full.stopped_early
    assert_allclose(full.alphas, grid)


def test_alpha_zero_is_the_unpenalised_fit():
    exog, endog = _scaled_sample(300, 5)
    model = RetireModel(endog, exog, 0.8)
    assert_allclose(model.fit_regularized(0).params, model.fit().params, atol=1e-5)


def test_weights_by_name_and_an_array_alpha_say_the_same(frame):
    model = RetireModel.from_formula("y ~ x + z + C(g) + w", frame)
    names = pd.Index(model.exog_names)
    factors = np.where(names.str.startswith("C(g)"), 0, np.where(names == "x", 2.0, 1))
    by_name = model.fit_regularized(0.2, penalty_weights={"C(g)": 0, "x": 2})
    shuffled = pd.Series(0.2 * factors, names)[::-1]
    for other in (
        model.fit_regularized(0.2, penalty_weights=factors),
        model.fit_regularized(0.2 * factors),
        model.fit_regularized(shuffled),
    ):
        assert_allclose(other.params, by_name.params, atol=1e-9)
    assert "C(g)[T.c]" in by_name.active
    assert "w" not in by_name.active


@pytest.mark.parametrize("penalty", ["l1", "scad"])
def test_constant_and_duplicated_columns_change_nothing(penalty):
    exog, endog = reference.sample(80, 10)
    padded = np.column_stack([exog, np.full(80, 0.1), np.zeros(80), exog[:, 1], 3 - 2 * exog[:, 2]])
    plain, wide = (
        RetireModel(endog, x, 0.8, 2.0).fit_path(penalty=penalty) for x in (exog, padded)
    )
    assert_allclose(wide.params[:, :11], plain.params, atol=1e-7)
    assert not wide.params[:, 11:].any()


def test_the_constant_may_stand_anywhere_and_have_any_value():
    exog, endog = _scaled_sample()
    moved = np.column_stack([exog[:, 1:], np.full(80, -4.0)])
    first, last = (RetireModel(endog, x, 0.3).fit_regularized(0.05) for x in (exog, moved))
    assert_allclose(last.params, np.r_[first.params[1:], first.params[0] / -4], atol=1e-8)


def test_noiseless_and_constant_responses():
    exog, _ = reference.sample(60, 100)
    truth = np.r_[1, 2, -3, np.zeros(98)]
    fit = RetireModel(exog @ truth, exog, 0.8).fit_regularized(0.05)
    assert fit.converged
    assert_allclose(fit.params, truth, atol=1e-10)
    path = RetireModel(np.full(60, 5), exog).fit_path(n_alphas=3)
    assert_allclose(path.params, np.tile(np.r_[5, np.zeros(100)], (3, 1)))


def test_reaching_maxiter_warns():
    exog, endog = reference.sample(80, 100)
    with pytest.warns(ConvergenceWarning, match="maxiter"):
        fit = RetireModel(endog, exog, 0.9).fit_regularized(0.02, penalty="l1", maxiter=2)
    assert not fit.converged
    assert fit.kkt_residual == pytest.approx(reference.penalized_kkt(fit), 1e-8)
