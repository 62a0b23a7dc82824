from collections.abc import Callable
from typing import Any

from retire._solver import Solver
from retire._typing import Floats

class Reweighter:
    n_nonzero: int
    def __init__(
        self,
        first_step: Solver,
        new_solver: Callable[[], Solver],
        kind: int,
        concavity: float,
        n_steps: int,
        l1_weights: Floats,
        l2_weights: Floats,
        unit: Floats,
        barred: Floats,
        offset: float,
        first_gamma: float,
        tol: float,
        gamma_tol: float,
        maxiter: int,
    ) -> None: ...
    def fit(self, alphas: Floats, capacity: float) -> list[dict[str, Any]]: ...
    def start_from(self, other: Reweighter) -> None: ...
