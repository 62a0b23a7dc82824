"""The few things that differ between a dense matrix and a sparse one, which is always CSR."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from retire._kernel.linalg.gram import sparse_gram, sparse_quadratic, weighted_gram
from retire._kernel.linalg.passes import row_norms, sparse_parts
from retire._typing import Floats, Indices, Mask

DesignMatrix = (
    Any  # a float array, or a CSR array with sorted indices and no duplicates or stored zeros
)

_LARGE, _TALL = 1_000_000, 10  # entries, and rows per column
_MANY_SCORES, _WIDEST, _PAIRED_ROWS = 8, 150, 512
_SAMPLED_ROWS, _DENSEST = 500, 0.1


def is_sparse(matrix: Any) -> bool:
    return type(matrix) is not np.ndarray and sparse.issparse(matrix)


def canonical(matrix: Any) -> DesignMatrix:
    """A sparse matrix in that form. It may change the given one."""
    result = sparse.csr_array(matrix.astype(float, copy=False), copy=False)
    result.sum_duplicates()
    result.eliminate_zeros()
    return result


def dense(matrix: DesignMatrix) -> Floats:
    return matrix.toarray() if is_sparse(matrix) else matrix


def stored(matrix: DesignMatrix) -> Floats:
    """All values but implicit zeros, flat."""
    return matrix.data if is_sparse(matrix) else matrix.ravel("K")


def with_columns(matrix: DesignMatrix, columns: Any) -> DesignMatrix:
    narrow = matrix[:, columns]
    return narrow.sorted_indices() if is_sparse(narrow) else narrow


def find(matrix: DesignMatrix, test: Callable[[Floats], Any]) -> tuple[Mask, Indices]:
    """The rows with a value that passes a test which zero fails, and the count in each column."""
    if not is_sparse(matrix):
        passed = test(matrix)
        return passed.any(axis=1), passed.sum(axis=0)
    at, rows = np.flatnonzero(test(matrix.data)), np.zeros(matrix.shape[0], dtype=bool)
    rows[np.searchsorted(matrix.indptr, at, "right") - 1] = True
    return rows, np.bincount(matrix.indices[at], minlength=matrix.shape[1])


def row_counts(matrix: DesignMatrix) -> Indices:
    """The number of non-zero values in each row."""
    return np.diff(matrix.indptr) if is_sparse(matrix) else (matrix != 0).sum(axis=1)


def largest(matrix: DesignMatrix) -> Floats:
    """The largest size in each column."""
    if not is_sparse(matrix):
        return np.maximum(matrix.max(axis=0, initial=0), -matrix.min(axis=0, initial=0))
    sizes = np.zeros(matrix.shape[1])
    np.maximum.at(sizes, matrix.indices, np.abs(matrix.data))
    return sizes


def gram(matrix: DesignMatrix, weights: Floats) -> Floats:
    """matrix' diag(weights) matrix"""
    if is_sparse(matrix):
        return sparse_gram(matrix.indptr, matrix.indices, matrix.data, weights, matrix.shape[1])
    return weighted_gram(matrix, weights)


def joint_gram(matrix: DesignMatrix, *scores: Floats) -> Floats:
    """The cross-products of the matrix times each of the scores, side by side."""
    (n, p), count = matrix.shape, len(scores)
    found, pairs = np.empty((count, p, count, p)), np.triu_indices(count)
    if count < _MANY_SCORES or is_sparse(matrix) or p > _WIDEST:
        for a, b in zip(*pairs, strict=True):
            found[a, :, b] = found[b, :, a] = gram(matrix, scores[a] * scores[b])
        return found.reshape(count * p, count * p)
    # Every pair of scores with every pair of columns is one large product, which BLAS does best.
    entries, grams = np.triu_indices(p), np.empty((len(pairs[0]), p, p))
    sums = np.zeros((len(grams), len(entries[0])))
    for start in range(0, n, _PAIRED_ROWS):
        rows = slice(start, start + _PAIRED_ROWS)
        own = np.array([score[rows] for score in scores])
        sums += _paired(own) @ _paired(np.ascontiguousarray(matrix[rows].T)).T
    grams[:, entries[0], entries[1]] = grams[:, entries[1], entries[0]] = sums
    found[pairs[0], :, pairs[1]] = found[pairs[1], :, pairs[0]] = grams
    return found.reshape(count * p, count * p)


def _paired(lines: Floats) -> Floats:
    """The product of each line with itself and with each later one."""
    count, end = len(lines), 0
    products = np.empty((count * (count + 1) // 2, lines.shape[1]))
    for k, line in enumerate(lines):
        start, end = end, end + count - k
        np.multiply(line, lines[k:], out=products[start:end])
    return products


def with_forms(rows: DesignMatrix, matrix: Floats) -> tuple[Floats, Floats]:
    """z @ matrix and z @ matrix @ z for each row z, and a symmetric matrix."""
    images = rows @ matrix
    if is_sparse(rows):
        return images, sparse_quadratic(rows.indptr, rows.indices, rows.data, matrix)
    return images, np.einsum("ij,ij->i", images, rows)


def inverse_form_bounds(matrix: DesignMatrix, grams: Sequence[Floats]) -> list[Floats]:
    """For each positive definite A, at least z' inv(A) z for each row z.

    It costs one pass over a dense matrix, and is exact for a sparse one.
    """
    if is_sparse(matrix):
        parts = matrix.indptr, matrix.indices, matrix.data
        return [sparse_quadratic(*parts, np.asarray(np.linalg.inv(gram), float)) for gram in grams]
    rms = np.sqrt(grams[0].diagonal())
    norms = row_norms(matrix, 1 / rms**2)
    least = np.linalg.eigvalsh(np.array(grams) / rms / rms[:, None])[:, 0]
    return [norms / max(value, 1e-100) for value in least]


def compacted(matrix: DesignMatrix) -> DesignMatrix:
    """A large, tall matrix that is mostly zeros, as dummies are, in sparse form."""
    n, p = matrix.shape
    if is_sparse(matrix) or matrix.size < _LARGE or n < _TALL * p:
        return matrix
    sample = matrix[np.random.default_rng(0).integers(n, size=_SAMPLED_ROWS)]
    if np.count_nonzero(sample) > _DENSEST * sample.size:
        return matrix
    return sparse.csr_array(sparse_parts(matrix), matrix.shape)
