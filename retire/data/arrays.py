"""Makes a `Dataset` from arrays, and refuses values that no fit can use."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from retire import checks
from retire._kernel.linalg.passes import row_norms
from retire._typing import Floats
from retire.data import precision
from retire.data.absorbed import Absorbed, LabelReader, singletons
from retire.data.dataset import Dataset
from retire.data.encoding import ArrayEncoder
from retire.data.frames import check_unique, from_polars, is_polars, numeric_array, numeric_matrix
from retire.data.labels import Labels, from_argument
from retire.data.rows import Rows, take
from retire.design.matrices import DesignMatrix, find, is_sparse, largest, stored
from retire.design.span import constant_column

# Beyond these, squares leave the range of floating point.
_LARGEST, _SMALLEST = 1e100, 1e-100
_FIRST_ROWS, _LINE = 64, 2048
_SHARED = 300_000  # entries, from which threads share the check of their values


def from_arrays(endog: Any, exog: Any, weights: Any, missing: str, absorb: Any) -> Dataset:
    if exog is None:
        raise ValueError("exog is missing. For an intercept alone, pass a column of ones.")
    is_indexed = [not is_polars(v) and hasattr(v, "iloc") for v in (endog, exog)]
    endog, exog = from_polars(endog), from_polars(exog)
    if isinstance(exog, pd.Series):
        exog = exog.to_frame("x1" if exog.name is None else exog.name)
    if isinstance(endog, pd.DataFrame) and endog.shape[1] == 1:
        endog = endog.iloc[:, 0]
    # Absorbing would make a sparse frame's columns dense in any case.
    matrix = (numeric_matrix if absorb is None else numeric_array)(exog, "exog")
    if matrix.ndim == 1:
        matrix = matrix[:, None]
    if matrix.ndim != 2:
        raise ValueError(f"exog must have shape (rows, columns), not {matrix.shape}.")
    n = matrix.shape[0]
    if not is_sparse(endog) and np.ndim(endog) and len(endog) != n:
        raise ValueError(f"endog has {len(endog)} rows but exog has {n}: match them.")

    named = isinstance(exog, pd.DataFrame)
    source = exog if named and (is_indexed[1] or not is_indexed[0]) else endog
    rows = Rows(n, source.index if hasattr(source, "iloc") else None)
    response = _vector(rows.align(endog, "endog") if all(is_indexed) else endog, "endog")
    if named:
        check_unique(exog.columns, "exog")
    names = list(exog.columns) if named else default_names(matrix.shape[1], constant_column(matrix))
    endog_name = getattr(endog, "name", None)
    endog_name = "y" if endog_name is None else endog_name
    weights = read_weights(weights, rows)
    encoder = ArrayEncoder(names, named)
    data = finalize(
        Dataset(
            response,
            matrix,
            weights,
            endog_name,
            names,
            rows,
            encoder,
            precision=_precision(exog, matrix),
        ),
        missing,
    )
    if absorb is None:
        return data
    factors = [each.checked("The absorbed factor") for each in from_argument(absorb, rows)]
    return with_effects(data, factors, missing)


def _precision(given: Any, matrix: DesignMatrix) -> Floats | None:
    if is_sparse(matrix):
        is_single = getattr(given, "dtype", None) == np.float32
        fractions = (
            np.bincount(matrix.indices[matrix.data % 1 > 0], minlength=matrix.shape[1])
            if is_single
            else np.zeros(1)
        )
        return precision.or_none(np.where(fractions > 0, precision.SINGLE, 0.0))
    dtypes = given.dtypes if hasattr(given, "columns") else [getattr(given, "dtype", None)]
    return precision.or_none(precision.of_values(matrix, dtypes))


def _vector(values: Any, name: str) -> Floats:
    array = numeric_array(values, name)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise ValueError(f"{name} must have one value per row, not shape {array.shape}.")
    return array.copy()  # so that the caller's later edits cannot reach a fit


def read_weights(weights: Any, rows: Rows) -> Floats | None:
    return None if weights is None else _vector(rows.align(weights, "weights"), "weights")


def default_names(p: int, constant: int) -> list[Hashable]:
    names: list[Hashable] = [f"x{j}" for j in range(1, p + (constant < 0))]
    if constant >= 0:
        names.insert(constant, "const")
    return names


def finalize(data: Dataset, missing: str, has_effects: bool = False) -> Dataset:
    """Drop or refuse rows with missing values, and refuse what no fit can use."""
    if data.exog.shape[1] == 0 and not has_effects:
        raise ValueError("The model has no columns. Add a regressor or a constant.")
    if not (is_sparse(data.exog) or (data.exog.flags.forc and data.exog.flags.aligned)):
        data = replace(data, exog=np.array(data.exog, order="C"))
    data = check_values(data, missing)
    if len(data.endog) == 0:
        raise ValueError("The data has no rows to fit.")
    if data.weights is not None:
        check_weights(data.weights, data.rows.labels_at(np.arange(len(data.weights))))
    return data


def check_values(data: Dataset, missing: str) -> Dataset:
    if not all(_is_tame(values) for values in (data.endog, data.exog, data.weights)):
        data = _handle_missing(data, missing)
        _refuse_huge(data)
    _refuse_tiny(data)
    return data


def with_effects(
    data: Dataset,
    factors: Sequence[Labels],
    missing: str,
    reader: LabelReader | None = None,
    n_singletons: int = 0,
) -> Dataset:
    """Absorb factors, which label the rows before any was dropped. `n_singletons` already were."""
    factors = [replace(factor, codes=take(factor.codes, data.rows.kept)) for factor in factors]
    complete = np.logical_and.reduce([factor.codes >= 0 for factor in factors])
    if not complete.all():
        names = checks.listing(factor.name for factor in factors if (factor.codes < 0).any())
        if missing != "drop" or not complete.any():
            raise ValueError(
                f"There are missing labels in absorb's {names}, in "
                f"{data.row_names(~complete)}. Fill them, or pass missing='drop' to drop "
                "those rows."
            )
    in_use = complete if data.weights is None else complete & (data.weights > 0)
    alone = singletons(factors, in_use)
    absorbed, kept = Absorbed.of(factors, in_use & ~alone, n_singletons + int(alone.sum()), reader)
    if not kept.all():
        data = data.with_rows(np.flatnonzero(kept), int((~complete).sum()))
    return replace(data, absorbed=absorbed)


def refuse_negative(weights: Floats, labels: Any) -> None:
    if (weights < 0).any():
        where = checks.rows(labels[weights < 0])
        raise ValueError(f"weights must not be negative, but are in {where}. Fix or drop them.")


def check_weights(weights: Floats, labels: Any) -> None:
    refuse_negative(weights, labels)
    if not weights.any():
        raise ValueError("weights are all zero, which leaves no rows to fit.")


def _is_tame(values: DesignMatrix | None) -> bool:
    """One fast pass that fails on NaN, inf and huge values alike."""
    if values is None:
        return True
    flat = stored(values)
    count = len(flat) // _LINE if len(flat) >= _SHARED else 0
    lines = flat[: count * _LINE].reshape(-1, _LINE)  # which threads can share
    rest = flat[lines.size :]
    with np.errstate(all="ignore"):
        total = row_norms(lines, np.ones(_LINE)).sum() if len(lines) else 0
        return bool(total + rest @ rest < _LARGEST**2)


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
        absent, counts = find(values, np.isnan)
        if absent.any() and missing != "drop":
            where = _describe(counts, template, names)
            rows = data.row_names(absent)
            raise ValueError(
                f"There are missing values (NaN) in {where}, in {rows}. Fill them, or pass "
                "missing='drop' to drop those rows."
            )
        incomplete |= absent
    if not incomplete.any():
        return data
    if incomplete.all():
        parts = [
            (find(v, np.isnan)[1], template, names) for v, template, names in _named_parts(data)
        ]
        counts, template, names = max(parts, key=lambda part: part[0].max())
        raise ValueError(
            f"The data has no rows to fit: all {len(incomplete)} have missing values, most often "
            f"in {_describe(counts == counts.max(), template, names)}."
        )
    return data.with_rows(np.flatnonzero(~incomplete), int(incomplete.sum()))


def _refuse_huge(data: Dataset) -> None:
    for values, template, names in _named_parts(data):
        sizes = largest(values)
        if np.isinf(sizes).any():
            where = _describe(np.isinf(sizes), template, names)
            rows = data.row_names(find(values, np.isinf)[0])
            raise ValueError(
                f"There are infinite values (inf) in {where}, in {rows}. Fix or drop them."
            )
        if (sizes > _LARGEST).any() and template != "weights":
            where = _describe(sizes > _LARGEST, template, names)
            rows = data.row_names(find(values, lambda each: np.abs(each) > _LARGEST)[0])
            raise ValueError(
                f"Values in {where} exceed {_LARGEST:g}, in {rows}. Use a larger unit."
            )


def _refuse_tiny(data: Dataset) -> None:
    for values, template, names in _named_parts(data)[:2]:
        head = np.abs(stored(values) if is_sparse(values) else values[:_FIRST_ROWS])
        if head[head < _SMALLEST].any():
            sizes = largest(values)
            tiny = (sizes > 0) & (sizes < _SMALLEST)
            if tiny.any():
                where = _describe(tiny, template, names)
                raise ValueError(f"Values in {where} are below {_SMALLEST:g}. Use a smaller unit.")
