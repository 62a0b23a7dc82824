"""From a formula and a frame to a `Dataset`."""

import itertools
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from retire import checks
from retire._typing import Floats, Mask
from retire.data import precision, smooths
from retire.data.absorbed import singletons
from retire.data.arrays import check_weights, finalize, read_weights, with_effects
from retire.data.dataset import Dataset
from retire.data.formula import bar, calls, cautions, syntax
from retire.data.formula.coding import Coder
from retire.data.formula.effects import Effects
from retire.data.formula.encoder import FormulaEncoder
from retire.data.formula.engines import Engine, Patsy, Specimen, active_engine
from retire.data.formula.evaluation import Values, evaluate, relearns
from retire.data.formula.expression import look_up
from retire.data.formula.factors import (
    Factor,
    check_finite,
    evaluate_all,
    fingerprint,
    level_codes,
    observed_levels,
)
from retire.data.formula.inputs import Inputs
from retire.data.formula.matrix import CodedTerm, assemble
from retire.data.formula.variables import NUMBERS, Sample
from retire.data.frames import (
    check_unique,
    numeric_column,
    polars_argument,
    to_frame,
    with_index_levels,
)
from retire.data.labels import Labels
from retire.data.rows import Rows, take

_LONG_RUN = 20  # columns; fewer gain nothing from being read together


def from_formula(
    formula: str,
    data: Any,
    subset: Any,
    drop_cols: Any,
    weights: Any,
    missing: str,
    scope: Mapping[str, Any],
    is_sparse: bool,
) -> Dataset:
    if not isinstance(formula, str):
        raise TypeError(f"formula must be a string, not {type(formula).__name__}.")
    reserved = [weights] if isinstance(weights, str) else []
    subset, weights = (
        polars_argument(subset, data, "subset"),
        polars_argument(weights, data, "weights"),
    )
    frame, matrices = to_frame(data, "data")
    check_unique(frame.columns, "data")
    from_index = _index_levels(formula, frame, scope)
    frame, reserved = with_index_levels(frame, from_index), reserved + from_index
    rows = Rows(len(frame), frame.index, frame.copy(deep=False)).select(subset)
    if rows.n_selected == 0:
        raise ValueError(f"The data has no rows to fit{'' if subset is None else ' in subset'}.")
    engine = active_engine()
    inputs = Inputs(rows, matrices, scope, engine)
    regression, after_bar = bar.split(formula, inputs, engine)
    effects = Effects.of(formula, after_bar, inputs, engine) if after_bar else None
    reserved += inputs.columns_read(atom for atoms in after_bar for atom in atoms)
    parsed = parse(regression, inputs, engine, reserved)
    weights, labels = read_weights(weights, rows), effects.labels if effects else []
    dataset, n_singletons = _build(
        formula, parsed, inputs, rows, weights, labels, missing, engine, is_sparse or None, {}
    )
    dataset = finalize(_without(dataset, drop_cols), missing, has_effects=effects is not None)
    if effects is None:
        smooths.check_constants(dataset)
        return dataset
    return with_effects(dataset, labels, missing, effects.reader, n_singletons)


def _index_levels(formula: str, frame: Any, scope: Mapping[str, Any]) -> list[str]:
    """Those that the formula names. The caller's variable wins, unless it cannot be a factor."""
    found = []
    for name in frame.index.names:
        if isinstance(name, str) and name in formula and name not in frame.columns:
            is_defined, value = look_up(scope, name)
            is_before_bar = re.search(rf"(?<!\w){re.escape(name)}(?!\w)", formula.partition("|")[0])
            if not is_defined or not (is_before_bar or np.ndim(value)):
                found.append(name)
    return found


def parse(formula: str, inputs: Inputs, engine: Engine, reserved: Sequence[str]) -> syntax.Parsed:
    """A dot leaves out the `reserved` columns."""
    try:
        parsed = syntax.parse(
            formula, inputs.columns, engine, lambda atoms: {*inputs.columns_read(atoms), *reserved}
        )
    except RecursionError:
        raise ValueError(f"The formula {formula[:80]!r} is nested too deeply.") from None
    return calls.with_calls(parsed, inputs)


