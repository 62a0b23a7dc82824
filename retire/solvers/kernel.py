"""Sets up the compiled solver for a problem."""

from typing import Any

from retire._kernel.columns.base import Columns
from retire._kernel.gamma.rule import GammaRule
from retire._solver import Solver
from retire._typing import Floats, Indices
from retire.design.problem import Problem
from retire.solvers.effects import Absorbing


def kernel_for(
    problem: Problem,
    columns: Columns,
    gamma: float,
    rule: GammaRule | None,
    *,
    sweeps_per_newton: int = 0,
    shares: Floats | None = None,
    groups: Indices | None = None,
    donor: dict[str, Any] | None = None,
    absorbing: Absorbing | None = None,
) -> Solver:
    effects = absorbing.new() if absorbing else None
    return Solver(
        columns=columns,
        response=effects.response if effects else problem.response,
        weights=problem.shares if shares is None else shares,
        kind=problem.loss.kind_at(gamma),
        tau=problem.loss.tau,
        gamma=gamma,
        rule=rule,
        resolution=problem.resolution,
        sweeps_per_newton=sweeps_per_newton,
        groups=groups,
        donor=None if effects else donor,  # whose sums assume that the response stays
        effects=effects,
    )
