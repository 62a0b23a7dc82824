"""Fits on Dask against the same fits in memory."""

import pickle

import numpy as np
import pandas as pd
import pytest
import reference
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from statsmodels.tools.sm_exceptions import ValueWarning

import retire
from retire import RetireModel
from retire.design.partitioned.sketch import Sketch, exact_quantiles

dd = pytest.importorskip("dask.dataframe")
da = pytest.importorskip("dask.array")
dask = pytest.importorskip("dask")
pytestmark = pytest.mark.filterwarnings("ignore::retire.ClippingWarning")
WEALTH = "nettfa ~ e401k + inc + age + marr"


def _cut(data, *cuts):
    """Partitions that end at these rows. Equal cuts make empty ones."""
    edges = [0, *cuts, len(data)]
    return dd.from_map(lambda k: data[edges[k] : edges[k + 1]], range(len(cuts) + 1), meta=data[:0])


def _assert_same(ours, local):
    assert ours.converged and list(ours.model.exog_names) == list(local.model.exog_names)
    assert (abs(ours.params - local.params) <= 1e-6 * local.bse + 1e-12).all()
    assert_allclose([ours.gamma, *ours.bse], [local.gamma, *local.bse], 1e-7)
    assert (ours.nobs, ours.n_outliers) == (local.nobs, local.n_outliers)
    names = "clipping_bias", "prsquared"
    assert_allclose(*([getattr(fit, name) for name in names] for fit in (ours, local)), atol=1e-5)


def _compare(formula, data, parts, fit_options=None, **options):
    fits = [smf.retire(formula, d, **options).fit(**fit_options or {}) for d in (parts, data)]
    _assert_same(*fits)
    return fits


@pytest.fixture(params=["client", "workers"])
def anywhere(request):
    if request.param == "workers":
        request.getfixturevalue("small_client")


@pytest.mark.parametrize("tau", [0.1, 0.9])
def test_jtpa(jtpa, tau, anywhere):
    formula = "earnings ~ enrolled + male + hsged + C(site)"
    ours, local = _compare(formula, jtpa, _cut(jtpa, 1, 1, 3000, 9000), tau=tau)
    lines = [set(fit.summary().tables[0].as_text().splitlines()) for fit in (ours, local)]
    assert all("Iterations" in line or "KKT" in line for line in lines[0] ^ lines[1])


@pytest.mark.parametrize(
    ("loss", "gamma"),
    [(loss, "auto") for loss in reference.LOSSES]
    + [("huber", gamma) for gamma in ("resistant", "mad", 30.0, np.inf)],
)
def test_every_loss_and_rule_on_skewed_data_sorted_by_y(wealth, loss, gamma, anywhere):
    parts = _cut(wealth, 2000, 9270)
    _compare(WEALTH, wealth, parts, tau=0.9, loss=loss, gamma=gamma, weights="fsize")


@pytest.mark.parametrize(
    "options",
    [{"cov_type": kind} for kind in ("HC0", "HC1", "HC2", "HC3")]
    + [{"cov_type": "cluster", "cov_kwds": {"groups": g}} for g in ("inc", ["age", "inc"])],
)
def test_every_covariance_jointly_over_levels(wealth, options, anywhere):
    ours, local = (
        smf.retire(WEALTH, data).fit_expectiles([0.3, 0.9], **options)
        for data in (_cut(wealth, 500, 4000, 4000, 8000), wealth)
    )
    assert_allclose(ours.cov_params(), local.cov_params(), 1e-6, 1e-9)
    assert ours[0.9].n_groups == local[0.9].n_groups
    assert str(ours.table()) == str(local.table())


