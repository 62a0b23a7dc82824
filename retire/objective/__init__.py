"""What a fit minimises: a loss, its gamma, and any penalties."""

from dataclasses import dataclass

from retire.objective.loss import Loss
from retire.objective.penalties import Penalty
from retire.objective.roughness import Roughness


@dataclass(frozen=True)
class Objective:
    """The mean of the `loss` at `gamma`, plus the `penalty`, plus the `roughness`.

    `gamma` is a number, or the name of the rule that sets it. A penalty's alpha varies along a
    path, so it is not held here.
    """

    loss: Loss
    gamma: float | str
    penalty: Penalty | None = None
    roughness: Roughness | None = None
