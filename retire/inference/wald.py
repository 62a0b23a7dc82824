"""Wald statistics that do not depend on the units of the coefficients."""

import numpy as np

from retire._typing import Floats

_NEGLIGIBLE = 1e-11  # of the largest eigenvalue: rounding


def unit_constraints(matrix: Floats, values: Floats, cov: Floats) -> tuple[Floats, Floats]:
    """Scale R b = q to unit standard errors, so that no pseudo-inverse drops a small-scale row."""
    variance = np.einsum("ij,ij->i", matrix @ cov, matrix)
    scale = np.sqrt(np.where(variance > 0, variance, 1))
    return matrix / scale[:, None], values / scale


def equality_contrasts(n_taus: int, p: int, columns: list[int]) -> Floats:
    """R such that R b = 0 says: each of these coefficients is the same at every tau."""
    return np.kron(np.diff(np.eye(n_taus), axis=0), np.eye(p)[columns]).astype(np.float64)


def wald_statistic(matrix: Floats, params: Floats, cov: Floats) -> tuple[float, int]:
    """The chi-squared statistic of R b = 0, and the rank of the constraints' covariance."""
    scaled, _ = unit_constraints(matrix, np.zeros(len(matrix)), cov)
    values, vectors = np.linalg.eigh(scaled @ cov @ scaled.T)
    usable = values > _NEGLIGIBLE * max(values[-1], 0)
    projected = (scaled @ params) @ vectors[:, usable]
    return float(projected**2 @ (1 / values[usable])), int(usable.sum())
