"""Sandwich covariances J^-1 M J^-1 / n, for one fit or jointly for several on the same rows.

The work happens in a well-conditioned basis. Small-sample corrections follow statsmodels' OLS.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import get_args

import numpy as np
from scipy import linalg

from retire._typing import CovType, Floats, Indices
from retire.design.interface import Design, RowSums, Vector
from retire.design.problem import row_blocks
from retire.design.roots import inverse_root
from retire.solvers.unpenalized import Fit

COV_TYPES = get_args(CovType)
SINGULAR = 1e-10  # curvature or room below this is rounding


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


def covariance(design: Design, fits: Sequence[Fit], spec: CovarianceSpec) -> Floats:
    """The covariance of the fits' coefficients in the basis, one fit's after another's."""
    breads, scores = [], []
    for fit in fits:
        score, curvature, root = parts(design, fit, ignore_clipping=spec.cov_type == "bahadur")
        breads.append(root @ root.T)
        if spec.cov_type in ("HC2", "HC3") and not fit.solution.exact:
            room = one_minus_leverage(design, curvature, breads[-1])
            if room.min() < SINGULAR:
                raise FullLeverage(np.flatnonzero(room < SINGULAR))
            score /= np.sqrt(room) if spec.cov_type == "HC2" else room
        scores.append(score)

    bread = linalg.block_diag(*breads) if len(breads) > 1 else breads[0]
    result = bread @ meat(design, scores, spec, design.df_resid) @ bread
    return (result + result.T) / 2


def meat(
    design: RowSums,
    scores: Sequence[Vector],
    spec: CovarianceSpec,
    df_resid: int,
    by_fewest_groups: bool = False,
) -> Floats:
    """With `by_fewest_groups`, two ways of clustering share the smaller one's correction."""
    if spec.cov_type == "cluster":
        return _cluster_meat(design, scores, spec, df_resid, by_fewest_groups)
    is_corrected = spec.cov_type == "HC1" or spec.use_correction
    lags = spec.lag_weights
    total = _row_meat(design, scores) if lags is None else _lag_meat(design, scores, lags)
    return total * (design.n / df_resid if is_corrected else 1)


def parts(
    design: RowSums, fit: Fit, ignore_clipping: bool = False
) -> tuple[Vector, Vector, Floats]:
    """Each row's weighted score, its curvature, and R such that R @ R.T is the inverse Hessian."""
    basis, loss, gamma = design.basis, fit.loss, fit.solution.gamma
    curvature = design.rowwise(loss.curvature, fit.resid, np.inf if ignore_clipping else gamma)
    usual = loss.usual_curvature
    hessian = design.hessian(curvature, usual)
    root = inverse_root(basis.whitener.T @ hessian @ basis.whitener, 1 / (SINGULAR * usual))
    if root is None:
        raise SingularHessian(
            "The rows that are not clipped do not determine every coefficient, so this cov_type is "
            "undefined. Use a larger gamma, or cov_type='bahadur' and the bootstrap."
        )
    score = design.shares * design.rowwise(loss.score, fit.resid, gamma)
    return score, curvature, basis.whitener @ root


def one_minus_leverage(design: RowSums, curvature: Vector, bread: Floats) -> Vector:
    return 1 - design.shares * curvature * design.quadratic(bread)


def _row_meat(design: RowSums, scores: Sequence[Vector]) -> Floats:
    p = len(design.basis.gram)
    total = np.empty((len(scores), p, len(scores), p))
    for a, b in itertools.combinations_with_replacement(range(len(scores)), 2):
        total[a, :, b] = total[b, :, a] = design.gram(scores[a] * scores[b])
    return total.reshape(len(scores) * p, -1)


def _influence(design: RowSums, scores: Sequence[Vector], chosen: slice) -> Floats:
    rows = design.rows(chosen)
    each = [rows * score[chosen, None] for score in scores]
    return np.hstack(each) if len(each) > 1 else each[0]


def _lag_meat(design: RowSums, scores: Sequence[Vector], weights: Floats) -> Floats:
    width = len(design.basis.gram) * len(scores)
    total = np.zeros((width, width))
    for block in row_blocks(design.n, width):
        history = min(len(weights) - 1, block.start)
        rows = _influence(design, scores, slice(block.start - history, block.stop))
        current = rows[history:]
        total += weights[0] * (current.T @ current)
        for lag in range(1, min(len(weights), len(rows))):
            first = max(history, lag)
            cross = weights[lag] * (rows[first:].T @ rows[first - lag : len(rows) - lag])
            total += cross + cross.T
    return total


def _cluster_meat(
    design: RowSums,
    scores: Sequence[Vector],
    spec: CovarianceSpec,
    df_resid: int,
    by_fewest_groups: bool,
) -> Floats:
    def one_way(codes: Indices) -> Floats:
        count = min(spec.n_groups) if by_fewest_groups else int(codes.max()) + 1
        correction = count / (count - 1) * (design.n - 1) / df_resid
        return (correction if spec.use_correction else 1) * design.cluster_products(scores, codes)

    if len(spec.groups) == 1:
        return one_way(spec.groups[0])
    first, second = spec.groups
    cells = np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]
    return one_way(first) + one_way(second) - one_way(cells)


def without_negative_part(inner: Floats, whitener: Floats) -> Floats:
    """Zero the negative eigenvalues (Cameron, Gelbach and Miller 2011), in whitened units."""
    whiten = linalg.block_diag(*[whitener] * (len(inner) // len(whitener)))
    values, vectors = np.linalg.eigh(np.linalg.solve(whiten, np.linalg.solve(whiten, inner).T))
    root = whiten @ vectors * np.sqrt(values.clip(0))
    return root @ root.T
