"""Sparse designs give what their dense forms do, and are never made dense."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import reference
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from retire import RetireModel

pytestmark = pytest.mark.filterwarnings("ignore::retire.ClippingWarning")


def _sample(n=200, d=12, seed=0, density=0.2):
    """A constant, a dense column far from zero, and sparse counts."""
    generator = np.random.default_rng(seed)
    exog = generator.integers(1, 5, (n, d + 2)) * (generator.random((n, d + 2)) < density) * 1.0
    exog[:, 0], exog[:, 1] = 1, generator.normal(2000, 3, n)
    return exog, exog[:, 1:5] @ [0.2, 1, -2, 1] + generator.standard_t(3, n)


def _models(exog, endog, *args, **options):
    return [RetireModel(endog, each, *args, **options) for each in (sparse.csc_array(exog), exog)]


@pytest.mark.parametrize("penalty", ["l1", "scad", "mcp", "capped_l1"])
@pytest.mark.parametrize("loss", reference.LOSSES)
def test_paths_equal_dense_ones(penalty, loss):
    weights = reference.random_weights(200) * (np.arange(200) % 9 > 0)
    ours, dense = (
        model.fit_path(n_alphas=8, penalty=penalty, tol=1e-9)
        for model in _models(*_sample(), 0.8, loss=loss, weights=weights)
    )
    assert_allclose(ours.alphas, dense.alphas, 1e-9)
    assert_allclose(ours.predict(), dense.predict(), atol=1e-6)
    assert_allclose(ours.information_criterion(), dense.information_criterion(), 1e-7)


@given(
    seed=st.integers(0, 10**6),
    n=st.sampled_from([15, 120]),
    density=st.sampled_from([0.02, 0.3, 0.9]),
    first=st.sampled_from([0, 2]),
    options=st.fixed_dictionaries(
        {"standardize": st.booleans(), "L1_wt": st.sampled_from([1, 0.5, 0])}
    ),
)
def test_any_pattern_with_or_without_a_constant(seed, n, density, first, options):
    exog, endog = _sample(n, 30, seed, density)
    ours, dense = (
        model.fit_regularized(0.05, penalty="l1", tol=1e-9, **options)
        for model in _models(exog[:, first:], endog - 400, 0.3, 2.0)
    )
    assert ours.converged
    assert_allclose(ours.predict(), dense.predict(), atol=1e-5)


def test_folds_refits_and_debiasing_equal_dense_ones():
    ours, dense = (model.fit_cv(4, refit=True) for model in _models(*_sample(), 0.7))
    assert_allclose(ours.cv.mean, dense.cv.mean, 1e-6)
    assert_allclose([ours.params, ours.bse], [dense.params, dense.bse], 1e-6)
    assert_allclose(ours.debias([2, 9]), dense.debias([2, 9]), 1e-4, 1e-9)


def test_a_wide_path_meets_the_conditions_in_memory_that_follows_the_non_zeros():
    generator, n, p, count = np.random.default_rng(0), 2000, 30_000, 200_000
    places = generator.integers(n, size=count), generator.integers(p, size=count)
    slopes = sparse.csc_array((generator.normal(size=count), places), (n, p))
    endog = slopes[:, :30] @ np.full(30, 5) + generator.standard_t(3, n)
    tracemalloc.start()
    model = RetireModel(endog, sparse.hstack([np.ones((n, 1)), slopes]), 0.8)
    path = model.fit_path(n_alphas=6, alpha_min_ratio=0.03, penalty="l1")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n * p * 8 / 5 and path.n_active[-1] > 1000
    means = slopes.T @ np.full(n, 1 / n)
    scale = np.sqrt(slopes.power(2).T @ np.full(n, 1 / n) - means**2) + 1e-300
    for alpha, params, gamma in zip(path.alphas, path.params, path.gammas, strict=True):
        psi = reference.score(endog - params[0] - slopes @ params[1:], 0.8, gamma)
        pull = (slopes.T @ psi / n - means * psi.mean()) / scale
        gap = np.where(params[1:] == 0, abs(pull) - alpha, abs(pull - alpha * np.sign(params[1:])))
        assert gap.max() < 1e-6 * np.sqrt(np.mean(psi**2))


@pytest.mark.parametrize("cov_type", ["bahadur", "HC1", "HC3", "jackknife", "cluster", "HAC"])
@pytest.mark.parametrize("is_weak", [False, True])
def test_fits_and_errors_equal_dense_ones(cov_type, is_weak):
    exog, endog = _sample()
    if is_weak:
        exog = np.column_stack([exog, exog[:, 1] ** 2, exog[:, 3] + 1e-5 * np.sin(np.arange(200))])
    ways = np.column_stack([np.arange(200) % 40, np.arange(200) // 4])
    settings = {"cluster": {"groups": ways}, "HAC": {"maxlags": 2}}.get(cov_type)
    ours, dense = (
        model.fit_expectiles([0.3, 0.8], cov_type=cov_type, cov_kwds=settings)
        for model in _models(exog, endog, weights=reference.random_weights(200))
    )
    assert (abs(ours.params - dense.params) < 1e-6 * dense.bse).all()
    units = np.outer(dense.bse.ravel("F"), dense.bse.ravel("F"))
    assert_allclose(ours.cov_params() / units, dense.cov_params() / units, atol=1e-6)
    new = ours[0.8].get_prediction(sparse.coo_matrix(exog[:9])).summary_frame()
    assert_allclose(new, dense[0.8].get_prediction(exog[:9]).summary_frame(), 1e-5)


def test_bootstrap_bfgs_summary_and_saving():
    exog, endog = _sample()
    ours, dense = (model.fit(method="bfgs") for model in _models(exog, endog, 0.8))
    assert_allclose(ours.bootstrap(10).draws, dense.bootstrap(10).draws, 1e-5, 1e-6)
    assert ours.understated_terms == dense.understated_terms
    assert_allclose(dense.predict(sparse.lil_matrix(exog)), ours.predict(exog), 1e-7)
    loaded = pickle.loads(pickle.dumps(ours))
    assert loaded.summary().as_text() == ours.summary().as_text()
    assert_array_equal(loaded.model.exog.toarray(), exog)
    assert_allclose(ours.model.fit("sncd").params, ours.model.fit().params, atol=1e-6)
    with pytest.raises(ValueError, match="sparse design cannot be combined with absorbed effects"):
        RetireModel(endog, sparse.csr_array(exog[:, 1:]), absorb=np.arange(200) % 9)


def test_collinear_columns_are_named_or_dropped():
    exog, endog = _sample()
    exog[:, 7], exog[:, 9] = exog[:, 2] - exog[:, 3], 0
    with pytest.raises(ValueError, match="'x9' is all zeros; 'x7' is a linear combination of 'x2'"):
        _models(exog, endog)[0].fit()
    assert _models(exog, endog, collinear="drop")[0].collinear_columns == ["x7", "x9"]


def test_untidy_storage_is_read_by_its_meaning_and_left_as_it_is():
    exog, endog = _sample(60, 4)
    # Every entry twice at half its value, in reverse order, with the zeros stored.
    values, columns = np.tile(exog[:, ::-1] / 2, 2).ravel(), np.tile(np.arange(6)[::-1], 120)
    matrix = sparse.csr_matrix((values, columns, np.arange(61) * 12), exog.shape)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
    before = [part.copy() for part in (matrix.data, matrix.indices, matrix.indptr)]
    model, dense = RetireModel(endog, matrix), RetireModel(endog, exog)
    assert_allclose(model.fit().params, dense.fit().params, 1e-7)
    assert_allclose(
        model.fit_regularized(0.1).predict(matrix), dense.fit_regularized(0.1).predict()
    )
    for old, new in zip(before, (matrix.data, matrix.indices, matrix.indptr), strict=True):
        assert_array_equal(old, new)
    with pytest.raises(ValueError, match="read-only"):
        model.exog.data[0] = 5
    matrix.indices[3] = 6
    with pytest.raises(ValueError, match="not a valid sparse matrix"):
        RetireModel(endog, matrix)


def test_missing_and_infinite_values():
    exog, endog = _sample()
    exog[5, 3] = np.nan
    with pytest.raises(ValueError, match="NaN.*column 'x3', in row 5"):
        _models(exog, endog)
    ours, dense = (model.fit() for model in _models(exog, endog, missing="drop"))
    assert_allclose(ours.predict(sparse.csr_array(exog)), dense.predict(exog), 1e-8)
    exog[5, 3] = np.inf
    with pytest.raises(ValueError, match="infinite.*column 'x3', in row 5"):
        _models(exog, endog)


@pytest.mark.parametrize(
    "formula", ["y ~ x * g + b", "y ~ 0 + g + z", "y ~ C(k, Sum):bs(z, df=3) + g:C(firm):x"]
)
def test_a_sparse_formula_has_the_same_columns(frame, engine, formula):
    frame.loc[3, "z"] = np.nan
    ours, dense = (smf.retire(formula, frame, sparse=flag) for flag in (True, False))
    assert ours.exog_names == dense.exog_names and ours.k_constant == dense.k_constant
    assert_array_equal(ours.exog.toarray(), dense.exog)
    predicted = (model.fit_regularized(0.05).predict(frame) for model in (ours, dense))
    pd.testing.assert_series_equal(*predicted, atol=1e-6)


@pytest.mark.parametrize(
    "terms", ["C(id)", "0 + name + x", "g + name:x", "C(id):g", "g*name", "C(id):bs(x, df=3)"]
)
def test_factors_of_many_levels_are_coded_as_statsmodels_does(engine, terms):
    generator, n = np.random.default_rng(0), 630
    data = pd.DataFrame({"id": np.arange(n) % 210, "g": generator.choice(list("ab"), n)})
    data = data.assign(name="n:" + data.id.astype(str), x=generator.random(n), y=np.arange(n))
    ours, theirs = smf.retire(f"y ~ {terms}", data, sparse=True), smf.ols(f"y ~ {terms}", data)
    assert ours.exog_names == theirs.exog_names
    assert_allclose(ours.exog.toarray(), theirs.exog, atol=1e-12)
