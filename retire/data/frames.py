"""Users' frames and arrays, in any dtype, as plain pandas and NumPy."""

import numbers
from collections.abc import Collection, Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from scipy import sparse

from retire import checks, limits
from retire._typing import Floats
from retire.design.matrices import DesignMatrix, canonical

EXACT_FLOATS = 2**53  # beyond this, floats skip integers


def exact_series(values: Any) -> pd.Series:
    """A Series, without pandas' habit of making floats of long integers beside a gap."""
    series = pd.Series(values)
    if (
        isinstance(values, list | tuple)
        and series.dtype.kind == "f"
        and (series.abs() >= EXACT_FLOATS).any()
    ):
        return pd.Series(values, dtype=object)
    return series


def is_polars(data: Any) -> bool:
    return type(data).__module__.partition(".")[0] == "polars"


def from_polars(data: Any) -> Any:
    """A polars frame or series as pandas, without needing pyarrow. Anything else passes."""
    if not is_polars(data):
        return data
    if hasattr(data, "collect"):
        data = data.collect()
    if hasattr(data, "get_columns"):
        return pd.DataFrame({column.name: _polars_values(column) for column in data.get_columns()})
    return pd.Series(_polars_values(data), name=data.name or None)


def polars_argument(value: Any, data: Any, name: str) -> Any:
    """An argument's values by position, if it is a polars expression."""
    if not (is_polars(value) and hasattr(value, "meta")):
        return value
    if not is_polars(data):
        raise TypeError(f"{name} is a polars expression, which needs data to be a polars frame.")
    return data.lazy().select(value).collect().to_series()


def _polars_values(column: Any) -> Any:
    kind = type(column.dtype).__name__
    if kind in ("Int128", "UInt128"):  # which NumPy lacks
        fits = (column.max() or 0) < 2**63 and (column.min() or 0) >= -(2**63)
        return pd.array(column.to_list(), "Int64") if fits else np.array(column.to_list(), object)
    if column.dtype.is_nested():
        return pd.Series(column.to_list(), dtype=object).to_numpy()
    if hasattr(column.dtype, "categories") and type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list())
    if column.dtype.is_integer() and column.null_count():
        return pd.array(column.to_list(), dtype="UInt64" if kind == "UInt64" else "Int64")
    return column.to_numpy()


def refuse_sparse(name: str, values: Any) -> None:
    if sparse.issparse(values):
        raise TypeError(
            f"{name} is a scipy sparse matrix, which only exog may be. Pass {name}.toarray()."
        )


