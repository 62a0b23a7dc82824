"""The data that a model holds, and all that results need of it."""

import hashlib
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from retire import checks
from retire._typing import Codes, Floats, Indices, Mask
from retire.data.absorbed import Absorbed
from retire.data.encoding import ArrayEncoder, Encoder, SubsetEncoder
from retire.data.partitions.graph import is_dask
from retire.data.partitions.rows import PartitionedRows, lazy_predictions
from retire.data.rows import Rows, take
from retire.data.smooths import SmoothPart, overlap, parts_of
from retire.design.absorbed.levels import rank
from retire.design.choice import redundant_columns
from retire.design.matrices import DesignMatrix, find, is_sparse, stored, with_columns
from retire.design.partitioned.problem import PartitionedProblem
from retire.design.problem import Problem
from retire.design.span import constant_column, spanning_weights
from retire.objective import Objective
from retire.objective.loss import Loss
from retire.objective.roughness import Roughness

_DIGEST_ROWS = 8


@dataclass(frozen=True, eq=False)
class Dataset:
    """Finite float64 arrays, their names, and where they came from. It never changes.

    `collinear` names the columns dropped as redundant. `known_constant` holds `constant` and
    `k_constant` where they cannot be found from the rows. With a `source`, the rows stay there, and
    the arrays are empty. `precision` is that of any columns that came with fewer digits than these.
    """

    endog: Floats
    exog: DesignMatrix
    weights: Floats | None
    endog_name: Hashable
    names: list[Hashable]
    rows: Rows
    encoder: Encoder
    n_dropped: int = 0
    collinear: tuple[Hashable, ...] = ()
    hasconst: bool | None = None
    known_constant: tuple[int, int] | None = None
    absorbed: Absorbed | None = None
    source: PartitionedRows | None = None
    precision: Floats | None = None

    @property
    def has_rows(self) -> bool:
        return len(self.endog) > 0

    @property
    def has_data(self) -> bool:
        return self.has_rows or self.source is not None

    @property
    def is_weighted(self) -> bool:
        return self.weights is not None

    @cached_property
    def labels(self) -> pd.Index | None:
        """The rows' labels, or None for plain arrays."""
        return self.rows.labels

    @cached_property
    def rows_in_use(self) -> Indices | None:
        """The rows with a positive weight, or None for all."""
        return None if self.weights is None or self.weights.all() else np.flatnonzero(self.weights)

    @property
    def nobs(self) -> int:
        if self.source:
            return self.source.survey.n
        return len(self.endog if self.rows_in_use is None else self.rows_in_use)

    @cached_property
    def constant(self) -> int:
        """The constant column, or -1."""
        if self.known_constant:
            return self.known_constant[0]
        if self.hasconst is False or self.absorbed:
            return -1
        if self.source:
            return self.source.survey.constant
        return constant_column(self.exog, self.rows_in_use)

    @cached_property
    def span(self) -> Floats | None:
        """Without a constant column, the weights with which the columns sum to one."""
        if self.constant >= 0 or self.hasconst is False or self.absorbed:
            return None
        return (
            self.source.survey.span
            if self.source
            else spanning_weights(self.exog, self.rows_in_use)
        )

    @property
    def k_constant(self) -> int:
        if self.known_constant:
            return self.known_constant[1]
        if self.absorbed:
            return 1
        if self.hasconst is not None:
            return int(self.hasconst)
        return int(self.constant >= 0 or self.span is not None)

    @property
    def n_coefficients(self) -> int:
        """The columns, and the absorbed levels as they count against the degrees of freedom."""
        return len(self.names) + (
            rank(self.absorbed.sizes, self.absorbed.links) if self.absorbed else 0
        )

    @cached_property
    def roughness(self) -> Roughness | None:
        return self.encoder.roughness()

    @cached_property
    def smooths(self) -> list[SmoothPart]:
        return parts_of(self.encoder.formula_encoder, self.names)

    def problem(self, loss: Loss, gamma: float | str) -> Problem:
        objective = Objective(loss, gamma, roughness=self.roughness)
        if source := self.source:
            return PartitionedProblem(
                constant=self.constant,
                n_slopes=len(self.names) - self.k_constant,
                objective=objective,
                span=self.span,
                precision=self.precision,
                **PartitionedProblem.fields_of(source, source.survey, source.profile),
            )
        self.require_rows()
        weights = None if self.weights is None else take(self.weights, self.rows_in_use)
        if weights is not None:
            weights = None if weights.min() == weights.max() else weights / weights.max()
        absorbed = self.absorbed
        n_dummies = rank(absorbed.sizes, absorbed.links) if absorbed else 0
        return Problem(
            exog=self.exog,
            endog=take(self.endog, self.rows_in_use),
            weights=weights,
            rows=self.rows_in_use,
            constant=self.constant,
            n_slopes=len(self.names) + n_dummies - self.k_constant,
            objective=objective,
            span=self.span,
            precision=self.precision,
            levels=absorbed.of_rows(self.rows_in_use) if absorbed else None,
        )

    def require_rows(self) -> None:
        if not self.has_data:
            raise ValueError(
                "This needs the data, which remove_data() has removed, or which stayed on Dask "
                "when the result was saved. Fit again."
            )

    def digest(self) -> bytes:
        """Of a few rows of `exog`, which may be the caller's own array, to notice edits by."""
        if is_sparse(self.exog):  # which is always a copy
            return b""
        sample = self.exog[:: max(len(self.exog) // _DIGEST_ROWS, 1)]
        return hashlib.sha1(sample.tobytes(), usedforsecurity=False).digest()

    def matrix(self, exog: Any, transform: bool) -> tuple[DesignMatrix, pd.Index | None]:
        """The design matrix and index of new data, or for None this data's own."""
        if is_dask(exog):
            raise TypeError("Only predict takes Dask data. Pass a few rows, such as data.head().")
        if exog is None:
            self.require_rows()
            if self.source:
                raise ValueError(
                    "Predicting every row at once needs the rows in memory, and so does not take "
                    "Dask data. Pass exog, as a pandas frame such as data.head()."
                )
            return self.exog, self.labels
        is_raw = transform or self.encoder.formula_encoder is None
        matrix, index = (self.encoder if is_raw else ArrayEncoder(self.names, True)).matrix(exog)
        if np.isinf(stored(matrix)).any():
            rows, counts = find(matrix, np.isinf)
            name, at = self.names[np.argmax(counts > 0)], np.flatnonzero(rows)
            raise ValueError(
                f"The new data gives infinite values (inf) in column {name!r}, in "
                f"{checks.rows(at if index is None else index[at])}. Fix or drop them."
            )
        return matrix, index

    def fitted(self, params: Floats, effects: Floats | None) -> Floats:
        """In every row, for (p,) or (p, m) coefficients and their absorbed effects."""
        values = self.exog @ params
        if self.absorbed and effects is not None:
            for codes in self.absorbed.codes.T:
                values += effects[codes]
        return values

    def predict(
        self,
        params: Floats,
        exog: Any,
        transform: bool,
        columns: Any = None,
        *,
        effects: Floats | None = None,
        absorb: Any = None,
    ) -> Any:
        """The fitted values with their labels, or the predictions for new data."""
        if absorb is not None and (exog is None or not self.absorbed):
            raise ValueError("absorb labels the rows of exog, for a model with absorbed effects.")
        width = None if params.ndim == 1 else params.shape[1]
        if exog is None and self.source:
            return self.source.lazy(lambda piece: piece.exog @ params, width, columns)
        if is_dask(exog):
            if absorb is not None:
                raise ValueError("With Dask data, the absorbed factors must be columns of exog.")
            each = partial(self.without_data().predict_part, params, effects, transform)
            return lazy_predictions(each, exog, width, columns)
        matrix, index = self.matrix(exog, transform)
        if exog is None:
            values = self.fitted(params, effects)
        else:
            values, complete = matrix @ params, ~find(matrix, np.isnan)[0]
            values[~complete] = np.nan  # even where its coefficient is zero
            if self.absorbed and effects is not None:
                codes, known = self.level_codes(exog, transform, absorb, index, complete)
                values += effects[codes].sum(axis=1)
                values[~known] = np.nan
        if index is None:
            return values
        return (
            pd.Series(values, index) if values.ndim == 1 else pd.DataFrame(values, index, columns)
        )

    def level_codes(
        self, exog: Any, transform: bool, absorb: Any, index: pd.Index | None, wanted: Mask
    ) -> tuple[Codes, Mask]:
        """The absorbed levels of new rows or for None this data's own, and where they are known."""
        assert self.absorbed is not None
        if exog is None:
            return self.absorbed.codes, wanted
        raw = exog if transform or not self.absorbed.reader else None
        return self.absorbed.codes_in(raw, absorb, Rows(len(wanted), index), wanted)

    def predict_part(
        self, params: Floats, effects: Floats | None, transform: bool, part: Any
    ) -> Any:
        """For one partition of new data."""
        reader = self.absorbed and self.absorbed.reader
        for encoder in self.encoder.formula_encoder, getattr(reader, "encoder", None):
            if encoder and transform:
                encoder.check_rowwise(part)
        return self.predict(params, part, transform, effects=effects)

    def resid(self, params: Floats, effects: Floats | None, is_exact: bool) -> Any:
        """Labelled like the data, and lazy if that is. An exact fit's are zero where it fits."""
        if self.source:
            return self.source.lazy(
                lambda rows: (rows.endog - rows.exog @ params) * ~(is_exact & rows.in_use),
                None,
                None,
            )
        resid = self.endog - self.fitted(params, effects)
        if is_exact:
            resid[slice(None) if self.rows_in_use is None else self.rows_in_use] = 0
        return self.by_row(resid)

    def clusters(self, values: Any) -> tuple[Any, ...] | None:
        """Ways of clustering whose labels stay with partitioned rows, or None for local rows."""
        return self.source.clusters(values) if self.source else None

    def by_row(self, values: Floats) -> Any:
        return values if self.labels is None else pd.Series(values, self.labels)

    def by_term(self, values: Floats, columns: Any = None) -> Any:
        """A copy of (p,) or (p, m) values, labelled if the data was."""
        if self.labels is None:
            return values.copy()
        if values.ndim == 1:
            return pd.Series(values, pd.Index(self.names), copy=True)
        return pd.DataFrame(values, pd.Index(self.names), columns, copy=True)

    def labels_at(self, sampled: Indices) -> pd.Index | Indices:
        """The labels, or positions in the user's arrays, of these among the rows in use."""
        if self.source:
            return self.source.labels_at(sampled)
        return self.rows.labels_at(
            sampled if self.rows_in_use is None else self.rows_in_use[sampled]
        )

    def row_names(self, chosen: Mask) -> str:
        return checks.rows(self.rows.labels_at(np.flatnonzero(chosen)))

    def with_rows(self, keep: Indices, n_missing: int) -> "Dataset":
        """Only these rows. Of the others, `n_missing` go for missing values."""
        return replace(
            self,
            endog=self.endog[keep],
            exog=self.exog[keep],
            weights=None if self.weights is None else self.weights[keep],
            rows=replace(self.rows, kept=keep if self.rows.kept is None else self.rows.kept[keep]),
            n_dropped=self.n_dropped + n_missing,
        )

    def with_columns(self, columns: Sequence[int]) -> "Dataset":
        names = [self.names[j] for j in columns]
        own = ArrayEncoder(names, named=getattr(self.encoder, "named", True))
        return replace(
            self,
            exog=with_columns(self.exog, columns),
            names=names,
            encoder=SubsetEncoder.of(self.encoder, columns, own),
            known_constant=None,
            precision=None if self.precision is None else self.precision[list(columns)],
            source=self.source and self.source.with_columns(columns),
        )

    def moved_reference(self, redundant: Sequence[int]) -> str:
        """Advice, if leaving out these columns would change a reference that a term names."""
        for term, columns in self.encoder.term_columns().items():
            named = re.search(
                r"C\(([^,()]+), *(?:contr\.t|T)reatment\((?:\w+ *= *)?([^()]+)\)\)", str(term)
            )
            lost = [self.names[j] for j in columns if j in redundant]
            if named and lost and len(lost) < len(columns) and named[0] != term:
                other = str(term).replace(named[0], "").strip(":")
                return (
                    f"In {term!r}, leaving out {checks.listing(lost)} makes that the reference, "
                    f"and not {named[2]}. Write i({named[1]}, {other}, ref={named[2]}) instead."
                )
        return ""

    def without_collinear(self, loss: Loss) -> "Dataset":
        redundant = redundant_columns(self.problem(loss, np.inf))
        if redundant and len(redundant) == len(self.names):
            cause = "absorbed by the effects" if self.absorbed else "all zeros"
            raise ValueError(f"The model has no columns: {checks.listing(self.names)} is {cause}.")
        if not redundant:
            return self
        if advice := overlap(self.smooths, self.names, redundant):
            raise ValueError(f"collinear='drop' cannot drop part of a smooth. {advice}")
        if advice := self.moved_reference(redundant):
            checks.warn(advice)
        narrow = self.with_columns(np.delete(np.arange(len(self.names)), redundant).tolist())
        return replace(narrow, collinear=tuple(self.names[j] for j in redundant))

    def without_data(self) -> "Dataset":
        return replace(
            self,
            endog=np.empty(0),
            exog=np.empty((0, len(self.names))),
            weights=np.empty(0) if self.is_weighted else None,
            rows=Rows(0, None if self.rows.index is None else pd.RangeIndex(0)),
            encoder=self.encoder.without_data(),
            known_constant=(self.constant, self.k_constant),
            absorbed=self.absorbed and self.absorbed.without_data(),
            source=None,
        )

    def portable(self) -> "Dataset":
        """What can be saved: partitioned rows stay where they are."""
        return self.without_data() if self.source else self
