"""A formula's terms. The engine does the algebra, on placeholders that stand for the factors.

So a column has one identity however it is spelt, `.` is just another operand, and long sums never
reach the engine, which takes seconds on thousands of terms and overflows its stack past 493.
"""

import math
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from retire import checks, limits
from retire.data.formula.engines import Engine
from retire.data.formula.spelling import STRING, Atom, read_atom
from retire.data.terms.base import Expansion

# An operator or number as text, an atom's position, or a bracketed list of these.
Items = list[Any]

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_DOT = "."
_GROUP = 50  # terms in one bracket, which keeps the engine's recursion shallow


@dataclass(frozen=True, eq=False)
class Call:
    """One of retire's own terms, as a formula calls it."""

    name: str
    kind: type[Expansion]
    options: tuple[tuple[str, Any], ...]


class Term(NamedTuple):
    """A product of atoms, by position. The intercept has none. Only formulaic has a `scale`.

    With a `call`, the atoms are its arguments.
    """

    atoms: tuple[int, ...]
    scale: float = 1.0
    call: Call | None = None


@dataclass(frozen=True)
class Parsed:
    """`dotted` holds the atoms that `.` stands for. As main effects, they go by their columns."""

    atoms: list[Atom]
    left: list[Term]
    right: list[Term]
    dotted: set[int]


def tokenizer(operators: Sequence[str]) -> re.Pattern[str]:
    """Its matches may be an `operator`, or `open` or `close` a bracket."""
    return re.compile(
        rf"(?P<operator>{'|'.join(map(re.escape, operators))})|(?P<open>[(\[{{])|(?P<close>[)\]}}])"
        rf"|{STRING}|`[^`]*`|{_NUMBER}(?![\w.])|[\w.]+|\S"
    )


class _Reader:
    """Splits a formula into operators, numbers and atoms."""

    def __init__(self, engine: Engine, columns: Collection[str]) -> None:
        self._engine, self._columns = engine, columns
        self._token = tokenizer(engine.operators)
        self.atoms: list[Atom] = []
        self._positions: dict[str, int] = {}

    def add(self, atom: Atom) -> int:
        position = self._positions.setdefault(atom.identity, len(self.atoms))
        if position == len(self.atoms):
            self.atoms.append(atom)
        return position

    def read(self, formula: str) -> Items:
        brackets: list[Items] = [[]]
        start, depth = None, 0  # of the atom being read
        for token in self._token.finditer(formula + ")"):
            if depth == 0 and (token["operator"] or token[0] == ")"):
                if start is not None:
                    brackets[-1].append(self._operand(formula[start : token.start()].strip()))
                    start = None
                if token["operator"]:
                    brackets[-1].append(token[0])
                elif len(brackets) > 1:
                    closed = brackets.pop()
                    brackets[-1].append(closed)
                elif token.start() == len(formula):
                    return brackets[0]
                else:
                    break
            elif start is None and token[0] == "(":
                brackets.append([])
            else:
                start = token.start() if start is None else start
                depth += bool(token["open"]) - bool(token["close"])
        raise ValueError(f"formula has a bracket without its partner: {formula[:80]!r}.")

    def _operand(self, text: str) -> str | int:
        if text == _DOT or (text[0] in ".0123456789" and re.fullmatch(_NUMBER, text)):
            return text
        if text.startswith("^"):
            raise ValueError(f"formula has {text!r} after a bracket. Write ** for a power.")
        return self.add(read_atom(text, self._columns, self._engine))