def from_parsed(
    formula: str,
    parsed: syntax.Parsed,
    inputs: Inputs,
    drop_cols: Any,
    weights: Floats | None,
    missing: str,
    tallies: Mapping[str, pd.Series],
) -> Dataset:
    """A dense dataset without absorbed effects. A term learns from its tally, if it has one."""
    engine = active_engine()
    arguments: Any = inputs.rows, weights, [], missing, engine, False, tallies
    dataset = _build(formula, parsed, inputs, *arguments)[0]
    return finalize(_without(dataset, drop_cols), missing)


def _build(
    formula: str,
    parsed: syntax.Parsed,
    inputs: Inputs,
    rows: Rows,
    weights: Floats | None,
    absorbed: Sequence[Labels],
    missing: str,
    engine: Engine,
    is_sparse: bool | None,
    tallies: Mapping[str, pd.Series],
) -> tuple[Dataset, int]:
    """The dataset, and the number of singletons that it has left out. By default a term may ask to
    stay sparse."""
    _check_removals(parsed, inputs)
    if len(parsed.left) != 1 or not parsed.left[0].atoms:
        names = [":".join(parsed.atoms[j].name for j in term.atoms) or "1" for term in parsed.left]
        raise ValueError(
            f"The response must be one numeric column, not {checks.listing(names, 3)}."
        )
    factors, terms, alone = _regressors(parsed, inputs, engine)
    if absorbed:  # which hold the constant, so categories are coded as beside one
        terms = [syntax.Term(()), *(term for term in terms if term.atoms)]
    n_right = len(factors)
    factors += [inputs.factor(parsed.atoms[j]) for j in parsed.left[0].atoms]
    sample = inputs.sample(factors)
    found = _evaluate(factors, n_right, sample, engine)
    complete = _complete_rows(factors, found, weights, absorbed, sample, missing)
    for k, (factor, values) in enumerate(zip(factors, found, strict=True)):
        factors[k], found[k] = _learn(factor, values, sample, complete, engine)
        check_finite(factors[k], found[k], complete, sample)
    if weights is not None:
        check_weights(weights[complete], sample.frame.index[complete])
    fitted = complete if weights is None else complete & (weights > 0)
    is_single = singletons(absorbed, fitted) if absorbed else np.zeros_like(fitted)
    fitted = fitted & ~is_single

    specimens = []
    for k in range(n_right):
        factors[k], specimen = _with_levels(factors[k], found[k], fitted, engine)
        specimens.append(specimen)
    expansions = {
        term: calls.expansion(
            term.call,
            [(replace(factors[k], levels=specimens[k].levels), found[k]) for k in term.atoms],
            fitted,
            tallies.get(term.call.name),
            syntax.Term(()) in terms,
        )
        for term in terms
        if term.call
    }
    if is_sparse is None:
        wide = (len(each.names("")) > each.sparse_from for each in expansions.values())
        is_sparse = not absorbed and any(wide)
    coder = Coder(factors[:n_right], specimens, alone, engine, is_sparse)
    coded, names = coder.code(terms, int(complete.sum()), expansions)
    if absorbed:
        coded, names = coded[1:], names[1:]  # every ordering puts the intercept first

    columns, kept = [], complete & ~is_single
    for factor, values in zip(coder.factors, found, strict=False):
        if factor.levels is None:
            columns.append(values.rows)
        else:
            columns.append(level_codes(factor, values, fitted, sample.frame.index))
            kept &= columns[-1] >= 0  # a row of zero weight goes, if its level has no column
    positions = None if kept.all() else np.flatnonzero(kept)
    with np.errstate(over="ignore"):
        exog = assemble(
            coded, [take(column, positions) for column in columns], int(kept.sum()), is_sparse
        )
    needed = {name for factor in coder.factors for name in factor.variables}
    variables = {name: each for name, each in sample.variables.items() if name in needed}
    endog = parsed.left[0].scale * np.prod([v.numbers()[:, 0] for v in found[n_right:]], axis=0)
    dataset = Dataset(
        endog=take(endog, positions),
        exog=exog,
        weights=None if weights is None else take(weights, positions),
        endog_name=":".join(factor.name for factor in factors[n_right:]),
        names=list(names),
        rows=replace(rows, kept=positions),
        encoder=FormulaEncoder(formula, engine.label, variables, coder.factors, coded, is_sparse),
        n_dropped=int((~complete).sum()),
        precision=_precision(coded, coder.factors, found, sample),
    )
    return dataset, int(is_single.sum())


