"""skglm's Huber lasso: delta 5, warm-started, tolerance 1e-6."""

import numpy as np
from scipy import optimize

from benchmarks.harness import Contender, Unavailable, huber_score, kkt_residual

DELTA = 5.0


def path(exog, endog):
    try:
        from skglm.datafits import Huber
        from skglm.penalties import L1
        from skglm.solvers import AndersonCD
    except ImportError as error:
        raise Unavailable("skglm is not installed") from error
    slopes = np.asfortranarray(exog[:, 1:])

    def score(resid):
        return 2 * huber_score(resid, gamma=DELTA)

    center = optimize.brentq(lambda c: score(endog - c).sum(), endog.min(), endog.max())
    alphas = np.abs(score(endog - center) @ slopes).max() / len(endog) * np.geomspace(1, 0.01, 50)

    def run():
        solver = AndersonCD(tol=1e-6, fit_intercept=True)
        return solver.path(slopes, endog, Huber(DELTA), L1(1.0), alphas=alphas)[1]

    def kkt(coefs):
        rows = np.roll(coefs.T, 1, axis=1)  # skglm puts the intercept last
        return max(
            kkt_residual(exog, score(endog - exog @ params), params, alpha)
            for params, alpha in zip(rows, alphas, strict=True)
        )

    return Contender("skglm", run, kkt, compiles=True)
