"""Penalties and their options. Their derivatives run in `_reweight.pyx`."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import get_args

from retire import checks
from retire._typing import Floats, Indices, PenaltyName

# The kernel knows each by its position.
PENALTIES = get_args(PenaltyName)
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
        return 1 if self.name == "l1" else self.irw_steps
