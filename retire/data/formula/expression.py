"""Sorts the names in a term into variables, which have a value per row, and constants."""

import ast
import builtins
import pickle
import re
import sys
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from retire import checks
from retire.data.formula.engines import ENGINES, Engine, is_stateful
from retire.data.formula.spelling import Atom, bound_names, quoted_column

# Given an outside value, its text and the column that it may equal: the variable's name, or None
# for a constant. With no text, it only says whether the value has one entry per row.
Adopter = Callable[[Any, str | None, str | None], str | None]

_LOOKUP_METHODS = ("map", "replace", "isin", "cut", "digitize", "searchsorted", "interp")
_LOOKUP_KEYWORDS = ("levels", "knots", "bins", "labels", "contrast", "contrasts", "categories")
_FROM_R = {
    "factor": "C",
    "as.factor": "C",
    "ns": "cr(x, df=4, constraints='center')",
    "ifelse": "np.where",
    "poly": "bs(x, df=3, degree=3), which spans the same curves as poly(x, 3)",
    "cut": "pd.cut",
    "pmin": "np.minimum",
    "pmax": "np.maximum",
    "relevel": "C(x, Treatment('reference'))",
}


PYTHON = f"{sys.implementation.name} {sys.version_info.major}.{sys.version_info.minor}"


@dataclass(frozen=True)
class Stored:
    """A saved object that is not plain data. It is unpickled only when a prediction needs it.

    `python` names the interpreter whose bytecode it holds, if any. Any other could crash on it.
    """

    content: bytes
    python: str | None

    @cached_property
    def value(self) -> Any:
        if self.python not in (None, PYTHON):
            raise RuntimeError(
                f"it calls a function that was saved as bytecode by Python ({self.python}), and "
                f"this is {PYTHON}. Predict under that version, or pass a design matrix with "
                "transform=False. A function from an importable module is saved by name instead"
            )
        return pickle.loads(self.content)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.value(*args, **kwargs)


@dataclass(frozen=True)
class Expression:
    """Python `source`, in which _v0, _v1, ... stand for the `variables`.

    `constants` holds what it takes from the caller, and `states` what each transform has learnt, by
    the place of its call in the source.
    """

    engine: str
    source: str
    variables: tuple[str, ...]
    constants: dict[str, Any]
    states: dict[str, dict[str, Any]] = field(default_factory=dict)

    @property
    def is_plain(self) -> bool:
        """Whether it is a variable, or C() of one."""
        return self.source == "_v0" or bool(re.fullmatch(r"C\(_v0(, .*)?\)", self.source))

    def namespace(self) -> dict[str, Any]:
        constants = {
            name: value.value if isinstance(value, Stored) else value
            for name, value in self.constants.items()
        }
        return {**ENGINES[self.engine].builtins(), **constants}


def call_key(node: ast.AST) -> str:
    return f"{node.col_offset}:{node.end_col_offset}"  # type: ignore[attr-defined]


def function_name(call: ast.Call) -> str:
    return getattr(call.func, "id", None) or getattr(call.func, "attr", "")


def resolve(
    atom: Atom, columns: Collection[str], scope: Mapping[str, Any], engine: Engine, adopt: Adopter
) -> Expression:
    tree = ast.parse(atom.code, mode="eval").body
    resolver = _Resolver(atom.name, columns, scope, engine, adopt, bound_names(tree))
    source = ast.unparse(resolver.visit(tree))
    return Expression(engine.label, source, tuple(resolver.variables), resolver.constants)


def look_up(scope: Mapping[str, Any], name: str) -> tuple[bool, Any]:
    try:
        return True, scope[name]
    except KeyError:
        return False, None


