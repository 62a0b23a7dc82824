import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from reference import score, side

from retire import IncidentalBiasWarning, RetireModel

TAU = 0.9
JACKKNIFE = {"bias_correction": "jackknife"}


def _model(data, factors="firm"):
    return smf.retire(f"y ~ x + z | {factors}", data, tau=TAU, gamma=np.inf)


def _with_dummies(data, factors=("firm",), tau=TAU):
    """The slopes, and each row's influence on them."""
    formula = "y ~ x + z + " + " + ".join(f"C({factor})" for factor in factors)
    fit = smf.retire(formula, data, tau=tau, gamma=np.inf).fit(cov_type="bahadur")
    exog, resid = fit.model.exog, fit.resid.to_numpy()
    hessian = exog.T * side(resid, tau) @ exog
    moves = np.linalg.solve(hessian, exog.T * score(resid, tau, np.inf)).T
    return fit.params[["x", "z"]], pd.DataFrame(moves, data.index, fit.params.index)[["x", "z"]]


def _corrected(data, halves, factors):
    """The whole fit plus each split's move at tau, less the same at 0.5; and the influences."""
    slopes, moves = _with_dummies(data, factors)
    for tau, sign in (TAU, 1), (0.5, -1):
        whole = _with_dummies(data, factors, tau)
        for half in halves:
            own = _with_dummies(data[half], factors, tau)
            slopes = slopes + sign * (whole[0] - own[0]) / 2
            moves = moves + sign * whole[1].sub(own[1], fill_value=0) / 2
    return slopes, moves


def test_one_factor_is_twice_the_whole_less_the_halves_with_their_influences(panel):
    slopes, moves = _corrected(panel, [panel.year < 2004, panel.year >= 2004], ["firm"])
    fit = _model(panel).fit(cov_kwds={"use_correction": False}, **JACKKNIFE)
    assert_allclose(fit.params, slopes, 1e-7)
    assert_allclose(fit.uncorrected_params, _with_dummies(panel)[0], 1e-7)
    sums = moves.groupby(panel.firm).sum()
    assert_allclose(fit.cov_params(), sums.T @ sums, 1e-6)
    by_firm = pd.Series(score(fit.resid, TAU, np.inf)).groupby(panel.firm).sum()
    assert abs(by_firm).max() < 1e-7  # the effects suit the corrected slopes


def test_two_factors_halve_the_periods_and_the_units(panel):
    halves = [panel.year < 2004, panel.year >= 2004, panel.firm < 20, panel.firm >= 20]
    fit = _model(panel, "firm + year").fit(**JACKKNIFE)
    assert_allclose(fit.params, _corrected(panel, halves, ["firm", "year"])[0], 1e-7)


def test_time_orders_shuffled_rows(panel):
    shuffled = panel.sample(frac=1, random_state=0)
    expected, fit = _model(panel).fit(**JACKKNIFE), _model(shuffled).fit(time="year", **JACKKNIFE)
    assert_allclose([fit.params, fit.bse], [expected.params, expected.bse], 1e-7)
    assert not np.allclose(_model(shuffled).fit(**JACKKNIFE).params, expected.params, 1e-3)
    assert "by the given time" in fit.summary().as_text()


@pytest.mark.parametrize("factors", [1, 2])
def test_it_removes_the_bias_in_an_unbalanced_panel(factors):
    generator = np.random.default_rng(0)
    lengths = generator.integers(5, 16, 6000)
    unit = np.repeat(np.arange(6000), lengths)
    period = np.arange(len(unit)) - (np.cumsum(lengths) - lengths)[unit]
    effect = generator.normal(size=6000)[unit] + (factors - 1) * np.sin(period)
    x = generator.chisquare(3, len(unit)) / 3 + 0.3 * abs(effect)
    y = effect + x + (1 + x / 2) * generator.normal(size=len(x))
    fit = RetireModel(y, x, TAU, absorb=[unit, period][:factors]).fit(**JACKKNIFE)
    truth = 1 + 0.8616 / 2  # the normal's 0.9-expectile
    assert abs(fit.params - truth) < 2 * fit.bse < (truth - fit.uncorrected_params) / 2


def test_the_other_methods_keep_the_correction(panel):
    model = _model(panel)
    fit = model.fit(**JACKKNIFE)
    other = fit.get_robustcov_results("HC1")
    assert other.params.equals(fit.params)
    assert_allclose(other.bse, model.fit(cov_type="HC1", **JACKKNIFE).bse, 1e-7)
    level = model.fit_expectiles([0.3, TAU], **JACKKNIFE)[TAU]
    assert_allclose([level.params, level.bse], [fit.params, fit.bse], 1e-6)
    assert_allclose(fit.sensitivity().expectile, fit.params, 1e-7)
    draws = fit.bootstrap(100)
    assert_allclose(draws.bse, fit.bse, 0.3)
    assert (abs(draws.conf_int().mean(axis=1) - fit.params) < fit.bse).all()


def test_a_bias_that_the_data_show_warns_unless_accepted(panel):
    generator, firm = np.random.default_rng(0), np.arange(4000) // 8
    x = generator.chisquare(3, 4000) / 3
    model = RetireModel(x + (1 + x) * generator.normal(size=4000), x, TAU, absorb={"firm": firm})
    with pytest.warns(IncidentalBiasWarning, match="8 rows.*'firm'.*bias_correction='jackknife'"):
        warned = model.fit()
    assert_allclose(model.fit(bias_correction=False).params, warned.params)
    assert _model(panel).fit().bias_correction is False
    with pytest.warns(IncidentalBiasWarning, match="neither show that bias nor correct it"):
        _model(panel, "firm^I(year // 2)").fit()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", JACKKNIFE, "needs absorbed effects"),
        ("y ~ x | firm", {"bias_correction": True}, "must be 'jackknife', False or None"),
        ("y ~ x | firm", {"time": "year"}, "Pass that too"),
        ("y ~ x | firm^I(year // 2)", JACKKNIFE, "cannot halve this panel"),
        ("y ~ x + I(year > 2005) | firm", JACKKNIFE, r"does not determine 'I\(year > 2005\)"),
    ],
)
def test_what_it_cannot_do_is_named(panel, formula, options, message):
    with pytest.raises(ValueError, match=message):
        smf.retire(formula, panel, tau=TAU).fit(**options)


@pytest.mark.parametrize("scale", [0, 0.5])
def test_a_large_panel_gets_the_advice_that_the_correction_bears_out(scale, recwarn):
    generator, (unit, year) = np.random.default_rng(0), np.divmod(np.arange(60_000), 10)
    x = generator.chisquare(3, 60_000) / 3
    endog = generator.normal(size=6000)[unit] + x + (1 + scale * x) * generator.normal(size=60_000)
    model = RetireModel(endog, x, 0.9, absorb=[unit, year])
    plain, corrected = model.fit(), model.fit(bias_correction="jackknife")
    assert len(recwarn) == bool(scale)
    if scale:
        foreseen = float(str(recwarn[0].message).split(" to ")[1].split(",")[0])
        assert 0.5 < (foreseen - plain.params) / (corrected.params - plain.params) < 1.2
