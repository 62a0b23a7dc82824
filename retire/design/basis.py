"""A well-conditioned form of a full-rank design, for unpenalised fits and their inference."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice

import numpy as np
from scipy import linalg

from retire._kernel.columns.base import Columns
from retire._kernel.columns.dense import DenseColumns
from retire._kernel.linalg.gram import weighted_gram
from retire._typing import Floats
from retire.design import matrices
from retire.design.interface import Basis
from retire.design.problem import Problem, row_blocks
from retire.design.rank import dependencies
from retire.design.roots import column_triangle, inverse_root

# Up to this (uncentred) variance inflation factor, a design serves as it is.
_MAX_INFLATION = 1e4
MAX_GROUPS = 5  # that an error names


class CollinearColumns(ValueError):
    """`groups` lists columns that depend on each other, each with the redundant one last."""

    def __init__(self, groups: Sequence[Sequence[int]]) -> None:
        super().__init__(groups)
        self.groups = groups


def plain_basis(problem: Problem, max_inflation: float = _MAX_INFLATION) -> Basis | None:
    """The columns as they are, if that is accurate and all of the matrix's rows are in use."""
    if problem.rows is not None:
        return None
    gram = matrices.gram(problem.exog, problem.shares)
    value = problem.constant_value if problem.constant >= 0 else 1.0
    return basis_of_gram(gram, problem.constant, value, max_inflation, problem.firmness)


def basis_of_gram(
    gram: Floats,
    constant: int,
    constant_value: float,
    max_inflation: float = _MAX_INFLATION,
    firmness: Floats | None = None,
) -> Basis | None:
    rms = np.sqrt(gram.diagonal())
    if not rms.all():
        return None
    firm = gram if firmness is None else gram + firmness.T @ firmness
    root = inverse_root(firm / rms / rms[:, None], max_inflation)
    if root is None:
        return None
    loadings = np.eye(len(gram))
    if constant >= 0:
        loadings[constant] = -gram[constant] / constant_value**2
        loadings[constant, constant] = 1
    loadings /= np.sqrt((loadings * (gram @ loadings)).sum(axis=0))
    return Basis(np.eye(len(gram)), gram, root / rms[:, None], loadings)


def standardized_firmness(problem: Problem, columns: Columns) -> Floats | None:
    if (firmness := problem.firmness) is None:
        return None
    padded = np.pad(firmness, [(0, 0), (0, columns.p - problem.p)])
    return padded / np.where(columns.scale > 0, columns.scale, np.inf)


def firmed(triangle: Floats, columns: Columns, problem: Problem) -> Floats:
    """R of the standardised columns' QR decomposition, with any firmness among their rows."""
    if (firmness := standardized_firmness(problem, columns)) is None:
        return triangle
    return np.asarray(np.linalg.qr(np.vstack([triangle, firmness]), mode="r"))


def check_independent(triangle: Floats, columns: Columns, problem: Problem) -> Floats:
    """Return that R, unless the columns are collinear."""
    triangle = firmed(triangle, columns, problem)
    groups = list(
        islice(
            dependencies(triangle, columns, problem.constant, problem.p, problem.precision),
            MAX_GROUPS,
        )
    )
    if groups:
        raise CollinearColumns(groups)
    return triangle


def whitened_basis(triangle: Floats, columns: Columns) -> tuple[Basis, Floats]:
    """The standardised columns times the triangle's inverse, and that inverse."""
    identity = np.eye(columns.p)
    inverse = linalg.solve_triangular(triangle, identity)
    return Basis(columns.original_units(inverse.T).T, identity, identity, triangle), inverse


def orthonormal_basis(problem: Problem) -> tuple[Basis, DenseColumns]:
    """One orthonormalised copy of the columns, which also finds collinear ones."""
    columns = problem.densely_standardized()
    triangle = check_independent(column_triangle(columns, problem.shares), columns, problem)
    (basis, inverse), matrix = whitened_basis(triangle, columns), columns.array.T
    for block in row_blocks(problem.n, problem.p):
        matrix[block] = matrix[block] @ inverse
    return replace(basis, gram=weighted_gram(matrix, problem.shares)), columns


def redundant_columns(problem: Problem) -> list[int]:
    """The columns that earlier ones span, for a reason other than a lack of rows."""
    if problem.n > problem.p and plain_basis(problem):
        return []
    columns, most_rank = problem.standardized(), problem.n
    triangle = firmed(column_triangle(columns, problem.shares), columns, problem)
    if problem.n <= problem.p:
        most_rank = len(np.unique(matrices.dense(problem.exog_rows(slice(None))), axis=0))
    return sorted(
        group[-1]
        for group in dependencies(triangle, columns, problem.constant, most_rank, problem.precision)
    )
