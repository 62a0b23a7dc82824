"""Adds up what a job found in each block of rows."""

from typing import Any

import numpy as np


def total(*parts: Any) -> Any:
    """Tuples add up entry by entry, and anything else by its own +. None counts for nothing."""
    present = [part for part in parts if part is not None]
    if not present:
        return None
    if isinstance(present[0], tuple):
        return tuple(total(*entries) for entries in zip(*present, strict=True))
    with np.errstate(over="ignore"):
        return sum(present[1:], present[0])
