"""Finds standardised columns that repeat another, up to sign."""

import numpy as np

from retire._kernel.columns.base import Columns
from retire._typing import Floats, Indices, Mask

_SAME = 1e-11  # between standardised columns: rounding
_PROBES = 3  # different columns are that close along one by chance, but never along three


def repeated_columns(columns: Columns, eligible: Mask, cost: Floats) -> Indices:
    """The eligible columns that repeat one of no higher penalty `cost`.

    A lasso may split a coefficient between copies in any way. Keeping the first alone makes the
    answer independent of the start, and the reweighting see the whole coefficient.
    """
    found, generator = np.flatnonzero(eligible), np.random.default_rng(0)
    kinds = np.zeros(len(found), dtype=np.intp)
    for _ in range(_PROBES):
        if len(found) == 0:
            return found
        probe = generator.uniform(-1, 1, columns.n) / np.sqrt(columns.n)
        prints = np.abs(columns.correlated(found, probe))
        order = np.lexsort((prints, kinds))
        is_new = (np.diff(prints[order]) > _SAME) | (np.diff(kinds[order]) != 0)
        kinds = np.cumsum(np.r_[0, is_new])
        has_twin = np.bincount(kinds)[kinds] > 1
        found, kinds = found[order][has_twin], kinds[has_twin]
    digits, exponents = np.frexp(cost[found])
    order = np.lexsort((found, np.ldexp(digits.round(9), exponents), kinds))
    return found[order][1:][np.diff(kinds[order]) == 0]
