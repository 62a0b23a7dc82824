"""A factor's value in each row: missing where an input is, and free of integer overflow."""

import itertools
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from retire._typing import Floats, Indices, Mask
from retire.data.formula.engines import ENGINES, Engine
from retire.data.formula.expression import Expression
from retire.data.formula.tracing import Trace
from retire.data.formula.variables import Sample, missing_rows
from retire.data.frames import (
    EXACT_FLOATS,
    from_polars,
    holds_long_integers,
    is_all_text,
    numeric_array,
    plain_column,
)
from retire.threads import fork_safe_lock

_MAX_UNKNOWNS = 4  # up to which every combination of their truths is tried
_SAME, _NOISE = 1e-9, 1e-12  # of a value, and of the largest one: rounding
_PROBE_ROWS = 200  # enough to show a statistic, at no cost
_FILTERS = fork_safe_lock()  # overlapping threads would restore each other's warning filters


@dataclass(frozen=True)
class Values:
    """A factor's rows: floats with a column each, or labels in one dimension.

    `raw` is the value as evaluated, with what the engine attached, such as a contrast.
    """

    rows: Any
    missing: Mask
    is_categorical: bool
    is_declared: bool = False  # as categorical, by C()
    raw: Any = None
    trace: Trace | None = None

    def numbers(self) -> Floats:
        if not self.is_categorical:
            return self.rows
        return np.where(self.missing, np.nan, np.asarray(self.rows, dtype=object)).astype(float)[
            :, None
        ]

    def differs(self, other: "Values") -> Mask:
        """The rows in which both have a value, and not the same one."""
        both = ~(self.missing | other.missing)
        if self.is_categorical or other.is_categorical:
            ours, theirs = (np.asarray(each.rows, dtype=object)[both] for each in (self, other))
            both[both] = ours.ravel() != theirs.ravel()
            return both
        with np.errstate(all="ignore"):
            noise = _NOISE * np.abs(self.rows[both & np.isfinite(self.rows).all(axis=1)]).max(
                initial=0
            )
            return both & ~np.isclose(self.rows, other.rows, _SAME, noise).all(axis=1)

    def at(self, rows: Indices) -> "Values":
        taken = self.rows.iloc[rows] if isinstance(self.rows, pd.Series) else self.rows[rows]
        return replace(self, rows=taken, missing=self.missing[rows])

    def spread(self, present: Mask) -> "Values":
        """These values in the `present` rows of a larger sample, and missing elsewhere."""
        spread = self.at((np.cumsum(present) - 1).clip(0))
        return replace(spread, missing=spread.missing | ~present)


def values_of(raw: Any, index: pd.Index, engine: Engine, infer: bool = False) -> Values:
    """Classify what a factor evaluated to. With `infer`, objects that are numbers count as such."""
    rows, is_declared = engine.unwrap(raw)
    rows = _aligned(from_polars(rows) if hasattr(rows, "to_arrow") else rows, index)
    if rows.ndim > 1:
        if is_declared:
            raise TypeError("a categorical must have one column")
        matrix = numeric_array(rows, "its value")
        return Values(matrix, missing_rows(matrix), False, raw=raw)
    is_text, kind = is_all_text(rows), rows.dtype.kind
    missing = np.zeros(len(rows), bool) if is_text else missing_rows(rows)
    if rows.dtype == object and not is_text:
        plain = plain_column(pd.Series(np.asarray(rows)[~missing], dtype=object))
        inferred = "i" if holds_long_integers(plain) else plain.dtype.kind
        kind = inferred if inferred == "b" or infer else kind
    if kind == "c" or (kind in "mM" and not is_declared):
        raise TypeError(
            "it is complex. Use its real part or its modulus"
            if kind == "c"
            else "it holds dates or durations. Convert it to a number, or wrap it in C()"
        )
    values = Values(rows, missing, True, is_declared, raw)
    if is_declared or kind not in "iufb" or (kind == "b" and engine.booleans_are_levels):
        return values
    is_plain = isinstance(rows.dtype, np.dtype) and rows.dtype != object
    numbers = np.asarray(rows, dtype=float)[:, None] if is_plain else values.numbers()
    return Values(numbers, missing, False, raw=raw)


def _aligned(rows: Any, index: pd.Index) -> Any:
    if isinstance(rows, pd.Series | pd.DataFrame) and not rows.index.equals(index):
        if rows.index.has_duplicates or not index.isin(rows.index).any():
            raise ValueError("its index is not the data's. Use .to_numpy() to go by position")
        return rows.reindex(index)
    if isinstance(rows, pd.Index | pd.api.extensions.ExtensionArray | list):
        rows = pd.Series(rows)
    if np.ndim(rows) not in (1, 2) or len(rows) != len(index):
        has = f"shape {np.shape(rows)}" if np.ndim(rows) else f"one {type(rows).__name__}"
        raise ValueError(f"it gives {has}, but needs a value for each of the {len(index)} rows")
    return rows


def evaluate(
    name: str, expression: Expression, sample: Sample, learn_on: Mask | None = None
) -> Values:
    """Evaluate on all rows, as statsmodels does, so that lags and filled gaps work.

    If that fails because of the gaps, evaluate on the complete rows.
    """
    complete = sample.complete(expression.variables)
    try:
        expression.namespace()  # a saved function that cannot load is an error, whatever the rows
        try:
            values = _without_overflow(expression, sample, learn_on)
            if complete.all() or not complete.any() or not values.missing.all():
                return _with_whole_labels(values, expression, sample, complete)
        except Exception:
            if complete.all():
                raise
        if not complete.any():
            return Values(np.full((len(sample), 1), np.nan), ~complete, False)
        narrowed = sample.narrowed(expression.variables, np.flatnonzero(complete))
        learn_on = None if learn_on is None else learn_on[complete]
        return _without_overflow(expression, narrowed, learn_on).spread(complete)
    except Warning:
        raise
    except Exception as error:
        power = " For a power, write ** in place of ^." if "^" in expression.source else ""
        raise ValueError(
            f"The term {name!r} cannot be evaluated on {sample.source}. "
            f"{type(error).__name__}: {str(error).rstrip('.')}.{power}"
        ) from error


