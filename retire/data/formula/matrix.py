"""The design matrix, from the factors' values and the terms' contrasts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from retire._typing import Floats
from retire.data.formula.engines import Contrast

_CHUNK_ENTRIES = 1 << 20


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
    name: str
    width: int
    blocks: tuple[Block, ...]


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


def assemble(terms: Sequence[CodedTerm], values: Sequence[Any], n: int) -> Floats:
    """`values` has, for each factor, its (n, k) floats or its levels' positions."""
    matrix = np.zeros((n, sum(term.width for term in terms)), order="F")
    start = 0
    for term in terms:
        end = start + term.width
        for block in term.blocks:
            start += _write(block, values, matrix[:, start:end])
        if start != end:
            raise ValueError(f"The term {term.name!r} had {term.width} columns in the fit.")
    return matrix


def _write(block: Block, values: Sequence[Any], out: Floats) -> int:
    """Write the block at the left of `out`, unless it is too wide, and return its width."""
    parts = [
        (np.delete(values[k], c, axis=1), None) if isinstance(c, int) else (values[k], c)
        for k, c in block.parts
    ]
    widths = [
        rows.shape[1] if c is None else c.shape[1] if c.ndim == 2 else int(c.max()) + 1
        for rows, c in parts
    ]
    width = math.prod(widths)
    if len(parts) == 1 and parts[0][1] is None and width <= out.shape[1]:
        np.multiply(parts[0][0], block.scale, out=out[:, :width])
    elif 0 < width <= out.shape[1]:
        is_sparse = all(
            size == 1 if c is None else c.ndim == 1
            for size, (_, c) in zip(widths, parts, strict=True)
        )
        (_scatter if is_sparse else _multiply)(parts, widths, block.scale, out[:, :width])
    return width


def _scatter(parts: list[tuple[Any, Any]], widths: list[int], scale: float, out: Floats) -> None:
    """For products with at most one entry in each row."""
    entries: Any = scale
    columns: Any = 0
    present, stride = None, 1
    for (rows, places), width in zip(parts, widths, strict=True):
        if places is None:
            entries = entries * rows[:, 0]
        else:
            place = places[rows]
            present = place >= 0 if present is None else present & (place >= 0)
            columns, stride = columns + stride * place, stride * width
    if present is None:
        out[:, 0] = entries
    else:
        out[present, columns[present]] = entries[present] if np.ndim(entries) else entries


def _multiply(parts: list[tuple[Any, Any]], widths: list[int], scale: float, out: Floats) -> None:
    contrasts = [None if contrast is None else contrast_matrix(contrast) for _, contrast in parts]
    size = max(_CHUNK_ENTRIES // math.prod(widths), 1)
    for first in range(0, len(out), size):
        chunk = slice(first, first + size)
        product = np.full((len(out[chunk]), 1), scale)
        for (rows, _), contrast in zip(parts, contrasts, strict=True):
            factor = rows[chunk] if contrast is None else contrast[rows[chunk]]
            product = (factor[:, :, None] * product[:, None, :]).reshape(len(product), -1)
        out[chunk] = product
