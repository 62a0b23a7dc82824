"""Triangular roots of weighted cross-products, accurate enough to tell dependent columns."""

import numpy as np
from scipy import linalg

from retire import limits
from retire._kernel.columns.base import Columns
from retire._kernel.columns.dense import DenseColumns
from retire._kernel.linalg.gram import weighted_gram
from retire._typing import Floats, Indices
from retire.design.problem import row_blocks

WEAK = 1e-6  # an eigenvalue of unit columns' cross-products that has lost a third of its digits
_WELL_CONDITIONED, _TINY = 1e4, 1e-100  # the largest variance inflation; the least norm
_SQUARES = 6  # matrices of their size that are held at once


def inverse_root(matrix: Floats, largest: float) -> Floats | None:
    """R with R @ R.T = inv(matrix), unless a diagonal entry of that would exceed `largest`."""
    factor, failed = linalg.lapack.dpotrf(matrix)
    if failed:
        return None
    root = linalg.lapack.dtrtri(factor)[0]
    return root if np.einsum("ij,ij->i", root, root).max(initial=0) <= largest else None


def triangle_of(matrix: Floats, shares: Floats) -> Floats:
    """R from the QR decomposition of the weighted rows."""
    roots = np.sqrt(shares)[:, None]
    triangle: Floats = np.zeros((0, matrix.shape[1]))
    # Each block factors the triangle again, so it must be at least as tall.
    for block in row_blocks(len(matrix), matrix.shape[1], least=2 * matrix.shape[1]):
        stacked = np.vstack([triangle, matrix[block] * roots[block]])
        triangle = np.asarray(np.linalg.qr(stacked, mode="r"))
    return triangle


def quick_triangle(matrix: Floats, shares: Floats) -> Floats:
    """The same from the cross-products, where those lose few digits."""
    gram = weighted_gram(matrix, shares)
    used = np.flatnonzero(gram.diagonal())
    units = np.sqrt(gram.diagonal()[used])
    if np.isfinite(gram).all() and not np.delete(matrix, used, axis=1).any():
        unit_gram = gram[np.ix_(used, used)] / units / units[:, None]
        if units.min() > _TINY and inverse_root(unit_gram, _WELL_CONDITIONED) is not None:
            triangle = np.zeros(gram.shape)
            triangle[np.ix_(used, used)] = linalg.cholesky(unit_gram) * units
            return triangle
    return triangle_of(matrix, shares)


def centered(rows: Floats) -> Floats:
    """As many rows with the same cross-products, and zero sums. The first must be zeros."""
    # A reflection that takes the first axis to the direction of ones.
    normal = np.full(len(rows), len(rows) ** -0.5) + np.eye(1, len(rows))[0]
    return rows - np.outer(normal, normal @ rows / normal[0])


def check_square(size: int, remedy: str) -> None:
    subject = f"Working with the cross-products of {size:,} columns"
    limits.check_memory(_SQUARES * size**2, subject, remedy)


def column_triangle(columns: Columns, shares: Floats, which: Indices | None = None) -> Floats:
    """The same for some of the kernel's columns, by default all, however they are stored."""
    if isinstance(columns, DenseColumns):
        return triangle_of((columns.array if which is None else columns.array[which]).T, shares)
    which = np.arange(columns.p) if which is None else which
    check_square(len(which), "Use fewer columns.")
    (gram,) = columns.cross_products(which[None], shares)
    if inverse_root(gram, 1 / WEAK) is not None:
        return linalg.cholesky(gram)
    # Forming the products rounds the weak directions away, so those are measured again in the rows.
    values, vectors = linalg.eigh(gram)
    count = max(int((values < WEAK * max(values[-1], 1)).sum()), 1)
    images = [
        columns.correlated(which, shares * columns.fitted(which, vector))
        for vector in vectors.T[:count]
    ]
    cross, lengths = vectors.T @ np.transpose(images), np.sqrt(values[count:, None])
    coupling = cross[count:] / lengths
    squares, turns = linalg.eigh(cross[:count] - coupling.T @ coupling)
    weak, strong = vectors.T[:count], vectors.T[count:]
    root = [lengths * strong + coupling @ weak, np.sqrt(squares.clip(0))[:, None] * turns.T @ weak]
    return np.asarray(np.linalg.qr(np.vstack(root), mode="r"))
