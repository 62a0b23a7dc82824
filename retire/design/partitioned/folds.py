"""Folds of partitioned rows. Each block knows its rows' folds, and all folds share their passes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from retire._typing import Floats
from retire.design.partitioned.problem import PartitionedProblem
from retire.design.partitioned.source import Mapped, Reducer, RowBlock
from retire.design.partitioned.survey import Survey
from retire.design.partitioned.together import together
from retire.design.sums import total

T = TypeVar("T")

_AT_ONCE = 10  # folds, which bounds the memory of a pass


def _part(fold: int, is_test: bool, block: RowBlock) -> RowBlock:
    return block.subset((np.asarray(block.folds) == fold) == is_test)


def _surveys(count: int, n_blocks: int, block: RowBlock) -> tuple[Survey | None, ...]:
    return tuple(Survey.of(_part(k, True, block), n_blocks) for k in range(count))


@dataclass(frozen=True)
class RemoteFold:
    problem: PartitionedProblem
    source: Reducer
    surveys: Sequence[Survey]
    number: int

    @cached_property
    def training(self) -> PartitionedProblem:
        others = (each for k, each in enumerate(self.surveys) if k != self.number)
        return self._with(False, total(*others))

    @cached_property
    def test(self) -> PartitionedProblem:
        return self._with(True, self.surveys[self.number])

    def _with(self, is_test: bool, survey: Survey) -> PartitionedProblem:
        return self.problem.on(Mapped(self.source, partial(_part, self.number, is_test)), survey)


@dataclass(frozen=True)
class Folded:
    """A source whose blocks have `folds`, and the survey of each fold."""

    source: Reducer
    surveys: Sequence[Survey]

    @classmethod
    def of(cls, source: Reducer, count: int, whole: Survey) -> "Folded":
        """Together, the folds' samples are about as large as the whole's."""
        parts = len(whole.counts) * (1 if whole.is_whole else count)
        surveys = source.reduce(partial(_surveys, count, parts))
        if any(survey is None for survey in surveys):
            raise ValueError("cv gave a fold without rows. Use fewer folds.")
        return cls(source, surveys)

    def __len__(self) -> int:
        return len(self.surveys)

    @property
    def sizes(self) -> Floats:
        return np.array([survey.weight for survey in self.surveys])

    def each(
        self,
        problem: Any,
        job: Callable[[RemoteFold], T],
        report: Callable[[int], object] = lambda done: None,
    ) -> list[T]:
        found: list[T] = []

        def work(number: int, source: Reducer) -> T:
            return job(RemoteFold(problem, source, self.surveys, number))

        for first in range(0, len(self), _AT_ONCE):
            numbers = range(first, min(first + _AT_ONCE, len(self)))
            found += together(self.source, [partial(work, k) for k in numbers])
            report(len(found))
        return found
