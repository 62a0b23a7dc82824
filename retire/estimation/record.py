"""What estimation hands to the results."""

from dataclasses import dataclass, field
from typing import Any

from retire.data.dataset import Dataset
from retire.design.problem import Problem
from retire.inference.covariance.record import Covariance
from retire.inference.half_panel import Correction
from retire.solvers.solution import Solution, SolvedFit


@dataclass(frozen=True)
class Estimate:
    """A finished unpenalised fit at one tau.

    `solution` is what is reported, and differs from the plain `fit`'s by any `correction`.
    `findings` are the statistics that its checks have already found.
    """

    data: Dataset
    problem: Problem
    fit: SolvedFit
    solution: Solution
    covariance: Covariance
    correction: Correction | None = None
    quantile_level: float | None = None
    findings: dict[str, Any] = field(default_factory=dict)