def _run(
    expression: Expression, sample: Sample, learn_on: Mask | None, assumed: Any = ()
) -> Values:
    trace = Trace(expression, sample, learn_on, assumed)
    # Booleans with gaps are objects, and so is any arithmetic on them.
    infer = sample.integers is object or any(
        sample.variables[name].kind == "bool" or holds_long_integers(sample[name])
        for name in expression.variables
    )
    values = values_of(trace.value, sample.frame.index, ENGINES[expression.engine], infer)
    return replace(values, trace=trace)


def _with_gaps(expression: Expression, sample: Sample, learn_on: Mask | None) -> Values:
    """A row is missing if its value depends on an unknown truth, as in R's three-valued logic."""
    values = _run(expression, sample, learn_on)
    assert values.trace is not None
    unknown, missing = values.trace.unknown, values.missing
    sizes = range(1, len(unknown) + 1) if len(unknown) <= _MAX_UNKNOWNS else (1, len(unknown))
    learnt = replace(expression, states=values.trace.states)
    for size in sizes:
        for assumed in itertools.combinations(unknown, size):
            other = _run(learnt, sample, learn_on, assumed)
            missing = missing | other.missing | values.differs(other)
    return replace(values, missing=missing)


@contextmanager
def quietly() -> Iterator[None]:
    """For a trial run, whose failure only means that it shows nothing."""
    with _FILTERS, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            yield
        except Exception:
            return


def _without_overflow(expression: Expression, sample: Sample, learn_on: Mask | None) -> Values:
    """Integers stay integers, for // and for levels' names, unless floats show that they wrap."""
    largest = 0.0 if expression.is_plain else sample.largest_integer(expression.variables)
    if largest == 0:
        return _with_gaps(expression, sample, learn_on)
    floats = None
    with quietly():
        floats = _with_gaps(expression, replace(sample, integers=float), learn_on)
    try:
        values = _with_gaps(expression, sample, learn_on)
    except (TypeError, ValueError):  # such as a negative power
        if floats is None:
            raise
        return floats
    if floats is not None and _agree(values, floats):
        return values
    exact = None
    with quietly():  # Python's own integers are slow, but exact
        exact = _with_gaps(expression, replace(sample, integers=object), learn_on)
    if exact is None:
        is_safe = floats is not None and not floats.is_categorical and largest <= EXACT_FLOATS
        return floats if floats and is_safe else values
    # Objects change the meaning of some operations too, so they need a second witness.
    if floats is not None:
        return floats if _agree(exact, floats) else values
    is_huge = not exact.is_categorical and (np.abs(exact.rows) > EXACT_FLOATS).any()
    return exact if is_huge else values


def _agree(first: Values, second: Values) -> bool:
    return np.array_equal(first.missing, second.missing) and not first.differs(second).any()


def _with_whole_labels(
    values: Values, expression: Expression, sample: Sample, complete: Mask
) -> Values:
    """Integer levels that only their gaps made floats get their names back: 2, not 2.0."""
    if not (values.is_categorical and values.rows.dtype.kind == "f") or complete.all():
        return values
    with quietly():
        narrowed = sample.narrowed(expression.variables, np.flatnonzero(complete))
        labels = np.where(values.missing, 0, values.rows)
        if _run(expression, narrowed, None).rows.dtype.kind in "iu" and not (labels % 1).any():
            whole = labels.astype(np.int64)
            return replace(values, rows=pd.Series(whole) if hasattr(values.rows, "iloc") else whole)
    return values


def relearns(expression: Expression, sample: Sample, values: Values) -> bool:
    """Whether a row's value depends on a statistic of the other rows, which new data would change.

    Lags do not count: a stretch of the rows gives them the same values, or none.
    """
    if values.trace is None or expression.is_plain or not expression.variables:
        return False
    n, found = len(sample), values.trace.summarises
    gap = int(np.argmin(sample.complete(expression.variables)))
    for start, length in (gap, 3), (n // 3, min(n // 3 + 1, _PROBE_ROWS)):
        rows = np.arange(start, min(start + length, n))
        with quietly():
            part = _without_overflow(expression, sample.narrowed(expression.variables, rows), None)
            found = found or bool(values.at(rows).differs(part).any())
    return found


def reads_other_rows(expression: Expression, sample: Sample, values: Values) -> bool:
    """Whether a row's value changes with the other rows, or with their order.

    Half the rows show a lag or a rank. A row alone shows a code, a count or a cap.
    """
    n, found = len(sample), bool(values.trace and values.trace.summarises)
    order = np.random.default_rng(0).permutation(n)
    present = np.flatnonzero(~values.missing)
    probes = [order[: (n + 1) // 2], order[-1:]]
    if len(present):
        rows = np.asarray(values.rows)[present]
        ranks = pd.factorize(rows.ravel())[0] if values.is_categorical else rows.sum(axis=1)
        probes += [present[[ranks.argmax()]], present[[ranks.argmin()]]]
    for at in probes:
        with quietly():
            part, whole = (
                evaluate("", expression, sample.narrowed(expression.variables, at)),
                values.at(at),
            )
            found = found or bool(
                (part.missing != whole.missing).any() or whole.differs(part).any()
            )
    return found
