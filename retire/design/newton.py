"""Semismooth Newton steps for the unpenalised fit."""

from retire.design.interface import Design, Movable, RowValues

_SMOOTH_SLACK = 0.02  # smooth losses move every row's curvature: ignore small moves


class Newton:
    def __init__(self, design: Design, position: Movable) -> None:
        self._design, self._position = design, position
        self._equations = design.normal_equations(position.loss.usual_curvature, position.penalty)
        self._slack = 0.0 if position.loss.name == "huber" else _SMOOTH_SLACK
        self._is_cold = not position.coef.any()

    def step(self, budget: int, tol: float) -> tuple[float, int]:
        position = self._position
        curvature = self._design.rowwise(position.loss.curvature, position.resid, position.gamma)
        return self._advance(curvature, self._slack), 1

    def _advance(self, curvature: RowValues, slack: float) -> float:
        position, design = self._position, self._design
        if self._is_cold:
            # The start's residuals say little of the final ones, so their Hessian is not formed.
            mean = design.dot(curvature, design.shares)
            step = self._equations.solve_uniform(mean, position.pull, slack)
            self._is_cold = False
        else:
            step = self._equations.solve(curvature, position.pull, slack)
        return position.advance(step)