def parse(
    formula: str,
    columns: Collection[str],
    engine: Engine,
    reserved: Callable[[Sequence[Atom]], Collection[str]],
) -> Parsed:
    """`.` stands for the columns that are not `reserved`, given the response's atoms."""
    reader = _Reader(engine, columns)
    sides = [items for _, items in _split(reader.read(re.sub(r"[\r\n]", " ", formula)), ("~",))]
    if len(sides) != 2 or not all(sides) or _DOT in _leaves(sides[0]):
        raise ValueError(f"formula must look like 'y ~ x1 + x2', not {formula[:80]!r}.")
    left, right = sides
    _warn_of_idle_powers(right, reader.atoms)
    dotted: list[int] = []
    if _DOT in _leaves(right):
        taken = reserved([reader.atoms[j] for j in _leaves(left) if isinstance(j, int)])
        dotted = [reader.add(Atom.of_column(name)) for name in columns if name not in taken]
    pieces = _expand_dots(right, dotted)
    for _, piece in pieces:
        if len(piece) > 1 or (piece and isinstance(piece[0], list)):
            _check_size(piece, reader.atoms, formula)
    runs: list[list[int]] = []
    text = f"{_render(left, engine)} ~ {_render(_join(_collapse(pieces, runs)), engine) or 1}"
    try:
        found = engine.terms(text)
    except ValueError as error:
        reason = re.sub(r"\b[ar]\d+\b", "term", str(error))
        raise ValueError(f"The formula {formula[:80]!r} cannot be read: {reason}") from None
    response, regressors = ([*_restore(side, runs)] for side in found)
    return Parsed(reader.atoms, response, regressors, set(dotted))


def _leaves(items: Items) -> Iterator[str | int]:
    for item in items:
        if isinstance(item, list):
            yield from _leaves(item)
        else:
            yield item


def _split(items: Items, operators: tuple[str, ...]) -> list[tuple[str, Items]]:
    """The parts between these operators, each with the operator before it."""
    parts: list[tuple[str, Items]] = [(operators[0], [])]
    for item in items:
        if isinstance(item, str) and item in operators:
            parts.append((item, []))
        else:
            parts[-1][1].append(item)
    return parts


def _is_operand(item: Any) -> bool:
    return not isinstance(item, str) or item == _DOT or item[-1].isdigit() or item[0].isdigit()


def _summands(items: Items) -> list[tuple[str, Items]]:
    """The parts of a sum. A sign that follows another operator stays within its part."""
    parts: list[tuple[str, Items]] = []
    for sign, part in _split(items, ("+", "-")):
        if parts and not (parts[-1][1] and _is_operand(parts[-1][1][-1])):
            parts[-1][1].extend([sign, *part])
        else:
            parts.append((sign, part))
    return parts


def _sum_of(operands: Sequence[Any]) -> Items:
    while len(operands) > _GROUP:
        operands = [_sum_of(operands[at : at + _GROUP]) for at in range(0, len(operands), _GROUP)]
    return [item for operand in operands for item in ("+", operand)][1:]


def _expand_dots(right: Items, dotted: list[int]) -> list[tuple[str, Items]]:
    def bracketed(items: Items) -> Items:
        if _DOT in items and not dotted:
            raise ValueError("The formula's . stands for no column, as the data has no others.")
        return [
            bracketed(item) if isinstance(item, list) else _sum_of(dotted) if item == _DOT else item
            for item in items
        ]

    pieces: list[tuple[str, Items]] = []
    for sign, piece in _summands(right):
        if piece == [_DOT]:
            pieces += [(sign, [atom]) for atom in dotted]
        else:
            pieces.append((sign, bracketed(piece)))
    return pieces


def _collapse(pieces: list[tuple[str, Items]], runs: list[list[int]]) -> list[tuple[str, Items]]:
    """Let one placeholder stand for each run of added atoms that appear nowhere else."""
    mentions = Counter(leaf for _, piece in pieces for leaf in _leaves(piece))
    collapsed: list[tuple[str, Items]] = []
    in_run = False
    for sign, piece in pieces:
        is_alone = len(piece) == 1 and isinstance(piece[0], int) and mentions[piece[0]] == 1
        if not (is_alone and sign == "+"):
            collapsed.append((sign, piece))
        elif in_run:
            runs[-1].append(piece[0])
        else:
            collapsed.append((sign, [f"r{len(runs)}"]))
            runs.append([piece[0]])
        in_run = is_alone and sign == "+"
    return collapsed


