"""A formula's factors on one partition, and the few rows from which its coding can be learnt."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from retire import limits
from retire._typing import Floats, Indices, Mask
from retire.data.formula.engines import ENGINES
from retire.data.formula.evaluation import Values
from retire.data.formula.factors import Factor, check_finite, check_rowwise, evaluate_all
from retire.data.formula.inputs import Inputs
from retire.data.formula.variables import Sample
from retire.data.frames import as_objects, numeric_array, text_as_booleans, to_frame
from retire.data.partitions.rows import per_row
from retire.data.rows import Rows

WEIGHTS = "\ue000weights"  # a name that no column has
_ORDINARY_ROWS, _ROWS_PER_LEVEL = 50, 3  # so many that no level passes for an identifier's


@dataclass(frozen=True)
class Evaluated:
    frame: pd.DataFrame
    sample: Sample
    found: list[Values]
    complete: Mask
    weights: Floats

    @classmethod
    def of(
        cls, factors: Sequence[Factor], engine: str, frame: pd.DataFrame, weights: Any = None
    ) -> "Evaluated":
        frame = to_frame(frame, "data")[0]
        inputs = Inputs(Rows(len(frame), frame.index, frame), {}, {}, ENGINES[engine])
        sample = inputs.sample(factors)
        found = evaluate_all(factors, sample, ENGINES[engine])
        if weights is not None:
            needed = ~np.logical_or.reduce([values.missing for values in found])
            own = numeric_array(per_row(weights, frame.index, "weights", needed), "weights")
            frame = frame.assign(**{WEIGHTS: own})
        shares = frame[WEIGHTS].to_numpy() if WEIGHTS in frame else np.ones(len(frame))
        gaps = [np.isnan(shares), *(values.missing for values in found)]
        return cls(frame, sample, found, ~np.logical_or.reduce(gaps), shares)

    def witnesses(self, factors: Sequence[Factor]) -> pd.DataFrame:
        """Rows that show every level, fitted or not, and every factor's gaps."""
        fitted = self.complete & (self.weights > 0)
        chosen = [np.flatnonzero(fitted)[:_ORDINARY_ROWS], np.flatnonzero(~(self.weights > 0))[:1]]
        for factor, values in zip(factors, self.found, strict=True):
            chosen.append(np.flatnonzero(values.missing)[:1])
            if values.is_categorical:
                codes = pd.factorize(values.rows[:, 0] if values.rows.ndim > 1 else values.rows)[0]
                if codes.max() > limits.MAX_TERMS:
                    raise ValueError(
                        f"{factor.subject} has over {limits.MAX_TERMS:,} levels, and each would be "
                        "a dummy. Leave it out, or merge its levels."
                    )
                chosen += [_firsts(codes, fitted, _ROWS_PER_LEVEL), _firsts(codes, ~fitted, 1)]
        return self.frame.iloc[np.unique(np.concatenate(chosen))]


def _firsts(codes: Indices, rows: Mask, count: int) -> Indices:
    among = pd.Series(codes[rows], np.flatnonzero(rows))
    return among.groupby(among, sort=False).head(count).index.to_numpy(np.intp)


def witness(
    factors: Sequence[Factor], engine: str, number: int, *pieces: Any
) -> tuple[pd.DataFrame, int] | None:
    """A partition's witnesses, and its count of rows with a missing value."""
    if len(pieces[0]) == 0:
        return None
    evaluated = Evaluated.of(factors, engine, *pieces)
    for factor, values in zip(factors, evaluated.found, strict=True):
        check_finite(factor, values, evaluated.complete, evaluated.sample)
    check_rowwise(factors, evaluated.found, evaluated.sample)
    return evaluated.witnesses(factors), int((~evaluated.complete).sum())


def _alike(frames: Sequence[pd.DataFrame]) -> list[pd.DataFrame]:
    """Columns whose type differs become objects, or pandas would make floats of them."""
    mixed = [
        name
        for name, dtype in frames[0].dtypes.items()
        if not isinstance(dtype, pd.CategoricalDtype)
        and any(each[name].dtype != dtype for each in frames)
    ]
    frames = [each.copy() for each in frames]
    for name in mixed:
        is_boolean = any(each[name].dtype.kind == "b" for each in frames)
        for each in frames:
            column = text_as_booleans(each[name]) if is_boolean else each[name]
            each[name] = pd.Series(as_objects(column), each.index, object)
    return frames


def merged(factors: Sequence[Factor], engine: str, *parts: Any) -> tuple[pd.DataFrame, int] | None:
    present = [part for part in parts if part is not None]
    if not present:
        return None
    frames, counts = zip(*present, strict=True)
    frame = pd.concat(_alike(frames))
    for name, dtype in frames[0].dtypes.items():
        if isinstance(dtype, pd.CategoricalDtype) and frame[name].dtype != dtype:
            frame[name] = union_categoricals([each[name] for each in frames])  # as Dask would
    evaluated = Evaluated.of(factors, engine, frame)
    check_rowwise(factors, evaluated.found, evaluated.sample)
    return evaluated.witnesses(factors), sum(counts)
