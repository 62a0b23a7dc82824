"""Leave-one-out influences, by row or by cluster, and the degrees of freedom that they imply.

Each is one Newton step from the full fit, which is exact for least squares.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg

from retire import limits
from retire._typing import Floats, Indices, Mask
from retire.design.interface import Design, local
from retire.design.matrices import DesignMatrix, joint_gram, with_forms
from retire.design.problem import row_blocks
from retire.inference.sandwich import SINGULAR, Influences, Parts, between
from retire.solvers.solution import SolvedFit

_INVOLVED = 1e-6  # the share of a coefficient's variance from which a direction matters to it
_EXACT_PRODUCTS, _MIN_EXACT_UNITS = 100_000_000, 1000  # units x contrasts; see `satterthwaite`
_ROUNDING = 1e-14  # of the largest variance
_KEPT_ENTRIES, _FEWEST_KEPT = 500_000, 2000  # of the influences, unless all are kept; rows


def left_out(design: Design, fit: SolvedFit) -> Influences:
    """How leaving out each row moves the coefficients.

    A row with leverage 1 moves none of those that remain defined without it.
    """
    parts = Parts.of(design, fit)
    return parts.influences(design.rowwise(over_room, parts.score, parts.room()))


def over_room(score: Floats, room: Floats) -> Floats:
    return np.divide(score, room, out=np.zeros(len(room)), where=room >= SINGULAR)


@dataclass(frozen=True)
class _Leaders:
    """The `most` rows with the largest `sizes`, and their `moves`. Blocks' leaders add up."""

    most: int
    sizes: Floats
    moves: Floats

    def __add__(self, other: "_Leaders") -> "_Leaders":
        sizes, moves = np.r_[self.sizes, other.sizes], np.vstack([self.moves, other.moves])
        chosen = _largest(sizes, self.most)
        return _Leaders(self.most, sizes[chosen], moves[chosen])


def _largest(sizes: Floats, count: int) -> Indices:
    return np.arange(len(sizes)) if len(sizes) <= count else np.argpartition(-sizes, count)[:count]


def _row_moments(
    breads: Sequence[Floats],
    terms: Sequence[Floats],
    most: int,
    z: DesignMatrix,
    *vectors: Floats,
) -> tuple[Floats, Floats, _Leaders]:
    """The meat, the fourth powers of the moves of `terms`, and the leaders.

    The vectors are each fit's weighted scores, and then each one's weighted curvatures. Terms that
    only rescale the basis come as a vector.
    """
    (n, p), count = z.shape, len(breads)
    fourths, sizes, scores = np.zeros((count, p)), np.zeros(n), np.empty((count, n))
    for block in row_blocks(n, p):
        rows = z[block]
        for k, (bread, term) in enumerate(zip(breads, terms, strict=True)):
            squares, forms = with_forms(rows, bread)
            scores[k, block] = over_room(vectors[k][block], 1 - vectors[count + k][block] * forms)
            squares *= scores[k, block, None]
            squares = squares @ term.T if term.ndim > 1 else np.multiply(squares, term, out=squares)
            squares *= squares
            fourths[k] += np.einsum("ij,ij->j", squares, squares)
            sizes[block] += squares @ np.ones(p)
    chosen = _largest(sizes, most)
    moves = np.empty((len(chosen), count, p))
    for block in row_blocks(len(chosen), p):
        at = chosen[block]
        for k, (bread, score) in enumerate(zip(breads, scores, strict=True)):
            moves[block, k] = z[at] @ bread * score[at, None]
    leaders = _Leaders(most, sizes[chosen], moves.reshape(len(chosen), -1))
    return joint_gram(z, *scores), fourths, leaders


