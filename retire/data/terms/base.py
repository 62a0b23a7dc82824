"""What a term declares. A subclass is a frozen dataclass of plain fields, which are saved."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from retire._typing import Floats
from retire.design.matrices import DesignMatrix
from retire.objective.roughness import Roughness


@dataclass(frozen=True)
class Argument:
    """One of a term's positional arguments, in the fitted rows.

    `values` are floats, or for a categorical argument positions among its `levels`. With
    `counts`, each stands for so many rows.
    """

    name: str
    values: Any
    levels: list[Any] | None
    counts: Floats | None = None


class Expansion:
    """The columns that a term makes of its arguments, once it has learnt from the fitted rows.

    The arguments at the positions in `categorical` are read as labels, and others as days if they
    hold dates and the term `reads_dates`. The keywords in `variable_options` name variables, which
    become its last arguments. A term that `needs_rows` learns from their values and not only their
    levels. One with over `sparse_from` columns makes the whole design sparse.
    """

    categorical: ClassVar[tuple[int, ...]] = ()
    variable_options: ClassVar[tuple[str, ...]] = ()
    reads_dates: ClassVar = False
    needs_rows: ClassVar = True
    sparse_from: ClassVar[float] = math.inf

    @classmethod
    def learn(
        cls, arguments: Sequence[Argument], has_constant: bool, **options: Any
    ) -> "Expansion":
        """`options` are the call's keywords."""
        raise NotImplementedError

    def names(self, term: str) -> list[str]:
        """Its columns' names, given the term's."""
        raise NotImplementedError

    def columns(self, values: Sequence[Any]) -> DesignMatrix:
        """Dense or sparse, from values like an `Argument`'s. A missing label is -1."""
        raise NotImplementedError

    def roughness(self) -> Roughness | None:
        """Its own quadratic penalty."""
        return None

    def caution(self, values: Sequence[Any]) -> str | None:
        """What to say, after the term's name, if it is to be predicted at these values."""
        return None

    def axes(self) -> list[tuple[str, str, list[Any], list[str | None]]]:
        """Its columns as curves over a factor.

        Each has that factor's name, its own, the levels, and each one's column (None: a reference).
        """
        return []
