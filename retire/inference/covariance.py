"""From unpenalised fits to their covariances and degrees of freedom."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, stats

from retire import checks
from retire._typing import Floats, Indices
from retire.design.absorbed import AbsorbedDesign
from retire.design.interface import Design
from retire.design.matrices import Table, dense
from retire.design.problem import row_blocks
from retire.inference import absorbed, jackknife, leverage, sandwich
from retire.solvers.unpenalized import Fit

# HC3's errors over Bahadur's, at which a 95% interval covers 88%.
UNDERSTATED = 1.25


@dataclass(frozen=True)
class Covariance:
    """The coefficients' covariance is `transform @ inner @ transform.T`.

    The two are kept apart because `x @ transform` loses fewer digits than the product does.
    `lone_terms` are the coefficients that rest on one row, or for the cluster jackknife on one
    cluster. The jackknife alone has `influences`, a line per row or cluster, and `df_by_term`.
    """

    transform: Floats
    inner: Floats
    cov_type: str
    description: str
    n_groups: tuple[int, ...]
    df_resid: int  # of the t and F distributions
    spec: sandwich.CovarianceSpec
    lone_terms: tuple[int, ...] = ()
    influences: Floats | None = None
    df_by_term: Floats | None = None

    @property
    def matrix(self) -> Floats:
        product = self.transform @ self.inner @ self.transform.T
        return (product + product.T) / 2

    def variance_of(self, rows: Table) -> Floats:
        """The variance of each `row @ params`."""
        variances = np.empty(rows.shape[0])
        for block in row_blocks(*rows.shape):
            mapped = rows[block] @ self.transform
            variances[block] = np.einsum("ij,ij->i", mapped @ self.inner, mapped)
        return variances.clip(0)

    def df_of(self, rows: Table) -> Floats | int:
        """The degrees of freedom of each `row @ params`."""
        if self.df_by_term is None:
            return self.df_resid
        rows = np.nan_to_num(dense(rows))
        if self.influences is None:  # removed with the data
            return np.where(rows != 0, self.df_by_term, self.df_resid).min(axis=1)
        return jackknife.satterthwaite(self.influences, rows @ self.transform, self.df_resid)

    def without_data(self) -> "Covariance":
        return replace(self, spec=replace(self.spec, groups=()), influences=None)


def joint_df(covariances: Sequence[Covariance], rows: Floats) -> float:
    """The fewest degrees of freedom among contrasts of several fits' coefficients."""
    parts = list(zip(covariances, np.hsplit(rows, len(covariances)), strict=True))
    influences = [each.influences for each in covariances if each.influences is not None]
    if len(influences) < len(parts):
        return min(np.min(each.df_of(part)).item() for each, part in parts)
    contrasts = np.hstack([part @ each.transform for each, part in parts])
    df = jackknife.satterthwaite(np.hstack(influences), contrasts, covariances[0].df_resid)
    return float(df.min())


def critical_value(alpha: float, df: Floats | float | None) -> Floats:
    """The two-sided quantile of Student's t, or of the normal for no `df`."""
    tail = checks.number("alpha", alpha, 0, 1) / 2
    return stats.norm.isf(tail) if df is None else stats.t.isf(tail, df)


def _describe(spec: sandwich.CovarianceSpec) -> str:
    if spec.cov_type == "bahadur":
        return "Standard errors are heteroscedasticity robust, from the Bahadur representation."
    if spec.cov_type == "jackknife":
        unit = f"of {spec.n_groups[0]} clusters" if spec.groups else "row"
        return f"Standard errors are from the jackknife, which leaves out one {unit} at a time."
    if spec.cov_type == "cluster":
        counts = " and ".join(map(str, spec.n_groups))
        return f"Standard errors are robust to correlation within {counts} clusters."
    if spec.lag_weights is not None:
        lags = len(spec.lag_weights) - 1
        return f"Standard errors are heteroscedasticity and autocorrelation robust ({lags} lags)."
    return f"Standard errors are heteroscedasticity robust ({spec.cov_type})."


