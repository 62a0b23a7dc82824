"""Absorbed effects in a penalised fit. The kernel moves the slopes, and these follow.

The kernel's columns are net of their least-squares effects, so the two barely interact.
"""

import numpy as np

from retire._kernel.columns.dense import DenseColumns
from retire._typing import Floats
from retire.design.absorbed.conjugate import WeightedSystem
from retire.design.choice import design_for
from retire.design.interface import Design
from retire.design.problem import Problem
from retire.design.rank import noise_of
from retire.objective.loss import Loss
from retire.solvers.position import Position

_MAX_STEPS = 200
_ACCURACY = 1e-10  # of a unit column
_ABSORBED = 1e-7  # what the effects leave of a unit column that they span


class _Relative(Position):
    """Its residuals come from the kernel, and cannot be recomputed here."""

    def reset_resid(self) -> None:
        self._largest = self.rounding


class FreeEffects:
    """One solver's effects. `response` is the problem's, less those."""

    def __init__(self, design: Design, loss: Loss) -> None:
        self._design, self._loss = design, loss
        self.coef, self.response = np.zeros(design.width), design.response.copy()

    def start_from(self, other: "FreeEffects") -> None:
        self.coef, self.response[:] = other.coef, other.response

    def settle(self, resid: Floats, gamma: float, tol: float, rounding: float) -> float:
        """Solve for them, and change `resid` to match. Return their KKT violation if that fails."""
        design = self._design
        position = _Relative(design, self._loss, self.coef, gamma, resid)
        stepper, violation = design.stepper(position), 0.0
        for count in range(_MAX_STEPS + 1):
            position.measure()
            if design.pull_norm(position.pull) <= max(position.threshold(tol), rounding):
                break
            if count == _MAX_STEPS or stepper.step(1, tol)[0] == 0:
                violation = max(design.violation(position.pull) - 2 * position.rounding, 0.0)
                break
        if position.resid is not resid:
            self.coef, resid[:] = position.coef, position.resid
            np.subtract(design.response, design.fitted(self.coef), out=self.response)
        return violation


def sweep(columns: DenseColumns, problem: Problem, weights: Floats) -> Floats:
    """Take their effects out of the problem's standardised columns, in place, and return those."""
    assert problem.levels is not None
    system = WeightedSystem(problem.levels, weights)
    found = np.zeros((problem.p, problem.levels.total))
    for own, column in zip(found, columns.array, strict=False):
        own[:] = system.sweep_out(column, _ACCURACY)
    return found


class Absorbing:
    """What the solvers of one path share. `is_absorbed` marks the columns that the effects span."""

    def __init__(self, problem: Problem, columns: DenseColumns) -> None:
        assert problem.levels is not None
        self._design, self._loss = design_for(problem.effects_only(problem.endog)), problem.loss
        self._swept, self._scale = sweep(columns, problem, problem.shares), columns.scale[:-1]
        self._first = problem.levels.spans[0]
        left = np.sqrt([column**2 @ problem.shares for column in columns.array[:-1]])
        varies = np.flatnonzero(self._scale > 0)
        self.is_absorbed = np.ones(columns.p, dtype=bool)
        self.is_absorbed[varies] = left[varies] < _ABSORBED + noise_of(
            columns, varies, problem.precision
        )

    def new(self) -> FreeEffects:
        return FreeEffects(self._design, self._loss)

    def effects(self, own: FreeEffects, params: Floats) -> Floats:
        """In the data's units. `params` end with the constant that centring the columns left."""
        effects = own.coef - (params[:-1] * self._scale) @ self._swept
        effects[self._first] += params[-1]
        return effects
