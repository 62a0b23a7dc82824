from typing import Any

from retire._kernel.columns.base import Columns
from retire._typing import Floats, Indices

class SparseColumns(Columns):
    def __init__(self, exog: Any, rows: Indices | None, weights: Floats, constant: int) -> None: ...
