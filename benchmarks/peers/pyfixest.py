"""pyfixest's least squares with absorbed effects, from the frame to clustered errors."""

import numpy as np

from benchmarks.harness import Contender, Unavailable, kkt_residual


def feols(formula, data, cluster):
    try:
        import pyfixest
    except ImportError as error:
        raise Unavailable("pyfixest is not installed") from error

    def run():
        fit = pyfixest.feols(formula, data, {"CRV1": cluster}, copy_data=False)
        return fit, fit.se()

    def kkt(answer):
        fit = answer[0]
        exog = np.column_stack([np.ones(len(fit.resid())), fit._data[fit.coef().index]])
        return kkt_residual(exog, fit.resid(), np.r_[0, fit.coef()])

    return Contender("feols", run, kkt, compiles=True)
