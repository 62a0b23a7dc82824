"""The labels of a formula's absorbed factors, in the fit and in new data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import pandas as pd

from retire.data.formula import cautions
from retire.data.formula.encoder import FormulaEncoder
from retire.data.formula.engines import Engine
from retire.data.formula.evaluation import Values, evaluate, relearns
from retire.data.formula.factors import Factor, fingerprint
from retire.data.formula.inputs import Inputs
from retire.data.formula.spelling import Atom
from retire.data.formula.variables import Sample
from retire.data.labels import Labels


@dataclass(frozen=True)
class FormulaLabels:
    """`crossings` holds each absorbed factor's parts, as positions among the encoder's factors."""

    encoder: FormulaEncoder
    crossings: list[list[int]]

    def labels(self, data: Any) -> list[Labels]:
        sample = self.encoder.sample(data)
        parts = []
        for factor in self.encoder.factors:
            if factor.fingerprint is not None and factor.fingerprint != fingerprint(factor, sample):
                cautions.warn_of_relearning(factor)
            parts.append(_read(factor, sample)[0])
        return self.crossed(parts)

    def crossed(self, parts: Sequence[Labels]) -> list[Labels]:
        return [Labels.crossed([parts[k] for k in crossing]) for crossing in self.crossings]

    def without_data(self) -> "FormulaLabels":
        return replace(self, encoder=self.encoder.without_data())


class Effects(NamedTuple):
    labels: list[Labels]
    reader: FormulaLabels

    @classmethod
    def of(
        cls, formula: str, absorbed: Sequence[Sequence[Atom]], inputs: Inputs, engine: Engine
    ) -> "Effects":
        atoms = {atom.identity: atom for crossing in absorbed for atom in crossing}
        factors = [inputs.factor(atom) for atom in atoms.values()]
        computed = {name for factor in factors if factor.expression for name in factor.variables}
        sample = inputs.sample(factors, {f.column for f in factors if f.column} - computed)
        parts = []
        for k, factor in enumerate(factors):
            labels, values = _read(factor, sample)
            parts.append(labels.checked("The absorbed factor"))
            if factor.expression and values and values.trace:
                cautions.check_evaluation(factor, values, sample)
                learnt = replace(factor.expression, states=values.trace.states)
                digest = fingerprint(factor, sample) if relearns(learnt, sample, values) else None
                factors[k] = replace(factor, expression=learnt, fingerprint=digest)
        place = {identity: k for k, identity in enumerate(atoms)}
        reader = FormulaLabels(
            FormulaEncoder(formula, engine.label, dict(sample.variables), factors, []),
            [[place[atom.identity] for atom in crossing] for crossing in absorbed],
        )
        return cls(reader.crossed(parts), reader)


def _read(factor: Factor, sample: Sample) -> tuple[Labels, Values | None]:
    values = None
    if factor.expression is None:
        rows = sample[factor.variables[0]]
    else:
        values = evaluate(factor.name, factor.expression, sample)
        rows = values.rows
        if rows.shape[1:] == (1,):  # as evaluated, since floats would merge long integers
            is_whole = getattr(values.raw, "shape", ()) == (len(rows),)
            rows = values.raw if is_whole and values.raw.dtype.kind in "iuO" else rows[:, 0]
    if rows.ndim != 1:
        raise ValueError(f"The absorbed factor {factor.name!r} must have one label per row.")
    if values is not None and values.missing.any():
        rows = pd.Series(rows).astype(object).mask(values.missing)
    return Labels.of(factor.column or factor.name, rows), values
