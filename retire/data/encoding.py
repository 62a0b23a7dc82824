"""How new data becomes a model's columns."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from retire import checks
from retire._typing import Floats
from retire.data.frames import check_unique, from_polars, numeric_matrix
from retire.design.matrices import DesignMatrix, is_sparse, with_columns
from retire.objective.roughness import Roughness


class Encoder(Protocol):
    @property
    def formula_encoder(self) -> Any:
        """The `FormulaEncoder` behind it, if any."""

    def matrix(self, data: Any) -> tuple[DesignMatrix, pd.Index | None]:
        """A row per row of `data`, NaN where an input is missing, and the index if it has one."""

    def term_columns(self) -> dict[Hashable, list[int]]:
        """The positions of each term's columns."""

    def level_coding(self, term: Hashable) -> tuple[list[Any], Floats] | None:
        """If the term is one categorical factor, its levels and each one's row of the design."""

    def roughness(self) -> Roughness | None:
        """The terms' own penalties, as one for all columns."""

    def without_data(self) -> "Encoder": ...


def require_columns(needed: Sequence[Hashable], present: Collection[Hashable]) -> None:
    absent = [name for name in needed if name not in present]
    if absent:
        raise ValueError(f"The new data lacks the model's columns {checks.listing(absent)}.")


@dataclass(frozen=True)
class ArrayEncoder:
    """For a model made from a matrix. `named` says that the user named its columns."""

    names: list[Hashable]
    named: bool
    formula_encoder = None

    def term_columns(self) -> dict[Hashable, list[int]]:
        return {name: [j] for j, name in enumerate(self.names)}

    def level_coding(self, term: Hashable) -> None:
        return None

    def roughness(self) -> None:
        return None

    def without_data(self) -> "ArrayEncoder":
        return self

    def matrix(self, data: Any) -> tuple[DesignMatrix, pd.Index | None]:
        data, p = from_polars(data), len(self.names)
        if isinstance(data, dict) and not is_sparse(data):  # a DOK matrix is a dict too
            data = pd.DataFrame({key: np.atleast_1d(value) for key, value in data.items()})
        if isinstance(data, pd.Series):
            is_row = p > 1 or (self.named and list(data.index) == self.names)
            data = data.to_frame().T if is_row else data.to_frame(self.names[0])
        if isinstance(data, pd.DataFrame) and self.named:
            require_columns(self.names, data.columns)
            data = data[self.names]
            check_unique(data.columns, "exog")
        matrix = numeric_matrix(data, "exog")
        if matrix.ndim < 2:
            matrix = matrix.reshape((-1, 1) if p == 1 else (1, -1))
        if matrix.ndim != 2 or matrix.shape[1] != p:
            raise ValueError(
                f"exog has shape {matrix.shape}, but the model has {p} columns (with its constant, "
                "if any)."
            )
        return matrix, data.index if isinstance(data, pd.DataFrame) else None


def _name_of(data: Any) -> list[Hashable]:
    return [data.name] if isinstance(data, pd.Series) else []


@dataclass(frozen=True)
class SubsetEncoder:
    """Some `columns` of another encoder's. New data may suit that one, or hold just these."""

    whole: Encoder
    columns: list[int]
    own: ArrayEncoder
    terms: dict[Hashable, list[int]]

    @property
    def formula_encoder(self) -> Any:
        return self.whole.formula_encoder

    @classmethod
    def of(cls, whole: Encoder, columns: Sequence[int], own: ArrayEncoder) -> "SubsetEncoder":
        place = {column: j for j, column in enumerate(columns)}
        terms = {
            term: [place[j] for j in found if j in place]
            for term, found in whole.term_columns().items()
        }
        return cls(whole, list(columns), own, {term: at for term, at in terms.items() if at})

    def term_columns(self) -> dict[Hashable, list[int]]:
        return self.terms

    def level_coding(self, term: Hashable) -> tuple[list[Any], Floats] | None:
        found = self.whole.level_coding(term)
        return found and (found[0], found[1][:, self.columns])

    def roughness(self) -> Roughness | None:
        """It keeps a value for each of the whole's, so that the smooths find their own."""
        if (whole := self.whole.roughness()) is None:
            return None
        rows, rising = whole.rows[:, self.columns], whole.rising[:, self.columns]
        spectra = whole.spectra[:, rows.any(axis=1)]
        given = np.where(spectra.any(axis=1), whole.given, 0)
        return Roughness(rows[rows.any(axis=1)], spectra, given, rising[rising.any(axis=1)])

    def without_data(self) -> "SubsetEncoder":
        return SubsetEncoder(self.whole.without_data(), self.columns, self.own, self.terms)

    def matrix(self, data: Any) -> tuple[DesignMatrix, pd.Index | None]:
        labels = data.index if isinstance(data, pd.Series) else getattr(data, "columns", None)
        labels = data if isinstance(data, Mapping) and not is_sparse(data) else labels
        if labels is None or not self.own.named:
            with suppress(ValueError, TypeError):
                return self.own.matrix(data)
        try:
            matrix, index = self.whole.matrix(data)
        except ValueError:
            if labels is None or not set(self.own.names) <= {*labels, *_name_of(data)}:
                raise
            return self.own.matrix(data)
        return with_columns(matrix, self.columns), index
