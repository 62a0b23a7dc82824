"""Turns what a formula engine learnt, as format 1 stored it, into a `FormulaEncoder`."""

import ast
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd
import patsy.builtins

from retire.data.encoding import ArrayEncoder, Encoder, SubsetEncoder
from retire.data.formula.encoder import FormulaEncoder
from retire.data.formula.engines import ENGINES, Engine, Formulaic, is_stateful
from retire.data.formula.expression import Expression, call_key, function_name, resolve
from retire.data.formula.factors import Factor
from retire.data.formula.matrix import Block, CodedTerm, compact
from retire.data.formula.spelling import read_atom
from retire.data.formula.variables import Variable
from retire.storage.format1 import bytecode

_KINDS = {"bool": "bool", "number": "integer", "other": "other"}


def patsy_builtin(name: str) -> Any:
    return getattr(patsy.builtins, name)


def blank(cls: type) -> Any:
    return object.__new__(cls)


def load_terms(engine: type, content: bytes) -> tuple[str, dict[str, Any]]:
    return engine.__name__.removesuffix("Terms").lower(), bytecode.loads(content)


def encoder_from(
    design: Mapping[str, Any], names: list[Hashable], frame: pd.DataFrame | None
) -> Encoder:
    """`design` holds the fields of the old record. Its columns were `picks` from the engine's,
    followed by the `direct` ones."""
    label, state = design["terms"]
    engine, spec = ENGINES[label], state["spec"]
    variables = {
        name: Variable.describe(name, frame[name])
        if frame is not None and name in frame.columns
        else Variable(name, _KINDS[kind])
        for name, kind in design["inputs"].items()
    }
    if isinstance(engine, Formulaic):
        coding = engine.coding_of(spec, {})
        titles = [
            "Intercept" if str(each.term) == "1" else str(each.term) for each in spec.structure
        ]
        scales = [[part.scale for part in each.scoped_terms] for each in spec.structure]
    else:
        coding, titles = engine.coding_of(spec, spec.terms), spec.term_names
        scales = [[1.0] * len(blocks) for blocks in coding.blocks]
    codes = list(
        dict.fromkeys(code for term in coding.blocks for block in term for code, _ in block)
    )
    factors = [
        replace(_factor(code, state, variables, engine), levels=coding.levels.get(code))
        for code in codes
    ]
    if not isinstance(engine, Formulaic):
        widths = {factor.code: info.num_columns or 1 for factor, info in spec.factor_infos.items()}
        factors = [replace(factor, width=widths[factor.name]) for factor in factors]
    terms = []
    for title, columns, blocks, factors_of in zip(
        titles, coding.names, coding.blocks, scales, strict=True
    ):
        parts = [tuple((codes.index(code), compact(c)) for code, c in block) for block in blocks]
        terms.append(CodedTerm(title, len(columns), tuple(map(Block, parts, factors_of))))
    if run := tuple(design["direct"]):
        terms.append(CodedTerm(run[0], len(run), (Block(((len(factors), None),)),)))
        factors.append(Factor(run[0], None, width=len(run), run=run))
    whole = FormulaEncoder(design["formula"], label, variables, factors, terms)
    picks, positions = design["picks"], design["term_positions"]
    if picks == list(range(whole.width)) and positions == whole.term_columns():
        return whole
    return SubsetEncoder(whole, picks, ArrayEncoder(names, named=True), positions)


def _factor(
    code: str, state: Mapping[str, Any], variables: dict[str, Variable], engine: Engine
) -> Factor:
    def adopt(value: Any, text: str | None, likely_column: str | None) -> str | None:
        if text is not None:
            variables[text] = replace(Variable.describe(text, value), values=value)
        return (text or "rows") if isinstance(value, pd.Series | pd.DataFrame) else None

    columns, spec = list(variables), state["spec"]
    atom = None if code in columns else read_atom(code, columns, engine)
    if atom is None or atom.column is not None:
        return Factor(code, code if atom is None else atom.column)
    if isinstance(engine, Formulaic):
        expression = resolve(atom, columns, state["_namespace"], engine, adopt)
        learnt = _formulaic_states(code, spec, expression)
    else:
        (info,) = (info for factor, info in spec.factor_infos.items() if factor.code == code)
        expression = resolve(atom, columns, info.state["eval_env"].namespace, engine, adopt)
        learnt = [vars(transform) for transform in info.state["transforms"].values()]
    keys = map(call_key, _stateful_calls(expression.source, expression))
    return Factor(code, None, replace(expression, states=dict(zip(keys, learnt, strict=True))))


def _stateful_calls(source: str, expression: Expression) -> list[ast.Call]:
    """In the order of the text."""
    namespace = {**ENGINES[expression.engine].builtins(), **expression.constants, "Q": None}
    calls = [node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Call)]
    calls = [call for call in calls if isinstance(call.func, ast.Name)]
    stateful = [call for call in calls if is_stateful(namespace.get(function_name(call)))]
    return sorted(stateful, key=lambda call: call.col_offset)


def _formulaic_states(code: str, spec: Any, expression: Expression) -> list[dict[str, Any]]:
    from formulaic.utils.code import format_expr, sanitize_variable_names

    calls = _stateful_calls(sanitize_variable_names(code, {}, {}), expression)
    return [spec.transform_state[format_expr(call).replace('"', '\\\\\\\\"')] for call in calls]
