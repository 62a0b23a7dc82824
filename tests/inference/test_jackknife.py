"""The jackknife, and the cautions about errors that cannot be trusted."""

import copy

import numpy as np
import pytest
import reference
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ValueWarning

import retire
from retire import RetireModel
from retire.inference import leave_out as jackknife

EXOG, ENDOG = reference.sample(90, 3)
WEIGHTS = reference.random_weights(90)
UNEQUAL = np.random.default_rng(0).permutation(
    np.arange(10).repeat([1, 1, 2, 3, 3, 8, 12, 15, 20, 25])
)


def _left_out(fit, groups):
    """The change in weighted least squares on the fit's own curvature, by refitting."""
    weights = WEIGHTS * reference.side(fit.resid, fit.tau)
    refits = [
        sm.WLS(ENDOG[groups != g], EXOG[groups != g], weights[groups != g]).fit().params
        for g in np.unique(groups)
    ]
    return fit.params - np.array(refits)


def _df(moves, most):
    squares = (moves**2).sum(axis=0)
    return np.minimum(2 * squares**2 / ((moves**4).sum(axis=0) - squares**2 / len(moves)), most)


@pytest.mark.parametrize("tau", [0.5, 0.9])
@pytest.mark.parametrize("groups", [None, UNEQUAL], ids=["rows", "clusters"])
def test_errors_and_degrees_of_freedom_equal_those_of_refits(tau, groups):
    model = RetireModel(ENDOG, EXOG, tau, np.inf, weights=WEIGHTS)
    fit = model.fit(cov_type="jackknife", cov_kwds={"groups": groups})
    moves, most = (
        _left_out(fit, np.arange(90) if groups is None else groups),
        86 if groups is None else 9,
    )
    assert_allclose(fit.cov_params(), moves.T @ moves, 1e-7)
    df = _df(moves, most)
    assert_allclose(fit.df_by_term, df, 1e-6)
    assert_allclose(fit.conf_int()[:, 1], fit.params + stats.t.ppf(0.975, df) * fit.bse, 1e-6)
    assert_allclose(fit.pvalues, 2 * stats.t.sf(abs(fit.tvalues), df), 1e-4)

    contrasts = np.array([[0, 1, -1, 0], [1, 0, 2, 3.0]])
    df = _df(moves @ contrasts.T, most)
    margin = stats.t.ppf(0.975, df) * np.linalg.norm(moves @ contrasts.T, axis=0)
    for found in fit.t_test(contrasts).conf_int(), fit.get_prediction(contrasts).conf_int():
        assert_allclose(found[:, 1], contrasts @ fit.params + margin, 1e-6)
    assert_allclose(fit.wald_test(contrasts[1]).pvalue, fit.t_test(contrasts[1]).pvalue, 1e-6)
    assert fit.f_test(contrasts).df_denom == pytest.approx(df.min(), 1e-6)
    assert_allclose(fit.wald_test_terms().table.pvalue.astype(float), fit.pvalues, 1e-6)
    assert "P>|t|" in fit.summary().as_text()
    assert len(fit.t_test(contrasts).summary_frame()) == 2


@pytest.mark.parametrize("loss", ["huber", "log_cosh"])
def test_rows_as_clusters_give_hc3(loss):
    fit = RetireModel(ENDOG, EXOG, 0.8, 2.0, loss, WEIGHTS).fit(cov_type="HC3")
    for options in {}, {"groups": np.arange(90)}:
        other = fit.get_robustcov_results("jackknife", **options)
        assert_allclose(other.cov_params(), fit.cov_params(), 1e-9)
        assert other.use_t
        assert not other.get_robustcov_results("HC3").use_t
    assert_allclose(fit.get_robustcov_results("jackknife", use_t=False).pvalues, fit.pvalues)


