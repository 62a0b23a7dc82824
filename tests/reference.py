"""The definitions in docs/method.md in plain NumPy and CVXPY, sharing no code with retire."""

import warnings

import numpy as np
import pytest
from scipy import optimize

ROOT2 = np.sqrt(2)
# name: (l, l')
SHAPES = {
    "huber": (
        lambda u: np.where(abs(u) <= 1, u**2 / 2, abs(u) - 1 / 2),
        lambda u: np.clip(u, -1, 1),
    ),
    "pseudo_huber": (lambda u: np.sqrt(1 + u**2) - 1, lambda u: u / np.sqrt(1 + u**2)),
    "log_cosh": (lambda u: np.logaddexp(u, -u) - np.log(2), np.tanh),
    "smooth_huber3": (
        lambda u: np.where(abs(u) <= 1, u**2 / 2 - abs(u) ** 3 / 6, abs(u) / 2 - 1 / 6),
        lambda u: np.where(abs(u) <= 1, u - u * abs(u) / 2, np.sign(u) / 2),
    ),
    "smooth_huber4": (
        lambda u: np.where(abs(u) <= ROOT2, u**2 / 2 - u**4 / 24, 2 * ROOT2 / 3 * abs(u) - 1 / 2),
        lambda u: np.where(abs(u) <= ROOT2, u - u**3 / 6, 2 * ROOT2 / 3 * np.sign(u)),
    ),
}
LOSSES = list(SHAPES)
METHODS = ["newton", "bfgs", "sncd"]


def side(resid, tau):
    return np.abs(tau - (resid < 0))


def loss(resid, tau, gamma, name="huber"):
    shape = resid**2 / 2 if gamma == np.inf else gamma**2 * SHAPES[name][0](resid / gamma)
    return side(resid, tau) * shape


def score(resid, tau, gamma, name="huber"):
    return side(resid, tau) * (resid if gamma == np.inf else gamma * SHAPES[name][1](resid / gamma))


def quantile(values, level, weights=None):
    if weights is None:
        return np.quantile(values, level)
    order = np.argsort(values)
    edges = np.r_[0, np.cumsum(weights[order] / weights.mean())]
    start = (len(values) - 1) * level
    return np.diff(edges.clip(start, start + 1)) @ values[order]


def gamma_rule(rule, resid, endog, tau, n_slopes, weights=None):
    def mad(v):
        return quantile(abs(v - quantile(v, 0.5, weights)), 0.5, weights) / 0.67449

    n = len(resid)
    c = np.sqrt(n / np.log(n * max(n_slopes, 1)))
    papers = c * mad(side(resid, tau) * resid)
    if rule == "mad":
        return papers
    values, codes, counts = np.unique(endog, return_inverse=True, return_counts=True)
    shares = np.bincount(codes, weights) / (n if weights is None else weights.sum()) * (counts > 1)
    if shares.max() <= 0.25:
        return max(papers, min(quantile(abs(resid), 0.99, weights), c * mad(resid)))
    tie = values[shares.argmax()]
    other = endog != tie
    rest = None if weights is None else weights[other]
    scale = quantile(abs(endog[other] - tie), 0.5, rest) / 0.67449
    return max(papers, min(quantile(abs(resid[other]), 0.99, rest), c * scale))


def penalty_slope(name, size, level, a=None):
    if name == "scad":
        a = a or 3.7
        return np.where(size <= level, level, np.maximum(a * level - size, 0) / (a - 1))
    if name == "mcp":
        return np.maximum(level - size / (a or 3), 0)
    if name == "capped_l1":
        return np.where(size < (a or 3) * level, level, 0)
    return level + 0 * size


def column_scales(exog, weights=None, constant=True):
    """The columns, centred if the first is the constant, and their root mean squares."""
    columns = exog.copy()
    if constant:
        columns[:, 1:] -= np.average(exog[:, 1:], axis=0, weights=weights)
    return columns, np.sqrt(np.average(columns**2, axis=0, weights=weights))


def kkt_residual(fit, l1=0.0, l2=0.0, constant=True):
    """For a penalty sum(l1 |b| + l2 b^2 / 2) in the original units."""
    model, params = fit.model, np.asarray(fit.params)
    columns, rms = column_scales(model.exog, model.weights, constant)
    psi = score(model.endog - model.exog @ params, fit.tau, fit.gamma, model.loss)
    pull = np.average(columns * psi[:, None], axis=0, weights=model.weights) - l2 * params
    violation = np.where(params == 0, abs(pull) - l1, abs(pull - l1 * np.sign(params)))
    varies = rms > 1e-12 * abs(model.exog).max(axis=0)
    return max(violation[varies] / rms[varies]) / np.sqrt(np.average(psi**2, weights=model.weights))


