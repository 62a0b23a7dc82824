"""Smooth fits against mgcv, CVXPY and SciPy's splines, and their invariances."""

import io
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import reference
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, interpolate, sparse


def _axes(fit, k=0):
    return fit.model.dataset.smooths[k].spline.axes


def _basis(axis, values):
    """SciPy's B-splines on the fit's knots, and their penalty by quadrature."""
    splines = interpolate.BSpline(axis.knots, np.eye(axis.k), 3)
    bends = integrate.quad_vec(
        lambda u: np.outer(splines(u, 2), splines(u, 2)), 0, 1, points=axis.knots[4:-4]
    )[0]
    return splines((np.asarray(values) - axis.low) / (axis.high - axis.low)), bends


def _convex(exog, endog, tau, gamma, penalty, rising=None, weights=None, groups=()):
    cp = pytest.importorskip("cvxpy")
    b, shares = cp.Variable(exog.shape[1]), np.ones(len(endog)) if weights is None else weights
    resid, (values, axes) = np.asarray(endog) - exog @ b, np.linalg.eigh(penalty)
    loss = tau * cp.huber(cp.pos(resid), gamma) + (1 - tau) * cp.huber(cp.neg(resid), gamma)
    total = (
        loss @ np.asarray(shares / shares.sum()) / 2
        + cp.sum_squares((axes * values.clip(0) ** 0.5).T @ b) / 2
    )
    total += sum(cp.norm(own @ b) for own in groups)
    cp.Problem(cp.Minimize(total), [] if rising is None else [rising @ b >= 0]).solve(
        "CLARABEL", **({} if groups else {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11})
    )
    return b.value


