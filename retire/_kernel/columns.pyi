from retire._typing import Floats, Indices

def aligned_empty(count: int, length: int) -> Floats: ...

class Columns:
    n: int
    p: int
    array: Floats
    center: Floats
    scale: Floats
    def __init__(
        self, exog: Floats, rows: Indices | None, weights: Floats, constant: int
    ) -> None: ...
    def original_units(self, coef: Floats, offset: float = 0) -> Floats: ...
