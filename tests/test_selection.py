import io
import os
import signal
import subprocess
import sys

import joblib
import numpy as np
import pytest
import reference
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

from retire import RetireModel, parallel
from retire.datasets import make_sparse_regression

GRID = np.geomspace(1, 0.01, 12)


@pytest.fixture
def model():
    exog, endog = reference.sample(90, 25)
    return RetireModel(
        endog, exog * np.linspace(1, 4, 26), 0.7, weights=reference.random_weights(90)
    )


@pytest.mark.parametrize("criterion", ["robust", "expectile"])
@pytest.mark.parametrize("rule", ["min", "1se"])
def test_the_curve_equals_a_loop_over_separate_models(model, criterion, rule):
    folds = np.arange(90) % 4
    fit = model.fit_cv(folds, criterion, rule, alphas=GRID)
    assert np.isfinite(fit.cv.gamma) == (criterion == "robust")
    losses, sizes = [], np.bincount(folds, model.weights) / model.weights.sum()
    for held in (folds == k for k in range(4)):
        part = RetireModel(model.endog[~held], model.exog[~held], 0.7, weights=model.weights[~held])
        resid = model.endog[held, None] - part.fit_path(GRID).predict(model.exog[held])
        values = reference.loss(resid, 0.7, fit.cv.gamma)
        losses.append(np.average(values, axis=0, weights=model.weights[held]))
    mean = sizes @ losses
    error = np.sqrt(sizes @ (losses - mean) ** 2 / 3)
    assert_allclose([fit.cv.mean, fit.cv.std_error], [mean, error], 1e-5)  # as gamma is solved
    best = mean.argmin()
    chosen = {"min": GRID[best], "1se": GRID[mean <= mean[best] + error[best]].max()}
    assert (fit.cv.alpha_min, fit.cv.alpha_1se, fit.alpha) == (*chosen.values(), chosen[rule])
    assert_array_equal(fit.params, model.fit_regularized(fit.alpha).params)


def test_the_answer_depends_on_the_seed_but_not_on_n_jobs(model):
    serial = model.fit_cv(5)
    for n_jobs in (2, -1, 7):
        assert_array_equal(model.fit_cv(5, n_jobs=n_jobs).cv.fold_losses, serial.cv.fold_losses)
    assert not np.allclose(model.fit_cv(5, random_state=1).cv.mean, serial.cv.mean)


