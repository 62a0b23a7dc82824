"""SciPy's BFGS for the unpenalised fit, restarted until the gradient vanishes.

Its line search compares loss values, which stop differing when the gradient is still near 1e-8. So
each run minimises the *change* in loss from its own start, in whitened coordinates scaled to that
start's gradient.
"""

import numpy as np
from scipy import optimize

from retire._typing import Floats
from retire.design.interface import local
from retire.solvers.state import State

_SMALL_MOVE = 1e-4  # of a residual; below it, subtracting two loss values loses too many digits
_MARGIN = 10  # by which a run aims below the tolerance
_REDUCTION = 1e-6  # of the gradient, per run


class BFGS:
    def __init__(self, state: State) -> None:
        self._state = state

    def step(self, budget: int, tol: float) -> tuple[float, int]:
        """Run BFGS once. Return the share of its answer taken and the iterations that it used."""
        state = self._state
        whitener = state.design.basis.whitener
        pull = state.pull.dot(whitener)
        slope = float(np.linalg.norm(pull))
        # The mean of L'(r) / r is a curvature that cannot vanish.
        score = state.loss.score(state.resid, state.gamma)
        ratios = np.divide(score, state.resid, out=np.full(len(score), 0.5), where=state.resid != 0)
        unit = slope / float(ratios @ state.design.shares)
        start_value = state.loss.value(state.resid, state.gamma)

        def objective(position: Floats) -> tuple[float, Floats]:
            change = state.design.fitted(whitener @ (unit * position))
            rise, end_score = self._loss_change(change, start_value, score)
            gradient = -local(state.design).correlate(end_score * state.design.shares) @ whitener
            return rise / slope / unit, gradient / slope

        goal = max(_REDUCTION, state.threshold(tol) / slope / _MARGIN)
        run = optimize.minimize(
            objective,
            np.zeros(len(pull)),
            jac=True,
            method="BFGS",
            options={"gtol": goal, "norm": 2, "maxiter": budget},
        )
        position = run.x if run.nit else pull / slope
        return state.advance(whitener @ (unit * position)), max(run.nit, 1)

    def _loss_change(
        self, change: Floats, start_value: Floats, start_score: Floats
    ) -> tuple[float, Floats]:
        """Mean L(resid - change) - L(resid), and the scores at the far end."""
        loss, resid, gamma = self._state.loss, self._state.resid, self._state.gamma
        end_score = loss.score(resid - change, gamma)
        simpson = (
            -change * (start_score + 4 * loss.score(resid - change / 2, gamma) + end_score) / 6
        )
        direct = loss.value(resid - change, gamma) - start_value
        is_small = np.abs(change) < _SMALL_MOVE * np.abs(resid)
        return float(np.where(is_small, simpson, direct) @ self._state.design.shares), end_score
