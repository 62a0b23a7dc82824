"""Sup-t bands: intervals at several taus or periods that all cover at once."""

import numpy as np
from scipy import optimize, special

from retire._typing import Floats
from retire.design.problem import row_blocks
from retire.inference.covariance.record import critical_value

_DIRECTIONS = 40_000  # which put a band's coverage within about 0.001
_BINS = 500


def pointwise_alphas(covariances: Floats, df: Floats | None, alpha: float) -> Floats:
    """For each of the (m, k, k) covariances, the alpha at which k intervals make such a band.

    With `df`, the estimates are multivariate t. Only their direction is simulated, with a fixed
    seed: their length has a known law.
    """
    k = covariances.shape[1]
    directions = np.random.default_rng(0).standard_normal((_DIRECTIONS, k))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    own_df = [None] * len(covariances) if df is None else df
    pairs = zip(covariances, own_df, strict=True)
    return np.array([_pointwise_alpha(*pair, alpha, directions) for pair in pairs])


def _pointwise_alpha(cov: Floats, df: float | None, alpha: float, directions: Floats) -> float:
    k, errors = len(cov), np.sqrt(cov.diagonal().clip(0))
    if k == 1 or not errors.any():
        return alpha
    errors[errors == 0] = 1
    values, vectors = np.linalg.eigh(cov / errors / errors[:, None])
    root = vectors * np.sqrt(values.clip(0)) @ vectors.T
    largest = [np.abs(directions[rows] @ root).max(axis=1) for rows in row_blocks(_DIRECTIONS, k)]
    counts, edges = np.histogram(np.concatenate(largest), _BINS, (0, 1 + 1e-9))
    reach = (edges[1:] + edges[:-1]) / 2

    def excess(each: float) -> float:
        squares = (critical_value(each, df) / reach) ** 2
        beyond = special.chdtrc(k, squares) if df is None else special.fdtrc(k, df, squares / k)
        return counts @ beyond / _DIRECTIONS - alpha

    # It lies between Bonferroni's and the pointwise one.
    if excess(alpha / k) >= 0 or excess(alpha) <= 0:
        return alpha if excess(alpha) <= 0 else alpha / k
    return optimize.brentq(excess, alpha / k, alpha, xtol=1e-6 * alpha / k)
