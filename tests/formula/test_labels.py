"""A fit does not depend on how its labels are typed, nor on the order of its rows."""

import contextlib
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from retire import RetireModel

BIG = 10**17


def _objects(values):
    return pd.Series(list(values), dtype=object)


TYPES = {
    "Int64": lambda k: pd.Series(k + BIG, dtype="Int64"),
    "UInt64": lambda k: pd.Series([2**63 + int(each) for each in k], dtype="UInt64"),
    "Int8": lambda k: pd.Series(k, dtype="Int8"),
    "huge": lambda k: _objects(10**30 + int(each) for each in k),
    "decimal": lambda k: _objects(Decimal(BIG + int(each)) for each in k),
    "float": lambda k: pd.Series(k / 4),
    "text": lambda k: _objects(f"firm {each}" for each in k),
    "string": lambda k: pd.Series([f"f{each}" for each in k], dtype="string"),
    "category": lambda k: pd.Series(pd.Categorical(k + BIG, BIG + np.arange(50)[::-1])),
    "instant": lambda k: pd.Series(pd.to_datetime(k + 16 * BIG)),
    "zoned": lambda k: pd.Series(pd.to_datetime(k, unit="h", utc=True)),
    "period": lambda k: pd.Series(pd.period_range("2000", periods=50, freq="Q")[k]),
    "date": lambda k: _objects(pd.to_datetime(k, unit="D").date),
}
USES = {
    "dummies": ("y ~ x + C(id)", {"cov_type": "HC0"}),
    "absorbed": ("y ~ x | id", {}),
    "called": ("y ~ x | C(id)", {}),
    "crossed": ("y ~ x | id^I(year > 5)", {}),
}


def _panel(seed=0):
    generator, (firm, year) = np.random.default_rng(seed), np.divmod(np.arange(480), 12)
    data = pd.DataFrame({"firm": firm, "year": year, "x": generator.normal(size=480) + firm / 20})
    return data.assign(y=data.x + generator.normal(size=40)[firm] + generator.normal(size=480))


def _slope(formula, data, **options):
    fit = smf.retire(formula, data, gamma=2.5).fit(**options)
    return [fit.params.x, fit.bse.x, fit.nobs, *fit.predict(data[:3])]


@pytest.mark.parametrize("kind", TYPES)
@pytest.mark.parametrize("has_gap", [False, True])
def test_labels_of_every_type_give_one_fit(engine, kind, has_gap):
    data = _panel()
    keep = (data.index != 100) | (not has_gap)
    typed = data.assign(id=TYPES[kind](data.firm.to_numpy()).where(keep))
    for formula, options in USES.values():
        expected = _slope(formula, data.assign(id=data.firm)[keep], **options)
        assert_allclose(_slope(formula, typed, **options), expected, 1e-7)


@given(
    seed=st.integers(0, 10**6), kind=st.sampled_from(list(TYPES)), use=st.sampled_from(list(USES))
)
def test_neither_types_nor_order_matter(seed, kind, use):
    data, (formula, _) = _panel(seed), USES[use]
    order = np.random.default_rng(seed).permutation(480)
    typed = data.assign(
        id=TYPES[kind](data.firm.to_numpy()), year2=TYPES[kind](data.year.to_numpy())
    )
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "year2"}}
    expected = _slope(formula, data.assign(id=data.firm, year2=data.year), **options)
    assert_allclose(_slope(formula, typed.iloc[order], **options)[:3], expected[:3], 1e-6)


def test_long_integers_stay_exact_in_lists_dicts_series_and_polars():
    data = _panel()
    ids = [BIG + int(k) for k in data.firm[:-1]] + [None]
    expected = _slope("y ~ x | firm", data[:-1])[:2]
    outside = pd.Series(ids[:-1])  # noqa: F841
    models = [
        RetireModel(data.y, data[["x"]], gamma=2.5, absorb=ids, missing="drop"),
        smf.retire("y ~ x | id", {**data.to_dict("list"), "id": ids}, gamma=2.5),
        smf.retire("y ~ x | outside", data, gamma=2.5),
        smf.retire("y ~ x | I(id // 1)", data.assign(id=pd.array(ids, "Int64")), gamma=2.5),
    ]
    for fit in (model.fit() for model in models):
        assert_allclose([fit.params.x, fit.bse.x], expected, 1e-7)
        assert fit.get_robustcov_results("cluster", groups=ids).n_groups == 40
    polars = pytest.importorskip("polars")
    assert fit.get_robustcov_results("cluster", groups=polars.Series(ids)).n_groups == 40
    pairs = [[k, 0.5 * t] for k, t in zip(ids[:-1], data.year, strict=False)]
    assert fit.get_robustcov_results("cluster", groups=pairs).n_groups == (40, 12)


@pytest.mark.parametrize("dtype", ["Int64", "uint64"])
def test_long_integers_are_still_numbers(engine, dtype):
    data = _panel()
    data["size"] = pd.Series([2**62 + 10**16 * int(k) for k in data.year], dtype=dtype) * (
        1 + (dtype == "uint64")
    )
    data["size"] = data["size"].where(data.index != 3) if dtype == "Int64" else data["size"]
    found, expected = (
        smf.retire("y ~ size + np.log(size)", d).exog for d in (data, data.astype(float))
    )
    assert_allclose(found, expected)


@pytest.mark.parametrize(
    "twin", ["firm\xa03", "Firm 3", "firm 3 ", "fi\trm 3", "<b>firm 3</b>", "\u200bfirm 3", 3, " "]
)
@pytest.mark.parametrize("role", ["absorbed", "absorb", "groups", "time", "cv", "dask"])
def test_near_twins_warn_in_every_role(twin, role):
    data = _panel()
    data["id"] = _objects(("" if twin == 3 else "firm ") + str(k) for k in data.firm)
    data.loc[[37, 38], "id"] = twin
    model = smf.retire("y ~ x", data)
    with pytest.warns(UserWarning, match="blank label" if twin == " " else "differ only in case"):
        if role == "absorbed":
            smf.retire("y ~ x | id", data)
        elif role == "absorb":
            RetireModel(data.y, data.x, absorb=data.id)
        elif role == "time":
            with contextlib.suppress(ValueError):  # most twins also leave the order unclear
                smf.retire("y ~ x | year", data).fit(bias_correction="jackknife", time="id")
        elif role == "cv":
            model.fit_cv(3, groups="id", alphas=[1, 0])
        else:
            if role == "dask":
                dask = pytest.importorskip("dask")
                with dask.config.set({"dataframe.convert-string": False}):
                    parts = pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=13)
                model = smf.retire("y ~ x", parts)
            model.fit(cov_type="cluster", cov_kwds={"groups": "id"})


@pytest.mark.parametrize("formula", ["y ~ x | id", "y ~ x + C(id)"])
def test_labels_that_floats_have_already_merged_warn(formula):
    data = _panel()
    with pytest.warns(UserWarning, match="too long for its floats.*Int64"):
        smf.retire(formula, data.assign(id=(data.firm + BIG).astype(float)))