def test_more_rows_than_the_sample_take_few_passes(passes):
    generator, n = np.random.default_rng(0), 300_000
    data = pd.DataFrame({"x": generator.normal(size=n), "rare": np.arange(n) % 100_000 == 5})
    data["y"] = data.x + np.exp(0.3 * data.x + 1.2 * generator.normal(size=n))
    ours, _ = _compare("y ~ x + rare", data, _cut(data, 100_000, 180_000), tau=0.9)
    ours.summary()
    assert ours.solution.raised and len(passes) <= 7


@pytest.mark.parametrize("cov_type", [None, "bahadur", "jackknife"])
def test_the_summary_notes_the_same_errors(wealth, cov_type, anywhere):
    wealth["few"] = wealth.index % 3000 == 7
    options = {"cov_type": cov_type}
    ours, local = _compare(WEALTH + " + few", wealth, _cut(wealth, 4000), options, tau=0.9)
    assert ours.cov_type == local.cov_type == (cov_type or "jackknife")
    assert_allclose(ours.df_by_term, local.df_by_term, 1e-6)
    assert ours.summary().extra_txt == local.summary().extra_txt


@pytest.mark.parametrize("step", ["read", "filter", "shuffle"])
def test_weights_and_clusters_stay_with_their_rows(wealth, tmp_path, step):
    pytest.importorskip("pyarrow")
    wealth.loc[[5, 7000], "nettfa"] = 1e9
    dd.from_pandas(wealth, npartitions=4).to_parquet(tmp_path)
    parts = dd.read_parquet(str(tmp_path), filesystem="arrow")
    parts = {"filter": parts[parts.nettfa > 1], "shuffle": parts.shuffle("age")}.get(step, parts)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "age"}}
    ours, local = _compare(WEALTH, parts.compute(), parts, options, tau=0.8, weights="fsize")
    assert sorted(ours.outliers) == sorted(local.outliers) == [5, 7000]


def test_rows_that_change_between_passes_are_refused(frame):
    generator = np.random.default_rng(0)
    parts = _cut(frame, 40).map_partitions(lambda d: d.assign(x=generator.permutation(d.x)))
    with pytest.raises(ValueError, match=r"Partition \d of the Dask data has changed.*persist"):
        smf.retire("y ~ x", parts).fit()


@pytest.mark.parametrize("kind", ["tied", "outliers", "nearly exact", "exact", "offset"])
def test_awkward_responses(wealth, kind, anywhere):
    line = 2 * wealth.inc - wealth.age
    wealth["y"] = {
        "tied": wealth.nettfa.clip(lower=3),
        "outliers": wealth.nettfa.mask(wealth.index % 1000 == 7, 1e9),
        "nearly exact": line + 1e3 * (wealth.index % 500 == 7),
        "exact": line,
        "offset": wealth.nettfa + 1e8,
    }[kind]
    ours, local = (
        smf.retire("y ~ inc + age", d, tau=0.8).fit() for d in (_cut(wealth, 99), wealth)
    )
    if "exact" in kind:
        assert ours.converged and ours.solution.exact == (kind == "exact")
        assert_allclose(ours.params, [0, 2, -1], atol=1e-6)
    else:
        _assert_same(ours, local)
    assert list(ours.outliers) == list(local.outliers)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ g * x + b + C(k, Sum) + I(x > 0)",
        "np.log(z) ~ center(x) + I(standardize(x) ** 2) + scale(y) + bs(w, df=5)",
        "y ~ 0 + g + cr(z, knots=[2]):x",
        "y ~ . - firm",
    ],
)
def test_formulas_with_gaps_and_partitions_that_lack_levels(frame, engine, formula):
    frame.loc[[3, 50], "x"], frame.loc[60, "g"], frame.loc[7, "y"] = np.nan, None, np.nan
    frame.loc[7, "g"], frame.loc[8, ["g", "w"]] = "dropped", ["weightless", 0]
    data = frame.sort_values("g", ignore_index=True)
    ours, local = _compare(formula, data, _cut(data, 0, 30, 31, 119), tau=0.7, weights="w")
    assert ours.model.dataset.n_dropped == local.model.dataset.n_dropped
    assert_allclose(ours.predict(data), local.predict(data), 1e-7)
    assert_allclose(ours.resid.compute(), local.resid, atol=1e-7)


