"""What the gamma rules need to know of the response, and what they find out about a fit.

The rules run in `_kernel/gamma/rule.pyx`. `solvers/clipping.py` judges the clipping of an
unpenalised fit, and `_kernel/gamma/tail.pyx` that of a penalised one.
"""

import math
from dataclasses import dataclass
from typing import Any, get_args

import numpy as np

from retire import checks
from retire._kernel.gamma.quantile import quantile
from retire._kernel.gamma.rule import GammaRule
from retire._kernel.gamma.tail import assess_tail
from retire._typing import Floats, GammaRuleName, Mask
from retire.objective.loss import Loss

RULES = get_args(GammaRuleName)
EPSILON = float(np.finfo(float).eps)
TIE_SHARE = 0.25  # from which one value can sway a median absolute deviation
_USUAL_SPREADS = 1.5  # a row within so many standard deviations of the mean is of ordinary size
_COLLAPSE = 1e-12  # of the response's spread


def check_gamma(gamma: Any) -> float | str:
    if isinstance(gamma, str):
        if gamma in RULES:
            return gamma
    elif isinstance(gamma, float | np.floating) and gamma == math.inf:
        return math.inf
    elif gamma is not None:
        return checks.number("gamma (if not a rule's name or np.inf)", gamma, 0)
    raise ValueError(
        f"gamma must be {checks.listing(RULES)}, a positive number or np.inf, not {gamma!r}."
    )


@dataclass(frozen=True)
class Reach:
    """How much larger a big unit's residual may be than an ordinary row's.

    A big county or firm lies far out in both its response and its fitted value, while a wrong
    value is far in only one. `center` and `spread` are the fitted values' mean and deviation.
    """

    center: float = 0.0
    spread: float = 0.0

    def of(self, endog: Floats, resid: Floats) -> Floats:
        distance = np.minimum(np.abs(endog - self.center), np.abs(endog - resid - self.center))
        return np.maximum(distance / (_USUAL_SPREADS * self.spread or np.inf), 1)


@dataclass(frozen=True)
class OutlierRule:
    """The outliers are the rows that miss these coefficients by over `bound` times their reach."""

    params: Floats
    effects: Floats | None
    bound: float
    reach: Reach = Reach()

    def marks(self, endog: Floats, resid: Floats) -> Mask:
        return np.abs(resid) > self.bound * self.reach.of(endog, resid)


@dataclass(frozen=True)
class Clipping:
    """What clipping does to one fit.

    `bias` is the shift from clipping the genuine tail, and `drag` that from the outliers, both in
    standard errors. The outliers are those of `rule`, or without one the rows whose residuals
    exceed `bound` in size. `wanted_gamma` is the gamma that would mend the bias. The bias `is_firm`
    if more than a few rows show it. With `others_exact`, all residuals but the outliers' are zero.
    `step` is one Newton step from an unpenalised fit's coefficients toward the plain expectile's.
    """

    bias: float
    drag: float
    n_outliers: int
    bound: float
    wanted_gamma: float
    clipped_share: float
    is_firm: bool = False
    others_exact: bool = False
    rule: OutlierRule | None = None
    step: Floats | None = None

    @classmethod
    def of(cls, loss: Loss, gamma: float, resid: Floats, shares: Floats) -> "Clipping":
        return cls(**assess_tail(loss.kind_at(gamma), loss.tau, gamma, resid, shares))


class ResponseProfile:
    """The centre, spread and ties of a response, all immune to outliers."""

    def __init__(self, endog: Floats, weights: Floats | None) -> None:
        self._endog, self._weights = endog, weights
        ordered = np.sort(endog)
        n = self.n = len(ordered)
        quartiles = ordered[[n // 4, n // 2, 3 * n // 4]]
        self.center = float(quartiles[1])
        self.spread = _spread(ordered, quartiles)
        if weights is None:
            # A value that holds more than a quarter of the rows covers a quartile.
            self._values = quartiles
            counts = ordered.searchsorted(quartiles, "right") - ordered.searchsorted(quartiles)
            self._shares = np.where(counts > 1, counts / n, 0)
        else:
            self._values, codes, counts = np.unique(endog, return_inverse=True, return_counts=True)
            self._shares = np.where(counts > 1, np.bincount(codes, weights) / weights.sum(), 0)

    def tie(self, tau: float) -> float | None:
        """The value, if any, that holds more than a quarter of the rows."""
        largest = self._shares.max()
        if largest <= TIE_SHARE * (1 + 1e-12):
            return None
        rivals = self._values[self._shares >= largest * (1 - 1e-12)]
        # Among equals, the one farthest from the tail studied: (y, tau) then mirrors (-y, 1 - tau).
        return float(rivals[0] if tau >= 0.5 else rivals[-1])

    def settings(
        self, name: str, tau: float, n_slopes: int, n: int | None = None
    ) -> tuple[bool, float, float, float]:
        """The first arguments of a `GammaRule`, by default for these rows' own `n`."""
        n = n or self.n
        factor = math.sqrt(n / math.log(max(n * max(n_slopes, 1), 2)))
        return name != "mad", tau, factor, _COLLAPSE * self.spread + 4 * EPSILON * abs(self.center)

    def tie_distance(self, tie: float) -> float:
        """The median distance of the other responses from it."""
        others = self._endog != tie
        weights = None if self._weights is None else self._weights[others]
        return quantile(np.abs(self._endog[others] - tie), 0.5, weights)

    def rule(self, name: str, tau: float, n_slopes: int, n: int | None = None) -> GammaRule:
        untied, distance = None, 0.0
        tie = self.tie(tau) if name != "mad" else None
        if tie is not None and (self._endog != tie).any():
            untied, distance = np.flatnonzero(self._endog != tie), self.tie_distance(tie)
        return GammaRule(
            *self.settings(name, tau, n_slopes, n), self.n, self._weights, untied, distance
        )


def _spread(ordered: Floats, quartiles: Floats) -> float:
    gaps = [gap for gap in np.diff(quartiles) if gap > 0]
    if gaps:
        return float(min(gaps))
    others = np.abs(ordered[ordered != quartiles[1]] - quartiles[1])
    return float(np.median(others)) if len(others) else float(abs(quartiles[1])) or 1.0
