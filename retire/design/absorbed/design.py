"""The design interface for regressors beside absorbed fixed effects. No dummy is formed."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import ClassVar

import numpy as np
from scipy import linalg, sparse

from retire import limits
from retire._kernel.columns.dense import DenseColumns
from retire._kernel.linalg.gram import weighted_gram
from retire._kernel.linalg.passes import row_norms
from retire._typing import Codes, Floats, Indices
from retire.design import matrices
from retire.design.absorbed.conjugate import ConjugateEquations, WeightedSystem
from retire.design.absorbed.levels import Levels, essential_factors, rank
from retire.design.absorbed.reduced import Reduced
from retire.design.absorbed.stepper import LevelNewton
from retire.design.basis import MAX_GROUPS, CollinearColumns, firmed, standardized_firmness
from retire.design.dense import DenseRows, LocalDesign
from retire.design.interface import Basis, Movable, Need
from retire.design.problem import Problem, row_blocks
from retire.design.rank import dependencies, noise_of
from retire.design.roots import inverse_root, triangle_of

# How closely the effects are swept out of a unit column. Any remainder serves the solver.
_ROUGH, _CLOSE, _EXACT = 1e-7, 1e-10, 1e-15
_MAX_INFLATION = 1e4  # of a variance by the effects, up to which a rough sweep shows full rank
_NOTABLE = 0.1  # a leverage that at most ten rows per regressor can have
_ALONE = 1e-6
FLAT = 1e-9  # of the largest curvature: the weight with which a clipped row places its level


@dataclass(frozen=True)
class _Swept:
    """The standardised columns less their `effects`, and R of their QR decomposition.

    `collinear` lists the columns that depend on each other, as `dependencies` does.
    """

    columns: DenseColumns
    effects: Floats
    triangle: Floats
    collinear: list[list[int]]


def _sweep(problem: Problem, most_groups: int | None) -> _Swept:
    assert problem.levels is not None
    p, shares = problem.p, problem.shares
    columns = problem.densely_standardized(add_constant=True)
    system = WeightedSystem(problem.levels, shares)
    effects = np.zeros((p, problem.levels.total))
    if p == 0:
        return _Swept(columns, effects, np.empty((0, 0)), [])
    effects += [system.sweep_out(column, _ROUGH) for column in columns.array[:p]]
    gram = weighted_gram(columns.array[:p].T, shares)
    if (firmness := standardized_firmness(problem, columns)) is not None:
        gram += firmness[:, :p].T @ firmness[:, :p]
    root = inverse_root(gram, _MAX_INFLATION)
    if (
        root is not None
        and (noise_of(columns, np.arange(p), problem.precision) @ np.abs(root)).max() < 1
    ):
        return _Swept(columns, effects, linalg.cholesky(gram), [])
    for accuracy in _CLOSE, _EXACT, _EXACT:  # each sweep mends the rounding of the last
        effects += [system.sweep_out(column, accuracy) for column in columns.array[:p]]
    triangle = firmed(triangle_of(columns.array.T, shares), columns, problem)
    found = islice(dependencies(triangle, columns, p, p + 1, problem.precision), most_groups)
    return _Swept(columns, effects, triangle[:p, :p], [[j for j in g if j < p] for g in found])


class _NetRows(DenseRows):
    """The regressors less their effects at one curvature."""

    def __init__(
        self, matrix: Floats, shares: Floats, basis: Basis, levels: Levels, weights: Floats
    ) -> None:
        super().__init__(matrix, shares, replace(basis, gram=matrices.gram(matrix, shares)))
        self._levels, self._weights = levels, weights

    def leverage(self, curvature: Floats, bread: Floats) -> Floats:
        """A row that alone places its level has no say in the slopes, and counts as zero."""
        levels, weights = self._levels, self._weights
        if levels.sizes[1:]:
            by_effects = Reduced(levels, weights).leverage()
        else:
            by_effects = weights / levels.sums(weights)[levels.codes[:, 0]]
        return np.where(by_effects > 1 - _ALONE, 0, super().leverage(curvature, bread) + by_effects)


class AbsorbedDesign(LocalDesign):
    """Its basis is one orthonormal copy of the regressors, net of the effects.

    Coefficients are that basis's `p`, and then one for each level.
    """

    label: ClassVar = "absorbed effects"
    offers: ClassVar = frozenset({Need.ROWS, Need.EFFECTS})
    way_out: ClassVar = "write the factors as dummies, as in 'y ~ x + C(firm)'"

    @staticmethod
    def suits(problem: Problem) -> bool:
        return problem.levels is not None

    @staticmethod
    def redundant_columns(problem: Problem) -> list[int]:
        """The columns that the effects and earlier columns span."""
        return sorted(group[-1] for group in _sweep(problem, None).collinear)

    def __init__(self, problem: Problem) -> None:
        assert problem.levels is not None
        swept, self.p, self.levels = _sweep(problem, MAX_GROUPS), problem.p, problem.levels
        if swept.collinear:
            raise CollinearColumns(swept.collinear)
        p, triangle = self.p, swept.triangle
        inverse, matrix = np.linalg.inv(triangle), swept.columns.array[:p].T
        for block in row_blocks(problem.n, p):
            matrix[block] = matrix[block] @ inverse
        transform = inverse / swept.columns.scale[:p, None]
        loadings = triangle / np.linalg.norm(triangle, axis=0)
        super().__init__(problem, matrix, Basis(transform, np.eye(p), np.eye(p), loadings))
        centers = swept.columns.center[:p] @ transform
        self._swept_effects = inverse.T @ swept.effects
        self._swept_effects[:, self.levels.spans[0]] += centers[:, None]
        self.width, self.level_shares = p + self.levels.total, self.levels.sums(self.shares)

    def reweighted(self, shares: Floats) -> "AbsorbedDesign":
        twin = copy.copy(self)
        twin.shares, twin.level_shares = shares, self.levels.sums(shares)
        return twin

    def params(self, coef: Floats, rounding: float = 0.0) -> Floats:
        return self._rounded(self.basis.transform @ coef[: self.p], rounding)

    def effects(self, coef: Floats) -> Floats:
        effects = coef[self.p :] - coef[: self.p] @ self._swept_effects
        effects[self.levels.spans[0]] += self._problem.offset
        return effects

    def coef(self, params: Floats) -> Floats:
        """These slopes, with the least-squares effects of what they leave."""
        slopes = np.linalg.solve(self.basis.transform, params)
        pull = self.levels.sums((self.response - self._matrix @ slopes) * self.shares)
        return np.r_[slopes, WeightedSystem(self.levels, self.shares).solve(pull, _ROUGH)]

    def project(self, values: Floats) -> Floats:
        system = WeightedSystem(self.levels, self.shares, self._matrix)
        return system.solve(self.correlate(values * self.shares), _CLOSE)

    def fitted(self, coef: Floats) -> Floats:
        slopes = self._matrix @ coef[: self.p] if self.p else np.zeros(self.n)  # which is quicker
        return self.levels.add_to(slopes, coef[self.p :])

    def correlate(self, values: Floats) -> Floats:
        return np.concatenate([values @ self._matrix, self.levels.sums(values)])

    def normal_equations(
        self, usual_curvature: float, penalty: Floats | None
    ) -> ConjugateEquations:
        return ConjugateEquations(self.levels, self._matrix, self.shares, penalty)

    def stepper(self, position: Movable) -> LevelNewton:
        return LevelNewton(self, position, self.levels, self.level_shares)

    def magnitude(self, coef: Floats) -> float:
        squares = coef[self.p :] ** 2 * self.level_shares
        by_factor = sum(math.sqrt(squares[span].sum()) for span in self.levels.spans)
        return float(np.abs(coef[: self.p]).sum()) + by_factor

    def pull_norm(self, pull: Floats) -> float:
        slopes, effects = pull[: self.p], pull[self.p :]
        return math.sqrt(slopes @ slopes + effects @ (effects / self.level_shares))

    def violation(self, pull: Floats) -> float:
        by_column = np.abs(pull[: self.p] @ self.basis.loadings).max(initial=0)
        return float(max(by_column, (np.abs(pull[self.p :]) / np.sqrt(self.level_shares)).max()))

    def _weights(self, curvature: Floats) -> Floats:
        return self.shares * np.maximum(curvature, FLAT * (curvature.max() or 1))

    def sandwich_rows(self, curvature: Floats) -> DenseRows:
        """The basis less its effects at this curvature: the rows of the slopes' sandwich."""
        weights = self._weights(curvature)
        system, columns = WeightedSystem(self.levels, weights), self._matrix.T.copy()
        for column in columns:
            system.sweep_out(column, _CLOSE)
        return _NetRows(columns.T, self.shares, self.basis, self.levels, weights)

    def shared_effects(self, curvature: Floats, clusters: Indices) -> Callable[[Indices], Floats]:
        """A factor that lies within the clusters leaves with them, so it is only swept out."""
        levels, weights, every = (
            self.levels,
            self._weights(curvature),
            range(len(self.levels.sizes)),
        )
        nested = [k for k in every if levels.is_nested(k, clusters)]
        if len(nested) == len(every):
            return super().shared_effects(curvature, clusters)
        shared = levels.of_factors([k for k in every if k not in nested])
        limits.check_joint_levels(
            shared.total, "cov_type='jackknife', with factors that cross its clusters,"
        )
        dummies = shared.dummies()
        weighted = sparse.diags(weights) @ dummies
        gram, units = (dummies.T @ weighted).toarray(), np.sqrt(shared.sums(weights))
        if nested:
            inner = levels.of_factors(nested)
            limits.check_memory(
                3 * inner.total * shared.total, "cov_type='jackknife'", "Use cov_type='cluster'."
            )
            system, cross = WeightedSystem(inner, weights), (weighted.T @ inner.dummies()).toarray()
            means = np.array([system.solve(own, _CLOSE) for own in cross]).T
            gram -= cross @ means
        values, vectors = np.linalg.eigh(gram / units / units[:, None])
        root = vectors[:, values > FLAT] / np.sqrt(values[values > FLAT]) / units[:, None]
        if not nested:
            return lambda rows: dummies[rows] @ root
        means = means @ root
        return lambda rows: dummies[rows] @ root - means[inner.codes[rows]].sum(axis=1)

    def effect_loads(self, curvature: Floats, codes: Codes) -> Floats:
        system = WeightedSystem(self.levels, self._weights(curvature))
        loads = np.zeros((len(codes), self.n))
        for own, row in zip(codes, loads, strict=True):
            pull = np.zeros(self.levels.total)
            pull[own] = 1
            self.levels.add_to(row, system.solve(pull, _CLOSE))
        return loads.T

    def cluster_corrections(self, groups: Sequence[Indices], counts: Sequence[int]) -> list[float]:
        """As in fixest, two ways share the correction of the one with fewer clusters.

        A factor that lies within clusters costs no degrees of freedom beyond the constant's.
        """
        levels, fewest = self.levels, min(counts)
        crossing = [
            factor
            for factor in essential_factors(levels.sizes, levels.links)
            if not any(levels.is_nested(factor, codes) for codes in groups)
        ]
        df = self.n - self.p - max(rank(levels.sizes, levels.links, crossing), 1)
        return [fewest / (fewest - 1) * (self.n - 1) / df] * len(counts)

    def high_leverage(self, bound: float) -> Indices:
        """The rows whose leverage may exceed `bound`: the regressors' part, plus twice the sum over
        factors of the row's share of its level."""
        if self.p == 0:
            return np.empty(0, dtype=np.intp)
        long = np.flatnonzero(self.shares * row_norms(self._matrix, np.ones(self.p)) > _NOTABLE)
        by_level = (1 / self.level_shares[self.levels.codes[long]]).sum(axis=1)
        return long[self.shares[long] * ((self.rows(long) ** 2).sum(axis=1) + 2 * by_level) > bound]

    def effect_leverage(self, chosen: Indices) -> Floats:
        if len(chosen) == 0:
            return np.empty(0)
        system, found = WeightedSystem(self.levels, self.shares), []
        for row, codes in zip(chosen, self.levels.codes[chosen], strict=True):
            pull = np.zeros(self.levels.total)
            pull[codes] = self.shares[row]
            found.append(system.solve(pull, _ROUGH)[codes].sum())
        return np.array(found)
