"""Penalised fits on Dask against the same fits in memory, and the passes that they take."""

import io
import pickle
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import reference
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from retire import RetireModel, parallel

dd = pytest.importorskip("dask.dataframe")
da = pytest.importorskip("dask.array")
dask = pytest.importorskip("dask")
pytestmark = [
    pytest.mark.filterwarnings("ignore::retire.ClippingWarning"),
    pytest.mark.usefixtures("small_client"),
]
WEALTH = "nettfa ~ e401k + inc + incsq + age + marr + male + pira + C(np.minimum(fsize, 5))"


def _models(data, formula=WEALTH, **options):
    parts = dd.from_pandas(data, npartitions=3)
    return [smf.retire(formula, each, **{"tau": 0.9} | options) for each in (parts, data)]


def _assert_close(ours, theirs, local):
    """Coefficients, by how far they move the fitted values, in units of the response's spread."""
    gaps = np.abs(np.asarray(ours) - np.asarray(theirs)) * local.exog.std(axis=0)
    assert gaps.max() <= 1e-4 * local.endog.std()


def _assert_same_path(ours, local):
    assert ours.converged.all()
    assert_allclose(ours.alphas, local.alphas, 1e-5)
    assert_allclose(ours.gammas, local.gammas, 1e-3)
    _assert_close(ours.params, local.params, local.model)


def _skewed(n=30_000, p=20):
    generator = np.random.default_rng(0)
    data = pd.DataFrame(generator.normal(size=(n, p))).add_prefix("x")
    data["x1"] = np.exp(data.x1)
    return data.assign(y=data.x0 - data.x1 + np.exp(0.3 * data.x0 + generator.normal(0, 1.2, n)))


@pytest.mark.parametrize("penalty", ["l1", "scad"])
def test_a_hundred_alphas_take_thirty_passes(passes, penalty):
    ours, local = (
        model.fit_path(n_alphas=100, penalty=penalty) for model in _models(_skewed(), "y ~ .")
    )
    assert len(ours) == 100 and len(passes) <= 30
    assert ours.at(ours.alphas[-1]).solution.raised
    _assert_same_path(ours, local)


def test_so_does_a_path_on_real_data(wealth, passes):
    _assert_same_path(*(model.fit_path(n_alphas=100) for model in _models(wealth)))
    assert len(passes) <= 30


def test_cross_validation_takes_sixty_passes(passes):
    data = _skewed(20_000, 8).assign(fold=np.arange(20_000) % 10)
    ours, local = (model.fit_cv("fold", n_alphas=20) for model in _models(data, "y ~ . - fold"))
    assert len(passes) <= 60
    assert_allclose(ours.alpha, local.alpha, 1e-5)
    assert_allclose(ours.cv.fold_losses, local.cv.fold_losses, 1e-3)
    _assert_close(ours.params, local.params, local.model)


@pytest.mark.parametrize(
    ("of_model", "of_path"),
    [
        ({}, {"penalty": "mcp"}),
        ({}, {"penalty": "l1", "L1_wt": 0.5}),
        ({}, {"penalty": "l1", "L1_wt": 0}),
        ({}, {"penalty": "l1", "standardize": False}),
        ({}, {"penalty_groups": "terms"}),
        ({}, {"penalty_weights": {"e401k": 0, "age": 3}}),
        ({"weights": "fsize"}, {}),
        ({"tau": 0.1}, {}),
        *[({"gamma": gamma}, {}) for gamma in ("resistant", "mad", 30.0, np.inf)],
        *[({"loss": loss}, {"penalty": "l1"}) for loss in reference.LOSSES if loss != "huber"],
    ],
    ids=str,
)
def test_every_option(wealth, of_model, of_path):
    paths = (model.fit_path(n_alphas=6, **of_path) for model in _models(wealth, **of_model))
    _assert_same_path(*paths)


@pytest.mark.parametrize(
    "formula",
    [
        "np.maximum(nettfa, 3) ~ inc + age + marr",
        "nettfa ~ 0 + C(marr) + inc + age",
        "nettfa ~ 0 + inc + age",
        "nettfa ~ s(inc, k=6) + age + marr",
    ],
)
def test_ties_hidden_constants_and_smooths(wealth, formula):
    ours, local = (model.fit_regularized(0.5) for model in _models(wealth, formula))
    assert ours.converged and list(ours.active) == list(local.active)
    assert_allclose(ours.predict(wealth), local.predict(wealth), atol=1e-3 * wealth.nettfa.std())


