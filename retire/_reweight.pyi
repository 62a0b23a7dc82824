from collections.abc import Callable
from typing import Any

from retire._solver import Solver
from retire._typing import Floats

def slopes(knots: Floats, strengths: Floats, sizes: Floats) -> Floats: ...

class Reweighter:
    n_nonzero: int
    def __init__(
        self,
        first_step: Solver,
        new_solver: Callable[[], Solver],
        knots: Floats,
        n_steps: int,
        l1_weights: Floats,
        l2_weights: Floats,
        fixed_l2: Floats,
        unit: Floats,
        barred: Floats,
        offset: float,
        first_gamma: float,
        gamma_tol: float,
        maxiter: int,
        has_second_stage: bool,
    ) -> None: ...
    @property
    def last(self) -> Solver: ...
    @property
    def doubtful(self) -> Solver | None: ...
    def fit(self, alphas: Floats, capacity: float, tol: float) -> list[dict[str, Any]]: ...
    def fix_gamma(self, gamma: float) -> None: ...
    def start_from(self, other: Reweighter) -> None: ...
