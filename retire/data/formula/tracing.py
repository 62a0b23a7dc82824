"""One run of a term's code, with every intermediate value watched.

NumPy and pandas turn a missing value into False, -1 or "nan" without a word. Watching each step
shows where that happens, and also which steps learn from the rows.
"""

import ast
import numbers
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import lru_cache, partial
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from retire import checks, limits
from retire._typing import Mask
from retire.data.formula.engines import ENGINES, call_stateful, is_stateful
from retire.data.formula.expression import Expression, call_key, function_name
from retire.data.formula.variables import Sample, missing_rows
from retire.data.rows import take

# Steps that give a row a value on purpose, though its own input is missing.
_HANDLERS = (
    *("isna", "isnull", "notna", "notnull", "isnan", "isfinite", "isinf", "isnat"),
    *("fillna", "ffill", "bfill", "pad", "backfill", "interpolate", "nan_to_num", "combine_first"),
    *("where", "mask", "select", "replace", "shift", "lag", "roll", "index"),
)
_ACCESSORS = ("str", "dt", "cat")
_NEED_COMPLETE_ROWS = ("center", "standardize", "scale", "poly", "bs", "cr", "cs", "cc", "te")
_LIBRARIES = ("numpy", "pandas", "scipy", "patsy", "formulaic", "builtins")
_OPERATORS: dict[type, str] = {ast.BitXor: "^", ast.BitOr: "|", ast.BitAnd: "&", ast.Invert: "~"}


@dataclass(frozen=True)
class _Step:
    """`name` is that of a function, attribute or operator, and `operands` are earlier steps."""

    name: str
    operands: tuple[int, ...]
    can_hide_gaps: bool
    key: str | None  # a call's place in the source


class _Watcher(ast.NodeTransformer):
    """Rewrites each step `e` as `_see(k, e)`, and each function `f` as `_call(k, f)`."""

    def __init__(self) -> None:
        self.steps: list[_Step] = []

    def visit(self, node: ast.AST) -> Any:
        kinds = ast.Name | ast.Attribute | ast.Subscript | ast.Call | ast.Compare | ast.BinOp
        if isinstance(node, ast.Lambda | ast.ListComp | ast.GeneratorExp | ast.DictComp):
            return node
        if not isinstance(node, kinds | ast.UnaryOp):
            return self.generic_visit(node)
        name = _OPERATORS.get(type(getattr(node, "op", None)), str(getattr(node, "attr", "")))
        if isinstance(node, ast.Compare):  # x != x is a test for NaN
            name = "isnan" if ast.dump(node.left) == ast.dump(node.comparators[0]) else "compare"
        if isinstance(node, ast.Call):
            return self._visit_call(node)
        self.generic_visit(node)
        return self._watch(node, name, list(ast.iter_child_nodes(node)), None)

    def _visit_call(self, node: ast.Call) -> ast.expr:
        name, key, function = function_name(node), call_key(node), node.func
        node.func = ast.Constant(None)
        self.generic_visit(node)
        operands = [*node.args, *(keyword.value for keyword in node.keywords)]
        if isinstance(function, ast.Attribute):
            function.value = self.visit(function.value)
            operands.append(function.value)
        node.func = _helper("_call", len(self.steps), function)
        return self._watch(node, name, operands, key)

    def _watch(self, node: Any, name: str, operands: list[Any], key: str | None) -> ast.expr:
        earlier = tuple(each.step for each in operands if hasattr(each, "step"))
        watched: Any = _helper("_see", len(self.steps), node)
        watched.step = len(self.steps)
        self.steps.append(_Step(name, earlier, bool(name) and name not in _HANDLERS, key))
        return watched


def _helper(name: str, step: int, node: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(name, ast.Load()), [ast.Constant(step), node], [])


@lru_cache(maxsize=1024)
def _compiled(source: str) -> tuple[CodeType, list[_Step]]:
    watcher = _Watcher()
    tree = ast.fix_missing_locations(watcher.visit(ast.parse(source, mode="eval")))
    return compile(tree, "<formula>", "eval"), watcher.steps


