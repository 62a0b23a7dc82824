"""The design matrix, from the factors' values and the terms' contrasts."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from retire._typing import Floats, Indices
from retire.data.formula.engines import Contrast
from retire.data.terms.base import Expansion
from retire.design.matrices import DesignMatrix, canonical, dense

_CHUNK_ENTRIES = 1 << 20
_STACKED_ROWS = 1 << 15  # at a time, since joining columns copies them twice


@dataclass(frozen=True)
class Block:
    """The products of some factors' columns, the first factor's varying fastest.

    A part is a factor's position and its `Contrast`. A contrast that only makes dummies is held as
    each level's column, or -1.
    """

    parts: tuple[tuple[int, Any], ...]
    scale: float = 1.0


@dataclass(frozen=True)
class CodedTerm:
    """Its columns are its `blocks`, or what an `expansion` makes of the factors at `arguments`."""

    name: str
    width: int
    blocks: tuple[Block, ...]
    expansion: Expansion | None = None
    arguments: tuple[int, ...] = ()


def compact(contrast: Contrast) -> Any:
    if not isinstance(contrast, np.ndarray):
        return contrast
    levels, columns = np.nonzero(contrast)
    are_dummies = np.array_equal(columns, np.arange(contrast.shape[1])) and np.diff(levels).all()
    if not (are_dummies and (contrast[levels, columns] == 1).all()):
        return np.array(contrast, dtype=float)
    places = np.full(len(contrast), -1)
    places[levels] = columns
    return places


def contrast_matrix(contrast: Any) -> Floats:
    """The inverse of `compact`, for a categorical factor."""
    if contrast.ndim == 2:
        return contrast
    return (contrast[:, None] == np.arange(contrast.max() + 1)).astype(float)


def assemble(
    terms: Sequence[CodedTerm], values: Sequence[Any], n: int, is_sparse: bool
) -> DesignMatrix:
    """`values` has, for each factor, its (n, k) floats or its levels' positions."""
    if is_sparse and any(term.expansion for term in terms):
        starts = range(0, max(n, 1), _STACKED_ROWS)
        parts = [_side_by_side(terms, values, k, min(k + _STACKED_ROWS, n)) for k in starts]
        return sparse.csr_array(sparse.vstack(parts, format="csr")) if parts[1:] else parts[0]
    shape = n, sum(term.width for term in terms)
    matrix = np.zeros((0, 0) if is_sparse else shape, order="F")
    triples, start = [(np.empty(0), *np.empty((2, 0), dtype=np.intp))], 0
    for term in terms:
        if term.expansion is not None:
            matrix[:, start : start + term.width] = dense(_made(term, values))
            start += term.width
            continue
        products = [_Product(block, values) for block in term.blocks]
        if sum(product.width for product in products) != term.width:
            raise ValueError(f"The term {term.name!r} had {term.width} columns in the fit.")
        for product in products:
            if is_sparse:
                triples += product.non_zeros(n, start)
            else:
                product.write(matrix[:, start : start + product.width])
            start += product.width
    if not is_sparse:
        return matrix
    entries, rows, columns = map(np.concatenate, zip(*triples, strict=True))
    return canonical(sparse.coo_array((entries, (rows, columns)), shape))


def _made(term: CodedTerm, values: Sequence[Any]) -> DesignMatrix:
    assert term.expansion is not None
    return term.expansion.columns([values[k] for k in term.arguments])


def _side_by_side(
    terms: Sequence[CodedTerm], values: Sequence[Any], start: int, stop: int
) -> DesignMatrix:
    own = [each if each is None else each[start:stop] for each in values]
    runs = itertools.groupby(terms, lambda term: id(term) if term.expansion else 0)
    blocks = [_sparse_block(list(run), own, stop - start) for _, run in runs]
    return canonical(sparse.hstack(blocks, format="csr"))


def _sparse_block(terms: Sequence[CodedTerm], values: Sequence[Any], n: int) -> DesignMatrix:
    if terms[0].expansion is None:
        return assemble(terms, values, n, True)
    return sparse.csr_array(_made(terms[0], values))


class _Product:
    """A block's values in a sample. Of a factor's dummies, only each row's own is ever formed."""

    def __init__(self, block: Block, values: Sequence[Any]) -> None:
        self._scale = block.scale
        self._parts = [
            (np.delete(values[k], c, axis=1), None) if isinstance(c, int) else (values[k], c)
            for k, c in block.parts
        ]
        self._widths = [part_width(c, rows.shape[-1]) for rows, c in self._parts]
        self._are_dummies = [c is not None and c.ndim == 1 for _, c in self._parts]
        self.width = math.prod(self._widths)

    def write(self, out: Floats) -> None:
        if len(self._parts) == 1 and self._parts[0][1] is None:
            np.multiply(self._parts[0][0], self._scale, out=out)
        elif any(self._are_dummies):
            for entries, rows, columns in self._chunks(len(out)):
                out[rows[:, None], columns] = entries
        else:
            for entries, rows, _ in self._chunks(len(out)):
                out[rows[0] : rows[-1] + 1] = entries

    def non_zeros(self, n: int, first_column: int) -> Iterator[tuple[Floats, Indices, Indices]]:
        for entries, rows, columns in self._chunks(n):
            at = np.nonzero(entries)
            yield (
                entries[at],
                rows[at[0]],
                np.broadcast_to(columns, entries.shape)[at] + first_column,
            )

    def _chunks(self, n: int) -> Iterator[tuple[Floats, Indices, Indices]]:
        """Entries with a line for each of some rows, and the columns that they go in."""
        pairs = list(zip(self._widths, self._are_dummies, strict=True))
        per_row = math.prod(width for width, are_dummies in pairs if not are_dummies)
        size = max(_CHUNK_ENTRIES // max(per_row, 1), 1)
        for first in range(0, n if self.width else 0, size):
            chunk, stride = slice(first, min(first + size, n)), 1
            rows = np.arange(chunk.start, chunk.stop)
            entries, columns = np.full((len(rows), 1), self._scale), np.zeros((1, 1), dtype=np.intp)
            present = np.ones(len(rows), dtype=bool)
            for (own, contrast), (width, are_dummies) in zip(self._parts, pairs, strict=True):
                factor = own[chunk] if contrast is None else contrast[own[chunk]]
                if are_dummies:
                    present &= factor >= 0
                    columns = columns + stride * factor[:, None]
                else:
                    entries = (factor[:, :, None] * entries[:, None, :]).reshape(len(rows), -1)
                    columns = stride * np.arange(width)[:, None] + columns[:, None, :]
                    columns = columns.reshape(len(columns), -1)
                stride *= width
            if present.all():
                yield entries, rows, columns
            else:
                yield entries[present], rows[present], columns[present]


def part_width(contrast: Any, n_numbers: int) -> int:
    """The columns that a factor gives a block. `n_numbers` is the width of a numeric one."""
    if not isinstance(contrast, np.ndarray):
        return n_numbers - (contrast is not None)
    return contrast.shape[1] if contrast.ndim == 2 else int(contrast.max()) + 1
