"""Learns stateful transforms from all partitions.

The engine's own transform learns from a short vector that has the statistics which it would read:
the same mean and variance, or the same quantiles.
"""

import ast
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from retire._typing import Floats
from retire.data.formula.engines import Engine, Patsy, call_stateful, is_stateful
from retire.data.formula.evaluation import evaluate
from retire.data.formula.expression import Expression, call_key, function_name
from retire.data.formula.factors import Factor, not_by_partition
from retire.data.partitions.graph import Partitions
from retire.data.partitions.terms import Evaluated
from retire.design.partitioned.sketch import Sketch, exact_quantiles

_SPLINE = ("df", "knots", "degree", "include_intercept", "lower_bound", "upper_bound")
# name: its arguments after the data
_KNOWN = {
    "center": (),
    **dict.fromkeys(["standardize", "scale"], ("center", "rescale", "ddof")),
    "bs": _SPLINE,
    **dict.fromkeys(
        ["cr", "cs", "cc"], ("df", "knots", "lower_bound", "upper_bound", "constraints")
    ),
}
_STAND_INS = 1000  # values


@dataclass(frozen=True)
class _Call:
    """The transform at `key` in factor number `owner`, and the expression of its `data`."""

    owner: int
    key: str
    name: str
    data: Expression
    arguments: tuple[Any, ...]
    keywords: dict[str, Any]

    @property
    def settings(self) -> dict[str, Any]:
        return dict(zip(_KNOWN[self.name], self.arguments, strict=False)) | self.keywords


@dataclass(frozen=True)
class _Moments:
    count: int
    mean: float
    squares: float
    low: float
    high: float

    @classmethod
    def of(cls, x: Floats) -> "_Moments | None":
        return cls(len(x), x.mean(), len(x) * x.var(), x.min(), x.max()) if len(x) else None

    def __add__(self, other: "_Moments") -> "_Moments":
        count, gap = self.count + other.count, other.mean - self.mean
        squares = self.squares + other.squares + gap**2 * self.count * other.count / count
        ends = min(self.low, other.low), max(self.high, other.high)
        return _Moments(count, self.mean + gap * other.count / count, squares, *ends)


class _Stripper(ast.NodeTransformer):
    """Notes each stateful call, and puts its data in its place."""

    def __init__(self, owner: int, factor: Factor, engine: Engine) -> None:
        assert factor.expression is not None
        self._owner, self._factor, self._expression = owner, factor, factor.expression
        self._names, self._engine, self.calls = factor.expression.namespace(), engine, list[_Call]()

    def visit_Call(self, node: ast.Call) -> Any:
        name, key, before = function_name(node), call_key(node), len(self.calls)
        self.generic_visit(node)
        if not (isinstance(node.func, ast.Name) and is_stateful(self._names.get(name))):
            return node
        is_ours = name in _KNOWN and self._names[name] is self._engine.builtins().get(name)
        if not (is_ours and node.args) or len(self.calls) > before:
            raise not_by_partition(self._factor.name, f"{name}() must see all the rows at once")
        try:
            arguments = tuple(map(self._constant, node.args[1:]))
            keywords = {str(each.arg): self._constant(each.value) for each in node.keywords}
        except NameError:
            raise not_by_partition(
                self._factor.name, f"{name}() has options that depend on the rows"
            ) from None
        data = replace(self._expression, source=ast.unparse(node.args[0]))
        self.calls.append(_Call(self._owner, key, name, data, arguments, keywords))
        self._check(self.calls[-1])
        return node.args[0]

    def _constant(self, node: ast.expr) -> Any:
        return eval(ast.unparse(node), dict(self._names))

    def _check(self, call: _Call) -> None:
        given = {name for name, value in call.settings.items() if value is not None}
        if call.name in ("cr", "cs", "cc") and given & {"df", "constraints"}:
            reason = "places knots among distinct values. Give it knots= alone, or use bs()"
        elif call.name == "bs" and "df" in given and given & {"lower_bound", "upper_bound"}:
            reason = "has both df and bounds. Give it knots="
        elif call.settings.get("center", True) is not True:
            reason = "does not centre"
        else:
            return
        raise not_by_partition(self._factor.name, f"{call.name}() {reason}")


