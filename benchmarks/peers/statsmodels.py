"""statsmodels' OLS, RLM and QuantReg, each with its standard errors."""

import statsmodels.api as sm
import statsmodels.formula.api as smf

from benchmarks.harness import Contender, huber_score, kkt_residual


def _contender(name, exog, fit, score, with_errors=True):
    def run():
        results = fit()
        return results, with_errors and results.bse

    return Contender(name, run, lambda a: kkt_residual(exog, score(a[0]), a[0].params))


def ols(exog, endog):
    return _contender("OLS", exog, lambda: sm.OLS(endog, exog).fit(), lambda r: r.resid, False)


def formula_ols(formula, data):
    def kkt(fit):
        return kkt_residual(fit.model.exog, fit.resid.to_numpy(), fit.params.to_numpy())

    return Contender("smf.ols", lambda: smf.ols(formula, data).fit(), kkt)


def cross_products(exog, endog):
    return Contender("X'X", lambda: exog.T @ exog, lambda _: float("nan"))


def ols_hc0(exog, endog):
    return _contender(
        "OLS with HC0", exog, lambda: sm.OLS(endog, exog).fit(cov_type="HC0"), lambda r: r.resid
    )


def rlm(exog, endog):
    return _contender(
        "RLM",
        exog,
        lambda: sm.RLM(endog, exog).fit(),
        lambda r: huber_score(r.resid, gamma=1.345 * r.scale),
    )


def quantreg(exog, endog, tau):
    return _contender(
        "QuantReg", exog, lambda: sm.QuantReg(endog, exog).fit(tau), lambda r: tau - (r.resid < 0)
    )
