from typing import Any

from retire._typing import Floats

FEW_ROWS: int
HARMLESS_BIAS: float
MAX_CLIPPED_SHARE: float
MAX_OUTLIER_SHARE: float

def assess_tail(
    kind: int,
    tau: float,
    gamma: float,
    resid: Floats,
    weights: Floats,
    squares: Floats | None = None,
    counts: Floats | None = None,
) -> dict[str, Any]: ...
