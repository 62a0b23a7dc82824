"""Terms mean what they say, in the fit and in every prediction, under both engines."""

import datetime
import io
import pickle
import unicodedata

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal

import retire

pytestmark = pytest.mark.usefixtures("engine")


def _check(model, data, expected=None):
    """The design's last column is as expected, and predictions repeat the fit, also when saved."""
    if expected is not None:
        assert_allclose(model.exog[:, -1], np.asarray(expected, float)[pd.notna(expected)], 1e-12)
    fit = model.fit_regularized(1e-3)
    for twin in fit, pickle.loads(pickle.dumps(fit)):
        predicted = twin.predict(data)
        assert_allclose(predicted[pd.notna(predicted)], fit.fittedvalues, 1e-9)
    return fit


def _as_ols(formula, data):
    ours, theirs = smf.retire(formula, data), smf.ols(formula, data)
    assert (ours.exog_names, ours.endog_names) == (theirs.exog_names, theirs.endog_names)
    assert_allclose(ours.exog, theirs.exog, 1e-12)
    assert_array_equal(ours.endog, theirs.endog)
    _check(ours, data)
    return ours


class TestTheIndex:
    def test_a_sorted_frame_read_from_outside(self, frame):
        d = frame.sort_values("x")
        _check(smf.retire('y ~ I(x * d["w"])', d), d, d.x * d.w)
        _check(smf.retire("y ~ I(x * frame.w)", d), d, d.x * d.w)
        _check(smf.retire("y ~ I(x * frame.w.values)", d), d, d.x * frame.w.values)

    def test_a_filtered_frame(self, frame):
        d = frame[frame.k > 0]
        fit = _check(smf.retire("d.y ~ d.x", d), d, d.x)
        assert_allclose(fit.predict({"x": [0, 1]}), np.cumsum(fit.params))
        _check(smf.retire("y ~ np.log(frame.z)", d), d, np.log(d.z))
        _check(smf.retire("y ~ frame.z", frame, subset=frame.k > 0), d, d.z)
        assert "y" not in smf.retire("d.y ~ .", d).exog_names

    def test_groups_and_dates_in_the_index(self, frame):
        panel, means = frame.set_index("firm"), frame.groupby("firm").w.transform("mean")
        _check(smf.retire('y ~ w.groupby(level=0).transform("mean")', panel), panel, means)
        daily = frame.set_axis(pd.date_range("2020", periods=120))
        _check(smf.retire("y ~ C(x.index.month)", daily), daily, daily.index.month == 4)

    def test_a_result_in_another_order_goes_by_label(self, frame):
        _check(smf.retire("y ~ x.sort_values()", frame), frame, frame.x)
        with pytest.raises(ValueError, match="x.mean.*a value for each of the 120 rows"):
            smf.retire("y ~ z + x.mean()", frame)

    def test_outside_arrays_and_indexes_keep_their_own_methods(self, frame):
        d, trend = frame.set_axis(pd.date_range("2020", periods=120)), np.arange(120.0)
        _check(smf.retire("y ~ C(d.index.month)", d), d, d.index.month == 4)
        for term, expected in ("trend[::-1]", trend[::-1]), ("trend.reshape(-1, 1)", trend):
            _check(smf.retire(f"y ~ {term}", d), d.assign(trend=trend), expected)

    def test_a_lookup_table_is_not_a_column(self, frame):
        table = pd.Series(np.sqrt(np.arange(120.0)))  # noqa: F841
        for term in "k.map(table)", "I(table.values[k])":
            fit = _check(smf.retire(f"y ~ {term}", frame), frame, np.sqrt(frame.k))
            assert_allclose(fit.predict(frame[5:8]), fit.fittedvalues[5:8])

    def test_other_frames_columns_are_never_mistaken_for_the_datas(self, frame):
        other = frame.assign(x=frame.z)  # noqa: F841
        fit = _check(smf.retire("y ~ other.x", frame), frame, frame.z)
        with pytest.raises(ValueError, match="lacks.*'other.x'"):
            fit.predict(frame[:3])
        assert_allclose(fit.predict({"other.x": [0]}), fit.params.iloc[0])


