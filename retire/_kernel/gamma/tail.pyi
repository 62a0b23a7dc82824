from typing import Any

from retire._typing import Floats

FEW_ROWS: int
FIRM_BREADTH: float
FIRM_ROWS: int
GAP_RATIO: float
HARMLESS_BIAS: float
MAX_CLIPPED_SHARE: float
MAX_OUTLIER_SHARE: float

def assess_tail(
    kind: int, tau: float, gamma: float, resid: Floats, weights: Floats
) -> dict[str, Any]: ...
def assess_bins(kind: int, tau: float, gamma: float, bins: Floats) -> dict[str, Any]: ...
def largest_sizes(values: Floats, counts: Floats | None, center: float, least: float) -> Floats: ...
def first_ordinary(sizes: Floats, most: float) -> int: ...
def moments(values: Floats, shares: Floats) -> tuple[float, float]: ...
