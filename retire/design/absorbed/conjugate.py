"""Weighted normal equations for regressors and absorbed effects, by conjugate gradients.

The factor with the most levels is solved exactly inside each product, so one factor alone needs no
iteration. Coefficients are the regressors' and then the levels'.
"""

import numpy as np

from retire._kernel.columns.levels import balanced_product
from retire._typing import Floats
from retire.design.absorbed.levels import Levels

_RIDGE = 1e-12  # several factors' dummies are collinear, and rounding must not drive them apart
_SPARE_ITERATIONS = 100
_PATIENCE = 4  # times the iterations that exact arithmetic would need


class WeightedSystem:
    """[Z D]' diag(weights) [Z D], for positive weights and a nearly orthonormal `matrix` Z.

    Any `penalty` is added to the block of Z.
    """

    def __init__(
        self,
        levels: Levels,
        weights: Floats,
        matrix: Floats | None = None,
        penalty: Floats | None = None,
    ) -> None:
        self._levels, self._weights, self._penalty = levels, weights, penalty
        self._matrix = np.empty((len(weights), 0)) if matrix is None else matrix
        self._p = self._matrix.shape[1]
        self._diagonal = np.r_[np.full(self._p, weights.sum()), levels.sums(weights)]
        if penalty is not None:
            self._diagonal[: self._p] += penalty.diagonal()
        self._main = int(np.argmax(levels.sizes))
        span = levels.spans[self._main]
        self._solved = slice(self._p + span.start, self._p + span.stop)
        self._inverse = 1 / self._diagonal[self._solved]
        self._iterated = np.r_[: self._solved.start, self._solved.stop : len(self._diagonal)]

    def solve(self, pull: Floats, reduction: float, floor: float = 0.0) -> Floats:
        """Stop when the scaled residual has fallen by `reduction`, or to `floor`."""
        levels, p, free = self._levels, self._p, self._iterated
        step = np.zeros(len(pull))
        step[self._solved] = pull[self._solved] * self._inverse
        if len(free) == 0:
            return step
        goal = max(reduction**2 * (pull @ (pull / self._diagonal)), floor**2)
        fitted = levels.add_to(np.zeros(len(self._weights)), step[p:])
        fitted *= self._weights
        rest = (pull - np.r_[fitted @ self._matrix, levels.sums(fitted)])[free]
        diagonal, direction = self._diagonal[free], np.zeros(len(pull))
        previous = np.inf
        for _ in range(_PATIENCE * len(free) + _SPARE_ITERATIONS):
            scaled = rest / diagonal
            size = rest @ scaled
            if size <= goal:
                break
            own = direction[free] = scaled + size / previous * direction[free]
            image = self._product(direction, fitted)[free] + _RIDGE * diagonal * own
            curvature = own @ image
            if not curvature > 0:
                break
            step += size / curvature * direction
            rest -= size / curvature * image
            previous = size
        return step

    def _product(self, direction: Floats, fitted: Floats) -> Floats:
        """It also fills in the main factor's part of `direction`. `fitted` is scratch space."""
        p, image = self._p, np.zeros(len(direction))
        if p:
            np.matmul(self._matrix, direction[:p], out=fitted)
        else:
            fitted.fill(0)
        balanced_product(
            self._levels.codes,
            self._main,
            self._solved.start - p,
            self._inverse,
            self._weights,
            direction[p:],
            fitted,
            image[p:],
        )
        image[:p] = fitted @ self._matrix
        if self._penalty is not None:
            image[:p] += self._penalty @ direction[:p]
        return image

    def sweep_out(self, column: Floats, accuracy: float) -> Floats:
        """Subtract the effects that fit a column best, in place, and return them.

        `accuracy` is in the column's units. The system must have no regressors.
        """
        floor = accuracy * np.sqrt(self._weights.sum())
        effects = self.solve(self._levels.sums(column * self._weights), 0, floor)
        self._levels.add_to(column, -effects)
        return effects


class ConjugateEquations:
    """Newton's equations, each solved only as closely as its `slack` asks."""

    def __init__(
        self, levels: Levels, matrix: Floats, shares: Floats, penalty: Floats | None
    ) -> None:
        self._levels, self._matrix, self._shares, self._penalty = levels, matrix, shares, penalty

    def solve(self, curvature: Floats, pull: Floats, slack: float) -> Floats:
        curvature *= self._shares
        return WeightedSystem(self._levels, curvature, self._matrix, self._penalty).solve(
            pull, slack
        )

    def solve_uniform(self, curvature: float, pull: Floats, slack: float) -> Floats:
        return self.solve(np.full(len(self._shares), curvature), pull, slack)
