"""From a formula and a frame to a `Dataset`."""

import inspect
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from retire import checks
from retire._typing import Floats, Indices
from retire.formula import syntax
from retire.formula.compat import Terms, Variables, active_engine, kept_rows
from retire.formula.dataset import Dataset, finalize, read_weights
from retire.formula.design import FormulaDesign, arrange, frame_of, input_kind
from retire.formula.frames import (
    check_unique,
    is_number_dtype,
    numeric_array,
    numeric_column,
    plain_column,
    to_frame,
    warn_if_numbers_as_text,
)
from retire.formula.rows import Rows, take


def caller_namespace(eval_env: Any) -> Mapping[str, Any]:
    """The names that a formula may use. `from_formula` must call this directly."""
    if isinstance(eval_env, Mapping):
        return eval_env
    if hasattr(eval_env, "namespace"):  # patsy's EvalEnvironment
        return eval_env.namespace
    depth = checks.count("eval_env", 0 if eval_env is None else eval_env, -1)
    frame, scopes = inspect.currentframe(), []
    for level in range(-2, depth + 1):
        # patsy counts the caller as 0 and statsmodels as 1, so both readings are served.
        if frame and level >= max(depth - 1, 0):
            scopes.append(frame.f_locals)
            module = frame.f_globals
        frame = frame and frame.f_back
    return ChainMap(*reversed(scopes), module) if scopes else {}


@dataclass(frozen=True)
class _Evaluation:
    terms: Terms
    endog: pd.DataFrame
    exog: pd.DataFrame
    rows: Indices  # positions among the selected rows


class _Inputs:
    """The variables that the engine's part of a formula reads, on the selected rows."""

    def __init__(
        self, formula: str, rows: Rows, matrices: Mapping[str, Any], scope: Mapping[str, Any]
    ) -> None:
        assert rows.frame is not None
        self._formula, self._engine, self.n = formula, active_engine(), rows.n_selected
        self.left, self.right = self._engine.factors(formula)
        codes = self.left + self.right
        self.columns: dict[str, pd.Series] = {}
        self.matrices: dict[str, Any] = {}
        for name in syntax.variables(codes):
            source = rows.frame if name in rows.frame.columns else matrices
            value = source[name] if name in source else _look_up(scope, name)
            if name in source or _has_rows(value, rows.n_given):
                value = rows.align(value, f"The variable {name!r}")
                if value.ndim == 1:
                    self.columns[name] = pd.Series(value, name=name).rename(name)
                else:
                    self.matrices[name] = numeric_array(value, name)
            elif value is None and name in map(syntax.coded_column, codes):
                hint = checks.suggestion(name, rows.frame.columns)
                raise ValueError(f"The formula uses {name!r}, which is not a column.{hint}")
        self._namespace = {"np": np}
        for name in syntax.names(codes) - {*self.columns, *self.matrices}:
            if _look_up(scope, name) is not None:
                self._namespace[name] = scope[name]
        self._check_text()

    def _check_text(self) -> None:
        for name in map(syntax.bare_column, self.left):
            if name in self.columns:
                values = numeric_column(self.columns[name], f"The response {name!r}")
                self.columns[name] = pd.Series(values, name=name)
        for name in dict.fromkeys(map(syntax.bare_column, self.right)):
            if name in self.columns:
                column = plain_column(self.columns[name])
                if column.dtype.kind in "mM":
                    raise ValueError(
                        f"Column {name!r} holds dates or durations. Convert it to a number, write "
                        f"C({name}) for a dummy per value, or leave it out."
                    )
                warn_if_numbers_as_text(column)

    def evaluate(self, chosen: Indices | None = None) -> _Evaluation:
        n = self.n if chosen is None else len(chosen)
        columns = {name: plain_column(take(v, chosen)) for name, v in self.columns.items()}
        matrices = {name: take(value, chosen) for name, value in self.matrices.items()}
        variables = Variables(frame_of(columns, n), matrices)
        terms, endog, exog = self._engine.learn(self._formula, variables, self._namespace)
        rows = kept_rows(endog)
        return _Evaluation(terms, endog, exog, rows if chosen is None else chosen[rows])

    def complete_rows(self) -> Indices:
        complete = np.ones(self.n, dtype=bool)
        for column in self.columns.values():
            complete &= column.notna().to_numpy()
        return np.flatnonzero(complete)

    def with_gaps(self) -> list[str]:
        return [name for name, column in self.columns.items() if column.isna().any()]


def _look_up(scope: Mapping[str, Any], name: str) -> Any:
    try:
        return scope[name]
    except KeyError:
        return None


def _has_rows(value: Any, n: int) -> bool:
    if isinstance(value, list):
        return len(value) == n
    is_array = isinstance(value, np.ndarray | pd.Series | pd.Categorical)
    return is_array and value.shape[:1] == (n,)


def _require_rows(inputs: _Inputs, void_direct: list[str]) -> None:
    if inputs.n == 0:
        raise ValueError("The data has no rows to fit.")
    void = [name for name, column in inputs.columns.items() if column.isna().all()] + void_direct
    if void:
        raise ValueError(
            f"The data has no rows to fit, because {checks.listing(void)} has only missing values. "
            "Leave it out of the formula."
        )


