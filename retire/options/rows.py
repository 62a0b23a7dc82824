"""Options that label the rows: clusters, folds and time."""

from typing import Any

import numpy as np
import pandas as pd

from retire import checks
from retire._typing import Indices
from retire.data.dataset import Dataset
from retire.data.labels import Labels, check_levels, factorized, in_time_order
from retire.design.problem import Problem


def labels_in_use(argument: str, values: Any, data: Dataset, problem: Problem) -> pd.DataFrame:
    if data.absorbed and isinstance(values, str) and values in data.absorbed.names:
        assert problem.levels is not None
        return pd.DataFrame(problem.levels.own_codes(data.absorbed.names.index(values)))
    return _aligned(argument, values, data, problem)


def _aligned(argument: str, values: Any, data: Dataset, problem: Problem) -> pd.DataFrame:
    aligned = pd.DataFrame(data.rows.align(values, argument))
    labels = aligned if problem.rows is None else aligned.iloc[problem.rows]
    missing = np.flatnonzero(labels.isna().any(axis=1))
    if len(missing):
        rows = checks.rows(data.labels_at(missing))
        raise ValueError(f"{argument} has missing labels in {rows}. Fill them, or drop those rows.")
    return labels


def codes_of(argument: str, labels: pd.Series) -> Indices:
    codes, levels = factorized(argument, labels)
    check_levels(argument + (f" {labels.name!r}" if isinstance(labels.name, str) else ""), levels)
    return codes.astype(np.intp)


def groups(values: Any, data: Dataset, problem: Problem) -> tuple[Any, ...]:
    """One or two ways of clustering."""
    ways = data.clusters(values) or _cluster_codes(values, data, problem)
    if len(ways) > 2:
        raise ValueError(f"groups has {len(ways)} columns, but clustering is one- or two-way.")
    return ways


def _cluster_codes(values: Any, data: Dataset, problem: Problem) -> tuple[Indices, ...]:
    is_list_of_ways = isinstance(values, list | tuple) and 0 < len(values) < min(len(data.endog), 5)
    if is_list_of_ways and all(isinstance(way, str) or np.ndim(way) == 1 for way in values):
        frames = [labels_in_use("groups", way, data, problem) for way in values]
    else:
        frames = [labels_in_use("groups", values, data, problem)]
    ways = tuple(codes_of("groups", labels) for frame in frames for _, labels in frame.items())
    if any(codes.max() == 0 for codes in ways):
        raise ValueError("groups has a single cluster, but at least two are needed.")
    return ways


def ranks(argument: str, values: Any, data: Dataset, problem: Problem) -> Indices:
    """Each row's place in the order of these labels."""
    if (
        data.absorbed
        and isinstance(values, str)
        and values in data.absorbed.names
        and not data.rows.has(values)
    ):
        assert problem.levels is not None
        factor = data.absorbed.names.index(values)
        return in_time_order(argument, data.absorbed.levels[factor])[
            problem.levels.own_codes(factor)
        ]
    labels = _aligned(argument, values, data, problem)
    if labels.shape[1] != 1:
        raise ValueError(f"{argument} must be one column, not {labels.shape[1]}.")
    return in_order(argument, labels.iloc[:, 0])


def in_order(argument: str, column: pd.Series) -> Indices:
    found = Labels.of(argument, column).checked("The argument")
    is_ordered = isinstance(column.dtype, pd.CategoricalDtype) and (
        column.dtype.ordered or not column.dtype.categories.is_monotonic_increasing
    )
    return (
        found.codes.astype(np.intp)
        if is_ordered
        else in_time_order(argument, found.levels)[found.codes]
    )
