"""A dataset's partitioned rows: passes over them, their labels, and lazy values for each."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from retire import checks
from retire._typing import Floats, Indices, Mask
from retire.data.frames import numeric_array
from retire.data.partitions import clusters
from retire.data.partitions.graph import Partitions, dask_module, is_dask
from retire.design.partitioned.problem import PartitionedProfile
from retire.design.partitioned.source import Clusters, RowBlock
from retire.design.partitioned.survey import Survey

# From a partition's number and pieces to its response, design and index, NaN where missing.
Reader = Callable[..., tuple[Floats, Floats, pd.Index]]
_CHECKSUM_TOL = 1e-10
POSITIONS = "\ue000positions"  # names the index of rows that have no labels of their own


@dataclass(frozen=True)
class Piece:
    """A partition's rows as read. The model keeps the `complete` ones."""

    number: int
    endog: Floats
    exog: Floats
    weights: Floats
    index: pd.Index

    @cached_property
    def _row_sums(self) -> Floats:
        with np.errstate(all="ignore"):
            return self.exog @ np.ones(self.exog.shape[1])

    @property
    def checksum(self) -> tuple[float, float]:
        """It ignores the rows' order, but not which values share a row. Also its rounding error."""
        y, x, w = (each[self.in_use] for each in (self.endog, self._row_sums, self.weights))
        terms = np.arcsinh(w * (y + np.e * x))
        return float(terms.sum()), _CHECKSUM_TOL * float(np.abs(terms).sum())

    @cached_property
    def complete(self) -> Mask:
        suspects = np.flatnonzero(np.isnan(self._row_sums))
        gaps = np.isnan(self.endog) | np.isnan(self.weights)
        gaps[suspects] |= np.isnan(self.exog[suspects]).any(axis=1)
        return ~gaps

    @cached_property
    def in_use(self) -> Mask:
        return self.complete & (self.weights > 0)

    def block(self) -> RowBlock:
        rows = slice(None) if self.in_use.all() else self.in_use
        exog = self.exog[rows] if self.exog[rows].flags.forc else self.exog[rows].copy()
        endog, weights = (np.ascontiguousarray(each[rows]) for each in (self.endog, self.weights))
        return RowBlock(self.number, endog, exog, weights)


def per_row(values: Any, index: pd.Index, name: str, needed: Mask | None = None) -> Any:
    """A piece of another collection, in the order of this partition's rows.

    It may lack rows that are not `needed`, as a fit's residuals lack those that it dropped.
    """
    is_labelled = hasattr(values, "iloc") and index.name != POSITIONS
    if len(values) == len(index) and (not is_labelled or values.index.equals(index)):
        return values
    if is_labelled and index.is_unique and values.index.is_unique:
        found = values.index.get_indexer(index) >= 0
        if found.sum() == len(values) and (found if needed is None else found | ~needed).all():
            return (
                values.convert_dtypes()
                if values.ndim == 1 and values.dtype.kind in "iu"
                else values
            ).reindex(index)
    raise ValueError(
        f"A partition of {name} does not have the rows of the data's. Partition them alike, or "
        "take both from one Dask frame."
    )


@dataclass(frozen=True)
class Recipe:
    """How a worker makes a `Piece`. Any weights follow the reader's `n_pieces`.

    `checksums` are those of the first pass, taken before any `columns` are picked.
    """

    reader: Reader
    n_pieces: int
    is_weighted: bool
    checksums: Floats | None = None
    columns: list[int] | None = None

    def __call__(self, number: int, *pieces: Any) -> tuple[Piece, tuple[Any, ...]]:
        """Also return the pieces that are left over."""
        endog, exog, index = self.reader(number, *pieces[: self.n_pieces])
        rest, weights = pieces[self.n_pieces :], np.ones(len(endog))
        if self.is_weighted:
            needed = Piece(number, endog, exog, weights, index).complete
            weights = numeric_array(per_row(rest[0], index, "weights", needed), "weights").ravel()
        piece = Piece(number, endog, exog, weights, index)
        if self.checksums is not None:
            checksum, rounding = piece.checksum
            if not abs(checksum - self.checksums[number]) <= rounding:
                raise ValueError(
                    f"Partition {number} of the Dask data has changed since the model first read "
                    "it. If it is random or shuffled, persist() it or write it to files first."
                )
        if self.columns is not None:
            piece = replace(piece, exog=exog[:, self.columns])
        return piece, rest[self.is_weighted :]


