"""Warnings about factors that are legal, but probably not what the user meant."""

import datetime
import re
from typing import Any

import pandas as pd

from retire import checks
from retire.data.formula.evaluation import Values
from retire.data.formula.factors import Factor
from retire.data.formula.variables import Sample
from retire.data.frames import offender, parses
from retire.data.labels import doubt_about

# Numbers as people and spreadsheets write them: 1,234  1.234,5  12%  $3  (4.5)  <0.1  1e-3
_DRESSED_NUMBER = re.compile(r"[\s(<>$€£¥+\u2212-]*[.,]?\d[\d\s.,']*([eE][+-]?\d+)?[\s%$€£¥)-]*")
_FEW_NUMBERS, _FEW_LEVELS = 20, 10
_TIMES = datetime.date | datetime.time | datetime.timedelta | pd.Period
_BITWISE = {
    "^": "a bitwise XOR, not a power. Write ** for a power",
    "|": "a bitwise OR. For a logical one, compare first, as in (a > 0) | (b > 0)",
    "~": "a bitwise NOT, which turns 1 into -2. For a logical one, write x == 0",
}


def check_evaluation(factor: Factor, values: Values, sample: Sample) -> None:
    trace = values.trace
    if trace is None:
        return
    if trace.bitwise in _BITWISE:
        checks.warn(
            f"In {factor.name!r}, {trace.bitwise} on integers is {_BITWISE[trace.bitwise]}."
        )
    complete = sample.complete(factor.variables)
    if trace.may_hide_gaps:
        checks.warn(
            f"The term {factor.name!r} calls a function that gives an ordinary value where its "
            f"input is missing, as in {checks.rows(sample.frame.index[~complete])}. If that is not "
            "meant, make it return NaN there, or drop those rows."
        )
    if trace.undefined and (lost := values.missing & complete).any():
        checks.warn(
            f"The term {factor.name!r} has an invalid value, such as the logarithm of a negative "
            f"number, in {checks.rows(sample.frame.index[lost])}. That counts as missing.",
            RuntimeWarning,
        )


def check_levels(factor: Factor, values: Values, levels: list[Any], n_rows: int) -> None:
    """At most one warning, for a factor whose levels come from the data."""
    message = None
    if not values.is_declared:
        message = _numbers_as_text(factor, values, levels) or _identifiers(factor, levels, n_rows)
    if not message and (factor.expression is None or "levels=" not in factor.expression.source):
        message = doubt_about(levels, "list them in C(..., levels=[...])")
    if message:
        checks.warn(f"{factor.subject} {message}")


def looks_numeric(levels: list[Any]) -> bool:
    count = sum(
        isinstance(level, str) and bool(_DRESSED_NUMBER.fullmatch(level)) for level in levels
    )
    return 2 * count >= len(levels) and count >= 2


def _numbers_as_text(factor: Factor, values: Values, levels: list[Any]) -> str | None:
    if factor.column is None or values.rows.dtype != object or not isinstance(levels[0], str):
        return None
    if not looks_numeric(levels) or (len(levels) <= _FEW_NUMBERS and all(map(parses, levels))):
        return None
    return (
        f"looks numeric but holds text, such as {offender(levels)!r}, so its {len(levels)} values "
        f"become dummies. Convert it with pandas.to_numeric, or write C({factor.name}) if they are "
        "categories."
    )


def _identifiers(factor: Factor, levels: list[Any], n_rows: int) -> str | None:
    remedy = f"Write C({factor.name}) if you mean that."
    if isinstance(levels[0], _TIMES):
        return (
            f"holds dates or durations, so its {len(levels)} values become dummies. For a trend, "
            f"convert it to a number. {remedy}"
        )
    if len(levels) > max(n_rows / 2, _FEW_LEVELS):
        return (
            f"has {len(levels)} different values in {n_rows} rows, like an identifier, and each "
            f"becomes a dummy. Leave it out, as in 'y ~ . - id'. {remedy}"
        )
    return None


def warn_of_relearning(factor: Factor) -> None:
    checks.warn(
        f"The term {factor.name!r} computes a statistic from the rows that it is given, so new "
        "data gets its own, not the fit's. Use a transform that remembers, such as center(x) or "
        "standardize(x), or compute the column beforehand."
    )
