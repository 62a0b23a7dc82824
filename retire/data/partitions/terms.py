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
from retire.data.formula.evaluation import Values, evaluate, quietly
from retire.data.formula.factors import Factor, check_finite, evaluate_all
from retire.data.formula.inputs import Inputs
from retire.data.formula.variables import Sample
from retire.data.frames import numeric_array, to_frame
from retire.data.partitions.rows import per_row
from retire.data.rows import Rows

WEIGHTS = "\ue000weights"  # a name that no column has
_ORDINARY_ROWS, _ROWS_PER_LEVEL = 50, 3  # so many that no level passes for an identifier's


def refusal(term: str, reason: str) -> ValueError:
    return ValueError(
        f"The term {term!r} cannot be evaluated partition by partition, because {reason}. "
        "Compute it as a column of the Dask frame."
    )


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
        if weights is not None:
            own = numeric_array(per_row(weights, frame.index, "weights"), "weights")
            frame = frame.assign(**{WEIGHTS: own})
        inputs = Inputs(Rows(len(frame), frame.index, frame), {}, {}, ENGINES[engine])
        sample = inputs.sample(factors)
        found = evaluate_all(factors, sample, ENGINES[engine])
        shares = frame[WEIGHTS].to_numpy() if WEIGHTS in frame else np.ones(len(frame))
        gaps = [np.isnan(shares), *(values.missing for values in found)]
        return cls(frame, sample, found, ~np.logical_or.reduce(gaps), shares)

    def check_separable(self, factors: Sequence[Factor]) -> None:
        """Refuse a term whose value in a row changes with the other rows, or with their order."""
        rows = np.random.default_rng(0).permutation(len(self.frame))[: (len(self.frame) + 1) // 2]
        for factor, values in zip(factors, self.found, strict=True):
            if factor.is_column or factor.expression is None:
                continue
            differs = bool(values.trace and values.trace.summarises)
            with quietly():
                narrowed = self.sample.narrowed(factor.variables, rows)
                part, whole = evaluate(factor.name, factor.expression, narrowed), values.at(rows)
                differs |= bool((part.missing != whole.missing).any() or whole.differs(part).any())
            if differs:
                raise refusal(factor.name, "a row's value depends on other rows")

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
    evaluated.check_separable(factors)
    return evaluated.witnesses(factors), int((~evaluated.complete).sum())


def merged(factors: Sequence[Factor], engine: str, *parts: Any) -> tuple[pd.DataFrame, int] | None:
    present = [part for part in parts if part is not None]
    if not present:
        return None
    frames, counts = zip(*present, strict=True)
    frame = pd.concat(frames)
    for name, dtype in frames[0].dtypes.items():
        if isinstance(dtype, pd.CategoricalDtype) and frame[name].dtype != dtype:
            frame[name] = union_categoricals([each[name] for each in frames])  # as Dask would
    evaluated = Evaluated.of(factors, engine, frame)
    evaluated.check_separable(factors)
    return evaluated.witnesses(factors), sum(counts)
