"""The one module that knows how formula engines and statsmodels versions differ.

statsmodels 0.14 uses patsy, and 0.15 patsy or formulaic. An engine supplies the algebra of terms,
the built-in functions, and the choice and names of contrasts. It never sees the rows.
"""

import ast
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
import statsmodels.formula

from retire import checks
from retire._typing import Floats

# How one factor enters a block of columns: a matrix with a row per level, or for a numeric factor
# the position of a column to leave out, if any.
Contrast = Floats | int | None


@dataclass(frozen=True)
class Specimen:
    """What an engine needs to code a factor: its value as evaluated, and its levels if any."""

    value: Any
    levels: list[Any] | None
    width: int

    @property
    def is_plain(self) -> bool:
        """Whether it is one column of numbers, which goes by the factor's own name."""
        return self.levels is None and getattr(self.value, "ndim", 2) == 1


@dataclass(frozen=True)
class Coding:
    """For each term, its columns' names and its blocks. `levels` may follow the user's own list."""

    names: list[list[str]]
    blocks: list[list[list[tuple[str, Contrast]]]]
    levels: dict[str, list[Any]]


class PatsyFactor:
    """A factor for patsy, with a function in place of code."""

    origin = None

    def __init__(self, name: str, evaluate: Callable[[Any], Any]) -> None:
        self.code, self._evaluate = name, evaluate

    def name(self) -> str:
        return self.code

    def memorize_passes_needed(self, state: Any, environment: Any) -> int:
        return 0

    def eval(self, state: Any, data: Any) -> Any:
        return self._evaluate(data)


class Patsy:
    label = "patsy"
    operators: ClassVar = ("**", "~", "+", "-", "*", "/", ":")
    powers_are_slow = False
    booleans_are_levels = True
    ordering = "legacy"

    def builtins(self) -> Mapping[str, Any]:
        return {
            "np": np,
            **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
        }

    def unbraced(self, text: str) -> str:
        return text

    def name(self, text: str) -> str:
        return text if "`" in text else patsy.EvalFactor(text).code

    def terms(self, formula: str) -> list[list[tuple[str, ...]]]:
        """The factors of each term, left and right of the tilde."""
        try:
            parsed = patsy.ModelDesc.from_formula(formula)
        except patsy.PatsyError as error:
            raise ValueError(error.message) from None
        sides = parsed.lhs_termlist, parsed.rhs_termlist
        return [[tuple(factor.code for factor in term.factors) for term in side] for side in sides]

    def unwrap(self, value: Any) -> tuple[Any, bool]:
        """The rows in a factor's value, and whether the formula declares it categorical."""
        is_box = type(value) is type(patsy.builtins.C(()))
        return (value.data if is_box else value), is_box

    def with_rows(self, value: Any, change: Callable[[Any], Any]) -> Any:
        return change(value)

    def code(self, terms: Sequence[Sequence[str]], specimens: Mapping[str, Specimen]) -> Coding:
        factors = {key: self._factor(key, specimen) for key, specimen in specimens.items()}
        ordered = [patsy.Term([factors[key] for key in term]) for term in terms]
        try:
            (spec,) = patsy.design_matrix_builders(
                [ordered], lambda: [{}], patsy.EvalEnvironment([])
            )
        except patsy.PatsyError as error:
            raise ValueError(error.message) from None
        return self.coding_of(spec, ordered)

    def _factor(self, key: str, specimen: Specimen) -> PatsyFactor:
        if specimen.levels is None:
            return PatsyFactor(key, lambda data: np.zeros((1, specimen.width)))
        box = specimen.value if self.unwrap(specimen.value)[1] else patsy.builtins.C(())
        levels = specimen.levels if box.levels is None else box.levels
        return PatsyFactor(key, lambda data: patsy.builtins.C((), box.contrast, levels))

    def coding_of(self, spec: Any, terms: Sequence[Any]) -> Coding:
        def block(part: Any) -> list[tuple[str, Contrast]]:
            contrasts = part.contrast_matrices
            return [(f.code, contrasts[f].matrix if f in contrasts else None) for f in part.factors]

        names, slices = spec.column_names, spec.term_slices
        return Coding(
            [names[slices[term]] for term in terms],
            [list(map(block, spec.term_codings[term])) for term in terms],
            {f.code: list(i.categories) for f, i in spec.factor_infos.items() if i.categories},
        )


