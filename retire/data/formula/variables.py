"""The one preparation of a frame's columns, for the fit and for every prediction."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from retire import checks
from retire._typing import Indices, Mask
from retire.data.frames import (
    EXACT_FLOATS,
    as_objects,
    holds_long_integers,
    is_all_text,
    numeric_array,
    numeric_column,
    plain_column,
    text_as_booleans,
)
from retire.data.rows import take

NUMBERS = ("integer", "float")


@dataclass(frozen=True)
class Variable:
    """An input of a formula, with the type that it had in the fit.

    `kind` is one of NUMBERS, "bool", "category", "text", "time", "matrix", "frame", "other", or
    "label" for an absorbed factor, and `dtype` completes "category" and "time". One from outside
    the data, such as `df.x`, may have an `alias` among the data's columns, or else its `values`.
    """

    name: str
    kind: str
    dtype: Any = None
    alias: str | None = None
    values: Any = None

    @classmethod
    def describe(cls, name: str, values: Any) -> "Variable":
        if values.ndim > 1:
            return cls(name, "frame" if isinstance(values, pd.DataFrame) else "matrix")
        if isinstance(values.dtype, pd.CategoricalDtype):
            return cls(name, "category", values.dtype)
        if values.dtype.kind in "mM":
            return cls(name, "time", values.dtype)
        if is_all_text(values):
            return cls(name, "text")
        present = plain_column(values.dropna().rename(name))
        if holds_long_integers(present):
            return cls(name, "integer")
        is_text = pd.api.types.infer_dtype(present) == "string"
        kinds = {"i": "integer", "f": "float", "b": "bool"}
        return cls(name, kinds.get(present.dtype.kind, "text" if is_text else "other"))

    def read(self, values: Any, source: str) -> Any:
        """The values in that type. With gaps, booleans are objects and short integers floats."""
        what = f"Column {self.name!r} of {source}"
        if self.kind in ("matrix", "frame") or (self.kind == "other" and values.ndim > 1):
            return values if self.kind == "frame" else numeric_array(values, self.name)
        if values.ndim > 1:
            raise ValueError(f"{what} must have one value per row, not shape {values.shape}.")
        if self.kind == "label":
            return values
        if self.kind == "category":
            return self._categories(values, what)
        if isinstance(values.dtype, pd.CategoricalDtype):
            values = pd.Series(as_objects(values), values.index, object, values.name)
        if self.kind == "time":
            return self._times(values, what)
        plain = plain_column(text_as_booleans(values) if self.kind == "bool" else values)
        if self.kind in (*NUMBERS, "bool"):
            return (
                plain
                if self.kind == "integer" and holds_long_integers(plain)
                else self._numbers(plain, what)
            )
        if self.kind == "text" and (plain.dtype != object or holds_long_integers(plain)):
            text = [value if pd.isna(value) else str(value) for value in as_objects(values)]
            return pd.Series(text, values.index, object, values.name).mask(values.isna())
        return plain

    def _categories(self, values: pd.Series, what: str) -> pd.Series:
        known = self.dtype.categories
        if isinstance(values.dtype, pd.CategoricalDtype) and values.cat.categories.equals(known):
            return values.cat.as_ordered() if self.dtype.ordered else values.cat.as_unordered()
        codes, labels = pd.factorize(values)
        place = {label: at for at, label in enumerate(known)}
        unseen = [label for label in labels if label not in place]
        if unseen and self.dtype.ordered:
            raise ValueError(
                f"{what} has the level {checks.listing(unseen)}, which has no place in the order "
                f"{checks.listing(known)}."
            )
        place.update({label: len(known) + at for at, label in enumerate(unseen)})
        codes = np.array([*(place[label] for label in labels), -1])[codes]
        dtype = pd.CategoricalDtype([*known, *unseen]) if unseen else self.dtype
        return pd.Series(
            pd.Categorical.from_codes(codes, dtype=dtype), values.index, name=self.name
        )

    def _times(self, values: pd.Series, what: str) -> pd.Series:
        try:
            if values.dtype.kind in "iufb" and values.notna().any():
                raise TypeError("it holds numbers")
            return values.astype(self.dtype)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{what} must be {self.dtype}, as in the fit: {error}") from None

    def _numbers(self, values: pd.Series, what: str) -> pd.Series:
        if values.dtype.kind == {"integer": "i", "float": "f", "bool": "b"}[self.kind]:
            return values
        floats = numeric_column(values, what)
        missing = np.isnan(floats)
        result: Any = floats
        if self.kind == "bool":
            if not np.isin(floats[~missing], (0, 1)).all():
                raise ValueError(f"{what} must be True or False, as it was in the fitted data.")
            result = np.where(missing, np.nan, (floats == 1).astype(object))
            result = result if missing.any() else floats == 1
        elif (
            self.kind == "integer"
            and ((floats == np.rint(floats)) & (abs(floats) < EXACT_FLOATS)).all()
        ):
            result = floats.astype(np.int64)
        return pd.Series(result, values.index, result.dtype, self.name)


def _holds_integers(values: Any) -> bool:
    return holds_long_integers(values) or (
        isinstance(values, pd.Series) and values.dtype.kind == "i"
    )


def _origin(dtype: Any) -> Any:
    return pd.Timedelta(0) if dtype.kind == "m" else pd.Timestamp(0, tz=getattr(dtype, "tz", None))


def days_of(times: pd.Series) -> pd.Series:
    return (times - _origin(times.dtype)) / pd.Timedelta(days=1)


def times_of(days: Any, dtype: Any) -> Any:
    """The inverse of `days_of`, to a millisecond."""
    return (_origin(dtype) + pd.to_timedelta(days, unit="D").round("ms")).array


def missing_rows(values: Any) -> Mask:
    found = np.asarray(pd.isna(values))
    return found if found.ndim == 1 else np.asarray(found.any(axis=1))


@dataclass(frozen=True)
class Sample:
    """The rows on which terms are evaluated. They keep the user's index, and `source` names them.

    `extras` holds the inputs that are not columns of `frame`. `integers` recasts those, if given.
    """

    frame: pd.DataFrame
    extras: Mapping[str, Any]
    variables: Mapping[str, Variable]
    source: str
    integers: type | None = None
    _read: dict[str, Any] = field(default_factory=dict, init=False, repr=False)

    def __len__(self) -> int:
        return len(self.frame)

    def __getitem__(self, name: str) -> Any:
        if name not in self._read:
            raw = self.extras[name] if name in self.extras else self.frame[name]
            values = self.variables[name].read(raw, self.source)
            if self.integers and _holds_integers(values):
                values = values.astype(self.integers)
            self._read[name] = values
        return self._read[name]

    def largest_integer(self, names: Sequence[str]) -> float:
        columns = [self[name] for name in names if _holds_integers(self[name])]
        return max((np.nanmax(np.abs(np.asarray(c, float)), initial=0) for c in columns), default=0)

    def complete(self, names: Sequence[str]) -> Mask:
        complete = np.ones(len(self), dtype=bool)
        for name in names:
            complete &= ~missing_rows(self[name])
        return complete

    def narrowed(self, names: Sequence[str], rows: Indices) -> "Sample":
        raw = {
            name: self.extras[name] if name in self.extras else self.frame[name] for name in names
        }
        extras = {name: take(values, rows) for name, values in raw.items()}
        return replace(self, frame=pd.DataFrame(index=self.frame.index[rows]), extras=extras)
