"""What Newton's method needs when there are very many levels, each with few rows.

A level whose rows are clipped has no curvature, so its step is far too long. One line search for
all levels would then mend only one of them per step.
"""

import numpy as np

from retire._typing import Floats, Indices
from retire.design.absorbed import AbsorbedDesign
from retire.losses import Loss
from retire.solvers.newton import Newton
from retire.solvers.state import State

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
    def __init__(self, state: State) -> None:
        super().__init__(state)
        assert isinstance(state.design, AbsorbedDesign)
        self._design, self._damping = state.design, _FIRST_DAMPING

    def step(self, budget: int, tol: float) -> tuple[float, int]:
        state = self._state
        curvature = state.loss.curvature(state.resid, state.gamma)
        if state.gamma < np.inf:
            if not self._is_cold and self._relax(curvature):
                curvature = state.loss.curvature(state.resid, state.gamma)
            self._damp(curvature)
        distance = self._design.pull_norm(state.pull)
        if distance == 0:
            return 1.0, 1
        slack = max(distance / state.score_rms, state.threshold(tol) / distance / _MARGIN)
        length = self._advance(curvature, min(slack, _LOOSEST))
        change = _STIFFENING if length < _SHORT_STEP else 1 / _EASING if length >= 1 else 1
        self._damping = min(max(self._damping * change, _LEAST_DAMPING), 1)
        return length, 1

    def _damp(self, curvature: Floats) -> None:
        state = self._state
        far = np.flatnonzero(np.abs(state.resid) >= state.gamma)
        secant = state.loss.score(state.resid[far], state.gamma) / state.resid[far]
        curvature[far] = np.maximum(curvature[far], self._damping * secant)

    def _relax(self, curvature: Floats) -> bool:
        """Solve each level whose curvature misleads by itself. Return whether there was any."""
        state, design, levels = self._state, self._design, self._design.levels
        firmness = levels.sums(curvature * design.shares)
        bound = state.gamma * (_REACH * firmness + _BALANCED * design.level_shares)
        is_weak = np.abs(state.pull[design.p :]) > bound
        if not is_weak.any():
            return False
        step, resid = np.zeros(design.width), state.resid.copy()
        for codes, span in zip(levels.codes.T, levels.spans, strict=True):
            if is_weak[span].any():
                rows = np.flatnonzero(is_weak[codes])
                weak, own = np.unique(codes[rows], return_inverse=True)
                moves = _level_minima(
                    state.loss, state.gamma, resid[rows], design.shares[rows], own
                )
                step[design.p + weak] = moves
                resid[rows] -= moves[own]
        state.advance(step)
        state.measure()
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
