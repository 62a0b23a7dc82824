"""The one reader of labels: for categorical terms, absorbed effects, clusters, folds and time."""

import html
import re
import unicodedata
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from retire import checks, limits
from retire._typing import Codes, Indices
from retire.data.frames import exact_series, from_polars, parses
from retire.data.rows import Rows

_MARKUP = re.compile(r"\x1b\[[\d;]*m|</?[a-z]+>|\*\*|`")  # terminal colours, HTML and Markdown
_UNSEEN = ("Cc", "Cf", "Zs", "Zl", "Zp")  # controls and spaces


@dataclass(frozen=True, eq=False)
class Labels:
    """Each row's position among the sorted `levels`, or -1 where its label is missing."""

    name: Hashable
    codes: Codes
    levels: pd.Index

    @classmethod
    def of(cls, name: Hashable, values: Any) -> "Labels":
        codes, levels = _sorted_codes(name, values)
        if isinstance(levels, pd.CategoricalIndex):
            levels = levels.categories[levels.codes]
        return cls(name, codes.astype(np.int32), levels.set_names([name]))

    def checked(self, role: str) -> "Labels":
        check_levels(f"{role} {self.name!r}", self.levels)
        return self

    @classmethod
    def crossed(cls, parts: Sequence["Labels"]) -> "Labels":
        """A level for each combination that occurs."""
        if len(parts) == 1:
            return parts[0]
        present = np.flatnonzero(np.logical_and.reduce([part.codes >= 0 for part in parts]))
        cells = np.zeros(len(present), dtype=np.int64)
        for part in parts:
            cells = pd.factorize(cells * len(part.levels) + part.codes[present], sort=True)[0]
        examples = np.empty(cells.max(initial=-1) + 1, dtype=np.intp)
        examples[cells] = present
        codes = np.full(len(parts[0].codes), -1, dtype=np.int32)
        codes[present] = cells
        names = [part.name for part in parts]
        levels = pd.MultiIndex(
            [part.levels for part in parts], [part.codes[examples] for part in parts], names=names
        )
        return cls("^".join(map(str, names)), codes, levels)


def factorized(name: Hashable, values: Any) -> tuple[Any, Any]:
    """Codes in the order of first appearance, -1 where missing, and the labels, all exact."""
    if isinstance(values, np.ma.MaskedArray):
        values = pd.Series(values.data, dtype=object).mask(np.ma.getmaskarray(values))
    try:
        return pd.factorize(values if hasattr(values, "dtype") else exact_series(values))
    except TypeError as error:
        raise TypeError(
            f"The labels of {name!r} must be numbers, text or dates ({error})."
        ) from None


def plain_label(label: Any) -> str:
    """What near twins have in common."""
    text = str(label)
    if not (text.isascii() and text.isalnum()):
        text = unicodedata.normalize("NFKC", _MARKUP.sub("", html.unescape(text)) or text)
        text = "".join(letter for letter in text if unicodedata.category(letter) not in _UNSEEN)
    text = text.casefold()
    return text[:-2] if text.endswith(".0") and text[:-2].isdigit() else text


def doubt_about(levels: Any, if_meant: str = "pass the codes from pandas.factorize") -> str | None:
    """Why these levels may not be the ones that the user has in mind."""
    index = pd.Index(levels, tupleize_cols=False)
    index = index.categories[index.codes] if isinstance(index, pd.CategoricalIndex) else index
    if index.dtype.kind == "f":
        limit = 2 ** (np.finfo(getattr(index.dtype, "numpy_dtype", index.dtype)).nmant + 1)
        if len(index) and limit <= (largest := abs(index).max()) < np.inf:
            return (
                f"has labels such as {largest:.0f}, which are too long for its floats, so "
                "different ones may have merged. Read them as text, or with dtype='Int64'."
            )
    if index.dtype.kind not in "OU":
        return None
    families: dict[str, list[Any]] = {}
    for level in index.tolist():
        families.setdefault(plain_label(level), []).append(level)
    if "" in families:
        return (
            f"has the blank label {families[''][0]!r}, which counts as a level of its own. If it "
            f"means missing, replace it with NaN. Or else {if_meant}."
        )
    twins = [family for family in families.values() if len(family) > 1]
    if not twins:
        return None
    more = f" and {len(twins) - 3} more sets" if twins[3:] else ""
    return (
        "has labels that differ only in case, spacing or Unicode form, or in type, and each is a "
        f"level of its own: {'; '.join(map(_spelt_out, twins[:3]))}{more}. Unify them, or "
        f"{if_meant} if they differ."
    )