def _join(pieces: list[tuple[str, Items]]) -> Items:
    """One sum. In a long one, neighbours of one sign share brackets, if none is an intercept."""
    groups: list[tuple[str, list[Items], bool]] = []
    for sign, piece in pieces:
        is_plain = len(pieces) > _GROUP and not {"-", "0", "1"} & set(_leaves(piece))
        if is_plain and groups and groups[-1][0] == sign and groups[-1][2]:
            groups[-1][1].append(piece)
        else:
            groups.append((sign, [piece], is_plain))
    items: Items = []
    for sign, group, _ in groups:
        items += [sign, _sum_of(group)] if len(group) > 1 else [sign, *group[0]]
    return items[1:] if items[:1] == ["+"] else items


def _exponent(items: Items) -> int:
    return int(items[0]) if len(items) == 1 and str(items[0]).isdigit() else 1


def _count(items: Items) -> int:
    """How many terms these items expand to, at the most."""
    alone: set[str | int] = set()
    others = 0
    for sign, summand in _summands(items):
        leaves = set(_leaves(summand))
        if not any(isinstance(leaf, str) and leaf != "+" for leaf in leaves):
            leaves.discard("+")
            (alone.update if sign == "+" else alone.difference_update)(leaves)
            continue
        size = 0
        for operator, product in _split(summand, ("*", "/", "%in%")):
            factor = math.prod(_count_power(power) for _, power in _split(product, (":",)))
            size += factor + size * factor * (operator != "/")
        if sign == "+" or size > limits.MAX_TERMS:  # what is removed is expanded too
            others += size
    return len(alone) + others


def _count_power(items: Items) -> int:
    (_, base), *exponents = _split(items, ("**", "^"))
    size = sum(_count(item) if isinstance(item, list) else isinstance(item, int) for item in base)
    for _, exponent in exponents:
        base_size, size = size, 0
        for degree in range(1, min(_exponent(exponent), base_size) + 1):
            size += math.comb(base_size, degree)
            if size > 1e18:
                break
    return size


def _check_size(piece: Items, atoms: list[Atom], formula: str) -> None:
    size = _count(piece)
    if size > limits.MAX_TERMS:
        names = checks.listing((atoms[j].name for j in _leaves(piece) if isinstance(j, int)), 3)
        raise ValueError(
            f"In the formula {formula[:80]!r}, the interactions of {names} give up to "
            f"{min(size, 10**18):,} terms, and the limit is {limits.MAX_TERMS:,}. Use a lower "
            "power, or fewer columns."
        )


def _warn_of_idle_powers(items: Items, atoms: list[Atom]) -> None:
    for item, after in zip(items, [*items[1:], None], strict=True):
        if isinstance(item, list):
            _warn_of_idle_powers(item, atoms)
        elif isinstance(item, int) and after in ("**", "^"):
            name = atoms[item].name
            checks.warn(
                f"In a formula {after} crosses terms, so {name}{after}2 is just {name}. For its "
                f"square, write I({name}**2)."
            )


def _render(items: Items, engine: Engine) -> str:
    words: list[str] = []
    for at, item in enumerate(items):
        is_exponent = at >= 2 and items[at - 1] in ("**", "^") and _exponent([item]) > 2
        if is_exponent and engine.powers_are_slow and isinstance(items[at - 2], list):
            # It would form all n**k products before it drops the repeats.
            degree = max(min(_exponent([item]), _count(items[at - 2])), 1)
            words[-2:] = [f"({':'.join([words[-2]] * degree)})"]
        elif isinstance(item, list):
            words.append(f"({_render(item, engine)})")
        else:
            words.append(f"a{item}" if isinstance(item, int) else item)
    return " ".join(words)


def _restore(side: list[tuple[str, ...]], runs: list[list[int]]) -> Iterator[Term]:
    for codes in side:
        if codes and codes[0].startswith("r"):
            yield from (Term((atom,)) for atom in runs[int(codes[0][1:])])
        else:
            atoms = tuple(int(code[1:]) for code in codes if code.startswith("a"))
            yield Term(atoms, math.prod(float(code) for code in codes if not code.startswith("a")))
