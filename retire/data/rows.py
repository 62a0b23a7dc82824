"""Which of the user's rows a model holds, so that weights, groups and folds can follow them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from retire import checks
from retire._typing import Indices
from retire.data.frames import exact_series, from_polars, is_polars


@dataclass(frozen=True)
class Rows:
    """`selected` are the positions that `subset` chose, and `kept` those of them that are complete.

    None stands for all. `index` is None for plain arrays, and `frame` without a formula.
    """

    n_given: int
    index: pd.Index | None = None
    frame: pd.DataFrame | None = None
    selected: Indices | None = None
    kept: Indices | None = None

    @property
    def n_selected(self) -> int:
        return self.n_given if self.selected is None else len(self.selected)

    @property
    def positions(self) -> Indices | None:
        """Where the model's rows stand in the user's data."""
        if self.kept is None or self.selected is None:
            return self.selected if self.kept is None else self.kept
        return self.selected[self.kept]

    @property
    def labels(self) -> pd.Index | None:
        positions = self.positions
        return self.index if self.index is None or positions is None else self.index[positions]

    def labels_at(self, positions: Indices) -> pd.Index | Indices:
        """The labels of these rows of the model, or for arrays their places in the user's data."""
        given = positions if self.positions is None else self.positions[positions]
        return given if self.index is None else self.index[given]

    def select(self, subset: Any) -> "Rows":
        """Apply `subset` as `data.loc[subset]` would."""
        if subset is None:
            return self
        if is_polars(subset):  # it has no index, and its nulls select nothing
            subset = (
                subset.fill_null(False) if str(subset.dtype) == "Boolean" else subset
            ).to_numpy()
        if callable(subset):
            subset = subset(self.frame)
        try:
            chosen = pd.Series(np.arange(self.n_given), self.index).loc[subset]
        except (KeyError, IndexError, TypeError, ValueError, pd.errors.IndexingError) as error:
            raise ValueError(
                f"subset must be a boolean mask of the data's rows, or labels of its index: {error}"
            ) from error
        return replace(self, selected=np.atleast_1d(np.asarray(chosen, dtype=np.intp)))

    def align(self, values: Any, name: str) -> Any:
        """One value per row of the model, from a column name, a Series or an array."""
        values = from_polars(values) if self.index is None else _without_polars_index(values)
        if isinstance(values, pd.MultiIndex):
            values = values.to_frame(index=False).astype(object).to_numpy()
        if isinstance(values, str):
            values = self._column(values, name)
        if isinstance(values, pd.Series | pd.DataFrame) and self.index is not None:
            return self._align_by_label(values, name)
        if not isinstance(values, pd.Series | pd.DataFrame | np.ndarray):
            values = exact_series(values) if np.ndim(values) == 1 else _exact_table(values)
        n_kept = self.n_selected if self.kept is None else len(self.kept)
        length = len(values) if values.ndim else None
        if length == self.n_given:
            return take(values, self.positions)
        if length == self.n_selected:
            return take(values, self.kept)
        if length == n_kept:
            return values
        has = "is a single value" if length is None else f"has length {length}"
        raise ValueError(f"{name} {has}, but the data has {self.n_given} rows. Give one per row.")

    def has(self, column: str) -> bool:
        return self.frame is not None and column in self.frame.columns

    def _column(self, column: str, name: str) -> Any:
        if not self.has(column) and self.index is not None and column in self.index.names:
            return pd.Series(self.index.get_level_values(column), self.index)
        if self.frame is None:
            raise ValueError(
                f"{name}={column!r} names a column, which needs a model made from a formula that "
                "still has its data. Pass the values instead."
            )
        if column not in self.frame.columns:
            hint = checks.column_hint(column, self.frame.columns)
            raise ValueError(f"{name}={column!r} is not a column of the data.{hint}")
        return self.frame[column]

    def _align_by_label(self, values: Any, name: str) -> Any:
        labels = self.labels
        assert labels is not None
        if values.index.equals(self.index):
            return take(values, self.positions)
        if values.index.equals(labels):
            return values
        if values.index.has_duplicates or labels.has_duplicates:
            raise ValueError(
                f"{name} cannot be aligned with the data: the indexes differ and have repeated "
                "labels. Give both the same index, or pass an array in the data's order."
            )
        found = values.index.get_indexer(labels)
        if (found < 0).any():
            raise ValueError(
                f"{name} (length {len(values)}) has no value for the index labels "
                f"{checks.listing(labels[found < 0], 3)}. Give it the data's index, or pass an "
                "array in the data's order."
            )
        return values.iloc[found]


def _without_polars_index(values: Any) -> Any:
    """polars has no index, so its values go by position."""
    converted = from_polars(values)
    if converted is values:
        return values
    if converted.ndim == 1:
        return converted.array
    return (
        converted.iloc[:, 0].array
        if converted.shape[1] == 1
        else converted.astype(object).to_numpy()
    )


def _exact_table(values: Any) -> Any:
    """Rows of labels, each of which keeps its type."""
    array = np.asarray(values)
    return np.array(values, dtype=object) if array.ndim == 2 and array.shape[1] > 1 else array


def take(values: Any, positions: Indices | None) -> Any:
    if positions is None:
        return values
    return values.iloc[positions] if hasattr(values, "iloc") else values[positions]
