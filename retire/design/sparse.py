"""The design interface for a sparse matrix, whose p x p cross-products must fit in memory."""

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np
from scipy import linalg, sparse

from retire import limits
from retire._kernel.linalg.gram import sparse_quadratic
from retire._typing import Floats, Indices
from retire.design import matrices
from retire.design.basis import check_independent, plain_basis, redundant_columns
from retire.design.dense import MatrixDesign
from retire.design.interface import Basis, Need
from retire.design.matrices import DesignMatrix
from retire.design.problem import Problem
from retire.design.roots import check_square, column_triangle

# A better basis is costlier here than for dense columns, so errors may keep as few as nine digits.
_MAX_INFLATION = 1e7
_WEAK_PIVOT = 1e-2  # of a unit column: what earlier ones leave of it


class SparseDesign(MatrixDesign):
    """Uses the columns as they are, but for any that the others nearly span."""

    label: ClassVar = "a sparse design"
    offers: ClassVar = frozenset({Need.ROWS, Need.COLUMNS})
    way_out: ClassVar = "pass a dense design"

    @staticmethod
    def suits(problem: Problem) -> bool:
        return matrices.is_sparse(problem.exog)

    @staticmethod
    def redundant_columns(problem: Problem) -> list[int]:
        check_square(problem.p, "Leave out collinear='drop': penalised fits do not need it.")
        return redundant_columns(problem)

    def __init__(self, problem: Problem) -> None:
        check_square(problem.p, "Use fewer columns, or a penalised fit.")
        matrix = problem.exog if problem.rows is None else problem.exog[problem.rows]
        basis = plain_basis(replace(problem, exog=matrix, rows=None), _MAX_INFLATION)
        if basis is None:
            matrix, basis = _mended(problem, matrix)
        super().__init__(problem, matrix, basis)

    def quadratic(self, matrix: Floats) -> Floats:
        rows = self._matrix
        return sparse_quadratic(rows.indptr, rows.indices, rows.data, np.ascontiguousarray(matrix))

    def _products(self, scores: Sequence[Floats], codes: Indices) -> Floats:
        starts = np.arange(self.n + 1)
        each = [sparse.csc_array((score, codes, starts)).tocsr() @ self._matrix for score in scores]
        sums = matrices.canonical(sparse.hstack(each))
        return matrices.gram(sums, np.ones(sums.shape[0]))

    def high_leverage(self, bound: float) -> Indices:
        whitener = self.basis.whitener
        return np.flatnonzero(self.shares * self.quadratic(whitener @ whitener.T) > bound)


def _mended(problem: Problem, matrix: DesignMatrix) -> tuple[DesignMatrix, Basis]:
    """Each column that the constant and earlier ones nearly span gives way to what they leave."""
    columns, every = problem.standardized(), np.arange(problem.p)
    triangle = check_independent(column_triangle(columns, problem.shares), columns, problem)
    pivots = np.abs(triangle.diagonal()) * columns.scale / np.hypot(columns.scale, columns.center)
    is_weak = pivots < _WEAK_PIVOT
    subject = f"A dense form of the {is_weak.sum():,} nearly collinear columns"
    limits.check_memory(4 * problem.n * is_weak.sum(), subject, "Centre them, or leave some out.")
    mixes = linalg.solve_triangular(triangle, np.eye(problem.p)[:, is_weak]).T
    remainders = np.reshape([columns.fitted(every, mix) for mix in mixes], (-1, problem.n))
    parts = [matrix[:, every[~is_weak]], sparse.csr_array(remainders.T)]
    order = np.argsort(np.r_[every[~is_weak], every[is_weak]])
    mended = matrices.with_columns(matrices.canonical(sparse.hstack(parts)), order)
    transform = np.eye(problem.p)
    transform[:, is_weak] = columns.original_units(mixes).T
    roughness = problem.objective.roughness
    own = problem.with_objective(roughness=roughness and roughness.times(transform))
    basis = plain_basis(replace(own, exog=mended, rows=None), np.inf)
    if basis is None:
        raise ValueError("The columns are too nearly collinear to stay sparse. Pass dense ones.")
    loadings = np.asarray(
        np.linalg.solve(transform, columns.original_units(np.eye(problem.p)).T), float
    )
    return mended, replace(basis, transform=transform, loadings=loadings)