class TestTypes:
    def test_an_ordered_comparison(self, frame):
        order = pd.CategoricalDtype(["low", "mid", "high"], ordered=True)
        frame["e"] = frame.g.map({"a": "low", "b": "mid", "c": "high"}).astype(order)
        fit = _check(smf.retire('y ~ I(e >= "mid")', frame), frame, frame.g != "a")
        for new in (
            frame.astype({"e": object}),
            frame.assign(e=frame.e.astype(str).astype("category")),
        ):
            assert_allclose(fit.predict(new), fit.fittedvalues)
        with pytest.raises(ValueError, match="'top', which has no place in the order"):
            fit.predict(frame.assign(e="top"))
        outer = frame[frame.g != "b"]
        _check(smf.retire('y ~ I(e >= "mid")', outer), outer, outer.g == "c")

    @pytest.mark.parametrize("term", ["c", "c:x", "I(c.cat.codes)", "C(c, Sum)"])
    def test_levels_that_are_numbers(self, frame, term):
        frame["c"] = pd.Categorical(4 + 2 * (frame.k % 3))
        fit = _check(_as_ols(f"y ~ {term}", frame), frame)
        for kind in int, float, object:
            assert_allclose(fit.predict(frame.astype({"c": kind})[7:9]), fit.fittedvalues[7:9])

    def test_new_data_takes_the_fitted_types(self, frame):
        frame["t"] = pd.date_range("2020", periods=120).as_unit("s")
        formula = "y ~ C(k.astype(str)) + I(~b) + I(t.astype('int64') / 1e6)"
        fit = _check(smf.retire(formula, frame), frame)
        new = frame.astype({"k": float, "b": int}).assign(t=frame.t.astype(str))
        assert_allclose(fit.predict(new), fit.fittedvalues)


class TestSpelling:
    def test_a_removal_finds_its_column_in_any_spelling(self, frame):
        data = frame[["y", "x", "z"]].rename(columns={"x": "Sepal.Length", "z": "net income"})
        for formula, names in (
            ('y ~ . - Q("net income") + np.log(Q("net income"))', ["Sepal.Length", "log"]),
            ("y ~ . - `net income` + np.log(`net income`)", ["Sepal.Length", "log"]),
            ("y ~ . - Sepal.Length", ["net income"]),
            ("y ~ . - Q('Sepal.Length') + np.exp(Sepal.Length)", ["net income", "exp"]),
            ("Sepal.Length ~ .", ["y", "net income"]),
            ("np.exp(Sepal.Length) ~ . - Q('y')", ["net income"]),
            ('y ~ (.)**2 - Q("net income"):Sepal.Length', ["Sepal.Length", "net income"]),
        ):
            found = _check(smf.retire(formula, data), data).params.index[1:]
            assert len(found) == len(names)
            assert all(part in name for part, name in zip(names, found, strict=True))

    def test_a_dot_includes_matrices(self, frame):
        data = {"y": frame.y, "x": frame.x, "M": frame[["z", "w"]].to_numpy()}
        model = smf.retire("y ~ .", data)
        assert model.exog_names == ["Intercept", "x", "M[0]", "M[1]"]
        _check(model, data, frame.w)

    @pytest.mark.parametrize(
        "formula", ["y ~ . + -1", "y ~ -1 + .", "y ~ z*k + .", "y ~ . - 1 + 1", "y ~ g:z + . - 0"]
    )
    def test_a_dot_is_its_columns_written_out(self, frame, formula):
        data = frame[["y", "x", "z", "k", "g"]]
        ours, theirs = (
            smf.retire(formula, data),
            smf.ols(formula.replace(".", "x + z + k + g"), data),
        )
        assert ours.exog_names == theirs.exog_names
        assert_array_equal(ours.exog, theirs.exog)

    def test_keywords_and_functions_as_column_names(self, frame):
        odd = frame.rename(columns={"y": "yield", "x": "C", "z": "I", "w": "np", "k": "µ"})
        for ours, plain in (
            ("yield ~ .", "y ~ ."),
            (
                "yield ~ C + C(g) + I(I**2) + np.log(np) + I(µ + 1)",
                "y ~ x + C(g) + I(z**2) + np.log(w) + I(k + 1)",
            ),
            ("np.exp(yield) ~ C", "np.exp(y) ~ x"),
        ):
            fit = _check(smf.retire(ours, odd), odd)
            assert_array_equal(fit.model.exog, smf.retire(plain, frame).exog)

    @pytest.mark.parametrize(
        "term", ["I(1_000.*z)", "I(x.values[...])", "I(x. clip(0))", "I(2 .real * x)"]
    )
    def test_pythons_dots_are_not_the_formulas(self, frame, term):
        model = smf.retire(f"y ~ {term}", frame)
        _check(model, frame, eval(term, {"I": np.asarray, **frame}))

    @pytest.mark.parametrize(
        ("formula", "message"),
        [
            ("y ~ net income", "not valid Python.*Q"),
            ("y ~ x # z", "comment"),
            ("y ~ (x + z", "bracket"),
            ("y ~ factor(g)", "Did you mean C"),
            ("y ~ np.log(frim)", "'frim', which is not a column"),
            ("y ~ (. - frim)**2", "removes 'frim'"),
            ("y ~ x + * z", "cannot be read"),
            ("y ~ I(x^2)", r"write \*\* in place of \^"),
            ("y ~ C(g, Treatment('zebra'))", "contrasts of C.g.*zebra"),
            ("y ~ C(g, levels=['a', 'b'])", "level 'c'"),
        ],
    )
    def test_what_cannot_be_read_is_named(self, frame, formula, message):
        with pytest.raises(ValueError, match=message):
            smf.retire(formula, frame)


