"""The equations of the other factors' effects, once the factor with the most levels is eliminated.

With workers and firms, their matrix has an entry for each pair of firms that a worker joins. So it
is far smaller than the rows, and it shows how weakly the levels are connected.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from retire import limits
from retire._kernel.linalg.gram import sparse_quadratic
from retire._typing import Floats
from retire.design.absorbed.levels import Levels
from retire.design.problem import row_blocks

_RIDGE = 1e-10  # of each level's weight, since the dummies are collinear
_MOST_PAIRS = 50  # per row: beyond that the levels are well connected, and the matrix is costly
_CHEAP_FACTOR = 2000  # operations per row
_INNER_REDUCTION, _INNER_ITERATIONS = 1e-4, 10_000
_REDUNDANT = 1e-9  # of a level's weight: what the other levels leave of it
_BLOCK_ROWS = 50_000


def conjugate_gradients(
    product: Callable[[Floats], Floats], diagonal: Floats, pull: Floats, reduction: float
) -> Floats:
    step, rest, direction = np.zeros(len(pull)), pull.copy(), 0 * pull
    previous = np.inf
    goal = reduction**2 * (pull @ (pull / diagonal))
    for _ in range(_INNER_ITERATIONS):
        scaled = rest / diagonal
        if (size := float(rest @ scaled)) <= goal:
            break
        direction = scaled + size / previous * direction
        image = product(direction)
        length, previous = size / (direction @ image), size
        step += length * direction
        rest -= length * image
    return step


class Reduced:
    def __init__(self, levels: Levels, weights: Floats) -> None:
        main = int(np.argmax(levels.sizes))
        self._codes, self._n = levels.own_codes(main), len(weights)
        self._totals = np.bincount(self._codes, weights).astype(float)
        self._dummies = levels.of_factors(
            [k for k in range(len(levels.sizes)) if k != main]
        ).dummies()
        self._weights, self._diagonal = weights, weights @ self._dummies
        shares = weights / self._totals[self._codes], self._codes, np.arange(self._n + 1)
        self._means = sparse.csc_array(shares).tocsr() @ self._dummies

    @property
    def is_sparse(self) -> bool:
        return (np.diff(self._means.indptr) ** 2.0).sum() <= _MOST_PAIRS * self._n

    @cached_property
    def _matrix(self) -> Any:
        whole = self._dummies.T @ _scaled(self._dummies, self._weights)
        return sparse.csr_array(whole - self._means.T @ _scaled(self._means, self._totals))

    def solver(self) -> Callable[[Floats], Floats]:
        """It solves the equations nearly: by a factor if that stays thin, as it does for a chain.

        Other graphs have short cuts, on which conjugate gradients converge fast.
        """
        matrix = sparse.csr_matrix(self._matrix + sparse.diags(_RIDGE * self._diagonal))
        order = csgraph.reverse_cuthill_mckee(matrix, symmetric_mode=True)
        banded = matrix[order][:, order]
        widths = np.arange(len(order)) - np.minimum.reduceat(banded.indices, banded.indptr[:-1])
        if (widths**2.0).sum() <= _CHEAP_FACTOR * self._n:
            options = {"SymmetricMode": True}
            return splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options=options).solve
        diagonal = matrix.diagonal()
        return lambda pull: conjugate_gradients(matrix.dot, diagonal, pull, _INNER_REDUCTION)

    def leverage(self) -> Floats:
        """Each row's, among the dummies of all factors."""
        limits.check_joint_levels(
            len(self._diagonal), "Exact leverage, for cov_type='HC2' or 'HC3',"
        )
        units = np.sqrt(self._diagonal)
        factor, pivots, rank, _ = linalg.lapack.dpstrf(
            self._matrix.toarray() / units / units[:, None], _REDUNDANT
        )
        inverse, kept = np.zeros((len(units), len(units))), pivots[:rank] - 1
        if rank:
            root = linalg.solve_triangular(factor[:rank, :rank], np.eye(rank)) / units[kept, None]
            inverse[np.ix_(kept, kept)] = root @ root.T
        found = 1 / self._totals[self._codes]
        for block in row_blocks(self._n, 1, _BLOCK_ROWS):
            at = np.arange(self._n)[block]
            net = sparse.csr_array(self._dummies[at] - self._means[self._codes[at]])
            net.sort_indices()
            found[block] += sparse_quadratic(net.indptr, net.indices, net.data, inverse)
        return found * self._weights


def _scaled(matrix: Any, factors: Floats) -> Any:
    """Each row of a CSR array times its factor."""
    values = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)