def _precision(
    terms: Sequence[CodedTerm], factors: Sequence[Factor], found: Sequence[Values], sample: Sample
) -> Floats | None:
    """A column is no more precise than the variables that it is computed from."""

    def of_variable(name: str) -> float:
        if sample.variables[name].kind not in ("float", "matrix"):
            return 0.0
        given = sample.extras[name] if name in sample.extras else sample.frame[name]
        values = np.asarray(sample[name]).reshape(len(sample), -1)
        return float(precision.of_values(values, [given.dtype]).max(initial=0))

    by_factor = [
        precision.of_values(values.rows, sample.frame.dtypes[list(factor.run)])
        if factor.run
        else max(map(of_variable, () if values.is_categorical else factor.variables), default=0.0)
        for factor, values in zip(factors, found, strict=False)
    ]
    by_term = [np.zeros(term.width) for term in terms]
    for term, own in zip(terms, by_term, strict=True):
        for k in {*term.arguments, *(k for block in term.blocks for k, _ in block.parts)}:
            np.maximum(own, by_factor[k], out=own)
    return precision.or_none(np.concatenate([np.zeros(0), *by_term]))


def _regressors(
    parsed: syntax.Parsed, inputs: Inputs, engine: Engine
) -> tuple[list[Factor], list[syntax.Term], dict[int, str]]:
    """The factors, the terms as products of them, and the names of main effects under a dot.

    Thousands of plain columns become one factor, so that each costs next to nothing.
    """
    mentions = Counter(atom for term in parsed.right for atom in term.atoms)

    def is_plain(term: syntax.Term) -> bool:
        if len(term.atoms) != 1 or term.scale != 1 or term.call or mentions[term.atoms[0]] > 1:
            return False
        atom = parsed.atoms[term.atoms[0]]
        goes_by_column = atom.name == atom.column or term.atoms[0] in parsed.dotted
        return goes_by_column and inputs.is_number(atom.column) and engine.ordering != "sort"

    factors: list[Factor] = []
    terms: list[syntax.Term] = []
    place: dict[int, int] = {}
    for are_plain, group in itertools.groupby(parsed.right, is_plain):
        neighbours = list(group)
        if are_plain and len(neighbours) >= _LONG_RUN:
            run = tuple(str(parsed.atoms[term.atoms[0]].column) for term in neighbours)
            terms.append(syntax.Term((len(factors),)))
            factors.append(Factor(f"{run[0]} + ... + {run[-1]}", None, run=run))
            continue
        for term in neighbours:
            for atom in term.atoms:
                if place.setdefault(atom, len(factors)) == len(factors):
                    factors.append(inputs.factor(parsed.atoms[atom]))
            terms.append(syntax.Term(tuple(map(place.__getitem__, term.atoms)), *term[1:]))
    alone = {
        k: str(parsed.atoms[atom].column) for atom, k in place.items() if atom in parsed.dotted
    }
    return factors, terms, alone


def _check_removals(parsed: syntax.Parsed, inputs: Inputs) -> None:
    """Under a dot, a misspelt removal would leave its column in the model."""
    used = {atom for term in (*parsed.left, *parsed.right) for atom in term.atoms}
    for position, atom in enumerate(parsed.atoms if parsed.dotted else ()):
        if position not in used and atom.column is None and atom.is_name:
            hint = checks.column_hint(atom.name, inputs.columns)
            raise ValueError(f"The formula removes {atom.name!r}, which is not a column.{hint}")


