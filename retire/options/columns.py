"""Options that name terms, or give a value for each column."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from retire import checks
from retire._typing import Floats
from retire.data.dataset import Dataset
from retire.data.frames import numeric_array


def by_term(argument: str, values: Any, data: Dataset) -> list[tuple[list[int], Any]]:
    """Each entry's columns and value. A single column's comes after that of its term, and wins."""
    keys, entries = [key for key, _ in values.items()], [entry for _, entry in values.items()]
    pairs = zip(term_positions(argument, keys, data) if keys else [], entries, strict=True)
    return sorted(pairs, key=lambda pair: -len(pair[0]))


def term_positions(argument: str, terms: Any, data: Dataset) -> list[list[int]]:
    """The columns of each term, given by a column's name, a formula term's name or a position."""
    columns: dict[Hashable, list[int]] = {name: [j] for j, name in enumerate(data.names)}
    known = {**data.encoder.term_columns(), **columns}
    found = []
    for term in [terms] if isinstance(terms, str | int | np.integer) else terms:
        if term in known:
            found.append(known[term])
        elif isinstance(term, int | np.integer) and 0 <= term < len(columns):
            found.append([int(term)])
        else:
            raise ValueError(
                f"{argument} has the unknown term {term!r}.{checks.suggestion(term, known)} "
                f"The model's terms are {checks.listing(known)}."
            )
    return found


def selected_columns(terms: Any, data: Dataset) -> list[int]:
    columns = [j for found in term_positions("terms", terms, data) for j in found]
    if not columns:
        raise ValueError("terms is empty. Name at least one term.")
    return list(dict.fromkeys(columns))


def per_column(argument: str, values: Any, data: Dataset, default: float | None) -> Floats:
    """Non-negative values from an array, or from a mapping by term that `default` completes."""
    p = len(data.names)
    if isinstance(values, Mapping | pd.Series):
        result = np.full(p, np.nan if default is None else default)
        for columns, amount in by_term(argument, values, data):
            result[columns] = checks.number(argument, amount, 0, closed=True)
        if np.isnan(result).any():
            absent = checks.listing(data.names[j] for j in np.flatnonzero(np.isnan(result)))
            raise ValueError(f"{argument} has no value for {absent}. Give one for every column.")
        return result
    result = np.array(numeric_array(values, argument))
    if result.shape != (p,):
        raise ValueError(
            f"{argument} has shape {result.shape}, but needs length {p}: one value per column, the "
            "constant included. A mapping by term name works too."
        )
    return non_negative(argument, result)


def non_negative(argument: str, values: Floats) -> Floats:
    bad = values[~(np.isfinite(values) & (values >= 0))]
    if len(bad):
        raise ValueError(f"{argument} must be finite and >= 0, but has {bad[0]}.")
    return values
