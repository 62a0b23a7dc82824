"""Smooths beside the other features, on awkward data, and in reports."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import retire
from retire.data.partitions import tallies

FORMULA = "y ~ s(x) + s(z, k=8) + v"


def test_absorbed_effects_give_the_fit_with_dummies(curves):
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "firm", "use_correction": False}}
    ours, theirs = (
        smf.retire(
            f"y ~ s(x, smoothing=1e-5) + s(z, smoothing=1e-4, monotone='increasing') + v {firms}",
            curves,
            gamma=3.0,
        ).fit(**options)
        for firms in ("| firm", "+ C(firm)")
    )
    assert_allclose(ours.fittedvalues, theirs.fittedvalues, atol=1e-6)
    assert_allclose(ours.smooths.edf, theirs.smooths.edf, 1e-4)
    assert_allclose(ours.partial_effect("x").std_error, theirs.partial_effect("x").std_error, 0.01)
    ours, theirs = (
        smf.retire(f"{FORMULA} {firms}", curves).fit() for firms in ("| firm", "+ C(firm)")
    )
    assert_allclose(ours.smooths.edf, theirs.smooths.edf, 0.01)


@pytest.mark.parametrize(
    "terms",
    [
        "s(x) + s(z, k=8) + v",
        "g + s(x, by=g) + s(z, monotone='increasing')",
        "s(x, z, k=5) + s(firm, by=v)",
    ],
)
def test_dask_gives_the_same_fit(curves, terms):
    data = curves.assign(x=curves.x.mask(curves.index == 7), w=curves.w * (curves.index != 9))
    rows = pytest.importorskip("dask.dataframe").from_pandas(data, 3)
    ours, theirs = (
        smf.retire(f"y ~ {terms}", each, tau=0.8, weights="w").fit() for each in (rows, data)
    )
    assert_allclose(ours.predict(rows).compute(), theirs.predict(data), atol=1e-3)
    assert_allclose(ours.bse, theirs.bse, 5e-3)


def test_dask_thins_very_many_values_and_keeps_their_ends(curves, monkeypatch):
    monkeypatch.setattr(tallies, "_MOST", 100)
    monkeypatch.setattr(tallies, "_FEWEST", 50)
    rows = pytest.importorskip("dask.dataframe").from_pandas(curves, 2)
    ours, theirs = (
        smf.retire("y ~ g + v + s(x, by=g, k=8) + s(z, k=6)", each).fit() for each in (rows, curves)
    )
    assert_allclose(ours.predict(curves), theirs.fittedvalues, atol=0.15)
    assert_allclose(ours.partial_effect("z").z, theirs.partial_effect("z").z)


def test_a_process_a_bootstrap_and_a_saved_fit(curves):
    model = smf.retire(FORMULA, curves, tau=0.8)
    fit, process = model.fit(cov_type="HC0"), model.fit_expectiles([0.2, 0.8], cov_type="HC0")
    assert_allclose(process[0.8].fittedvalues, fit.fittedvalues, atol=1e-3)
    assert_allclose(process.smooths.edf[0.8], fit.smooths.edf, atol=0.01)
    assert process.test_equal_slopes().df_denom == 1
    assert fit.bootstrap(100).bse.v == pytest.approx(fit.bse.v, rel=0.25)
    text, effect, fitted = str(fit.summary()), fit.partial_effect("z"), fit.fittedvalues
    fit.remove_data()
    loaded = pickle.loads(pickle.dumps(fit))
    assert str(loaded.summary()) == text and loaded.partial_effect("z").equals(effect)
    assert_allclose(loaded.predict(curves), fitted)


@pytest.mark.filterwarnings("ignore:The best alpha")
def test_selection_keeps_or_drops_each_smooth_whole(curves):
    model = smf.retire("y ~ s(x) + s(z) + s(w) + v + firm", curves, tau=0.7)
    fit = model.fit_cv(5, rule="1se", refit=True, n_alphas=15)
    assert set(fit.active_groups) == {"s(x)", "s(z)", "v"} and len(fit.active) == 40
    assert_allclose(
        fit.predict(curves),
        smf.retire("y ~ s(x) + s(z) + v", curves, tau=0.7).fit().fittedvalues,
        atol=1e-6,
    )
    assert list(fit.refitted.smooths.index) == ["s(x)", "s(z)"]
    assert retire.table(fit).to_frame().loc["s(w)"].item() == "0"
    assert set(model.fit_path(n_alphas=15).select("bic").active_groups) == {"s(x)", "s(z)", "v"}
    with pytest.raises(ValueError, match="must leave 's.x.' whole"):
        model.fit_regularized(0.1, penalty_groups={"s(x).1": "other"})
    with pytest.raises(ValueError, match="debias does not take a smooth"):
        fit.debias("s(x)")


def test_reports_show_a_line_for_each_smooth_and_no_basis(curves):
    fit = smf.retire("y ~ s(x) + s(w) + v", curves).fit()
    assert fit.smooths.p_value["s(x)"] < 1e-9 and fit.smooths.p_value["s(w)"] > 0.05
    for summary in fit.summary(), fit.summary2(), retire.table(fit):
        for text in summary.as_text(), summary.as_html(), summary.as_latex(), summary.as_csv():
            assert "s(w)" in text and "s(x).1" not in text and "too small" not in text
    wiggly = curves.assign(y=np.sin(14 * curves.x) + curves.v / 10)
    assert "k looks too small for 's(x, k=8)'" in str(
        smf.retire("y ~ s(x, k=8)", wiggly).fit().summary()
    )


def test_a_partial_effect_is_the_centred_prediction_and_its_band_widens(curves):
    fit = smf.retire(FORMULA, curves).fit(cov_type="HC0")
    effect, predicted = fit.partial_effect("s(z)", curves.z), fit.predict(curves.assign(x=0.5, v=0))
    assert_allclose(effect.effect, predicted - predicted.mean(), atol=1e-9)
    band, rows = fit.partial_effect("x", simultaneous=True), slice(1, 20)
    basis = fit.model.dataset.matrix(pd.DataFrame({"x": band.x, "z": 1, "v": 0}), True)[
        0
    ].toarray()[:, rows]
    draws = (
        np.random.default_rng(0).multivariate_normal(
            fit.params[rows], fit.cov_params().iloc[rows, rows], 5000
        )
        @ basis.T
    )
    assert ((draws > band.lower.to_numpy()) & (draws < band.upper.to_numpy())).all(
        axis=1
    ).mean() == pytest.approx(0.95, abs=0.01)


def test_the_plots_draw_the_curves(curves, pyplot):
    process = smf.retire("y ~ g + s(x, by=g) + s(z, v, k=4)", curves).fit_expectiles([0.8, 0.2])
    figure = process[0.2].plot_smooths(simultaneous=True)
    figure.canvas.draw()
    assert_allclose(
        figure.axes[0].lines[2].get_ydata(), process[0.2].partial_effect("x").effect[200:]
    )
    (ax,) = process.plot_curves("x", {"g": "b", "z": 1, "v": 0}, simultaneous=True).axes
    x, y = ax.lines[1].get_data()
    assert_allclose(y, process[0.8].predict(pd.DataFrame({"x": x, "g": "b", "z": 1, "v": 0})))
    assert len(ax.collections[0].get_offsets()) == (curves.g == "b").sum()
    process.remove_data()
    with pytest.raises(ValueError, match="data="):
        process.plot_curves("x")
    assert len(process.plot_curves("x", data=curves).axes[0].lines) == 2


@pytest.mark.parametrize("count", [2, 3, 4, 7])
def test_few_distinct_values_shrink_the_basis(curves, count):
    data = curves.assign(x=curves.firm % count)
    fit = smf.retire("y ~ s(x, smoothing=0)", data, gamma=np.inf).fit()
    assert_allclose(fit.fittedvalues, data.groupby("x").y.transform("mean"), atol=1e-7)
    assert 0.99 < smf.retire("y ~ s(x)", data).fit().smooths.edf.item() < count - 0.99


@pytest.mark.parametrize("shape", ["ties", "skewed", "one far value"])
@pytest.mark.parametrize("tau", [0.5, 0.9])
@pytest.mark.filterwarnings("ignore:The estimate of .Intercept. rests on one row .row 0")
def test_an_uneven_variable_gets_a_good_fit(curves, shape, tau):
    x = {
        "ties": curves.z * (curves.x > 0.8),
        "skewed": curves.z**3,
        "one far value": curves.z.mask(curves.index == 0, 1e7),
    }[shape]
    data = curves.assign(x=x, y=np.log1p(x) + curves.v / 3)
    fit = smf.retire("y ~ s(x)", data, tau=tau).fit()
    assert fit.converged and np.std(fit.fittedvalues - np.log1p(x)) < 0.12


def test_an_exact_line_is_an_exact_fit(curves):
    fit = smf.retire("y ~ s(x)", curves.assign(y=3 * curves.x), tau=0.8).fit()
    assert fit.converged and "exact" in str(fit.summary())
    assert_allclose(fit.predict({"x": [0.3]}), 0.9)


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_dates_count_as_days(curves, zone, pyplot):
    days = (curves.x * 900).round()
    data = curves.assign(
        x=days, day=pd.Timestamp("2020-01-01", tz=zone) + pd.to_timedelta(days, unit="D")
    )
    process, plain = (
        smf.retire("y ~ s(day)", data).fit_expectiles([0.5]),
        smf.retire("y ~ s(x)", data).fit(),
    )
    assert_allclose(
        pickle.loads(pickle.dumps(process))[0.5].predict(data), plain.fittedvalues, atol=1e-7
    )
    assert process[0.5].partial_effect().day[0] == data.day.min()
    assert_allclose(
        process[0.5].partial_effect(at=data.day[:3]).effect,
        plain.partial_effect(at=days[:3]).effect,
    )
    for figure in process.plot_curves("day"), process[0.5].plot_smooths():
        figure.canvas.draw()


def test_missing_values_and_tiny_levels(curves):
    data = curves.assign(x=curves.x.mask(curves.index == 20), g=["c"] * 2 + ["d"] * 6 + ["a"] * 392)
    with pytest.warns(UserWarning, match="rests on one row"):
        fit = smf.retire("y ~ g + s(x, by=g)", data).fit()
    assert fit.converged and fit.nobs == 399 and fit.smooths.max_edf.tolist() == [19, 1, 5]


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("x + s(x)", "'s.x.' overlaps with 'x'. A smooth already holds the straight line"),
        ("s(x) + s(x, z)", "overlaps with another term"),
        ("s(firm) | firm", "absorbed factor"),
        ("v + s(x, by=v)", "overlaps with 'v'"),
        ("s(g)", "'g' holds labels"),
        ("s(I(0 * x))", "single value"),
        ("s(x, k=2)", "k must be an integer >= 3"),
        ("s(x, 5)", "5"),
        ("s(x, kk=5)", "Did you mean 'k'"),
        ("s(x, z, v)", "one or two variables"),
        ("s(x, z, k=40)", "limit is 1,000"),
        ("s(x, monotone='up')", "monotone must be one of"),
        ("s(x, z, monotone='increasing')", "one variable"),
        ("s(x, smoothing=-1)", "smoothing must be"),
        ("s(x):g", "cannot be part of an interaction"),
        ("s(x, k=300) + s(z, k=300)", "smaller k"),
    ],
)
def test_mistakes_are_named(curves, engine, terms, message):
    with pytest.raises(ValueError, match=message):
        smf.retire(f"y ~ {terms}", curves).fit()


def test_no_part_of_a_smooth_is_dropped(curves):
    with pytest.raises(ValueError, match="cannot drop part of a smooth"):
        smf.retire("y ~ x + s(x)", curves, collinear="drop")
    with pytest.raises(ValueError, match="all the columns"):
        smf.retire("y ~ s(x)", curves, drop_cols=["s(x).2"])
    fit = smf.retire("y ~ s(x) + v + I(2 * v)", curves, collinear="drop").fit()
    assert_allclose(fit.smooths.edf, smf.retire("y ~ s(x) + v", curves).fit().smooths.edf)


def test_the_users_own_s_keeps_its_meaning(curves):
    assert_allclose(
        smf.retire("y ~ s(z)", curves, eval_env={"s": np.log}).exog[:, 1], np.log(curves.z)
    )
    assert (
        smf.retire("y ~ s + s(x, k=k)", curves.assign(s=curves.v), eval_env={"k": 5}).exog.shape[1]
        == 6
    )


def test_columns_made_a_few_rows_at_a_time_are_the_same(curves, monkeypatch):
    data, formula = curves.sort_values("g"), "y ~ s(x, by=g) + g + s(z) + v"
    whole = smf.retire(formula, data, sparse=True).exog
    monkeypatch.setattr("retire.data.formula.matrix._STACKED_ROWS", 57)
    assert_allclose(smf.retire(formula, data, sparse=True).exog.toarray(), whole.toarray(), 0)
