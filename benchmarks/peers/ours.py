"""retire through its public array interface, with defaults, model construction included."""

from functools import partial

import numpy as np

from benchmarks.harness import Contender, group_kkt, huber_score, kkt_residual, spreads
from retire import RetireModel


def _penalized_kkt(exog, endog, fit, standardize=True):
    scale = spreads(exog) if standardize else 1
    share = fit.penalty_settings.l1_share
    l1 = level = fit.alpha * share
    if fit.penalty == "scad":
        size = np.abs(fit.step_params[-2, 1:]) * scale
        l1 = np.clip((3.7 * level - size) / 2.7, 0, level)
    score = huber_score(endog - exog @ fit.params, fit.tau, fit.gamma)
    return kkt_residual(exog, score, fit.params, l1 * scale, (fit.alpha - level) * scale**2)


def _name(tau, gamma):
    return f"retire, tau {tau}" + f", {gamma}" * (gamma != "auto")


def default_path(exog, endog, tau, gamma="auto", **options):
    return Contender(
        _name(tau, gamma),
        lambda: RetireModel(endog, exog, tau, gamma).fit_path(**options),
        lambda fits: max(_penalized_kkt(exog, endog, fits.at(alpha)) for alpha in fits.alphas),
    )


def default_cv(exog, endog, tau):
    return Contender(
        f"retire, tau {tau}",
        lambda: RetireModel(endog, exog, tau).fit_cv(),
        partial(_penalized_kkt, exog, endog),
    )


def default_alphas(exog, endog, tau, **options):
    return RetireModel(endog, exog, tau).fit_path(**options).alphas


def path(exog, endog, tau):
    def kkt(fits):
        assert len(fits) == 50, "the peers fit 50 alphas, so this must too"
        return max(_penalized_kkt(exog, endog, fits.at(alpha)) for alpha in fits.alphas)

    return Contender(
        f"retire, tau {tau}",
        lambda: RetireModel(endog, exog, tau).fit_path(penalty="l1", alpha_min_ratio=0.01),
        kkt,
    )


def group_path(exog, endog, tau, size):
    labels = np.r_[-1, np.arange(exog.shape[1] - 1) // size]

    def kkt(fits):
        assert len(fits) == 50, "the peers fit 50 alphas, so this must too"
        return max(
            group_kkt(
                exog, huber_score(endog - exog @ b, tau, gamma), b, alpha * size**0.5, size, True
            )
            for alpha, b, gamma in zip(fits.alphas, fits.params, fits.gammas, strict=True)
        )

    return Contender(
        f"retire, tau {tau}",
        lambda: RetireModel(endog, exog, tau).fit_path(penalty="l1", penalty_groups=labels),
        kkt,
    )


def cv(exog, endog, tau, penalty, n_jobs=1, whole_grid=False):
    """SCAD's default grid stops where the fit saturates. `whole_grid` makes it fit all 50."""
    grid = None
    if whole_grid:
        grid = RetireModel(endog, exog, tau).fit_path(n_alphas=1).alphas * np.geomspace(1, 0.01, 50)

    def run():
        return RetireModel(endog, exog, tau).fit_cv(penalty=penalty, n_jobs=n_jobs, alphas=grid)

    name = f"retire {penalty}, tau {tau}, {len(run().cv.alphas)} alphas"
    return Contender(name + ", 2 cores" * (n_jobs == 2), run, partial(_penalized_kkt, exog, endog))


def _plain_kkt(exog, fit):
    return kkt_residual(exog, huber_score(fit.resid, fit.tau, fit.gamma), fit.params)


def fit(exog, endog, tau, gamma="auto"):
    def run():
        results = RetireModel(endog, exog, tau, gamma).fit()
        return results, results.bse

    return Contender(_name(tau, gamma), run, lambda answer: _plain_kkt(exog, answer[0]))


def expectiles(exog, endog, count):
    taus = np.linspace(0.05, 0.95, count)
    return Contender(
        f"retire, {count} taus",
        lambda: RetireModel(endog, exog).fit_expectiles(taus),
        lambda process: max(_plain_kkt(exog, process[tau]) for tau in taus),
    )


def scad(exog, endog, tau, alpha):
    return Contender(
        f"retire, tau {tau}",
        lambda: RetireModel(endog, exog, tau).fit_regularized(alpha, standardize=False),
        lambda results: _penalized_kkt(exog, endog, results, standardize=False),
    )


def formula_fit(formula, data, tau):
    """From the frame to standard errors."""

    def run():
        results = RetireModel.from_formula(formula, data, tau=tau).fit()
        return results, results.bse

    def kkt(answer):
        results = answer[0]
        exog, params = results.model.exog, results.params.to_numpy()
        if results.fixed_effects:
            exog, params = np.column_stack([np.ones(len(exog)), exog]), np.r_[0, params]
        return kkt_residual(exog, huber_score(results.resid.to_numpy(), tau, results.gamma), params)

    return Contender(f"retire, tau {tau}", run, kkt)
