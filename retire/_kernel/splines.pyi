from typing import Any

from retire._typing import Codes, Floats

def spline_rows(values: Floats, knots: Floats, degree: int, k: int) -> tuple[Codes, Floats]: ...
def mixed_rows(
    positions: Codes, heights: Floats, starts: Codes, places: Codes, factors: Floats, width: int
) -> tuple[Floats, Codes, Any]: ...
