"""statsmodels' OLS, RLM and QuantReg, each with its standard errors."""

import statsmodels.api as sm

from benchmarks.harness import Contender, huber_score, kkt_residual


def _contender(name, exog, fit, score, with_errors=True):
    def run():
        results = fit()
        return results, with_errors and results.bse

    return Contender(name, run, lambda a: kkt_residual(exog, score(a[0]), a[0].params))


def ols(exog, endog):
    return _contender("OLS", exog, lambda: sm.OLS(endog, exog).fit(), lambda r: r.resid, False)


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
