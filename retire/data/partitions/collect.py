"""Brings a random sample of partitioned rows into memory, with their variables and labels."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from retire.data.dataset import Dataset
from retire.data.frames import to_frame
from retire.data.partitions.folds import Assigned
from retire.data.partitions.rows import Recipe, column, labels_of
from retire.data.rows import Rows


def _chosen(
    recipe: Recipe, name: str, cut: float, folds: Any, has_frame: bool, number: int, *pieces: Any
) -> list[tuple[Any, ...]]:
    piece, rest = recipe(number, *pieces)
    block, labels = piece.block(), labels_of(name, piece, rest)
    if folds is not None:
        labels = [pd.Series(folds(block))]
    is_chosen = np.random.default_rng(number).random(len(block.endog)) < cut
    frame = to_frame(pieces[0], "data")[0][piece.in_use][is_chosen] if has_frame else None
    found = block.subset(is_chosen), frame, labels[0][is_chosen] if labels else None
    return [found] if is_chosen.any() else []


def collected(
    data: Dataset, name: str, values: Any, folded: Assigned | None = None
) -> tuple[Dataset, Any]:
    """As many rows as the survey's sample has, and their `values` or else any folds."""
    rows = data.source
    assert rows is not None
    partitions, has_frame = rows.partitions, data.encoder.formula_encoder is not None
    if values is not None:
        if isinstance(values, list | tuple) or (own := column(rows.whole, values, name)).ndim != 1:
            raise ValueError(f"On Dask data, {name} must be one column.")
        partitions = partitions.beside(name, own)
    cut, assign = rows.survey.sampled.cut, folded and folded.assign
    found = partitions.reduce(partial(_chosen, rows.recipe, name, cut, assign, has_frame))
    blocks, frames, labels = zip(*found, strict=True)
    endog, exog, weights = (
        np.concatenate([getattr(block, field) for block in blocks])
        for field in ("endog", "exog", "weights")
    )
    frame = pd.concat(frames, ignore_index=True) if has_frame else None
    sample = replace(
        data,
        endog=endog,
        exog=exog,
        weights=weights if data.is_weighted else None,
        rows=Rows(len(endog), pd.RangeIndex(len(endog)), frame),
        known_constant=(data.constant, data.k_constant),
        source=None,
    )
    if labels[0] is None:
        return sample, None
    joined = pd.concat(labels, ignore_index=True)
    return sample, joined.to_numpy() if folded else joined
