"""Weighted normal equations for regressors and absorbed effects, by conjugate gradients.

The factor with the most levels is solved exactly inside each product, so one factor alone needs no
iteration. Coefficients are the regressors' and then the levels'.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from retire._kernel.columns.levels import balanced_product
from retire._typing import Floats
from retire.design.absorbed.levels import Levels
from retire.design.absorbed.reduced import Reduced

_RIDGE = 1e-12  # several factors' dummies are collinear, and rounding must not drive them apart
_SPARE_ITERATIONS = 100
_TRIAL, _SLOW = 6, 0.3  # iterations, and the share of the way left that they should go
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
        self._block = None
        if penalty is not None:  # so uneven that only the whole block preconditions it
            self._block = linalg.cho_factor(penalty + np.diag(self._diagonal[: self._p]))
        self._main = int(np.argmax(levels.sizes))
        span = levels.spans[self._main]
        self._solved = slice(self._p + span.start, self._p + span.stop)
        self._solve_levels: Callable[[Floats], Floats] | None = None
        self._is_helped = False  # or help was sought in vain
        self._inverse = 1 / self._diagonal[self._solved]
        self._iterated = np.r_[: self._solved.start, self._solved.stop : len(self._diagonal)]

    def solve(self, pull: Floats, reduction: float, floor: float = 0.0) -> Floats:
        """Stop when the scaled residual has fallen by `reduction`, or to `floor`."""
        levels, p, free = self._levels, self._p, self._iterated
        step = np.zeros(len(pull))
        step[self._solved] = pull[self._solved] * self._inverse
        if len(free) == 0:
            return step
        whole = pull / self._diagonal
        if self._block is not None:
            whole[:p] = linalg.cho_solve(self._block, pull[:p])
        goal = max(reduction**2 * (pull @ whole), floor**2)
        fitted = levels.add_to(np.zeros(len(self._weights)), step[p:])
        fitted *= self._weights
        rest = (pull - np.r_[fitted @ self._matrix, levels.sums(fitted)])[free]
        diagonal, direction = self._diagonal[free], np.zeros(len(pull))
        previous, before, mark = np.inf, 0 * rest, rest @ (rest / diagonal)
        for count in range(_PATIENCE * len(free) + _SPARE_ITERATIONS):
            scaled = rest / diagonal
            if self._block is not None:
                scaled[:p] = linalg.cho_solve(self._block, rest[:p])
            size = rest @ scaled
            if size <= goal:
                break
            if count and count % _TRIAL == 0 and not self._is_helped:
                if size > mark * (goal / mark) ** _SLOW:
                    self._is_helped, self._solve_levels = True, self._level_solver()
                    previous = np.inf if self._solve_levels else previous
                mark = size
            turn = size
            if self._solve_levels is not None:
                scaled[p:] = self._solve_levels(rest[p:])
                size = rest @ scaled
                turn = size - before @ scaled  # which forgives that solver's small errors
            own = direction[free] = scaled + turn / previous * direction[free]
            image = self._product(direction, fitted)[free] + _RIDGE * diagonal * own
            curvature = own @ image
            if not curvature > 0:
                break
            step += size / curvature * direction
            rest, before, previous = rest - size / curvature * image, rest, size
        return step

    def _level_solver(self) -> Callable[[Floats], Floats] | None:
        """For levels that few rows join, on which plain conjugate gradients crawl."""
        reduced = Reduced(self._levels, self._weights) if self._levels.sizes[1:] else None
        return reduced.solver() if reduced and reduced.is_sparse else None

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
