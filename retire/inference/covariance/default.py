"""The default covariance: Bahadur's, unless the jackknife shows some interval to be too narrow."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import special

from retire._typing import Floats, Mask
from retire.design import matrices
from retire.design.interface import Design
from retire.design.matrices import DesignMatrix
from retire.design.problem import row_blocks
from retire.inference import leave_out, sandwich
from retire.objective.loss import Loss
from retire.solvers.solution import SolvedFit

# The ratio of two intervals' widths at which the narrower covers 88% if the wider covers 95%.
UNDERSTATED = 1.25
_LEVEL, _NORMAL_QUANTILE = 0.975, float(special.ndtri(0.975))
_MINOR_SHARE = 0.07  # of a variance: rows that have less widen an interval by at most 5%
_SAFE_RATIO, _LEAST_LEVERAGE = 1.17, 0.02  # what leverage may make of the errors' ratio unseen
_FEW_ENTRIES = 8000  # of a design whose rows are quicker to look at than to sort out
_RIDGE = 1e-10


def is_too_narrow(bahadur_errors: Floats | float, variances: Floats, df: Floats) -> Mask:
    """Whether each 95% interval is, beside the jackknife's of these variances."""
    widths = special.stdtrit(df, _LEVEL) * np.sqrt(np.maximum(variances, 0))
    return widths > UNDERSTATED * _NORMAL_QUANTILE * bahadur_errors


def _major_rows(
    loss: Loss,
    gamma: float,
    grams: Sequence[Floats],
    minor_leverage: float,
    bread: Floats,
    loadings: Floats,
    z: DesignMatrix,
    shares: Floats,
    resid: Floats,
) -> Floats:
    """The plain and leave-one-out variances, and fourth powers, of the rows that may matter.

    `grams` are the Hessian and the meat. Without them every row matters.
    """
    score, weights = loss.score(resid, gamma), loss.curvature(resid, gamma)
    score *= shares
    weights *= shares
    if grams:
        leverage, influence = matrices.inverse_form_bounds(z, grams)
        influence *= score
        influence *= score
        leverage *= weights
        at = ((leverage > minor_leverage) | (influence > _MINOR_SHARE)).nonzero()[0]
        z, score, weights = z[at], score[at], weights[at]
    sums = np.zeros((3, len(loadings)))
    for block in row_blocks(*z.shape):
        rows = z[block]
        room = 1 - weights[block] * matrices.with_forms(rows, bread)[1]
        plain, left_out = score[block] ** 2, leave_out.over_room(score[block], room) ** 2
        squares = (rows @ loadings) ** 2
        sums += plain @ squares, left_out @ squares, left_out**2 @ squares**2
    return sums


def suspects(design: Design, fit: SolvedFit, bahadur_errors: Floats) -> Mask:
    """Whether each interval may be too narrow. It is far cheaper than the jackknife itself.

    Minor rows are taken at their worst, so that a term is never cleared wrongly.
    """
    known = sandwich.of_fit(design, fit)
    root = sandwich.root_of(design, known.hessian, fit)
    bread = root @ root.T
    loadings = bread @ design.basis.transform.T / bahadur_errors
    plain = np.einsum("ij,ij->j", known.meat @ loadings, loadings)
    grams, leverage, share = [], 0.0, 0.0
    if design.n * len(root) > _FEW_ENTRIES:
        ridge = _RIDGE * known.meat.trace() / known.hessian.trace() * known.hessian
        grams, share = [known.hessian, known.meat + ridge], _MINOR_SHARE
        leverage = max(1 - max(plain.max(), 1) ** 0.5 / _SAFE_RATIO, _LEAST_LEVERAGE)
    job = partial(_major_rows, fit.loss, fit.solution.gamma, grams, leverage, bread, loadings)
    sums = design.sum_over_major(job, fit.loss, fit.resid, grams, [leverage, share])
    if sums is None:
        return np.ones(len(plain), dtype=bool)
    major, left_out, fourths = sums
    # An interval widens with its variance even as that spreads over more rows, so take the most.
    minor, growth = (plain - major).clip(0), (1 - leverage) ** -2
    most = np.maximum(left_out + growth * minor, _RIDGE)
    fourths = (fourths + share * plain * minor * growth**2) / most**2
    return is_too_narrow(
        1.0, most, leave_out.degrees_of_freedom(fourths, design.n, design.df_resid)
    )
