"""The line search, with many lengths in each pass. It accepts what the kernel's does."""

from collections.abc import Callable

import numpy as np

from retire._typing import Floats
from retire.design.partitioned.lazy import Linear, View
from retire.objective.loss import Loss

FIRST_LENGTHS = np.array([0, 0.5, 1])
NEGLIGIBLE = 1e-100
_WIDE = np.ldexp(1.0, np.arange(-50, 32, 2))
_STILL_STEEP = 0.9  # of the first slope, at the full step's end
_PIECES, _REFINEMENTS = 32, 2


def slopes(
    resid: Linear, change: Linear, loss: Loss, gamma: float, lengths: Floats, view: View
) -> Floats:
    start, move = resid.on(view), change.on(view)
    weighted = view.shares * move
    return np.array([-loss.score(start - length * move, gamma) @ weighted for length in lengths])


def search(slopes_at: Callable[[Floats], Floats]) -> float:
    """1 if the full step does well, else near the minimum, or 0 if the line leads uphill."""
    first, middle, last = slopes_at(FIRST_LENGTHS)
    if not first < 0:
        return 0.0
    if last >= _STILL_STEEP * first and (last <= 0 or middle + 2 * last < 0):
        return 1.0
    lengths, low, at_low = _WIDE, 0.0, first
    for _ in range(_REFINEMENTS + 1):
        found = slopes_at(lengths)
        if found[-1] < 0:
            return float(lengths[-1])
        k = int(np.argmax(found >= 0))
        if k > 0:
            low, at_low = lengths[k - 1], found[k - 1]
        high, at_high = lengths[k], found[k]
        if at_high - at_low <= -first:  # so nearly straight that a secant will do
            break
        lengths = np.linspace(low, high, _PIECES + 1)[1:]
    return float(low + (high - low) * at_low / (at_low - at_high))