def _data(
    stripped: Sequence[Factor], engine: str, calls: Sequence[_Call], *pieces: Any
) -> list[tuple[Floats, Floats]]:
    """For each call, its data where present, and in the model's complete rows."""
    evaluated, found = Evaluated.of(stripped, engine, *pieces), []
    for call in calls:
        values = evaluate(stripped[call.owner].name, call.data, evaluated.sample)
        if values.numbers().shape[1] != 1:
            raise not_by_partition(
                stripped[call.owner].name, f"{call.name}() is given several columns"
            )
        x = values.numbers()[:, 0]
        found.append((x[~values.missing], x[~values.missing & evaluated.complete]))
    return found


def _moments(read: Any, number: int, *pieces: Any) -> Any:
    if len(pieces[0]) == 0:
        return None
    return len(pieces[0]), tuple(tuple(map(_Moments.of, both)) for both in read(*pieces))


def _sketch(read: Any, k: int, which: int, edges: Floats, number: int, *pieces: Any) -> Any:
    x = read(*pieces)[k][which] if len(pieces[0]) else np.empty(0)
    return Sketch.of(edges, x, np.ones(len(x)))


def learnt(factors: Sequence[Factor], partitions: Partitions, engine: Engine) -> list[Factor]:
    """The factors, with the states that their transforms would learn from all the rows."""
    stripped, calls = list(factors), list[_Call]()
    for k, factor in enumerate(factors):
        if factor.expression is not None:
            stripper = _Stripper(k, factor, engine)
            source = ast.unparse(stripper.visit(ast.parse(factor.expression.source, mode="eval")))
            stripped[k] = replace(factor, expression=replace(factor.expression, source=source))
            calls += stripper.calls
    read = partial(_data, stripped, engine.label, calls)
    n, moments = (calls and partitions.reduce(partial(_moments, read))) or (0, [])
    states: list[dict[str, Any]] = [{} for _ in factors]
    for k, (call, (present, complete)) in enumerate(zip(calls, moments, strict=False)):
        if complete is None:  # there is nothing to fit, which the caller goes on to say
            continue
        # patsy's transforms cannot skip a gap, so then they learn from the rows of the fit.
        which = int(isinstance(engine, Patsy) and present.count < n)
        if which and call.name == "bs":
            bounds = present.low, complete.low, complete.high, present.high
            states[call.owner][f"{call.key} range"] = {"bounds": list(map(float, bounds))}
        sketcher = partial(_sketch, read, k, which)
        stand_in = _stand_in(call, (present, complete)[which], partitions, sketcher, engine)
        state = states[call.owner][call.key] = {}
        function = engine.builtins()[call.name]
        call_stateful(function, state, stand_in, *call.arguments, **call.keywords)
    return [
        replace(factor, expression=replace(factor.expression, states=own))
        if factor.expression
        else factor
        for factor, own in zip(factors, states, strict=True)
    ]


def _stand_in(
    call: _Call, moments: _Moments, partitions: Partitions, sketcher: Any, engine: Engine
) -> Floats:
    settings = call.settings
    if "knots" not in _KNOWN[call.name]:
        ddof = settings.get("ddof", int(call.name == "scale" and not isinstance(engine, Patsy)))
        variance = moments.squares / (moments.count - ddof) * (1 - ddof / _STAND_INS)
        return moments.mean + np.resize([-1, 1], _STAND_INS) * variance**0.5
    fixed = settings.get("degree", 3) + bool(settings.get("include_intercept"))
    n_knots = 0 if settings.get("df") is None else max(settings["df"] - fixed, 0)
    inner = np.linspace(0, 1, n_knots + 2)[1:-1]
    if n_knots:
        scale = (moments.squares / moments.count) ** 0.5 or 1.0
        inner = exact_quantiles(
            lambda edges: partitions.reduce(partial(sketcher, edges)), inner, moments.mean, scale
        )
    return np.r_[moments.low, inner, moments.high]
