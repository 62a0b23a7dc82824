"""A well-conditioned form of a full-rank design, for unpenalised fits and their inference."""

from collections.abc import Sequence
from itertools import islice

import numpy as np
from scipy import linalg

from retire._kernel.columns import Columns
from retire._kernel.gram import weighted_gram
from retire._typing import Floats
from retire.design.interface import Basis
from retire.design.problem import Problem, row_blocks
from retire.design.rank import dependencies

# Up to this (uncentred) variance inflation factor, a design serves as it is.
_MAX_INFLATION = 1e4
MAX_GROUPS = 5  # that an error names
_NARROW = 20  # columns up to which BLAS is the slower way to a Gram matrix


class CollinearColumns(ValueError):
    """`groups` lists columns that depend on each other, each with the redundant one last."""

    def __init__(self, groups: Sequence[Sequence[int]]) -> None:
        super().__init__(groups)
        self.groups = groups


def inverse_root(matrix: Floats, largest: float) -> Floats | None:
    """R with R @ R.T = inv(matrix), unless a diagonal entry of that would exceed `largest`."""
    factor, failed = linalg.lapack.dpotrf(matrix)
    if failed:
        return None
    root = linalg.lapack.dtrtri(factor)[0]
    return root if np.einsum("ij,ij->i", root, root).max() <= largest else None


def plain_basis(problem: Problem) -> Basis | None:
    """The columns as they are, if that is accurate and all of the matrix's rows are in use."""
    if problem.rows is not None:
        return None
    exog = problem.exog
    if problem.weights is None and problem.p > _NARROW:
        gram = exog.T @ exog / problem.n
    else:
        gram = weighted_gram(exog, problem.shares)
    rms = np.sqrt(gram.diagonal())
    if not rms.all():
        return None
    root = inverse_root(gram / rms / rms[:, None], _MAX_INFLATION)
    if root is None:
        return None
    loadings = np.eye(problem.p)
    if problem.constant >= 0:
        loadings[problem.constant] = -gram[problem.constant] / problem.constant_value**2
        loadings[problem.constant, problem.constant] = 1
    loadings /= np.sqrt((loadings * (gram @ loadings)).sum(axis=0))
    return Basis(np.eye(problem.p), gram, root / rms[:, None], loadings)


def orthonormal_basis(problem: Problem) -> tuple[Basis, Columns]:
    """One orthonormalised copy of the columns, which also finds collinear ones."""
    columns = problem.standardized()
    matrix = columns.array.T
    triangle = triangle_of(matrix, problem.shares)
    groups = list(islice(dependencies(triangle, columns, problem.constant, problem.p), MAX_GROUPS))
    if groups:
        raise CollinearColumns(groups)
    inverse = linalg.solve_triangular(triangle, np.eye(problem.p))
    for block in row_blocks(problem.n, problem.p):
        matrix[block] = matrix[block] @ inverse
    transform = columns.original_units(inverse.T).T
    gram = weighted_gram(matrix, problem.shares)
    return Basis(transform, gram, np.eye(problem.p), loadings=triangle), columns


def triangle_of(matrix: Floats, shares: Floats) -> Floats:
    """R from the QR decomposition of the weighted rows."""
    roots = np.sqrt(shares)[:, None]
    triangle: Floats = np.zeros((0, matrix.shape[1]))
    # Each block factors the triangle again, so it must be at least as tall.
    for block in row_blocks(len(matrix), matrix.shape[1], least=2 * matrix.shape[1]):
        stacked = np.vstack([triangle, matrix[block] * roots[block]])
        triangle = np.asarray(np.linalg.qr(stacked, mode="r"))
    return triangle


def redundant_columns(problem: Problem) -> list[int]:
    """The columns that earlier ones span, for a reason other than a lack of rows."""
    if problem.n > problem.p and plain_basis(problem):
        return []
    columns = problem.standardized()
    most_rank = problem.n
    if problem.n <= problem.p:
        most_rank = len(np.unique(columns.array.T, axis=0))
    triangle = triangle_of(columns.array.T, problem.shares)
    return sorted(
        group[-1] for group in dependencies(triangle, columns, problem.constant, most_rank)
    )
