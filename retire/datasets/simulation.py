"""The paper's simulation designs."""

import math
from typing import Any, NamedTuple, get_args

import numpy as np
from scipy import optimize, stats

from retire import checks, limits
from retire._typing import Floats, Noise, SimulationModel
from retire.data.types import Seed

MODELS = get_args(SimulationModel)
NOISES = get_args(Noise)
_INTERCEPT = 2.0
_SIGNALS = (1.8, 1.6, 1.4, 1.2, 1.0, -1.0, -1.2, -1.4, -1.6, -1.8)
_NORMAL_VARIANCE = 2.0
_T_DF = 2.1


class SparseRegression(NamedTuple):
    """A simulated sample: ``exog`` (with the constant first), ``endog`` and ``params``."""

    exog: Floats
    endog: Floats
    params: Floats


def make_sparse_regression(
    n: int = 400,
    d: int = 200,
    model: SimulationModel = "homoscedastic",
    noise: Noise = "normal",
    tau: float = 0.5,
    correlation: float = 0.5,
    random_state: Seed = None,
) -> SparseRegression:
    """Draw from one of the paper's three simulation models.

    The intercept is 2, and covariates 1, 3, ..., 19 have the slopes 1.8, 1.6, 1.4, 1.2, 1, -1,
    -1.2, -1.4, -1.6 and -1.8, as far as ``d`` reaches.

    Parameters
    ----------
    n : int, default 400
        The number of rows.
    d : int, default 200
        The number of standard normal covariates. ``exog`` has the constant as well.
    model : {"homoscedastic", "quantile", "expectile"}, default "homoscedastic"
        The last two centre the noise at its tau-quantile or tau-expectile, and scale it by
        ``0.5 |x_d| + 0.5``.
    noise : {"normal", "t"}, default "normal"
        Normal with variance 2, or Student's t with 2.1 degrees of freedom.
    tau : float, default 0.5
        The level of that centring.
    correlation : float, default 0.5
        Covariates j and k have correlation ``correlation ** |j - k|``.
    random_state : int, Generator or None
        The seed.

    Returns
    -------
    SparseRegression
        The named tuple ``(exog, endog, params)``.
    """
    n, d = checks.count("n", n), checks.count("d", d)
    limits.check_memory(n * (d + 1), f"A design with n={n:,} and d={d:,}", "Use a smaller one.")
    checks.choice("model", model, MODELS)
    checks.choice("noise", noise, NOISES)
    tau = checks.number("tau", tau, 0, 1)
    correlation = checks.number("correlation", correlation, -1, 1)
    generator = checks.generator(random_state)

    columns = generator.standard_normal((d + 1, n))
    columns[0] = 1
    for j in range(2, d + 1):
        columns[j] = correlation * columns[j - 1] + math.sqrt(1 - correlation**2) * columns[j]
    params = np.zeros(d + 1)
    params[0] = _INTERCEPT
    params[1:20:2] = _SIGNALS[: (d + 1) // 2]

    if noise == "normal":
        errors = generator.normal(0, math.sqrt(_NORMAL_VARIANCE), n)
    else:
        errors = generator.standard_t(_T_DF, n)
    if model != "homoscedastic":
        center = _quantile(noise, tau) if model == "quantile" else _expectile(noise, tau)
        errors = (0.5 * np.abs(columns[d]) + 0.5) * (errors - center)
    return SparseRegression(columns.T, params @ columns + errors, params)


def _law(noise: str) -> Any:
    return stats.norm(scale=math.sqrt(_NORMAL_VARIANCE)) if noise == "normal" else stats.t(_T_DF)


def _quantile(noise: str, tau: float) -> float:
    return float(_law(noise).ppf(tau))


def _expectile(noise: str, tau: float) -> float:
    law = _law(noise)

    def imbalance(e: float) -> float:
        factor = _NORMAL_VARIANCE if noise == "normal" else (_T_DF + e * e) / (_T_DF - 1)
        excess = factor * law.pdf(e) - e * law.sf(e)  # E max(noise - e, 0)
        return tau * excess - (1 - tau) * (excess + e)

    return optimize.brentq(imbalance, -1e9, 1e9, xtol=1e-13, maxiter=500)
