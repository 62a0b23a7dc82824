"""How a penalty is described to the kernel."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Shape:
    """`knots(concavity)` lists the corners (t, p'(t)) of the derivative, both in units of alpha.

    The derivative is linear between them and flat beyond. Two corners at one t make a jump.
    A concavity must exceed `least_concavity`, and a penalty without a default has none.
    """

    knots: Callable[[float], Sequence[tuple[float, float]]]
    default_concavity: float | None = None
    least_concavity: float = 0.0
