"""New rows along one variable, with the others held at typical values."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from retire import checks
from retire.data.dataset import Dataset
from retire.data.frames import to_frame, with_index_levels
from retire.data.rows import take

_POINTS = 200


@dataclass(frozen=True)
class Slice:
    """The new `rows`, the values that are `held`, and the observed `points` of x and y."""

    x: str
    response: str
    rows: pd.DataFrame
    held: dict[str, Any]
    points: tuple[Any, Any] | None


def along(data: Dataset, x: str, at: Mapping[str, Any] | None, given: Any) -> Slice:
    """`given` is a frame to take ranges and typical values from, in place of the fitted rows."""
    frame, endog, needed = _source(data, given)
    if x not in needed:
        raise ValueError(
            f"x={x!r} is not a variable of the model, which has {checks.listing(needed)}."
        )
    at = dict(at or {})
    checks.keywords("at", at, [name for name in needed if name != x])
    if frame[x].dtype.kind not in "iufmM":
        raise ValueError(f"x={x!r} must hold numbers or dates. Choose one of its levels with at=.")
    held = {name: at[name] if name in at else _typical(frame[name]) for name in needed if name != x}
    is_shown = np.ones(len(frame), dtype=bool)
    for name in held:
        if frame[name].dtype.kind not in "iufmM" or frame[name].nunique() <= 2:
            is_shown &= (frame[name] == held[name]).to_numpy(bool, na_value=False)
    seen = frame[x][is_shown] if frame[x][is_shown].nunique() > 1 else frame[x]
    if seen.dtype.kind in "mM":
        grid = pd.Series(seen.min() + (seen.max() - seen.min()) * np.linspace(0, 1, _POINTS))
    else:
        grid = pd.Series(np.linspace(seen.min(), seen.max(), _POINTS))
    points = None if endog is None else (frame[x][is_shown], np.asarray(endog)[is_shown])
    return Slice(x, str(data.endog_name), pd.DataFrame({x: grid, **held}), held, points)


def _source(data: Dataset, given: Any) -> tuple[pd.DataFrame, Any, list[Any]]:
    """The variables, the response if it is known, and the names of the variables in use."""
    if data.encoder.formula_encoder is None:
        raise ValueError(
            "This plot needs a model made from a formula. Plot its predictions instead."
        )
    reader = data.absorbed and data.absorbed.reader
    encoders = data.encoder.formula_encoder, *([getattr(reader, "encoder", None)] if reader else [])
    needed = list(dict.fromkeys(n for e in encoders if e for f in e.factors for n in f.variables))
    if given is not None:
        frame = to_frame(given, "data")[0]
        endog = frame.get(data.endog_name)
    elif data.has_rows and data.rows.frame is not None:
        frame = take(take(data.rows.frame, data.rows.positions), data.rows_in_use)
        endog = take(data.endog, data.rows_in_use)
    else:
        raise ValueError("This plot needs some rows. Pass a pandas frame of them as data=.")
    frame = with_index_levels(frame, needed)
    if absent := [name for name in needed if name not in frame.columns]:
        raise ValueError(
            f"This plot needs {checks.listing(absent)} as columns. Pass them in data=."
        )
    return frame, endog, needed


def _typical(values: pd.Series) -> Any:
    """One that occurs, so that it is a valid level of any factor."""
    values = values.dropna()
    if values.dtype.kind in "iufmM":
        return values.sort_values().iloc[(len(values) - 1) // 2]
    return values.value_counts().index[0]
