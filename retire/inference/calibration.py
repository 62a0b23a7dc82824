"""How often held-out rows fall outside their central interval, along a regressor."""

from typing import Any

import numpy as np

from retire._typing import Floats, Indices
from retire.inference.distribution import Conditional

LEVEL, BINS = 0.9, 5
_NOTABLE, _CLEAR = 0.03, 3.3  # a share's excess: as it is, and in standard errors


def misses(conditional: Conditional, curves: Floats, endog: Floats) -> Floats:
    """-1 for a row below its interval, 1 above it, and else 0."""
    low, high = conditional.quantiles(curves, np.array([1 - LEVEL, 1 + LEVEL]) / 2).T
    return 1.0 * (endog > high) - (endog < low)


def by_bin(values: Floats, missed: Floats, shares: Floats, units: Indices | None) -> dict[str, Any]:
    """In each fifth of the values, or at each of at most five. `units` are any clusters."""
    edges = np.unique(values)
    if len(edges) > BINS:
        edges = np.quantile(values, np.arange(1, BINS) / BINS, method="lower")
    bins = np.unique(np.searchsorted(edges, values), return_inverse=True)[1]
    weights = shares / np.bincount(bins, shares)[bins]
    below, above = (np.bincount(bins, weights * (missed == side)) for side in (-1, 1))
    tail, is_off = (1 - LEVEL) / 2, np.zeros(len(below), bool)
    for side, found in (-1, below), (1, above):
        variance = tail * (1 - tail) * np.bincount(bins, weights**2)
        if units is not None:
            pulls = weights * ((missed == side) - found[bins])
            sums = np.bincount(units * len(found) + bins, pulls, (units.max() + 1) * len(found))
            variance = np.maximum(variance, (sums.reshape(-1, len(found)) ** 2).sum(axis=0))
        # Half a row is for the counts' discreteness.
        is_off |= found - tail - 0.5 / np.bincount(bins) > np.maximum(
            _NOTABLE, _CLEAR * variance**0.5
        )
    return {
        "n": np.bincount(bins),
        "below": below,
        "covered": 1 - below - above,
        "above": above,
        "is_off": is_off,
    }
