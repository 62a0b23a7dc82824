"""Finds a design's constant: in one column, or as a sum of several, as with a set of dummies."""

import numpy as np

from retire._typing import Floats, Indices
from retire.design.matrices import DesignMatrix, dense, find, is_sparse

_SLACK = 1e-11  # of a sum that should be one
_SUM_SLACK = 1e-7  # the same within a running total over all columns
_MOST_COMBINED = 1000  # sparse columns, beyond which only adjacent ones are tried
_FIRST_ROWS = 64  # which rule out nearly all columns


def constant_column(exog: DesignMatrix, rows: Indices | None = None) -> int:
    """The column of ones, else the first with one non-zero value in these rows, else -1."""
    if is_sparse(exog):
        return _sparse_constant(exog if rows is None else exog[rows])
    head = exog[:_FIRST_ROWS] if rows is None else exog[rows[:_FIRST_ROWS]]
    if len(head) == 0:
        return -1
    first = head[0].tolist()
    for j in sorted((head == first).all(axis=0).nonzero()[0].tolist(), key=lambda j: first[j] != 1):
        if first[j] and ((exog[:, j] if rows is None else exog[rows, j]) == first[j]).all():
            return j
    return -1


def _sparse_constant(exog: DesignMatrix) -> int:
    head = exog[:_FIRST_ROWS]
    full = np.flatnonzero(np.bincount(head.indices) == head.shape[0])
    if len(full) == 1:  # the usual case, which needs no slice of columns
        values = exog.data[exog.indices == full[0]]
        return int(full[0]) if np.count_nonzero(values == values[0]) == exog.shape[0] else -1
    full = np.flatnonzero(np.bincount(exog.indices) == exog.shape[0]) if len(full) else full
    found = constant_column(exog[:, full].toarray())
    return int(full[found]) if found >= 0 else -1


def spanning_weights(exog: DesignMatrix, rows: Indices | None) -> Floats | None:
    """Weights v with `exog[rows] @ v == 1`, or None."""
    in_use = np.arange(exog.shape[0]) if rows is None else rows
    run = _run_of_shares(exog, in_use)
    if run is not None or len(in_use) <= exog.shape[1]:  # so many columns span anything
        return run
    if is_sparse(exog) and exog.shape[1] > _MOST_COMBINED:
        return None
    return _any_combination(exog, in_use)


def _misfits(exog: DesignMatrix, rows: Indices, weights: Floats) -> Indices:
    return np.flatnonzero(np.abs((exog @ weights)[rows] - 1) > _SLACK)


def _run_of_shares(exog: DesignMatrix, rows: Indices) -> Floats | None:
    """Adjacent columns in [0, 1] that sum to one: a factor's dummies, or a spline basis."""
    sample = exog[rows if is_sparse(exog) else rows[:: max(len(rows) // _FIRST_ROWS, 1)]]
    probe = 2 + np.sin(np.arange(sample.shape[0]) ** 1.5)
    is_share = find(sample, lambda values: (values < 0) | (values > 1 + _SLACK))[1] == 0
    # A run that sums to one in every row also does in this weighted mean of rows.
    totals = np.r_[0, np.cumsum(np.where(is_share, probe @ sample / probe.sum(), 2))]
    ends = np.searchsorted(totals, totals + 1 + _SUM_SLACK) - 1
    every = np.arange(exog.shape[1])
    for start in np.flatnonzero(np.abs(totals[ends] - totals - 1) < _SUM_SLACK):
        if is_sparse(exog):
            last = np.searchsorted(totals, totals[ends[start]]) - 1
            run = ((start <= every) & (every <= last)).astype(float)
            if len(_misfits(exog, rows, run)) == 0:
                return run
            continue
        # Columns that are zero in the sample may or may not belong to the run's end.
        sums = np.zeros(len(rows))
        for last in range(start, ends[start]):
            sums += exog[rows, last]
            if np.abs(sums - 1).max() <= _SLACK:
                return ((start <= every) & (every <= last)).astype(float)
    return None


def _any_combination(exog: DesignMatrix, rows: Indices) -> Floats | None:
    # A few rows rule most designs out. Rows that the rest contradict join them.
    chosen = np.arange(len(rows))[:: max(len(rows) // (2 * exog.shape[1] + 50), 1)]
    for _ in range(exog.shape[1] + 1):
        sample = dense(exog[rows[chosen]])
        scale = np.abs(sample).max(axis=0)
        scale[scale == 0] = 1
        scaled = np.linalg.lstsq(sample / scale, np.ones(len(sample)), rcond=_SLACK)[0]
        misfits = _misfits(exog, rows, scaled / scale)
        if len(misfits) == 0:
            return np.where(np.abs(scaled) > _SLACK, scaled / scale, 0)
        if np.isin(misfits, chosen).any():
            return None
        chosen = np.union1d(chosen, misfits[: len(chosen)])
    return None