def _on_block(recipe: Recipe, job: Callable[[RowBlock], Any], number: int, *pieces: Any) -> Any:
    return job(recipe(number, *pieces)[0].block())


def _on_piece(recipe: Recipe, job: Callable[[Piece], Any], number: int, *pieces: Any) -> Any:
    return job(recipe(number, *pieces)[0])


def labels_of(name: str, piece: Piece, columns: Sequence[Any]) -> list[pd.Series]:
    """In the rows in use."""
    labels = [
        pd.Series(per_row(each, piece.index, name, piece.in_use))[piece.in_use] for each in columns
    ]
    gaps = np.logical_or.reduce([each.isna().to_numpy() for each in labels])
    if gaps.any():
        where = checks.rows(piece.index[piece.in_use][gaps])
        raise ValueError(f"{name} has missing labels in {where}. Fill them, or drop those rows.")
    return labels


def _with_labels(
    recipe: Recipe, job: Callable[[RowBlock], Floats], number: int, *pieces: Any
) -> tuple[Floats, list[pd.Series]]:
    piece, rest = recipe(number, *pieces)
    return job(piece.block()), labels_of("groups", piece, rest)


def _labels(places: dict[int, Indices], piece: Piece) -> list[pd.Index]:
    return [piece.index[piece.in_use][np.sort(piece.block().rows_at(places))]]


def _values(function: Callable[[Piece], Floats], like: Any, piece: Piece) -> Any:
    values = function(piece)[piece.complete]
    return values if like is None else labelled(values, piece.index[piece.complete], like)


def labelled(values: Floats, index: pd.Index, like: Any) -> Any:
    return pd.Series(values, index) if like.ndim == 1 else pd.DataFrame(values, index, like.columns)


@dataclass(frozen=True, eq=False)
class PartitionedRows:
    """`whole` is the user's frame or design. `n_kept` counts each partition's complete rows."""

    whole: Any
    partitions: Partitions
    recipe: Recipe
    survey: Survey
    n_kept: tuple[int, ...]

    @cached_property
    def profile(self) -> PartitionedProfile:
        return PartitionedProfile(self, self.survey)

    def with_columns(self, columns: Sequence[int]) -> "PartitionedRows":
        before = self.recipe.columns
        own = [j if before is None else before[j] for j in columns]
        survey = self.survey.with_columns(list(columns))
        return replace(self, recipe=replace(self.recipe, columns=own), survey=survey)

    def reduce(self, job: Callable[[RowBlock], Any], numbers: Sequence[int] | None = None) -> Any:
        return self.partitions.reduce(partial(_on_block, self.recipe, job), numbers)

    def clusters(self, groups: Any) -> tuple[Clusters, ...]:
        is_several = isinstance(groups, list | tuple) and len(groups) < min(self.survey.n, 5)
        ways = [column(self.whole, way, "groups") for way in (groups if is_several else [groups])]
        if len(ways) == 1 and ways[0].ndim == 2:
            table = ways[0]
            names = getattr(table, "columns", None)
            ways = [table[k] for k in names] if names is not None else list(table.T)
        return tuple(map(Clusters, ways))

    def cluster_products(
        self, job: Callable[[RowBlock], Floats], ways: Sequence[Sequence[Clusters]]
    ) -> list[tuple[Floats, int]]:
        distinct = [way[0] for way in ways if len(way) == 1]
        partitions = self.partitions.beside("groups", *(each.labels for each in distinct))
        cells = [[distinct.index(each) for each in way] for way in ways]
        return clusters.products(partitions, partial(_with_labels, self.recipe, job), cells)

    def labels_at(self, positions: Indices) -> pd.Index | Indices:
        places, found = self.survey.locate(np.sort(positions)), []
        if places:
            leaf = partial(_on_piece, self.recipe, partial(_labels, places))
            found = self.partitions.reduce(leaf, list(places))
        labels = found[0].append(found[1:]) if found else pd.Index([], dtype=np.intp)
        return labels if hasattr(self.whole, "columns") else labels.to_numpy()

    def lazy(self, function: Callable[[Piece], Floats], width: int | None, columns: Any) -> Any:
        """A Dask collection of the function's values in the model's rows: `width` each, or one."""
        like = empty_like(self.whole, width, columns)
        job, collections = partial(_values, function, like), self.partitions.collections
        if like is not None and all(hasattr(each, "divisions") for each in collections):
            # As an expression of the user's frame, which Dask then knows to have the same rows.
            each = partial(_on_piece, replace(self.recipe, checksums=None), job, 0)
            return dask_module("dataframe").map_partitions(
                each, *collections, meta=like, enforce_metadata=False
            )
        leaf = dask_module("delayed").delayed(partial(_on_piece, self.recipe, job), pure=False)
        pieces = [leaf(k, *own) for k, own in enumerate(self.partitions.delayed())]
        if like is not None:
            return dask_module("dataframe").from_delayed(
                pieces, like, self.whole.divisions, verify_meta=False
            )
        array, shape = dask_module("array"), () if width is None else (width,)
        sized = zip(pieces, self.n_kept, strict=True)
        return array.concatenate([array.from_delayed(p, (n, *shape), float) for p, n in sized])


