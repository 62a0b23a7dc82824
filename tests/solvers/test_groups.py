"""Penalties on groups, against CVXPY and the optimality conditions in NumPy."""

import pickle

import numpy as np
import pandas as pd
import pytest
import reference
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

from retire import RetireModel

pytestmark = pytest.mark.filterwarnings("ignore::retire.ClippingWarning")
LABELS = np.array([0, 1, 1, 2, 1, 3, 3, 3, 3, 4, 5, 5, 2])


def _sample(n=120, d=12, seed=0):
    exog, endog = reference.sample(n, d, seed)
    exog[:, 2:] += 0.7 * exog[:, 1:-1]
    return exog * np.r_[1, np.geomspace(0.2, 5, d)], endog


def _roots(exog, labels, weights, standardize):
    """For each group but the constant's: its columns, and R such that its norm is that of R b."""
    centred = reference.column_scales(exog, weights)[0]
    shares = np.ones(len(exog)) / len(exog) if weights is None else weights / weights.sum()
    for label in np.unique(labels[1:]):
        at = np.flatnonzero(labels == label)
        _, lengths, axes = np.linalg.svd(centred[:, at] * shares[:, None] ** 0.5, False)
        real = lengths > 1e-9 * lengths[0]
        yield at, (lengths[:, None] * axes)[real] if standardize else np.eye(len(at))


def group_kkt(fit, exog, labels, standardize=True, L1_wt=1.0):
    """The largest violation of a group, over the scores' and its columns' root mean square."""
    model, steps = fit.model, np.asarray(fit.step_params)
    psi = reference.score(model.endog - exog @ steps[-1], fit.tau, fit.gamma, model.loss)
    centred, scale = reference.column_scales(exog, model.weights)
    pull = np.average(centred * psi[:, None], 0, model.weights)
    worst = abs(pull[0])
    for at, root in _roots(exog, labels, model.weights, standardize):
        before = np.linalg.norm(root @ steps[-2, at]) if len(steps) > 1 else 0.0
        level = reference.penalty_slope(fit.penalty, before, fit.alpha * L1_wt * len(at) ** 0.5)
        coef = root @ steps[-1, at]
        net = np.linalg.pinv(root).T @ pull[at] - fit.alpha * (1 - L1_wt) * coef
        if coef.any():
            net -= level * coef / np.linalg.norm(coef)
        else:
            net *= max(1 - level / max(np.linalg.norm(net), 1e-300), 0)
        worst = max(worst, np.linalg.norm(net / (1 if standardize else scale[at])))
    return worst / np.average(psi**2, weights=model.weights) ** 0.5


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("L1_wt", [1, 0.6])
@pytest.mark.parametrize("n", [120, 10])
def test_the_group_lasso_equals_cvxpys(standardize, L1_wt, n):
    (exog, endog), weights = _sample(n), reference.random_weights(n)
    factors, alpha = np.array([1, 1, 0.5, 2, 0, 1])[LABELS], 0.06

    def penalty(cp, params):
        return alpha * sum(
            factors[at[0]] * L1_wt * len(at) ** 0.5 * cp.norm(root @ params[at])
            + factors[at[0]] * (1 - L1_wt) * cp.sum_squares(root @ params[at]) / 2
            for at, root in _roots(exog, LABELS, weights, standardize)
        )

    expected = reference.convex_fit(exog, endog, 0.8, 1.5, weights=weights, more=penalty)
    options = {"penalty_weights": factors, "standardize": standardize, "L1_wt": L1_wt, "tol": 1e-9}
    for matrix in exog, sparse.csr_matrix(exog):
        model = RetireModel(endog, matrix, 0.8, 1.5, weights=weights)
        fit = model.fit_regularized(alpha, penalty="l1", penalty_groups=LABELS, **options)
        assert_allclose(fit.params, expected, atol=2e-5)
    assert n < 100 or 0 < len(fit.active_groups) < 5


@pytest.mark.parametrize("penalty", ["l1", "scad", "mcp", "capped_l1"])
@pytest.mark.parametrize("loss", reference.LOSSES)
def test_every_path_point_meets_the_conditions(penalty, loss):
    exog, endog = _sample()
    model = RetireModel(endog, exog, 0.8, loss=loss)
    path = model.fit_path(n_alphas=12, penalty=penalty, penalty_groups=LABELS)
    assert max(group_kkt(path.at(alpha), exog, LABELS) for alpha in path.alphas) < 1e-6
    assert path.n_active[0] == 1 and path.n_active[-1] == 13
    just_below = model.fit_regularized(0.98 * path.alphas[0], penalty="l1", penalty_groups=LABELS)
    assert len(just_below.active_groups) == 1


