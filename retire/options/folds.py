"""The folds of a cross-validation."""

import numbers
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, get_args

import numpy as np
import pandas as pd

from retire import checks, limits
from retire._typing import Criterion, Indices, SelectionRule, Split
from retire.data.dataset import Dataset
from retire.data.frames import from_polars
from retire.data.partitions.folds import RowLabels, at_random
from retire.design.partitioned.folds import Folded
from retire.design.problem import Problem
from retire.options.rows import codes_of, labels_in_use

_DEFAULT_FOLDS = 5  # for cv=None, as in scikit-learn
_MOST_PARTITIONED = 100  # folds

Splits = list[Split] | Folded


@dataclass(frozen=True)
class Folds:
    splits: Splits
    criterion: str
    rule: str
    n_jobs: int | None


def folds(given: Mapping[str, Any], data: Dataset, problem: Problem) -> Folds:
    criterion = checks.choice("criterion", given["criterion"], get_args(Criterion))
    rule = checks.choice("rule", given["rule"], get_args(SelectionRule))
    split = _partitioned if data.source else _splits
    found: Splits = split(given["cv"], given["groups"], given["random_state"], data, problem)
    if rule == "1se" and len(found) < 2:
        raise ValueError("rule='1se' needs at least two folds, but cv gave one.")
    return Folds(found, criterion, rule, given["n_jobs"])


def _partitioned(
    cv: Any, labels: Any, random_state: Any, data: Dataset, problem: Problem
) -> Splits:
    """A count with groups gives the folds that pandas would, unless the groups are very many."""
    cv, rows = _DEFAULT_FOLDS if cv is None else cv, data.source
    assert rows is not None
    if isinstance(cv, numbers.Number):
        if labels is None and problem.in_hand:
            return _splits(cv, None, random_state, data, problem)
        count, generator = checks.count("cv", cv, 2), checks.generator(random_state)
        _check_partitioned(count, problem)
        if labels is None:
            return Folded.of(at_random(rows, count, generator), count, rows.survey)
        groups = RowLabels("groups", labels, rows)
        if count > groups.count:
            raise ValueError(f"cv={count} is more folds than the {groups.count} groups. Use fewer.")
        return Folded.of(groups.at_random(count, generator), count, rows.survey)
    if labels is not None:
        raise ValueError("groups needs cv to be a count, since cv fixes the folds.")
    if not isinstance(cv, str) and (hasattr(cv, "get_n_splits") or not hasattr(cv, "shape")):
        raise ValueError(
            "A splitter or a list as cv does not take Dask data, whose rows have no positions. "
            "Pass a count, or the name of a column of fold labels."
        )
    given = RowLabels("cv", cv, rows)
    if given.count == 1:
        raise ValueError("cv has a single fold label, but at least two folds are needed.")
    _check_partitioned(given.count, problem)
    return Folded.of(given.with_folds(np.arange(given.count)), given.count, rows.survey)


def _check_partitioned(count: int, problem: Problem) -> None:
    if count > _MOST_PARTITIONED:
        raise ValueError(
            f"On Dask data the limit is {_MOST_PARTITIONED} folds in cv, and this has {count:,} or "
            "more. Use fewer."
        )
    limits.check_memory(
        8 * count * problem.p**2, f"Holding {count} folds of {problem.p:,} columns", "Use fewer."
    )


