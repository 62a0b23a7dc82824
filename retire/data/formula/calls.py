"""Finds the calls of retire's own terms in a formula, and makes atoms of their arguments."""

import ast
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from retire._typing import Mask
from retire.data.formula.evaluation import Values
from retire.data.formula.factors import Factor, level_codes
from retire.data.formula.inputs import Inputs
from retire.data.formula.spelling import Atom, quoted_column
from retire.data.formula.syntax import Call, Parsed, Term
from retire.data.terms import TERMS
from retire.data.terms.base import Argument, Expansion


def with_calls(parsed: Parsed, inputs: Inputs) -> Parsed:
    """Each such term gets its arguments for atoms. A user's own function of the name wins."""
    openings = tuple(f"{name}(" for name in TERMS if not inputs.defines(name))
    nodes = {
        j: node
        for j, atom in enumerate(parsed.atoms)
        if atom.code.startswith(openings)
        and isinstance(node := ast.parse(atom.code, mode="eval").body, ast.Call)
        and isinstance(node.func, ast.Name)
    }
    if not nodes:
        return parsed
    atoms, right = list(parsed.atoms), []
    for term in parsed.right:
        called = [j for j in term.atoms if j in nodes]
        if called and (term.atoms[1:] or term.scale != 1):
            raise ValueError(
                f"The term {atoms[called[0]].name!r} makes its own columns, and cannot be part of "
                "an interaction. Pass the other variable to it as an argument."
            )
        right.append(
            _called(atoms[called[0]].name, nodes[called[0]], atoms, inputs) if called else term
        )
    return replace(parsed, atoms=atoms, right=right)


def _called(name: str, node: ast.Call, atoms: list[Atom], inputs: Inputs) -> Term:
    """It adds the arguments to `atoms`."""
    kind, first = TERMS[ast.unparse(node.func)], len(atoms)
    for each in node.keywords:  # as in by="sex"
        if each.arg in kind.variable_options and isinstance(getattr(each.value, "value", 0), str):
            each.value = ast.Call(ast.Name("Q"), [each.value], [])
    variables = [
        each
        for each in node.keywords
        if each.arg in kind.variable_options and ast.unparse(each.value) != "None"
    ]
    for position, argument in enumerate([*node.args, *(each.value for each in variables)]):
        column, code = quoted_column(argument), ast.unparse(argument)
        label = column or ast.unparse(_Unquoter().visit(ast.parse(code, mode="eval")))
        if position in kind.categorical:
            atoms.append(Atom(label, None, f"C({code})"))
        elif column in inputs.columns:
            atoms.append(Atom(label, column, "", kind.reads_dates and position < len(node.args)))
        else:
            atoms.append(Atom(label, None, code))
    options = tuple(
        (str(each.arg), each in variables or inputs.constant(name, each.value))
        for each in node.keywords
    )
    return Term(tuple(range(first, len(atoms))), call=Call(name, kind, options))


class _Unquoter(ast.NodeTransformer):
    def visit_Call(self, node: ast.Call) -> ast.AST:
        column = quoted_column(node)
        return ast.Name(column) if column and column.isidentifier() else self.generic_visit(node)


def expansion(
    call: Call,
    given: Sequence[tuple[Factor, Values]],
    fitted: Mask,
    tally: pd.Series | None,
    has_constant: bool,
) -> Expansion:
    """What the term learns from its arguments' fitted rows, or from a `tally` of their values."""
    arguments = []
    for k, (factor, values) in enumerate(given):
        if tally is not None:
            own = tally.index.get_level_values(k)
            if factor.levels is None:
                rows = own.to_numpy(float)[:, None]
            else:
                place = {level: j for j, level in enumerate(factor.levels)}
                rows = np.array([place[label] for label in own])
        elif factor.levels is None:
            rows = values.rows[fitted]
        else:
            rows = level_codes(factor, values, fitted, pd.RangeIndex(len(fitted)))[fitted]
        counts = None if tally is None else tally.to_numpy(float)
        arguments.append(Argument(factor.name, rows, factor.levels, counts))
    try:
        return call.kind.learn(arguments, has_constant, **dict(call.options))
    except (TypeError, ValueError) as error:
        reason = re.sub(r"^[\w.]*learn\(\)", "it", str(error))
        raise ValueError(f"The term {call.name!r} cannot be built: {reason}") from None
