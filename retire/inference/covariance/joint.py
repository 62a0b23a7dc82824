"""From unpenalised fits to their covariances, of whatever type."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from retire import checks, limits
from retire._typing import Floats, Indices
from retire.design.interface import Design
from retire.inference import leave_out, leverage, sandwich
from retire.inference.covariance import TYPES, default
from retire.inference.covariance.base import CovarianceSpec
from retire.inference.covariance.record import Covariance
from retire.inference.sandwich import Influences
from retire.solvers.solution import Solution, SolvedFit


@dataclass(frozen=True)
class JointCovariance:
    """Each fit's covariance, the joint one, and the rows on which a coefficient rests."""

    covariances: list[Covariance]
    matrix: Floats
    lone_rows: Indices


def estimate(
    design: Design,
    fits: Sequence[SolvedFit],
    spec: CovarianceSpec,
    corrected: Influences | None = None,
) -> JointCovariance:
    """`corrected` holds the fits' influences, if their slopes were corrected for bias."""
    lone = leverage.lone_rows(design)
    if not spec.may_switch:
        return _estimate(design, fits, spec, lone, corrected)
    fits = [replace(fit, sandwich=sandwich.of_fit(design, fit)) for fit in fits]
    # One by one they cost nothing, while the joint covariance would be wasted after a switch.
    alone = [_estimate(design, [fit], spec, lone) for fit in fits]
    errors = [design.basis.errors_from(each.covariances[0].variances) for each in alone]

    def bahadur() -> JointCovariance:
        return _estimate(design, fits, spec, lone) if fits[1:] else alone[0]

    # No error is valid for a term that rests on one row, so it has no say.
    counts = np.ones(len(errors[0]), dtype=bool)
    counts[[*lone[0], *fits[0].basis_terms]] = False
    voters = [k for k, fit in enumerate(fits) if fit.solution.has_noise]
    try:
        suspects = (default.suspects(design, fits[k], errors[k]) & counts for k in voters)
        if not voters or not any(map(np.any, suspects)):
            return bahadur()
        found = _estimate(design, fits, replace(spec, cov_type="jackknife"), lone)
    except sandwich.SingularHessian:  # with no jackknife to turn to, the summary says so
        return _estimate(design, fits, replace(spec, may_switch=False), lone)
    for k in voters:
        own = found.covariances[k]
        assert own.df_by_term is not None
        terms = default.is_too_narrow(errors[k], own.variances, own.df_by_term) & counts
        found.covariances[k] = replace(own, widened_terms=tuple(np.flatnonzero(terms).tolist()))
    return found if any(each.widened_terms for each in found.covariances) else bahadur()


def _estimate(
    design: Design,
    fits: Sequence[SolvedFit],
    spec: CovarianceSpec,
    lone: tuple[Indices, Indices],
    corrected: Influences | None = None,
) -> JointCovariance:
    kind, basis, p = TYPES[spec.cov_type], design.basis, len(design.basis.gram)
    found = kind.estimate(design, fits, spec, corrected)
    inner, lone_terms = (
        found.matrix,
        sorted({*lone[0].tolist(), *found.undefined.tolist()} - {*fits[0].basis_terms}),
    )
    transform = linalg.block_diag(*[basis.transform] * len(fits)) if fits[1:] else basis.transform
    joint = transform @ inner @ transform.T
    if (
        (safer := kind.safer(spec))
        and (np.diag(joint) < 0).any()
        and not any(fit.solution.exact for fit in fits)
    ):
        spec, change = safer
        checks.warn(f"cov_type={spec.cov_type!r} gave a negative variance, so {change}.")
        inner = kind.estimate(design, fits, spec, corrected).matrix
        joint = transform @ inner @ transform.T
    if roots := [fit.solution.smoothing.bias_root for fit in fits if fit.solution.smoothing]:
        bias = linalg.block_diag(*(np.linalg.solve(basis.transform, root) for root in roots))
        inner = inner + bias @ bias.T
        joint = transform @ inner @ transform.T
    covariances = []
    for k, fit in enumerate(fits):
        own = slice(k * p, (k + 1) * p)
        covariance = Covariance(
            transform=basis.transform,
            inner=inner[own, own],
            cov_type=spec.cov_type,
            description=kind.describe(spec),
            n_groups=spec.n_groups,
            df_resid=min(spec.n_groups) - 1 if spec.df_correction else design.df_resid,
            spec=spec,
            lone_terms=() if fit.solution.exact else tuple(lone_terms),
            influences=None if found.influences is None else found.influences[:, own],
            df_by_term=None if found.df is None else found.df[k],
            n_units=found.n_units,
        )
        covariances.append(covariance)
    return JointCovariance(covariances, (joint + joint.T) / 2, lone[1])


def is_unchecked(covariance: Covariance, solution: Solution) -> bool:
    """Whether these are Bahadur errors that the default's own check has not passed."""
    return (
        covariance.cov_type == "bahadur" and not covariance.spec.may_switch and solution.has_noise
    )


def understated_terms(design: Design, fit: SolvedFit, errors: Floats) -> list[int] | None:
    """The coefficients whose HC3 errors are far larger than `errors`. None if HC3 is undefined."""
    try:
        left = leave_out.left_out(design, fit)
    except sandwich.SingularHessian:
        return None
    except limits.TooManyLevels:
        return []
    loadings, meat = design.basis.transform @ left.bread, sandwich.row_meat(left.rows, left.scores)
    variances = np.einsum("ij,ij->i", loadings @ meat, loadings)
    bounds = default.UNDERSTATED * design.basis.errors_from(errors**2)
    return sorted({*np.flatnonzero(variances > bounds**2).tolist()} - {*fit.basis_terms})