def to_frame(data: Any, name: str) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The columns of `data` under string names, and the matrices that a mapping holds."""
    refuse_sparse(name, data)
    data, matrices = from_polars(data), {}
    if isinstance(data, Mapping):
        values = {key: from_polars(value) for key, value in data.items()}
        columns = {key: value for key, value in values.items() if np.ndim(value) <= 1}
        matrices = {
            str(key): value if isinstance(value, pd.DataFrame) else np.asarray(value)
            for key, value in values.items()
            if key not in columns
        }
        if all(np.ndim(value) == 0 for value in columns.values()):
            n_rows = len(next(iter(matrices.values()))) if matrices else 1
            data = pd.DataFrame(columns, index=range(n_rows))
        else:
            _check_lengths(columns, name)
            data = pd.DataFrame({key: _exact(value) for key, value in columns.items()})
    elif (isinstance(data, np.ndarray) and data.dtype.names) or (
        isinstance(data, list) and data and isinstance(data[0], Mapping)
    ):
        data = pd.DataFrame(data)
    if not isinstance(data, pd.DataFrame):
        raise TypeError(
            f"With a formula, {name} must be a pandas or polars frame or a dict of columns, "
            f"not {type(data).__name__}."
        )
    if data.columns.inferred_type != "string":
        data = data.set_axis([str(column) for column in data.columns], axis=1)
    return data, matrices


def with_index_levels(frame: pd.DataFrame, names: Collection[str]) -> pd.DataFrame:
    """With a column for each of these that only the index has."""
    wanted = [name for name in frame.index.names if name in names and name not in frame.columns]
    return (
        frame.assign(**{name: frame.index.get_level_values(name).array for name in wanted})
        if wanted
        else frame
    )


def _exact(values: Any) -> Any:
    return exact_series(values).array if isinstance(values, list | tuple) else values


def _check_lengths(columns: Mapping[Any, Any], name: str) -> None:
    lengths = {len(value): key for key, value in columns.items() if np.ndim(value)}
    if len(lengths) > 1 and not all(hasattr(columns[key], "iloc") for key in lengths.values()):
        sizes = ", ".join(f"{key!r} has {length}" for length, key in lengths.items())
        raise ValueError(f"The columns of {name} differ in length: {sizes}. Match them.")


def check_unique(labels: Any, name: str) -> None:
    columns = pd.Index(labels, tupleize_cols=False)
    if columns.has_duplicates:
        repeated = checks.listing(columns[columns.duplicated()].unique())
        raise ValueError(f"{name} has more than one column named {repeated}. Rename or drop them.")


def is_number_dtype(dtype: Any) -> bool:
    return getattr(dtype, "kind", "O") in "iuf"


def is_all_text(values: Any) -> bool:
    """For objects without a gap. It takes a fraction of the time of a search for gaps."""
    return values.dtype == object and types.infer_dtype(values, skipna=False) == "string"


def plain_column(column: pd.Series) -> pd.Series:
    """The column as float64, int64, bool, a Categorical without unused levels, or objects.

    Integers that neither int64 nor floats can hold stay Python's own.
    """
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    if dtype.kind == "c":
        raise TypeError(f"Column {column.name!r} is complex. Use its real part or its modulus.")
    if dtype.kind in "mM" or dtype == np.dtype(float):
        return column
    if is_all_text(column):
        return column.copy()
    missing = column.isna().to_numpy()
    largest = 0
    if dtype.kind in "iu" and (dtype.kind == "u" or missing.any()) and not missing.all():
        largest = max(int(column.max()), -int(column.min()))
    if dtype.kind in "iub" and not missing.any() and largest < 2**63:
        values = column.to_numpy(bool if dtype.kind == "b" else np.int64)
    elif dtype.kind in "iuf" and largest < EXACT_FLOATS:
        values = column.to_numpy(float, na_value=np.nan)
    else:
        values = _plain_objects(as_objects(column), missing)
    return pd.Series(values, column.index, values.dtype, column.name)


def as_objects(column: pd.Series) -> Any:
    """A new array of the column's values, in which integers beside a gap are still integers."""
    if isinstance(column.dtype, np.dtype) or not column.hasnans:
        return column.astype(object).to_numpy(copy=True)
    values, present = np.full(len(column), np.nan, dtype=object), column.notna().to_numpy()
    values[present] = column[present].astype(object).to_numpy()
    return values


def _plain_objects(values: Any, missing: Any) -> Any:
    kind = types.infer_dtype(values[~missing])
    values[missing] = np.nan
    if kind in ("integer", "mixed-integer-float", "decimal"):
        present = values[~missing]
        largest = max(map(abs, present))
        fits_int64 = kind == "integer" and not missing.any() and largest < 2**63
        if EXACT_FLOATS <= largest < np.inf and not fits_int64:
            values[~missing] = [int(value) if value == int(value) else value for value in present]
            return values
    if kind in ("integer", "boolean") and not missing.any():
        return values.astype(bool if kind == "boolean" else np.int64)
    if kind in ("integer", "floating", "mixed-integer-float", "decimal", "empty"):
        return values.astype(float)
    if kind.startswith("mixed"):
        values[~missing] = [str(value) for value in values[~missing]]
    return values


def holds_long_integers(column: Any) -> bool:
    """Whether `plain_column` has left numbers as objects, to keep them exact."""
    kinds = ("integer", "mixed-integer-float", "integer-na")
    return (
        isinstance(column, pd.Series)
        and column.dtype == object
        and types.infer_dtype(column) in kinds
    )


