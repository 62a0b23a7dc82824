import numpy as np
import pytest
import reference
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from retire import RetireModel
from retire.design import problem

GRUNFELD = sm.datasets.grunfeld.load_pandas().data.assign(
    firm=lambda data: data.firm.factorize()[0], year=lambda data: data.year.astype(int)
)
MACRO = sm.datasets.macrodata.load_pandas().data.astype({"year": int, "quarter": int})
DATA = {
    "grunfeld": ("invest ~ value + capital", GRUNFELD, ["firm", "year"]),
    "macrodata": ("realinv ~ realgdp + tbilrate + infl", MACRO, ["year", "quarter"]),
}
SETTINGS = [
    *((name, {}) for name in ("HC0", "HC1", "HC2", "HC3")),
    ("cluster", {"groups": 1}),
    ("cluster", {"groups": 1, "use_correction": False, "df_correction": False}),
    ("cluster", {"groups": 2}),
    ("HAC", {"maxlags": 4}),
    ("HAC", {"maxlags": 0, "use_correction": True}),
    ("HAC", {"maxlags": 2, "kernel": "uniform"}),
]


@pytest.mark.parametrize("name", DATA)
@pytest.mark.parametrize(("cov_type", "cov_kwds"), SETTINGS)
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("use_t", [False, True])
@pytest.mark.filterwarnings("ignore::retire.FewClustersWarning")
def test_least_squares_equals_ols_and_wls(name, cov_type, cov_kwds, weighted, use_t):
    formula, data, ways = DATA[name]
    if "groups" in cov_kwds:
        cov_kwds = {**cov_kwds, "groups": data[ways[: cov_kwds["groups"]]].to_numpy().squeeze()}
    weights = reference.random_weights(len(data)) if weighted else None
    peer = smf.wls(formula, data, weights=weights) if weighted else smf.ols(formula, data)
    theirs = peer.fit(cov_type=cov_type, cov_kwds=dict(cov_kwds), use_t=use_t)
    model = smf.retire(formula, data, gamma=np.inf, weights=weights)
    for ours in (
        model.fit(cov_type=cov_type, cov_kwds=cov_kwds, use_t=use_t),
        model.fit().get_robustcov_results(cov_type, use_t, **cov_kwds),
    ):
        assert_allclose(ours.cov_params(), theirs.cov_params(), 1e-8)
        assert_allclose(ours.conf_int(0.1), theirs.conf_int(0.1), 1e-8)
        assert_allclose(ours.pvalues, theirs.pvalues, 1e-6)
        assert ours.cov_type == cov_type


