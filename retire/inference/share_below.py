"""Tests that the share of rows below a fit is the same everywhere, as a quantile's must be."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from retire._kernel.gamma.quantile import quantile
from retire._typing import Floats
from retire.design import matrices
from retire.design.interface import Design
from retire.design.matrices import DesignMatrix
from retire.inference import sandwich
from retire.inference.covariance import TYPES
from retire.inference.covariance.base import CovarianceSpec
from retire.inference.wald import wald_statistic
from retire.solvers.solution import SolvedFit

_SIZE = 0.001  # of each of the two tests, which heavy tails make several times as large
_NOTABLE = 0.1  # the least standard deviation of the share that matters, over the tail's own share
_CONSTANT = 1e-8  # the variance of an orthonormal direction that is the constant


def _gaps(shares: Floats, resid: Floats, share: float) -> Floats:
    return shares * ((resid < 0) - share)


def _sums(
    width: float, z: DesignMatrix, shares: Floats, resid: Floats, gaps: Floats
) -> tuple[Floats, ...]:
    density = shares * (np.abs(resid) <= width) / (2 * width)
    return gaps @ z, shares @ z, matrices.gram(z, shares**2), matrices.gram(z, density)


def _pvalue(contrasts: Floats, gap: Floats, cov: Floats) -> float:
    statistic, rank = wald_statistic(contrasts, gap, cov)
    return float(special.chdtrc(rank, statistic)) if rank else 1.0


def uneven_share(
    design: Design, fit: SolvedFit, share: float, spec: CovarianceSpec
) -> tuple[float, float] | None:
    """If the share clearly varies with the regressors: its standard deviation, and a p-value.

    The test regresses 1(resid < 0) on them. Its binomial variance ignores dependence and the fit's
    own error, and its sandwich is too small where no row is below the fit. So both must reject.
    """
    loss, gamma, tail_share = fit.loss, fit.solution.gamma, min(share, 1 - share)
    if not (tail_share > 0 and fit.solution.has_noise):
        return None
    # The rows nearest to the fit show its density, by which its error moves the share.
    values, counts = design.distribution(loss, gamma, fit.resid)
    width = quantile(np.abs(values), min(tail_share, design.n**-0.2), counts, design.n) or np.inf
    gaps = design.rowwise(_gaps, design.shares, fit.resid, share)
    job = partial(_sums, width)
    gap, mean, squares, density = design.sum_over(job, design.shares, fit.resid, gaps)
    whitener = design.basis.whitener
    variances, turns = np.linalg.eigh(np.eye(len(gap)) - np.outer(mean @ whitener, mean @ whitener))
    varies = variances > _CONSTANT
    contrasts = (whitener @ turns[:, varies] / np.sqrt(variances[varies])).T
    deviation = float(np.linalg.norm(contrasts @ gap))
    if deviation <= _NOTABLE * tail_share:
        return None
    if (binomial := _pvalue(contrasts, gap, share * (1 - share) * squares)) > _SIZE:
        return None
    curvature = design.rowwise(loss.curvature, fit.resid, np.inf)
    root = sandwich.root_of(design, fit.hessian(design, curvature), fit)
    score = design.shares * design.rowwise(loss.score, fit.resid, gamma)
    both = np.hstack([np.eye(len(gap)), density @ root @ root.T])
    plain = replace(spec, use_correction=False)
    meat = TYPES[spec.cov_type].meat(design, design, [gaps, score], plain)
    pvalue = max(binomial, _pvalue(contrasts, gap, both @ meat @ both.T))
    return (deviation, pvalue) if pvalue <= _SIZE else None