def by_rows(
    design: Design, fits: Sequence[SolvedFit], keep_all: bool
) -> tuple[Floats, Floats, Floats]:
    """The fits' joint covariance in the basis, their terms' degrees of freedom, and influences.

    The influences have a line for each row, or only for the most influential ones.
    """
    each = [Parts.of(design, fit) for fit in fits]
    vectors = [own.score for own in each] + [design.shares * own.curvature for own in each]
    breads = [own.bread for own in each]
    bread, basis = linalg.block_diag(*breads), design.basis
    most = max(_KEPT_ENTRIES // len(bread), _FEWEST_KEPT)
    if keep_all:
        most = design.n
        _check_size(most, len(basis.gram))
    # In these units no fourth power overflows, and the terms count alike in ranking the rows.
    spreads = [design.moments(fit.resid)[1] for fit in fits]
    units = [
        basis.unit_errors * (min(s, fit.solution.gamma) or 1)
        for s, fit in zip(spreads, fits, strict=True)
    ]
    terms = [basis.transform / unit[:, None] for unit in units]
    is_plain = np.array_equal(basis.transform, np.eye(len(basis.gram)))
    job = partial(_row_moments, breads, [1 / unit for unit in units] if is_plain else terms, most)
    meat, fourths, leaders = design.sum_over(job, *vectors)
    inner, stacked = between(bread, meat), linalg.block_diag(*terms)
    variances = np.einsum("ij,ij->i", stacked @ inner, stacked).reshape(fourths.shape)
    fourths /= np.maximum(variances, _ROUNDING * variances.max() or 1) ** 2
    return inner, degrees_of_freedom(fourths, design.n, design.df_resid), leaders.moves


def _check_size(count: int, p: int) -> None:
    subject = f"cov_type='jackknife', with {count:,} influences on each of {p:,} coefficients,"
    limits.check_memory(count * p, subject, "Use cov_type='HC3' or 'cluster'.")


def by_clusters(design: Design, fit: SolvedFit, codes: Indices) -> tuple[Floats, Mask]:
    """How each cluster moves the coefficients in the basis, and which are undefined without one."""
    parts = Parts.of(design, fit)
    score, root, weights = parts.score, parts.root, design.shares * parts.curvature
    loadings = design.basis.transform @ root
    loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
    _check_size(int(codes.max()) + 1, len(root))
    influences = np.empty((codes.max() + 1, len(root)))
    undefined = np.zeros(len(root), dtype=bool)
    p, shared = len(root), local(design).shared_effects(parts.curvature, codes)
    for clusters, rows in _by_size(codes, p + shared(np.arange(1)).shape[1]):
        at = rows.ravel()
        whitened = np.hstack([local(parts.rows).rows(at) @ root, shared(at)]).reshape(
            *rows.shape, -1
        )
        # In these coordinates the whole sample's Hessian is the identity.
        pull = np.einsum("gi,gij->gj", score[rows], whitened)
        whitened *= np.sqrt(weights[rows])[..., None]
        _, lengths, directions = np.linalg.svd(whitened, full_matrices=False)
        room = 1 - lengths**2
        lost = room < SINGULAR
        gain = np.divide(1, room, out=np.zeros_like(room), where=~lost) - 1
        along = gain * np.einsum("gkj,gj->gk", directions, pull)
        influences[clusters] = (pull + np.einsum("gk,gkj->gj", along, directions))[:, :p] @ root.T
        undefined |= ((directions[lost][:, :p] @ loadings.T) ** 2 > _INVOLVED).any(axis=0)
    return influences, undefined


def _by_size(codes: Indices, width: int) -> Iterator[tuple[Indices, Indices]]:
    """Batches of clusters of one size, with a line of row positions for each."""
    sizes, order = np.bincount(codes), np.argsort(codes, kind="stable")
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes):
        clusters = np.flatnonzero(sizes == size)
        batch = max(next(row_blocks(1, width)).stop // size, 1)
        for first in range(0, len(clusters), batch):
            chosen = clusters[first : first + batch]
            yield chosen, order[starts[chosen, None] + np.arange(size)]


def degrees_of_freedom(fourths: Floats, n: int, most: float) -> Floats:
    """Satterthwaite's, from the sum of the squares of n units' shares of a variance."""
    return 2 / np.maximum(fourths - 1 / n, 2 / most)


def satterthwaite(
    influences: Floats, contrasts: Floats, variances: Floats, n: int, most: float
) -> Floats:
    """The degrees of freedom of each row of `contrasts`: few when a few units make its variance.

    `influences` are those of some of the n units. For very many units and contrasts, as in
    predictions, only the most influential count one by one. The others count as normal.
    """
    n_exact = max(_EXACT_PRODUCTS // max(len(contrasts), 1), _MIN_EXACT_UNITS)
    if n_exact < len(influences):
        inverse = np.linalg.pinv(influences.T @ influences, hermitian=True)
        sizes = np.einsum("ij,ij->i", influences @ inverse, influences)
        influences = influences[_largest(sizes, n_exact)]
    n_minor, fourths = n - len(influences), np.empty(len(contrasts))
    for block in row_blocks(len(contrasts), len(influences)):
        squares = (contrasts[block] @ influences.T) ** 2
        total = squares.sum(axis=1)
        rest = (variances[block] - total).clip(0) * (n_minor > 0)
        total += rest
        total[total == 0] = 1
        squares /= total[:, None]
        fourths[block] = (squares**2).sum(axis=1) + 3 * (rest / total) ** 2 / max(n_minor, 1)
    return degrees_of_freedom(fourths, n, most)
