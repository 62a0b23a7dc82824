"""The conditional distribution, against known laws, held-out rows and its own identities."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import retire
from retire.sklearn import RetireDistributionRegressor

NEW = pd.DataFrame({"x": [0.2, 0.5, 0.8]}, list("abc"))
LAW = stats.gamma(3)


def _sample(n, seed=0):
    generator = np.random.default_rng(seed)
    x = generator.random(n)
    return pd.DataFrame({"x": x, "y": 2 * x + (1 + x) * LAW.rvs(n, random_state=generator)})


@cache
def _fitted(formula="y ~ x", n=50_000):
    return smf.retire(formula, _sample(n)).fit_distribution()


def test_a_large_sample_recovers_the_law():
    dist, x, levels = _fitted(), NEW.to_numpy(), [0.01, 0.25, 0.5, 0.9, 0.99]
    assert_allclose(dist.quantile(levels, NEW), 2 * x + (1 + x) * LAW.ppf(levels), 0.03)
    assert_allclose(dist.cdf(5.0, NEW), LAW.cdf((5 - 2 * NEW.x) / (1 + NEW.x)), atol=0.01)
    assert_allclose(dist.expectile(0.5, NEW), 3 + 5 * NEW.x, 0.01)
    for level, side in (0.05, "ub"), (0.975, "lb"):
        beyond = LAW.expect(conditional=True, **{side: LAW.ppf(level)})
        assert_allclose(dist.expected_shortfall(level, NEW), 2 * NEW.x + (1 + NEW.x) * beyond, 0.03)
    assert_allclose(dist.interval(0.8, NEW), dist.quantile([0.1, 0.9], NEW))
    assert list(dist.interval(0.8, NEW).index) == list("abc") and not dist.calibration.is_off.any()


@pytest.mark.filterwarnings("ignore:A tail of")
def test_quantiles_cdf_expectiles_and_shortfall_are_one_distribution():
    dist, levels = _fitted("y ~ s(x)", 300), (np.arange(200_000) + 0.5) / 200_000
    values = dist.quantile(levels, NEW).to_numpy()
    assert_allclose(dist.cdf(values[1, ::997], NEW[1:2]), levels[::997], atol=1e-9)
    expected = [[stats.expectile(row, tau) for tau in (0.02, 0.5, 0.9)] for row in values]
    assert_allclose(dist.expectile([0.02, 0.5, 0.9], NEW), expected, 1e-3)
    assert_allclose(dist.expected_shortfall(0.9, NEW), values[:, 180_000:].mean(axis=1), 1e-3)


@given(
    formula=st.sampled_from(
        ["y ~ x", "y ~ s(x)", "y ~ x + I(x**3)", "y.round() ~ x", "y.clip(4, 9) ~ s(x)"]
    ),
    n=st.sampled_from([25, 300]),
    x=st.lists(st.floats(-1e6, 1e6), min_size=1, max_size=5),
    levels=st.lists(st.floats(1e-6, 1 - 1e-6), min_size=2, max_size=9),
)
@pytest.mark.filterwarnings("ignore:A tail of", "ignore:The term 's")
def test_nothing_crosses_even_far_outside_the_data(formula, n, x, levels):
    dist, new, levels = _fitted(formula, n), {"x": x}, sorted(levels)
    quantiles, expectiles = (
        dist.quantile(levels, new).to_numpy(),
        dist.expectile(levels, new).to_numpy(),
    )
    assert np.isfinite(quantiles).all() and (np.diff(quantiles) >= 0).all()
    assert (np.diff(expectiles) >= -1e-12 * np.abs(expectiles).max()).all()
    assert (np.diff([dist.cdf(own, new) for own in quantiles.T], axis=0) >= 0).all()
    assert (
        (dist.expected_shortfall(levels[0], new) - quantiles[:, 0]) * (levels[0] - 0.5) >= 0
    ).all()


@pytest.mark.parametrize("penalty", [{}, {"alpha": 0.3}, {"alpha": 0.3, "penalty": "l1"}])
def test_intervals_cover_new_rows_although_the_fit_is_tight(penalty):
    covered, columns = [], 300 if penalty else 25
    for seed in range(12):
        exog, endog, _ = retire.datasets.make_sparse_regression(2200, columns, random_state=seed)
        ends = (
            retire.RetireModel(endog[:200], exog[:200])
            .fit_distribution(**penalty)
            .interval(0.9, exog[200:])
        )
        covered.append(pd.Series(endog[200:]).between(ends.lower, ends.upper).mean())
        assert (ends.upper - ends.lower).mean() < 2.2 * endog.std()
    assert np.mean(covered) == pytest.approx(0.91, abs=0.03)


@pytest.mark.parametrize("kept_whole", ["groups", "time"])
def test_clusters_and_periods_are_held_out_whole(kept_whole):
    def sample(count, generator):
        unit = np.arange(count).repeat(10)
        exog = np.c_[np.ones(count), generator.normal(size=(count, 15))][unit]
        return generator.normal(size=count)[unit] + generator.normal(size=len(unit)) / 5, exog, unit

    generator, covered = np.random.default_rng(0), []
    for _ in range(6):
        (endog, exog, unit), (later, new, _) = sample(60, generator), sample(300, generator)
        model = retire.RetireModel(endog, exog)
        each = model.fit_distribution(**{kept_whole: unit}), model.fit_distribution()
        covered.append(
            [
                pd.Series(later).between(*dist.interval(0.9, new).to_numpy().T).mean()
                for dist in each
            ]
        )
    whole, by_row = np.mean(covered, axis=0)
    assert whole > 0.86 and by_row < 0.8


def test_weights_give_the_weighted_population():
    data = _sample(60_000)
    chance = np.where(data.y > 6, 0.25, 1)
    kept = np.random.default_rng(1).random(len(data)) < chance
    dist = smf.retire("y ~ x", data[kept], weights=1 / chance[kept]).fit_distribution()
    assert_allclose(
        dist.quantile([0.1, 0.5, 0.9], NEW), _fitted().quantile([0.1, 0.5, 0.9], NEW), 0.04
    )


def test_a_mass_at_zero_gives_quantiles_of_zero(jtpa):
    dist = smf.retire("earnings ~ enrolled + male", jtpa).fit_distribution()
    assert (dist.quantile(0.02) == 0).all() and (dist.quantile(0.3) > 0).all()
    assert dist.cdf(0).mean() == pytest.approx((jtpa.earnings == 0).mean(), abs=0.02)
    assert (dist.cdf(-1) == 0).all() and "Many rows equal 0" in str(dist.summary())
    cells = [jtpa.enrolled, jtpa.male]
    assert_allclose(
        dist.cdf(0).groupby(cells).mean(), (jtpa.earnings == 0).groupby(cells).mean(), atol=0.06
    )
    assert_allclose((jtpa.earnings <= dist.quantile(0.25)).groupby(cells).mean(), 0.25, atol=0.04)


@pytest.mark.parametrize("endog", ["y.clip(4, 8)", "y.clip(upper=8)", "I(1 * (y > 5))"])
def test_bounds_on_either_side_hold_their_share(endog):
    dist = smf.retire(f"{endog} ~ s(x)", _sample(20_000)).fit_distribution()
    value, limit = (0, 5) if "I(" in endog else (7.999, 8)
    assert_allclose(dist.cdf(value, NEW), LAW.cdf((limit - 2 * NEW.x) / (1 + NEW.x)), atol=0.06)


def test_a_discrete_response_has_quantiles_among_its_values():
    generator = np.random.default_rng(0)
    x = generator.random(20_000)
    dist = smf.retire("y ~ s(x)", {"x": x, "y": generator.poisson(1 + 4 * x)}).fit_distribution()
    law = stats.poisson(1 + 4 * NEW.to_numpy())
    assert_allclose(
        np.transpose([dist.cdf(k, NEW) for k in (0, 1, 2.5, 4, 7)]),
        law.cdf([0, 1, 2.5, 4, 7]),
        atol=0.035,
    )
    assert np.array_equal(dist.quantile([0.3, 0.75], NEW), law.ppf([0.3, 0.75]))


def test_five_gross_values_barely_move_the_centiles():
    clean = _sample(1000)
    first, second = (
        smf.retire("y ~ s(x)", each).fit_distribution()
        for each in (clean, clean.assign(y=clean.y + 1e4 * (clean.index < 5)))
    )
    expected = first.quantile([0.05, 0.5, 0.95], NEW).to_numpy()
    assert (
        abs(second.quantile([0.05, 0.5, 0.95], NEW) - expected)
        < 0.05 * np.ptp(expected, axis=1)[:, None]
    ).all(axis=None)
    assert_allclose(second.expectile(0.5, NEW), first.expectile(0.5, NEW), 0.05)


def test_the_summary_finds_a_scale_that_the_model_lacks():
    data = _sample(3000)
    data["y"] = (0.2 + abs(data.x - 0.5)) ** 2 * np.random.default_rng(1).normal(size=3000)
    poor, good = (smf.retire(formula, data).fit_distribution() for formula in ("y ~ x", "y ~ s(x)"))
    assert poor.calibration.is_off["x"].tolist() == [True, False, False, False, True]
    assert "clearly more than 5%" in " ".join(str(poor.summary()).split())
    assert not good.calibration.is_off.any()


def test_an_extreme_level_says_how_many_rows_it_needs():
    dist = _fitted("y ~ x", 25)
    with pytest.warns(UserWarning, match="0.01 needs at least 99 rows, and the fit has 25"):
        assert (dist.quantile(0.01, NEW) < dist.quantile(0.05, NEW)).all()


def test_saving_missing_values_alignment_and_the_chart(pyplot):
    data = _sample(300).assign(g=list("ab") * 150)
    data.loc[3, "x"] = np.nan
    dist = smf.retire("y ~ s(x, monotone='increasing') + g", data).fit_distribution()
    assert dist.cdf(data.y[::-1]).equals(dist.cdf("y"))
    assert dist.quantile(0.5, data).isna().sum() == dist.cdf(data.y, data).isna().sum() == 1
    assert (
        dist.expectile(0.2, data).isna().sum()
        == dist.expected_shortfall(0.2, data).isna().sum()
        == 1
    )
    (ax,) = dist.plot("x", [0.9, 0.1], {"g": "b"}).axes
    x, y = ax.lines[1].get_data()
    assert_allclose(y, dist.quantile(0.9, {"x": x, "g": ["b"] * len(x)}))
    expected, text = dist.interval(0.9, data), str(dist.summary())
    dist.remove_data()
    loaded = pickle.loads(pickle.dumps(dist))
    assert loaded.interval(0.9, data).equals(expected) and str(loaded.summary()) == text


@pytest.mark.parametrize("endog", ["I(0 * x + 3)", "I(2 * x)"])
def test_an_exact_fit_is_a_point_mass(endog):
    found = smf.retire(f"{endog} ~ x", _sample(50)).fit_distribution().quantile([0.1, 0.9], NEW)
    assert_allclose(
        found, np.broadcast_to(3 if "3" in endog else 2 * NEW.to_numpy(), (3, 2)), atol=1e-8
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: model.fit_distribution(penalty="l1"), "without alpha"),
        (lambda model: model.fit_distribution(groups="x", time="x"), "not both"),
        (lambda model: model.fit_distribution().quantile(95), "levels must be a number in"),
        (lambda model: model.fit_distribution().cdf([1, 2]), "y has length 2"),
        (lambda model: model.fit_distribution().plot("z"), "x='z' is not a variable"),
        (lambda model: model.fit_distribution().bse, "Use its quantile"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(smf.retire("y ~ x", _sample(50)))


def test_the_scikit_learn_regressor_equals_the_model():
    data = _sample(300)
    dist, fit = (
        smf.retire("y ~ x", data).fit_distribution(),
        RetireDistributionRegressor().fit(data[["x"]], data.y),
    )
    assert_allclose(fit.predict_quantiles(NEW, [0.2, 0.7]), dist.quantile([0.2, 0.7], NEW), 1e-6)
    assert_allclose(fit.predict_interval(NEW, 0.8), dist.interval(0.8, NEW), 1e-6)
    assert_allclose(fit.predict(NEW), dist.expectile(0.5, NEW), 1e-6)