def text_as_booleans(column: pd.Series) -> pd.Series:
    """Dask turns a partition's booleans into text, if a gap has made them objects."""
    if column.dtype.kind not in "OU" or not column.dropna().isin(["True", "False"]).all():
        return column
    return (column.fillna("") == "True").astype(object).mask(column.isna())


def parses(value: Any) -> bool:
    try:
        float(value)
    except (TypeError, ValueError):
        return False
    return True


def offender(values: Any) -> Any:
    """The value that best shows why a column is not numeric."""
    odd = next((value for value in values if not str(value).isascii()), values[0])
    return next((value for value in values if not parses(value)), odd)


def numeric_column(column: pd.Series, what: str, hint: str = "") -> Floats:
    """The column as floats, with NaN where it is missing."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iufb":
        return column.to_numpy(float)
    plain = plain_column(column)
    values = plain.dropna().unique().tolist()
    is_number = all(isinstance(value, numbers.Real | Decimal | np.bool_) for value in values)
    if isinstance(plain.dtype, pd.CategoricalDtype) or not is_number:
        example = f", such as {offender(values)!r}" if values else ""
        raise ValueError(
            f"{what} must be numeric, but holds {column.dtype} values{example}. "
            f"Convert it with pandas.to_numeric{hint}."
        )
    return plain.to_numpy(float, na_value=np.nan)


def _is_ready(values: Any) -> bool:
    """Whether it probably needs no copy."""
    if isinstance(values, pd.DataFrame):
        return set(values.dtypes) <= {np.dtype(float)}
    return isinstance(values, np.ndarray) and values.dtype == float and values.flags.forc


def is_sparse_frame(values: Any) -> bool:
    """Whether every column is sparse, with zeros left out."""
    kinds = values.dtypes if isinstance(values, pd.DataFrame) else ()
    return len(kinds) > 0 and all(
        isinstance(kind, pd.SparseDtype)
        and kind.kind in "iufb"
        and pd.notna(kind.fill_value)
        and kind.fill_value == 0
        for kind in kinds
    )


def numeric_matrix(values: Any, name: str) -> DesignMatrix:
    """`numeric_array`, or a sparse matrix's own canonical copy."""
    if is_sparse_frame(values):
        values = values.astype(pd.SparseDtype(float, 0.0)).sparse.to_coo()
    if not sparse.issparse(values):
        return numeric_array(values, name)
    if values.dtype.kind == "c":
        raise TypeError(f"{name} is complex. Use its real part or its modulus.")
    if values.ndim != 2:
        return values.toarray().astype(float)
    values = values.copy()
    if hasattr(values, "check_format"):  # the kernel trusts the indices
        try:
            values.check_format()
        except ValueError as error:
            raise ValueError(f"{name} is not a valid sparse matrix: {error}.") from None
    return canonical(values)


def numeric_array(values: Any, name: str) -> Floats:
    """Floats of the same shape, with NaN where missing. Float64 input is not copied."""
    refuse_sparse(name, values)
    shape: tuple[int, ...] = getattr(values, "shape", ())
    if len(shape) == 2 and not _is_ready(values):
        subject = f"A float copy of {name}, with {shape[0]:,} rows and {shape[1]:,} columns,"
        limits.check_memory(shape[0] * shape[1], subject, "Use fewer rows or columns.")
    if isinstance(values, pd.DataFrame):
        if all(isinstance(kind, np.dtype) and kind.kind in "iufb" for kind in set(values.dtypes)):
            return values.to_numpy(float)
        matrix = np.empty(values.shape, order="F")
        for j, (label, column) in enumerate(values.items()):
            hint = ", or use a formula to make dummies"
            matrix[:, j] = numeric_column(column, f"Column {label!r} of {name}", hint)
        return matrix
    if isinstance(values, pd.Series):
        return numeric_column(values, name if values.name is None else f"{name} {values.name!r}")
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, numeric_array(values.data, name))
    array = np.asarray(values)
    if array.dtype.kind in "iufb":
        return array.astype(float, copy=False)
    if array.dtype.kind == "c":
        raise TypeError(f"{name} is complex. Use its real part or its modulus.")
    return numeric_column(pd.Series(array.ravel()), name).reshape(array.shape)
