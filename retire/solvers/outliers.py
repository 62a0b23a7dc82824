"""Tells a fit's outliers from the genuine tail of its response."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from retire._kernel.gamma.tail import GAP_RATIO, MAX_OUTLIER_SHARE, first_ordinary, largest_sizes
from retire._typing import Floats
from retire.design.interface import Design, RowValues
from retire.objective.gamma import OutlierRule, Reach
from retire.solvers.solution import SolvedFit

_MOST = 2 / 3  # of the rows. Normal noise has so many there only beyond tau = 0.995


@dataclass(frozen=True)
class Tail:
    """What the largest residuals tell. `resid` are those of the fit by which rows are judged.

    Without a `rule` there are no outliers. Another row's residual counts up to `cut` times its
    `reach`. `extent` is the size of the largest residual.
    """

    resid: RowValues
    reach: Reach
    rule: OutlierRule | None
    cut: float
    extent: float

    def without_rows(self) -> "Tail":
        return replace(self, resid=None)


def may_be_captured(design: Design, fit: SolvedFit, values: Floats, counts: Floats | None) -> bool:
    """Whether the residuals show a gap around zero or their mean, or huddle far from zero."""
    mean, gamma = design.moments(fit.resid)[0], fit.solution.gamma
    is_near = (values > mean - abs(mean) / 2) & (values < mean + abs(mean) / 2)
    if (np.count_nonzero(is_near) if counts is None else counts @ is_near) > _MOST * design.n:
        return True
    around = (largest_sizes(values, counts, center, gamma) for center in (0.0, mean))
    return any(first_ordinary(sizes, design.n / 2) for sizes in around)


def find_tail(
    design: Design, fit: SolvedFit, offset: float, central: Callable[[], SolvedFit]
) -> Tail | None:
    """None if gamma plays no part in the fit. `central` gives the same model's fit at tau = 0.5."""
    judge, gamma = fit, fit.solution.gamma
    if fit.solution.exact or gamma == float("inf"):
        return None
    values, counts = design.distribution(fit.loss, gamma, fit.resid)
    sizes = largest_sizes(values, counts, 0.0, gamma)
    if len(sizes) == 1 and fit.loss.name == "huber":
        return None
    extent = max(sizes[0, 0], gamma)
    may_ask = fit.loss.tau != 0.5 and fit.solution.converged
    # A gross value can pull its group, or the whole fit, to itself. Then the good rows look
    # far, so any sign of trouble is only a reason to ask the fit that resists best.
    if may_ask and may_be_captured(design, fit, values, counts) and central().solution.converged:
        judge = central()
        values, counts = design.distribution(judge.loss, judge.solution.gamma, judge.resid)
        sizes = largest_sizes(values, counts, 0.0, min(gamma, judge.solution.gamma))
    center, spread = design.moments(design.response - judge.resid)
    reach, rule = Reach(center + offset, spread), None
    if first := first_ordinary(sizes, MAX_OUTLIER_SHARE * design.n):
        bound = max(GAP_RATIO * sizes[first, 0], min(gamma, judge.solution.gamma))
        rule = OutlierRule(judge.solution.params, judge.solution.effects, bound, reach)
    # One row alone cannot show that a tail is genuine, so the next one sets the cut.
    cut = sizes[min(first + 1, len(sizes) - 1), 0]
    return Tail(judge.resid, reach, rule, max(cut, gamma), extent)
