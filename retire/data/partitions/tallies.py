"""The distinct values of a term's arguments over all partitions, each with its number of rows."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from retire.data.formula.factors import Factor
from retire.data.partitions.graph import Partitions
from retire.data.partitions.terms import Evaluated

_MOST, _FEWEST = 100_000, 1000  # values that are kept in all, and for any level

Tallies = dict[str, pd.Series]


def of_calls(
    calls: Mapping[str, Sequence[int]],
    factors: Sequence[Factor],
    engine: str,
    partitions: Partitions,
) -> Tallies:
    """`calls` has the positions of each term's arguments among the factors."""
    if not calls:
        return {}
    return partitions.reduce(partial(_tallies, calls, factors, engine), merge=_merged)


def _tallies(
    calls: Mapping[str, Sequence[int]],
    factors: Sequence[Factor],
    engine: str,
    number: int,
    *pieces: Any,
) -> Tallies:
    if len(pieces[0]) == 0:
        return {}
    evaluated, found = Evaluated.of(factors, engine, *pieces), {}
    fitted = evaluated.complete & (evaluated.weights > 0)
    for name, positions in calls.items() if fitted.any() else ():
        columns = [
            pd.Index(np.asarray(each.rows, object).ravel()[fitted], object)
            if each.is_categorical
            else each.rows[fitted, 0]
            for each in (evaluated.found[k] for k in positions)
        ]
        found[name] = _condensed(pd.Series(1, pd.MultiIndex.from_arrays(columns)))
    return found


def _merged(*parts: Tallies) -> Tallies:
    present = [part for part in parts if part]
    names = present[0] if present else ()
    return {name: _condensed(pd.concat([part[name] for part in present])) for name in names}


def _condensed(counts: pd.Series) -> pd.Series:
    counts = counts.groupby(level=list(range(counts.index.nlevels)), sort=False).sum()
    if len(counts) <= _MOST:
        return counts
    last = counts.index.nlevels - 1
    is_labelled = counts.index.get_level_values(last).dtype.kind != "f"
    groups = [own for _, own in counts.groupby(level=last, sort=False)] if is_labelled else [counts]
    return pd.concat([_thinned(own, max(_MOST // len(groups), _FEWEST)) for own in groups])


def _thinned(counts: pd.Series, most: int) -> pd.Series:
    """About so many values, evenly spaced in the rows, with each variable's extremes."""
    counts = counts.iloc[np.argsort(counts.index.get_level_values(0).to_numpy(), kind="stable")]
    totals = counts.to_numpy().cumsum()
    is_kept = np.diff(totals * most // totals[-1], prepend=-1) > 0
    for level in range(counts.index.nlevels):
        if (values := counts.index.get_level_values(level)).dtype.kind == "f":
            is_kept[[values.argmin(), values.argmax()]] = True
    return pd.Series(np.diff(totals[is_kept], prepend=0), counts.index[is_kept])