class Formulaic:
    label = "formulaic"
    operators: ClassVar = (*Patsy.operators, "^", "%in%", "|")
    powers_are_slow = True
    booleans_are_levels = False

    @property
    def ordering(self) -> str:
        return statsmodels.formula.options.ordering

    def builtins(self) -> Mapping[str, Any]:
        from formulaic.transforms import TRANSFORMS

        return TRANSFORMS

    def unbraced(self, text: str) -> str:
        return text[1:-1].strip() if text[0] + text[-1] == "{}" else text

    def name(self, text: str) -> str:
        ticked = re.findall(r"`[^`]*`", text)
        code = re.sub(r"`[^`]*`", "_ticked_", self.unbraced(text))
        try:
            code = ast.unparse(ast.parse(f"({code})"))
        except SyntaxError:
            return text
        return re.sub("_ticked_", lambda _: ticked.pop(0), code) if ticked else code

    def terms(self, formula: str) -> list[list[tuple[str, ...]]]:
        from formulaic import Formula
        from formulaic.errors import FormulaicError

        if "|" in formula:
            raise ValueError("| is inside brackets. For a logical or, write I(a | b).")
        try:
            parsed = Formula(formula, _ordering="none")
        except FormulaicError as error:
            raise ValueError(str(error).partition("\n")[0]) from None
        sides = parsed.lhs, parsed.rhs
        return [[tuple(factor.expr for factor in term.factors) for term in side] for side in sides]

    def unwrap(self, value: Any) -> tuple[Any, bool]:
        facts = getattr(value, "__formulaic_metadata__", None)
        rows = value if facts is None else value.__wrapped__
        if isinstance(rows, dict):
            rows = np.column_stack([rows[key] for key in _fields(rows)])
        return rows, facts is not None and facts.kind.value == "categorical"

    def with_rows(self, value: Any, change: Callable[[Any], Any]) -> Any:
        """The same kind of value, with its rows changed."""
        facts = getattr(value, "__formulaic_metadata__", None)
        rows = value if facts is None else value.__wrapped__
        if isinstance(rows, dict):
            changed = {key: change(rows[key]) for key in _fields(rows)}
        else:
            changed = change(rows)
        return changed if facts is None else type(value)(changed, metadata=facts)

    def code(self, terms: Sequence[Sequence[str]], specimens: Mapping[str, Specimen]) -> Coding:
        from formulaic import Formula
        from formulaic.errors import DataMismatchWarning, FormulaicError
        from formulaic.parser.types import Factor, Term

        context = {key: self._one_row(specimen) for key, specimen in specimens.items()}
        ordered = [
            Term(
                [Factor(key, eval_method="lookup") for key in term]
                or [Factor("1", eval_method="literal")]
            )
            for term in terms
        ]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataMismatchWarning)  # the caller names such levels
            try:
                formula = Formula(ordered, _ordering="none")
                spec = formula.get_model_matrix(pd.DataFrame(index=[0]), context=context).model_spec
            except FormulaicError as error:
                raise ValueError(str(error)) from None
        return self.coding_of(spec, context)

    def _one_row(self, specimen: Specimen) -> Any:
        def numbers(rows: Any) -> Any:
            if hasattr(rows, "columns"):
                return {name: np.zeros(1) for name in rows.columns}
            return np.zeros((1, *np.shape(rows)[1:]))

        levels = specimen.levels
        if levels is None:
            return self.with_rows(specimen.value, numbers)
        return self.with_rows(
            specimen.value, lambda _: pd.Series(pd.Categorical(levels[:1], levels))
        )

    def coding_of(self, spec: Any, values: Mapping[str, Any]) -> Coding:
        levels: dict[str, list[Any]] = {}

        @cache
        def contrast(key: str, reduced: bool) -> Contrast:
            kind, state = spec.encoder_state.get(key, (None, {}))
            if "contrasts" in state:
                levels[key] = list(state["categories"])
                return np.asarray(state["contrasts"].get_coding_matrix(reduced), dtype=float)
            facts = getattr(values.get(key), "__formulaic_metadata__", None)
            if facts and kind and kind.value == "categorical":  # hashed() keeps no levels
                levels[key] = list(facts.encoder(values[key], False, [], {}, spec).columns)
                return np.eye(len(levels[key]))[:, reduced:]
            if not reduced:
                return None
            return _fields(values[key]).index(facts.drop_field) if facts else 0

        blocks = [
            [
                [(f.factor.expr, contrast(f.factor.expr, f.reduced)) for f in part.factors]
                for part in term.scoped_terms
            ]
            for term in spec.structure
        ]
        return Coding([list(term.columns) for term in spec.structure], blocks, levels)