class Trace:
    """Runs an expression. Where a step's truth is unknown, it is true if the step is in `assumed`.

    A transform without a state learns one. If it meets gaps, it learns from the rows in `learn_on`.
    """

    def __init__(
        self,
        expression: Expression,
        sample: Sample,
        learn_on: Mask | None = None,
        assumed: Collection[int] = (),
    ) -> None:
        self._engine, self._index = ENGINES[expression.engine], sample.frame.index
        self._learn_on, self._assumed = learn_on, assumed
        self._gaps: dict[int, Mask] = {}  # of each step that has a value per row
        self._opaque: set[int] = set()  # calls of the user's own functions
        self._integers: set[int] = set()
        self.states = dict(expression.states)
        self.unknown: list[int] = []  # the steps whose truth is unknown in some row
        self.bitwise: str | None = None  # an operator that acted on the bits of integers
        self.summarises = self.learnt_around_gaps = self.may_hide_gaps = self.undefined = False

        code, self._steps = _compiled(expression.source)
        names = expression.namespace() | {"_see": self._see, "_call": self._call}
        for position, name in enumerate(expression.variables):
            names[f"_v{position}"] = sample[name].copy()  # a function might write to its argument
        with np.errstate(all="ignore", invalid="call", call=self._note_undefined):
            self.value = eval(code, names)

    def _note_undefined(self, *details: object) -> None:
        self.undefined = True

    def _is_rows(self, value: Any) -> bool:
        is_array = isinstance(value, pd.Series | pd.Index | np.ndarray | pd.Categorical)
        if not is_array or value.shape != (len(self._index),) or hasattr(value, "__wrapped__"):
            return False
        return not isinstance(value, pd.Series) or value.index.equals(self._index)

    def _see(self, k: int, value: Any) -> Any:
        step = self._steps[k]
        gaps = [self._gaps[operand] for operand in step.operands if operand in self._gaps]
        if not self._is_rows(value):
            if gaps and step.name in _ACCESSORS:
                self._gaps[k] = gaps[0]
            self.summarises |= bool(gaps and step.key and isinstance(value, numbers.Number))
            return value
        if step.name in ("^", "|", "~") and self._integers.intersection(step.operands):
            self.bitwise = step.name
        if isinstance(value.dtype, np.dtype) and value.dtype.kind in "iu":
            self._integers.add(k)
            if value.dtype.itemsize < 8:  # as dates' years are, whose cubes would overflow
                value = value.astype(np.int64)
        if gaps and step.can_hide_gaps:
            hidden = np.logical_or.reduce(gaps) & ~missing_rows(value)
            if hidden.any():
                value = self._reveal(k, value, hidden)
        self._gaps[k] = missing_rows(value)
        return value

    def _reveal(self, k: int, value: Any, hidden: Mask) -> Any:
        """Deal with rows that got a value from a missing one."""
        if k in self._opaque:
            # The user's own function may mean to, so its rows stay. A value of their own shows it.
            array = np.asarray(value)
            is_discrete = array.dtype.kind != "f" or len(pd.unique(array)) <= 2
            self.may_hide_gaps |= is_discrete and array[hidden][0] in array[~hidden]
            return value
        if value.dtype.kind == "f":
            return value
        if value.dtype.kind == "b":
            self.unknown.append(k)
        filler = k in self._assumed if value.dtype.kind == "b" else np.nan
        if isinstance(value, pd.Series):
            return value.mask(hidden, filler)
        return np.where(
            hidden, filler, value if value.dtype.kind in "biu" else value.astype(object)
        )

    def _call(self, k: int, function: Any) -> Callable[..., Any]:
        if is_stateful(function):
            return partial(self._transform, self._steps[k], function)
        owner = getattr(function, "__module__", None) or type(function).__module__
        if owner.partition(".")[0] not in _LIBRARIES or self._steps[k].name in ("map", "apply"):
            self._opaque.add(k)
        return function

    def _transform(self, step: _Step, function: Any, *args: Any, **kwargs: Any) -> Any:
        n, is_new = len(self._index), step.key not in self.states
        state = self.states.setdefault(str(step.key), {})
        has_rows = [np.shape(arg)[:1] == (n,) and not isinstance(arg, list) for arg in args]
        sizes = [size for size in (*args, *kwargs.values()) if isinstance(size, int)]
        limits.check_memory(n * max(sizes, default=0), step.name, "Use a lower df or degree.")
        present = np.ones(n, dtype=bool)
        for arg, is_rows in zip(args, has_rows, strict=True):
            if is_rows and step.name in _NEED_COMPLETE_ROWS:
                present &= ~missing_rows(arg)
        if step.name == "bs" and has_rows[:1] == [True]:
            present &= self._within_knots(f"{step.key} range", np.ravel(args[0]), is_new)
            self._check_range(state, kwargs, np.ravel(args[0]), present)
        if present.all():
            return call_stateful(function, state, *args, **kwargs)
        self.learnt_around_gaps |= is_new
        rows = np.flatnonzero(present if self._learn_on is None else present & self._learn_on)
        args = tuple(
            take(a, rows) if is_rows else a for a, is_rows in zip(args, has_rows, strict=True)
        )
        result = call_stateful(function, state, *args, **kwargs)
        return self._engine.with_rows(result, partial(self._spread, rows))

    def _within_knots(self, key: str, x: Any, is_new: bool) -> Mask:
        """A spline fails beyond its knots, so values there that only dropped rows had get NaN."""
        if is_new and self._learn_on is not None:
            fitted = x[self._learn_on]
            bounds = np.nanmin(x), np.nanmin(fitted), np.nanmax(fitted), np.nanmax(x)
            self.states[key] = {"bounds": [float(bound) for bound in bounds]}
        if key not in self.states:
            return np.ones(len(x), dtype=bool)
        least, low, high, most = self.states[key]["bounds"]
        return ~(((least <= x) & (x < low)) | ((high < x) & (x <= most)))

    def _check_range(self, state: dict[str, Any], options: Any, x: Any, present: Mask) -> None:
        knots = state.get("_all_knots", state.get("knots"))
        if knots is None or options.get("extrapolation", "raise") != "raise":
            return
        low, high = np.min(knots), np.max(knots)
        if (beyond := present & ((x < low) | (x > high))).any():
            raise ValueError(
                f"bs() is defined from {low:.6g} to {high:.6g} alone, but is given "
                f"{x[beyond][0]:.6g} in {checks.rows(self._index[beyond])}. Fit with a wider "
                "lower_bound= and upper_bound=, or use cr(x, df=4, constraints='center'), which "
                "goes on in a straight line"
            )

    def _spread(self, rows: Any, values: Any) -> Any:
        full = np.full((len(self._index), *np.shape(values)[1:]), np.nan)
        full[rows] = values
        return pd.Series(full, self._index) if isinstance(values, pd.Series) else full
