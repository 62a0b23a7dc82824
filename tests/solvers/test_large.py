"""The routes that only large problems take, against the optimality conditions in NumPy."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from statsmodels.tools.sm_exceptions import ValueWarning
from threadpoolctl import threadpool_limits

from retire import RetireModel
from retire._kernel.linalg import team

pytestmark = pytest.mark.filterwarnings("ignore::retire.ClippingWarning")


def _tall(kind, n, d):
    (exog, endog), generator = reference.sample(n, d), np.random.default_rng(1)
    weights = reference.random_weights(n) if kind == "weighted" else None
    if kind == "dummies":
        exog[:, 3:] = generator.integers(d - 1, size=(n, 1)) == np.arange(d - 2)
        endog = np.round(exog[:, 1] + exog[:, 3:9].sum(axis=1) + generator.lognormal(0, 1.2, n))
    elif kind == "outliers":
        endog[:5] = 1e9
    elif kind == "tied":
        endog = np.exp(endog.clip(max=5)) * (endog > 1)
    return np.asfortranarray(exog) if kind == "tied" else exog, endog, weights


KINDS = ["plain", "weighted", "dummies", "outliers", "tied"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("options", [{}, {"penalty": "l1", "L1_wt": 0.5}])
def test_a_tall_path_that_reads_few_rows(kind, options):
    exog, endog, weights = _tall(kind, *((22_000, 50) if kind == "dummies" else (3000, 40)))
    path = RetireModel(endog, exog, 0.9, weights=weights).fit_path(n_alphas=12, **options)
    assert path.converged.all()
    for fit in map(path.at, path.alphas):
        assert reference.penalized_kkt(fit, L1_wt=options.get("L1_wt", 1)) < 1e-6
        assert reference.gamma_is_right(fit, 1e-4)


@pytest.mark.parametrize("gamma", [0.05, np.inf, "mad"])
def test_a_tall_sparse_path_at_any_gamma(gamma):
    exog, endog, _ = _tall("dummies", 30_000, 30)
    endog = endog + np.sin(np.arange(len(endog)))
    ours, dense = (
        RetireModel(endog, each, 0.2, gamma).fit_path(n_alphas=6)
        for each in (sparse.csr_array(exog), exog)
    )
    assert max(reference.penalized_kkt(dense.at(alpha)) for alpha in dense.alphas) < 1e-6
    assert_allclose(ours.params, dense.params, atol=1e-4)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("loss", ["huber", "log_cosh"])
def test_a_large_fit_equals_that_of_another_solver(kind, loss):
    exog, endog, weights = _tall(kind, *((22_000, 50) if kind == "dummies" else (52_000, 10)))
    model = RetireModel(endog, exog, 0.9, loss=loss, weights=weights)
    fit = model.fit(cov_type="HC0")
    assert reference.kkt_residual(fit) < 1e-9 and reference.gamma_is_right(fit, 1e-6)
    other = model.fit("sncd", cov_type="HC0", start_params=fit.params)
    assert (abs(fit.params - other.params) < 1e-5 * fit.bse).all()
    assert_allclose(fit.bse, other.bse, 1e-6)


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("first", [0, 1])
def test_a_wide_ridge_path(standardize, first):
    (exog, endog), weights = reference.sample(60, 700), reference.random_weights(60)
    exog *= np.r_[1, np.linspace(0.5, 3, 700)]
    model = RetireModel(endog, exog[:, first:], 0.8, 3.0, weights=weights)
    path = model.fit_path(n_alphas=6, L1_wt=0, standardize=standardize)
    for fit in map(path.at, path.alphas):
        found = reference.penalized_kkt(fit, standardize, 0, constant=not first)
        assert found < 1e-6 and found == pytest.approx(fit.kkt_residual, abs=1e-10)


@pytest.mark.parametrize("order", ["C", "F"])
def test_threads_change_no_digit(order):
    exog, endog = reference.sample(40_000, 30)
    answers = []
    for size in 1, 3:
        with threadpool_limits(1):
            before = team.resize(size)
            model = RetireModel(endog, exog.copy(order), 0.8)
            fit = model.fit()
            answers.append([fit.params, fit.bse, *model.fit_path(n_alphas=4).params])
            assert team.resize(before) == size
    assert_array_equal(*answers)


def test_fits_in_several_threads_each_have_a_team_and_leave_no_helper():
    exog, endog = reference.sample(40_000, 30)
    process = pytest.importorskip("psutil").Process()

    def fit(size):
        team.resize(size)
        try:
            return RetireModel(endog, exog, 0.8).fit().bse
        finally:
            team.resize(1)

    with threadpool_limits(1), ThreadPoolExecutor(3) as pool:
        expected = list(pool.map(fit, [1] * 6))
        before = process.num_threads()
        assert_array_equal(list(pool.map(fit, [2, 5, 16] * 2)), expected)
        time.sleep(0.5)  # the system lists a thread for a moment after it has been joined
        assert process.num_threads() <= before + 2  # the pool may have grown since


@pytest.mark.parametrize("order", ["C", "F"])
def test_a_lone_row_is_found_among_many(order):
    exog, endog = reference.sample(20_003, 30)
    exog[:, 7] = np.arange(20_003) == 20_001
    with pytest.warns(ValueWarning, match="'x7' rests on one row.*20001"):
        RetireModel(endog, exog.copy(order), 0.8).fit()


def test_threads_change_no_digit_of_a_wide_sparse_path():
    generator = np.random.default_rng(0)
    places = generator.integers(1500, size=150_000), generator.integers(1, 12_000, 150_000)
    exog = sparse.lil_array(sparse.coo_array((generator.normal(size=150_000), places)))
    exog[:, 0] = 1
    endog = exog.tocsr()[:, :30].sum(axis=1) + generator.lognormal(size=1500)
    paths = []
    for size in 1, 3:
        with threadpool_limits(1):
            before = team.resize(size)
            paths.append(RetireModel(endog, exog, 0.8).fit_path(penalty="l1", n_alphas=12))
            team.resize(before)
    assert paths[0].converged.all() and np.count_nonzero(paths[0].params[-1]) > 500
    assert_array_equal(paths[0].params, paths[1].params)


@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
@pytest.mark.parametrize("offset", [0, 1e6])
def test_single_precision_steps_end_in_an_exact_check(scale, offset):
    exog, endog = reference.sample(12_000, 50)
    exog[:, 1:] += offset
    path = RetireModel(scale * endog, exog, 0.8).fit_path(n_alphas=30, penalty="l1")
    for fit in map(path.at, path.alphas):
        found = reference.penalized_kkt(fit)
        assert found < 1e-6 and found == pytest.approx(fit.kkt_residual, abs=1e-9 + 1e-14 * offset)


def test_so_do_those_of_a_wide_group_path():
    exog, endog = reference.sample(600, 1000)
    labels = np.r_[-1, np.arange(1000) // 5]
    model = RetireModel(endog, exog, 0.8)
    rounded, exact = (
        model.fit_path(n_alphas=12, penalty="l1", penalty_groups=labels, tol=tol)
        for tol in (1e-6, 1e-9)
    )
    assert rounded.converged.all()
    assert_allclose(rounded.params, exact.params, atol=1e-4)


def test_folds_on_spare_threads_change_no_digit():
    exog, endog = reference.sample(300, 40)
    with threadpool_limits(2):
        spread, alone = (RetireModel(endog, exog, 0.8).fit_cv(n_jobs=k) for k in (None, 1))
    assert_array_equal(spread.cv.fold_losses, alone.cv.fold_losses)


@pytest.mark.parametrize("count", [2, 21])
def test_the_joint_covariance_of_many_levels(count):
    exog, endog = reference.sample(3000, 5)
    taus = np.linspace(0.1, 0.9, count)
    process = RetireModel(endog, exog).fit_expectiles(taus, cov_type="HC0")
    influences = []
    for fit in (process[tau] for tau in taus):
        bends = reference.side(fit.resid, fit.tau) * (abs(fit.resid) <= fit.gamma)
        score = reference.score(fit.resid, fit.tau, fit.gamma)
        influences.append((exog * score[:, None]) @ np.linalg.inv((exog.T * bends) @ exog))
    stacked = np.hstack(influences)
    assert_allclose(process.cov_params(), stacked.T @ stacked, 1e-7, 1e-12)
