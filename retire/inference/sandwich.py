"""Sandwich covariances J^-1 M J^-1 / n, for one fit or jointly for several on the same rows.

The work happens in a well-conditioned basis. Small-sample corrections follow statsmodels' OLS.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, get_args

import numpy as np
from scipy import linalg

from retire._typing import CovType, Floats
from retire.design.interface import Design, RowSums, Vector, local
from retire.design.problem import row_blocks
from retire.design.roots import inverse_root
from retire.solvers.solution import Fit, Sandwich

COV_TYPES = get_args(CovType)
_PRODUCT_ENTRIES = 1_000_000
SINGULAR = 1e-10  # curvature or room below this is rounding


class SingularHessian(ValueError):
    """Clipping has left some direction without curvature."""


class FullLeverage(ValueError):
    """Its argument holds the positions of the rows with leverage 1."""


@dataclass(frozen=True)
class CovarianceSpec:
    """Each of `groups` is codes from 0, or `Clusters`. `lag_weights` start at lag 0.

    With `may_switch`, Bahadur errors give way to the jackknife where they are too small.
    """

    cov_type: str
    groups: tuple[Any, ...] = ()
    lag_weights: Floats | None = None
    use_correction: bool = False
    df_correction: bool = False
    may_switch: bool = False

    @property
    def n_groups(self) -> tuple[int, ...]:
        return tuple(getattr(way, "count", 0) or int(way.max()) + 1 for way in self.groups)


def covariance(design: Design, fits: Sequence[Fit], spec: CovarianceSpec) -> Floats:
    """The covariance of the fits' coefficients in the basis, one fit's after another's."""
    if len(fits) == 1 and spec.cov_type == "bahadur":
        known = of_fit(design, fits[0])
        root = root_of(design, known.unclipped_hessian, fits[0])
        return between(root @ root.T, known.meat)
    breads, scores = [], []
    for fit in fits:
        score, curvature, root = parts(design, fit, ignore_clipping=spec.cov_type == "bahadur")
        breads.append(root @ root.T)
        if spec.cov_type in ("HC2", "HC3") and not fit.solution.exact:
            room = one_minus_leverage(design, curvature, breads[-1])
            if len(full := design.where(design.rowwise(np.less, room, SINGULAR))):
                raise FullLeverage(full)
            score = score / (design.rowwise(np.sqrt, room) if spec.cov_type == "HC2" else room)
        scores.append(score)

    bread = linalg.block_diag(*breads) if len(breads) > 1 else breads[0]
    return between(bread, meat(design, scores, spec, design.df_resid))


def between(bread: Floats, meat: Floats) -> Floats:
    result = bread @ meat @ bread
    return (result + result.T) / 2


def of_fit(design: RowSums, fit: Fit) -> Sandwich:
    if fit.sandwich is not None:
        return fit.sandwich
    loss, gamma, usual = fit.loss, fit.solution.gamma, fit.loss.usual_curvature
    plain = clipped = design.hessian(design.rowwise(loss.curvature, fit.resid, np.inf), usual)
    clipping = fit.solution.clipping
    if gamma < np.inf and (loss.name != "huber" or clipping is None or clipping.clipped_share):
        clipped = design.hessian(design.rowwise(loss.curvature, fit.resid, gamma), usual)
    score = design.shares * design.rowwise(loss.score, fit.resid, gamma)
    return Sandwich(plain, clipped, design.grams([score * score])[0])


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
    loss, gamma = fit.loss, fit.solution.gamma
    curvature = design.rowwise(loss.curvature, fit.resid, np.inf if ignore_clipping else gamma)
    root = root_of(design, design.hessian(curvature, loss.usual_curvature), fit)
    return design.shares * design.rowwise(loss.score, fit.resid, gamma), curvature, root


def root_of(design: RowSums, hessian: Floats, fit: Fit) -> Floats:
    whitener = design.basis.whitener
    root = inverse_root(whitener.T @ hessian @ whitener, 1 / (SINGULAR * fit.loss.usual_curvature))
    if root is None:
        raise SingularHessian(
            "The rows that are not clipped do not determine every coefficient, so this cov_type is "
            "undefined. Use a larger gamma, or cov_type='bahadur'."
        )
    return whitener @ root


def one_minus_leverage(design: RowSums, curvature: Vector, bread: Floats) -> Vector:
    return 1 - design.shares * curvature * design.quadratic(bread)


def _row_meat(design: RowSums, scores: Sequence[Vector]) -> Floats:
    p = len(design.basis.gram)
    total = np.empty((len(scores), p, len(scores), p))
    pairs = list(itertools.combinations_with_replacement(range(len(scores)), 2))
    size = max(_PRODUCT_ENTRIES // (p * p + design.n * hasattr(design, "rows")), 1)
    for first in range(0, len(pairs), size):  # as many as memory allows share a pass
        batch = pairs[first : first + size]
        grams = design.grams([scores[a] * scores[b] for a, b in batch])
        for (a, b), gram in zip(batch, grams, strict=True):
            total[a, :, b] = total[b, :, a] = gram
    return total.reshape(len(scores) * p, -1)


def _influence(design: RowSums, scores: Sequence[Vector], chosen: slice) -> Floats:
    rows = local(design).rows(chosen)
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
    parts = []
    for products, count in design.cluster_products(scores, spec.groups):
        count = min(spec.n_groups) if by_fewest_groups else count
        correction = count / (count - 1) * (design.n - 1) / df_resid
        parts.append((correction if spec.use_correction else 1) * products)
    return parts[0] + parts[1] - parts[2] if parts[1:] else parts[0]


def without_negative_part(inner: Floats, whitener: Floats) -> Floats:
    """Zero the negative eigenvalues (Cameron, Gelbach and Miller 2011), in whitened units."""
    whiten = linalg.block_diag(*[whitener] * (len(inner) // len(whitener)))
    values, vectors = np.linalg.eigh(np.linalg.solve(whiten, np.linalg.solve(whiten, inner).T))
    root = whiten @ vectors * np.sqrt(values.clip(0))
    return root @ root.T
