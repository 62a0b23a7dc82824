from retire._kernel.columns.base import Columns
from retire._typing import Floats, Indices

class DenseColumns(Columns):
    array: Floats
    def __init__(
        self, exog: Floats, rows: Indices | None, weights: Floats, constant: int
    ) -> None: ...
