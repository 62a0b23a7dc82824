"""scikit-learn's plain lasso, at its default tolerance."""

import numpy as np
from sklearn.linear_model import LassoCV, lasso_path

from benchmarks.harness import Contender, kkt_residual


def _kkt(exog, endog, slopes, alpha):
    params = np.r_[np.mean(endog - exog[:, 1:] @ slopes), slopes]
    return kkt_residual(exog, endog - exog @ params, params, alpha)


def path(exog, endog):
    def run():
        centred = np.asfortranarray(exog[:, 1:] - exog[:, 1:].mean(axis=0))
        response = endog - endog.mean()
        alphas = np.abs(response @ centred).max() / len(endog) * np.geomspace(1, 0.01, 50)
        return lasso_path(centred, response, alphas=alphas)

    def kkt(answer):
        return max(_kkt(exog, endog, b, a) for a, b in zip(answer[0], answer[1].T, strict=True))

    return Contender("scikit-learn lasso", run, kkt)


def cv(exog, endog):
    return Contender(
        "scikit-learn LassoCV",
        lambda: LassoCV(eps=0.01, alphas=50, cv=10).fit(exog[:, 1:], endog),
        lambda fit: _kkt(exog, endog, fit.coef_, fit.alpha_),
    )
