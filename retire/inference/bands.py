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
    directions = _directions(covariances.shape[1])
    own_df = [None] * len(covariances) if df is None else df
    pairs = zip(covariances, own_df, strict=True)
    return np.array([_pointwise_alpha(_root(cov), own, alpha, directions) for cov, own in pairs])


def alpha_along(rows: Floats, cov: Floats, df: float | None, alpha: float) -> float:
    """The same for many combinations of a few coefficients, as along a curve."""
    root = (rows * np.sqrt(cov.diagonal().clip(0)) @ _root(cov)).T
    root /= np.maximum(np.linalg.norm(root, axis=0), 1e-300)
    return _pointwise_alpha(root, df, alpha, _directions(len(cov)))


def _directions(k: int) -> Floats:
    directions = np.random.default_rng(0).standard_normal((_DIRECTIONS, k))
    return directions / np.linalg.norm(directions, axis=1, keepdims=True)


def _root(cov: Floats) -> Floats:
    """The symmetric one of the correlations."""
    errors = np.sqrt(cov.diagonal().clip(0))
    errors[errors == 0] = 1
    values, vectors = np.linalg.eigh(cov / errors / errors[:, None])
    return vectors * np.sqrt(values.clip(0)) @ vectors.T


def _pointwise_alpha(root: Floats, df: float | None, alpha: float, directions: Floats) -> float:
    """`root` has a unit column for each estimate."""
    k, count = root.shape
    if count == 1 or not root.any():
        return alpha
    largest = [
        np.abs(directions[rows] @ root).max(axis=1) for rows in row_blocks(_DIRECTIONS, count)
    ]
    counts, edges = np.histogram(np.concatenate(largest), _BINS, (0, 1 + 1e-9))
    reach = (edges[1:] + edges[:-1]) / 2

    def excess(each: float) -> float:
        squares = (critical_value(each, df) / reach) ** 2
        beyond = special.chdtrc(k, squares) if df is None else special.fdtrc(k, df, squares / k)
        return counts @ beyond / _DIRECTIONS - alpha

    # It lies between Bonferroni's and the pointwise one.
    if excess(alpha / count) >= 0 or excess(alpha) <= 0:
        return alpha if excess(alpha) <= 0 else alpha / count
    return optimize.brentq(excess, alpha / count, alpha, xtol=1e-6 * alpha / count)
