"""Just enough reading of a formula to expand `.` and to keep long sums away from the engine.

Engines take seconds on thousands of terms, and patsy overflows its stack past 493.
"""

import ast
import keyword
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass

from retire import checks

_STRING = r"""(?:"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')"""
_TOKEN = re.compile(
    rf"""(?P<quoted>\bQ\(\s*(?P<literal>{_STRING})\s*\))
    | (?P<ticked>`[^`]*`)
    | (?P<string>{_STRING})
    | (?P<number>(?<![\w)\]])(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)
    | (?P<attribute>\.[^\W\d]\w*)
    | (?P<name>[^\W\d]\w*)(?P<use>\s*(?=\()|\s*=(?!=))?
    | (?P<dot>\.)
    | (?P<symbol>\S)""",
    re.VERBOSE,
)
_ONE_COLUMN = ("quoted", "ticked", "name")
_LONG = 100  # terms; shorter formulas go to the engine as they are
_GROUP = 50


@dataclass(frozen=True)
class Plan:
    """`formula` is for the engine, and `direct` maps the other terms to their numeric columns.

    `order` ranks terms as written. `unquote` restores the names that `.` had to quote.
    """

    formula: str
    direct: dict[str, str]
    order: dict[str, int]
    unquote: dict[str, str]


def _column_of(token: re.Match[str]) -> str | None:
    if token["quoted"]:
        return str(ast.literal_eval(token["literal"]))
    if token["ticked"]:
        return token["ticked"][1:-1]
    return token["name"] if token["use"] is None else None


def variables(codes: Iterable[str]) -> list[str]:
    """The names that these pieces of a formula read, apart from the functions that they call."""
    found = (_column_of(token) for code in codes for token in _TOKEN.finditer(code))
    return list(dict.fromkeys(name for name in found if name is not None))


def names(codes: Iterable[str]) -> set[str]:
    """Every Python name in these pieces."""
    return {token["name"] for code in codes for token in _TOKEN.finditer(code) if token["name"]}


def bare_column(code: str) -> str | None:
    """The column that `code` is, if it is nothing more."""
    token = _TOKEN.fullmatch(code.strip())
    return _column_of(token) if token and any(token[kind] for kind in _ONE_COLUMN) else None


def coded_column(code: str) -> str | None:
    """The column of `g`, `C(g)` or `C(g, Sum)`."""
    call = re.fullmatch(r"C\((.*)\)", code.strip(), re.DOTALL)
    return bare_column(next(_split(call[1], ","))[1] if call else code)


def _split(text: str, separators: str) -> Iterator[tuple[str, str]]:
    """The parts between top-level separators, each with the separator before it."""
    depth, start, before = 0, 0, separators[0]
    for token in _TOKEN.finditer(text):
        symbol = token["symbol"]
        if symbol:
            depth += (symbol in "([{") - (symbol in ")]}")
            if depth == 0 and symbol in separators:
                yield before, text[start : token.start()].strip()
                start, before = token.end(), symbol
    yield before, text[start:].strip()


def _join(pieces: Sequence[tuple[str, str]]) -> str:
    """A sum with runs of terms in parentheses, which keeps the engine's recursion shallow."""
    parts: list[str] = []
    run: list[str] = []
    for sign, text in [*pieces, ("", "")]:
        groupable = sign == "+" and text not in ("0", "1") and "-" not in text
        if run and (not groupable or len(run) == _GROUP):
            parts.append(f"+ ({' + '.join(run)})")
            run = []
        if groupable:
            run.append(text)
        else:
            parts.append(f"{sign} {text}")
    return " ".join(parts).strip().removeprefix("+ ")


def plan(
    formula: str,
    columns: Sequence[str],
    numeric: Collection[str],
    reserved: Collection[str],
    quote: Callable[[str], str],
) -> Plan:
    """Read a formula. `.` is every column that is neither in the response nor `reserved`."""
    sides = [text for _, text in _split(formula, "~")]
    if len(sides) != 2 or not all(sides):
        raise ValueError(f"formula must look like 'y ~ x1 + x2', not {formula[:80]!r}.")
    left, right = sides
    pieces = list(_split(right, "+-"))
    if not pieces[0][1]:
        del pieces[0]
    has_dot = any(token["dot"] for token in _TOKEN.finditer(right))
    if not has_dot and len(pieces) <= _LONG:
        return Plan(formula, {}, {}, {})
    pieces = _merge_signs(pieces, formula)

    taken = {*variables([left]), *reserved}
    spelt = {
        column: column if column.isidentifier() and not keyword.iskeyword(column) else quote(column)
        for column in (columns if has_dot else ())
        if column not in taken
    }
    expanded: list[tuple[str, str]] = []
    for sign, text in pieces:
        if text == ".":
            expanded += [(sign, term) for term in spelt.values()]
        else:
            expanded.append((sign, _expand_dots(text, spelt.values())))
    unquote = {term: column for column, term in spelt.items() if term != column}
    return _separate(left, expanded, set(columns), numeric, unquote)


def _merge_signs(pieces: list[tuple[str, str]], formula: str) -> list[tuple[str, str]]:
    """Read `a + -1` as `a - 1`."""
    merged = []
    for position, (sign, text) in enumerate(pieces):
        if text:
            merged.append((sign, text))
        elif sign == "-" or position == len(pieces) - 1:
            raise ValueError(f"formula has a {sign!r} with no term after it: {formula[-80:]!r}.")
    return merged


def _expand_dots(text: str, terms: Iterable[str]) -> str:
    if "." not in text:
        return text
    return _TOKEN.sub(
        lambda token: f"({_join([('+', term) for term in terms])})" if token["dot"] else token[0],
        text,
    )


def _separate(
    left: str,
    pieces: list[tuple[str, str]],
    columns: set[str],
    numeric: Collection[str],
    unquote: dict[str, str],
) -> Plan:
    read = [(sign, text, bare_column(text)) for sign, text in pieces]
    # How the engine codes `x:g` depends on whether it has `x`, so such columns stay with it.
    entangled = set(variables(text for _, text, column in read if column is None))
    added = {column for sign, _, column in read if sign == "+"}
    live: dict[str, tuple[str, str]] = {}
    for position, (sign, text, column) in enumerate(read):
        if sign == "-" and column is not None and column not in columns and column not in added:
            hint = checks.suggestion(column, columns)
            raise ValueError(f"The formula removes {column!r}, which is not a column.{hint}")
        if column is None or column in entangled:
            live[f"\0{position}"] = sign, text
        elif sign == "+":
            live.setdefault(column, (sign, text))
        else:
            live.pop(column, None)
    direct = {unquote.get(text, text): key for key, (_, text) in live.items() if key in numeric}
    rest = [piece for key, piece in live.items() if key not in numeric]
    order: dict[str, int] = {}
    for _, text in live.values():
        order.setdefault(rank_key(unquote.get(text, text)), len(order))
    return Plan(f"{left} ~ {_join(rest) or '1'}", direct, order, unquote)


def rank_key(term: str) -> str:
    """A term's name without the spacing that engines rewrite."""
    return term.replace(" ", "") if "(" in term else term


def restore_names(name: str, unquote: dict[str, str]) -> str:
    if not unquote:
        return name
    return _TOKEN.sub(lambda token: unquote.get(token[0], token[0]), name)


def factors(term: str) -> list[str]:
    """The parts of an interaction."""
    return [text for _, text in _split(term, ":")]