def _spelt_out(twins: list[Any]) -> str:
    """Labels that would print alike also show their code points."""
    look_alike = len({unicodedata.normalize("NFC", repr(label)) for label in twins}) < len(twins)
    return ", ".join(f"{label!r} ({label!a})" if look_alike else repr(label) for label in twins)


def check_levels(subject: str, levels: Any) -> None:
    if doubt := doubt_about(levels):
        checks.warn(f"{subject} {doubt}")


def time_keys(levels: Any) -> list[Any] | None:
    """What sorts these labels in time, or None for text whose order cannot be told.

    Text must have one number, as in "t12", or start with a year, as in "2020-03" or "2020Q1".
    """
    if not any(isinstance(level, str) for level in levels):
        return list(levels)
    texts = [str(level).strip() for level in levels]
    if all(map(parses, texts)):
        return list(map(float, texts))
    numbers = [re.findall(r"\d+", text) for text in texts]
    is_one_form = len({re.sub(r"\d+", "0", text) for text in texts}) == 1
    if is_one_form and all(len(each) == 1 or len(each[0]) == 4 for each in numbers if each):
        return [tuple(map(int, each)) for each in numbers]
    return None


def in_time_order(argument: str, levels: pd.Index) -> Indices:
    """Each level's rank."""
    keys = (
        list(range(len(levels)))
        if len(levels) <= 2 or levels.dtype.kind not in "OU"
        else time_keys(levels)
    )
    if keys is None:
        raise ValueError(
            f"{argument} holds text whose order is unclear, such as {checks.listing(levels, 3)}. "
            "Convert it with pandas.to_datetime, to numbers, or to an ordered Categorical."
        )
    return np.argsort(sorted(range(len(keys)), key=keys.__getitem__)).astype(np.intp)


def _sorted_codes(name: Hashable, values: Any) -> tuple[Any, pd.Index]:
    codes, levels = factorized(name, values)
    levels = pd.Index(levels, tupleize_cols=False)
    try:
        order = levels.argsort()
    except TypeError:  # such as numbers beside text
        order = np.argsort([f"{type(level).__name__} {level!r}" for level in levels])
    places = np.full(len(order) + 1, -1)
    places[order] = np.arange(len(order))
    return places[codes], levels[order]


def from_argument(absorb: Any, rows: Rows) -> list[Labels]:
    """The factors in `absorb=`: one vector of labels, a table of them, or a list or dict."""
    columns = _columns(absorb, rows.n_given)
    limits.check_absorbed(len(columns))
    names = [f"effect{k + 1}" if name is None else name for k, (name, _) in enumerate(columns)]
    if not names or len(set(names)) < len(names):
        raise ValueError(
            "absorb needs at least one factor, each with a name of its own, but has "
            f"{checks.listing(names) or 'none'}."
        )
    found = []
    for name, (_, values) in zip(names, columns, strict=True):
        aligned = rows.align(values, "absorb")
        if aligned.ndim != 1:
            raise ValueError(f"absorb's factor {name!r} must have one label per row.")
        found.append(Labels.of(name, aligned))
    return found


def _columns(absorb: Any, n: int) -> list[tuple[Hashable, Any]]:
    table = from_polars(absorb)
    if isinstance(table, pd.DataFrame | Mapping):
        is_indexed = table is absorb
        return [(name, each if is_indexed else each.array) for name, each in table.items()]
    if isinstance(absorb, pd.MultiIndex):
        absorb = [absorb.get_level_values(k) for k in range(absorb.nlevels)]
    if isinstance(absorb, list | tuple) and all(np.ndim(each) == 1 for each in absorb):
        if len(absorb) == n and n not in map(len, absorb):  # a line per row
            return [(None, each.array) for _, each in pd.DataFrame(absorb, dtype=object).items()]
        return [(getattr(each, "name", None) or None, each) for each in absorb]
    if isinstance(absorb, np.ndarray) and absorb.ndim == 2:
        return [(None, column) for column in absorb.T]
    return [(getattr(table, "name", None), absorb)]
