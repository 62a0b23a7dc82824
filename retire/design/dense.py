"""The design interface for a dense matrix in memory."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, ClassVar, TypeVar

import numpy as np
from scipy import sparse

from retire._kernel.gamma.rule import GammaRule
from retire._kernel.gamma.tail import moments
from retire._kernel.linalg import passes
from retire._kernel.steps.linesearch import step_length
from retire._typing import Codes, Floats, Indices, Mask
from retire.design import matrices
from retire.design.basis import orthonormal_basis, plain_basis, redundant_columns
from retire.design.coefficients import BasisDesign, Rounding
from retire.design.interface import Basis, Movable, Need, Stepper
from retire.design.newton import Newton
from retire.design.normal import GramEquations, Hessian
from retire.design.problem import Problem, row_blocks
from retire.objective.loss import Loss

T = TypeVar("T")

_LARGE = 500_000  # entries, from which a matrix is read from memory and not from cache
_MANY_ROWS, _SAMPLED, _SAMPLE_PER_COLUMN = 50_000, 20, 100  # for a start from a sample
_PRODUCT_ENTRIES, _FEW_COLUMNS = 2_000_000, 2
_FEW = 1 / 16  # of the rows: up to this, picking them out beats reading them all


class DenseRows:
    """What a sandwich asks of a matrix's rows."""

    def __init__(self, matrix: matrices.DesignMatrix, shares: Floats, basis: Basis) -> None:
        self._matrix, self.shares, self.basis, self.n = matrix, shares, basis, len(shares)
        self._hessian: Hessian | None = None
        self._longest: float | None = None  # of the rows, weighted and in units of the columns' rms

    @classmethod
    def plain(cls, matrix: Floats, shares: Floats) -> "DenseRows":
        """For a matrix that is well conditioned as it is."""
        identity, gram = np.eye(matrix.shape[1]), matrices.gram(matrix, shares)
        return cls(matrix, shares, Basis(identity, gram, identity, identity))

    def gram(self, weights: Floats) -> Floats:
        return matrices.gram(self._matrix, weights)

    def hessian(self, curvature: Floats, usual: float, slack: float = 0.0) -> Floats:
        if self._hessian is None or self._hessian.usual != usual:
            self._hessian = Hessian(self, usual)
        return self._hessian.at(self, curvature, slack)

    def fitted(self, coef: Floats) -> Floats:
        return self._matrix @ coef

    def quadratic(self, matrix: Floats) -> Floats:
        result = np.empty(self.n)
        for block in row_blocks(self.n, len(matrix)):
            rows = self._matrix[block]
            result[block] = np.einsum("ij,ij->i", rows @ matrix, rows)
        return result

    def leverage(self, curvature: Floats, bread: Floats) -> Floats:
        return self.shares * curvature * self.quadratic(bread)

    def cluster_products(
        self, scores: Sequence[Floats], groups: Sequence[Indices]
    ) -> list[tuple[Floats, int]]:
        ways = list(groups)
        if ways[1:]:
            ways.append(np.unique(ways[0] * (ways[1].max() + 1) + ways[1], return_inverse=True)[1])
        return [(self._products(scores, codes), int(codes.max()) + 1) for codes in ways]

    def _products(self, scores: Sequence[Floats], codes: Indices) -> Floats:
        each = [self._group_sums(score, codes) for score in scores]
        sums = np.hstack(each) if each[1:] else each[0]
        return sums.T @ sums

    def _group_sums(self, values: Floats, codes: Indices) -> Floats:
        if self._matrix.flags.c_contiguous:
            return sparse.csc_matrix((values, codes, np.arange(self.n + 1))) @ self._matrix
        return np.column_stack([np.bincount(codes, values * column) for column in self._matrix.T])

    def rows(self, chosen: slice | Indices) -> Floats:
        return matrices.dense(self._matrix[chosen])

    def weighted_rows(self, chosen: Indices) -> Floats:
        return self.rows(chosen) * np.sqrt(self.shares[chosen, None])

    def where(self, marks: Mask) -> Indices:
        return np.flatnonzero(marks)

    def high_leverage(self, bound: float) -> Indices:
        # A row's length bounds its leverage, which rules out nearly all rows in one pass.
        rms = np.sqrt(self.basis.gram.diagonal())
        scaled = self.basis.whitener * rms[:, None]
        largest_eigenvalue = np.abs(scaled @ scaled.T).sum(axis=1).max()
        if self._longest is not None and self._longest < bound / largest_eigenvalue:
            return np.empty(0, dtype=np.intp)
        norms = passes.row_norms(self._matrix, 1 / rms**2)
        return np.flatnonzero(self.shares * norms > bound / largest_eigenvalue)

    def rowwise(self, function: Callable[..., Floats], values: Floats, *more: Any) -> Floats:
        return function(values, *more)

    def sum_over(self, job: Callable[..., T], *vectors: Floats) -> T:
        return job(self._matrix, *vectors)


