"""SciPy's BFGS for the unpenalised fit, restarted until the gradient vanishes.

Its line search compares loss values, which stop differing when the gradient is still near 1e-8. So
each run minimises the *change* in loss from its own start, in whitened coordinates scaled to that
start's gradient.
"""

import numpy as np
from scipy import optimize

from retire._typing import Floats
from retire.design.interface import local
from retire.solvers.position import Position

_SMALL_MOVE = 1e-4  # of a residual; below it, subtracting two loss values loses too many digits
_MARGIN = 10  # by which a run aims below the tolerance
_REDUCTION = 1e-6  # of the gradient, per run


class BFGS:
    def __init__(self, position: Position) -> None:
        self._position = position

    def step(self, budget: int, tol: float) -> tuple[float, int]:
        """Run BFGS once. Return the share of its answer taken and the iterations that it used."""
        position = self._position
        whitener = position.design.basis.whitener
        pull = position.pull.dot(whitener)
        slope = float(np.linalg.norm(pull))
        # The mean of L'(r) / r is a curvature that cannot vanish.
        score = position.loss.score(position.resid, position.gamma)
        ratios = np.divide(
            score, position.resid, out=np.full(len(score), 0.5), where=position.resid != 0
        )
        unit = slope / float(ratios @ position.design.shares)
        start_value = position.loss.value(position.resid, position.gamma)

        def objective(point: Floats) -> tuple[float, Floats]:
            change = position.design.fitted(whitener @ (unit * point))
            rise, end_score = self._loss_change(change, start_value, score)
            gradient = (
                -local(position.design).correlate(end_score * position.design.shares) @ whitener
            )
            return rise / slope / unit, gradient / slope

        goal = max(_REDUCTION, position.threshold(tol) / slope / _MARGIN)
        run = optimize.minimize(
            objective,
            np.zeros(len(pull)),
            jac=True,
            method="BFGS",
            options={"gtol": goal, "norm": 2, "maxiter": budget},
        )
        point = run.x if run.nit else pull / slope
        return position.advance(whitener @ (unit * point)), max(run.nit, 1)

    def _loss_change(
        self, change: Floats, start_value: Floats, start_score: Floats
    ) -> tuple[float, Floats]:
        """Mean L(resid - change) - L(resid), and the scores at the far end."""
        loss, resid, gamma = self._position.loss, self._position.resid, self._position.gamma
        end_score = loss.score(resid - change, gamma)
        simpson = (
            -change * (start_score + 4 * loss.score(resid - change / 2, gamma) + end_score) / 6
        )
        direct = loss.value(resid - change, gamma) - start_value
        is_small = np.abs(change) < _SMALL_MOVE * np.abs(resid)
        return float(np.where(is_small, simpson, direct) @ self._position.design.shares), end_score
