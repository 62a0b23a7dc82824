"""pandas' objects as arrays, lists and text, so that a file depends on no pandas or pyarrow."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray, ExtensionDtype

from retire.storage.format2 import Codec, SavedState, register


def _zone(tz: Any) -> Any:
    """Its name, if that finds it again."""
    with suppress(Exception):
        if tz is not None and pd.Timestamp(0, tz=str(tz)).tz is not None:
            return str(tz)
    return tz


def _values(holder: Any) -> SavedState:
    """The values of a Series, an Index or an extension array."""
    dtype = holder.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        codes = pd.Categorical(holder).codes
        return {"codes": codes, "categories": dtype.categories, "ordered": bool(dtype.ordered)}
    if isinstance(dtype, pd.DatetimeTZDtype):
        return {
            "utc": pd.DatetimeIndex(holder).tz_convert(None).to_numpy(),
            "zone": _zone(dtype.tz),
        }
    if isinstance(dtype, np.dtype):
        return {"objects": list(holder)} if dtype.kind == "O" else {"array": np.asarray(holder)}
    missing, kind = np.asarray(pd.isna(holder)), getattr(dtype, "kind", "O")
    present: Any
    if kind in "iufb":
        present = np.asarray(holder[~missing], getattr(dtype, "numpy_dtype", float))
    else:
        present = np.asarray(holder[~missing], dtype=object).tolist()
    return {"present": present, "missing": missing, "dtype": str(dtype)}


def _array(state: SavedState) -> Any:
    if "array" in state:
        return state["array"]
    if "objects" in state:
        return np.fromiter(state["objects"], object)
    if "codes" in state:
        return pd.Categorical.from_codes(state["codes"], state["categories"], state["ordered"])
    if "utc" in state:
        return pd.DatetimeIndex(state["utc"]).tz_localize("UTC").tz_convert(state["zone"]).array
    objects = np.full(len(state["missing"]), np.nan, dtype=object)
    objects[~state["missing"]] = np.fromiter(state["present"], object)
    # Without pyarrow, pandas 2.0 ends in a NameError.
    with suppress(ImportError, NameError, TypeError, ValueError, NotImplementedError):
        dtype = pd.api.types.pandas_dtype(state["dtype"])
        if isinstance(dtype, ExtensionDtype):  # before pandas 3, "str" is not
            objects[state["missing"]] = None
            return pd.array(objects, dtype)
    return objects if state["dtype"] == "str" else pd.array(objects)


def _series(values: SavedState, index: Any = None, name: Any = None) -> pd.Series:
    array = _array(values)
    return pd.Series(array, index, array.dtype, name, copy=False)


def _index_state(index: pd.Index) -> SavedState:
    if isinstance(index, pd.RangeIndex):
        return {"range": (index.start, index.stop, index.step), "name": index.name}
    if isinstance(index, pd.MultiIndex):
        codes = [np.asarray(level) for level in index.codes]
        return {"levels": list(index.levels), "codes": codes, "names": list(index.names)}
    has_freq = isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) and index.freq is not None
    return {
        "values": _values(index),
        "name": index.name,
        "freq": index.freqstr if has_freq else None,
    }


def _index(state: SavedState) -> pd.Index:
    if "range" in state:
        return pd.RangeIndex(*state["range"], name=state["name"])
    if "levels" in state:
        return pd.MultiIndex(state["levels"], state["codes"], names=state["names"])
    array = _array(state["values"])
    index = pd.Index(array, array.dtype, name=state["name"], tupleize_cols=False)
    with suppress(ValueError):  # pandas renames frequencies now and then
        return type(index)(index, freq=state["freq"]) if state["freq"] else index
    return index


def _frame_state(frame: pd.DataFrame) -> SavedState:
    """Columns of one NumPy type go together, since there may be thousands."""
    alike: dict[Any, list[int]] = {}
    others = {}
    for j, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, np.dtype) and dtype.kind != "O":
            alike.setdefault(dtype, []).append(j)
        else:
            others[j] = _values(frame.iloc[:, j])
    blocks = [(places, frame.iloc[:, places].to_numpy()) for places in alike.values()]
    return {"index": frame.index, "names": frame.columns, "blocks": blocks, "others": others}


def _frame(state: SavedState) -> pd.DataFrame:
    parts = [pd.DataFrame(index=pd.RangeIndex(len(state["index"])))]
    parts += [pd.DataFrame(block, columns=places) for places, block in state["blocks"]]
    parts += [_series(values, name=j).to_frame() for j, values in state["others"].items()]
    frame = pd.concat(parts, axis=1).sort_index(axis=1)
    return frame.set_axis(state["index"]).set_axis(state["names"], axis=1)


def _timestamp(state: SavedState) -> pd.Timestamp:
    instant = pd.Timestamp(state["utc"])
    return (
        instant if state["zone"] is None else instant.tz_localize("UTC").tz_convert(state["zone"])
    )


def install() -> None:
    for kind, tag, state_of, from_state in (
        (pd.DataFrame, "frame", _frame_state, _frame),
        (
            pd.Series,
            "series",
            lambda series: {"values": _values(series), "index": series.index, "name": series.name},
            lambda state: _series(**state),
        ),
        (type(pd.NA), "NA", lambda value: {}, lambda state: pd.NA),
        (type(pd.NaT), "NaT", lambda value: {}, lambda state: pd.NaT),
        (pd.Index, "index", _index_state, _index),
        (ExtensionArray, "array", _values, _array),
        (
            ExtensionDtype,
            "dtype",
            lambda dtype: _values(pd.Series([], dtype=dtype)),
            lambda state: _array(state).dtype,
        ),
        (
            pd.Timestamp,
            "timestamp",
            lambda time: {"utc": time.to_datetime64(), "zone": _zone(time.tz)},
            _timestamp,
        ),
        (
            pd.Timedelta,
            "timedelta",
            lambda span: {"value": span.to_timedelta64()},
            lambda state: pd.Timedelta(**state),
        ),
        (
            pd.Period,
            "period",
            lambda period: {"ordinal": period.ordinal, "freq": period.freqstr},
            lambda state: pd.Period(**state),
        ),
        (
            pd.Interval,
            "interval",
            lambda span: {"left": span.left, "right": span.right, "closed": span.closed},
            lambda state: pd.Interval(**state),
        ),
    ):
        register(kind, Codec(tag, state_of, from_state))
