"""The columns that a penalty sees, and its weight on each. They depend on X'X alone."""

from typing import cast

import numpy as np

from retire._kernel.columns.dense import DenseColumns
from retire._typing import Floats
from retire.design.problem import Problem
from retire.solvers.duplicates import repeated_columns
from retire.solvers.effects import Absorbing
from retire.solvers.groups import Grouping

HELD_AT_ZERO = 1e300  # an l1 weight that no gradient reaches, yet is still scanned


def penalty_weights(problem: Problem) -> Floats:
    return np.where(np.arange(problem.p) == problem.constant, 0, problem.penalty.weights)


class PenalizedColumns:
    """The penalty sees coef * `unit`, where coef belongs to one of the `columns`.

    `l1_weights` and `l2_weights` are per unit of alpha, and `fixed_l2` is a smooth's roughness.
    `barred` is inf for columns left out. The `held` ones are zero at a large enough alpha.
    """

    def __init__(self, problem: Problem) -> None:
        penalty, self._p, self._span = problem.penalty, problem.p, problem.span
        # A constant that the columns or the effects span gets a column of its own.
        plain = problem.standardized(problem.has_hidden_constant)
        weights = np.r_[penalty_weights(problem), [0] * problem.has_hidden_constant]
        self.grouping = grouping = Grouping.of(penalty.groups, plain)
        roughness = problem.objective.roughness
        root = None if roughness is None else roughness.root(roughness.given, problem.loss)
        columns, self.fixed_l2 = grouping.whitened(problem, plain, root)
        self.columns, varies = columns, columns.scale > 0
        may_repeat = varies & grouping.is_alone & (weights * (1 - penalty.l1_share) == 0)
        self.absorbing = Absorbing(problem, cast(DenseColumns, plain)) if problem.levels else None
        self.unit = unit = np.ones(columns.p)
        if not penalty.standardize:
            unit[varies] = 1 / columns.scale[varies]
            unit[np.flatnonzero(root.any(axis=0)) if root is not None else []] = 1
        self.l1_weights = weights * grouping.factors * penalty.l1_share
        self.l2_weights = weights * (1 - penalty.l1_share) * unit**2
        self.barred = np.where(varies, 0, np.inf)
        if self.absorbing:
            self.barred[self.absorbing.is_absorbed & grouping.is_alone] = np.inf
            may_repeat &= self.barred == 0
        self.barred[repeated_columns(columns, may_repeat, self.l1_weights * unit)] = np.inf
        self.held = (weights > 0) & (self.barred == 0)

    @property
    def null_l1(self) -> Floats:
        """The l1 weights that leave only the unpenalised terms."""
        return np.where(self.held, HELD_AT_ZERO, self.barred)

    def folded(self, params: Floats) -> Floats:
        """Rows of coefficients, with an added constant passed to the columns that span it."""
        if self._span is None:
            return params[:, : self._p]
        return params[:, :-1] + params[:, -1:] * self._span

    def n_tied(self, params: Floats) -> int:
        """The non-zero coefficients that folding these adds."""
        if self._span is None:
            return 0
        return max(int(np.count_nonzero(self.folded(params[None])) - np.count_nonzero(params)), 0)
