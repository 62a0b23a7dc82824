"""Backtests against SciPy and published figures, and risk figures on short windows."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.metrics import mean_pinball_loss

import retire


@given(st.integers(0, 10**6), st.sampled_from([0.05, 0.3, 0.9]))
def test_the_statistics_are_scipys_likelihood_ratios(seed, level):
    y = np.random.default_rng(seed).random(300)
    found, hits, rate = (
        retire.backtest(y, level, level),
        (y < level) == (level < 0.5),
        min(level, 1 - level),
    )
    kupiec = stats.power_divergence(
        [hits.sum(), (~hits).sum()], [300 * rate, 300 * (1 - rate)], lambda_=0
    )
    pairs = stats.chi2_contingency(pd.crosstab(hits[:-1], hits[1:]), correction=False, lambda_=0)
    both = kupiec.statistic + pairs.statistic
    assert_allclose(found.tests.statistic, [kupiec.statistic, pairs.statistic, both], atol=1e-9)
    assert_allclose(
        found.tests.p_value, [kupiec.pvalue, pairs.pvalue, stats.chi2.sf(both, 2)], atol=1e-6
    )
    assert found.pinball_loss == pytest.approx(
        mean_pinball_loss(y, np.full(300, level), alpha=level)
    )


@pytest.mark.filterwarnings("ignore:Most periods")
def test_exact_p_values_equal_those_over_every_sequence(monkeypatch):
    chosen = retire.backtest(-np.array([1, 1, 0, 0, 0, 1, 1]), -0.5, 0.3).tests
    monkeypatch.setattr("retire.inference.exceedances._DRAWS", 1)
    total = 0
    for hits in map(np.array, itertools.product([0, 1], repeat=7)):
        is_beyond = retire.backtest(-hits, -0.5, 0.3).tests.statistic >= chosen.statistic - 1e-9
        total += is_beyond * np.where(hits, 0.3, 0.7).prod()
    assert_allclose(chosen.exact_p_value, total, atol=0.005)


def test_the_traffic_light_has_basels_zones():
    lights = [
        retire.backtest(-1.0 * (np.arange(250) < k), -0.5, 0.01).traffic_light
        for k in (0, 4, 5, 9, 10)
    ]
    assert lights == ["green", "green", "yellow", "yellow", "red"]


def test_series_align_and_gaps_are_counted(pyplot):
    y = pd.Series(np.random.default_rng(0).normal(size=100), pd.date_range("2020", periods=100))
    forecast = pd.Series(-1.0, y.index[20:]).mask(lambda own: own.index.day == 1)
    found = pickle.loads(pickle.dumps(retire.backtest(y, forecast[::-1], 0.1)))
    assert (found.nobs, found.n_dropped) == (77, 3) and "3 periods" in str(found.summary())
    assert found.tests.equals(retire.backtest(y[20:].to_numpy(), forecast.to_numpy(), 0.1).tests)
    assert len(found.plot().axes[0].lines[2].get_xdata()) == (y[20:] < forecast).sum()
    with pytest.raises(ValueError, match="length"):
        retire.backtest(y.to_numpy(), forecast.to_numpy(), 0.1)
    with pytest.warns(UserWarning, match="Check its sign"):
        retire.backtest(y, -forecast, 0.01)


@pytest.mark.filterwarnings(
    "ignore:level=0.01 needs",
    "ignore:This fit crosses",
    "ignore::retire.ClippingWarning",
    "ignore:The share of rows",
)
def test_a_one_percent_forecast_runs_on_250_days_with_its_shortfall_beyond():
    returns = 100 * pytest.importorskip("arch.data.sp500").load()["Adj Close"].pct_change()
    data = pd.DataFrame(
        {"ret": returns, **{f"d{k}": returns.abs().rolling(k).mean().shift() for k in (1, 5, 22)}}
    ).dropna()
    for start in range(250, len(data), 200):
        model, ahead = (
            smf.retire("ret ~ d1 + d5 + d22", data[start - 250 : start]),
            data[start : start + 5],
        )
        dist, fit = model.fit_distribution(time=np.arange(250)), model.fit_at_quantile(0.01)
        for edge, beyond in (
            (dist.quantile(0.01, ahead), dist.expected_shortfall(0.01, ahead)),
            (fit.predict(ahead), fit.expected_shortfall(ahead)),
        ):
            assert (beyond < edge).all() and (edge - beyond).mean() > 0.03 * abs(edge).mean()


@pytest.mark.parametrize("seed", range(20))
def test_twenty_rows_keep_their_quantiles_in_order_and_warn(seed):
    model = retire.RetireModel(np.random.default_rng(seed).normal(size=20), np.ones(20))
    with pytest.warns(UserWarning, match="level=0.0[15] needs at least (200|40) rows"):
        assert (np.diff(model.fit_at_quantile([0.01, 0.05, 0.1, 0.3]).params) > 0).all()


def test_a_list_of_levels_is_a_process_with_predictions(frame):
    model = smf.retire("y ~ x + z", frame)
    process, new = model.fit_at_quantile([0.8, 0.2], cov_type="jackknife"), frame[3:6]
    alone = model.fit_at_quantile(0.2, cov_type="jackknife")
    assert list(process.params) == [0.8, 0.2] and process.table().header[2] == "quantile 0.2"
    assert_allclose(process[0.2].tidy(), alone.tidy())
    pd.testing.assert_frame_equal(
        process.get_prediction(new).summary_frame().loc[0.2],
        alone.get_prediction(new).summary_frame(),
    )


def test_a_process_warns_where_its_curves_cross(frame):
    process = smf.retire("y ~ x + z", frame).fit_expectiles([0.9, 0.1])
    far = pd.DataFrame({"x": [0, 1e4, -1e4], "z": 2}, ["near", "high", "low"])
    for method in process.predict, process.get_prediction:
        with pytest.warns(UserWarning, match="cross in row '(high|low)', "):
            method(far)
    assert (np.diff(process.predict(far, noncrossing=True)) <= 0).all()
