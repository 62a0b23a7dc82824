"""Runs a job on each fold, whether its rows are in memory or partitioned."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from retire._typing import Floats, Indices, Split
from retire.design.partitioned.folds import Folded, RemoteFold
from retire.design.problem import Problem
from retire.options.folds import Splits
from retire.parallel import Run, progress, run_jobs, spare_threads

T = TypeVar("T")

_LABEL = "Cross-validation"
_SMALL = 2**23  # entries, up to which each thread may as well have a copy of the design


@dataclass(frozen=True)
class LocalFold:
    problem: Problem
    split: Split
    number: int

    @property
    def positions(self) -> tuple[Indices, Indices]:
        train, test = self.split
        return np.delete(np.arange(self.problem.n), test) if train is None else train, test

    @property
    def training(self) -> Problem:
        return self.problem.subset(self.positions[0])

    @property
    def test(self) -> Problem:
        return self.problem.subset(self.split[1])


Fold = LocalFold | RemoteFold


def each_fold(
    problem: Problem, splits: Splits, job: Callable[[Run, Fold], T], n_jobs: int | None
) -> list[T]:
    """Partitioned folds share their passes, and leave the cores to Dask."""
    if isinstance(splits, Folded):
        with progress(len(splits), _LABEL) as report:
            return splits.each(problem, partial(job, Run()), report)
    rows = problem.in_hand
    assert rows is not None
    if n_jobs is None and rows.n * rows.p <= _SMALL:
        n_jobs = spare_threads()
    return run_jobs(
        job, [(LocalFold(rows, own, k),) for k, own in enumerate(splits)], n_jobs, _LABEL
    )


def held_out_shares(problem: Problem, splits: Splits) -> Floats:
    if isinstance(splits, Folded):
        sizes = splits.sizes
    else:
        sizes = np.array([problem.shares[test].sum() for _, test in splits])
    return sizes / sizes.sum()
