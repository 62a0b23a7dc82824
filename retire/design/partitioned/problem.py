"""A partitioned sample and an objective."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from retire._typing import Floats, Indices
from retire.design.partitioned.sketch import Sketch, edges_around, exact_quantiles
from retire.design.partitioned.source import Mapped, Reducer, RowBlock
from retire.design.partitioned.survey import Survey
from retire.design.partitioned.together import together
from retire.design.problem import MakeEndog, Marks, Problem, RowSet
from retire.objective.gamma import TIE_SHARE, OutlierRule, ResponseProfile

T = TypeVar("T")

_DOUBT = 3  # times the root of the sum of squared shares, which is six standard errors or more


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

    def __init__(self, source: Reducer, survey: Survey) -> None:
        endog, weights = survey.sample[:, -1], survey.sample_weights
        super().__init__(endog, None if weights.min() == weights.max() else weights)
        self.n, self._source, self._survey = survey.n, source, survey
        self._distance = dict[float, float]()
        # Only a pass can tell on which side of a quarter, or of a rival, such a share lies.
        doubt = _DOUBT * np.linalg.norm(weights / weights.sum()) * (not survey.is_whole)
        likely = self._shares > TIE_SHARE - doubt
        self._values, at = np.unique(self._values[likely], return_index=True)
        self._shares = self._shares[likely][at]
        self._is_doubtful = doubt > 0 and (len(at) > 1 or (self._shares < TIE_SHARE + doubt).any())

    def on(self, source: Reducer) -> "PartitionedProfile":
        """For the same rows, read through another source."""
        twin = copy.copy(self)
        vars(twin).update(_source=source)
        return twin

    def tie(self, tau: float) -> float | None:
        if self._is_doubtful:
            counts, sums = self._source.reduce(partial(_tie_sums, self._values))
            self._shares = np.where((counts > 1) & (counts < self.n), sums / self._survey.weight, 0)
            self._is_doubtful = False
        is_constant = self._survey.low[-1] == self._survey.high[-1]
        return super().tie(tau) if len(self._values) and not is_constant else None

    def rough_distance(self, tie: float) -> float:
        """The sample's, which is enough to tell whether the exact one matters."""
        return super().tie_distance(tie) if (self._endog != tie).any() else 0.0

    def tie_distance(self, tie: float) -> float:
        if self._survey.is_whole:
            return super().tie_distance(tie)
        if tie not in self._distance:

            def sketch_at(edges: Floats) -> Sketch:
                return self._source.reduce(partial(_distances, tie, edges))

            center = self.rough_distance(tie)
            self._distance[tie] = exact_quantiles(sketch_at, [0.5], center, self.spread)[0]
        return self._distance[tie]


@dataclass(frozen=True)
class _Part(Problem):
    """A block, whose `weights` are already shares of the whole."""

    @cached_property
    def shares(self) -> Floats:
        assert self.weights is not None
        return self.weights


def _on_part(
    job: Callable[..., Any], empty: _Part, weight: float, block: RowBlock, *more: Any
) -> Any:
    rows = {"exog": block.exog, "endog": block.endog, "weights": block.weights / weight}
    return job(replace(empty, folds=block.folds, **rows), *more)  # type: ignore[arg-type]


def _unless_empty(job: Callable[[RowBlock], Any], block: RowBlock) -> Any:
    return job(block) if len(block.endog) else None


def _survey(n_blocks: int, block: RowBlock) -> Survey | None:
    return Survey.of(block, n_blocks)


def _without(sets: Sequence[RowSet], block: RowBlock) -> RowBlock:
    return block.subset(~np.logical_or.reduce([marks(block) for marks in sets]))


def _with_endog(make: Callable[..., Floats], block: RowBlock) -> RowBlock:
    def draws(seed: int) -> Floats:
        ranks = block.shuffled_ranks(seed)
        return np.random.default_rng([seed, block.number]).random((len(ranks),))[ranks]

    return replace(block, endog=make(block, draws)) if len(block.endog) else block


