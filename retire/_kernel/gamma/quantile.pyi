from retire._typing import Floats

def quantile(
    values: Floats, probability: float, weights: Floats | None = None, n_rows: int | None = None
) -> float: ...