@pytest.mark.parametrize("storage", [np.asarray, sparse.csc_array])
def test_a_wide_path_too_large_to_factor(storage):
    exog, endog = reference.sample(300, 1500)
    labels = np.r_[0, 1 + np.arange(1500) // 5]
    model = RetireModel(endog, storage(exog), 0.8)
    path = model.fit_path(n_alphas=8, penalty="l1", penalty_groups=labels)
    assert path.n_active[-1] > 500
    assert max(group_kkt(path.at(alpha), exog, labels) for alpha in path.alphas) < 1e-6


@given(
    seed=st.integers(0, 10**6),
    n=st.sampled_from([8, 40, 150]),
    tau=st.floats(0.05, 0.95),
    gamma=st.sampled_from([0.3, 3.0, np.inf]),
    alpha=st.floats(1e-3, 0.5),
    options=st.fixed_dictionaries(
        {"standardize": st.booleans(), "L1_wt": st.sampled_from([1, 0.5, 0])}
    ),
    penalty=st.sampled_from(["l1", "scad"]),
)
def test_random_groupings(seed, n, tau, gamma, alpha, options, penalty):
    exog, endog = _sample(n, 20, seed)
    labels = np.r_[0, np.random.default_rng(seed).integers(1, 9, 20)]
    model = RetireModel(endog, exog, tau, gamma)
    fit = model.fit_regularized(alpha, penalty=penalty, penalty_groups=labels, **options)
    assert fit.converged
    assert fit.solution.exact or group_kkt(fit, exog, labels, **options) < 1e-6


def test_groups_of_one_column_are_the_plain_penalty():
    model = RetireModel(*_sample()[::-1], 0.8)
    assert (model.fit_path(penalty_groups=range(13)).params == model.fit_path().params).all()


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("n_levels", [6, 70])
def test_a_factors_coding_changes_no_fitted_value(is_sparse, n_levels):
    generator, n = np.random.default_rng(0), 700
    data = pd.DataFrame({name: generator.integers(n_levels, size=n) for name in "gh"})
    data["x"] = generator.uniform(size=n)
    data["y"] = 2 * np.sin(data.g) + np.sin(6 * data.x) + generator.lognormal(size=n)
    first, *others = (
        smf.retire(f"y ~ {g} + C(h) + bs(x, df=4)", data, tau=0.8, sparse=is_sparse).fit_path(
            [0.1, 0.04, 0.005], penalty_groups="terms", tol=1e-9
        )
        for g in ("C(g)", "C(g, Treatment(3))", "C(g, Sum)")
    )
    assert len(set(first.n_active)) > 1
    for other in others:
        assert_allclose(other.predict(), first.predict(), atol=1e-6)


def test_rank_deficient_and_constant_groups():
    exog, endog = _sample()
    exog[:, 6], exog[:, 10], exog[:, 11] = exog[:, 5] - 2 * exog[:, 7], 3, 0
    fit = RetireModel(endog, exog, 0.8).fit_regularized(0.005, penalty_groups=LABELS)
    kept = LABELS != 5
    assert list(fit.active_groups) == [1, 2, 3, 4] and not fit.params[~kept].any()
    narrow = RetireModel(endog, exog[:, kept], 0.8, fit.gamma)
    same = narrow.fit_regularized(0.005, penalty_groups=LABELS[kept])
    assert group_kkt(same, exog[:, kept], LABELS[kept]) < 1e-6
    assert_allclose(fit.predict(), same.predict(), atol=1e-3)


def test_powers_of_a_year_select_as_their_orthogonal_form_does():
    generator = np.random.default_rng(0)
    year, x = generator.uniform(1980, 2020, 300), generator.normal(size=300)
    endog = np.sin(year / 6) + x + generator.normal(size=300)
    raw, centred = (
        RetireModel(endog, np.column_stack([t**0, t, t**2, t**3, x]), 0.8)
        .fit_regularized(0.02, penalty_groups=[0, 1, 1, 1, 2])
        .predict()
        for t in (year, year - 2000)
    )
    assert_allclose(raw, centred, atol=1e-5)


def test_results_speak_of_terms_and_survive_saving(frame, pyplot):
    model = smf.retire("y ~ x + g + C(k) + bs(z, df=4)", frame)
    path = model.fit_path([0.5, 0.12, 0.0], penalty_groups="terms")
    fit = path.at(0.12)
    spline = model.exog[:, -4:] @ fit.params.to_numpy()[-4:]
    assert fit.group_norms["bs(z, df=4)"] == pytest.approx(spline.std())
    assert "C(k)" not in fit.active_groups and "g" in fit.active_groups
    for result in path, fit:
        text = result.summary().as_text()
        result.remove_data()
        assert pickle.loads(pickle.dumps(result)).summary().as_text() == text
    assert "Selected terms: 2 of 4" in " ".join(text.split())
    legend = path.plot().axes[0].get_legend()
    assert {each.get_text() for each in legend.get_texts()} == {"x", "g", "C(k)", "bs(z, df=4)"}


def test_cross_validation_with_a_level_that_a_fold_lacks(frame):
    frame.loc[0, "g"] = "rare"
    fit = smf.retire("y ~ x + g + C(k)", frame).fit_cv(4, penalty_groups="terms", rule="1se")
    again = fit.model.fit_regularized(fit.alpha, penalty_groups={"g": 1, "C(k)": 2})
    assert fit.converged and fit.params.equals(again.params)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty_groups": [0, 1]}, "needs 4 labels"),
        ({"penalty_groups": "term"}, "penalty_groups"),
        ({"penalty_groups": [0, 1, None, 2]}, r"no label for 'g\[T.c\]'"),
        ({"penalty_groups": {"h": 1}}, "unknown term 'h'"),
        ({"penalty_groups": "terms", "penalty_weights": [1, 1, 2, 1]}, "within the group 'g'"),
    ],
)
def test_bad_groups_are_named(frame, options, message):
    with pytest.raises(ValueError, match=message):
        smf.retire("y ~ g + x", frame).fit_regularized(0.1, **options)
