"""What a formula learnt from its data, and the matrix that it makes of new data."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from retire import checks
from retire._typing import Floats
from retire.formula import syntax
from retire.formula.compat import Terms, Variables, kept_rows
from retire.formula.dataset import require_columns
from retire.formula.frames import (
    check_unique,
    numeric_array,
    numeric_column,
    plain_column,
    to_frame,
)


@dataclass(frozen=True)
class FormulaDesign:
    """The model's columns are `picks` from the engine's columns followed by the `direct` ones.

    `inputs` gives the `input_kind` of each variable that the engine reads.
    """

    formula: str
    terms: Terms
    inputs: dict[str, str]
    direct: list[str]
    n_engine: int
    picks: list[int]
    term_positions: dict[Hashable, list[int]]

    @property
    def is_plain(self) -> bool:
        """Whether the engine's own description matches the model's columns."""
        return self.picks == list(range(self.n_engine))

    def term_columns(self) -> dict[Hashable, list[int]]:
        return self.term_positions

    def assemble(self, engine_part: Floats, direct_part: Floats) -> Floats:
        if self.is_plain:
            return engine_part
        picks = np.array(self.picks, dtype=np.intp)
        from_engine = picks < self.n_engine
        matrix = np.empty((len(engine_part), len(picks)), order="F")
        matrix[:, from_engine] = engine_part[:, picks[from_engine]]
        wanted = picks[~from_engine] - self.n_engine
        in_order = np.array_equal(wanted, np.arange(direct_part.shape[1]))
        matrix[:, ~from_engine] = direct_part if in_order else direct_part[:, wanted]
        return matrix

    def matrix(self, data: Any) -> tuple[Floats, pd.Index | None]:
        """A row per row of `data`, NaN where an input is missing."""
        needed = [*self.inputs, *self.direct]
        if isinstance(data, pd.Series):
            data = data.to_frame() if data.name in needed else data.to_frame().T
        frame, matrices = to_frame(data, "exog")
        require_columns(needed, {*frame.columns, *matrices})
        columns = [name for name in self.inputs if name not in matrices]
        check_unique(frame.columns[frame.columns.isin(columns + self.direct)], "exog")
        inputs = frame_of({name: self._read(frame[name]) for name in columns}, len(frame))
        self._check_levels(inputs)
        engine_part = np.full((len(frame), self.n_engine), np.nan)
        if len(frame) and self.n_engine:
            built = self.terms.evaluate(Variables(inputs, matrices))
            engine_part[kept_rows(built)] = built.to_numpy(float)
            flags = [name for name in columns if self.inputs[name] == "bool"]
            engine_part[frame[flags].isna().any(axis=1).to_numpy()] = np.nan  # read as False above
        return self.assemble(engine_part, numeric_array(frame[self.direct], "exog")), frame.index

    def _read(self, column: pd.Series) -> pd.Series:
        """The column in the type that the engine met when it learnt the terms."""
        kind, what = self.inputs[column.name], f"Column {column.name!r} of the new data"
        if isinstance(column.dtype, pd.CategoricalDtype):  # its levels may differ from ours
            column = column.astype(object)
        column = plain_column(column)
        if kind == "bool":
            values = np.nan_to_num(numeric_column(column, what))
            if not np.isin(values, (0, 1)).all():
                raise ValueError(f"{what} must be True or False, as it was in the fitted data.")
            return pd.Series(values.astype(bool))
        if kind == "number" and column.dtype.kind not in "if":
            return pd.Series(numeric_column(column, what))
        return column.astype(object) if kind == "other" and column.isna().all() else column

    def _check_levels(self, inputs: pd.DataFrame) -> None:
        for code, levels in self.terms.levels().items():
            name = syntax.coded_column(code)
            if name not in inputs.columns:
                continue
            known = set(levels)
            unseen = [value for value in inputs[name].dropna().unique() if value not in known]
            if unseen:
                raise ValueError(
                    f"Column {name!r} has the level {checks.listing(unseen)}, which the model has "
                    f"not seen. Its levels are {checks.listing(levels)}."
                )


def input_kind(column: pd.Series | None) -> str:
    kind = "O" if column is None else plain_column(column.dropna()).dtype.kind
    return {"b": "bool", "i": "number", "f": "number"}.get(kind, "other")


def frame_of(columns: Mapping[str, pd.Series], n_rows: int) -> pd.DataFrame:
    """The columns side by side, by position."""
    renumbered = {name: column.reset_index(drop=True) for name, column in columns.items()}
    return pd.DataFrame(renumbered, index=pd.RangeIndex(n_rows))


def arrange(
    terms: Terms,
    engine_names: Sequence[str],
    plan: syntax.Plan,
    drop_cols: Sequence[str],
) -> tuple[list[Hashable], list[int], dict[Hashable, list[int]]]:
    """Order all columns as the engine would have. Return their names, picks and terms."""
    names = [syntax.restore_names(name, plan.unquote) for name in engine_names] + list(plan.direct)
    unknown = [name for name in drop_cols if name not in names]
    if unknown:
        raise ValueError(
            f"drop_cols has {checks.listing(unknown)}, but the formula's columns are "
            f"{checks.listing(names)}."
        )
    sources: dict[str, list[int]] = {}
    places: dict[str, str] = {}  # the written term that each of the engine's goes with
    levels = terms.levels()
    for term, columns in terms.term_columns().items():
        name = syntax.restore_names(term, plan.unquote)
        numeric = ":".join(code for code in syntax.factors(term) if code not in levels)
        sources[name], places[name] = columns, syntax.restore_names(numeric, plan.unquote)
    for offset, name in enumerate(plan.direct):
        sources.setdefault(name, []).append(len(engine_names) + offset)

    def rank(term: str) -> int:
        place = places.get(term, term)
        if not plan.direct or place in ("", "Intercept"):
            return -1
        written = plan.order.get(syntax.rank_key(term), len(plan.order))
        return plan.order.get(syntax.rank_key(place), written)

    picks: list[int] = []
    positions: dict[Hashable, list[int]] = {}
    for term in sorted(sources, key=rank):
        kept = [j for j in sources[term] if names[j] not in drop_cols]
        if kept:
            positions[term] = list(range(len(picks), len(picks) + len(kept)))
            picks += kept
    chosen: list[Hashable] = [names[j] for j in picks]
    check_unique(pd.Index(chosen), "The design")
    return chosen, picks, positions
