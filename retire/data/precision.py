"""How many digits the regressors came with, which decides when they count as collinear."""

from typing import Any

import numpy as np

from retire._typing import Floats

SINGLE, _HALF = float(np.finfo(np.float32).eps), float(np.finfo(np.float16).eps)
_SAMPLED = 200  # rows
_SHORT = 2**16  # a fraction of fewer bits, such as 0.25, was never rounded


def of_values(matrix: Floats, dtypes: Any = None) -> Floats:
    """Each column's relative rounding, or 0 for double precision.

    The values tell, since single precision is often converted on its way here. Whole numbers are
    exact. `dtypes` are those that the columns came in.
    """
    sample = matrix[:: max(len(matrix) // _SAMPLED, 1)]
    with np.errstate(all="ignore"):
        is_single = ~(np.abs(sample.astype(np.float32) - sample) > 0).any(axis=0)
        found, sample = np.zeros(matrix.shape[1]), sample[:, is_single]
        is_fraction = sample % 1 > 0
        is_long = is_fraction | (np.abs(sample) > 2 / SINGLE)
        found[is_single] = SINGLE * (is_long & (np.frexp(sample)[0] * _SHORT % 1 > 0)).any(axis=0)
    if dtypes is not None and np.float16 in (kinds := list(dtypes)):
        is_half = np.array([kind == np.float16 for kind in kinds]) & np.ones(len(found), dtype=bool)
        found[np.flatnonzero(is_single)[is_half[is_single] & is_fraction.any(axis=0)]] = _HALF
    return found


def or_none(precision: Floats) -> Floats | None:
    return precision if precision.any() else None
