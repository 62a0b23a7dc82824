"""The penalties that select terms. Each name in `PenaltyName` has a file here, with its `SHAPE`."""

import importlib
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import get_args

import numpy as np

from retire import checks
from retire._typing import Floats, Indices, PenaltyName
from retire.objective.penalties.shape import Shape

SHAPES: dict[str, Shape] = {
    name: importlib.import_module(f"{__name__}.{name}").SHAPE for name in get_args(PenaltyName)
}


def check_concavity(penalty: str, concavity: float | None) -> float | None:
    shape = SHAPES[penalty]
    if concavity is None:
        return shape.default_concavity
    if shape.default_concavity is None:
        raise ValueError(f"penalty={penalty!r} has no concavity: leave concavity as None.")
    return checks.number(f"concavity for penalty={penalty!r}", concavity, shape.least_concavity)


@dataclass(frozen=True)
class Penalty:
    """Everything about a penalty but alpha. `weights` and any `groups` have one per column.

    `groups` are positions among `group_names`.
    """

    name: str
    concavity: float | None
    irw_steps: int
    l1_share: float
    weights: Floats
    standardize: bool
    groups: Indices | None = None
    group_names: tuple[Hashable, ...] = ()

    @property
    def n_steps(self) -> int:
        return self.irw_steps if len(self.knots) > 1 else 1

    @cached_property
    def knots(self) -> Floats:
        return np.array(SHAPES[self.name].knots(self.concavity or 0.0), dtype=float)