@settings(max_examples=12)
@given(
    seed=st.integers(0, 10**6),
    cuts=st.lists(st.integers(0, 400), max_size=5).map(sorted),
    tau=st.floats(0.05, 0.95),
    is_weighted=st.booleans(),
)
def test_arrays_in_any_chunks(seed, cuts, tau, is_weighted):
    exog, endog = reference.sample(400, 3, seed, df=2)
    exog[:, 1] += 2000 * (seed % 2)
    weights = reference.random_weights(400) if is_weighted else None
    chunked = da.from_array(exog, (tuple(np.diff([0, *cuts, 400])), (1, 3)))
    ours, local = (RetireModel(endog, x, tau, weights=weights).fit() for x in (chunked, exog))
    _assert_same(ours, local)
    assert_allclose(ours.fittedvalues.compute(), local.fittedvalues, atol=1e-7)
    assert_allclose(local.predict(chunked).compute(), local.fittedvalues, atol=1e-9)


@given(seed=st.integers(0, 10**6), n=st.sampled_from([1, 300, 20_000]), digits=st.integers(0, 9))
def test_sketched_quantiles_are_exact(seed, n, digits):
    generator = np.random.default_rng(seed)
    values, weights = generator.lognormal(0, 2, n).round(digits), generator.uniform(0.1, 5, n)

    def sketch_at(edges):
        return Sketch.of(edges, values[::2], weights[::2]) + Sketch.of(
            edges, values[1::2], weights[1::2]
        )

    levels = [0, 0.3, 0.5, 0.99]
    expected = [reference.quantile(values, level, weights) for level in levels]
    assert_allclose(exact_quantiles(sketch_at, levels, 0.0, 1.0), expected, 1e-8, 1e-10)


def test_results_are_lazy_and_then_need_no_rows(frame):
    parts = _cut(frame, 40, 80)
    process = smf.retire("y ~ x + g", parts).fit_expectiles([0.2, 0.8])
    fit, local = process[0.8], smf.retire("y ~ x + g", frame, tau=0.8).fit()
    assert_allclose(fit.get_robustcov_results("HC3").bse, local.get_robustcov_results("HC3").bse)
    assert_allclose(fit.sensitivity(), local.sensitivity(), atol=1e-6)
    assert_allclose(fit.expected_shortfall(parts).compute(), local.expected_shortfall(), 1e-6)

    def refuse(*arguments, **options):
        raise AssertionError("computed")

    with dask.config.set(scheduler=refuse):
        lazy = fit.resid, fit.fittedvalues, fit.predict(parts), process.predict(parts)
        loaded = pickle.loads(pickle.dumps(process))
        assert loaded[0.8].summary().as_text() == fit.summary().as_text()
        assert str(loaded.table()) == str(process.table())
        assert_allclose(loaded[0.8].predict(frame), local.fittedvalues, 1e-7)
    assert_allclose((lazy[0] + lazy[1]).compute(), frame.y)
    assert_allclose(lazy[2].compute(), lazy[3].compute()[0.8])
    with pytest.raises(ValueError, match="stayed on Dask"):
        loaded[0.8].sensitivity()


