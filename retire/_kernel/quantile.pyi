from retire._typing import Floats

def quantile(
    values: Floats, level: float, weights: Floats | None = None, n_rows: int | None = None
) -> float: ...
