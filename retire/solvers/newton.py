"""Semismooth Newton steps for the unpenalised fit."""

from retire.design.interface import Vector
from retire.solvers.state import State

_SMOOTH_SLACK = 0.02  # smooth losses move every row's curvature: ignore small moves


class Newton:
    def __init__(self, state: State) -> None:
        self._state = state
        self._equations = state.design.normal_equations(state.loss.usual_curvature)
        self._slack = 0.0 if state.loss.name == "huber" else _SMOOTH_SLACK
        self._is_cold = not state.coef.any()

    def step(self, budget: int, tol: float) -> tuple[float, int]:
        """Take one step. Return its length and the iterations that it used."""
        state = self._state
        curvature = state.design.rowwise(state.loss.curvature, state.resid, state.gamma)
        return self._advance(curvature, self._slack), 1

    def _advance(self, curvature: Vector, slack: float) -> float:
        state, design = self._state, self._state.design
        if self._is_cold:
            # The start's residuals say little of the final ones, so their Hessian is not formed.
            mean = design.dot(curvature, design.shares)
            step = self._equations.solve_uniform(mean, state.pull, slack)
            self._is_cold = False
        else:
            step = self._equations.solve(curvature, state.pull, slack)
        return state.advance(step)
