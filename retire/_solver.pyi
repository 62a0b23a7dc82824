from typing import Any

from retire._kernel.columns.base import Columns
from retire._kernel.gamma.rule import GammaRule
from retire._typing import Floats, Indices

class Solver:
    n_iter: int
    converged: bool
    collapsed: bool
    exact: bool
    kkt_residual: float
    effects: Any
    def __init__(
        self,
        columns: Columns,
        response: Floats,
        weights: Floats,
        kind: int,
        tau: float,
        gamma: float,
        rule: GammaRule | None,
        resolution: float,
        sweeps_per_newton: int = 0,
        groups: Indices | None = None,
        donor: dict[str, Any] | None = None,
        effects: Any = None,
    ) -> None: ...
    @property
    def gamma(self) -> float: ...
    @property
    def coef(self) -> Floats: ...
    @property
    def pull(self) -> Floats: ...
    @property
    def resid(self) -> Floats: ...
    @property
    def verdict(self) -> dict[str, Any]: ...
    def violations(self) -> tuple[Indices, Floats, Floats]: ...
    def start_at(self, coef: Floats, gamma: float) -> None: ...
    def solve(self, l1: Floats, l2: Floats, tol: float, gamma_tol: float, maxiter: int) -> None: ...
