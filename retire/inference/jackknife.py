"""Leave-one-out influences, by row or by cluster, and the degrees of freedom that they imply.

Each is one Newton step from the full fit, which is exact for least squares.
"""

from collections.abc import Iterator

import numpy as np

from retire import limits
from retire._typing import Floats, Indices, Mask
from retire.design.interface import Design, Vector, local
from retire.design.problem import row_blocks
from retire.inference.sandwich import SINGULAR, one_minus_leverage, parts
from retire.solvers.unpenalized import Fit

_INVOLVED = 1e-6  # the share of a coefficient's variance from which a direction matters to it
_EXACT_PRODUCTS, _MIN_EXACT_UNITS = 100_000_000, 1000  # units x contrasts; see `satterthwaite`


def left_out(design: Design, fit: Fit) -> tuple[Vector, Floats]:
    """Scores and a matrix B, such that leaving out row z moves the coefficients by score B z.

    A row with leverage 1 moves none of those that remain defined without it.
    """
    score, curvature, root = parts(design, fit)
    bread = root @ root.T
    room = one_minus_leverage(design, curvature, bread)
    return design.rowwise(over_room, score, room), bread


def over_room(score: Floats, room: Floats) -> Floats:
    return np.divide(score, room, out=np.zeros(len(room)), where=room >= SINGULAR)


def row_influences(design: Design, fit: Fit) -> Floats:
    """How each row moves the coefficients in the basis."""
    score, bread = left_out(design, fit)
    moves = _empty_influences(design.n, len(bread))
    for block in row_blocks(design.n, len(bread)):
        moves[block] = local(design).rows(block) @ bread * score[block, None]
    return moves


def _empty_influences(count: int, p: int) -> Floats:
    subject = f"cov_type='jackknife', with {count:,} influences on each of {p:,} coefficients,"
    limits.check_memory(count * p, subject, "Use cov_type='HC3' or 'cluster'.")
    return np.empty((count, p))


def cluster_influences(design: Design, fit: Fit, codes: Indices) -> tuple[Floats, Mask]:
    """The same for clusters, and which coefficients are undefined without one of them."""
    score, curvature, root = parts(design, fit)
    weights = design.shares * curvature
    loadings = design.basis.transform @ root
    loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
    influences = _empty_influences(int(codes.max()) + 1, len(root))
    undefined = np.zeros(len(root), dtype=bool)
    for clusters, rows in _by_size(codes, len(root)):
        whitened = (local(design).rows(rows.ravel()) @ root).reshape(*rows.shape, -1)
        # In these coordinates the whole sample's Hessian is the identity.
        pull = np.einsum("gi,gij->gj", score[rows], whitened)
        whitened *= np.sqrt(weights[rows])[..., None]
        _, lengths, directions = np.linalg.svd(whitened, full_matrices=False)
        room = 1 - lengths**2
        lost = room < SINGULAR
        gain = np.divide(1, room, out=np.zeros_like(room), where=~lost) - 1
        along = gain * np.einsum("gkj,gj->gk", directions, pull)
        influences[clusters] = (pull + np.einsum("gk,gkj->gj", along, directions)) @ root.T
        undefined |= ((directions[lost] @ loadings.T) ** 2 > _INVOLVED).any(axis=0)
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


def satterthwaite(influences: Floats, contrasts: Floats, most: float) -> Floats:
    """The degrees of freedom of each row of `contrasts`: few when a few units make its variance.

    For very many units and contrasts, as in predictions, only the most influential units count one
    by one, and the others as normal.
    """
    n = len(influences)
    n_exact = min(n, max(_EXACT_PRODUCTS // max(len(contrasts), 1), _MIN_EXACT_UNITS))
    minor = influences[:0]
    if n_exact < n:
        inverse = np.linalg.pinv(influences.T @ influences, hermitian=True)
        order = np.argsort(-np.einsum("ij,ij->i", influences @ inverse, influences))
        influences, minor = influences[order[:n_exact]], influences[order[n_exact:]]
    rest = np.einsum("ij,ij->i", contrasts @ (minor.T @ minor), contrasts)
    df = np.empty(len(contrasts))
    for block in row_blocks(len(contrasts), n_exact):
        squares = (contrasts[block] @ influences.T) ** 2
        total = squares.sum(axis=1) + rest[block]
        total[total == 0] = 1
        squares /= total[:, None]
        spread = (squares**2).sum(axis=1) + 3 * (rest[block] / total) ** 2 / max(len(minor), 1)
        df[block] = 2 / np.maximum(spread - 1 / n, 2 / most)
    return df
