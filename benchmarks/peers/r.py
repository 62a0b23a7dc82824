"""R's glmnet and conquer, at their defaults, timed inside one long-lived R process."""

import atexit
import os
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
from scipy import sparse, stats

from benchmarks.harness import Contender, Unavailable, kkt_residual, spreads


class _Session:
    def __init__(self):
        self._folder = tempfile.TemporaryDirectory()
        self._file = Path(self._folder.name, "values")
        self._process = subprocess.Popen(
            ["Rscript", Path(__file__).with_name("session.R"), self._file],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env={**os.environ, "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"},
        )
        atexit.register(self._process.communicate)

    def evaluate(self, expression):
        print(expression, file=self._process.stdin, flush=True)
        return float(self._process.stdout.readline()), np.fromfile(self._file)

    def _send(self, name, values):
        np.asarray(values, dtype=float).tofile(self._file)
        self.evaluate(f'{name} <- readBin("{self._file.as_posix()}", "double", {values.size}); 0')

    def load(self, exog, endog):
        self._send("y", endog)
        if sparse.issparse(exog):
            slopes = exog[:, 1:].tocsc()
            for name in "indices", "indptr", "data":
                self._send(name, getattr(slopes, name))
            parts = f"i = indices, p = indptr, x = data, dims = c{slopes.shape}, index1 = FALSE"
            self.evaluate(f"X <- Matrix::sparseMatrix({parts}); 0")
        else:
            self._send("X", exog[:, 1:].T)
            self.evaluate(f"X <- matrix(X, {len(endog)}); 0")


_session = cache(_Session)


def loaded(package, exog, endog):
    if shutil.which("Rscript") is None:
        raise Unavailable(f"{package} needs R, which is not installed")
    session = _session()
    if not session.evaluate(f"suppressMessages(require({package}, quietly = TRUE))")[1][0]:
        raise Unavailable(f"R's {package} is not installed (Debian: r-cran-{package})")
    session.load(exog, endog)
    return session


def _contender(name, package, exog, endog, call, values, kkt):
    session, own = loaded(package, exog, endog), f"`fit by {name}`"
    return Contender(
        name,
        lambda: session.evaluate(f"{own} <- {call}; 0"),
        lambda _: kkt(session.evaluate(f"with(list(fit = {own}), c({values}))")[1]),
        clock=lambda answer: answer[0],
    )


def _worst(exog, values, score, scale, l1_share=1, ridge_unit=1):
    """`values` has, for each alpha, that alpha and then the coefficients."""
    return max(
        kkt_residual(
            exog,
            score(params),
            params,
            alpha * l1_share * scale,
            alpha * (1 - l1_share) * scale**2 / ridge_unit,
        )
        for alpha, params in ((row[0], row[1:]) for row in values.reshape(-1, exog.shape[1] + 1))
    )


def _glmnet(name, exog, endog, values, alphas, l1_share, thresh=None):
    """`alphas` is a function of the data that gives retire's, which are half of glmnet's."""

    def kkt(found):  # it standardises y, which rescales its ridge part
        return _worst(exog, found, lambda b: endog - exog @ b, spreads(exog), l1_share, endog.std())

    grid = "nlambda = 50, lambda.min.ratio = 0.01"
    if alphas is not None:
        grid = f"lambda = c({', '.join(map(repr, (2 * alphas(exog, endog)).tolist()))})"
    tighter = "" if thresh is None else f", thresh = {thresh}"
    call = f"{name}(X, y, alpha = {l1_share}, {grid}{tighter})"
    return _contender(name + tighter, "glmnet", exog, endog, call, values, kkt)


def glmnet_path(exog, endog, alphas=None, l1_share=1, thresh=None):
    values = "rbind(fit$lambda, as.matrix(coef(fit)))"
    return _glmnet("glmnet", exog, endog, values, alphas, l1_share, thresh)


def glmnet_cv(exog, endog, alphas=None):
    values = 'fit$lambda.min, as.matrix(coef(fit, "lambda.min"))'
    return _glmnet("cv.glmnet", exog, endog, values, alphas, 1)


def conquer_fit(exog, endog, tau):
    def kkt(found):
        bandwidth, params = found[0], found[1:]
        return kkt_residual(exog, tau - stats.norm.cdf((exog @ params - endog) / bandwidth), params)

    call = f"conquer(X, y, tau = {tau})"
    values = "fit$bandwidth, fit$coeff"
    return _contender("conquer (no errors)", "conquer", exog, endog, call, values, kkt)


def conquer_path(exog, endog):
    centred = exog[:, 1:] - exog[:, 1:].mean(axis=0)
    scale = centred.std(axis=0, ddof=1)
    largest = np.max(np.abs((0.5 - (endog < np.median(endog))) @ centred) / scale) / len(endog)

    def kkt(found):
        return _worst(
            exog, found[1:], lambda b: 0.5 - stats.norm.cdf((exog @ b - endog) / found[0]), scale
        )

    call = f"conquer.reg(X, y, lambda = {largest} * 0.01^(49:0 / 49))"
    values = "fit$bandwidth, rbind(fit$lambda, fit$coeff)"
    return _contender("conquer", "conquer", exog, endog, call, values, kkt)


def conquer_cv(exog, endog):
    """Processor seconds and coefficients of the cross-validated smoothed median lasso."""
    call = "fit <- conquer.cv.reg(X, y, kfolds = 10, numLambda = 50)"
    found = loaded("conquer", exog, endog).evaluate(
        f"set.seed(0); c(sum(system.time({call})[1:2]), fit$coeff.min)"
    )[1]
    return found[0], found[1:]
