"""Additive models by pyGAM, statsmodels, mgcv and qgam, on a frame whose first column is y."""

import numpy as np
import statsmodels.formula.api as smf

from benchmarks.harness import Contender, Unavailable
from benchmarks.peers import r


def pygam_fit(data, tau):
    try:
        import pygam
    except ImportError as error:
        raise Unavailable("pyGAM is not installed") from error
    values = data.to_numpy(float)
    return pygam.ExpectileGAM(expectile=tau).gridsearch(values[:, 1:], values[:, 0], progress=False)


def pygam_search(data, tau):
    pygam_fit(data[:200], tau)
    return Contender("pyGAM", lambda: pygam_fit(data, tau), lambda _: np.nan)


def in_r(package, data, new=None):
    """A session with the frames `d` and `new`, and the terms of a formula for them."""
    both = data.to_numpy(float) if new is None else np.vstack([data, new]).astype(float)
    session, n = r.loaded(package, both, both[:, 0]), len(data)
    session.evaluate("all <- data.frame(y, X); names(all)[-1] <- paste0('x', 1:ncol(X)); 0")
    session.evaluate(f"d <- all[1:{n}, ]; new <- all[-(1:{n}), ]; 0")
    sizes = data.iloc[:, 1:].nunique().clip(upper=20)
    return session, " + ".join(f"s(x{j}, k = {k}, bs = 'cr')" for j, k in enumerate(sizes, 1))


def bam(data, tau):
    """Least squares, whatever tau."""
    session, terms = in_r("mgcv", data)
    call = f"fit <- bam(y ~ {terms}, data = d, discrete = TRUE); 0"
    return Contender(
        "bam", lambda: session.evaluate(call), lambda _: np.nan, lambda found: found[0]
    )


def mgcv_predictions(data, new, tau):
    """Expectiles by reweighting its REML fit until no row changes sides."""
    session, terms = in_r("mgcv", data, new)
    refit = f"fit <- gam(y ~ {terms}, data = d, weights = w, method = 'REML')"
    turn = f"v <- abs({tau} - (d$y < fitted(fit))); if (all(v == d$w)) break; d$w <- v"
    return session.evaluate(f"d$w <- 0.5; for (k in 1:15) {{{refit}; {turn}}}; predict(fit, new)")[
        1
    ]


def quantreg_quantiles(data, new, levels):
    """statsmodels' on natural splines, with n ** 0.3 columns for each variable."""
    size = max(round(len(data) ** 0.3), 4)
    terms = [
        f"cr({name}, df={min(size, data[name].nunique() - 1)}, constraints='center')"
        for name in data.columns[1:]
    ]
    model = smf.quantreg("y ~ " + " + ".join(terms), data)
    return np.column_stack([model.fit(level).predict(new) for level in levels])


def qgam_quantiles(data, new, levels):
    session, terms = in_r("qgam", data, new)
    fit = f"mqgam(y ~ {terms}, data = d, qu = c{tuple(levels)}, control = list(progress = FALSE))"
    each = f"sapply(c{tuple(levels)}, function(q) qdo(fit, q, predict, newdata = new))"
    call = f"capture.output(fit <- {fit}); {each}"
    return session.evaluate(call)[1].reshape(len(levels), -1).T
