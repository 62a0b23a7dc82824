"""From Dask frames and arrays to a `Dataset` that has their description but none of their rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from retire import limits
from retire._typing import Floats
from retire.data import arrays, precision, smooths
from retire.data.dataset import Dataset
from retire.data.encoding import ArrayEncoder, Encoder
from retire.data.formula import build
from retire.data.formula.encoder import FormulaEncoder
from retire.data.formula.engines import active_engine
from retire.data.formula.factors import Factor, not_by_partition
from retire.data.formula.inputs import Inputs
from retire.data.formula.matrix import Block, CodedTerm
from retire.data.frames import check_unique, numeric_array, to_frame
from retire.data.partitions import tallies, terms, transforms
from retire.data.partitions.graph import Partitions, dask_module, is_dask
from retire.data.partitions.rows import POSITIONS, PartitionedRows, Recipe, column, per_row
from retire.data.rows import Rows
from retire.design.matrices import is_sparse
from retire.design.partitioned.survey import Survey

_SQUARES = 10  # p x p matrices that the client holds at once


@dataclass(frozen=True)
class _FormulaReader:
    response: FormulaEncoder
    regressors: Encoder

    def __call__(self, number: int, frame: pd.DataFrame) -> tuple[Floats, Floats, pd.Index]:
        return self.response.matrix(frame)[0][:, 0], self.regressors.matrix(frame)[0], frame.index


@dataclass(frozen=True)
class _ArrayReader:
    starts: Sequence[float]  # of the partitions, NaN if unknown

    def __call__(self, number: int, exog: Any, endog: Any) -> tuple[Floats, Floats, pd.Index]:
        if is_sparse(exog):
            raise ValueError(
                "Sparse blocks are not available with Dask data. Make exog's blocks dense."
            )
        start = 0 if np.isnan(self.starts[number]) else int(self.starts[number])
        index = getattr(exog, "index", pd.RangeIndex(start, start + len(exog), name=POSITIONS))
        response = numeric_array(per_row(endog, index, "endog"), "endog").reshape(len(index))
        return response, numeric_array(exog, "exog"), index


def from_arrays(endog: Any, exog: Any, weights: Any, missing: str) -> Dataset:
    if not is_dask(exog) and (hasattr(endog, "divisions") or not isinstance(exog, np.ndarray)):
        raise TypeError(
            "endog is Dask data, but exog is in memory. Pass endog.compute(), or take both from "
            "one Dask frame."
        )
    if hasattr(exog, "divisions"):
        exog = exog.to_frame(exog.name or "x1") if exog.ndim == 1 else exog
        check_unique(exog.columns, "exog")
        starts, names = np.full(exog.npartitions, np.nan), list(exog.columns)
    else:
        exog = dask_module("array").asarray(exog)
        if exog.ndim not in (1, 2):
            raise ValueError(f"exog must have shape (rows, columns), not {exog.shape}.")
        exog = (exog[:, None] if exog.ndim == 1 else exog).rechunk({1: -1})
        starts, names = np.cumsum([0, *exog.chunks[0]]), [f"x{j + 1}" for j in range(exog.shape[1])]
    response, named = column(exog, endog, "endog"), hasattr(exog, "columns")
    if response.ndim > 1 and response.shape[1:] != (1,):
        raise ValueError(f"endog must have one value per row, not shape {response.shape}.")
    label = response.name if hasattr(response, "divisions") and response.ndim == 1 else None
    empty = Dataset(
        endog=np.empty(0),
        exog=np.empty((0, len(names))),
        weights=None if weights is None else np.empty(0),
        endog_name="y" if label is None else label,
        names=names,
        rows=Rows(0, pd.RangeIndex(0) if named else None),
        encoder=ArrayEncoder(names, named),
    )
    partitions = Partitions.of(exog).beside("endog", response)
    if weights is not None:
        partitions = partitions.beside("weights", column(exog, weights, "weights"))
    recipe = Recipe(_ArrayReader(starts.tolist()), 2, weights is not None)
    data, n_dropped = _surveyed(empty, exog, partitions, recipe, missing)
    if not named:
        names = arrays.default_names(len(names), data.constant)
    assert data.source is not None
    dtypes = exog.dtypes if named else [exog.dtype]
    data = replace(
        data,
        precision=precision.or_none(precision.of_values(data.source.survey.sample[:, :-1], dtypes)),
    )
    return replace(data, names=names, encoder=ArrayEncoder(names, named), n_dropped=n_dropped)


def from_formula(
    formula: str, data: Any, drop_cols: Any, weights: Any, missing: str, scope: Mapping[str, Any]
) -> Dataset:
    if not (isinstance(formula, str) and hasattr(data, "columns")):
        raise TypeError("With Dask, formula must be a string and data a Dask DataFrame.")
    engine, blank = active_engine(), dask_module("dataframe.utils").make_meta(data)
    frame = to_frame(blank, "data")[0]
    check_unique(frame.columns, "data")
    inputs = Inputs(Rows(0, frame.index, frame), {}, scope, engine)
    parsed = build.parse(formula, inputs, engine, [weights] if isinstance(weights, str) else [])
    used = sorted({j for term in (*parsed.left, *parsed.right) for j in term.atoms})
    factors = [inputs.factor(parsed.atoms[j]) for j in used]
    needed = {name for factor in factors for name in factor.variables}
    for factor in factors:
        if not set(factor.variables) <= set(frame.columns):
            raise not_by_partition(factor.name, "it reads a variable from outside the frame")

    read = [name for name in data.columns if str(name) in needed]
    partitions = Partitions.of(data if len(read) == len(data.columns) else data[read])
    if weights is not None:
        partitions = partitions.beside("weights", column(data, weights, "weights"))
    factors = transforms.learnt(factors, partitions, engine)
    leaf, merge = (partial(each, factors, engine.label) for each in (terms.witness, terms.merged))
    found = partitions.reduce(leaf, merge=merge)
    if found is None:
        raise ValueError("The data has no rows to fit.")
    rows, n_dropped = found

    # The formula is coded on the witnesses, as on any frame. Its unused columns only hold places.
    known = {parsed.atoms[j].identity: factor for j, factor in zip(used, factors, strict=True)}
    own_weights = rows[terms.WEIGHTS].to_numpy() if weights is not None else None
    whole = rows.reindex(columns=frame.columns)
    inputs = Inputs(Rows(len(whole), whole.index, whole), {}, scope, engine, known)
    calls = {
        term.call.name: [used.index(j) for j in term.atoms]
        for term in parsed.right
        if term.call and term.call.kind.needs_rows
    }
    counted = tallies.of_calls(calls, factors, engine.label, partitions)
    local = build.from_parsed(formula, parsed, inputs, drop_cols, own_weights, missing, counted)
    smooths.check_constants(local)
    left = [known[parsed.atoms[j].identity] for j in parsed.left[0].atoms]
    reader = _FormulaReader(_response(formula, left, parsed.left[0].scale, inputs), local.encoder)
    empty = replace(local.without_data(), known_constant=None, n_dropped=n_dropped)
    return _surveyed(empty, data, partitions, Recipe(reader, 1, weights is not None), "drop")[0]


def _response(formula: str, factors: list[Factor], scale: float, inputs: Inputs) -> FormulaEncoder:
    product = CodedTerm("y", 1, (Block(tuple((k, None) for k in range(len(factors))), scale),))
    variables = dict(inputs.sample(factors).variables)
    return FormulaEncoder(formula, active_engine().label, variables, factors, [product])


def _survey(
    empty: Dataset, recipe: Recipe, missing: str, count: int, number: int, *pieces: Any
) -> Any:
    piece = recipe(number, *pieces)[0]
    rows = piece.complete if missing == "drop" else np.ones(len(piece.endog), dtype=bool)
    if rows.any():
        index, weights = piece.index[rows], piece.weights[rows]
        own = replace(empty, endog=piece.endog[rows], exog=piece.exog[rows], weights=weights)
        arrays.check_values(replace(own, rows=Rows(len(index), index)), missing)
        arrays.refuse_negative(weights, index)
    n_kept = int(piece.complete.sum())
    return Survey.of(piece.block(), count), [n_kept], len(rows) - n_kept, [piece.checksum[0]]


def _surveyed(
    empty: Dataset, whole: Any, partitions: Partitions, recipe: Recipe, missing: str
) -> tuple[Dataset, int]:
    """With its rows, after a pass that checks them. Also count the incomplete ones."""
    limits.check_memory(
        _SQUARES * len(empty.names) ** 2,
        f"Dask data with {len(empty.names):,} columns",
        "Use fewer, or fit the rows in memory, where a sparse design may have any number.",
    )
    survey, n_kept, n_dropped, checksums = partitions.reduce(
        partial(_survey, empty, recipe, missing, len(partitions))
    )
    if survey is None:
        raise ValueError("The data has no rows to fit: none is complete and has a positive weight.")
    recipe = replace(recipe, checksums=np.array(checksums))
    source = PartitionedRows(whole, partitions, recipe, survey, tuple(n_kept))
    return replace(empty, source=source), n_dropped