def _evaluate(
    factors: Sequence[Factor], n_right: int, sample: Sample, engine: Engine
) -> list[Values]:
    for factor in factors[n_right:]:
        if factor.column is not None and sample.variables[factor.column].kind not in (
            *NUMBERS,
            "matrix",
            "frame",
        ):
            numeric_column(sample[factor.column], f"The response {factor.column!r}")
    found = evaluate_all(factors, sample, engine)
    for factor, values in zip(factors[n_right:], found[n_right:], strict=True):
        labels = set(np.asarray(values.rows)[~values.missing]) if values.is_categorical else set()
        is_numeric = all(isinstance(label, bool | np.bool_) for label in labels)
        if not is_numeric or (not values.is_categorical and values.rows.shape[1] != 1):
            has = "categories" if values.is_categorical else f"{values.rows.shape[1]} columns"
            raise ValueError(
                f"The response must be one numeric column, but {factor.name!r} gives {has}."
            )
    return found


def _complete_rows(
    factors: Sequence[Factor],
    found: Sequence[Values],
    weights: Floats | None,
    absorbed: Sequence[Labels],
    sample: Sample,
    missing: str,
) -> Mask:
    gaps: dict[str, Mask] = {}
    for factor, values in zip(factors, found, strict=True):
        if factor.run and values.missing.any():
            gaps.update(zip(factor.run, np.isnan(values.rows).T, strict=True))
        else:
            gaps[factor.name] = values.missing
    gaps.update({str(labels.name): labels.codes < 0 for labels in absorbed})
    if weights is not None:
        gaps["the weights"] = np.isnan(weights)
    gaps = {name: rows for name, rows in gaps.items() if rows.any()}
    complete = ~np.logical_or.reduce([np.zeros(len(sample), dtype=bool), *gaps.values()])
    if not complete.any():
        counts = sorted(((int(rows.sum()), name) for name, rows in gaps.items()), reverse=True)
        void = [name for count, name in counts if count == len(sample)]
        if void:
            cause = f"{checks.listing(void)} has only missing values. Leave it out of the formula"
        else:
            worst = ", ".join(f"{name!r} ({count})" for count, name in counts[:5])
            cause = f"each has a missing value. Most are in {worst}. Leave some out of the formula"
        raise ValueError(f"The data has no rows to fit, because {cause}.")
    if gaps and missing != "drop":
        raise ValueError(
            f"There are missing values (NaN) in {checks.listing(gaps)}, in "
            f"{checks.rows(sample.frame.index[~complete])}. Fill them, or pass missing='drop'."
        )
    return complete


def _learn(
    factor: Factor, values: Values, sample: Sample, complete: Mask, engine: Engine
) -> tuple[Factor, Values]:
    """The factor with the states of its transforms, and its final values."""
    if factor.expression is None or values.trace is None:
        return factor, values
    cautions.check_evaluation(factor, values, sample)
    # patsy's transforms cannot skip a gap, so they learn from the rows of the fit.
    if values.trace.learnt_around_gaps and isinstance(engine, Patsy):
        values = evaluate(factor.name, factor.expression, sample, learn_on=complete)
    assert values.trace is not None
    expression = replace(factor.expression, states=values.trace.states)
    digest = fingerprint(factor, sample) if relearns(expression, sample, values) else None
    return replace(factor, expression=expression, fingerprint=digest), values


def _with_levels(
    factor: Factor, values: Values, fitted: Mask, engine: Engine
) -> tuple[Factor, Specimen]:
    if not values.is_categorical:
        width = values.rows.shape[1]
        return factor if width == 1 else replace(factor, width=width), Specimen(
            values.raw, None, width
        )
    levels, unfitted = observed_levels(values, fitted, engine)
    cautions.check_levels(factor, values, levels, int(fitted.sum()))
    return replace(factor, unfitted=tuple(unfitted)), Specimen(values.raw, levels, len(levels))


def _without(dataset: Dataset, drop_cols: Any) -> Dataset:
    check_unique(dataset.names, "The design")
    dropped = (
        [] if drop_cols is None else [drop_cols] if isinstance(drop_cols, str) else list(drop_cols)
    )
    unknown = [name for name in dropped if name not in dataset.names]
    if unknown:
        raise ValueError(
            f"drop_cols has {checks.listing(unknown)}, but the formula's columns are "
            f"{checks.listing(dataset.names)}."
        )
    if not dropped:
        return dataset
    narrow = dataset.with_columns(
        [j for j, name in enumerate(dataset.names) if name not in dropped]
    )
    _ = narrow.smooths  # which refuses a part of one
    return narrow
