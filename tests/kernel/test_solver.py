"""The kernel by itself, on each of its kinds of step."""

import sys
import threading

import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose

from retire import RetireModel
from retire._kernel.columns.dense import DenseColumns
from retire._kernel.linalg.gram import weighted_gram
from retire._solver import Solver


def _solver(exog, endog, tau, gamma, sweeps_per_newton=0):
    shares = np.full(len(endog), 1 / len(endog))
    columns = DenseColumns(exog, None, shares, 0)
    return columns.array.T, Solver(
        columns, endog, shares, 0, tau, gamma, None, 0, sweeps_per_newton
    )


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("shape", [(1, 1), (7, 3), (256, 17), (70, 41)])
def test_columns_are_standardised_on_the_chosen_rows(order, shape):
    exog = np.random.default_rng(0).normal(1e3, 2, (2 * shape[0], shape[1])).copy(order)
    exog[:, 0] = 3
    exog.flags.writeable = False
    rows, weights = np.arange(shape[0]) * 2, reference.random_weights(shape[0])
    centred, scale = reference.column_scales(exog[rows], weights)
    columns = DenseColumns(exog, rows, weights / weights.sum(), 0)
    assert_allclose(columns.array.T, centred / scale, atol=1e-11)
    coef = np.arange(1.0, shape[1] + 1)
    assert_allclose(exog[rows] @ columns.original_units(coef)[0], coef @ columns.array, atol=1e-8)


@pytest.mark.parametrize("sweeps_per_newton", [0, 10**9], ids=["newton", "sweeps alone"])
@pytest.mark.parametrize("gamma", [0.2, np.inf])
def test_per_column_weights_give_the_convex_optimum(sweeps_per_newton, gamma):
    exog, endog = reference.sample(60, 25)
    l1, l2 = np.r_[0, 0, np.linspace(0.005, 0.05, 24)], np.r_[0, np.full(25, 0.01)]
    columns, solver = _solver(exog, endog, 0.8, gamma, sweeps_per_newton)
    solver.solve(l1, l2, 1e-10, 0, 100_000)
    assert solver.converged
    assert_allclose(
        solver.coef, reference.convex_fit(columns, endog, 0.8, gamma, l1, l2), atol=1e-6
    )


def test_every_sweep_lowers_the_objective_from_zero_curvature():
    exog, endog = reference.sample(50, 6)
    columns, solver = _solver(exog, endog + 100, 0.9, 1e-3, 10**9)
    l1, values = np.r_[0, np.full(6, 1e-5)], []
    for _ in range(25):
        resid = endog + 100 - columns @ solver.coef
        values.append(reference.loss(resid, 0.9, 1e-3).mean() + l1 @ abs(solver.coef))
        solver.solve(l1, np.zeros(7), 1e-12, 0, 1)
    assert (np.diff(values) <= 1e-15).all()
    assert values[-1] < values[0] / 50


@pytest.mark.parametrize("L1_wt", [0, 0.02])
def test_more_active_columns_than_are_factored(L1_wt):
    exog, endog = reference.sample(30, 900)
    fit = RetireModel(endog, exog, 0.7).fit_regularized(0.05, penalty="l1", L1_wt=L1_wt)
    assert len(fit.active) > 500 or L1_wt > 0
    assert reference.penalized_kkt(fit, L1_wt=L1_wt) < 1e-6


@pytest.mark.parametrize("loss", reference.LOSSES)
@pytest.mark.parametrize("shape", [(40, 90), (1100, 60)])
def test_a_path_through_every_update_of_the_factor(loss, shape):
    exog, endog = reference.sample(*shape)
    path = RetireModel(endog, exog, 0.8, loss=loss).fit_path(n_alphas=8, alpha_min_ratio=0.02)
    assert max(reference.penalized_kkt(path.at(alpha)) for alpha in path.alphas) < 1e-6


def test_the_kernel_releases_the_gil():
    exog, endog = reference.sample(150, 300)
    _, solver = _solver(exog, endog, 0.8, 1e-3)
    l1, seen, started = np.r_[0, np.full(300, 1e-5)], [], threading.Event()

    def solve():
        started.set()
        solver.solve(l1, np.zeros(301), 1e-8, 0, 10_000)

    interval, worker = sys.getswitchinterval(), threading.Thread(target=solve)
    sys.setswitchinterval(100)  # so this thread runs only when the other lets go
    try:
        worker.start()
        started.wait()
        seen.append(solver.converged)
        worker.join()
    finally:
        sys.setswitchinterval(interval)
    assert seen == [False]
    assert solver.converged


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("shape", [(1, 1), (256, 7), (900, 20), (700, 33)])
def test_weighted_cross_products(order, shape):
    generator = np.random.default_rng(0)
    matrix, weights = generator.normal(size=shape).copy(order), generator.normal(size=shape[0])
    for chosen in weights.round(), weights**2:
        assert_allclose(weighted_gram(matrix, chosen), matrix.T * chosen @ matrix, atol=1e-11)