def test_rows_and_columns_are_named_as_in_memory(frame):
    frame = frame.set_axis([f"r{k:03}" for k in range(120)]).assign(twice=lambda d: 2 * d.x)
    frame.loc["r077", "g"] = "once"
    parts = _cut(frame, 40, 80)
    with pytest.warns(ValueWarning, match=r"'g\[T.once\]' rests on one row \(row 'r077'\)"):
        smf.retire("y ~ g", parts).fit()
    with pytest.raises(ValueError, match="leverage 1 in row 'r077'"):
        smf.retire("y ~ g", parts).fit(cov_type="HC3")
    with pytest.raises(ValueError, match="'twice' is a linear combination of 'x'"):
        smf.retire("y ~ x + twice", parts).fit()
    _compare("y ~ x + twice + z", frame, parts, collinear="drop")
    _assert_same(*(RetireModel(d.y, d[["x", "z"]], weights=d.w).fit() for d in (parts, frame)))
    frame.loc["r050", "x"] = np.nan
    with pytest.raises(ValueError, match="missing values.*'x'.*'r050'"):
        RetireModel(_cut(frame, 40).y, _cut(frame, 40)[["x"]])
    with pytest.raises(ValueError, match="negative.*row"):
        smf.retire("y ~ z", _cut(frame.assign(w=frame.z - 1.1), 40), weights="w")
    frame.loc["r110", "z"] = np.inf
    with pytest.raises(ValueError, match="infinite.*'z', in row 'r110' of the data"):
        smf.retire("y ~ z", _cut(frame, 40))


@pytest.mark.parametrize(
    "term",
    ["x.shift()", "I(x - x.mean())", "x.cumsum()", "x.rank()", "cr(z, df=3)", "center(center(x))"],
)
def test_a_term_that_needs_other_rows_is_refused(frame, term):
    with pytest.raises(ValueError, match="cannot be evaluated partition by partition") as error:
        smf.retire(f"y ~ {term}", _cut(frame, 40))
    assert term in str(error.value)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda model: model.fit("newton", "jackknife", {"groups": "firm"}), "jackknife"),
        (lambda model: model.fit(cov_type="HAC", cov_kwds={"maxlags": 1}), "HAC"),
        (lambda model: model.fit("bfgs"), "bfgs"),
        (lambda model: model.fit_cv([(np.arange(60), np.arange(60, 120))]), "list as cv"),
        (
            lambda model: RetireModel(np.ones(3), da.from_array(sparse.csr_matrix(np.eye(3)))),
            "Sparse",
        ),
        (lambda model: model.fit().bootstrap(), "bootstrap"),
        (lambda model: model.fit().get_prediction(), "Predicting every row"),
        (lambda model: smf.retire("y ~ x | g", model.dataset.source.whole), "Absorbed"),
        (lambda model: smf.retire("y ~ x", model.dataset.source.whole, [1]), "subset"),
    ],
)
def test_what_needs_local_rows_is_refused(frame, call, name):
    with pytest.raises(ValueError, match=f"{name}.*Dask data"):
        call(smf.retire("y ~ x", _cut(frame, 40)))


def test_too_many_columns_are_refused_before_any_pass(passes):
    with pytest.raises(ValueError, match="Dask data with 500,000 columns.*Use fewer"):
        RetireModel(da.ones(10), da.ones((10, 500_000)))
    assert not passes


def test_a_cluster_that_loses_a_worker_or_is_interrupted(
    wealth, small_client, cluster, lose_worker, monkeypatch
):
    parts = dd.from_pandas(wealth, npartitions=17)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "age"}}
    with dask.config.set(scheduler="threads"):
        expected = smf.retire(WEALTH, parts, tau=0.9).fit(**options)

    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    lose_worker(4)
    fit = smf.retire(WEALTH, parts, tau=0.9).fit(**options)
    assert len(cluster.nthreads()) == 1 and cluster.cluster.scheduler.n_tasks > 100
    assert_array_equal([fit.params, fit.bse], [expected.params, expected.bse])
    assert str(retire.table(fit)) == str(retire.table(expected))
    broken = parts.assign(inc=parts.inc.mask(parts.index.to_series() == 9000, np.inf))
    with pytest.raises(ValueError, match="infinite.*row 9000"):
        smf.retire(WEALTH, broken)
    monkeypatch.setattr("distributed.Future.exception", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fit.model.fit()
    assert not any(key[0].startswith("retire") for key in cluster.futures)
