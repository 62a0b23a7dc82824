"""Checks of scalar arguments, and the way the package warns."""

import difflib
import importlib
import inspect
import math
import numbers
import warnings
from collections.abc import Collection, Iterable, Mapping
from types import ModuleType
from typing import Any

import numpy as np


def suggestion(word: object, known: Iterable[object]) -> str:
    """Return " Did you mean 'x'?" for a near miss, else nothing."""
    names = [str(name) for name in known]
    alike = [name for name in names if name.strip().casefold() == str(word).casefold()]
    close = alike or difflib.get_close_matches(str(word), names, n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def column_hint(word: object, columns: Iterable[object]) -> str:
    """What to say after "is not a column"."""
    names = [str(name) for name in columns]
    for name in names:
        for separator in (";", "\t", "|", ","):
            if str(word) in name.split(separator) and separator in name:
                return f" It is part of the name {name!r}: read the file with sep={separator!r}."
    return suggestion(word, names) or f" The columns are {listing(names)}: check the file's header."


def listing(names: Iterable[object], most: int = 8) -> str:
    """Quote the first few names, and count the rest."""
    shown = [repr(name.item() if isinstance(name, np.generic) else name) for name in names]
    more = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more


def rows(labels: Any, most: int = 3) -> str:
    """Name the first few rows by their labels or positions."""
    shown = listing(labels[:most], most)
    more = f" and {len(labels) - most} more" if len(labels) > most else ""
    return f"{'row' if len(labels) == 1 else 'rows'} {shown}{more}"


def choice(name: str, value: Any, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(
            f"{name} must be one of {listing(options)}, not {value!r}.{suggestion(value, options)}"
        )
    return value


def number(
    name: str, value: Any, low: float, high: float = math.inf, *, closed: bool = False
) -> float:
    """Return a finite number between the bounds, which `closed` includes."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if high == math.inf:
        wanted = f"a finite number {'>=' if closed else '>'} {low:g}"
    else:
        wanted = (
            f"a number in [{low:g}, {high:g}]" if closed else f"a number in ({low:g}, {high:g})"
        )
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be {wanted}, not {value!r}.")
    result = float(value)
    if not (math.isfinite(result) and (low <= result <= high if closed else low < result < high)):
        raise ValueError(f"{name} must be {wanted}, not {result!r}.")
    return result


def count(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer >= {least}, not {value!r}.")
    if int(value) > most:
        raise ValueError(f"{name} is {value:,}, and the limit is {most:,}. Use a smaller value.")
    return int(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def keywords(where: str, given: Mapping[str, Any], known: Collection[str]) -> None:
    for key in given:
        if key not in known:
            takes = f"It takes {listing(known, 20)}." if known else "It takes none."
            raise TypeError(
                f"{where} got an unknown keyword {key!r}.{suggestion(key, known)} {takes}"
            )


def generator(random_state: Any) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31 - 1)
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError):
        raise ValueError(
            "random_state must be a non-negative integer, a NumPy generator or None, "
            f"not {random_state!r}."
        ) from None


def optional_module(name: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"This needs {name.split('.')[0]}, from retire's extra {extra!r}. In retire's source "
            f'folder, run: pip install ".[{extra}]"'
        ) from error


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line of the user's code that called into the package."""
    frame, depth = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] == "retire":
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, category, stacklevel=depth)