@pytest.mark.filterwarnings("ignore")
def test_the_dask_backend_gives_the_same_answers(model):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 2}
    fit = model.fit()
    with (
        distributed.LocalCluster(n_workers=1, **options) as cluster,
        distributed.Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        remote, draws = model.fit_cv(4, n_jobs=-1), fit.bootstrap(60, n_jobs=-1).draws
        assert all(
            client.run(lambda: "retire.estimation.selection" in __import__("sys").modules).values()
        )
    assert_allclose(remote.cv.fold_losses, model.fit_cv(4).cv.fold_losses, 1e-12)
    assert_allclose(draws, fit.bootstrap(60).draws, 1e-12)


def test_splitters_groups_and_labels_agree(frame):
    splitters = pytest.importorskip("sklearn.model_selection")
    frame.loc[3, "x"] = np.nan
    model = RetireModel.from_formula("y ~ x + z + w + k + g", frame)
    by_label = model.fit_cv("firm", alphas=GRID)
    by_splitter = model.fit_cv(splitters.LeaveOneGroupOut(), groups="firm", alphas=GRID)
    by_count = model.fit_cv(15, groups=frame.firm.sample(frac=1, random_state=0), alphas=GRID)
    assert_allclose([by_splitter.cv.mean, by_count.cv.mean], [by_label.cv.mean] * 2, 1e-12)
    forward = splitters.TimeSeriesSplit(3)
    pairs = forward.split(model.exog)
    assert_array_equal(*(model.fit_cv(cv, alphas=GRID).cv.mean for cv in (forward, pairs)))


def test_zero_weights_equal_dropped_rows():
    exog, endog = reference.sample(90, 25)
    used = np.arange(90) % 3 > 0
    zeroed = RetireModel(endog, exog, weights=used).fit_cv(5)
    assert_allclose(zeroed.cv.mean, RetireModel(endog[used], exog[used]).fit_cv(5).cv.mean, 1e-10)


def test_a_column_that_is_constant_within_a_fold():
    exog, endog = reference.sample(60, 10)
    exog[:, 9], exog[:, 10] = np.arange(60) == 0, np.where(np.arange(60) == 1, 5, 0.1)
    fit = RetireModel(endog, exog).fit_cv(5)
    assert np.isfinite(fit.cv.fold_losses).all()
    assert {1, 2} <= set(fit.active)


def test_the_end_of_the_grid_warns(model):
    with pytest.warns(UserWarning, match="smallest on the grid"):
        assert model.fit_cv(3, alphas=[5, 0.5, 0.3]).alpha == 0.3


def test_a_gross_outlier_misleads_no_selection():
    exog, endog, truth = make_sparse_regression(300, 60, random_state=0)
    endog[0] = 1e9
    model = RetireModel(endog, exog)
    for fit in model.fit_cv(5), model.fit_path().select("bic"), model.fit_path().select("hbic"):
        assert np.linalg.norm(fit.params - truth) < 0.8


@pytest.mark.parametrize("name", ["aic", "bic"])
def test_criteria_at_least_squares_differ_from_statsmodels_by_a_constant(name):
    exog, endog = reference.sample(100, 8)
    path = RetireModel(endog, exog, 0.5, np.inf).fit_path(n_alphas=15)
    log_likelihood = np.array([sm.OLS(endog, exog).loglike(params) for params in path.params])
    expected = -2 * log_likelihood + path.n_active * (2 if name == "aic" else np.log(100))
    assert np.ptp(path.information_criterion(name) - expected) < 1e-8
    assert path.select(name).alpha == path.alphas[expected.argmin()]


def test_the_high_dimensional_bic_finds_the_true_terms():
    exog, endog, truth = make_sparse_regression(200, 600, random_state=0)
    fit = RetireModel(endog, exog).fit_path().select("hbic")
    assert_array_equal(fit.active, np.flatnonzero(truth))


def test_defaults_beat_the_papers_error_under_heavy_tails():
    errors, hits, false_hits = [], [], []
    for seed in range(40):
        exog, endog, truth = make_sparse_regression(400, 200, noise="t", random_state=seed)
        params = RetireModel(endog, exog).fit_cv().params
        errors.append(np.linalg.norm(params - truth))
        hits.append(np.mean(params[1:][truth[1:] != 0] != 0))
        false_hits.append(np.mean(params[truth == 0] != 0))
    print(np.mean(errors), np.mean(hits), np.mean(false_hits))
    assert np.mean(errors) < 0.45
    assert np.mean(hits) >= 0.99
    assert np.mean(false_hits) <= 0.02


@pytest.mark.parametrize("is_terminal", [True, False])
def test_only_a_terminal_gets_a_progress_bar(model, monkeypatch, is_terminal):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(parallel, "PROGRESS_DELAY", 0)
    model.fit_cv(3, n_jobs=2)
    assert ("Cross-validation" in stream.getvalue()) == is_terminal


@pytest.mark.skipif(os.name == "nt", reason="sends a POSIX signal")
@pytest.mark.parametrize("call", ["fit_regularized(1e-8)", "fit_cv(n_jobs=2, alphas=grid)"])
def test_ctrl_c_ends_a_fit_that_would_take_many_minutes(call, tmp_path):
    script = f"""
import signal, threading, numpy as np, retire
signal.signal(signal.SIGINT, signal.default_int_handler)
exog, endog, _ = retire.datasets.make_sparse_regression(2500, 3000, random_state=0)
model, grid = retire.RetireModel(endog, exog, 0.9, 1e-6), np.geomspace(1e-7, 1e-9, 2000)
threading.Timer(0.5, print, ["running"], dict(flush=True)).start()
model.{call}
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path, **pipes) as process:
        try:
            process.stdout.readline()
            process.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()


@pytest.mark.filterwarnings("ignore::retire.ClippingWarning")
def test_a_default_grid_that_collapses_warns(wooldridge):
    gifts = wooldridge("charity")
    exog = np.column_stack([np.ones(len(gifts)), gifts.avggift, gifts.resplast])
    with pytest.warns(UserWarning, match="alphas are all but zero.*gamma='auto'"):
        RetireModel(gifts.gift.to_numpy(), exog, 0.9, "mad").fit_path(n_alphas=3)
    assert RetireModel(gifts.gift.to_numpy(), exog, 0.9).fit_path(n_alphas=3).alphas[0] > 0.1