def _splits(
    cv: Any, labels: Any, random_state: Any, data: Dataset, problem: Problem
) -> list[Split]:
    """(train, test) positions among the rows with positive weight."""
    if hasattr(cv, "split") and not isinstance(cv, str):
        return _checked_pairs(
            _splitters_pairs(cv, labels, data, problem), len(data.endog), problem.rows
        )
    cv = _DEFAULT_FOLDS if cv is None else cv
    if isinstance(cv, numbers.Number):
        units = np.arange(problem.n)
        if (
            labels is None
            and problem.levels
            and problem.levels.sizes[0] >= checks.count("cv", cv, 2)
        ):
            units = problem.levels.own_codes(0)
        if labels is not None:
            units = codes_of("groups", labels_in_use("groups", labels, data, problem).iloc[:, 0])
        n_folds, n_units = checks.count("cv", cv, 2), units.max() + 1
        if n_folds > n_units:
            kind = "rows" if labels is None else "groups"
            raise ValueError(f"cv={n_folds} is more folds than the {n_units} {kind}. Use fewer.")
        folds = (checks.generator(random_state).permutation(n_units) % n_folds)[units]
        return _leave_each_out(folds)
    if labels is not None:
        raise ValueError("groups needs cv to be a count or a splitter, since cv fixes the folds.")
    if not np.iterable(cv):
        raise TypeError(f"cv must be a count, fold labels or a splitter, not {cv!r}.")
    if not isinstance(cv, str) and not hasattr(from_polars(cv), "shape"):
        cv = list(_counted(cv, problem.n))
        if cv and isinstance(cv[0], tuple | list) and len(cv[0]) == 2:
            return _checked_pairs(cv, len(data.endog), problem.rows)
    folds = codes_of("cv", labels_in_use("cv", cv, data, problem).iloc[:, 0])
    if folds.max() == 0:
        raise ValueError("cv has a single fold label, but at least two folds are needed.")
    return _leave_each_out(folds)


def _splitters_pairs(splitter: Any, labels: Any, data: Dataset, problem: Problem) -> Any:
    """A splitter sees the rows of zero weight too, as in scikit-learn."""
    if hasattr(splitter, "test_fold"):  # PredefinedSplit, whose labels must follow dropped rows
        folds = np.asarray(data.rows.align(splitter.test_fold, "cv's test_fold"))
        return [
            (np.flatnonzero(folds != k), np.flatnonzero(folds == k))
            for k in np.unique(folds[folds != -1])
        ]
    if labels is not None:
        codes_of("groups", labels_in_use("groups", labels, data, problem).iloc[:, 0])  # its checks
        column = pd.DataFrame(data.rows.align(labels, "groups")).iloc[:, 0]
        labels = column.fillna(column.dropna().iloc[0]).to_numpy()  # only unused rows have gaps
    if hasattr(splitter, "get_n_splits"):
        limits.check_folds(splitter.get_n_splits(data.exog, data.endog, labels), problem.n)
    return splitter.split(data.exog, data.endog, labels)


def _counted(entries: Any, n: int) -> Iterator[Any]:
    """Fold labels pass as they are, and pairs until there are too many."""
    for count, entry in enumerate(entries, 1):
        if isinstance(entry, tuple | list):
            limits.check_folds(count, n)
            limits.check_memory(3 * count * n, f"Holding {count:,} folds of cv", "Use fewer folds.")
        yield entry


def _leave_each_out(folds: Indices) -> list[Split]:
    limits.check_folds(int(folds.max()) + 1, len(folds))
    return [(None, np.flatnonzero(folds == k)) for k in range(folds.max() + 1)]


def _checked_pairs(pairs: Any, n: int, in_use: Indices | None) -> list[Split]:
    position = np.arange(n)
    if in_use is not None:
        position = np.full(n, -1)
        position[in_use] = np.arange(len(in_use))
    try:
        mapped = [
            (position[np.asarray(train)], position[np.asarray(test)])
            for train, test in _counted(pairs, n)
        ]
    except IndexError as error:
        raise ValueError(f"cv must give positions among the model's {n} rows: {error}") from error
    # A fold whose test rows all have zero weight counts for nothing.
    mapped = [(train, test) for train, test in mapped if len(test) == 0 or test.max() >= 0]
    result = [(train[train >= 0], test[test >= 0]) for train, test in mapped]
    if not result or not all(len(train) and len(test) for train, test in result):
        raise ValueError("cv gave no folds, or one without training or test rows.")
    return list(result)