@pytest.mark.parametrize("loss", ["huber", "log_cosh"])
@pytest.mark.parametrize("cov_type", ["bahadur", "HC0", "HC3"])
@pytest.mark.filterwarnings("ignore::retire.ClippingWarning")
def test_the_sandwich_with_clipped_rows(loss, cov_type):
    (exog, endog), weights = reference.sample(), reference.random_weights(200)
    fit = RetireModel(endog, exog, 0.8, 1.5, loss, weights).fit(cov_type=cov_type)

    def score(shift):
        return weights * reference.score(fit.resid + shift, 0.8, 1.5, loss)

    curvature = (score(1e-6) - score(-1e-6)) / 2e-6
    if cov_type == "bahadur":
        curvature = weights * reference.side(fit.resid, 0.8)
    bread = np.linalg.inv(exog.T * curvature @ exog)
    leverage = curvature * (exog @ bread * exog).sum(axis=1) * (cov_type == "HC3")
    meat = exog.T * (score(0) / (1 - leverage)) ** 2 @ exog
    assert_allclose(fit.cov_params(), bread @ meat @ bread, 1e-6)


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize(
    ("cov_type", "cov_kwds"),
    [("HAC", {"maxlags": 30}), ("HC3", {}), ("cluster", {"groups": np.arange(200) // 7})],
)
def test_blocks_of_rows_and_memory_order_change_nothing(monkeypatch, order, cov_type, cov_kwds):
    exog, endog = reference.sample()
    theirs = sm.OLS(endog, exog).fit(cov_type=cov_type, cov_kwds=dict(cov_kwds))
    monkeypatch.setattr(problem, "_BLOCK_ENTRIES", 60)
    ours = RetireModel(endog, exog.copy(order), gamma=np.inf).fit("newton", cov_type, cov_kwds)
    assert_allclose(ours.cov_params(), theirs.cov_params(), 1e-8)


def test_groups_follow_subsets_and_dropped_rows_in_every_form(frame):
    frame.loc[[2, 50], "x"], frame["label"] = np.nan, -frame.firm
    frame.loc[2, "label"] = np.nan  # harmless, as the row is dropped
    frame["year"], chosen = frame.index % 40, frame.z > 1.3
    clean = frame[chosen].dropna()
    model = smf.retire("y ~ x + z", frame, subset=chosen)

    def errors(model, groups):
        return model.fit(cov_type="cluster", cov_kwds={"groups": groups}).bse

    one = errors(smf.retire("y ~ x + z", clean), clean.firm.to_numpy())
    two = errors(smf.retire("y ~ x + z", clean), clean[["firm", "year"]].to_numpy())
    shuffled = frame.sample(frac=1, random_state=0)
    for groups in (
        *("firm", "label", ["firm"], shuffled.firm, frame.firm.astype(str).tolist()),
        *(frame.firm.to_numpy(), frame.firm[chosen].to_numpy(), clean.firm.astype("category")),
    ):
        assert_allclose(errors(model, groups), one, 1e-12)
    for groups in (["firm", "year"], shuffled[["firm", "year"]], (frame.firm.to_numpy(), "year")):
        assert_allclose(errors(model, groups), two, 1e-12)


@pytest.mark.filterwarnings("ignore::retire.FewClustersWarning")
def test_a_negative_two_way_variance_is_repaired_with_a_warning():
    first, second = np.arange(64) % 2, np.arange(64) // 2 % 2
    endog = (first == second) + np.random.default_rng(0).normal(0, 0.01, 64)
    with pytest.warns(UserWarning, match="negative variance"):
        fit = RetireModel(endog, np.ones(64)).fit("newton", "cluster", {"groups": (first, second)})
    assert np.isfinite(fit.bse).all()


def test_undefined_covariances_are_errors():
    exog, endog = reference.sample(50)
    exog[:, 4] = np.arange(50) == 0
    with pytest.raises(ValueError, match="leverage 1"):
        RetireModel(endog, exog).fit(cov_type="HC3")
    exog[1, 4], endog[:2] = 1, (-1e3, 1e3)
    with pytest.raises(ValueError, match="not clipped"):
        RetireModel(endog, exog).fit(cov_type="HC0")


def test_wald_tests_and_predictions_equal_statsmodels(frame):
    formula = "y ~ x + z + C(g) + x:z"
    ours = smf.retire(formula, frame, gamma=np.inf).fit()
    theirs = smf.ols(formula, frame).fit(cov_type="HC0")
    assert_allclose(*(fit.t_test("x = z + 3").summary_frame() for fit in (ours, theirs)), 1e-8)
    joint = (fit.wald_test("x = 2, z + 1 = 0", scalar=True) for fit in (ours, theirs))
    assert_allclose(*([test.statistic, test.pvalue] for test in joint), 1e-8)
    assert_allclose(*(fit.f_test(np.eye(6)[4:]).pvalue for fit in (ours, theirs)), 1e-8)
    by_term = (
        fit.wald_test_terms(combine_terms=["x"], scalar=True).table for fit in (ours, theirs)
    )
    assert_allclose(*by_term, 1e-7)
    pairs = (fit.t_test_pairwise("C(g)").result_frame.iloc[:, :6] for fit in (ours, theirs))
    assert_allclose(*pairs, 1e-8)
    predicted, expected = (
        fit.get_prediction(frame[5:9]).summary_frame(0.2) for fit in (ours, theirs)
    )
    assert_allclose(predicted, expected[predicted.columns], 1e-8)
    assert predicted.index.equals(frame.index[5:9])


def test_joint_tests_and_prediction_errors_ignore_the_columns_units():
    exog, endog = reference.sample()
    odd = exog * [1, 1e8, 1e-8, 1, 1] + [0, 0, 0, 1e8, 0]
    plain, scaled = (RetireModel(endog, x, 0.7).fit() for x in (exog, odd))
    tests = (fit.wald_test(np.eye(5)[1:]).statistic for fit in (plain, scaled))
    assert_allclose(*tests, 1e-6)
    assert_allclose(scaled.get_prediction().se_mean, plain.get_prediction().se_mean, 1e-5)
