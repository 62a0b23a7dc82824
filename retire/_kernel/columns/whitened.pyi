from collections.abc import Sequence

from retire._kernel.columns.base import Columns
from retire._typing import Floats, Indices

class WhitenedColumns(Columns):
    def __init__(
        self, inner: Columns, blocks: Sequence[tuple[Indices, Floats, Floats, Floats]]
    ) -> None: ...
