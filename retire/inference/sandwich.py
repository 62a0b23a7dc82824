"""Sandwich covariances J^-1 M J^-1 / n, for one fit or jointly for several on the same rows.

The work happens in a well-conditioned basis. Small-sample corrections follow statsmodels' OLS.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from retire._kernel.gram import weighted_gram
from retire._typing import Floats, Indices
from retire.solvers.basis import Basis, inverse_root
from retire.solvers.problem import row_blocks
from retire.solvers.unpenalized import Fit

COV_TYPES = ("bahadur", "HC0", "HC1", "HC2", "HC3", "jackknife", "cluster", "HAC")
SINGULAR = 1e-10


class SingularHessian(ValueError):
    """Clipping has left some direction without curvature."""


class FullLeverage(ValueError):
    """Its argument holds the positions of the rows with leverage 1."""


@dataclass(frozen=True)
class CovarianceSpec:
    """`groups` holds codes from 0 for each way of clustering, and `lag_weights` starts at lag 0."""

    cov_type: str
    groups: tuple[Indices, ...] = ()
    lag_weights: Floats | None = None
    use_correction: bool = False
    df_correction: bool = False

    @property
    def n_groups(self) -> tuple[int, ...]:
        return tuple(int(codes.max()) + 1 for codes in self.groups)


def covariance(basis: Basis, shares: Floats, fits: Sequence[Fit], spec: CovarianceSpec) -> Floats:
    """The covariance of the fits' coefficients in the basis, one fit's after another's."""
    n, p = basis.matrix.shape
    breads, scores = [], []
    for fit in fits:
        gamma = fit.solution.gamma
        curvature = fit.loss.curvature(fit.resid, np.inf if spec.cov_type == "bahadur" else gamma)
        root = bread_root(basis, shares, curvature, fit.loss.tau)
        breads.append(root @ root.T)
        score = shares * fit.loss.score(fit.resid, gamma)
        if spec.cov_type in ("HC2", "HC3") and score.any():
            room = one_minus_leverage(basis.matrix, shares * curvature, breads[-1])
            if room.min() < SINGULAR:
                raise FullLeverage(np.flatnonzero(room < SINGULAR))
            score /= np.sqrt(room) if spec.cov_type == "HC2" else room
        scores.append(score)

    if spec.cov_type == "cluster":
        meat = _cluster_meat(basis.matrix, scores, spec)
    else:
        meat = _lag_meat(basis.matrix, scores, spec.lag_weights)
        if spec.cov_type == "HC1" or spec.use_correction:
            meat *= n / (n - p)
    bread = linalg.block_diag(*breads) if len(breads) > 1 else breads[0]
    result = bread @ meat @ bread
    return (result + result.T) / 2


def bread_root(basis: Basis, shares: Floats, curvature: Floats, tau: float) -> Floats:
    """R such that R @ R.T is the inverse Hessian."""
    # Most rows have the smaller weight, and the Gram matrix already holds their part.
    common = min(tau, 1 - tau)
    hessian = common * basis.gram + weighted_gram(basis.matrix, shares * (curvature - common))
    root = inverse_root(basis.whitener.T @ hessian @ basis.whitener, 1 / (SINGULAR * common))
    if root is None:
        raise SingularHessian(
            "The rows that are not clipped do not determine every coefficient, so this cov_type is "
            "undefined. Use a larger gamma, or cov_type='bahadur' and the bootstrap."
        )
    return basis.whitener @ root


def one_minus_leverage(matrix: Floats, weights: Floats, bread: Floats) -> Floats:
    room = np.empty(len(matrix))
    for block in row_blocks(*matrix.shape):
        room[block] = 1 - weights[block] * np.einsum(
            "ij,ij->i", matrix[block] @ bread, matrix[block]
        )
    return room


def _influence(matrix: Floats, scores: Sequence[Floats], rows: slice) -> Floats:
    parts = [matrix[rows] * score[rows, None] for score in scores]
    return np.hstack(parts) if len(parts) > 1 else parts[0]


def _lag_meat(matrix: Floats, scores: Sequence[Floats], lag_weights: Floats | None) -> Floats:
    if lag_weights is None and len(scores) == 1:
        return weighted_gram(matrix, scores[0] ** 2)
    weights = np.ones(1) if lag_weights is None else lag_weights
    width = matrix.shape[1] * len(scores)
    meat = np.zeros((width, width))
    for block in row_blocks(len(matrix), width):
        history = min(len(weights) - 1, block.start)
        rows = _influence(matrix, scores, slice(block.start - history, block.stop))
        current = rows[history:]
        meat += weights[0] * (current.T @ current)
        for lag in range(1, min(len(weights), len(rows))):
            first = max(history, lag)
            cross = weights[lag] * (rows[first:].T @ rows[first - lag : len(rows) - lag])
            meat += cross + cross.T
    return meat


def _cluster_meat(matrix: Floats, scores: Sequence[Floats], spec: CovarianceSpec) -> Floats:
    n, p = matrix.shape

    def one_way(codes: Indices) -> Floats:
        size = int(codes.max()) + 1
        columns = [_group_sums(matrix, score, codes, size) for score in scores]
        sums = np.hstack(columns) if len(columns) > 1 else columns[0]
        correction = size / (size - 1) * (n - 1) / (n - p) if spec.use_correction else 1
        return correction * (sums.T @ sums)

    if len(spec.groups) == 1:
        return one_way(spec.groups[0])
    first, second = spec.groups
    cells = np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]
    return one_way(first) + one_way(second) - one_way(cells)


def _group_sums(matrix: Floats, score: Floats, codes: Indices, size: int) -> Floats:
    if matrix.flags.c_contiguous:
        return sparse.csc_matrix((score, codes, np.arange(len(codes) + 1))) @ matrix
    return np.column_stack([np.bincount(codes, score * column, size) for column in matrix.T])


def without_negative_part(inner: Floats, whitener: Floats) -> Floats:
    """Zero the negative eigenvalues (Cameron, Gelbach and Miller 2011), in whitened units."""
    whiten = linalg.block_diag(*[whitener] * (len(inner) // len(whitener)))
    values, vectors = np.linalg.eigh(np.linalg.solve(whiten, np.linalg.solve(whiten, inner).T))
    root = whiten @ vectors * np.sqrt(values.clip(0))
    return root @ root.T
