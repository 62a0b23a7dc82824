"""A stricter test of a penalised fit, for columns so collinear that the KKT residual is blind.

A cubic in the calendar year is the classic case: no one column can lower the loss by more than the
tolerance, yet a combination of them removes most of it.
"""

import numpy as np

from retire._kernel.columns.base import Columns
from retire._solver import Solver
from retire._typing import Floats, Indices
from retire.design.rank import DEPENDENT
from retire.design.roots import column_triangle


class JointViolation:
    """Measures the KKT residual over every combination of the columns in play."""

    def __init__(self, columns: Columns, shares: Floats) -> None:
        self._columns, self._shares = columns, shares
        self._calls = 0
        self._whole: Floats | None = None

    def __call__(self, solver: Solver) -> float:
        columns, pulls, ridge = solver.violations()
        if len(columns) == 0:
            return 0.0
        _, lengths, directions = np.linalg.svd(self._root(columns), full_matrices=False)
        lengths = np.sqrt(lengths**2 + directions**2 @ ridge)
        real = lengths > DEPENDENT
        return float(np.linalg.norm(directions[real] @ pulls / lengths[real]))

    def _root(self, columns: Indices) -> Floats:
        """A short matrix with the same cross-products as these columns."""
        self._calls += 1
        n, p = self._columns.n, self._columns.p
        if self._whole is None and n > p and self._calls * len(columns) ** 2 >= p * p:
            self._whole = column_triangle(self._columns, self._shares)  # by now the cheaper way
        if self._whole is None:
            return column_triangle(self._columns, self._shares, columns)
        return self._whole[:, columns]
