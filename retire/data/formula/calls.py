"""Finds the calls of retire's own terms in a formula, and makes atoms of their arguments."""

import ast
from dataclasses import replace

from retire.data.formula.inputs import Inputs
from retire.data.formula.spelling import Atom, quoted_column
from retire.data.formula.syntax import Call, Parsed, Term
from retire.data.terms import TERMS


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
    labels = []
    for position, argument in enumerate(node.args):
        column, code = quoted_column(argument), ast.unparse(argument)
        labels.append(column or ast.unparse(_Unquoter().visit(ast.parse(code, mode="eval"))))
        if position in kind.categorical:
            atoms.append(Atom(labels[-1], None, f"C({code})"))
        elif column in inputs.columns:
            atoms.append(Atom.of_column(str(column)))
        else:
            atoms.append(Atom(labels[-1], None, code))
    options = tuple((str(each.arg), inputs.constant(name, each.value)) for each in node.keywords)
    return Term(tuple(range(first, len(atoms))), call=Call(name, kind, options))


class _Unquoter(ast.NodeTransformer):
    def visit_Call(self, node: ast.Call) -> ast.AST:
        column = quoted_column(node)
        return ast.Name(column) if column and column.isidentifier() else self.generic_visit(node)