@pytest.mark.skipif(shutil.which("Rscript") is None, reason="needs R, with mgcv")
def test_least_squares_equals_mgcv_with_the_same_knots(curves, tmp_path):
    fit = smf.retire(
        "y ~ s(x, k=12, smoothing=1e-5) + s(z, smoothing=1e-6) + v", curves, gamma=np.inf
    ).fit()
    curves.assign(
        x=(curves.x - curves.x.min()) / np.ptp(curves.x),
        z=(curves.z - curves.z.min()) / np.ptp(curves.z),
    ).to_csv(tmp_path / "d.csv")
    knots = [
        ", ".join(map(repr, [-3, -2, -1, *_axes(fit, k)[0].knots[3:-3].tolist(), 2, 3, 4]))
        for k in (0, 1)
    ]
    # Our loss is the sum of squares over 4 n, and our penalty is halved.
    script = f"""library(mgcv); fit <- gam(y ~ s(x, bs="bs", k=12) + s(z, bs="bs", k=20) + v,
        data=read.csv("d.csv"), knots=list(x=c({knots[0]}), z=c({knots[1]})), sp=800 * c(1e-5,
        1e-6), control=list(scalePenalty=FALSE))
        write(c(sum(fit$edf), coef(fit)[1], fitted(fit)), "", 1)"""
    (tmp_path / "fit.R").write_text("options(digits=15)\n" + script)
    found = subprocess.run(
        ["Rscript", "fit.R"], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    expected = np.r_[fit.smooths.edf.sum() + 2, fit.params.Intercept, fit.fittedvalues]
    assert_allclose(np.loadtxt(io.StringIO(found.stdout)), expected, atol=1e-5)


@pytest.mark.parametrize("tau", [0.1, 0.5, 0.9])
@pytest.mark.parametrize("monotone", [None, "increasing", "decreasing"])
def test_a_given_smoothing_equals_cvxpy(curves, engine, tau, monotone):
    formula = f"y ~ s(x, k=12, smoothing=1e-5, monotone={monotone!r}) + v"
    fit = smf.retire(formula, curves, tau=tau, gamma=1.0, weights="w").fit(cov_type="HC0")
    basis, bends = _basis(*_axes(fit), curves.x)
    exog, sign = np.c_[basis, curves.v], -1 if monotone == "decreasing" else 1
    rising = monotone and sign * np.diff(np.eye(13)[:12], axis=0)
    expected = _convex(exog, curves.y, tau, 1.0, np.pad(1e-5 * bends, (0, 1)), rising, curves.w)
    assert fit.converged and sparse.issparse(fit.model.exog)
    assert_allclose(fit.fittedvalues, exog @ expected, atol=2e-5)
    assert not monotone or (sign * np.diff(fit.partial_effect().effect) > -1e-12).all()


def test_a_monotone_curve_against_the_data_is_flat(curves):
    fit = smf.retire("y ~ s(v, monotone='decreasing')", curves, tau=0.8).fit()
    assert fit.converged and np.ptp(fit.fittedvalues) < 1e-9
    assert fit.smooths.edf.item() == pytest.approx(0, abs=1e-3)


def test_the_choice_maximises_the_restricted_likelihood_and_sets_the_covariance(curves):
    fit = smf.retire("y ~ s(x, k=12, adaptive=False) + v", curves, gamma=np.inf).fit(cov_type="HC0")
    (basis, bends), resid = _basis(*_axes(fit), curves.x), fit.resid.to_numpy()
    exog, bends = np.c_[basis, curves.v], np.pad(bends, (0, 1))
    chosen, variance = (
        800 * fit.smooths.smoothing.item(),
        resid @ resid / (398 - fit.smooths.edf.item()),
    )

    def deviance(strength):
        hessian = exog.T @ exog + strength * bends
        gain = curves.y @ exog @ np.linalg.solve(hessian, curves.y @ exog)
        return np.linalg.slogdet(hessian)[1] - 10 * np.log(strength) - gain / variance

    assert deviance(chosen) < min(deviance(1.01 * chosen), deviance(0.99 * chosen))
    moves = exog @ np.linalg.inv(exog.T @ exog + chosen * bends)
    middle = exog.T * resid**2 @ exog + variance * chosen * bends
    assert_allclose(fit.get_prediction().se ** 2, (moves @ middle * moves).sum(axis=1), 1e-5)


def test_the_reported_smoothing_gives_the_same_curve(curves):
    fit = smf.retire("y ~ s(z) + v", curves, tau=0.8).fit()
    again = smf.retire(
        f"y ~ s(z, smoothing={fit.smooths.smoothing.item()}, adaptive=True) + v", curves, tau=0.8
    ).fit()
    assert_allclose(again.fittedvalues, fit.fittedvalues, atol=1e-6)


@settings(max_examples=12)
@given(
    st.integers(-6, 6),
    st.integers(-6, 6),
    st.sampled_from([-1, 1]),
    st.sampled_from(["s(x) + s(z)", "s(x, z, k=5)", "s(z, by=x)"]),
)
def test_units_and_origins_change_nothing(x_power, y_power, sign, terms):
    generator = np.random.default_rng(0)
    data = pd.DataFrame({"x": generator.random(300), "z": generator.lognormal(size=300)})
    data["y"] = np.sin(6 * data.x) * np.log1p(data.z) + generator.normal(size=300) / 3
    moved = data.assign(
        x=data.x * 10.0**x_power,
        z=sign * (data.z + 50) * 10.0**x_power,
        y=(data.y - 30) * 10.0**y_power,
    )
    ours, theirs = (smf.retire(f"y ~ {terms}", each, tau=0.8).fit() for each in (data, moved))
    assert_allclose(theirs.fittedvalues / 10.0**y_power + 30, ours.fittedvalues, atol=1e-4)
    assert_allclose(theirs.smooths[["edf", "p_value"]], ours.smooths[["edf", "p_value"]], atol=2e-3)


@pytest.mark.parametrize("tau", [0.1, 0.5, 0.9])
@pytest.mark.filterwarnings("ignore::retire.ClippingWarning")
def test_five_gross_values_do_little_harm(tau):
    generator = np.random.default_rng(1)
    data = pd.DataFrame({"x": generator.random(1000)})
    data["y"] = np.sin(6 * data.x) + generator.normal(size=1000) / 2
    spoilt = data.assign(y=data.y + 1e3 * (data.index < 5))
    clean, dirty = (smf.retire("y ~ s(x)", each, tau=tau).fit() for each in (data, spoilt))
    assert list(dirty.outliers) == [0, 1, 2, 3, 4]
    assert np.std(dirty.fittedvalues - np.sin(6 * data.x)) < 2 * np.std(
        clean.fittedvalues - np.sin(6 * data.x)
    )


def test_a_cyclic_curve_repeats_smoothly(curves):
    data = curves.assign(hour=(curves.x * 24).astype(int))
    data["y"] = np.sin(data.hour * np.pi / 12) + data.v / 10
    fit = smf.retire("y ~ s(hour, k=10, cyclic=(0, 24))", data).fit()
    hours = np.array([-0.5, 0, 0.5, 23.5, 24, 24.5, 240])
    found = fit.predict({"hour": hours}).to_numpy()
    assert_allclose(found[3:], found[[0, 1, 2, 1]])
    assert_allclose(found, np.sin(hours * np.pi / 12), atol=0.04)
    with pytest.warns(UserWarning, match=r"pass cyclic=\(0, 24\)"):
        smf.retire("y ~ s(hour, cyclic=True)", data)


def test_each_level_of_by_has_its_own_curve(curves, engine):
    term = "s(x, smoothing=1e-4{})"
    fit = smf.retire(f"y ~ g + {term.format(', by=g')}", curves, tau=0.7, gamma=2.0).fit()
    for _, own in curves.groupby("g"):
        alone = smf.retire(f"y ~ {term.format('')}", own, tau=0.7, gamma=2.0).fit()
        assert_allclose(fit.predict(own), alone.fittedvalues, atol=1e-7)
    assert fit.partial_effect("x").g.unique().tolist() == ["a", "b"]
    with pytest.warns(UserWarning, match=r"add \+ g to the formula"):
        smf.retire("y ~ s(x, by=g)", curves)


def test_a_numeric_by_is_a_varying_slope_and_a_surface_may_have_empty_corners(curves):
    data = curves.assign(y=curves.v * np.cos(3 * curves.x) + curves.w / 10)
    effect = smf.retire("y ~ s(x, by=v)", data).fit().partial_effect()
    assert_allclose(effect.effect, np.cos(3 * effect.x), atol=0.04)
    data = curves.assign(u=curves.x + curves.v / 10)
    truth = np.sin(4 * data.x) * data.u
    for terms in "s(x, u)", "s(x, u) + firm + I(firm + 1e-4 * z)", "s(x, u) | firm":
        fit = smf.retire(f"y ~ {terms}", data.assign(y=truth + (data.w - 1.25) / 10)).fit()
        assert fit.converged and np.std(fit.fittedvalues - truth) < 0.02


def test_predictions_go_on_linearly_and_warn_when_far_out(curves):
    fit = smf.retire("y ~ s(x)", curves).fit()
    for edge, sign in (curves.x.max(), 1), (curves.x.min(), -1):
        steps = np.array([-1e-6, 0, 0.05, 0.1])
        slopes = np.diff(fit.predict({"x": edge + sign * steps})) / np.diff(steps)
        assert_allclose(slopes, slopes[0], 1e-3)
    with pytest.warns(UserWarning, match="'s.x.' goes on as a straight line.*1 of the new rows"):
        assert fit.predict({"x": [3, np.nan]}).isna().tolist() == [False, True]


@pytest.mark.parametrize("loss", reference.LOSSES)
def test_every_loss_meets_its_optimality_conditions(curves, loss):
    fit = smf.retire("y ~ s(x, smoothing=1e-5)", curves, tau=0.8, loss=loss).fit()
    basis, bends = _basis(*_axes(fit), curves.x)
    coef = np.linalg.lstsq(basis, fit.fittedvalues, rcond=None)[0]
    pull = reference.score(fit.resid.to_numpy(), 0.8, fit.gamma, loss) @ basis / 400
    assert_allclose(pull, 1e-5 * bends @ coef, atol=1e-7)


@pytest.mark.parametrize("standardize", [True, False])
def test_a_penalised_fit_takes_a_smooth_whole_and_equals_cvxpy(curves, standardize):
    model = smf.retire(
        "y ~ s(x, k=8, smoothing=1e-5) + s(w, k=8, smoothing=1e-5)", curves, tau=0.7, gamma=2.0
    )
    fit = model.fit_regularized(0.02, penalty="l1", standardize=standardize)
    parts = [_basis(*_axes(fit, k), curves[name]) for k, name in enumerate("xw")]
    exog = np.hstack([np.ones((400, 1)), *(basis - basis.mean(axis=0) for basis, _ in parts)])
    penalty = sparse.block_diag([[[0]], *(1e-5 * bends for _, bends in parts)]).toarray()
    norms = [0.02 * (7 / 400) ** 0.5 * exog * (np.arange(-1, 16) // 8 == k) for k in (0, 1)]
    assert_allclose(
        fit.fittedvalues, exog @ _convex(exog, curves.y, 0.7, 2.0, penalty, groups=norms), atol=3e-4
    )
    assert list(fit.active_groups) == ["s(x, k=8, smoothing=1e-5)"]
