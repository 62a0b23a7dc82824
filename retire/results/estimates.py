"""From unpenalised fits to their covariances, with errors that name the columns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, stats

from retire import checks
from retire._typing import Floats, Indices
from retire.data.dataset import Dataset
from retire.inference import jackknife, leverage, sandwich
from retire.results import diagnostics
from retire.solvers.basis import Basis, CollinearColumns, build_basis
from retire.solvers.problem import Problem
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

    def variance_of(self, rows: Floats) -> Floats:
        """The variance of each `row @ params`."""
        mapped = rows @ self.transform
        return np.einsum("ij,ij->i", mapped @ self.inner, mapped).clip(0)

    def df_of(self, rows: Floats) -> Floats | int:
        """The degrees of freedom of each `row @ params`."""
        if self.df_by_term is None:
            return self.df_resid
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


def checked_basis(problem: Problem, data: Dataset, orthonormal: bool = False) -> Basis:
    names = data.names
    if problem.n <= problem.p:
        term, columns = max(data.encoder.term_columns().items(), key=lambda item: len(item[1]))
        widest = f"The term {term!r} alone has {len(columns)}. " if columns[1:] else ""
        lost = f"{data.n_dropped} rows were dropped for missing values. " if data.n_dropped else ""
        raise ValueError(
            f"fit needs more rows than columns, but has {problem.n} rows and {problem.p} columns. "
            f"{widest}{lost}Use fewer terms, or a penalised fit: fit_regularized, fit_path or "
            "fit_cv."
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
            f"The columns are collinear: {'; '.join(causes)}. Leave out the redundant ones, or "
            "make the model with collinear='drop'."
        ) from None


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
    problem: Problem, basis: Basis, fits: Sequence[Fit], spec: sandwich.CovarianceSpec
) -> Estimate:
    p = problem.p
    lone_terms, lone_rows = leverage.lone_rows(basis, problem.shares)
    influences: list[Floats] = []
    if spec.cov_type == "jackknife":
        for fit in fits:
            moves, undefined = _influences(basis, problem.shares, fit, spec)
            influences.append(moves)
            lone_terms = np.union1d(lone_terms, undefined)
        stacked = np.hstack(influences) if fits[1:] else influences[0]
        inner = stacked.T @ stacked
    else:
        inner = sandwich.covariance(basis, problem.shares, fits, spec)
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
    df_resid = min(spec.n_groups) - 1 if spec.df_correction else problem.n - p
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


def _influences(
    basis: Basis, shares: Floats, fit: Fit, spec: sandwich.CovarianceSpec
) -> tuple[Floats, Indices]:
    if not spec.groups:
        return np.vstack(list(jackknife.row_influences(basis, shares, fit))), np.empty(0, np.intp)
    influences, undefined = jackknife.cluster_influences(basis, shares, fit, spec.groups[0])
    return influences, np.flatnonzero(undefined)


def understated_terms(problem: Problem, basis: Basis, fit: Fit, errors: Floats) -> list[int]:
    """The coefficients whose HC3 errors are far larger than `errors`, or all if HC3 is infinite."""
    try:
        blocks = jackknife.row_influences(basis, problem.shares, fit)
        variances = sum(((block @ basis.transform.T) ** 2).sum(axis=0) for block in blocks)
    except sandwich.SingularHessian:
        return list(range(problem.p))
    return np.flatnonzero(variances > (UNDERSTATED * errors) ** 2).tolist()


def checked_estimate(
    data: Dataset,
    problem: Problem,
    basis: Basis,
    fits: Sequence[Fit],
    spec: sandwich.CovarianceSpec,
) -> Estimate:
    """`estimate`, with errors and warnings that name the rows and terms at fault."""
    try:
        found = estimate(problem, basis, fits, spec)
    except sandwich.FullLeverage as error:
        rows = checks.rows(data.rows.labels_at(problem.positions(error.args[0])))
        raise ValueError(
            f"cov_type={spec.cov_type!r} is undefined, because of leverage 1 in {rows} (as "
            "for the only row of a category). Drop such rows, or use cov_type='jackknife'."
        ) from None
    terms = [data.names[j] for j in found.covariances[0].lone_terms]
    if terms:
        rows = checks.rows(data.rows.labels_at(problem.positions(found.lone_rows)))
        unit = (
            "one cluster" if spec.cov_type == "jackknife" and spec.groups else f"one row ({rows})"
        )
        diagnostics.warn_of_lone_terms(terms, unit)
    return found
