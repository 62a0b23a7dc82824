import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal

import retire


@pytest.mark.parametrize(
    ("short", "written_out"),
    [
        ("y ~ .", "y ~ x + z + k + g + b + w + firm"),
        ("y ~ . - firm - g", "y ~ x + z + k + b + w"),
        ("y ~ . - (firm + g) - 1", "y ~ x + z + k + b + w - 1"),
        ("y ~ 0 + . - g - b", "y ~ 0 + x + z + k + w + firm"),
        ("np.log(z) ~ . - k + C(k)", "np.log(z) ~ x + g + b + w + firm + y + C(k)"),
        (
            "y ~ . + x:g + I(.5 * z ** 2.)",
            "y ~ x + z + k + g + b + w + firm + x:g + I(.5 * z ** 2.)",
        ),
        ("y ~ (. - g - b - k - firm) ** 2", "y ~ (x + z + w) ** 2"),
    ],
)
def test_a_dot_equals_the_formula_written_out(frame, short, written_out):
    ours, theirs = smf.retire(short, frame), smf.ols(written_out, frame)
    assert ours.exog_names == theirs.exog_names
    assert_array_equal(ours.exog, theirs.exog)
    fit = ours.fit()
    assert_allclose(fit.predict(frame[::-1]), fit.fittedvalues[::-1])


def test_a_dot_leaves_out_the_weights_and_needs_no_removed_column(frame):
    frame["id"] = [None, *map(str, range(119))]
    fit = smf.retire("y ~ . - id", frame, weights="w").fit()
    assert fit.nobs == 120
    assert_allclose(fit.predict(frame.drop(columns=["id", "w", "y"])), fit.fittedvalues)


def test_odd_names_under_a_dot(frame):
    names = {"x": "net income", "z": "année", "k": "class", "g": "it's a-b", "w": 2020, "firm": "C"}
    odd = frame.rename(columns=names)
    fit = smf.retire("y ~ .", odd).fit()
    assert {"net income", "année", "class", "it's a-b[T.b]", "2020", "C"} <= set(fit.params.index)
    assert_allclose(fit.predict(odd), smf.retire("y ~ .", frame).fit().fittedvalues)
    assert "it's a-b" in fit.wald_test_terms().table.index
    assert "net income" not in smf.retire('y ~ . - Q("net income")', odd).exog_names


@pytest.mark.parametrize("style", ["dot", "sum"])
def test_five_thousand_columns(style):
    values = np.random.default_rng(0).normal(size=(30, 5000))
    data = pd.DataFrame(values).add_prefix("v").assign(y=3 * values[:, 4321])
    model = smf.retire("y ~ " + ("." if style == "dot" else " + ".join(data.columns[:-1])), data)
    assert_array_equal(model.exog, np.column_stack([np.ones(30), values]))
    fit = model.fit_regularized(0.3)
    assert "v4321" in fit.active
    assert_allclose(fit.predict(data.iloc[:, ::-1]), data.y, atol=1e-8)
    assert len(fit.summary().as_text().splitlines()) < 30


def test_more_transformed_terms_than_patsy_can_add_up():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(5, 521))).add_prefix("v")
    model = smf.retire(
        "v0 ~ " + " + ".join(f"np.exp({v})" for v in data.columns[1:]) + " - 1", data
    )
    assert_allclose(model.exog, np.exp(data.iloc[:, 1:]))


def test_the_callers_names_are_found(frame):
    power, extra = 2, frame.w.sort_values()  # noqa: F841
    matrix = frame[["z", "k"]].to_numpy()
    expected = smf.retire("y ~ I(x ** 2) + w + z + k", frame[:100]).exog
    for make in smf.retire, retire.RetireModel.from_formula:
        model = make("y ~ I(x ** power) + extra + matrix", frame, frame.index < 100)
        assert_array_equal(model.exog, expected)
    new = {"x": frame.x, "extra": frame.w, "matrix": matrix}
    assert_allclose(model.fit().predict(new)[:100], model.fit().fittedvalues)
    with pytest.raises(ValueError, match="lacks .*'extra'"):
        model.fit().predict(frame)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("x + z", "must look like"),
        ("y ~ x + frim", "'frim', which is not a column. Did you mean 'firm'"),
        ("y ~ . - frim", "removes 'frim'"),
        ("y + z ~ x", "one numeric column"),
        ("g ~ x", "must be numeric"),
        ("y ~ 0", "no columns"),
    ],
)
def test_bad_formulas(frame, formula, message):
    with pytest.raises(ValueError, match=message):
        smf.retire(formula, frame)


def test_a_long_run_of_columns_behaves_like_a_short_one(frame):
    many = pd.DataFrame(np.random.default_rng(0).normal(size=(120, 60))).add_prefix("v")
    data = pd.concat([many.iloc[:, :30], frame[["g", "y"]], many.iloc[:, 30:]], axis=1)
    data.loc[5, "v7"] = np.nan
    written_out = "y ~ " + " + ".join(data.columns.drop("y")) + " + v25:g"
    ours, theirs = smf.retire("y ~ . + v25:g", data), smf.ols(written_out, data)
    assert ours.exog_names == theirs.exog_names
    assert_array_equal(ours.exog, theirs.exog)
    fit = ours.fit_regularized(1, penalty_weights={"v3": 0})
    assert "v3" in fit.active
    assert_allclose(fit.predict(data).dropna(), fit.fittedvalues)
    for call, message in (
        (lambda: smf.retire("y ~ .", data, missing="raise"), "'v7', in row 5"),
        (lambda: smf.retire("y ~ .", data.fillna(np.inf)), "'v7', in row 5"),
        (lambda: fit.predict(data.drop(columns="v8")), "lacks.*'v8'"),
        (lambda: fit.predict(data.assign(v8="a")), "'v8' of the new data must be numeric"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
