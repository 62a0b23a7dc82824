"""From unpenalised fits to their covariances, with errors that name the columns."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, stats

from retire import checks
from retire._typing import Floats
from retire.inference import sandwich
from retire.solvers.basis import Basis, CollinearColumns, build_basis
from retire.solvers.problem import Problem
from retire.solvers.unpenalized import Fit


@dataclass(frozen=True)
class Covariance:
    """The coefficients' covariance is `transform @ inner @ transform.T`.

    The two are kept apart because `x @ transform` loses fewer digits than the product does.
    """

    transform: Floats
    inner: Floats
    cov_type: str
    description: str
    n_groups: tuple[int, ...]
    df_resid: int  # of the t and F distributions
    spec: sandwich.CovarianceSpec

    @property
    def matrix(self) -> Floats:
        product = self.transform @ self.inner @ self.transform.T
        return (product + product.T) / 2

    def variance_of(self, rows: Floats) -> Floats:
        """The variance of each `row @ params`."""
        mapped = rows @ self.transform
        return np.einsum("ij,ij->i", mapped @ self.inner, mapped).clip(0)

    def without_data(self) -> "Covariance":
        return replace(self, spec=replace(self.spec, groups=()))


def critical_value(alpha: float, df: int | None) -> float:
    """The two-sided quantile of Student's t, or of the normal for no `df`."""
    tail = checks.number("alpha", alpha, 0, 1) / 2
    return float(stats.norm.isf(tail) if df is None else stats.t.isf(tail, df))


def checked_basis(problem: Problem, names: Sequence[Hashable], orthonormal: bool = False) -> Basis:
    if problem.n <= problem.p:
        raise ValueError(
            f"fit needs more rows than columns, but has {problem.n} rows and {problem.p} columns. "
            "Use a penalised fit: fit_regularized, fit_path or fit_cv."
        )
    try:
        return build_basis(problem, orthonormal)
    except CollinearColumns as error:
        causes = [
            f"{names[last]!r} is a linear combination of {checks.listing(names[j] for j in others)}"
            if others
            else f"{names[last]!r} is all zeros"
            for *others, last in error.groups
        ]
        raise ValueError(
            f"The columns are collinear: {'; '.join(causes)}. Drop the redundant ones, or use "
            "fit_regularized."
        ) from None


def _describe(spec: sandwich.CovarianceSpec) -> str:
    if spec.cov_type == "bahadur":
        return "Standard errors are heteroscedasticity robust, from the Bahadur representation."
    if spec.cov_type == "cluster":
        counts = " and ".join(map(str, spec.n_groups))
        return f"Standard errors are robust to correlation within {counts} clusters."
    if spec.lag_weights is not None:
        lags = len(spec.lag_weights) - 1
        return f"Standard errors are heteroscedasticity and autocorrelation robust ({lags} lags)."
    return f"Standard errors are heteroscedasticity robust ({spec.cov_type})."


def estimate(
    problem: Problem, basis: Basis, fits: Sequence[Fit], spec: sandwich.CovarianceSpec
) -> tuple[list[Covariance], Floats]:
    """Each fit's covariance, and the joint one of all their coefficients."""
    p = problem.p
    inner = sandwich.covariance(basis, problem.shares, fits, spec)
    transform = linalg.block_diag(*[basis.transform] * len(fits)) if fits[1:] else basis.transform
    joint = transform @ inner @ transform.T
    if (np.diag(joint) < 0).any():
        checks.warn(
            f"cov_type={spec.cov_type!r} gave a negative variance, so the covariance's negative "
            "eigenvalues were set to zero. Use more clusters, or the Bartlett kernel."
        )
        inner = sandwich.without_negative_part(inner, basis.whitener)
        joint = transform @ inner @ transform.T
    df_resid = min(spec.n_groups) - 1 if spec.df_correction else problem.n - p
    details = spec.cov_type, _describe(spec), spec.n_groups, df_resid, spec
    blocks = [inner[first : first + p, first : first + p] for first in range(0, len(inner), p)]
    return [Covariance(basis.transform, block, *details) for block in blocks], (joint + joint.T) / 2
