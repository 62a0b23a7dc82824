"""Expected shortfall from an expectile and the mean (Taylor 2008).

An expectile e balances tau E(y - e)+ against (1 - tau) E(e - y)+, and their difference is m - e.
So each is a multiple of e - m, and the mean of y beyond e is e + factor * (e - m).
"""

from retire._typing import Floats
from retire.solvers.solution import Solution

_NEAR_MEAN = 1e-6


def factor(tau: float, share_below: float, is_upper: bool) -> float:
    if abs(tau - 0.5) < _NEAR_MEAN:
        raise ValueError(
            "expected_shortfall needs a fit away from the mean, but tau is 0.5. Use another tau, "
            "or fit_at_quantile."
        )
    if not 0 < share_below < 1:
        raise ValueError("expected_shortfall needs rows beyond the fit, but this one is exact.")
    if is_upper:
        return (1 - tau) / ((2 * tau - 1) * (1 - share_below))
    return tau / ((1 - 2 * tau) * share_below)


def excess(fit: Solution, mean: Solution, factor: float) -> tuple[Floats, Floats | None]:
    """The coefficients and absorbed effects of factor * (e - m)."""
    if fit.effects is None or mean.effects is None:
        return factor * (fit.params - mean.params), None
    return factor * (fit.params - mean.params), factor * (fit.effects - mean.effects)