class TestIntegers:
    @pytest.mark.parametrize(
        "term",
        ["I(n**3)", "I(n*n*n / 1e6)", "np.power(n, 3)", "np.log(n**3)", "cube(n)", "I(n**-1)"],
    )
    def test_no_overflow(self, frame, term):
        def cube(values):
            return values**3 / 1e9

        frame["n"] = 6_000_000 + 1000 * frame.index
        expected = eval(term, {"I": np.asarray, "np": np, "cube": cube, "n": frame.n * 1.0})
        _check(smf.retire(f"y ~ {term}", frame), frame, expected)
        fit = smf.retire(f"y ~ {term}", frame.assign(n=frame.k + 1)).fit()
        assert_allclose(fit.predict(frame), fit.params.iloc[0] + fit.params.iloc[1] * expected)

    def test_integer_meanings_stay(self, frame):
        _as_ols("y ~ C(firm // 4) + I(firm // 2) + C(k) + I((firm & 6) * 3)", frame)
        frame["id"] = 2**60 + frame.firm
        _check(smf.retire("y ~ I(id % 7)", frame), frame, frame.id % 7)
        frame["t"] = pd.date_range("1900", periods=120, freq="YS")
        _check(smf.retire("y ~ I(t.dt.year**3)", frame), frame, (1900.0 + frame.index) ** 3)