def penalized_kkt(fit, standardize=True, L1_wt=1.0, constant=True):
    """The residual of the last reweighting step, from the coefficients of the one before."""
    steps = np.asarray(fit.step_params)
    unit = column_scales(fit.model.exog, fit.model.weights, constant)[1] if standardize else 1
    alpha = np.full(steps.shape[1], fit.alpha)
    alpha[0] *= not constant
    size = abs(steps[-2]) * unit if len(steps) > 1 else 0 * alpha
    l1 = penalty_slope(fit.penalty, size, alpha * L1_wt) * unit
    return kkt_residual(fit, l1, alpha * (1 - L1_wt) * unit**2, constant)


def rule_at(fit):
    model = fit.model
    slopes = model.exog.shape[1] - model.k_constant
    resid = model.endog - model.exog @ np.asarray(fit.params)
    return gamma_rule(model.gamma, resid, model.endog, fit.tau, slopes, model.weights)


def gamma_is_right(fit, tolerance):
    """Gamma equals its rule, or "auto" has raised it as far as its second stage should."""
    if fit.model.gamma == "auto" and fit.gamma != pytest.approx(rule_at(fit), tolerance):
        if hasattr(fit, "bse"):
            return fit.gamma == pytest.approx(second_stage(fit.model).gamma, 1e-5)
        return Tail(fit).wanted_gamma() == fit.gamma
    return fit.gamma == pytest.approx(rule_at(fit), tolerance)


def _sizes(values, least):
    sizes = np.r_[np.sort(abs(values))[::-1], 0]
    return sizes[: np.count_nonzero(sizes > least) + 1]


def _above_gap(sizes, most):
    rank = np.arange(1, len(sizes))
    is_gap = sizes[:-1] > np.maximum(np.exp(4 / rank), 2) * sizes[1:]
    return rank[is_gap & (rank <= most)].max(initial=0)


def _sibling(model, tau, gamma):
    """The first stage alone, or the fit at a fixed gamma."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        twin = type(model)(model.endog, model.exog, tau, gamma, model.loss, model.weights)
        return twin.fit(cov_type="bahadur")


class Judgement:
    """Which rows are outliers, and how far the others count, given a first-stage fit."""

    def __init__(self, first):
        model, judge, resid = first.model, first, np.asarray(first.resid)
        n, weights = len(resid), model.weights
        mean = np.average(resid, weights=weights)
        has_left = np.mean(abs(resid - mean) < abs(mean) / 2) > 2 / 3
        gaps = (_above_gap(_sizes(resid - center, first.gamma), n / 2) for center in (0, mean))
        if first.tau != 0.5 and (has_left or any(gaps)):
            judge = _sibling(model, 0.5, model.gamma)
        fitted, least = judge.fittedvalues, min(first.gamma, judge.gamma)
        mean = np.average(fitted, weights=weights)
        spread = np.sqrt(np.average((fitted - mean) ** 2, weights=weights))
        distance = np.minimum(abs(model.endog - mean), abs(fitted - mean))
        self.reach = np.maximum(distance / (1.5 * spread), 1)
        sizes = _sizes(judge.resid, least)
        count = _above_gap(sizes, n / 4)
        bound = max(2 * sizes[count], least) if count else np.inf
        self.is_outlier = abs(judge.resid) > bound * self.reach
        self.cut = max(sizes[min(count + 1, len(sizes) - 1)], first.gamma)


class TermTail:
    """The second stage's view of an unpenalised fit: each coefficient, and then the level."""

    def __init__(self, fit, judgement):
        self.fit, self.judged, model = fit, judgement, fit.model
        self.resid, exog = np.asarray(fit.resid), model.exog
        weights = np.ones(len(exog)) if model.weights is None else model.weights
        hessian = exog.T * (weights * side(self.resid, fit.tau)) @ exog
        loads = np.column_stack([exog @ np.linalg.inv(hessian), np.ones(len(exog))])
        loads *= weights[:, None]
        self.loads = loads / np.linalg.norm(loads * self._score(self.resid, fit.gamma), axis=0)

    def _score(self, resid, gamma):
        return score(resid, self.fit.tau, gamma, self.fit.model.loss)[:, None]

    def _losses(self, gamma, cut):
        counted = self.resid.clip(-cut * self.judged.reach, cut * self.judged.reach)
        lost = (self._score(counted, np.inf) - self._score(counted, gamma)) * self.loads
        return lost[~self.judged.is_outlier]

    def biases(self, gamma):
        return abs(self._losses(gamma, self.judged.cut).sum(axis=0))

    def drag(self, gamma):
        pulls = (self._score(self.resid, gamma) * self.loads)[self.judged.is_outlier]
        return max(*abs(pulls.sum(axis=0)), *np.linalg.norm(pulls, axis=0))

    def n_clipped(self, gamma):
        return np.count_nonzero((abs(self.resid) > gamma) & ~self.judged.is_outlier)

    def wanted_gamma(self):
        gamma, n = self.fit.gamma, len(self.resid)
        biases, ladder = self.biases(gamma), gamma * 2 ** (np.arange(200) / 2)
        is_firm = biases**2 >= 5 * (self._losses(gamma, self.judged.cut) ** 2).sum(axis=0)
        is_firm[-1] |= self.n_clipped(gamma) >= 20
        is_firm |= abs(self._losses(gamma, gamma).sum(axis=0)) > 0.25
        wanted = [gamma]
        if (is_firm & (biases > 1 + 1.5 * self.drag(gamma))).any():
            goals = ((g, max(0.25, 1.5 * self.drag(g))) for g in ladder)
            wanted.append(next(g for g, goal in goals if self.biases(g).max() <= goal))
        if self.n_clipped(gamma) > max(n / 5, 5):
            wanted.append(next(g for g in ladder if self.n_clipped(g) <= max(n / 20, 1)))
        return max(wanted)


