"""What Newton's method needs when there are very many levels, each with few rows.

A level whose rows are clipped has no curvature, so its step is far too long. One line search for
all levels would then mend only one of them per step.
"""

import numpy as np

from retire._typing import Floats, Indices
from retire.design.absorbed.levels import Levels
from retire.design.interface import Design, Movable
from retire.design.newton import Newton
from retire.objective.loss import Loss

# Clipped rows keep this share of L'(r) / r as their curvature. A share of 1 cannot overshoot.
_FIRST_DAMPING, _LEAST_DAMPING = 1e-2, 1e-9
_EASING, _STIFFENING = 10, 100
_SHORT_STEP = 0.5
_LOOSEST = 0.05  # the relative error of an early step
_MARGIN = 10  # by which the last step aims below the tolerance
_REACH = 0.5  # gammas: up to this move, a level's curvature can be trusted
_LANDED = 0.01  # the same, for a level that has been solved by itself
_BALANCED = 1e-12  # of gamma: a mean score that is rounding
_MAX_TRIALS = 100


class LevelNewton(Newton):
    def __init__(
        self, design: Design, position: Movable, levels: Levels, level_shares: Floats
    ) -> None:
        super().__init__(design, position)
        self._levels, self._damping = levels, _FIRST_DAMPING
        self._level_shares, self._p = level_shares, design.width - levels.total

    def step(self, budget: int, tol: float) -> tuple[float, int]:
        position = self._position
        curvature = position.loss.curvature(position.resid, position.gamma)
        if position.gamma < np.inf:
            if not self._is_cold and self._relax(curvature):
                curvature = position.loss.curvature(position.resid, position.gamma)
            self._damp(curvature)
        distance = self._design.pull_norm(position.pull)
        if distance == 0:
            return 1.0, 1
        slack = max(distance / position.score_rms, position.threshold(tol) / distance / _MARGIN)
        length = self._advance(curvature, min(slack, _LOOSEST))
        change = _STIFFENING if length < _SHORT_STEP else 1 / _EASING if length >= 1 else 1
        self._damping = min(max(self._damping * change, _LEAST_DAMPING), 1)
        return length, 1

    def _damp(self, curvature: Floats) -> None:
        position = self._position
        far = np.flatnonzero(np.abs(position.resid) >= position.gamma)
        secant = position.loss.score(position.resid[far], position.gamma) / position.resid[far]
        curvature[far] = np.maximum(curvature[far], self._damping * secant)

    def _relax(self, curvature: Floats) -> bool:
        """Solve each level whose curvature misleads by itself. Return whether there was any."""
        position, design, levels = self._position, self._design, self._levels
        firmness = levels.sums(curvature * design.shares)
        bound = position.gamma * (_REACH * firmness + _BALANCED * self._level_shares)
        is_weak = np.abs(position.pull[self._p :]) > bound
        if not is_weak.any():
            return False
        step, resid = np.zeros(design.width), position.resid.copy()
        for codes, span in zip(levels.codes.T, levels.spans, strict=True):
            if is_weak[span].any():
                rows = np.flatnonzero(is_weak[codes])
                weak, own = np.unique(codes[rows], return_inverse=True)
                moves = _level_minima(
                    position.loss, position.gamma, resid[rows], design.shares[rows], own
                )
                step[self._p + weak] = moves
                resid[rows] -= moves[own]
        position.advance(step)
        position.measure()
        return True


def _level_minima(
    loss: Loss, gamma: float, resid: Floats, shares: Floats, codes: Indices
) -> Floats:
    """Each level's best shift, nearly, by Newton's method inside a shrinking bracket."""
    count = int(codes.max()) + 1
    shift, reach = np.zeros(count), np.full(count, gamma)
    low, high = np.full(count, -np.inf), np.full(count, np.inf)
    rounding = _BALANCED * np.bincount(codes, shares)
    for _ in range(_MAX_TRIALS):
        left = resid - shift[codes]
        pull = np.bincount(codes, shares * loss.score(left, gamma), count)
        firmness = np.bincount(codes, shares * loss.curvature(left, gamma), count)
        is_open = np.abs(pull) > gamma * (_LANDED * firmness + rounding)
        if not is_open.any():
            break
        at = np.flatnonzero(is_open)
        low[at] = np.where(pull[at] > 0, shift[at], low[at])
        high[at] = np.where(pull[at] < 0, shift[at], high[at])
        is_far = np.abs(pull[at]) > reach[at] * firmness[at]
        move = pull[at] / np.where(is_far, np.abs(pull[at]) / reach[at], firmness[at])
        reach[at[is_far]] *= 4
        target = shift[at] + move
        is_inside = (low[at] < target) & (target < high[at])
        shift[at] = np.where(is_inside, target, (low[at] + high[at]) / 2)
        rows = is_open[codes]
        resid, shares, codes = resid[rows], shares[rows], codes[rows]
    return shift
