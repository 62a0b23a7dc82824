"""A fit's covariance, and the degrees of freedom of its contrasts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import stats

from retire import checks
from retire._typing import Floats
from retire.design.matrices import DesignMatrix, dense
from retire.design.problem import row_blocks
from retire.inference import leave_out
from retire.inference.covariance.base import CovarianceSpec


@dataclass(frozen=True)
class Covariance:
    """The coefficients' covariance is `transform @ inner @ transform.T`.

    The two are kept apart because `x @ transform` loses fewer digits than the product does.
    `lone_terms` are the coefficients that rest on one row, or for the cluster jackknife on one
    cluster. The jackknife alone has `df_by_term`, and `influences`: a line per row or cluster, or
    if `n_units` is not zero, for the most influential of so many rows. `widened_terms` are the
    coefficients whose Bahadur intervals the default found too narrow.
    """

    transform: Floats
    inner: Floats
    cov_type: str
    description: str
    n_groups: tuple[int, ...]
    df_resid: int  # of the t and F distributions
    spec: CovarianceSpec
    lone_terms: tuple[int, ...] = ()
    influences: Floats | None = None
    df_by_term: Floats | None = None
    n_units: int = 0
    widened_terms: tuple[int, ...] = ()

    @cached_property
    def matrix(self) -> Floats:
        product = self.transform @ self.inner @ self.transform.T
        return (product + product.T) / 2

    @property
    def variances(self) -> Floats:
        return np.einsum("ij,ij->i", self.transform @ self.inner, self.transform).clip(0)

    def variance_of(self, rows: DesignMatrix) -> Floats:
        """The variance of each `row @ params`."""
        variances = np.empty(rows.shape[0])
        for block in row_blocks(*rows.shape):
            mapped = rows[block] @ self.transform
            variances[block] = np.einsum("ij,ij->i", mapped @ self.inner, mapped)
        return variances.clip(0)

    def df_of(self, rows: DesignMatrix) -> Floats | int:
        """The degrees of freedom of each `row @ params`."""
        if self.df_by_term is None:
            return self.df_resid
        rows = np.nan_to_num(dense(rows))
        if self.influences is None:  # removed with the data
            return np.where(rows != 0, self.df_by_term, self.df_resid).min(axis=1)
        n, contrasts = self.n_units or len(self.influences), rows @ self.transform
        variances = self.variance_of(rows)
        df = leave_out.satterthwaite(self.influences, contrasts, variances, n, self.df_resid)
        is_term = np.count_nonzero(rows, axis=1) == 1
        df[is_term] = self.df_by_term[np.nonzero(rows[is_term])[1]]
        return df

    def without_data(self) -> "Covariance":
        return replace(self, spec=replace(self.spec, groups=(), periods=None), influences=None)


def joint_df(covariances: Sequence[Covariance], joint: Floats, rows: Floats) -> float:
    """The fewest degrees of freedom among contrasts of fits with this joint covariance."""
    parts = list(zip(covariances, np.hsplit(rows, len(covariances)), strict=True))
    influences = [each.influences for each in covariances if each.influences is not None]
    if len(influences) < len(parts):
        return min(np.min(each.df_of(part)).item() for each, part in parts)
    contrasts = np.hstack([part @ each.transform for each, part in parts])
    variances, first = np.einsum("ij,ij->i", rows @ joint, rows), covariances[0]
    units = np.hstack(influences), contrasts, variances, first.n_units or len(influences[0])
    return float(leave_out.satterthwaite(*units, first.df_resid).min())


def critical_value(alpha: float, df: Floats | float | None) -> Floats:
    """The two-sided quantile of Student's t, or of the normal for no `df`."""
    tail = checks.number("alpha", alpha, 0, 1) / 2
    return stats.norm.isf(tail) if df is None else stats.t.isf(tail, df)