@dataclass(frozen=True)
class PartitionedProblem(Problem):
    """Its own arrays are only a sample, for a start and for warnings. `n` counts all the rows."""

    source: Reducer = field(kw_only=True)
    survey: Survey = field(kw_only=True)
    whole_profile: PartitionedProfile = field(kw_only=True)
    _known: dict[Any, Any] = field(default_factory=dict, init=False, compare=False)

    @staticmethod
    def fields_of(
        source: Reducer, survey: Survey, profile: PartitionedProfile | None = None
    ) -> dict[str, Any]:
        """Those that describe the rows."""
        return {
            "exog": survey.sample[:, :-1],
            "endog": survey.sample[:, -1].copy(),
            "weights": survey.sample_weights,
            "rows": None,
            "source": source,
            "survey": survey,
            "whole_profile": profile or PartitionedProfile(source, survey),
        }

    def on(self, source: Reducer, survey: Survey) -> "PartitionedProblem":
        """The same model of other rows."""
        return replace(self, **self.fields_of(source, survey))

    @property
    def n(self) -> int:
        return self.survey.n

    @cached_property
    def profile(self) -> PartitionedProfile:
        return self.whole_profile

    @property
    def n_effective(self) -> float:
        return self.survey.weight**2 / self.survey.squared_weight

    @property
    def largest_share(self) -> float:
        return self.survey.heaviest / self.survey.weight

    def compacted(self) -> "PartitionedProblem":
        return self

    def _local(self, exog: Floats, endog: Floats, weights: Floats | None, kind: Any) -> Any:
        model = self.constant, self.n_slopes, self.objective, self.span, None, self.precision
        return kind(np.ascontiguousarray(exog), np.ascontiguousarray(endog), weights, None, *model)

    @cached_property
    def sampled(self) -> Problem:
        weights = self.survey.sample_weights
        own = None if weights.min() == weights.max() else weights / weights.max()
        return self._local(self.exog, self.endog, own, Problem)

    @property
    def in_hand(self) -> Problem | None:
        return self.sampled if self.survey.is_whole else None

    def condensed(self) -> Problem:
        if self.in_hand:
            return self.in_hand
        rows = self.survey.equivalent_rows()
        return self._local(rows[:, :-1], rows[:, -1], None, Problem)

    def sum_over(self, job: Callable[[Problem], Any]) -> Any:
        if self.in_hand:
            return job(self.in_hand)
        return self.source.reduce(partial(_unless_empty, self._on_part(job)))

    def _on_part(self, job: Callable[..., Any]) -> Callable[..., Any]:
        empty = self._local(self.exog[:0], self.endog[:0], None, _Part)
        return partial(_on_part, job, empty, self.survey.weight)

    def together(self, works: Sequence[Callable[[Problem], T]]) -> list[T]:
        def on_twin(work: Callable[[Problem], T], source: Reducer) -> T:
            return work(replace(self, source=source, whole_profile=self.profile.on(source)))

        return together(self.source, [partial(on_twin, work) for work in works])

    def marked(self, marks: Marks) -> RowSet:
        return self._on_part(marks)

    def without(self, *sets: RowSet) -> Problem:
        return self._changed(partial(_without, sets))

    def with_endog(self, make: MakeEndog) -> Problem:
        return self._changed(partial(_with_endog, self._on_part(make)))

    def _changed(self, change: Callable[[RowBlock], RowBlock]) -> "PartitionedProblem":
        source = Mapped(self.source, change)
        return self.on(source, source.reduce(partial(_survey, len(self.survey.counts))))

    def outliers(self, rule: OutlierRule) -> Indices:
        return self.survey.positions(self.source.reduce(partial(_outlier_places, rule)))

    def beyond(
        self, params: Floats, effects: Floats | None, bound: float
    ) -> tuple[int, float, float]:
        """It is remembered, since a path asks again while other fits go on."""
        if (key := (params.tobytes(), bound)) not in self._known:
            self._known[key] = self._beyond(params, bound)
        return self._known[key]

    def _beyond(self, params: Floats, bound: float) -> tuple[int, float, float]:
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