def second_stage(model):
    """The fit that "auto" should end at."""
    fit = _sibling(model, model.tau, "resistant")
    judgement = Judgement(fit)
    while (gamma := TermTail(fit, judgement).wanted_gamma()) > fit.gamma:
        fit = _sibling(model, model.tau, gamma)
    return fit


class Tail:
    """The second stage's view of a penalised fit."""

    def __init__(self, fit):
        self.fit, model = fit, fit.model
        resid = model.endog - model.exog @ np.asarray(fit.params)
        self.weights = np.ones(len(resid)) if model.weights is None else model.weights
        sizes = np.r_[np.sort(abs(resid[abs(resid) > fit.gamma]))[::-1], fit.gamma]
        rank = np.arange(1, len(sizes))
        is_gap = np.log(sizes[:-1] / sizes[1:]) > np.maximum(4 / rank, np.log(2))
        count = rank[is_gap & (rank <= len(resid) / 4)].max(initial=0)
        cut = sizes[min(max(count, 1), len(sizes) - 1)]
        self.n_clipped = len(sizes) - 1 - count
        is_crowded = self.n_clipped > max(len(resid) / 5, 5)
        self.least_gamma = sizes[count + max(len(resid) // 20, 1)] if is_crowded else fit.gamma
        self.is_outlier = abs(resid) > sizes[count]
        self.resid = np.where(self.is_outlier, resid, resid.clip(-cut, cut))

    def shifts(self, gamma):
        """The signed bias, and the drag."""
        psi = self.weights * score(self.resid, self.fit.tau, gamma, self.fit.model.loss)
        lost = self.weights * score(self.resid, self.fit.tau, np.inf) - psi
        drag = max(abs(psi[self.is_outlier].sum()), np.linalg.norm(psi[self.is_outlier]))
        return np.array([lost[~self.is_outlier].sum(), drag]) / np.linalg.norm(psi)

    def is_firm(self):
        clipped = score(self.resid, self.fit.tau, self.fit.gamma, self.fit.model.loss)
        lost = (self.weights * (score(self.resid, self.fit.tau, np.inf) - clipped))[
            ~self.is_outlier
        ]
        return self.n_clipped >= 20 or 0 < 5 * lost @ lost <= lost.sum() ** 2

    def wanted_gamma(self):
        low = self.fit.gamma
        first, drag = self.shifts(low)
        if not self.is_firm() or abs(first) <= max(1, 1.2 * drag):
            return self.least_gamma

        def excess(gamma):
            bias, drag = self.shifts(gamma)
            return np.sign(first) * bias - max(0.1, 10 - 9 * abs(first), drag)

        while excess(2 * low) > 0:
            low *= 2
        return max(optimize.brentq(excess, low, 2 * low, xtol=1e-12), self.least_gamma)


def convex_fit(exog, endog, tau, gamma, l1=0.0, l2=0.0, weights=None, more=None):
    """The Huber fit by CVXPY. `more` gives a further penalty on the coefficients."""
    cp = pytest.importorskip("cvxpy")
    n, p = exog.shape
    params = cp.Variable(p)
    # Each residual is a sum of parts: above or below zero, within or beyond gamma.
    up, down, far_up, far_down = (cp.Variable(n, nonneg=True) for _ in range(4))
    slope = min(gamma, 1e3)
    rows = tau * (up**2 / 2 + slope * far_up) + (1 - tau) * (down**2 / 2 + slope * far_down)
    objective = (np.ones(n) if weights is None else weights / weights.mean()) @ rows
    objective += n * (l1 * np.ones(p)) @ cp.abs(params) + n * (l2 * np.ones(p)) @ params**2 / 2
    objective += n * more(cp, params) if more else 0
    parts = [endog - exog @ params == up - down + far_up - far_down]
    cp.Problem(cp.Minimize(objective), parts).solve(
        "CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-13
    )
    return params.value


def sample(n=200, d=4, seed=0, df=3):
    """A constant, normal covariates and t noise. The first three slopes are 1, -2 and 0.5."""
    generator = np.random.default_rng(seed)
    exog = np.column_stack([np.ones(n), generator.standard_normal((n, d))])
    params = np.r_[1, 1, -2, 0.5, np.zeros(d)][: d + 1]
    return exog, exog @ params + generator.standard_t(df, n)


def random_weights(n, seed=1):
    return np.random.default_rng(seed).uniform(0.2, 3, n)
