"""Splits `y ~ x | firm + firm^year` at its bar, unless that joins two booleans."""

import re
from collections.abc import Sequence

import pandas as pd

from retire import checks, limits
from retire.data.formula.engines import Engine, Patsy
from retire.data.formula.evaluation import quietly
from retire.data.formula.factors import evaluate_all
from retire.data.formula.inputs import Inputs
from retire.data.formula.spelling import Atom, read_atom
from retire.data.formula.syntax import tokenizer

_EXAMPLE = "as in 'y ~ x | firm + year' or 'y ~ x | firm^year'"


def has_bar(formula: str) -> bool:
    return "|" in _pieces(re.sub(r"[\r\n]", " ", formula), (*Patsy.operators, "|"))


def split(formula: str, inputs: Inputs, engine: Engine) -> tuple[str, list[list[Atom]]]:
    """The formula before the bar, and the atoms that each absorbed factor crosses."""
    if "|" not in formula:
        return formula, []
    response, *rest = _pieces(re.sub(r"[\r\n]", " ", formula), (*Patsy.operators, "|"))
    while rest and rest[0] != "~":
        response += rest.pop(0)
    while "|" in rest:
        at = rest.index("|")
        left, right = rest[at - 1], rest[at + 1]
        if not (_is_boolean(left, inputs, engine) and _is_boolean(right, inputs, engine)):
            return response + "".join(rest[:at]), _absorbed("".join(rest[at + 1 :]), inputs, engine)
        a, b = left.strip(), right.strip()
        checks.warn(
            f"{a} and {b} are boolean, so '{a} | {b}' is read as their logical or. Write "
            f"I({a} | {b}) if you mean that, or '{a} | C({b})' to absorb {b} as a fixed effect."
        )
        # patsy reads the bare bar as Python's. formulaic would split the formula there.
        joined = f"{left}|{right}" if isinstance(engine, Patsy) else f" I({a} | {b}) "
        rest[at - 1 : at + 2] = [joined]
    return response + "".join(rest), []


def _pieces(text: str, operators: Sequence[str]) -> list[str]:
    """Operands and the operators outside all brackets, by turns."""
    pieces, start, depth = [], 0, 0
    for token in tokenizer(operators).finditer(text):
        depth += bool(token["open"]) - bool(token["close"])
        if depth == 0 and token["operator"]:
            pieces += [text[start : token.start()], token[0]]
            start = token.end()
    return [*pieces, text[start:]]


def _is_boolean(text: str, inputs: Inputs, engine: Engine) -> bool:
    with quietly():
        factor = inputs.factor(read_atom(text.strip(), inputs.columns, engine))
        if not inputs.is_number(factor.column):
            (values,) = evaluate_all([factor], inputs.sample([factor]), engine)
            kind = pd.api.types.infer_dtype(engine.unwrap(values.raw)[0], skipna=True)
            return kind == "boolean" and not values.is_declared
    return False


def _absorbed(text: str, inputs: Inputs, engine: Engine) -> list[list[Atom]]:
    pieces = ["+", *_pieces(text, (*Patsy.operators, "|", "^"))]
    factors: list[dict[str, Atom]] = []
    for operator, operand in zip(pieces[::2], map(str.strip, pieces[1::2]), strict=True):
        if operator not in ("+", "^", ":"):
            raise ValueError(
                f"The formula has {operator} after its |, where factors are joined by + or crossed "
                f"by ^, {_EXAMPLE}. Write any arithmetic inside I()."
            )
        if operand[:1] in ("", "(") or re.fullmatch(r"[\d.]+", operand):
            raise ValueError(
                f"The formula has {repr(operand) if operand else 'nothing'} after its |, where it "
                f"needs a factor's name, {_EXAMPLE}."
            )
        slope = re.fullmatch(r"([\w.]+)\s*\[+([\w.]+)[^\]]*\]+", operand)
        if slope and slope[1] in inputs.columns and slope[2] in inputs.columns:
            raise ValueError(
                f"{operand!r} asks for a slope in each level, which cannot be absorbed. Write "
                f"C({slope[1]}):{slope[2]} before the |."
            )
        atom = read_atom(operand, inputs.columns, engine)
        if operator == "+":
            factors.append({})
        factors[-1][atom.identity] = atom
    distinct: dict[frozenset[str], list[Atom]] = {}
    for atoms in factors:
        distinct.setdefault(frozenset(atoms), list(atoms.values()))
    limits.check_absorbed(len(distinct))
    return list(distinct.values())