def _fields(columns: Mapping[Any, Any]) -> list[Any]:
    return [key for key in columns if not str(key).startswith("__")]


Engine = Patsy | Formulaic
ENGINES: dict[str, Engine] = {"patsy": Patsy(), "formulaic": Formulaic()}


def active_engine() -> Engine:
    options = getattr(statsmodels.formula, "options", None)  # absent from 0.14
    return ENGINES[options.formula_engine if options else "patsy"]


def is_stateful(function: Any) -> bool:
    marks = "__patsy_stateful_transform__", "__is_stateful_transform__"
    return any(hasattr(function, mark) for mark in marks)


def call_stateful(function: Any, state: dict[str, Any], *args: Any, **kwargs: Any) -> Any:
    """Apply a transform of either engine, which first fills `state` if that is empty."""
    if not hasattr(function, "__patsy_stateful_transform__"):
        return function(*args, **kwargs, _state=state)
    transform = function.__patsy_stateful_transform__()
    if state:
        vars(transform).update(state)
    else:
        transform.memorize_chunk(*args, **kwargs)
        transform.memorize_finish()
        state.update(vars(transform))
    return transform.transform(*args, **kwargs)


def parse_constraints(constraints: Any, names: list[str]) -> tuple[Floats, Floats]:
    """R and q of R b = q, from any form that statsmodels' tests take."""
    try:
        return _constraints(constraints, names)
    except Exception as error:
        words = re.findall(r"[^\W\d][\w.]*", constraints) if isinstance(constraints, str) else []
        unknown = [word for word in words if not any(word in name for name in names)]
        cause = (
            f": {unknown[0]!r} is not a coefficient.{checks.suggestion(unknown[0], names)}"
            if unknown
            else "."
        )
        raise ValueError(
            f"r_matrix cannot be read as linear constraints{cause} Give text such as 'a = b, c = "
            f"1' in the names {checks.listing(names)}, or a matrix with {len(names)} columns."
        ) from error


def _constraints(constraints: Any, names: list[str]) -> tuple[Floats, Floats]:
    if isinstance(active_engine(), Patsy):
        parsed = patsy.DesignInfo(names).linear_constraint(constraints)
        return parsed.coefs, parsed.constants.ravel()
    from statsmodels.formula._manager import FormulaManager

    parsed = FormulaManager().get_linear_constraints(constraints, names)
    if np.shape(parsed.constraint_matrix)[1:] != (len(names),):
        raise ValueError("the matrix has the wrong width")
    return np.asarray(parsed.constraint_matrix), np.ravel(parsed.constraint_values)
