"""What designs share, wherever their rows are."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from retire._typing import Floats, Indices
from retire.design.interface import Basis
from retire.design.problem import Problem


class Rounding:
    def _largest(self) -> Floats:
        """The largest size in each column of X."""
        raise NotImplementedError

    def _rounded(self, params: Floats, rounding: float) -> Floats:
        if rounding:
            params[np.abs(params) * self._largest() <= rounding] = 0
        return params


class BasisDesign(Rounding):
    """For designs whose coefficients are all the basis's."""

    basis: Basis
    _problem: Problem
    _column_rms: Floats

    def params(self, coef: Floats, rounding: float = 0.0) -> Floats:
        problem, params = self._problem, self.basis.transform @ coef
        if problem.constant >= 0:
            params[problem.constant] += problem.offset / problem.constant_value
        return self._rounded(params, rounding)

    def effects(self, coef: Floats) -> None:
        return None

    def effect_leverage(self, chosen: Indices) -> Floats:
        return np.zeros(len(chosen))

    def cluster_corrections(self, groups: Sequence[Any], counts: Sequence[int]) -> list[float]:
        n, df_resid = self._problem.n, self._problem.df_resid
        return [count / (count - 1) * (n - 1) / df_resid for count in counts]

    def magnitude(self, coef: Floats) -> float:
        return float(np.abs(coef).dot(self._column_rms))

    def pull_norm(self, pull: Floats) -> float:
        whitened = pull.dot(self.basis.whitener)
        return math.sqrt(whitened.dot(whitened))

    def violation(self, pull: Floats) -> float:
        return float(np.abs(pull @ self.basis.loadings).max())
