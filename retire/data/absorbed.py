"""A dataset's absorbed factors: the rows that they keep, and their effects in new data."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from retire import checks
from retire._typing import Codes, Floats, Indices, Mask
from retire.data.labels import Labels, from_argument
from retire.data.rows import Rows, take
from retire.design.absorbed.levels import Levels, Link, normalized

_UNSEEN = -2


class LabelReader(Protocol):
    def labels(self, data: Any) -> list[Labels]:
        """The factors of a formula in new data."""

    def without_data(self) -> "LabelReader": ...


def singletons(factors: Sequence[Labels], rows: Mask) -> Mask:
    """Those of these rows that are alone in a level, or become so as others go."""
    chosen = None if rows.all() else np.flatnonzero(rows)
    sizes = [len(factor.levels) for factor in factors]
    found = np.zeros(len(rows), dtype=bool)
    found[rows] = Levels.of([take(factor.codes, chosen) for factor in factors], sizes).singletons()
    if not (rows & ~found).any():
        widest = max(factors, key=lambda factor: len(factor.levels))
        raise ValueError(
            "No rows are left once singletons are dropped: each is alone in an absorbed level. "
            f"{widest.name!r} has {len(widest.levels):,} levels in {int(rows.sum()):,} rows. "
            "Absorb coarser factors, and write a continuous variable as a regressor."
        )
    return found


@dataclass(frozen=True, eq=False)
class Absorbed:
    """Each factor's fitted `levels`, and the `unfitted` ones that only dropped rows had.

    `codes` has a line for each of the dataset's rows, as in `Levels`.
    """

    names: list[Hashable]
    levels: list[pd.Index]
    unfitted: list[pd.Index]
    codes: Codes
    links: tuple[Link, ...]
    n_singletons: int
    reader: LabelReader | None

    @classmethod
    def of(
        cls, factors: Sequence[Labels], fitted: Mask, n_singletons: int, reader: LabelReader | None
    ) -> tuple["Absorbed", Mask]:
        """With the levels of the `fitted` rows. Also return the rows that have only such levels."""
        used = [
            np.bincount(factor.codes[fitted], minlength=len(factor.levels)) > 0
            for factor in factors
        ]
        codes = [
            np.where(np.r_[own, False], np.r_[np.cumsum(own) - 1, 0], -1).astype(np.int32)[f.codes]
            for own, f in zip(used, factors, strict=True)
        ]
        kept = np.logical_and.reduce([own >= 0 for own in codes])
        levels = Levels.of([own[kept] for own in codes], [int(own.sum()) for own in used])
        in_use = levels if fitted[kept].all() else replace(levels, codes=levels.codes[fitted[kept]])
        absorbed = cls(
            names=[factor.name for factor in factors],
            levels=[factor.levels[own] for own, factor in zip(used, factors, strict=True)],
            unfitted=[factor.levels[~own] for own, factor in zip(used, factors, strict=True)],
            codes=levels.codes,
            links=in_use.links,
            n_singletons=n_singletons,
            reader=reader,
        )
        return absorbed, kept

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(map(len, self.levels))

    def of_rows(self, rows: Indices | None = None) -> Levels:
        return Levels(take(self.codes, rows), self.sizes, self.links)

    def frame(self, index: pd.Index | None) -> pd.DataFrame:
        """The rows' labels."""
        levels = self.of_rows()
        columns = [own.to_flat_index()[levels.own_codes(k)] for k, own in enumerate(self.levels)]
        return pd.DataFrame(dict(zip(self.names, columns, strict=True)), index)

    def by_level(self, effects: Floats, columns: Any = None) -> dict[Hashable, Any]:
        """Each factor's labelled part of (levels,) or (levels, m) effects."""
        parts = normalized(effects, self.sizes, self.links)
        return {
            name: pd.Series(part, index, name=name)
            if part.ndim == 1
            else pd.DataFrame(part, index, columns)
            for name, index, part in zip(self.names, self.levels, parts, strict=True)
        }

    def without_data(self) -> "Absorbed":
        reader = self.reader and self.reader.without_data()
        return replace(self, codes=self.codes[:0].copy(), reader=reader)

    def codes_in(self, data: Any, labels: Any, rows: Rows, wanted: Mask) -> tuple[Codes, Mask]:
        """The levels in each row of new data, whose labels may be given apart from it.

        Also return the rows whose total effect is known: not where a label is missing or unfitted.
        Only `wanted` rows are checked.
        """
        factors = self._read(data, labels, rows)
        own = [self._codes(k, factor, rows, wanted) for k, factor in enumerate(factors)]
        known = np.logical_and.reduce([codes >= 0 for codes in own])
        for link in self.links:
            first, second = own[link.earlier], own[link.later]
            apart = known & (link.earlier_sets[first] != link.later_sets[second])
            if (apart & wanted).any():
                checks.warn(
                    f"No fitted rows connect the levels of {self.names[link.earlier]!r} and "
                    f"{self.names[link.later]!r} in "
                    f"{checks.rows(rows.labels_at(np.flatnonzero(apart & wanted)))}, so the sum of "
                    "their effects is unknown. The prediction there is NaN."
                )
            known &= ~apart
        return Levels.of([codes.clip(0) for codes in own], self.sizes).codes, known

    def _read(self, data: Any, labels: Any, rows: Rows) -> list[Labels]:
        if self.reader is not None and labels is None and data is not None:
            return self.reader.labels(data)
        source = data if labels is None else labels
        columns = source if isinstance(source, Mapping) else getattr(source, "columns", None)
        if self.reader is not None and columns is not None:
            table = pd.DataFrame(labels) if isinstance(labels, Mapping) else labels
            return self.reader.labels(rows.align(table, "absorb"))
        if columns is not None and all(name in columns for name in self.names):
            return from_argument({name: source[name] for name in self.names}, rows)
        factors = [] if labels is None else from_argument(labels, rows)
        if len(factors) != len(self.names):
            raise ValueError(
                f"The model absorbs {checks.listing(self.names)}, so each new row needs a label "
                "for each. Give exog such columns, or pass the labels as absorb=."
            )
        by_name = {factor.name: factor for factor in factors}
        return [by_name[name] for name in self.names] if {*by_name} == {*self.names} else factors

    def _codes(self, k: int, factor: Labels, rows: Rows, wanted: Mask) -> Codes:
        places = _places(self.levels[k], factor.levels)
        places[(places < 0) & (_places(self.unfitted[k], factor.levels) < 0)] = _UNSEEN
        codes = np.r_[places, -1].astype(np.int32)[factor.codes]
        strays = np.flatnonzero((codes == _UNSEEN) & wanted)
        if len(strays):
            raise ValueError(
                f"The absorbed factor {self.names[k]!r} has the level "
                f"{checks.listing(factor.levels[np.unique(factor.codes[strays])])} in "
                f"{checks.rows(rows.labels_at(strays))}, which the model has not seen, so its "
                "effect is unknown. Leave those rows out."
            )
        return codes.clip(-1)


def _places(known: pd.Index, labels: pd.Index) -> Indices:
    """Matches by value, whatever the types that hold the labels."""
    if known.dtype != labels.dtype or known.dtype.kind not in "iuf":
        known, labels = (each.to_flat_index().astype(object) for each in (known, labels))
    return known.get_indexer(labels)
