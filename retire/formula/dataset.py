"""The checked arrays that a model holds, and their making from the array interface."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from retire import checks
from retire._typing import Floats, Mask
from retire.formula.frames import check_unique, from_polars, is_polars, numeric_array
from retire.formula.rows import Rows

MISSING = ("none", "drop", "raise")
# Beyond these, squares leave the range of floating point.
_LARGEST, _SMALLEST = 1e100, 1e-100
_FIRST_ROWS = 64


class Design(Protocol):
    """How new data becomes a matrix, and which columns make up each term."""

    def matrix(self, data: Any) -> tuple[Floats, pd.Index | None]: ...
    def term_columns(self) -> dict[Hashable, list[int]]: ...


@dataclass(frozen=True)
class ArrayDesign:
    """The design of a model made from a matrix. `named` says that the user named its columns."""

    names: list[Hashable]
    named: bool

    def term_columns(self) -> dict[Hashable, list[int]]:
        return {name: [j] for j, name in enumerate(self.names)}

    def matrix(self, data: Any) -> tuple[Floats, pd.Index | None]:
        data, p = from_polars(data), len(self.names)
        if isinstance(data, dict):
            data = pd.DataFrame({key: np.atleast_1d(value) for key, value in data.items()})
        if isinstance(data, pd.Series):
            is_row = p > 1 or (self.named and list(data.index) == self.names)
            data = data.to_frame().T if is_row else data.to_frame(self.names[0])
        if isinstance(data, pd.DataFrame) and self.named:
            require_columns(self.names, data.columns)
            data = data[self.names]
            check_unique(data.columns, "exog")
        matrix = numeric_array(data, "exog")
        if matrix.ndim < 2:
            matrix = matrix.reshape((-1, 1) if p == 1 else (1, -1))
        if matrix.ndim != 2 or matrix.shape[1] != p:
            raise ValueError(
                f"exog has shape {matrix.shape}, but the model has {p} columns (with its constant, "
                "if any)."
            )
        return matrix, data.index if isinstance(data, pd.DataFrame) else None


def require_columns(needed: Sequence[Hashable], present: Any) -> None:
    absent = [name for name in needed if name not in present]
    if absent:
        raise ValueError(f"The new data lacks the model's columns {checks.listing(absent)}.")


@dataclass(frozen=True)
class Dataset:
    """Finite float64 arrays, their names, and where they came from."""

    endog: Floats
    exog: Floats
    weights: Floats | None
    endog_name: Hashable
    names: list[Hashable]
    rows: Rows
    design: Design
    n_dropped: int

    @property
    def is_weighted(self) -> bool:
        return self.weights is not None

    def without_data(self) -> "Dataset":
        index = None if self.rows.index is None else pd.RangeIndex(0)
        return replace(
            self,
            endog=np.empty(0),
            exog=np.empty((0, len(self.names))),
            weights=np.empty(0) if self.is_weighted else None,
            rows=Rows(0, index),
        )


def from_arrays(endog: Any, exog: Any, weights: Any, missing: str) -> Dataset:
    if exog is None:
        raise ValueError("exog is missing. For an intercept alone, pass a column of ones.")
    is_indexed = [not is_polars(v) and hasattr(v, "iloc") for v in (endog, exog)]
    endog, exog = from_polars(endog), from_polars(exog)
    if isinstance(exog, pd.Series):
        exog = exog.to_frame("x1" if exog.name is None else exog.name)
    if isinstance(endog, pd.DataFrame) and endog.shape[1] == 1:
        endog = endog.iloc[:, 0]
    matrix = numeric_array(exog, "exog")
    if matrix.ndim == 1:
        matrix = matrix[:, None]
    if matrix.ndim != 2:
        raise ValueError(f"exog must have shape (rows, columns), not {matrix.shape}.")
    if np.ndim(endog) and len(endog) != len(matrix):
        raise ValueError(f"endog has {len(endog)} rows but exog has {len(matrix)}: match them.")

    named = isinstance(exog, pd.DataFrame)
    source = exog if named and (is_indexed[1] or not is_indexed[0]) else endog
    rows = Rows(len(matrix), source.index if hasattr(source, "iloc") else None)
    response = _vector(rows.align(endog, "endog") if all(is_indexed) else endog, "endog")
    if named:
        check_unique(exog.columns, "exog")
    names = list(exog.columns) if named else _default_names(matrix)
    endog_name = getattr(endog, "name", None)
    endog_name = "y" if endog_name is None else endog_name
    weights = read_weights(weights, rows)
    design = ArrayDesign(names, named)
    return finalize(Dataset(response, matrix, weights, endog_name, names, rows, design, 0), missing)


def _vector(values: Any, name: str) -> Floats:
    array = numeric_array(values, name)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise ValueError(f"{name} must have one value per row, not shape {array.shape}.")
    return np.ascontiguousarray(array)


def read_weights(weights: Any, rows: Rows) -> Floats | None:
    return None if weights is None else _vector(rows.align(weights, "weights"), "weights")


def constant_column(exog: Floats, used: Mask | None = None) -> int:
    """The column of ones, else the first with one non-zero value in the rows used, else -1."""
    head = exog[:_FIRST_ROWS] if used is None else exog[np.flatnonzero(used)[:_FIRST_ROWS]]
    if len(head) == 0:
        return -1
    first = head[0].tolist()
    for j in sorted((head == first).all(axis=0).nonzero()[0].tolist(), key=lambda j: first[j] != 1):
        if first[j] and ((exog[:, j] if used is None else exog[used, j]) == first[j]).all():
            return j
    return -1


def _default_names(exog: Floats) -> list[Hashable]:
    constant = constant_column(exog)
    names: list[Hashable] = [f"x{j}" for j in range(1, exog.shape[1] + (constant < 0))]
    if constant >= 0:
        names.insert(constant, "const")
    return names


def finalize(data: Dataset, missing: str) -> Dataset:
    """Drop or refuse rows with missing values, and refuse what no fit can use."""
    if data.exog.shape[1] == 0:
        raise ValueError("The model has no columns. Add a regressor or a constant.")
    if not (data.exog.flags.forc and data.exog.flags.aligned):
        data = replace(data, exog=np.array(data.exog, order="C"))
    if not all(_is_tame(values) for values in (data.endog, data.exog, data.weights)):
        data = _handle_missing(data, missing)
        _refuse_huge(data)
    if len(data.endog) == 0:
        cause = f": all {data.n_dropped} have missing values" if data.n_dropped else ""
        raise ValueError(f"The data has no rows to fit{cause}.")
    _refuse_tiny(data)
    if data.weights is not None:
        if (data.weights < 0).any():
            raise ValueError(f"weights must not be negative, but one is {data.weights.min():g}.")
        if not data.weights.any():
            raise ValueError("weights are all zero, which leaves no rows to fit.")
    return data


def _is_tame(values: Floats | None) -> bool:
    """One fast pass that fails on NaN, inf and huge values alike."""
    if values is None:
        return True
    flat = values.ravel("K")
    with np.errstate(all="ignore"):
        return bool(flat @ flat < _LARGEST**2)


def _named_parts(data: Dataset) -> list[tuple[Floats, str, Sequence[Hashable]]]:
    parts: list[tuple[Floats, str, Sequence[Hashable]]] = [
        (data.endog[:, None], "the response (endog) {}", [data.endog_name]),
        (data.exog, "exog's column {}", data.names),
    ]
    if data.weights is not None:
        parts.append((data.weights[:, None], "weights", [None]))
    return parts


def _describe(found: Any, template: str, names: Sequence[Hashable]) -> str:
    return template.format(checks.listing(names[j] for j in np.flatnonzero(found).tolist()))


def _handle_missing(data: Dataset, missing: str) -> Dataset:
    incomplete = np.zeros(len(data.endog), dtype=bool)
    for values, template, names in _named_parts(data):
        absent = np.isnan(values)
        if absent.any() and missing != "drop":
            where = _describe(absent.any(axis=0), template, names)
            raise ValueError(
                f"There are missing values (NaN) in {where}. Fill them, or pass missing='drop' to "
                "drop those rows."
            )
        incomplete |= absent.any(axis=1)
    if not incomplete.any():
        return data
    keep = np.flatnonzero(~incomplete)
    return replace(
        data,
        endog=data.endog[keep],
        exog=data.exog[keep],
        weights=None if data.weights is None else data.weights[keep],
        rows=replace(data.rows, kept=keep if data.rows.kept is None else data.rows.kept[keep]),
        n_dropped=data.n_dropped + int(incomplete.sum()),
    )


def _largest(values: Floats) -> Floats:
    return np.maximum(values.max(axis=0, initial=0), -values.min(axis=0, initial=0))


def _refuse_huge(data: Dataset) -> None:
    for values, template, names in _named_parts(data):
        largest = _largest(values)
        if np.isinf(largest).any():
            where = _describe(np.isinf(largest), template, names)
            raise ValueError(f"There are infinite values (inf) in {where}. Fix or drop those rows.")
        if (largest > _LARGEST).any() and template != "weights":
            where = _describe(largest > _LARGEST, template, names)
            raise ValueError(f"Values in {where} exceed {_LARGEST:g}. Use a larger unit.")


def _refuse_tiny(data: Dataset) -> None:
    for values, template, names in _named_parts(data)[:2]:
        head = np.abs(values[:_FIRST_ROWS])
        if head[head < _SMALLEST].any():
            largest = _largest(values)
            tiny = (largest > 0) & (largest < _SMALLEST)
            if tiny.any():
                where = _describe(tiny, template, names)
                raise ValueError(f"Values in {where} are below {_SMALLEST:g}. Use a smaller unit.")