class LocalDesign(DenseRows, Rounding):
    """What all designs share whose rows are in memory."""

    has_cheap_passes: ClassVar = True

    def __init__(self, problem: Problem, matrix: Floats, basis: Basis) -> None:
        super().__init__(matrix, problem.shares, basis)
        self._problem, self.response = problem, problem.response
        self.df_resid, self.resolution = problem.df_resid, problem.resolution

    def _largest(self) -> Floats:
        return matrices.largest(self._problem.exog)

    def together(self, works: Sequence[Callable[[Any], T]]) -> list[T]:
        return [work(self) for work in works]

    def sum_over_major(
        self,
        job: Callable[..., T],
        loss: Loss,
        resid: Floats,
        grams: Sequence[Floats],
        bounds: Sequence[float],
    ) -> T:
        return self.sum_over(job, self.shares, resid)

    def with_response(self: T, response: Floats) -> T:
        twin: Any = copy.copy(self)
        vars(twin).update(response=response, _hessian=None)
        return twin

    def try_step(self, step: Floats, loss: Loss, gamma: float, resid: Floats) -> Floats:
        return self.fitted(step)

    def correlate(self, values: Floats) -> Floats:
        return values @ self._matrix

    def scores(self, loss: Loss, gamma: float, resid: Floats) -> tuple[Floats, float]:
        score = loss.score(resid, gamma)
        weighted = score * self.shares
        return self.correlate(weighted), math.sqrt(weighted.dot(score))

    def spread(self, resid: Floats) -> float:
        return math.sqrt((resid * self.shares).dot(resid))

    def sample(self) -> tuple[Floats, Floats, Floats | None] | None:
        return None

    def dot(self, first: Floats, second: Floats) -> float:
        return float(first.dot(second))  # `@` costs more per call, which small fits feel

    def step_length(
        self, loss: Loss, gamma: float, resid: Floats, change: Floats, penalty: Sequence[float]
    ) -> float:
        return step_length(loss.kind, loss.tau, gamma, resid, change, self.shares, *penalty)

    def tuning(
        self, gamma: float | str, tau: float, first: float | None = None
    ) -> tuple[float, GammaRule | None]:
        return self._problem.tuning(gamma, tau, first)

    def distribution(self, loss: Loss, gamma: float, resid: Floats) -> tuple[Floats, None]:
        return resid, None

    def moments(self, values: Floats) -> tuple[float, float]:
        return moments(values, self.shares)

    def sandwich_rows(self, curvature: Floats) -> DenseRows:
        return self

    def shared_effects(self, curvature: Floats, clusters: Indices) -> Callable[[Indices], Floats]:
        return lambda rows: np.empty((len(rows), 0))

    def effect_loads(self, curvature: Floats, codes: Codes) -> Floats:
        return np.zeros((self.n, len(codes)))

    def cluster_shares(self, loadings: Floats, clusters: Indices) -> Floats:
        by_cluster = sparse.csc_matrix((self.shares, clusters, np.arange(self.n + 1)))
        width = max(_PRODUCT_ENTRIES // self.n, _FEW_COLUMNS)
        found = [
            ((by_cluster @ (self._matrix @ loadings[:, first : first + width]) ** 2) ** 2).sum(
                axis=0
            )
            for first in range(0, loadings.shape[1], width)
        ]
        return np.concatenate(found)

    def tally(self, loss: Loss, gamma: float, resid: Floats) -> None:
        return None


class MatrixDesign(LocalDesign, BasisDesign):
    """A design whose basis is one matrix in memory, dense or sparse."""

    def __init__(self, problem: Problem, matrix: matrices.DesignMatrix, basis: Basis) -> None:
        super().__init__(problem, matrix, basis)
        self.width, self._column_rms = problem.p, np.sqrt(basis.gram.diagonal())

    def reweighted(self, shares: Floats) -> "MatrixDesign":
        twin = copy.copy(self)
        twin.reweigh(shares)
        return twin

    def downweighted(self, rows: Indices, factor: float) -> "MatrixDesign":
        if len(rows) == 0:
            return self
        shares = self.shares.copy()
        shares[rows] *= factor
        return self.reweighted(shares / shares.sum())

    def reweigh(self, shares: Floats) -> None:
        self.basis = replace(self.basis, gram=self.gram(shares))
        self.shares, self._hessian, self._longest = shares, None, None

    def coef(self, params: Floats) -> Floats:
        """A projection, since the basis's `transform` may be nearly singular."""
        return self.project(self.response - self._problem.resid(params))

    def project(self, values: Floats) -> Floats:
        whitener = self.basis.whitener
        return whitener @ (self.correlate(values * self.shares) @ whitener)

    def normal_equations(self, usual_curvature: float, penalty: Floats | None) -> GramEquations:
        return GramEquations(self, usual_curvature, penalty)

    def stepper(self: Any, position: Movable) -> Stepper:
        return Newton(self, position)


class DenseDesign(MatrixDesign):
    """Uses the problem's own matrix where that is accurate, else one orthonormalised copy.

    `columns` is the kernel's view of that copy, which `orthonormal` insists on.
    """

    label: ClassVar = "a dense design"
    offers: ClassVar = frozenset({Need.ROWS, Need.COLUMNS, Need.DENSE})
    way_out: ClassVar = ""

    @staticmethod
    def suits(problem: Problem) -> bool:
        return True

    @staticmethod
    def redundant_columns(problem: Problem) -> list[int]:
        return redundant_columns(problem)

    def __init__(self, problem: Problem, orthonormal: bool = False) -> None:
        matrix, self.columns = problem.exog, None
        basis = None if orthonormal else plain_basis(problem)
        if basis is None:
            basis, self.columns = orthonormal_basis(problem)
            matrix = self.columns.array.T
        super().__init__(problem, matrix, basis)
        self._is_large = matrix.size >= _LARGE
        self._foreseen: tuple[Floats, Floats] | None = None  # values, and their correlation

    def sample(self) -> tuple[Floats, Floats, Floats | None] | None:
        size = max(self.n // _SAMPLED, _SAMPLE_PER_COLUMN * self.width)
        if self.n < max(_MANY_ROWS, 8 * size):
            return None
        chosen = np.sort(np.random.default_rng(0).integers(self.n, size=size))
        weights = None if self._problem.weights is None else self.shares[chosen]
        return self._matrix[chosen], self.response[chosen], weights

    def fitted(self, coef: Floats) -> Floats:
        return passes.multiply(self._matrix, coef) if self._is_large else self._matrix @ coef

    def try_step(self, step: Floats, loss: Loss, gamma: float, resid: Floats) -> Floats:
        """The step is nearly always taken whole, and a new gamma changes few scores."""
        if not self._is_large:
            return self._matrix @ step
        kind, self._foreseen = loss.kind_at(gamma), None
        units = 1 / self.basis.gram.diagonal() if self._longest is None else None
        change, values, sums, longest = passes.try_step(
            self._matrix, step, kind, loss.tau, gamma, resid, self.shares, units
        )
        self._foreseen, self._longest = (values, sums), longest or self._longest
        return change

    def correlate(self, values: Floats) -> Floats:
        if not self._is_large:
            return values @ self._matrix
        if self._foreseen is not None:
            known, sums = self._foreseen
            rows = np.flatnonzero(values != known)
            # Only if no digits cancel, as they would beside an outlier under another gamma.
            if len(rows) <= _FEW * self.n and known[rows] @ known[rows] <= 100 * (values @ values):
                return sums + (values[rows] - known[rows]) @ self._matrix[rows]
        return passes.correlate(self._matrix, values)
