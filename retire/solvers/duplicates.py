"""Finds standardised columns that repeat another, up to sign."""

import numpy as np

from retire._typing import Floats, Indices, Mask

_SAME = 1e-11  # between standardised columns: rounding
_FIRST_ROWS = 64


def repeated_columns(columns: Floats, eligible: Mask, cost: Floats) -> Indices:
    """The eligible rows of (p, n) `columns` that repeat one of no higher penalty `cost`.

    A lasso may split a coefficient between copies in any way. Keeping the first alone makes the
    answer independent of the start, and the reweighting see the whole coefficient.
    """
    candidates = np.flatnonzero(eligible)
    n = columns.shape[1]
    for length in (min(n, _FIRST_ROWS), n):  # the first rows rule out nearly all at little cost
        probe = np.sin(np.arange(1.0, length + 1) ** 1.5) / np.sqrt(length)
        prints = np.abs(columns[:, :length] @ probe)[candidates]
        order = np.argsort(prints)
        close = np.diff(prints[order]) <= _SAME
        if not close.any():
            return np.empty(0, dtype=np.intp)
    redundant = []
    for group in np.split(candidates[order], np.flatnonzero(~close) + 1):
        if len(group) > 1:
            first, *others = sorted(group, key=lambda j: (float(f"{cost[j]:.9e}"), j))
            redundant += [j for j in others if _repeats(columns[first], columns[j])]
    return np.array(redundant, dtype=np.intp)


def _repeats(first: Floats, second: Floats) -> bool:
    return bool(np.abs(first - np.sign(first @ second) * second).max() <= _SAME)
