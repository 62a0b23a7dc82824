"""Penalties, as the l1 weights of each reweighting step."""

from dataclasses import dataclass

import numpy as np

from retire import checks
from retire._typing import Floats

PENALTIES = ("scad", "l1", "mcp", "capped_l1")
# name: (default, the bound that it must exceed)
_CONCAVITY = {"scad": (3.7, 2.0), "mcp": (3.0, 1.0), "capped_l1": (3.0, 0.0)}


def check_concavity(penalty: str, concavity: float | None) -> float | None:
    if penalty == "l1":
        if concavity is not None:
            raise ValueError("penalty='l1' has no concavity: leave concavity as None.")
        return None
    default, bound = _CONCAVITY[penalty]
    if concavity is None:
        return default
    return checks.number(f"concavity for penalty={penalty!r}", concavity, bound)


@dataclass(frozen=True)
class Penalty:
    """Everything about a penalty but alpha. `weights` has one entry per column."""

    name: str
    concavity: float | None
    irw_steps: int
    l1_share: float
    weights: Floats
    standardize: bool

    @property
    def n_steps(self) -> int:
        return 1 if self.name == "l1" else self.irw_steps

    def slope(self, size: Floats, level: Floats) -> Floats:
        """p'(size), where p'(0) = level."""
        a = self.concavity
        if a is None:
            return level
        if self.name == "scad":
            return np.where(size <= level, level, np.maximum(a * level - size, 0) / (a - 1))
        if self.name == "mcp":
            return np.maximum(level - size / a, 0)
        return np.where(size < a * level, level, 0.0)
