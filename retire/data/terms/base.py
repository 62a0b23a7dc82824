"""What a term declares. A subclass is a frozen dataclass of plain fields, which are saved."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from retire._typing import Floats
from retire.design.matrices import DesignMatrix


@dataclass(frozen=True)
class Argument:
    """One of a term's positional arguments, in the fitted rows.

    `values` are floats, or for a categorical argument positions among its `levels`.
    """

    name: str
    values: Any
    levels: list[Any] | None


class Expansion:
    """The columns that a term makes of its arguments, once it has learnt from the fitted rows.

    The arguments at the positions in `categorical` are read as labels. A term that `needs_rows`
    learns from their values and not only their levels, which Dask data does not allow. One that
    `is_sparse` makes the whole design sparse if it has many columns.
    """

    categorical: ClassVar[tuple[int, ...]] = ()
    needs_rows: ClassVar = True
    is_sparse: ClassVar = False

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

    def penalty(self) -> Floats | None:
        """A matrix S, if the term adds b' S b / 2 to the mean loss."""
        return None

    def axes(self) -> list[tuple[str, str, list[Any], list[str | None]]]:
        """Its columns as curves over a factor.

        Each has that factor's name, its own, the levels, and each one's column (None: a reference).
        """
        return []
