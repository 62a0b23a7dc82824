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
from retire.inference import absorbed, default, jackknife, leverage, sandwich
from retire.solvers.solution import Fit, Solution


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
    spec: sandwich.CovarianceSpec
    lone_terms: tuple[int, ...] = ()
    influences: Floats | None = None
    df_by_term: Floats | None = None
    n_units: int = 0
    widened_terms: tuple[int, ...] = ()

    @property
    def matrix(self) -> Floats:
        product = self.transform @ self.inner @ self.transform.T
        return (product + product.T) / 2

    @property
    def variances(self) -> Floats:
        return np.einsum("ij,ij->i", self.transform @ self.inner, self.transform).clip(0)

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
        n, contrasts = self.n_units or len(self.influences), rows @ self.transform
        variances = self.variance_of(rows)
        df = jackknife.satterthwaite(self.influences, contrasts, variances, n, self.df_resid)
        is_term = np.count_nonzero(rows, axis=1) == 1
        df[is_term] = self.df_by_term[np.nonzero(rows[is_term])[1]]
        return df

    def without_data(self) -> "Covariance":
        return replace(self, spec=replace(self.spec, groups=()), influences=None)


def joint_df(covariances: Sequence[Covariance], joint: Floats, rows: Floats) -> float:
    """The fewest degrees of freedom among contrasts of fits with this joint covariance."""
    parts = list(zip(covariances, np.hsplit(rows, len(covariances)), strict=True))
    influences = [each.influences for each in covariances if each.influences is not None]
    if len(influences) < len(parts):
        return min(np.min(each.df_of(part)).item() for each, part in parts)
    contrasts = np.hstack([part @ each.transform for each, part in parts])
    variances, first = np.einsum("ij,ij->i", rows @ joint, rows), covariances[0]
    units = np.hstack(influences), contrasts, variances, first.n_units or len(influences[0])
    return float(jackknife.satterthwaite(*units, first.df_resid).min())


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
    lone = leverage.lone_rows(design)
    if not spec.may_switch:
        return _estimate(design, fits, spec, lone, corrected)
    fits = [replace(fit, sandwich=sandwich.of_fit(design, fit)) for fit in fits]
    bahadur = _estimate(design, fits, spec, lone)
    errors = [design.basis.errors_from(each.variances) for each in bahadur.covariances]
    # No error is valid for a term that rests on one row, so it has no say.
    counts = np.ones(len(errors[0]), dtype=bool)
    counts[lone[0]] = False
    voters = [k for k, fit in enumerate(fits) if fit.solution.has_noise]
    try:
        suspects = (default.suspects(design, fits[k], errors[k]) & counts for k in voters)
        if not voters or (design.is_in_memory and not any(map(np.any, suspects))):
            return bahadur
        found = _estimate(design, fits, replace(spec, cov_type="jackknife"), lone)
    except sandwich.SingularHessian:  # with no jackknife to turn to, the summary says so
        return _estimate(design, fits, replace(spec, may_switch=False), lone)
    for k in voters:
        own = found.covariances[k]
        assert own.df_by_term is not None
        terms = default.is_too_narrow(errors[k], own.variances, own.df_by_term) & counts
        found.covariances[k] = replace(own, widened_terms=tuple(np.flatnonzero(terms).tolist()))
    return found if any(each.widened_terms for each in found.covariances) else bahadur


def _estimate(
    design: Design,
    fits: Sequence[Fit],
    spec: sandwich.CovarianceSpec,
    lone: tuple[Indices, Indices],
    corrected: Sequence[Floats] = (),
) -> Estimate:
    basis, p, (lone_terms, lone_rows) = design.basis, len(design.basis.gram), lone
    influences = df = None
    if isinstance(design, AbsorbedDesign):
        each = corrected or [absorbed.influences(design, fit, spec.cov_type) for fit in fits]
        inner = absorbed.covariance(design, each, spec)
    elif spec.cov_type == "jackknife" and spec.groups:
        by_fit = [jackknife.cluster_influences(design, fit, spec.groups[0]) for fit in fits]
        influences = np.hstack([moves for moves, _ in by_fit])
        undefined = np.any([terms for _, terms in by_fit], axis=0)
        inner, lone_terms = influences.T @ influences, np.union1d(lone_terms, undefined.nonzero())
    elif spec.cov_type == "jackknife":
        keep_all = not spec.may_switch and design.is_in_memory
        inner, df, influences = jackknife.by_rows(design, fits, keep_all)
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
        if influences is not None:
            moves = influences[:, own]
            if df is None:
                units = moves, basis.transform, covariance.variances, len(moves)
                own_df, n_units = jackknife.satterthwaite(*units, df_resid), 0
            else:
                own_df, n_units = df[level], design.n
            covariance = replace(covariance, influences=moves, df_by_term=own_df, n_units=n_units)
        covariances.append(covariance)
    return Estimate(covariances, (joint + joint.T) / 2, lone_rows)


def is_unchecked(covariance: Covariance, solution: Solution) -> bool:
    """Whether these are Bahadur errors that the default's own check has not passed."""
    return (
        covariance.cov_type == "bahadur" and not covariance.spec.may_switch and solution.has_noise
    )


def understated_terms(design: Design, fit: Fit, errors: Floats) -> list[int] | None:
    """The coefficients whose HC3 errors are far larger than `errors`. None if HC3 is undefined."""
    try:
        if isinstance(design, AbsorbedDesign):
            moves = absorbed.influences(design, fit, "HC3")
            loadings, meat = design.basis.transform, moves.T @ moves
        else:
            score, bread = jackknife.left_out(design, fit)
            loadings, meat = design.basis.transform @ bread, design.grams([score * score])[0]
    except sandwich.SingularHessian:
        return None
    variances = np.einsum("ij,ij->i", loadings @ meat, loadings)
    limits = default.UNDERSTATED * design.basis.errors_from(errors**2)
    return np.flatnonzero(variances > limits**2).tolist()