class TestMissingValues:
    def test_a_comparison_is_missing_as_in_r(self):
        data = pd.DataFrame({"x": [-1, -2, 1, 2, np.nan, np.nan], "y": [0, 2, 9, 11, 50, 52]})
        fit = smf.retire("y ~ I(x > 0)", data).fit()
        assert (fit.nobs, fit.params.iloc[1]) == (4, pytest.approx(9))
        assert_allclose(fit.predict(data), [1, 1, 10, 10, np.nan, np.nan])
        assert smf.retire("I(x > 0) ~ y", data).nobs == 4

    @pytest.mark.parametrize(
        "term",
        [
            *(
                "I(g == 'a')",
                "g.isin(['a'])",
                "g.str.contains('a')",
                "I(g != 'a')",
                "C(g.astype(str))",
            ),
            *(
                "np.where(x > 0, 1.5, 0)",
                "I((x > 0).astype(int))",
                "I(z * (x > 0))",
                "x.between(0, 1)",
            ),
            *("np.digitize(x, [0, 1])", "I((x > 0) & ~(x > 1))", "x.astype(int)", "x.astype(bool)"),
            *("I(c.cat.codes)", "I(~b)", "I(b & (z > 0))", "I(b * 2.5)", "C(k // 2)", "C(x > 0)"),
            *("cr(x, df=4)", "bs(x, df=4)", "center(x)", "I(x - np.mean(x.values))"),
        ],
    )
    def test_no_step_hides_a_gap(self, frame, term):
        frame["c"] = frame.g.astype("category")
        gappy = frame.convert_dtypes()
        gappy.loc[[0, 50], ["x", "g", "b", "k", "c"]] = pd.NA
        ours, clean = (smf.retire(f"y ~ 0 + {term}", d) for d in (gappy, frame.drop([0, 50])))
        assert ours.exog_names == clean.exog_names
        assert_allclose(ours.exog, clean.exog, atol=1e-12)
        assert list(np.flatnonzero(_check(ours, gappy).predict(gappy).isna())) == [0, 50]

    @pytest.mark.parametrize(
        "term",
        [
            *(
                "x.fillna(0)",
                "x.isna()",
                "np.isnan(x)",
                "I(x.fillna(0) > 0)",
                "I(x.isna() | (x > 0))",
            ),
            *(
                "np.where(x.notna(), x > 0, 2)",
                "np.nan_to_num(x)",
                "I(x != x)",
                "C(g.fillna('none'))",
            ),
            *("I((z > 0) | (x > 0))", "filled(x)", "absent(x)", "b.fillna(False)"),
        ],
    )
    def test_terms_that_handle_gaps_keep_their_rows(self, frame, term):
        scope = {"filled": lambda v: v.fillna(0), "absent": lambda v: v.isna()}
        frame = frame.astype({"b": object})
        frame.loc[[3, 50], ["x", "g", "b"]] = np.nan
        model = smf.retire(f"y ~ {term}", frame, eval_env=scope)
        assert _check(model, frame).nobs == 120

    def test_gaps_that_a_term_makes_itself(self, frame):
        expected = (frame.x > 0).shift(1).astype(float)
        _check(smf.retire("y ~ I(x.shift(1) > 0)", frame), frame, expected)
        with pytest.warns(RuntimeWarning, match=r"'np.log\(x\)' has an invalid value.* rows 1, 4"):
            assert smf.retire("y ~ np.log(x)", frame).nobs == (frame.x > 0).sum()

    def test_a_users_function_that_may_hide_one_warns(self, frame):
        frame.loc[3, "x"] = np.nan
        with pytest.warns(UserWarning, match="ordinary value where its input is missing.* row 3"):
            smf.retire("y ~ positive(x)", frame, eval_env={"positive": lambda v: v > 0})

    def test_a_level_of_dropped_rows_alone_predicts_nan(self, frame):
        frame.loc[0, ["g", "y"]] = "rare", np.nan
        assert np.isnan(_check(smf.retire("y ~ g", frame), frame).predict(frame)[0])

    def test_a_spline_predicts_for_all_of_its_data(self, frame):
        frame.loc[0, "x"], frame.loc[frame.x > 1, "y"] = np.nan, np.nan
        fit = smf.retire("y ~ bs(x,\n df=4)", frame).fit()
        assert_allclose(fit.predict(frame)[fit.fittedvalues.index], fit.fittedvalues)
        with pytest.raises(ValueError, match="bs.*cannot be evaluated"):
            fit.predict({"x": [99.0]})

    @pytest.mark.parametrize("level", ["a", "c"])
    def test_a_level_of_zero_weight_is_as_if_dropped(self, frame, level):
        frame["w"] *= frame.g != level
        ours, clean = (smf.retire("y ~ g * x", d, weights="w") for d in (frame, frame[frame.w > 0]))
        assert ours.exog_names == clean.exog_names
        assert_allclose(ours.fit().bse, clean.fit().bse)
        assert_allclose(_check(ours, frame).params, clean.fit_regularized(1e-3).params)


