"""The default grid of alphas, from the fit of the unpenalised terms alone."""

from dataclasses import dataclass

import numpy as np

from retire._typing import Floats
from retire.design.problem import Problem
from retire.solvers.penalized_columns import PenalizedColumns

DEFAULT_N_ALPHAS = 50
_TALL_RATIO, _WIDE_RATIO = 1e-4, 1e-2
# In units of `Grid.ridge`. No alpha zeroes a ridge fit, so its grid starts where little is left.
_RIDGE_START = 1e3
_RIDGE_END = 10  # times the ratio


@dataclass(frozen=True)
class Grid:
    """`zeroing` is the smallest alpha whose l1 part zeroes every penalised term, and has y's units.

    `ridge` is about the alpha at which the ridge part halves the strongest term, and has none.
    Each is None for a penalty without that part.
    """

    zeroing: float | None
    ridge: float | None
    is_tall: bool

    def alphas(self, count: int = DEFAULT_N_ALPHAS, min_ratio: float | None = None) -> Floats:
        first = self.zeroing or _RIDGE_START * (self.ridge or 1)
        if min_ratio is None:
            ratio = _TALL_RATIO if self.is_tall else _WIDE_RATIO
            # Both parts must fade by the end, whatever the units of y.
            min_ratio = ratio * min(1, _RIDGE_END * (self.ridge or np.inf) / first)
        return first * np.geomspace(1, min_ratio, count)


@dataclass(frozen=True)
class NullFit:
    """The fit of the unpenalised terms. `rms` is its scores', and `sided` its mean curvature
    without clipping."""

    pull: Floats
    exact: bool
    rms: float
    sided: float


def grid_from(problem: Problem, null: NullFit, terms: PenalizedColumns) -> Grid:
    held, l1_weights = terms.held, terms.l1_weights * terms.unit
    is_tall, pull = problem.n > problem.n_slopes, np.abs(null.pull[held])
    if null.exact or not pull.any():
        return Grid(1.0, None, is_tall)  # every alpha gives the same fit
    zeroing = ridge = None
    if l1_weights.any():
        ratios = np.divide(null.pull, l1_weights, out=np.zeros(len(held)), where=held)
        zeroing = float(terms.grouping.norms(ratios).max())
    if terms.l2_weights.any():
        ridge = float(np.max(pull / terms.l2_weights[held])) * null.sided / null.rms
    return Grid(zeroing, ridge, is_tall)
