"""The slopes' sandwich beside absorbed effects.

With the effects swept out of the regressors at the fit's curvature, it equals the slopes' block of
the sandwich with dummies. Each fit has its own curvature, so fits meet only as influences.
"""

from collections.abc import Sequence

import numpy as np

from retire._typing import Floats, Indices
from retire.design.absorbed import AbsorbedDesign
from retire.design.dense import DenseRows
from retire.design.problem import row_blocks
from retire.inference import jackknife, sandwich
from retire.inference.sandwich import CovarianceSpec
from retire.solvers.solution import Fit

COV_TYPES = ("cluster", "bahadur", "HC0", "HC1", "HAC")


def influences(design: AbsorbedDesign, fit: Fit, cov_type: str) -> Floats:
    """How each row moves the slopes, in the basis.

    For "HC3" the leverage counts only each row's most influential level, so it is a lower bound.
    """
    ignore_clipping = cov_type == "bahadur"
    gamma = np.inf if ignore_clipping else fit.solution.gamma
    net = design.sandwich_rows(fit.loss.curvature(fit.resid, gamma))
    score, curvature, root = sandwich.parts(net, fit, ignore_clipping)
    bread = root @ root.T
    if cov_type == "HC3":
        weights = curvature * design.shares
        lightest = design.levels.sums(weights)[design.levels.codes].min(axis=1)
        room = sandwich.one_minus_leverage(net, curvature, bread)
        room -= weights / np.where(lightest > 0, lightest, 1)
        score = jackknife.over_room(score, room)
    moves = net.rows(slice(None))
    for block in row_blocks(design.n, design.p):
        moves[block] = moves[block] @ bread * score[block, None]
    return moves


def covariance(design: AbsorbedDesign, moves: Sequence[Floats], spec: CovarianceSpec) -> Floats:
    """The joint covariance from each fit's influences, with fixest's small-sample corrections."""
    rows = DenseRows.plain(np.hstack(moves) if moves[1:] else moves[0], design.shares)
    df_resid = design.df_resid + _nested_levels(design, spec.groups)
    return sandwich.meat(rows, [np.ones(design.n)], spec, df_resid, by_fewest_groups=True)


def _nested_levels(design: AbsorbedDesign, groups: Sequence[Indices]) -> int:
    """A factor that lies within clusters costs no degrees of freedom beyond the constant's."""
    levels = design.levels
    return sum(
        size - 1
        for factor, size in enumerate(levels.sizes)
        if any(levels.is_nested(factor, codes) for codes in groups)
    )
