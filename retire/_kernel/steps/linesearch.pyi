from retire._typing import Floats

def step_length(
    kind: int,
    tau: float,
    gamma: float,
    resid: Floats,
    change: Floats,
    weights: Floats,
    linear: float = ...,
    quadratic: float = ...,
) -> float: ...
