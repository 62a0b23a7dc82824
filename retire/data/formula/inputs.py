"""Gathers a formula's variables, from the data and from the caller, on the model's rows."""

import ast
import inspect
from collections import ChainMap
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from retire import checks
from retire.data.formula.engines import Engine
from retire.data.formula.expression import look_up, resolve
from retire.data.formula.factors import Factor
from retire.data.formula.spelling import Atom, quoted_column
from retire.data.formula.variables import Sample, Variable
from retire.data.frames import is_number_dtype, is_polars
from retire.data.rows import Rows, take


def caller_namespace(eval_env: Any) -> Mapping[str, Any]:
    """The names that a formula may use. `from_formula` must call this directly."""
    if isinstance(eval_env, Mapping):
        return eval_env
    if hasattr(eval_env, "namespace"):  # patsy's EvalEnvironment
        return eval_env.namespace
    depth = checks.count("eval_env", 0 if eval_env is None else eval_env, -1, 1000)
    frame, scopes = inspect.currentframe(), []
    for distance in range(-2, depth + 1):
        # patsy counts the caller as 0 and statsmodels as 1, so both readings are served.
        if frame and distance >= max(depth - 1, 0):
            scopes.append(frame.f_locals)
            module = frame.f_globals
        frame = frame and frame.f_back
    return ChainMap(*reversed(scopes), module) if scopes else {}


class Inputs:
    def __init__(
        self,
        rows: Rows,
        matrices: Mapping[str, Any],
        scope: Mapping[str, Any],
        engine: Engine,
        known: Mapping[str, Factor] | None = None,
    ) -> None:
        """`known` factors, by their atoms' identities, are taken as they are."""
        assert rows.frame is not None
        self._rows, self._matrices, self._scope, self._engine = rows, matrices, scope, engine
        self._frame = take(rows.frame, rows.selected)
        self.columns = dict.fromkeys([*rows.frame.columns.tolist(), *matrices])
        self._dtypes = dict(zip(self.columns, self._frame.dtypes.tolist(), strict=False))
        self._extras: dict[str, Any] = {}
        self._outside: dict[str, Variable] = {}
        self._factors = dict(known or {})

    @property
    def rows(self) -> Rows:
        return self._rows

    def factor(self, atom: Atom) -> Factor:
        if atom.column is not None:
            return Factor(atom.name, atom.column, in_days=atom.in_days)
        if atom.identity not in self._factors:
            expression = resolve(atom, self.columns, self._scope, self._engine, self._adopt)
            if atom.code.isidentifier() and not expression.variables:
                hint = checks.column_hint(atom.code, self.columns)
                raise ValueError(
                    f"The formula uses {atom.code!r}, which is not a column, nor a variable with a "
                    f"value for each of the {self._rows.n_given} rows.{hint}"
                )
            is_variable = expression.source == "_v0"
            self._factors[atom.identity] = (
                Factor(atom.name, expression.variables[0])
                if is_variable
                else Factor(atom.name, None, expression)
            )
        return self._factors[atom.identity]

    def defines(self, function: str) -> bool:
        """Whether the caller has a function of this name."""
        return callable(look_up(self._scope, function)[1])

    def constant(self, term: str, node: ast.expr) -> Any:
        """The value of one of a term's options."""
        if (column := quoted_column(node)) is not None:  # a variable that shares a column's name
            node = ast.Name(column, ast.Load())
        try:
            return eval(ast.unparse(node), dict(self._engine.builtins()), ChainMap({}, self._scope))  # type: ignore[arg-type]
        except Exception as error:
            raise ValueError(
                f"An option of the term {term!r} cannot be evaluated. {type(error).__name__}: "
                f"{error}"
            ) from error

    def is_number(self, column: str | None) -> bool:
        return column is not None and is_number_dtype(self._dtypes.get(column))

    def columns_read(self, atoms: Iterable[Atom]) -> set[str]:
        names = {name for atom in atoms for name in self.factor(atom).variables}
        return names | {self._outside[name].alias or name for name in names & set(self._outside)}

    def sample(self, factors: Iterable[Factor], labels: Collection[str] = ()) -> Sample:
        """The rows, ready for these factors. The columns in `labels` keep their own types."""
        kinds = {"i": "integer", "u": "integer", "f": "float"}
        dtypes = self._dtypes
        variables = {}
        for name in dict.fromkeys(
            n for factor in factors if not factor.run for n in factor.variables
        ):
            if name in self._matrices:
                self._extras[name] = self._aligned(self._matrices[name], name)
                variables[name] = Variable.describe(name, self._extras[name])
            elif name in self._outside:
                variables[name] = self._outside[name]
            elif name in labels:
                variables[name] = Variable(name, "label")
            elif dtypes[name].kind in kinds:
                variables[name] = Variable(name, kinds[dtypes[name].kind])
            else:
                variables[name] = Variable.describe(name, self._frame[name])
        return Sample(self._frame, self._extras, variables, "the data")

    def _adopt(self, value: Any, text: str | None, likely_column: str | None) -> str | None:
        if text is None:
            return "rows" if self._has_rows(value) else None
        values = self._extras[text] = self._aligned(value, text)
        variable = Variable.describe(text, values)
        if likely_column in self._frame.columns and self._frame[likely_column].equals(values):
            variable = replace(variable, alias=likely_column)
        elif variable.kind == "frame" or not text.isidentifier():  # new data can hardly name these
            stored = values if hasattr(values, "iloc") else pd.DataFrame(values, self._frame.index)
            variable = replace(variable, values=stored.copy())
        self._outside[text] = variable
        return text

    def _has_rows(self, value: Any) -> bool:
        rows = self._rows
        if isinstance(value, pd.Series | pd.DataFrame):
            return len(value) == rows.n_given or bool(value.index.isin(self._frame.index).any())
        if isinstance(value, list | range | pd.Index | pd.api.extensions.ExtensionArray):
            return len(value) in (rows.n_given, rows.n_selected)
        is_array = isinstance(value, np.ndarray) or (is_polars(value) and hasattr(value, "shape"))
        return is_array and value.shape[:1] in ((rows.n_given,), (rows.n_selected,))

    def _aligned(self, value: Any, name: str) -> Any:
        index = self._frame.index
        is_labelled = isinstance(value, pd.Series | pd.DataFrame)
        if is_labelled and len(value) != self._rows.n_given and value.index.is_unique:
            if value.ndim == 1 and value.dtype.kind in "iu":  # or gaps would make floats of them
                value = value.convert_dtypes()
            return value.reindex(index)  # as pandas' arithmetic would
        aligned = self._rows.align(value, f"The variable {name!r}")
        if aligned.ndim == 1:
            return pd.Series(aligned).set_axis(index)
        return aligned.set_axis(index) if is_labelled else aligned
