"""Absorbed effects against the same model with dummies, and against pyfixest."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from reference import LOSSES, score
from statsmodels.tools.sm_exceptions import ValueWarning

from retire import RetireModel

pytestmark = pytest.mark.filterwarnings(
    "ignore::retire.FewClustersWarning",
    "ignore:cov_type=.HAC. takes all rows",
    "ignore::retire.IncidentalBiasWarning",
    "ignore::retire.ClippingWarning",
)
SLOPES = ["x", "z"]


def _pair(data, factors, fit_options=None, **options):
    dummies = " + ".join(f"C({factor})" for factor in factors)
    formulas = f"y ~ x + z | {' + '.join(factors)}", f"y ~ x + z + {dummies}"
    return [
        smf.retire(formula, data, collinear="drop", **options).fit(**fit_options or {})
        for formula in formulas
    ]


def _assert_same(absorbed, dummies):
    assert absorbed.converged and dummies.converged
    assert (abs(absorbed.params - dummies.params[SLOPES]) < 1e-6 * dummies.bse[SLOPES]).all()
    assert absorbed.gamma == pytest.approx(dummies.gamma, 1e-6)


@pytest.mark.parametrize("tau", [0.05, 0.3, 0.5, 0.95])
@pytest.mark.parametrize("count", [1, 2, 3])
def test_slopes_and_fitted_values_equal_those_with_dummies(panel, tau, count):
    absorbed, dummies = _pair(panel, ["firm", "year", "region"][:count], tau=tau)
    _assert_same(absorbed, dummies)
    assert_allclose(absorbed.fittedvalues, dummies.fittedvalues, atol=1e-6)
    assert (absorbed.df_resid, absorbed.df_model) == (dummies.df_resid, dummies.df_model)
    assert absorbed.prsquared == pytest.approx(dummies.prsquared)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("gamma", ["auto", "resistant", "mad", 1.5, np.inf])
def test_every_loss_and_rule_with_weights(panel, loss, gamma):
    _assert_same(*_pair(panel, ["firm", "year"], tau=0.7, loss=loss, gamma=gamma, weights="w"))


@pytest.mark.parametrize("tau", [0.05, 0.5, 0.95])
def test_real_wages(wooldridge, tau):
    data = wooldridge("wagepan").query("nr < 3000")
    data = data.assign(y=np.exp(data.lwage), x=data.union, z=data.hours)
    _assert_same(*_pair(data, ["nr", "year"], tau=tau))


@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "bahadur"},
        {"cov_type": "HC0"},
        {"cov_type": "HC1"},
        {"cov_type": "HAC", "cov_kwds": {"maxlags": 3}},
        {"cov_type": "cluster", "cov_kwds": {"groups": "g"}},
    ],
    ids=lambda options: options["cov_type"],
)
def test_errors_are_the_slopes_block_of_the_sandwich_with_dummies(panel, options):
    absorbed, dummies = _pair(panel, ["firm", "year"], options, tau=0.8, gamma=3.0, weights="w")
    assert_allclose(absorbed.cov_params(), dummies.cov_params().loc[SLOPES, SLOPES], 1e-6)


# pyfixest 0.60.0: union's coefficient, standard error and p-value. No groups means "hetero".
FEOLS = [
    ("nr", ["nr"], None, [0.07716598233, 0.02619491563, 0.003358724373]),
    ("nr + year", ["nr"], None, [0.08804420695, 0.02414906106, 0.0002920835091]),
    ("nr + year", ["nr"], "w", [0.08929769269, 0.02679165871, 0.0009174506048]),
    ("nr + year", ["cohort"], None, [0.08804420695, 0.02231764923, 0.0003226417236]),
    ("nr + year", ["nr", "year"], None, [0.08804420695, 0.02496405758, 0.00963866035]),
    ("nr + year", ["exper"], None, [0.08804420695, 0.02691053761, 0.004237455387]),
    ("nr + year", None, None, [0.08804420695, 0.02157867212, 4.611280519e-05]),
    ("nr + year^south + occ1", ["nr"], None, [0.09040121322, 0.02412061458, 0.000197405659]),
]


@pytest.mark.parametrize(("factors", "groups", "weights", "expected"), FEOLS)
def test_least_squares_equals_feols(wooldridge, factors, groups, weights, expected):
    data = wooldridge("wagepan").query("(nr + year) % 7 != 0")
    data = data.assign(w=1 + data.nr % 3 + data.year % 2, cohort=data.nr % 40)
    model = smf.retire(f"lwage ~ union + married | {factors}", data, gamma=np.inf, weights=weights)
    options = {"cov_kwds": {"groups": groups}} if groups else {"cov_type": "HC1"}
    fit = model.fit() if groups == ["nr"] else model.fit(**options)
    assert_allclose([fit.params.union, fit.bse.union, fit.pvalues.union], expected, 1e-8)


@pytest.mark.filterwarnings("ignore:The fits cross")
def test_several_levels_have_the_joint_covariance_with_dummies(panel):
    absorbed, dummies = (
        smf.retire(formula, panel).fit_expectiles([0.2, 0.8], cov_type="HC0", use_t=False)
        for formula in ("y ~ x + z | firm + year", "y ~ x + z + C(firm) + C(year)")
    )
    cov = absorbed.cov_params()
    assert_allclose(cov, dummies.cov_params().loc[cov.index, cov.index], 1e-6)
    assert absorbed.test_equal_slopes().pvalue == pytest.approx(
        dummies.test_equal_slopes(SLOPES).pvalue, 1e-5
    )
    assert_allclose(absorbed.predict(panel), dummies.predict(panel), atol=1e-6)
    assert absorbed.fixed_effects["year"].shape == (8, 2)


def test_the_effects_are_the_dummies_coefficients(panel):
    absorbed, dummies = _pair(panel, ["firm", "year"], tau=0.8)
    for factor, base in ("firm", dummies.params.Intercept), ("year", 0):
        expected = base + np.r_[0, dummies.params.filter(like=factor)]
        assert_allclose(absorbed.fixed_effects[factor], expected, atol=1e-6)
        assert list(absorbed.fixed_effects[factor].index) == sorted(set(panel[factor]))
    assert dummies.fixed_effects == {}


def test_a_level_whose_rows_are_all_clipped(panel):
    panel.loc[panel.firm == 3, "y"] += 1000 * np.resize([1, -1], 8)
    absorbed, dummies = _pair(panel, ["firm"], gamma=2.0)
    _assert_same(absorbed, dummies)
    assert (absorbed.resid[panel.firm == 3].abs() >= 2 - 1e-6).all()
    assert np.isfinite(absorbed.bse).all()


def test_disconnected_sets_of_levels(panel):
    panel["year"] += 100 * (panel.firm >= 20)
    absorbed, dummies = _pair(panel, ["firm", "year"], tau=0.8)
    _assert_same(absorbed, dummies)
    assert list(absorbed.fixed_effects["year"].loc[[2000, 2100]]) == [0, 0]
    with pytest.warns(UserWarning, match="No fitted rows connect"):
        predicted = absorbed.predict(panel[:2].assign(year=[2000, 2100]))
    assert predicted[0] == pytest.approx(absorbed.fittedvalues[0]) and np.isnan(predicted[1])


def test_singletons_go_one_after_another_and_missing_labels_are_counted(panel):
    extra = panel[:4].assign(firm=[90, 91, 91, np.nan], year=[2000, 2001, 2050, 2000])
    data = pd.concat([panel, extra], ignore_index=True)
    fit, clean = (smf.retire("y ~ x | firm + year", d, tau=0.8).fit() for d in (data, panel))
    assert_allclose([fit.params, fit.bse], [clean.params, clean.bse], 1e-9)
    text = " ".join(fit.summary().as_text().split())
    for fact in "Singletons dropped: 3", "firm effects: 40", "year effects: 8", "1 row was dropped":
        assert fact in text
    assert fit.predict(extra).isna().all()


def test_an_exact_fit(panel):
    panel["y"] = 2 * panel.x + panel.firm - panel.year
    fit = smf.retire("y ~ x + z | firm + year", panel, tau=0.9).fit(bias_correction="jackknife")
    assert fit.converged and not fit.resid.any()
    assert_allclose(fit.params, [2, 0], atol=1e-10)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("I(firm * 2.5)", r"'I\(firm \* 2.5\)' is absorbed by the effects of 'firm'"),
        ("I(firm - year)", r"'I\(firm - year\)' is absorbed"),
        ("I(x + year)", r"'I\(x \+ year\)' is a linear combination of 'x' and the effects"),
    ],
)
def test_an_absorbed_regressor_is_named_or_dropped(panel, term, message):
    formula = f"y ~ x + {term} | firm + year"
    with pytest.raises(ValueError, match=message):
        smf.retire(formula, panel).fit()
    dropped = smf.retire(formula, panel, collinear="drop").fit()
    assert_allclose(
        dropped.predict(panel), smf.retire("y ~ x | firm + year", panel).fit().predict()
    )


def test_a_slope_that_rests_on_one_row_warns(panel):
    with pytest.warns(ValueWarning, match="'once' rests on one row"):
        smf.retire("y ~ x + once | firm", panel.assign(once=1.0 * (panel.index == 5))).fit()


def test_the_bootstrap_has_the_draws_of_the_fit_with_dummies(panel):
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}
    absorbed, dummies = (
        fit.bootstrap(20, n_jobs=2) for fit in _pair(panel, ["firm", "year"], options, tau=0.8)
    )
    assert absorbed.n_groups == 40
    assert_allclose(absorbed.bse, dummies.bse[SLOPES], 1e-5)


@given(
    seed=st.integers(0, 10**6),
    sizes=st.lists(st.integers(2, 25), min_size=1, max_size=4),
    tau=st.floats(0.05, 0.95),
    gamma=st.sampled_from([0.2, 2.0, np.inf]),
    unit=st.sampled_from([1e-6, 1, 1e6]),
)
def test_every_level_and_column_balances_its_scores(seed, sizes, tau, gamma, unit):
    generator, n = np.random.default_rng(seed), 200
    labels = generator.integers(0, sizes, (n, len(sizes)))
    exog = generator.normal(size=(n, 2)) + labels[:, :1]
    endog = unit * (exog[:, 0] + 10 * labels.sum(axis=1) + generator.standard_t(2, n))
    model = RetireModel(endog, exog, tau, unit * gamma, absorb=labels)
    fit = model.fit(cov_type="bahadur")
    psi = score(fit.resid, tau, unit * gamma)
    columns = np.column_stack([model.exog, pd.get_dummies(model.absorb.astype(str))])
    assert fit.converged
    assert abs(psi @ columns / np.linalg.norm(columns, axis=0)).max() < 1e-7 * np.linalg.norm(psi)
