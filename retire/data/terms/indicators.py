"""`i(f, x, ref=)`: a column for each level of f but the reference, times x if it is given."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import sparse

from retire import checks, limits
from retire._typing import Floats, Indices
from retire.data.terms.base import Argument, Expansion
from retire.design.matrices import DesignMatrix


@dataclass(frozen=True)
class Indicators(Expansion):
    """`places` has each level's column, or -1 for a reference.

    `suffixes` has an entry for each level of a categorical x, and else just one. A boolean x counts
    as a number, and `values` then has that of each of its levels.
    """

    factor: str
    levels: list[Any]
    places: Indices
    suffixes: list[str]
    values: Floats | None = None

    categorical: ClassVar = (0,)
    needs_rows: ClassVar = False
    sparse_from: ClassVar = 100

    @classmethod
    def learn(
        cls, arguments: Sequence[Argument], has_constant: bool, **options: Any
    ) -> "Indicators":
        checks.keywords("it", options, ["ref"])
        if len(arguments) not in (1, 2):
            raise ValueError(
                "it takes a factor and at most one variable, as in i(year, treated, ref=2005)."
            )
        factor, *rest = arguments
        assert factor.levels is not None
        is_kept = ~_references(factor, options.get("ref"))
        if options.get("ref") is None and has_constant and not rest:
            is_kept[0] = False
        if not is_kept.any():
            raise ValueError(f"every level of {factor.name!r} is a reference.")
        places = np.where(is_kept, np.cumsum(is_kept) - 1, -1)
        suffixes, values = _second(rest[0]) if rest else ([""], None)
        checks.count(
            "its number of columns", int(is_kept.sum()) * len(suffixes), 1, 100 * limits.MAX_TERMS
        )
        return cls(factor.name, factor.levels, places, suffixes, values)

    def names(self, term: str) -> list[str]:
        kept = [level for level, place in zip(self.levels, self.places, strict=True) if place >= 0]
        return [
            f"{self.factor}::{_text(level)}{suffix}" for suffix in self.suffixes for level in kept
        ]

    def columns(self, values: Sequence[Any]) -> DesignMatrix:
        columns, width = np.r_[self.places, -1][values[0]], int(self.places.max()) + 1
        rows, entries = np.flatnonzero(columns >= 0), np.ones(len(columns))
        if values[1:] and values[1].ndim == 2:
            entries = values[1][:, 0]
        elif self.values is not None:
            entries = self.values[values[1]]
        elif values[1:]:
            columns = columns + width * values[1].clip(0)
        return sparse.coo_array(
            (entries[rows], (rows, columns[rows])), (len(columns), width * len(self.suffixes))
        )

    def axes(self) -> list[tuple[str, str, list[Any], list[str | None]]]:
        names, width = self.names(""), int(self.places.max()) + 1
        return [
            (
                self.factor,
                suffix[1:],
                self.levels,
                [None if j < 0 else names[k * width + j] for j in self.places],
            )
            for k, suffix in enumerate(self.suffixes)
        ]


def _text(level: Any) -> str:
    is_day = isinstance(level, pd.Timestamp) and level == level.normalize()
    return str(level.date() if is_day else level)


def _references(factor: Argument, ref: Any) -> Any:
    assert factor.levels is not None
    found = np.zeros(len(factor.levels), dtype=bool)
    is_several = np.iterable(ref) and not isinstance(ref, str)
    for wanted in ref if is_several else [] if ref is None else [ref]:
        matches = [level == wanted or _text(level) == _text(wanted) for level in factor.levels]
        if not any(matches):
            raise ValueError(
                f"ref={wanted!r} is not a level of {factor.name!r} in the fitted rows. Its levels "
                f"are {checks.listing(factor.levels)}."
            )
        found |= np.array(matches, dtype=bool)
    return found


def _second(argument: Argument) -> tuple[list[str], Floats | None]:
    if argument.levels is None:
        if argument.values.shape[1] != 1:
            raise ValueError(f"{argument.name!r} must be one column.")
        return [f":{argument.name}"], None
    if all(isinstance(level, bool | np.bool_) for level in argument.levels):
        return [f":{argument.name}"], np.array(argument.levels, dtype=float)
    return [f":{argument.name}::{_text(level)}" for level in argument.levels], None