def test_several_levels_share_their_influences():
    model = RetireModel(ENDOG, EXOG, gamma=np.inf, weights=WEIGHTS)
    process = model.fit_expectiles([0.2, 0.8], cov_type="jackknife", cov_kwds={"groups": UNEQUAL})
    low, high = (_left_out(fit, UNEQUAL) for fit in process)
    assert_allclose(process.cov_params()[:4, 4:], low.T @ high, 1e-7)
    t = np.diff(process.params[1])[0] / np.linalg.norm((high - low)[:, 1])
    expected = 2 * stats.t.sf(abs(t), _df(high - low, 9)[1])
    assert process.test_equal_slopes("x1").pvalue == pytest.approx(expected, 1e-6)


def test_without_data_a_contrast_takes_its_terms_fewest_degrees_of_freedom():
    fit = RetireModel(ENDOG, EXOG, 0.8).fit(cov_type="jackknife")
    bare = copy.copy(fit)
    bare.remove_data()
    assert bare.summary().as_text() == fit.summary().as_text()
    assert bare.t_test("x1 = x2").df_denom == fit.df_by_term[1:3].min()


def test_many_predictions_get_nearly_the_exact_degrees_of_freedom(monkeypatch):
    exog, endog = reference.sample(4000)
    fit = RetireModel(endog, exog, 0.9).fit(cov_type="jackknife")
    exact = fit.get_prediction(exog[:50]).conf_int()
    monkeypatch.setattr(jackknife, "_EXACT_PRODUCTS", 1)
    assert_allclose(np.diff(fit.get_prediction(exog[:50]).conf_int()), np.diff(exact), 1e-4)


def test_cluster_dummies_leave_the_slopes_their_errors(frame):
    formula = "y ~ x + C(firm)"
    with pytest.warns(ValueWarning, match="'Intercept'.*rests on one cluster"):
        fit = smf.retire(formula, frame, gamma=np.inf).fit(
            "newton", "jackknife", {"groups": "firm"}
        )
    moves = [
        fit.params.x - smf.ols(formula, frame[frame.firm != g]).fit().params.x for g in range(15)
    ]
    assert fit.bse.x == pytest.approx(np.linalg.norm(moves), 1e-7)
    assert "x" not in fit.lone_terms
    with pytest.raises(ValueError, match="jackknife.*one set of groups"):
        fit.get_robustcov_results("jackknife", groups=["firm", "k"])


@pytest.mark.parametrize("cov_type", ["bahadur", "HC1", "jackknife"])
@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("y ~ x + g", ["g[T.z]"]),
        ("y ~ x + C(g, Treatment('z'))", 4),
        ("y ~ x + far", ["far"]),
    ],
)
def test_a_coefficient_that_rests_on_one_row_warns(frame, cov_type, formula, terms):
    frame.index += 1000
    frame.loc[1017, "g"], frame["far"] = "z", frame.z.where(frame.index != 1017, 1e4)
    with pytest.warns(ValueWarning, match=r"rests on one row \(row 1017\)"):
        fit = smf.retire(formula, frame, tau=0.8).fit(cov_type=cov_type)
    assert fit.lone_terms == terms or len(fit.lone_terms) == terms
    assert "x" not in fit.lone_terms
    assert "rests on one row" in retire.table(fit).as_text()
    assert "rests on one row" in " ".join(fit.summary().as_text().split())


def test_summaries_and_tables_name_the_terms_whose_bahadur_errors_are_too_small(frame):
    frame["rare"] = frame.index < 3
    fit = smf.retire("y ~ x + rare", frame, tau=0.9).fit(cov_type="bahadur")
    ratios = fit.get_robustcov_results("HC3").bse / fit.bse
    assert fit.understated_terms == list(ratios.index[ratios > 1.25]) == ["rare[T.True]"]
    fit.remove_data()
    caution = "too small for 'Rare': HC3's are over a quarter larger. Use cov_type='jackknife'"
    assert caution in " ".join(fit.summary(xname=["a", "Rare", "b"]).as_text().split())
    assert caution in retire.table(fit, labels={"rare[T.True]": "Rare"}).as_text()
    assert "too small" not in retire.table(fit, drop=["rare[T.True]"]).as_text()
    assert not smf.retire("y ~ x", frame).fit().understated_terms