@dataclass(frozen=True)
class Estimate:
    """Each fit's covariance, the joint one, and the rows on which a coefficient rests."""

    covariances: list[Covariance]
    joint: Floats
    lone_rows: Indices


def estimate(
    design: Design,
    fits: Sequence[Fit],
    spec: sandwich.CovarianceSpec,
    corrected: Sequence[Floats] = (),
) -> Estimate:
    """`corrected` holds each fit's influences, if its slopes were corrected for bias."""
    basis, p = design.basis, len(design.basis.gram)
    lone_terms, lone_rows = leverage.lone_rows(design)
    influences: list[Floats] = []
    if isinstance(design, AbsorbedDesign):
        each = corrected or [absorbed.influences(design, fit, spec.cov_type) for fit in fits]
        inner = absorbed.covariance(design, each, spec)
    elif spec.cov_type == "jackknife":
        for fit in fits:
            moves, undefined = _influences(design, fit, spec)
            influences.append(moves)
            lone_terms = np.union1d(lone_terms, undefined)
        stacked = np.hstack(influences) if fits[1:] else influences[0]
        inner = stacked.T @ stacked
    else:
        inner = sandwich.covariance(design, fits, spec)
    transform = linalg.block_diag(*[basis.transform] * len(fits)) if fits[1:] else basis.transform
    joint = transform @ inner @ transform.T
    # The other kinds are sums of squares, which only rounding can make negative.
    if (spec.groups[1:] or spec.lag_weights is not None) and (np.diag(joint) < 0).any():
        remedy = "more clusters, or one way" if spec.groups else "the Bartlett kernel"
        checks.warn(
            f"cov_type={spec.cov_type!r} gave a negative variance, so the covariance's negative "
            f"eigenvalues were set to zero. Use {remedy}."
        )
        inner = sandwich.without_negative_part(inner, basis.whitener)
        joint = transform @ inner @ transform.T
    df_resid = min(spec.n_groups) - 1 if spec.df_correction else design.df_resid
    covariances = []
    for level, fit in enumerate(fits):
        own = slice(level * p, (level + 1) * p)
        covariance = Covariance(
            transform=basis.transform,
            inner=inner[own, own],
            cov_type=spec.cov_type,
            description=_describe(spec),
            n_groups=spec.n_groups,
            df_resid=df_resid,
            spec=spec,
            lone_terms=() if fit.solution.exact else tuple(lone_terms.tolist()),
        )
        if influences:
            df = jackknife.satterthwaite(influences[level], basis.transform, df_resid)
            covariance = replace(covariance, influences=influences[level], df_by_term=df)
        covariances.append(covariance)
    return Estimate(covariances, (joint + joint.T) / 2, lone_rows)


def _influences(design: Design, fit: Fit, spec: sandwich.CovarianceSpec) -> tuple[Floats, Indices]:
    if not spec.groups:
        return jackknife.row_influences(design, fit), np.empty(0, np.intp)
    influences, undefined = jackknife.cluster_influences(design, fit, spec.groups[0])
    return influences, np.flatnonzero(undefined)


def understated_terms(design: Design, fit: Fit, errors: Floats) -> list[int]:
    """The coefficients whose HC3 errors are far larger than `errors`, or all if HC3 is infinite."""
    try:
        if isinstance(design, AbsorbedDesign):
            moves = absorbed.influences(design, fit, "HC3")
            loadings, meat = design.basis.transform, moves.T @ moves
        else:
            score, bread = jackknife.left_out(design, fit)
            loadings, meat = design.basis.transform @ bread, design.grams([score * score])[0]
    except sandwich.SingularHessian:
        return list(range(len(errors)))
    variances = np.einsum("ij,ij->i", loadings @ meat, loadings)
    return np.flatnonzero(variances > (UNDERSTATED * errors) ** 2).tolist()
