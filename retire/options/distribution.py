"""The folds on which a distribution is calibrated."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from retire import checks
from retire._typing import Indices, Mask
from retire.data.dataset import Dataset
from retire.data.labels import factorized
from retire.data.partitions.collect import collected
from retire.data.partitions.folds import MOST_LABELS, RowLabels, at_random
from retire.design.partitioned.problem import PartitionedProblem
from retire.design.partitioned.source import Reducer
from retire.design.problem import Problem, RowSet
from retire.options import rows

_FITTED = "the fitted rows"
_FEWEST_ROWS = 4
_FEW_ROWS, _FOLDS_IF_FEW, _FOLDS = 1000, 10, 5
_ROWS_PER_COLUMN = 500  # from which a row barely moves its own curves


@dataclass(frozen=True)
class Calibrating:
    """Each row's fold, and any `units` that folds keep whole. Unless it `refits`, the whole
    sample's curves serve for every fold.

    For partitioned data these are the rows of a `sample`. Unless that has them all, the others come
    from `source`, with their folds.
    """

    folds: Indices
    count: int
    units: Indices | None
    refits: bool
    scheme: str
    sample: Dataset | None = None
    source: Reducer | None = None

    @property
    def is_dependent(self) -> bool:
        return self.units is not None

    def rows_of(self, data: Dataset, problem: Problem) -> tuple[Dataset, Problem, Problem]:
        """The rows in memory, the problem of all rows, and that of the rows in memory."""
        if self.sample is None:
            return data, problem, problem
        own = replace(self.sample.problem(problem.loss, problem.gamma), objective=problem.objective)
        if self.source is None:
            return self.sample, own, own
        return self.sample, replace(cast(PartitionedProblem, problem), source=self.source), own

    def tests(self, whole: Problem) -> list[RowSet]:
        """The rows of each fold that needs curves of its own."""
        numbers = range(self.count if self.refits else 0)
        if self.source is None:
            return [np.flatnonzero(self.folds == k) for k in numbers]
        return [whole.marked(partial(_is_in_fold, k)) for k in numbers]


def _is_in_fold(number: int, part: Problem) -> Mask:
    return np.asarray(part.folds) == number


def calibrating(
    groups: Any, time: Any, random_state: Any, data: Dataset, problem: Problem
) -> Calibrating:
    n, generator = problem.n, checks.generator(random_state)
    if n < _FEWEST_ROWS:
        raise ValueError(f"fit_distribution needs at least {_FEWEST_ROWS} rows, and has {n}.")
    if groups is not None and time is not None:
        raise ValueError(
            "fit_distribution takes groups or time, not both. Pass groups to predict for new "
            "clusters, or time to predict other periods."
        )
    if data.source:
        return _partitioned(groups, time, generator, data, problem)
    count = _FOLDS_IF_FEW if n <= _FEW_ROWS else _FOLDS
    if groups is None and time is None:
        if _is_ample(problem):
            return Calibrating(generator.integers(count, size=n), count, None, False, _FITTED)
        count = min(count, n)
        return Calibrating(generator.permutation(n) % count, count, None, True, _scheme(count))
    if time is None:
        units, *more = rows.groups(groups, data, problem)
        if more:
            raise ValueError("fit_distribution takes one set of groups.")
    else:
        units = rows.ranks("time", time, data, problem)
    total = int(units.max()) + 1
    count = _at_most(count, total, "groups" if time is None else "time")
    folds = (
        (generator.permutation(total) % count)[units] if time is None else units * count // total
    )
    return Calibrating(folds, count, units, True, _scheme(count, groups, time))


def _is_ample(problem: Problem) -> bool:
    return min(problem.n, problem.n_effective) >= _ROWS_PER_COLUMN * problem.p


def _at_most(count: int, total: int, name: str) -> int:
    if total < 2:
        unit = "period" if name == "time" else "cluster"
        raise ValueError(f"{name} has a single {unit}, and the calibration needs at least two.")
    return min(count, total)


def _scheme(count: int, groups: Any = None, time: Any = None) -> str:
    if time is not None:
        return f"{count} blocks of time"
    return f"{count} folds of {'rows' if groups is None else 'clusters'}"


def _partitioned(
    groups: Any, time: Any, generator: np.random.Generator, data: Dataset, problem: Problem
) -> Calibrating:
    name, values = ("groups", groups) if time is None else ("time", time)
    assert data.source is not None
    if problem.in_hand:
        sample, labels = collected(data, name, values)
        own = sample.problem(problem.loss, problem.gamma)
        groups, time = (labels, None) if time is None else (None, labels)
        return replace(calibrating(groups, time, generator, sample, own), sample=sample)
    if values is None:
        source, refits = at_random(data.source, _FOLDS, generator), not _is_ample(problem)
        sample, folds = collected(data, name, None, source)
        scheme = _scheme(_FOLDS) if refits else _FITTED
        return Calibrating(
            folds, _FOLDS, None, refits, scheme, sample, source if refits else data.source
        )
    every, (sample, labels) = RowLabels(name, values, data.source), collected(data, name, values)
    count = _at_most(_FOLDS, every.count, name)
    if time is None:
        source = every.at_random(count, generator)
    elif every.count > MOST_LABELS:
        source = every.in_ranges(count, labels)
    else:
        ranks = rows.in_order(name, pd.Series(every.levels, dtype=labels.dtype))
        source = every.with_folds(ranks * count // every.count)
    units = factorized(name, labels)[0].astype(np.intp)
    scheme = _scheme(count, groups, time)
    return Calibrating(source.assign(None, labels), count, units, True, scheme, sample, source)