def _evaluate(inputs: _Inputs, usable: Any) -> tuple[_Evaluation, Indices]:
    """Evaluate the formula, and return the positions in the result of the rows to keep.

    The first pass sees every row, as in statsmodels, so lags and filled gaps work. A second, on the
    complete rows, forgets levels that only dropped rows had.
    """
    complete = inputs.complete_rows()
    first = inputs.evaluate()
    if len(first.rows) == 0 and len(complete):  # center(x) turns one NaN into all
        first = inputs.evaluate(complete)
    keep = np.flatnonzero(usable[first.rows])
    if 0 < len(keep) < inputs.n and _has_stale_levels(inputs, first, keep):
        second = inputs.evaluate(first.rows[keep])
        if len(second.rows) == len(keep):
            return second, np.arange(len(keep))
    return first, keep


def _has_stale_levels(inputs: _Inputs, evaluation: _Evaluation, keep: Indices) -> bool:
    for code, levels in evaluation.terms.levels().items():
        column = inputs.columns.get(syntax.coded_column(code) or "")
        if column is None:
            return True
        kept = column.iloc[evaluation.rows[keep]]
        # Integers and booleans with gaps went in as other types, which name their levels otherwise.
        if kept.nunique() < len(levels) or plain_column(kept).dtype != plain_column(column).dtype:
            return True
    return False


def _response(endog: pd.DataFrame) -> tuple[str, Floats]:
    names = [str(name) for name in endog.columns]
    if len(names) == 2 and names[0].endswith("[False]") and names[1].endswith("[True]"):
        return names[1].removesuffix("[True]"), endog.iloc[:, 1].to_numpy(float)
    if len(names) != 1:
        raise ValueError(
            f"The response must be one numeric column, but it gives {checks.listing(names, 3)}."
        )
    return names[0], endog.iloc[:, 0].to_numpy(float)


def from_formula(
    formula: str,
    data: Any,
    subset: Any,
    drop_cols: Any,
    weights: Any,
    missing: str,
    scope: Mapping[str, Any],
) -> Dataset:
    if not isinstance(formula, str):
        raise TypeError(f"formula must be a string, not {type(formula).__name__}.")
    frame, matrices = to_frame(data, "data")
    check_unique(frame.columns, "data")
    rows = Rows(len(frame), frame.index, frame.copy(deep=False)).select(subset)
    columns = frame.columns.tolist()
    numeric = {
        name for name, dtype in zip(columns, frame.dtypes, strict=True) if is_number_dtype(dtype)
    }
    reserved = [weights] if isinstance(weights, str) else []
    plan = syntax.plan(formula, columns, numeric, reserved, active_engine().quote)

    inputs = _Inputs(plan.formula, rows, matrices, scope)
    direct_columns = list(plan.direct.values())
    direct = numeric_array(take(frame[direct_columns], rows.selected), "data")
    weights = read_weights(weights, rows)
    gaps = np.isnan(direct)
    usable = ~gaps.any(axis=1) if weights is None else ~(gaps.any(axis=1) | np.isnan(weights))
    _require_rows(inputs, [direct_columns[j] for j in np.flatnonzero(gaps.all(axis=0))])
    evaluation, keep = _evaluate(inputs, usable)
    n_dropped = inputs.n - len(keep)
    if n_dropped and missing != "drop":
        sources = inputs.with_gaps() + [direct_columns[j] for j in np.flatnonzero(gaps.any(axis=0))]
        where = checks.listing(sources) or "the weights or a transformed term"
        raise ValueError(
            f"There are missing values (NaN) in {where}. Fill them, or pass missing='drop'."
        )

    engine_names = [str(name) for name in evaluation.exog.columns]
    dropped = [] if drop_cols is None else [drop_cols] if isinstance(drop_cols, str) else drop_cols
    names, picks, positions = arrange(evaluation.terms, engine_names, plan, list(dropped))
    known = {**inputs.columns, **inputs.matrices}
    needed = [name for name in syntax.variables(inputs.right) if name in known]
    design = FormulaDesign(
        formula=formula,
        terms=evaluation.terms,
        inputs={name: input_kind(inputs.columns.get(name)) for name in needed},
        direct=direct_columns,
        n_engine=len(engine_names),
        picks=picks,
        term_positions=positions,
    )
    kept = evaluation.rows[keep] if n_dropped else None
    within = keep if len(keep) < len(evaluation.rows) else None
    endog_name, endog = _response(evaluation.endog)
    engine_part = evaluation.exog.to_numpy(float).reshape(len(endog), len(engine_names))
    dataset = Dataset(
        endog=np.ascontiguousarray(take(endog, within)),
        exog=design.assemble(take(engine_part, within), take(direct, kept)),
        weights=None if weights is None else take(weights, kept),
        endog_name=endog_name,
        names=names,
        rows=replace(rows, kept=kept),
        design=design,
        n_dropped=n_dropped,
    )
    return finalize(dataset, missing)
