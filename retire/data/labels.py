"""An absorbed factor's labels, as codes."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from retire import checks
from retire._typing import Codes
from retire.data.frames import from_polars
from retire.data.rows import Rows


@dataclass(frozen=True, eq=False)
class Labels:
    """Each row's position among the sorted `levels`, or -1 where its label is missing."""

    name: Hashable
    codes: Codes
    levels: pd.Index

    @classmethod
    def of(cls, name: Hashable, values: Any) -> "Labels":
        codes, levels = _factorize(name, values)
        if isinstance(levels, pd.CategoricalIndex):
            levels = levels.categories[levels.codes]
        return cls(name, codes.astype(np.int32), levels.set_names([name]))

    @classmethod
    def crossed(cls, parts: Sequence["Labels"]) -> "Labels":
        """A level for each combination that occurs."""
        if len(parts) == 1:
            return parts[0]
        present = np.flatnonzero(np.logical_and.reduce([part.codes >= 0 for part in parts]))
        cells = np.zeros(len(present), dtype=np.int64)
        for part in parts:
            cells = pd.factorize(cells * len(part.levels) + part.codes[present], sort=True)[0]
        examples = np.empty(cells.max(initial=-1) + 1, dtype=np.intp)
        examples[cells] = present
        codes = np.full(len(parts[0].codes), -1, dtype=np.int32)
        codes[present] = cells
        names = [part.name for part in parts]
        levels = pd.MultiIndex(
            [part.levels for part in parts], [part.codes[examples] for part in parts], names=names
        )
        return cls("^".join(map(str, names)), codes, levels)


def _factorize(name: Hashable, values: Any) -> tuple[Any, pd.Index]:
    if isinstance(values, np.ma.MaskedArray):
        values = pd.Series(values.data, dtype=object).mask(np.ma.getmaskarray(values))
    try:
        codes, levels = pd.Series(values).factorize()
    except TypeError as error:
        raise TypeError(
            f"The labels of {name!r} must be numbers, text or dates ({error})."
        ) from None
    try:
        order = levels.argsort()
    except TypeError:  # such as numbers beside text
        order = np.argsort([f"{type(level).__name__} {level!r}" for level in levels])
    places = np.full(len(order) + 1, -1)
    places[order] = np.arange(len(order))
    return places[codes], levels[order]


def from_argument(absorb: Any, rows: Rows) -> list[Labels]:
    """The factors in `absorb=`: one vector of labels, a table of them, or a list or dict."""
    columns = _columns(absorb, rows.n_given)
    names = [f"effect{k + 1}" if name is None else name for k, (name, _) in enumerate(columns)]
    if not names or len(set(names)) < len(names):
        raise ValueError(
            "absorb needs at least one factor, each with a name of its own, but has "
            f"{checks.listing(names) or 'none'}."
        )
    found = []
    for name, (_, values) in zip(names, columns, strict=True):
        aligned = rows.align(values, "absorb")
        if aligned.ndim != 1:
            raise ValueError(f"absorb's factor {name!r} must have one label per row.")
        found.append(Labels.of(name, aligned))
    return found


def _columns(absorb: Any, n: int) -> list[tuple[Hashable, Any]]:
    table = from_polars(absorb)
    if isinstance(table, pd.DataFrame | Mapping):
        is_indexed = table is absorb
        return [(name, each if is_indexed else each.array) for name, each in table.items()]
    if isinstance(absorb, pd.MultiIndex):
        absorb = [absorb.get_level_values(k) for k in range(absorb.nlevels)]
    if isinstance(absorb, list | tuple) and all(np.ndim(each) == 1 for each in absorb):
        if len(absorb) == n and n not in map(len, absorb):  # a line per row
            return [(None, each.array) for _, each in pd.DataFrame(absorb).items()]
        return [(getattr(each, "name", None) or None, each) for each in absorb]
    if isinstance(absorb, np.ndarray) and absorb.ndim == 2:
        return [(None, column) for column in absorb.T]
    return [(getattr(table, "name", None), absorb)]