def empty_like(frame: Any, width: int | None, columns: Any) -> Any:
    """No rows of what values for a Dask frame's rows would be. None for a Dask array."""
    if not hasattr(frame, "columns"):
        return None
    index = dask_module("dataframe.utils").make_meta(frame).index
    return pd.Series([], index, float) if width is None else pd.DataFrame([], index, columns, float)


def column(whole: Any, values: Any, name: str) -> Any:
    """A Dask collection with the partitions of `whole`, from a column's name or the values."""
    names = getattr(whole, "columns", None)
    if isinstance(values, str):
        if names is None or values not in names:
            hint = checks.suggestion(values, [] if names is None else names)
            raise ValueError(f"{name}={values!r} is not a column of the data.{hint}")
        return whole[values]
    if names is None and not np.isnan(whole.shape[0]) and not hasattr(values, "divisions"):
        array = dask_module("array").asarray(values if is_dask(values) else np.asarray(values))
        if array.shape[:1] != whole.shape[:1]:
            raise ValueError(f"{name} has shape {array.shape}, but exog has {len(whole)} rows.")
        return array.rechunk((whole.chunks[0], *array.shape[1:]))
    if not is_dask(values):
        raise TypeError(f"With Dask data, {name} must be a column's name or a Dask collection.")
    return values


def _predict(predict: Callable[[Any], Any], like: Any, shape: tuple[int, ...], part: Any) -> Any:
    values = np.asarray(predict(part)) if len(part) else np.empty((0, *shape))
    return values if like is None else labelled(values, part.index, like)


def lazy_predictions(
    predict: Callable[[Any], Any], new: Any, width: int | None, columns: Any
) -> Any:
    """Apply an in-memory `predict` to each partition of new data."""
    like, shape = empty_like(new, width, columns), () if width is None else (width,)
    each = partial(_predict, predict, like, shape)
    if like is not None:
        return new.map_partitions(each, meta=like, enforce_metadata=False)
    new = (new[:, None] if new.ndim == 1 else new).rechunk({1: -1})
    if width is None:
        return new.map_blocks(each, drop_axis=1, meta=np.empty(0))
    return new.map_blocks(each, chunks=(new.chunks[0], shape), meta=np.empty((0, 0)))