@settings(max_examples=8)
@given(seed=st.integers(0, 10**6), tau=st.floats(0.05, 0.95), is_weighted=st.booleans())
def test_arrays_meet_the_kkt_conditions(seed, tau, is_weighted):
    exog, endog = reference.sample(5000, 6, seed, df=2)
    weights = reference.random_weights(5000) if is_weighted else None
    fit = RetireModel(endog, da.from_array(exog, 1700), tau, weights=weights).fit_regularized(0.02)
    local = RetireModel(endog, exog, tau, weights=weights)
    names = "params", "step_params", "alpha", "penalty", "tau", "gamma"
    seen = SimpleNamespace(model=local, **{name: getattr(fit, name) for name in names})
    assert reference.penalized_kkt(seen) <= 1e-6
    assert fit.gamma == pytest.approx(local.fit_regularized(0.02).gamma, 1e-4)


def test_groups_get_the_folds_that_pandas_gives_them(wealth):
    ours, local = (model.fit_cv(3, groups="age", n_alphas=5) for model in _models(wealth))
    assert_allclose(ours.cv.fold_losses, local.cv.fold_losses, 1e-3)


def test_random_folds_follow_the_seed(wealth):
    model = _models(wealth.sample(frac=1, random_state=0, ignore_index=True), "nettfa ~ inc")[0]
    first, again, other = (
        model.fit_cv(3, random_state=seed, n_alphas=3).cv.fold_losses for seed in (0, 0, 1)
    )
    assert_array_equal(first, again)
    assert not np.allclose(first, other)
    assert_allclose(first.mean(axis=0), other.mean(axis=0), 0.1)


def test_selection_refitting_and_debiasing(wealth):
    models = _models(wealth)
    ours, local = (model.fit_path(n_alphas=6) for model in models)
    assert_allclose(ours.information_criterion(), local.information_criterion(), 1e-5)
    ours, local = ours.select(), local.select()
    pd.testing.assert_frame_equal(
        *(fit.debias(["e401k", "inc"]) for fit in (ours, local)), rtol=1e-3, atol=1e-6
    )
    ours, local = (model.fit_regularized(local.alpha, refit=True) for model in models)
    assert_allclose([ours.params, ours.bse], [local.params, local.bse], 1e-6)


def test_results_need_no_rows_once_saved(wealth):
    path, local = (m.fit_path(n_alphas=4, penalty_groups="terms") for m in _models(wealth))
    fit = path.at(path.alphas[2])

    def refuse(*arguments, **options):
        raise AssertionError("computed")

    with dask.config.set(scheduler=refuse):
        lazy = fit.resid
        loaded_fit, loaded_path = (pickle.loads(pickle.dumps(each)) for each in (fit, path))
        assert loaded_fit.summary().as_text() == fit.summary().as_text()
        assert_allclose(loaded_path.group_norms, local.group_norms, 1e-3, 1e-4)
    assert_allclose(lazy.compute(), wealth.nettfa - loaded_fit.predict(wealth), atol=1e-8)


def test_a_path_survives_the_loss_of_a_worker(wealth, cluster, lose_worker):
    remote, local = _models(wealth)
    with dask.config.set(scheduler="threads"):
        undisturbed = remote.fit_path(n_alphas=6)
    lose_worker(5)
    path = remote.fit_path(n_alphas=6)
    assert len(cluster.nthreads()) == 1
    assert_array_equal(path.params, undisturbed.params)
    _assert_same_path(path, local.fit_path(n_alphas=6))


def test_long_runs_show_progress(wealth, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(parallel, "PROGRESS_DELAY", 0)
    model = _models(wealth, "nettfa ~ inc")[0]
    model.fit_path(n_alphas=3)
    model.fit_cv(2, n_alphas=3)
    assert all(label in stream.getvalue() for label in ("Pass", "Path", "Cross-validation"))


def test_a_quantile_level(wealth):
    ours, local = (m.fit_at_quantile(0.9) for m in _models(wealth, "np.arcsinh(nettfa) ~ marr"))
    assert_allclose(ours.tau, local.tau, atol=1e-3)
    assert (abs(ours.params - local.params) <= 0.1 * local.bse).all()


@pytest.mark.parametrize("alpha", [None, 0.05])
def test_a_distribution_is_calibrated_on_all_rows(alpha):
    data = _skewed(20_000, 3)
    ours, local = (model.fit_distribution(alpha) for model in _models(data, "y ~ ."))
    levels = np.array([0.05, 0.5, 0.95])
    found, expected = (np.asarray(each.quantile(levels, data)) for each in (ours, local))
    assert_allclose((data.y.to_numpy()[:, None] <= found).mean(axis=0), levels, atol=0.01)
    assert np.abs(found - expected).mean() <= 0.02 * np.ptp(expected, axis=1).mean()
