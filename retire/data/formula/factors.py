"""A formula's factors: what each has learnt, and its values and levels in a sample."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from retire import checks
from retire._typing import Indices, Mask
from retire.data.formula.engines import Engine
from retire.data.formula.evaluation import Values, evaluate, reads_other_rows, values_of
from retire.data.formula.expression import Expression
from retire.data.formula.variables import Sample, days_of, missing_rows
from retire.data.frames import numeric_array
from retire.data.labels import factorized


@dataclass(frozen=True)
class Factor:
    """A `column`, an `expression`, or a `run` of plain numeric columns, each a term of its own.

    A categorical one has `levels`, and `unfitted` ones that only dropped rows had. One that would
    relearn a statistic from new rows has the `fingerprint` of its fitted inputs.
    """

    name: str
    column: str | None
    expression: Expression | None = None
    levels: list[Any] | None = None
    unfitted: tuple[Any, ...] = ()
    fingerprint: int | None = None
    width: int = 1  # of a numeric one
    run: tuple[str, ...] = ()
    in_days: bool = False  # if the column holds dates or durations

    @property
    def variables(self) -> tuple[str, ...]:
        if self.expression is not None:
            return self.expression.variables
        return self.run or (str(self.column),)

    @property
    def is_column(self) -> bool:
        return self.expression is None or self.expression.is_plain

    @property
    def subject(self) -> str:
        return f"Column {self.variables[0]!r}" if self.is_column else f"The term {self.name!r}"


def evaluate_all(factors: Sequence[Factor], sample: Sample, engine: Engine) -> list[Values]:
    def values(factor: Factor) -> Values:
        if factor.run:
            matrix = numeric_array(sample.frame[list(factor.run)], sample.source)
            return Values(matrix, missing_rows(matrix), False, raw=matrix[:, 0])
        if factor.expression is not None:
            return evaluate(factor.name, factor.expression, sample)
        column = sample[factor.variables[0]]
        if sample.variables[factor.variables[0]].kind == "time":
            if factor.in_days:
                return values_of(days_of(column), sample.frame.index, engine)
            raise ValueError(
                f"{factor.subject} holds dates or durations. Convert it to a number, write "
                f"C({factor.name}) for a dummy per value, or leave it out."
            )
        is_integer = sample.variables[factor.variables[0]].kind == "integer"
        return values_of(column, sample.frame.index, engine, infer=is_integer)

    return list(map(values, factors))


def _distinct(values: Values) -> tuple[Indices, list[Any]]:
    """Codes, -1 where missing, and the labels. Their type is the engine's, which names them."""
    rows = values.rows[:, 0] if values.rows.ndim > 1 else values.rows
    codes, labels = factorized("a term", rows)
    return np.where(values.missing, -1, codes), list(labels)


def observed_levels(values: Values, rows: Mask, engine: Engine) -> tuple[list[Any], list[Any]]:
    """The ordered levels of these rows, and the other rows' levels."""
    codes, labels = _distinct(values)
    used = np.bincount(codes[rows], minlength=len(labels)) > 0
    seen = np.bincount(codes[codes >= 0], minlength=len(labels)) > 0
    levels = [labels[j] for j in np.flatnonzero(used)]
    others = [labels[j] for j in np.flatnonzero(seen & ~used)]
    if isinstance(values.rows.dtype, pd.CategoricalDtype):
        rank = {label: at for at, label in enumerate(values.rows.dtype.categories)}
        return sorted(levels, key=rank.__getitem__), others
    if engine.booleans_are_levels and all(isinstance(level, bool | np.bool_) for level in levels):
        return [False, True], []
    try:
        return sorted(levels), others
    except TypeError:
        return sorted(levels, key=lambda level: (type(level).__name__, repr(level))), others


def level_codes(factor: Factor, values: Values, checked: Mask, index: pd.Index) -> Indices:
    """Each row's position among the levels, or -1. An unknown one in a `checked` row is refused."""
    assert factor.levels is not None
    codes, labels = _distinct(values)
    place = dict.fromkeys(factor.unfitted, -1) | {level: j for j, level in enumerate(factor.levels)}
    unknown = -2
    positions = np.array([*(place.get(label, unknown) for label in labels), -1])[codes]
    strays = np.flatnonzero((positions == unknown) & checked)
    if len(strays):
        shown = checks.listing(labels[j] for j in np.unique(codes[strays]))
        subject = factor.subject + ("" if factor.is_column else " cannot be evaluated: it")
        raise ValueError(
            f"{subject} has the level {shown} in {checks.rows(index[strays])}, which the model has "
            f"not seen. Its levels are {checks.listing(factor.levels)}."
        )
    return positions.clip(-1)


def check_rowwise(factors: Sequence[Factor], found: Sequence[Values], sample: Sample) -> None:
    for factor, values in zip(factors, found, strict=True):
        if (
            not factor.is_column
            and factor.expression
            and reads_other_rows(factor.expression, sample, values)
        ):
            raise not_by_partition(factor.name, "a row's value depends on other rows")


def not_by_partition(term: str, reason: str) -> ValueError:
    return ValueError(
        f"The term {term!r} cannot be evaluated partition by partition, because {reason}. "
        "Compute it as a column of the Dask frame."
    )


def fingerprint(factor: Factor, sample: Sample) -> int:
    """A digest of the factor's inputs, whatever the order of the rows."""
    frames = [pd.DataFrame(np.asarray(sample[name])) for name in factor.variables]
    hashes = pd.util.hash_pandas_object(pd.concat(frames, axis=1, ignore_index=True), index=False)
    return int(hashes.to_numpy().sum())


def check_finite(factor: Factor, values: Values, rows: Mask, sample: Sample) -> None:
    # A run enters no product, so the check of the whole matrix will name its column.
    if not (values.is_categorical or factor.run) and np.isinf(values.rows).any():
        infinite = np.isinf(values.rows).any(axis=1) & rows
        if infinite.any():
            raise ValueError(
                f"There are infinite values (inf) in {factor.name!r}, in "
                f"{checks.rows(sample.frame.index[infinite])} of {sample.source}. Fix or drop them."
            )
