"""Every awkward way to hold the same data gives the clean frame's answer."""

import numpy as np
import pandas as pd
import pytest
import reference
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_series_equal
from scipy import sparse

from retire import RetireModel

FORMULA = "y ~ x + z + C(k) + g + b"


def _same(model, clean):
    ours, expected = model.fit(), clean.fit()
    assert_series_equal(ours.params, expected.params, rtol=1e-9)
    assert_series_equal(ours.bse, expected.bse, rtol=1e-9)
    return ours


def _polars(frame):
    polars = pytest.importorskip("polars")
    columns = frame.astype(object).where(frame.notna(), None)
    return polars.DataFrame({name: column.tolist() for name, column in columns.items()})


def _arrow(frame):
    pytest.importorskip("pyarrow")
    return frame.convert_dtypes(dtype_backend="pyarrow")


FORMS = {
    "nullable": lambda frame: frame,
    "arrow": _arrow,
    "objects": lambda frame: frame.astype(object),
    "unused levels": lambda frame: frame.astype({"g": pd.CategoricalDtype(list("_abcd"))}),
    "polars": _polars,
    "duplicate index": lambda frame: frame.set_axis(np.arange(len(frame)) % 7),
    "shuffled": lambda frame: frame.sample(frac=1, random_state=0),
    "multi-index": lambda frame: frame.set_index(["firm", frame.index]),
    "dict": lambda frame: {name: column.tolist() for name, column in frame.items()},
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("formula", [FORMULA, "y ~ ."])
def test_frames_of_every_kind(frame, form, gaps, formula):
    awkward = frame.convert_dtypes()
    for row, column in enumerate("yxkgbw" * gaps):
        awkward.loc[row, column] = pd.NA
    awkward = FORMS[form](awkward)
    clean = frame[6 * gaps :].drop(columns=["firm"] * (form == "multi-index"))
    fit = _same(smf.retire(formula, awkward, weights="w"), smf.retire(formula, clean, weights="w"))
    assert ("6 rows were dropped" in fit.summary().as_text()) == gaps
    predicted = fit.predict(awkward)
    assert (len(predicted), predicted.isna().sum()) == (120, 4 * gaps)
    assert_allclose(
        np.sort(predicted)[: -4 * gaps or None],
        np.sort(fit.predict(frame.drop([1, 2, 3, 4] * gaps))),
    )


def test_a_level_that_only_dropped_rows_had_is_forgotten(frame):
    frame.loc[0, ["g", "k", "x"]] = "_first", -1, np.nan
    _same(smf.retire(FORMULA, frame), smf.retire(FORMULA, frame[1:]))
    _same(
        smf.retire(FORMULA, frame, frame.g != "a"), smf.retire(FORMULA, frame[1:].query("g != 'a'"))
    )


@pytest.mark.parametrize("response", ["b", "nullable", "I(x > 0)"])
def test_a_bool_response_is_zero_and_one(frame, response):
    frame = frame.assign(
        b=frame.x > 0, nullable=(frame.x > 0).astype("boolean"), one=1.0 * (frame.x > 0)
    )
    _same(smf.retire(f"{response} ~ z", frame), smf.retire("one ~ z", frame))


def test_small_dtypes_do_not_overflow_in_formulas(frame):
    small = frame.assign(firm=frame.firm.astype("int8"), z=frame.z.astype("float32"))
    formula = "y ~ I(firm ** 3) + np.log(z)"
    _same(smf.retire(formula, small), smf.retire(formula, frame.assign(z=small.z.astype(float))))


def test_transforms_see_the_rows_that_they_would_in_statsmodels(frame):
    frame.loc[[3, 40], "x"] = np.nan
    for formula in "y ~ z.shift(1) + x + C(k)", "y ~ I(x.fillna(0))":
        ours, theirs = smf.retire(formula, frame, gamma=np.inf).fit(), smf.ols(formula, frame).fit()
        assert_series_equal(ours.params, theirs.params, rtol=1e-8)
    assert smf.retire("y ~ center(x)", frame).nobs == 118


def test_arrays_of_every_kind():
    exog, endog = (np.round(8 * values) for values in reference.sample())
    locked = exog.copy()
    locked.flags.writeable = False
    clean = RetireModel(endog, exog, 0.8)
    for x in (
        *(exog.astype("float32"), exog.astype("int16"), exog.astype(object), exog.astype(">f8")),
        *(locked, exog.tolist(), np.asfortranarray(exog), exog.repeat(2, axis=1)[:, ::2]),
        np.ma.masked_array(exog),
    ):
        for y in endog.astype(int), endog[:, None], endog.repeat(2)[::2]:
            model = RetireModel(y, x, 0.8)
            assert isinstance(model.fit().params, np.ndarray)
            assert_allclose(model.fit().params, clean.fit().params, 1e-10)
            assert_allclose(model.fit_regularized(0.3).params, clean.fit_regularized(0.3).params)


def test_the_array_interface_labels_aligns_and_drops(frame):
    exog, shuffled = frame[["x", "z", "b"]], frame.sample(frac=1, random_state=0)
    clean = RetireModel(frame.y[1:], exog[1:].astype(float), weights=frame.w[1:].to_numpy())
    gappy = exog.convert_dtypes()
    gappy.loc[0, "b"] = pd.NA
    fit = _same(RetireModel(shuffled.y, gappy, weights=shuffled.w, missing="drop"), clean)
    assert fit.resid.index.equals(frame.index[1:])
    table = _polars(frame[1:])
    _same(RetireModel(table["y"], table["x", "z", "b"], weights=table["w"]), clean)


def test_weights_follow_subsets_and_dropped_rows_in_every_form(frame):
    frame = frame.set_axis(frame.index[::-1] * 3)
    frame.iloc[5, 0] = np.nan
    chosen = frame.k > 0
    clean = frame[chosen].dropna()
    expected = smf.retire("y ~ x", clean, weights=clean.w.to_numpy())
    for subset in chosen, chosen.to_numpy(), frame.index[chosen][::-1]:
        for weights in "w", frame.w.sort_values(), frame.w.to_numpy(), frame.w.tolist():
            _same(smf.retire("y ~ x", frame, subset, weights=weights), expected)


def test_series_that_cannot_be_aligned_are_refused(frame):
    with pytest.raises(ValueError, match="weights .* no value for the index labels"):
        smf.retire("y ~ x", frame, weights=frame.w.set_axis(frame.index + 1))
    with pytest.raises(ValueError, match="repeated labels"):
        smf.retire("y ~ x", frame.set_axis(frame.index // 2), weights=frame.w)


@pytest.mark.parametrize("offender", ["1,234", "12%", "n/a", "$5", "."])
@pytest.mark.parametrize("formula", ["y ~ price", "y ~ .", "y ~ x:price"])
def test_numbers_read_as_text_are_pointed_out(frame, offender, formula):
    frame["price"] = [offender, *frame.firm[1:].astype(str)]
    with pytest.warns(UserWarning, match="'price' looks numeric") as caught:
        smf.retire(formula, frame)
    assert repr(offender) in str(caught[0].message)
    assert len(smf.retire("y ~ C(price)", frame).exog_names) == 16
    with pytest.raises(ValueError, match="response 'price' must be numeric") as error:
        smf.retire("price ~ x", frame)
    assert repr(offender) in str(error.value)


def test_what_is_not_a_number_is_refused_by_name(frame):
    with pytest.raises(TypeError, match="endog is a scipy sparse matrix"):
        RetireModel(sparse.csr_matrix(frame[["y"]]), frame[["x"]])
    with pytest.raises(ValueError, match="'g' of exog must be numeric"):
        RetireModel(frame.y, frame[["x", "g"]])
    with pytest.raises(ValueError, match="'day' holds dates"):
        smf.retire("y ~ .", frame.assign(day=pd.date_range("2020", periods=120)))
    with pytest.raises(TypeError, match="complex"):
        RetireModel(frame.y, frame.x.to_numpy() * 1j)


@pytest.mark.parametrize("formula", ["y ~ .", "y ~ x + blank"])
def test_an_empty_column_is_named(frame, formula):
    with pytest.raises(ValueError, match="'blank' has only missing values"):
        smf.retire(formula, frame.assign(blank=np.nan))


def test_nothing_is_changed_in_place(frame):
    frame = frame.convert_dtypes()
    frame.loc[0, ["x", "g"]] = pd.NA
    before, model = frame.copy(), smf.retire(FORMULA, frame, weights="w")
    exog, endog, cov_kwds = model.exog.copy(), model.endog.copy(), {"groups": "firm"}
    fit = model.fit("sncd", "cluster", cov_kwds)
    model.fit_path(n_alphas=3).predict(frame)
    params = fit.params
    params[:] = 0
    assert fit.params.all()
    assert frame.equals(before)
    assert cov_kwds == {"groups": "firm"}
    assert_array_equal(model.exog, exog)
    assert_array_equal(model.endog, endog)
