"""On Dask, a row never takes another row's value."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from retire import RetireModel

dd = pytest.importorskip("dask.dataframe")
da = pytest.importorskip("dask.array")
INDEXES = {
    "range": lambda part: part,
    "restarting": lambda part: part.reset_index(drop=True),
    "repeating": lambda part: part.set_axis(part.index % 7),
    "text": lambda part: part.set_axis([f"r{k * 37 % 240}" for k in part.index]),
}


def _data(seed=0):
    generator = np.random.default_rng(seed)
    data = pd.DataFrame({"x": generator.normal(size=240), "firm": generator.integers(12, size=240)})
    return data.assign(y=data.x + generator.normal(size=240))


def _parts(pieces):
    return dd.from_map(
        lambda k: pieces[k], range(len(pieces)), meta=pieces[0][:0], enforce_metadata=False
    )


def _cut(data, cuts, index="range"):
    edges = [0, *cuts, len(data)]
    return _parts([INDEXES[index](data[a:b]) for a, b in zip(edges, edges[1:], strict=False)])  # noqa: RUF007


@settings(max_examples=10)
@given(
    seed=st.integers(0, 10**6),
    cuts=st.sets(st.integers(1, 239), max_size=3).map(sorted),
    index=st.sampled_from(list(INDEXES)),
)
def test_vectors_come_out_aligned_and_go_back_in(seed, cuts, index):
    data = _data(seed)
    rows, options = _cut(data, cuts, index), {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}
    ours, local = (smf.retire("y ~ x", d, tau=0.7).fit(**options) for d in (rows, data))
    assert_allclose([ours.params, ours.bse], [local.params, local.bse], 1e-6)
    both = rows.assign(r=ours.resid, f=ours.fittedvalues).compute()
    assert_allclose([both.r, both.f], [local.resid, local.fittedvalues], atol=1e-6)
    ours, local = (
        smf.retire("y ~ x", d, weights=1 / (1 + f.resid**2)).fit()
        for d, f in ((rows, ours), (data, local))
    )
    assert_allclose(ours.params, local.params, 1e-5)


@pytest.mark.parametrize("index", ["range", "restarting"])
def test_vectors_go_back_in_although_rows_were_dropped(index, tmp_path):
    pytest.importorskip("pyarrow")
    data = _data()
    data.loc[[3, 100], "x"] = np.nan
    _cut(data, [50, 120], index).assign(unused=0.0).to_parquet(
        tmp_path, write_index=index == "range"
    )
    rows = dd.read_parquet(tmp_path)
    ours, local = (smf.retire("y ~ x", d).fit() for d in (rows, data))
    assert_allclose(rows.assign(r=ours.resid).compute().r, data.assign(r=local.resid).r, atol=1e-6)
    again = smf.retire("y ~ x", rows, weights=abs(ours.fittedvalues)).fit()
    expected = smf.retire("y ~ x", data.dropna(), weights=abs(local.fittedvalues)).fit()
    assert_allclose(again.params, expected.params, 1e-5)


def test_an_arrays_residuals_go_back_in():
    data = _data()
    exog, endog = data[["x"]].to_numpy(), data.y.to_numpy()
    ours, local = (RetireModel(endog, x).fit() for x in (da.from_array(exog, 70), exog))
    again = RetireModel(endog, da.from_array(exog, 70), weights=abs(ours.resid)).fit()
    assert_allclose(
        again.params, RetireModel(endog, exog, weights=abs(local.resid)).fit().params, 1e-6
    )


def test_inputs_in_other_partitions_are_aligned_or_refused():
    data = _data()
    exog, expected = (
        _parts([data[["x"]][:120], data[["x"]][120:]]),
        RetireModel(data.y, data[["x"]]).fit().params,
    )
    reversed_ = _parts([data.y[:120][::-1], data.y[120:][::-1]])
    assert_allclose(RetireModel(reversed_, exog).fit().params, expected, 1e-6)
    for endog in _parts([data.y[120:], data.y[:120]]), _parts([data.y[:100], data.y[100:]]):
        with pytest.raises(ValueError, match="partition of endog does not have the rows"):
            RetireModel(endog, exog)
    for endog in reversed_, da.from_array(data.y.to_numpy()):
        with pytest.raises(TypeError, match=r"endog.compute\(\)"):
            RetireModel(endog, data[["x"]])


@pytest.mark.parametrize("is_sorted", [False, True])
@pytest.mark.parametrize(
    "term",
    [
        "firm.astype('category').cat.codes",
        "pd.factorize(firm)[0]",
        "firm.duplicated()",
        "x.groupby(firm).transform('max')",
        "C(pd.cut(firm, 3, labels=False))",
        "capped(firm)",
    ],
)
def test_a_term_that_reads_other_rows_is_refused(engine, term, is_sorted):
    def capped(values):
        return np.minimum(values, np.max(values) - 1)

    data = _data().sort_values("firm") if is_sorted else _data()
    rows = _parts([part for _, part in data.groupby("firm")]) if is_sorted else _cut(data, [100])
    with pytest.raises(ValueError, match="depends on other rows"):
        smf.retire(f"y ~ {term}", rows)


def test_a_prediction_that_reads_other_rows_is_refused():
    fit = smf.retire("y ~ x.shift()", _data()).fit()
    with pytest.raises(ValueError, match="depends on other rows"):
        fit.predict(_cut(_data(), [100])).compute()


@pytest.mark.parametrize("kind", ["bool", "long"])
@pytest.mark.filterwarnings("ignore::retire.ClippingWarning")
def test_a_column_whose_type_differs_by_partition(engine, kind):
    data = _data()
    data["b"] = data.firm > 5 if kind == "bool" else data.firm + 10**17
    pieces = [data[:100], data[100:].astype({"b": object if kind == "bool" else "Int64"})]
    pieces[1].loc[150, "b"] = None
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "b"}} if kind == "long" else {}
    formula = "y ~ x + b" if kind == "bool" else "y ~ x + C(b)"
    ours, local = (smf.retire(formula, d).fit(**options) for d in (_parts(pieces), data.drop(150)))
    pd.testing.assert_series_equal(ours.params, local.params, atol=1e-6)
    assert ours.n_groups == local.n_groups
    assert_allclose(ours.bse, local.bse, 1e-5)


@pytest.mark.filterwarnings("ignore")
def test_data_on_a_client_that_is_not_the_default():
    distributed, data = pytest.importorskip("distributed"), _data()
    place = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}
    with distributed.LocalCluster(n_workers=1, processes=False, **place) as cluster:
        client = distributed.Client(cluster, set_as_default=False)
        try:
            fit = smf.retire("y ~ x", client.persist(dd.from_pandas(data, npartitions=3))).fit(
                **options
            )
        finally:
            client.close()
    assert_allclose(fit.bse, smf.retire("y ~ x", data).fit(**options).bse, 1e-6)
