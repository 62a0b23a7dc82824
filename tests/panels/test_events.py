"""`i()`, `tidy`, the test of the leads, and `coefplot`."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import sparse

import retire

EVENT = "y ~ i(year, treated, ref=2003) + x | firm + year"


@pytest.fixture
def events(panel):
    treated = panel.firm % 2
    return panel.assign(treated=treated, y=panel.y + treated * (panel.year > 2003))


def _fit(data, formula=EVENT, tau=0.5):
    return smf.retire(formula, data, tau=tau).fit(bias_correction=False)


@pytest.mark.filterwarnings("ignore:::pyfixest")
@pytest.mark.parametrize(
    "terms",
    [
        "i(year, black, ref=1983) + union | nr + year",
        "union + i(year, hours, ref=1980) | nr",
        "i(year, ref=1985) + married | nr",
    ],
)
def test_an_event_study_on_real_wages_equals_pyfixest(wooldridge, engine, terms):
    data, formula = wooldridge("wagepan"), f"lwage ~ {terms}"
    theirs = pytest.importorskip("pyfixest").feols(formula, data, {"CRV1": "nr"})
    ours = smf.retire(formula, data, gamma=np.inf).fit().tidy()
    assert list(ours.index) == list(theirs.coef().index)
    assert_allclose(ours, theirs.tidy(), rtol=1e-6, atol=1e-9)


def test_its_columns_are_the_dummies_made_by_hand(events, engine):
    model = smf.retire("y ~ i(year, x, ref=[2000, 2003]) + i(g)", events)
    years = [2001, 2002, 2004, 2005, 2006, 2007]
    assert model.exog_names == ["Intercept", *(f"year::{t}:x" for t in years), "g::b", "g::c"]
    by_hand = [*((events.year == t) * events.x for t in years), events.g == "b", events.g == "c"]
    assert_allclose(model.exog[:, 1:], np.column_stack(by_hand))
    fit, new = pickle.loads(pickle.dumps(model.fit())), events.iloc[[9, 3]]
    assert_allclose(fit.predict(new), fit.fittedvalues.iloc[[9, 3]])
    assert fit.predict(new.assign(x=[np.nan, 1])).isna().tolist() == [True, False]
    with pytest.raises(ValueError, match="level 1999"):
        fit.predict(new.assign(year=1999))


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("i(year, ref=1990)", "ref=1990 is not a level of 'year'"),
        ("i(year, x, z)", "at most one variable"),
        ("i(year, reff=2000)", "reff"),
        ("i(year):x", "cannot be part of an interaction"),
    ],
)
def test_its_mistakes_are_named(events, term, message):
    with pytest.raises(ValueError, match=message):
        smf.retire(f"y ~ {term}", events)


def test_the_users_own_i_keeps_its_meaning(events):
    assert_allclose(
        smf.retire("y ~ i(z)", events, eval_env={"i": np.log}).exog[:, 1], np.log(events.z)
    )
    assert smf.retire("y ~ i + i(g)", events.assign(i=events.z)).exog.shape[1] == 4


def test_many_levels_stay_sparse(events):
    data = events.assign(pair=np.arange(320) // 2)
    model = smf.retire("y ~ i(pair) + x", data, gamma=np.inf)
    assert sparse.issparse(model.exog)
    assert_allclose(model.fit().params.x, smf.ols("y ~ C(pair) + x", data).fit().params.x)


def test_dask_gives_the_same_fit(events):
    rows = pytest.importorskip("dask.dataframe").from_pandas(
        events.sort_values("year"), 3, sort=False
    )
    formula = "y ~ i(year, treated, ref=2003) + x"
    ours, theirs = (smf.retire(formula, each, tau=0.7).fit().tidy() for each in (rows, events))
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-5)


def test_the_leads_are_the_periods_before_the_reference(events):
    fit = _fit(events)
    assert fit.test_leads().pvalue == pytest.approx(fit.wald_test(np.eye(8)[:3]).pvalue)
    assert fit.test_leads("year", before=2002).df_num == 2
    named = _fit(
        events.assign(year="t" + (events.year - 1992).astype(str)), EVENT.replace("2003", "'t11'")
    )
    assert named.test_leads().pvalue == pytest.approx(fit.test_leads().pvalue)
    with pytest.raises(ValueError, match="needs one i.. term"):
        _fit(events, "y ~ x | firm").test_leads()


def test_every_result_is_tidy(events):
    model = smf.retire("y ~ x + z", events)
    fit, process = model.fit(), model.fit_expectiles([0.4, 0.5])
    expected = np.column_stack([fit.params, fit.bse, fit.tvalues, fit.pvalues, fit.conf_int(0.1)])
    assert_allclose(fit.tidy(0.1), expected)
    assert_allclose(process.tidy().loc[0.5].estimate, fit.params)
    draws = fit.bootstrap(20)
    assert_allclose(draws.tidy()[["conf_low", "conf_high"]], draws.conf_int())
    penalized, path = model.fit_regularized(0.01), model.fit_path(alphas=[0.1, 0.01])
    assert penalized.tidy().std_error.isna().all()
    assert_allclose(path.tidy().loc[0.01].estimate, penalized.params, atol=1e-5)
    assert_allclose(model.fit_regularized(0.01, refit=True).tidy(), fit.tidy(), atol=1e-6)


def _bars(figure, k=0):
    points, _, (bars,) = figure.axes[0].containers[k]
    return points.get_xydata(), [own for own in bars.get_segments() if len(own)]


def test_an_event_study_puts_time_on_the_axis_and_the_reference_at_zero(events, pyplot):
    fit = _fit(events)
    points, bars = _bars(retire.coefplot(fit))
    assert_allclose(
        points, np.c_[np.arange(2000, 2008), np.insert(fit.params[:7].to_numpy(), 3, 0)]
    )
    assert_allclose(np.array(bars)[:, :, 1], fit.conf_int()[:7])
    wide = np.array(_bars(retire.coefplot(fit, keep="year", simultaneous=True))[1])[:, :, 1]
    ratio = np.diff(wide) / np.diff(fit.conf_int()[:7])
    assert (ratio > 1.2).all() and (wide[:, 0] > fit.conf_int(0.05 / 7)[0][:7]).all()


def test_fits_taus_and_least_squares_share_a_plot(events, pyplot):
    process = smf.retire("y ~ x + z", events).fit_expectiles([0.2, 0.8])
    ols = smf.ols("y ~ z + x", events).fit()
    figure = retire.coefplot([ols, process], labels={"x": "$5 a_b $"})
    figure.canvas.draw()
    assert [text.get_text() for text in figure.axes[0].get_yticklabels()] == ["z", "$5 a_b $"]
    assert_allclose(_bars(figure)[0][:, 0], ols.params[1:])
    assert_allclose(_bars(figure, 2)[0][:, 0], process[0.8].params[["z", "x"]])
    with pytest.raises(ValueError, match="unknown term 'xx'"):
        retire.coefplot(ols, keep=["xx"])


def test_dropping_a_column_says_that_the_reference_moves(events):
    formula = "y ~ C(year, Treatment(2003)):treated | firm + year"
    with pytest.warns(UserWarning, match=r"Write i\(year, treated, ref=2003\)"):
        smf.retire(formula, events, collinear="drop")
    with pytest.raises(ValueError, match=r"Write i\(year, treated, ref=2003\)"):
        smf.retire(formula, events).fit()