class TestCautions:
    @pytest.mark.parametrize(
        ("term", "message"),
        [
            ("I(k^2)", r"XOR.*\*\*"),
            ("I(k | firm)", "bitwise OR"),
            ("I(~k)", "NOT"),
            ("x**2", r"I\(x\*\*2\)"),
        ],
    )
    def test_another_languages_syntax(self, frame, term, message):
        with pytest.warns(UserWarning, match=message):
            smf.retire(f"y ~ k + {term}", frame)
        assert smf.retire("y ~ I(b ^ (x > 0))", frame).nobs == 120

    @pytest.mark.parametrize(
        "term",
        [
            *("I(x - x.mean())", "I(x / np.std(x))", "I(x > x.median())", "x.rank()", "x.cumsum()"),
            *(
                "x.groupby(g).transform('mean')",
                "x.fillna(x.mean())",
                "score(x)",
                "I(x - x.iloc[0])",
            ),
        ],
    )
    def test_statistics_that_new_rows_would_change(self, frame, term):
        scope = {"score": lambda v: (v - v.mean()) / v.std()}
        fit = _check(smf.retire(f"y ~ {term}", frame, eval_env=scope), frame)
        with pytest.warns(UserWarning, match=r"statistic.*center\(x\)"):
            fit.predict(frame[:3])

    @pytest.mark.parametrize(
        "term", ["center(x)", "I(x - frame.x.mean())", "x.diff()", "x.clip(0)"]
    )
    def test_terms_that_new_rows_do_not_change(self, frame, term):
        fit = smf.retire(f"y ~ {term}", frame).fit()
        assert_allclose(fit.predict(frame[:4])[1:], fit.fittedvalues.loc[1:3])

    @pytest.mark.parametrize("twin", ["A", "a ", " a", "a\u00a0", "a\u200b"])
    @pytest.mark.parametrize("term", ["g", "C(g)", "."])
    def test_twin_labels(self, frame, twin, term):
        frame.loc[:5, "g"] = twin
        with pytest.warns(UserWarning, match="Column 'g' has labels that differ only") as caught:
            smf.retire(f"y ~ {term}", frame)
        assert repr(twin) in str(caught[0].message)
        assert len(smf.retire(f"y ~ C(g, levels={[*'abc', twin]})", frame).exog_names) == 4

    def test_twins_in_two_unicode_forms(self, frame):
        forms = {
            key: unicodedata.normalize(form, "é") for key, form in (("a", "NFC"), ("b", "NFD"))
        }
        with pytest.warns(UserWarning, match=r"e\\u0301.*\\xe9"):
            smf.retire("y ~ g", frame.replace({"g": forms}))

    @pytest.mark.parametrize(
        "column",
        [
            [f"id{k % 110}" for k in range(120)],
            pd.Categorical(range(120)),
            [datetime.date(2020, 1, 1 + k % 9) for k in range(120)],
            pd.period_range("2020", periods=4, freq="Q").repeat(30),
        ],
        ids=["text", "category", "date", "period"],
    )
    def test_identifiers_and_dates_as_categories(self, frame, column):
        frame["who"] = column
        with pytest.warns(UserWarning, match=r"Column 'who' .*dumm.*C\(who\)"):
            smf.retire("y ~ .", frame)
        _check(smf.retire("y ~ C(who)", frame), frame)


@pytest.mark.parametrize(
    "term", ["df.z", "df['z']", "I(x - df.z.mean())", "other.z", "held['z']", "df[['z', 'w']]"]
)
def test_no_rows_survive_remove_data(frame, term):
    df = frame.loc[np.arange(12_000) % 120].reset_index(drop=True)
    scope = {"df": df, "other": df.assign(z=df.w), "held": {"z": df.w.to_numpy()}}
    fit, file = _check(smf.retire(f"y ~ k + {term}", df, eval_env=scope), df), io.BytesIO()
    fit.save(file, remove_data=True)
    assert len(file.getvalue()) < len(df)
    assert retire.load(io.BytesIO(file.getvalue())).params.equals(fit.params)
