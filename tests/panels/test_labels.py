"""How factors are written and given, and how their results are shown and saved."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import retire
from retire import RetireModel

pytestmark = pytest.mark.filterwarnings("ignore::retire.ClippingWarning")


def _fit(formula, data, **options):
    return smf.retire(formula, data, **options).fit()


@pytest.mark.parametrize(
    ("formula", "same"),
    [
        ("y ~ x | region^year", "y ~ x | cell"),
        ("y ~ x | region:year + year^region", "y ~ x | cell"),
        ("y ~ x|C(firm)+Q('year')", "y ~ x | firm + year"),
        ("y ~ x | I(firm // 2)", "y ~ x | pair"),
        ("y ~ x + g - 1 | firm", "y ~ x + g | firm"),
        ("y ~ . - region - cell - pair - w - g | firm + year", "y ~ x + z | firm + year"),
    ],
)
def test_spellings_of_one_model(panel, engine, formula, same):
    data = panel.assign(cell=panel.region + panel.year.astype(str), pair=panel.firm // 2)
    fit, expected = _fit(formula, data), _fit(same, data)
    assert list(fit.params.index) == list(expected.params.index)
    assert_allclose([fit.params, fit.bse], [expected.params, expected.bse], 1e-8)
    assert_allclose(fit.predict(data[::7]), expected.fittedvalues[::7], 1e-7)


@pytest.mark.filterwarnings("ignore::retire.FewClustersWarning")
def test_a_bar_in_a_call_or_between_booleans_is_still_or(panel, engine):
    data = panel.assign(a=panel.x > 0, b=panel.z > 2)
    expected = _fit("y ~ x + either", data.assign(either=data.a | data.b))
    assert_allclose(_fit("y ~ x + I(a | b)", data).fittedvalues, expected.fittedvalues)
    with pytest.warns(UserWarning, match=r"I\(a \| b\).*'a \| C\(b\)'"):
        bare = _fit("y ~ x + a | b", data)
    assert_allclose(bare.fittedvalues, expected.fittedvalues)
    assert list(_fit("y ~ x + a | C(b)", data).fixed_effects) == ["C(b)"]
    assert list(_fit("y ~ I(a | b) | firm", data).fixed_effects) == ["firm"]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x |", "nothing after its"),
        ("y ~ x | firm | year", r"has \| after its"),
        ("y ~ x | firm * year", r"has \* after its"),
        ("y ~ x | firm[z]", "slope in each level"),
        ("y ~ x | z", "each is alone in an absorbed level"),
        ("y ~ x | frim", "frim"),
    ],
)
def test_what_cannot_be_absorbed_is_named(panel, formula, message):
    with pytest.raises(ValueError, match=message):
        smf.retire(formula, panel)


@pytest.mark.parametrize(
    "form",
    [
        lambda labels: labels,
        lambda labels: labels[::-1],
        lambda labels: labels.to_numpy(),
        lambda labels: [labels.firm, labels.year.astype(str)],
        lambda labels: {"a": labels.firm.astype("category"), "b": labels.year.to_numpy()},
        pd.MultiIndex.from_frame,
    ],
)
def test_arrays_take_labels_in_any_form(panel, form):
    labels, exog = panel[["firm", "year"]], panel[["x", "z"]]
    fit = RetireModel(panel.y, exog, absorb=form(labels)).fit()
    expected = _fit("y ~ x + z | firm + year", panel)
    assert_allclose([fit.params, fit.bse], [expected.params, expected.bse], 1e-9)
    assert_allclose(fit.predict(exog[:9], absorb=form(labels[:9])), expected.fittedvalues[:9])
    with pytest.raises(ValueError, match="needs a label"):
        fit.predict(exog)


def test_missing_labels_in_arrays_are_refused_or_dropped(panel):
    labels = panel.firm.mask(panel.index == 7)
    with pytest.raises(ValueError, match="missing labels in absorb's 'firm', in row 7"):
        RetireModel(panel.y, panel.x, absorb=labels)
    fit = RetireModel(panel.y, panel.x, absorb=labels, missing="drop").fit()
    assert_allclose(fit.params, _fit("y ~ x | firm", panel.drop(7)).params)


def test_zero_weights_drop_their_rows_and_levels(panel):
    kept = (panel.firm > 0) & (panel.index % 5 > 0)
    fit, expected = (
        _fit("y ~ x | firm + year", data, weights="w")
        for data in (panel.assign(w=panel.w * kept), panel[kept])
    )
    assert_allclose([fit.params, fit.bse], [expected.params, expected.bse], 1e-8)
    assert fit.nobs == kept.sum()


def test_an_unseen_level_is_named_and_a_missing_one_gives_nan(panel):
    fit = _fit("y ~ x | firm + region", panel)
    with pytest.raises(ValueError, match="'region' has the level 'west' in row 1"):
        fit.predict(panel[:2].assign(region=["east", "west"]))
    predicted = fit.predict(panel[:2].assign(firm=[0.0, np.nan]))
    assert predicted[0] == pytest.approx(fit.fittedvalues[0]) and np.isnan(predicted[1])


def test_tables_count_levels_and_keep_names_as_text(panel):
    data = panel.rename(columns={"firm": "<b>&_"})
    model = smf.retire("y ~ x | Q('<b>&_') + year", data, tau=0.8)
    fit = model.fit(bias_correction="jackknife")
    table = retire.table([fit, _fit("y ~ x", data)])
    rows = table.to_frame()
    assert list(rows.loc["<b>&_ effects"]) == ["40", "no"]
    assert list(rows.loc["bias correction"]) == ["jackknife", "no"]
    for shown in table, fit.summary():
        assert "&lt;b&gt;&amp;_ effects" in shown.as_html()
        assert r"\&\_ effects" in shown.as_latex()


@pytest.mark.parametrize("has_data", [True, False])
def test_saved_results_are_whole(panel, has_data):
    model = smf.retire("y ~ x + g | firm + region^I(year // 4)", panel, tau=0.8)
    fit = model.fit(bias_correction="jackknife", time="year")
    predicted, text = fit.predict(panel), fit.summary().as_text()
    if not has_data:
        fit.remove_data()
    loaded = pickle.loads(pickle.dumps(fit))
    assert loaded.predict(panel).equals(predicted) and loaded.summary().as_text() == text
    for name, effects in fit.fixed_effects.items():
        pd.testing.assert_series_equal(loaded.fixed_effects[name], effects)
    if has_data:
        assert_allclose(loaded.get_robustcov_results("cluster").bse, fit.bse, 1e-7)
    else:
        assert len(loaded.model.dataset.absorbed.codes) == 0 and loaded.correction.time is None
