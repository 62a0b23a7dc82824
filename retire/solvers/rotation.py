"""A pure ridge on more columns than rows, as the same problem on their principal components."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from retire._kernel.columns.dense import DenseColumns
from retire._typing import Floats, Indices
from retire.design.problem import Problem, row_blocks

_NEGLIGIBLE = 1e-12  # of the largest component's variance


@dataclass(frozen=True)
class Rotation:
    """The small `problem` has the `free` columns, and then the components of the `held` ones."""

    problem: Problem
    columns: DenseColumns
    ridge: Floats
    free: Indices
    held: Indices
    duals: Floats  # a column per component: the rows' multipliers that make it

    @classmethod
    def of(cls, problem: Problem, columns: DenseColumns, ridge: Floats) -> "Rotation":
        """`ridge` is each standardised column's weight, per unit of alpha."""
        held = np.flatnonzero((ridge > 0) & (columns.scale > 0))
        free = np.flatnonzero((ridge == 0) & (columns.scale > 0))
        roots, products = np.sqrt(problem.shares), np.zeros((problem.n, problem.n))
        for block in row_blocks(len(held), problem.n):
            part = columns.array[held[block]] * roots / np.sqrt(ridge[held[block], None])
            products += part.T @ part
        variances, axes = linalg.eigh(products, overwrite_a=True, driver="evd")
        is_real = variances > _NEGLIGIBLE * variances[-1]
        variances, axes = variances[is_real], axes[:, is_real]
        small = replace(
            problem,
            exog=np.vstack([columns.array[free], axes.T / roots]).T,
            rows=None,
            constant=free.tolist().index(columns.constant) if columns.constant >= 0 else -1,
            span=None,
        )
        weights = np.r_[np.zeros(len(free)), 1 / variances]
        own = replace(problem.penalty, weights=weights, standardize=False, groups=None)
        return cls(
            small.with_objective(penalty=own),
            columns,
            ridge,
            free,
            held,
            axes * roots[:, None] / variances,
        )

    def coefficients(self, params: Floats) -> Floats:
        """Those of the standardised columns, from the small problem's."""
        coef, multipliers = np.zeros(self.columns.p), self.duals @ params[len(self.free) :]
        coef[self.free] = params[: len(self.free)]
        coef[self.held] = self.columns.correlated(self.held, multipliers) / self.ridge[self.held]
        return coef

    def kkt_residual(self, params: Floats, coef: Floats, alpha: float, gamma: float) -> float:
        """That of every one of the original columns."""
        problem = self.problem
        score = problem.loss.score(problem.resid(params), gamma)
        pull = self.columns.correlated(np.arange(len(coef)), score * problem.shares)
        return float(np.abs(pull - alpha * self.ridge * coef).max()) / problem.mean(score**2) ** 0.5
