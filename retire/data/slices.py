"""A model's variables: new rows along one with the others held, and their fitted values."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from retire import checks
from retire._typing import Floats, Indices, Mask
from retire.data.dataset import Dataset
from retire.data.frames import to_frame, with_index_levels
from retire.data.labels import Labels
from retire.data.rows import take
from retire.design.matrices import dense, with_columns

_POINTS, _MOST_REGRESSORS = 200, 12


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


def regressors(data: Dataset, rows: Indices, is_used: Mask) -> dict[Hashable, Floats]:
    """The first few variables in use, in these of the fitted rows. Labels become their codes."""
    formula, frame = data.encoder.formula_encoder, data.rows.frame
    rows = rows if data.rows_in_use is None else data.rows_in_use[rows]
    if formula is None or frame is None:
        columns = [j for j in np.flatnonzero(is_used) if j != data.constant][:_MOST_REGRESSORS]
        values = dense(with_columns(data.exog[rows], columns))
        return dict(zip((data.names[j] for j in columns), values.T, strict=True))
    used = {term for term, at in data.encoder.term_columns().items() if is_used[at].any()}
    names = [
        name
        for term in formula.terms
        for k in (*term.arguments, *(k for block in term.blocks for k, _ in block.parts))
        for name in formula.factors[k].variables
        if name in frame.columns and (term.name in used or name in used)
    ]
    rows = rows if data.rows.positions is None else data.rows.positions[rows]
    found: dict[Hashable, Floats] = {}
    for name in list(dict.fromkeys(names))[:_MOST_REGRESSORS]:
        own = frame[name].iloc[rows]
        is_plain = own.dtype.kind in "iuf" and own.notna().all()
        found[name] = own.to_numpy(float) if is_plain else Labels.of(name, own).codes.astype(float)
    return found
