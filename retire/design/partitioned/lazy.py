"""Vectors with a value per row, as recipes that each partition follows for its own rows."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from retire._typing import Floats
from retire.design.partitioned.source import RowBlock


@dataclass(frozen=True)
class Units:
    """Z = (X - center) @ mixing, or X itself. The response less `offset`; weights over `weight`."""

    center: Floats
    mixing: Floats | None
    offset: float
    weight: float


class View:
    """A block in a design's units."""

    def __init__(self, block: RowBlock, units: Units) -> None:
        self.block, self.units = block, units
        self.response, self.shares = block.endog - units.offset, block.weights / units.weight

    @cached_property
    def z(self) -> Floats:
        exog, units = self.block.exog, self.units
        return exog if units.mixing is None else (exog - units.center) @ units.mixing


class Lazy:
    """`function(*arguments)`, where an argument may be another such vector, or `VIEW`."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self.function, self.arguments = function, arguments

    def on(self, view: View) -> Any:
        return self.function(*(a.on(view) if isinstance(a, Lazy) else a for a in self.arguments))

    def __mul__(self, other: Any) -> "Lazy":
        return Lazy(operator.mul, self, other)

    def __truediv__(self, other: Any) -> "Lazy":
        return Lazy(operator.truediv, self, other)

    def __rsub__(self, other: Any) -> "Lazy":
        return Lazy(operator.sub, other, self)


class _Whole(Lazy):
    def on(self, view: View) -> View:
        return view


VIEW = _Whole(id)
SHARES = Lazy(getattr, VIEW, "shares")


class Linear(Lazy):
    """share * response + Z @ coef: residuals, and the changes that steps make to them."""

    def __init__(self, share: float, coef: Floats) -> None:
        self.share, self.coef = share, coef

    def on(self, view: View) -> Floats:
        return self.share * view.response + view.z @ self.coef

    def __mul__(self, other: Any) -> Lazy:
        if isinstance(other, Lazy):
            return super().__mul__(other)
        return self.times(other)

    def times(self, factor: float) -> "Linear":
        return Linear(self.share * factor, self.coef * factor)

    def __sub__(self, other: "Linear") -> "Linear":
        return Linear(self.share - other.share, self.coef - other.coef)

    def equals(self, other: Lazy) -> bool:
        if not isinstance(other, Linear):
            return False
        return self.share == other.share and np.array_equal(self.coef, other.coef)