class _Resolver(ast.NodeTransformer):
    """Evaluates once each part that reads the caller's data but no column.

    So `df.x.mean()` is a constant and `df.x` a variable, and neither keeps `df` alive.
    """

    def __init__(
        self,
        term: str,
        columns: Collection[str],
        scope: Mapping[str, Any],
        engine: Engine,
        adopt: Adopter,
        bound: set[str],
    ) -> None:
        self._term, self._columns, self._scope = term, columns, scope
        self._builtins, self._adopt, self._bound = engine.builtins(), adopt, bound
        self._lookups: set[ast.AST] = set()  # tables, which are not rows however long they are
        self._callees: set[ast.AST] = set()
        self._owners: set[ast.AST] = set()  # of an attribute or an item
        self.variables: list[str] = []
        self.constants: dict[str, Any] = {}

    def visit(self, node: ast.AST) -> Any:
        if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "Q":
            return self._quoted(node)
        if self._is_outside(node) and node not in self._callees:
            value = self._evaluate(node)
            if node in self._lookups or not self._adopt(value, None, None):
                return self._constant(node, value)
            if not self._is_computed_from_rows(node, value):
                variable = self._variable(self._adopt(value, ast.unparse(node), _last_name(node)))
                # Variables are Series, on which an array's indexing and methods would differ.
                is_array = (
                    isinstance(value, np.ndarray) and value.ndim == 1 and node in self._owners
                )
                return ast.Attribute(variable, "values", ast.Load()) if is_array else variable
        if isinstance(node, ast.Name):
            return self._name(node)
        self._mark_children(node)
        return self.generic_visit(node)

    def _mark_children(self, node: ast.AST) -> None:
        if isinstance(node, ast.Subscript | ast.Attribute):
            self._owners.add(node.value)
        if isinstance(node, ast.Subscript) and not self._is_outside(node):
            self._lookups.add(node.value)
        elif isinstance(node, ast.Call):
            self._callees.add(node.func)
            self._lookups.update(k.value for k in node.keywords if k.arg in _LOOKUP_KEYWORDS)
            name = function_name(node)
            if name in (*_LOOKUP_METHODS, "C"):
                self._lookups.update(node.args[name not in _LOOKUP_METHODS[:3] :])

    def _quoted(self, node: ast.Call) -> ast.expr:
        name = quoted_column(node)
        if name is None and len(node.args) == 1:
            name = str(self._evaluate(node.args[0]))
        if name in self._columns:
            return self._variable(name)
        if name is None or not name.isidentifier():
            raise self._unknown(str(name))
        return self.visit(ast.Name(name, ast.Load()))

    def _variable(self, name: Any) -> ast.expr:
        if name not in self.variables:
            self.variables.append(name)
        return ast.Name(f"_v{self.variables.index(name)}", ast.Load())

    def _constant(self, node: ast.AST, value: Any) -> ast.expr:
        name = node.id if isinstance(node, ast.Name) else f"_k{len(self.constants)}"
        self.constants[name] = value
        return ast.Name(name, ast.Load())

    def _name(self, node: ast.Name) -> ast.expr:
        if node.id in self._bound:
            return node
        value = self._value(node.id, is_called=node in self._callees)
        if value is not self._builtins.get(node.id, getattr(builtins, node.id, self)):
            self.constants[node.id] = value
        return node

    def _value(self, name: str, is_called: bool = False) -> Any:
        found, value = look_up(self._scope, name)
        if found and (callable(value) or not is_called):
            return value
        if name in self._builtins:
            return self._builtins[name]
        if not hasattr(builtins, name):
            raise self._unknown(name, is_called)
        return getattr(builtins, name)

    def _unknown(self, name: str, is_called: bool = False) -> ValueError:
        if not is_called:
            hint = checks.column_hint(name, self._columns)
            return ValueError(f"The formula uses {name!r}, which is not a column.{hint}")
        ours = _FROM_R.get(name) or (f"np.{name}" if hasattr(self._builtins["np"], name) else None)
        hint = f" Did you mean {ours}?" if ours else " Import or define it first."
        return ValueError(f"The term {self._term!r} calls {name!r}, which is not defined.{hint}")

    def _names(self, node: ast.AST) -> dict[str, Any] | None:
        """The values of the names in `node`, unless it reads a column or needs the engine."""
        nodes = list(ast.walk(node))
        called = {each.func for each in nodes if isinstance(each, ast.Call)}
        names = [each for each in nodes if isinstance(each, ast.Name)]
        if any(name.id in self._bound or (name.id == "Q" and name in called) for name in names):
            return None
        values = {n.id: self._value(n.id, n in called or n in self._callees) for n in names}
        needs_engine = any(is_stateful(v) or v is self._builtins["C"] for v in values.values())
        return None if needs_engine else values

    def _is_outside(self, node: ast.AST) -> bool:
        if not isinstance(node, ast.expr) or isinstance(node, ast.Slice | ast.Starred | ast.Tuple):
            return False
        values = (self._names(node) or {}).values()
        return not all(callable(value) or isinstance(value, ModuleType) for value in values)

    def _evaluate(self, node: ast.AST) -> Any:
        try:
            return eval(ast.unparse(node), self._names(node) or {})
        except Exception as error:
            raise ValueError(
                f"The term {self._term!r} cannot be evaluated. {type(error).__name__}: {error}"
            ) from error

    def _is_computed_from_rows(self, node: ast.AST, value: Any) -> bool:
        """Whether an outside value comes from others that new data can supply, as np.log(df.x)."""
        children = list(ast.iter_child_nodes(node))
        if isinstance(node, ast.Call):
            children = [getattr(node.func, "value", node.func), *node.args]
        inputs = [self._evaluate(child) for child in children if self._is_outside(child)]
        rows = [each for each in inputs if self._adopt(each, None, None)]
        # Dropping the labels, as `.values` does, asks for the rows in their own order.
        keeps_labels = hasattr(value, "iloc") or not any(hasattr(each, "iloc") for each in rows)
        return (
            bool(rows)
            and keeps_labels
            and all(isinstance(each, pd.Series | np.ndarray) for each in rows)
        )


def _last_name(node: ast.AST) -> str | None:
    """The x of `df.x`, `df["x"]` and `df.x.values`."""
    if isinstance(node, ast.Call) and function_name(node) == "to_numpy":
        node = node.func
    if isinstance(node, ast.Attribute):
        return _last_name(node.value) if node.attr in ("values", "to_numpy") else node.attr
    key = getattr(getattr(node, "slice", None), "value", None)
    return key if isinstance(key, str) else None
