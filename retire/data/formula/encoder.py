"""What a formula learnt from its data, and the matrix that it makes of new data."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from retire import checks, limits
from retire._typing import Floats, Mask
from retire.data.encoding import require_columns
from retire.data.formula import cautions
from retire.data.formula.engines import ENGINES
from retire.data.formula.evaluation import Values
from retire.data.formula.factors import (
    Factor,
    check_finite,
    check_rowwise,
    evaluate_all,
    fingerprint,
    level_codes,
)
from retire.data.formula.matrix import CodedTerm, assemble, contrast_matrix
from retire.data.formula.variables import Sample, Variable
from retire.data.frames import check_unique, to_frame, with_index_levels
from retire.design.matrices import DesignMatrix, canonical, is_sparse
from retire.objective.roughness import Roughness


@dataclass(frozen=True)
class FormulaEncoder:
    formula: str
    engine: str
    variables: dict[str, Variable]
    factors: list[Factor]
    terms: list[CodedTerm]
    is_sparse: bool = False

    @property
    def formula_encoder(self) -> "FormulaEncoder":
        return self

    @property
    def width(self) -> int:
        return sum(term.width for term in self.terms)

    def term_columns(self) -> dict[Hashable, list[int]]:
        columns: dict[Hashable, list[int]] = {}
        start = 0
        for term in self.terms:
            parts = [part for block in term.blocks for part in block.parts]
            if parts and (run := self.factors[parts[0][0]].run):
                columns.update({name: [start + j] for j, name in enumerate(run)})
            else:
                columns.setdefault(term.name, []).extend(range(start, start + term.width))
            start += term.width
        return {name: found for name, found in columns.items() if found}

    def level_coding(self, term: Hashable) -> tuple[list[Any], Floats] | None:
        parts = [p for t in self.terms if t.name == term for b in t.blocks for p in b.parts]
        if len(parts) != 1 or (levels := self.factors[parts[0][0]].levels) is None:
            return None
        rows = np.zeros((len(levels), self.width))
        rows[:, self.term_columns().get(term, [])] = contrast_matrix(parts[0][1])
        return levels, rows

    def axes(self) -> dict[str, list[Any]]:
        """For each term that has any, its `Expansion.axes`."""
        found = {term.name: term.expansion.axes() for term in self.terms if term.expansion}
        return {name: axes for name, axes in found.items() if axes}

    def roughness(self) -> Roughness | None:
        found = [term.expansion.roughness() if term.expansion else None for term in self.terms]
        if not any(found):
            return None
        pairs = zip(found, self.terms, strict=True)
        return Roughness.joined([own or Roughness.none(term.width) for own, term in pairs])

    def without_data(self) -> "FormulaEncoder":
        variables = {name: replace(each, values=None) for name, each in self.variables.items()}
        return replace(self, variables=variables)

    def matrix(self, data: Any) -> tuple[DesignMatrix, pd.Index | None]:
        sample = self.sample(data)
        n, index = len(sample), sample.frame.index
        remedy = "Predict for fewer rows at a time."
        if not self.is_sparse:
            subject = f"exog, with {n:,} rows and {self.width:,} columns,"
            limits.check_memory(n * self.width, subject, remedy)
        if n == 0:
            return np.empty((0, self.width)), index
        found = evaluate_all(self.factors, sample, ENGINES[self.engine])
        present = ~np.logical_or.reduce([np.zeros(n, dtype=bool), *(v.missing for v in found)])
        if not present.any():
            return _with_gaps(self._zeros(n), ~present), index
        columns: list[Any] = []
        usable = present.copy()
        for factor, values in zip(self.factors, found, strict=True):
            if factor.fingerprint is not None and factor.fingerprint != fingerprint(factor, sample):
                cautions.warn_of_relearning(factor)
            check_finite(factor, values, present, sample)
            if factor.levels is None:
                columns.append(_numbers(factor, values))
            else:
                columns.append(level_codes(factor, values, present, index))
                usable &= columns[-1] >= 0
        for term in self.terms:
            if term.expansion and (
                said := term.expansion.caution([columns[k] for k in term.arguments])
            ):
                checks.warn(f"The term {term.name!r} {said}")
        with np.errstate(all="ignore"):
            matrix = assemble(self.terms, columns, n, self.is_sparse)
        return _with_gaps(matrix, ~usable), index

    def check_rowwise(self, data: Any) -> None:
        """Refuse a term that a part of the rows cannot give."""
        if not all(factor.is_column for factor in self.factors):
            sample = self.sample(data)
            check_rowwise(
                self.factors, evaluate_all(self.factors, sample, ENGINES[self.engine]), sample
            )

    def _zeros(self, n: int) -> DesignMatrix:
        return (sparse.csr_array if self.is_sparse else np.zeros)((n, self.width))

    def factor_values(self, position: int, data: Any) -> Any:
        """One factor on new data: its floats, or its labels."""
        factor, sample = self.factors[position], self.sample(data)
        (values,) = evaluate_all([factor], sample, ENGINES[self.engine])
        if factor.levels is None:
            return _numbers(factor, values)
        codes = level_codes(factor, values, ~values.missing, sample.frame.index)
        return pd.Series([*factor.levels, None], dtype=object).to_numpy()[codes]

    def sample(self, data: Any) -> Sample:
        """New data, ready for the factors."""
        needed = [*self.variables, *(name for factor in self.factors for name in factor.run)]
        wanted = {*needed, *(variable.alias for variable in self.variables.values())}
        if isinstance(data, pd.Series):
            data = data.to_frame() if data.name in wanted else data.to_frame().T
        frame, matrices = to_frame(data, "exog")
        frame = with_index_levels(frame, needed)
        given = frame.columns.tolist()
        check_unique([name for name in given if name in wanted], "exog")
        extras = {
            name: values
            for name, variable in self.variables.items()
            if (values := _outside(variable, frame, matrices)) is not None
        }
        require_columns(needed, {*given, *extras})
        return Sample(frame, extras, self.variables, "the new data")


def _with_gaps(matrix: DesignMatrix, gaps: Mask) -> DesignMatrix:
    """These rows become NaN: in a sparse matrix, in their first column alone."""
    if not is_sparse(matrix):
        matrix[gaps] = np.nan
        return matrix
    matrix.data[np.repeat(gaps, np.diff(matrix.indptr))] = 0
    rows = np.flatnonzero(gaps)
    marks = sparse.coo_array((np.full(len(rows), np.nan), (rows, 0 * rows)), matrix.shape)
    return canonical(matrix + marks)


def _outside(variable: Variable, frame: pd.DataFrame, matrices: Mapping[str, Any]) -> Any:
    """A variable's values, if new data gives them other than as a column of its name."""
    if variable.name in matrices:
        return matrices[variable.name]
    if variable.name in frame.columns:
        return None
    if variable.alias in frame.columns:
        return frame[variable.alias]
    stored = variable.values
    if stored is None or not stored.index.equals(frame.index):
        return None
    return stored


def _numbers(factor: Factor, values: Values) -> Floats:
    try:
        return values.numbers()
    except (TypeError, ValueError):
        raise ValueError(f"{factor.subject} must be numeric, as it was in the fit.") from None
