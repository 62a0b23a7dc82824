"""A partitioned sample and an objective."""

from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from retire._typing import Floats, Indices
from retire.design.partitioned.sketch import Sketch, edges_around, exact_quantiles
from retire.design.partitioned.source import RowBlock, Source
from retire.design.partitioned.survey import Survey
from retire.design.problem import Problem
from retire.objective.gamma import OutlierRule, ResponseProfile

_LIKELY_TIE = 0.1  # of the sample: a value that may hold a quarter of all the rows


def _tie_sums(values: Floats, block: RowBlock) -> tuple[Floats, Floats]:
    are_equal = block.endog == values[:, None]
    return are_equal.sum(axis=1), are_equal @ block.weights


def _distances(tie: float, edges: Floats, block: RowBlock) -> Sketch:
    others = block.endog != tie
    return Sketch.of(edges, np.abs(block.endog[others] - tie), block.weights[others])


def _sizes(params: Floats, edges: Floats, is_weighted: bool, block: RowBlock) -> Sketch:
    sizes = np.abs(block.endog - block.exog @ params)
    return Sketch.of(edges, sizes, block.weights if is_weighted else np.ones(len(sizes)))


def _outlier_places(rule: OutlierRule, block: RowBlock) -> list[tuple[int, Indices]]:
    return block.places(rule.marks(block.endog, block.endog - block.exog @ rule.params))


class PartitionedProfile(ResponseProfile):
    """The centre and spread only guard the arithmetic, so the sample's serve. Ties are exact."""

    def __init__(self, source: Source, survey: Survey) -> None:
        endog, weights = survey.sample[:, -1], survey.sample_weights
        super().__init__(endog, weights)
        self.n, self._source = survey.n, source
        self._values = self._values[self._shares > _LIKELY_TIE]
        self._shares, self._distance = np.zeros(1), dict[float, float]()
        if len(self._values):
            counts, sums = source.reduce(partial(_tie_sums, self._values))
            self._shares = np.where((counts > 1) & (counts < self.n), sums / survey.weight, 0)

    def tie_distance(self, tie: float) -> float:
        if tie not in self._distance:

            def sketch_at(edges: Floats) -> Sketch:
                return self._source.reduce(partial(_distances, tie, edges))

            self._distance[tie] = exact_quantiles(sketch_at, [0.5], 0.0, self.spread)[0]
        return self._distance[tie]


@dataclass(frozen=True)
class PartitionedProblem(Problem):
    """Its own arrays are only a sample, for a start and for warnings. `n` counts all the rows."""

    source: Source = field(kw_only=True)
    survey: Survey = field(kw_only=True)
    whole_profile: PartitionedProfile = field(kw_only=True)

    @property
    def n(self) -> int:
        return self.survey.n

    @cached_property
    def profile(self) -> PartitionedProfile:
        return self.whole_profile

    def compacted(self) -> "PartitionedProblem":
        return self

    def outliers(self, rule: OutlierRule) -> Indices:
        return self.survey.positions(self.source.reduce(partial(_outlier_places, rule)))

    def beyond(
        self, params: Floats, effects: Floats | None, bound: float
    ) -> tuple[int, float, float]:
        def sketch_at(edges: Floats, is_weighted: bool = False) -> Sketch:
            return self.source.reduce(partial(_sizes, params, edges, is_weighted))

        spread = self.profile.spread
        edges = edges_around([float(np.nextafter(bound, np.inf))], spread)
        sizes, weights, counts = sketch_at(edges, True).nodes()
        count, share = (
            int(counts[sizes > bound].sum()),
            weights[sizes > bound].sum() / weights.sum(),
        )
        probability = (self.n - max(count // 2, 1)) / (self.n - 1)
        return count, share, exact_quantiles(sketch_at, [probability], 0.0, spread)[0]
