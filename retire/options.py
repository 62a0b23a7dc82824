"""Turns the options of a fit into the checked records that solvers and inference take."""

import itertools
import numbers
import operator
import sys
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from retire import checks, limits
from retire._typing import Floats, Indices
from retire.data.dataset import Dataset
from retire.data.frames import from_polars, numeric_array
from retire.data.labels import Labels
from retire.design.matrices import is_sparse
from retire.design.problem import Problem
from retire.inference import absorbed
from retire.inference.bootstrap import Multipliers
from retire.inference.sandwich import COV_TYPES, CovarianceSpec
from retire.penalties import PENALTIES, Penalty, check_concavity
from retire.selection import Split
from retire.solvers import path, unpenalized
from retire.solvers.solution import Stopping

PENALTY_OPTIONS = {
    "penalty": "scad",
    "concavity": None,
    "irw_steps": 3,
    "L1_wt": 1.0,
    "penalty_weights": None,
    "penalty_groups": None,
    "standardize": True,
    "maxiter": None,
    "tol": None,
}
_DEFAULT_FOLDS = 5  # for cv=None, as in scikit-learn
_COV_KEYWORDS = {
    "jackknife": ("groups",),
    "cluster": ("groups", "use_correction", "df_correction"),
    "HAC": ("maxlags", "kernel", "weights_func", "use_correction"),
}


def stopping(tol: Any, maxiter: Any, default_tol: float, default_maxiter: int) -> Stopping:
    return Stopping(
        default_tol if tol is None else checks.number("tol", tol, 0),
        default_maxiter
        if maxiter is None
        else min(checks.count("maxiter", maxiter, 0), sys.maxsize),
    )


def method(name: Any, data: Dataset) -> None:
    if checks.choice("method", name, unpenalized.METHODS) != "newton" and data.absorbed:
        raise ValueError(f"method={name!r} does not take absorbed effects. Use method='newton'.")
    if name != "newton":
        data.require_local(f"method={name!r}", "Use method='newton', or")
    if name == "sncd" and is_sparse(data.exog):
        raise ValueError("method='sncd' does not take a sparse design. Use method='newton'.")


def bias_correction(
    kind: Any, time: Any, data: Dataset, problem: Problem
) -> tuple[bool, Indices | None]:
    """Whether to correct, and the ranks of `time` among the rows in use."""
    if kind is None or (isinstance(kind, bool | np.bool_) and not kind):
        if time is not None:
            raise ValueError("time orders the rows for bias_correction='jackknife'. Pass that too.")
        return False, None
    if not (isinstance(kind, str) and kind == "jackknife"):
        raise ValueError(f"bias_correction must be 'jackknife', False or None, not {kind!r}.")
    if not data.absorbed:
        raise ValueError(
            "bias_correction needs absorbed effects, as in 'y ~ x | firm' or absorb=. For the "
            "jackknife's standard errors, pass cov_type='jackknife'."
        )
    if time is None:
        return True, None
    labels = _labels_in_use("time", time, data, problem)
    if labels.shape[1] != 1:
        raise ValueError(f"time must be one column, not {labels.shape[1]}.")
    return True, Labels.of("time", labels.iloc[:, 0]).codes.astype(np.intp)


def penalty(where: str, given: Mapping[str, Any], data: Dataset) -> tuple[Penalty, Stopping]:
    checks.keywords(where, given, PENALTY_OPTIONS)
    data.require_local(where)
    if data.absorbed:
        raise ValueError(
            f"{where} does not take absorbed effects ({checks.listing(data.absorbed.names)}). "
            "Write each as dummies, and leave them unpenalised: 'y ~ x + C(firm)' with "
            "penalty_weights={'C(firm)': 0}."
        )
    chosen = {**PENALTY_OPTIONS, **given}
    name = checks.choice("penalty", chosen["penalty"], PENALTIES)
    weights = chosen["penalty_weights"]
    record = Penalty(
        name=name,
        concavity=check_concavity(name, chosen["concavity"]),
        irw_steps=checks.count("irw_steps", chosen["irw_steps"], 1, limits.MAX_IRW_STEPS),
        l1_share=checks.number("L1_wt", chosen["L1_wt"], 0, 1, closed=True),
        weights=per_column("penalty_weights", {} if weights is None else weights, data, 1.0),
        standardize=checks.flag("standardize", chosen["standardize"]),
    )
    if chosen["penalty_groups"] is not None:
        codes, names = _penalty_groups(chosen["penalty_groups"], data)
        record = replace(record, groups=codes, group_names=tuple(names))
        check_groups("penalty_weights", record, data)
    return record, stopping(
        chosen["tol"], chosen["maxiter"], path.DEFAULT_TOL, path.DEFAULT_MAXITER
    )


def _penalty_groups(given: Any, data: Dataset) -> tuple[Indices, list[Hashable]]:
    """Each column's position among the groups' names."""
    labels: list[Any] = list(data.names)
    if isinstance(given, str):
        checks.choice("penalty_groups (if not a label for each column)", given, ("terms",))
        if data.encoder.formula_encoder is None:
            raise ValueError("penalty_groups='terms' needs a formula. Give each column a label.")
        given = {term: term for term in data.encoder.term_columns()}
    if isinstance(given, Mapping | pd.Series):
        for columns, label in _by_term("penalty_groups", given, data):
            for j in columns:
                labels[j] = label
    else:
        labels = list(given) if np.iterable(given) else [given]
    if len(labels) != len(data.names) or not all(isinstance(each, Hashable) for each in labels):
        raise ValueError(
            f"penalty_groups needs {len(data.names)} labels, one per column with the constant "
            f"included, but has {len(labels)} entries. A mapping by term name works too."
        )
    codes, names = pd.factorize(pd.Series(labels, dtype=object))
    if (codes < 0).any():
        absent = checks.listing(data.names[j] for j in np.flatnonzero(codes < 0))
        raise ValueError(f"penalty_groups has no label for {absent}. Give one for every column.")
    return codes.astype(np.intp), [n.item() if isinstance(n, np.generic) else n for n in names]


def check_groups(argument: str, penalty: Penalty, data: Dataset) -> None:
    if penalty.groups is None:
        return
    slopes = np.flatnonzero(np.arange(len(data.names)) != data.constant)
    codes, weights = penalty.groups[slopes], penalty.weights[slopes]
    shared = np.zeros(len(penalty.group_names))
    shared[codes] = weights
    if len(uneven := np.unique(codes[shared[codes] != weights])):
        raise ValueError(
            f"{argument} differs within the group "
            f"{checks.listing(penalty.group_names[k] for k in uneven)}. Give it one value, "
            "or split it."
        )


def _by_term(argument: str, values: Any, data: Dataset) -> list[tuple[list[int], Any]]:
    """Each entry's columns and value. A single column's comes after that of its term, and wins."""
    keys, entries = [key for key, _ in values.items()], [entry for _, entry in values.items()]
    pairs = zip(term_positions(argument, keys, data) if keys else [], entries, strict=True)
    return sorted(pairs, key=lambda pair: -len(pair[0]))


def term_positions(argument: str, terms: Any, data: Dataset) -> list[list[int]]:
    """The columns of each term, given by a column's name, a formula term's name or a position."""
    columns: dict[Hashable, list[int]] = {name: [j] for j, name in enumerate(data.names)}
    known = {**data.encoder.term_columns(), **columns}
    found = []
    for term in [terms] if isinstance(terms, str | int | np.integer) else terms:
        if term in known:
            found.append(known[term])
        elif isinstance(term, int | np.integer) and 0 <= term < len(columns):
            found.append([int(term)])
        else:
            raise ValueError(
                f"{argument} has the unknown term {term!r}.{checks.suggestion(term, known)} "
                f"The model's terms are {checks.listing(known)}."
            )
    return found


def selected_columns(terms: Any, data: Dataset) -> list[int]:
    columns = [j for found in term_positions("terms", terms, data) for j in found]
    if not columns:
        raise ValueError("terms is empty. Name at least one term.")
    return list(dict.fromkeys(columns))


def per_column(argument: str, values: Any, data: Dataset, default: float | None) -> Floats:
    """Non-negative values from an array, or from a mapping by term that `default` completes."""
    p = len(data.names)
    if isinstance(values, Mapping | pd.Series):
        result = np.full(p, np.nan if default is None else default)
        for columns, amount in _by_term(argument, values, data):
            result[columns] = checks.number(argument, amount, 0, closed=True)
        if np.isnan(result).any():
            absent = checks.listing(data.names[j] for j in np.flatnonzero(np.isnan(result)))
            raise ValueError(f"{argument} has no value for {absent}. Give one for every column.")
        return result
    result = np.array(numeric_array(values, argument))
    if result.shape != (p,):
        raise ValueError(
            f"{argument} has shape {result.shape}, but needs length {p}: one value per column, the "
            "constant included. A mapping by term name works too."
        )
    return _non_negative(argument, result)


def _non_negative(argument: str, values: Floats) -> Floats:
    bad = values[~(np.isfinite(values) & (values >= 0))]
    if len(bad):
        raise ValueError(f"{argument} must be finite and >= 0, but has {bad[0]}.")
    return values


def grid(
    alphas: Any, n_alphas: Any, min_ratio: Any, penalty: Penalty
) -> tuple[Floats | None, int, float | None]:
    count = n_alphas = checks.count("n_alphas", n_alphas, 1, limits.MAX_ALPHAS)
    if alphas is not None:
        count = operator.length_hint(alphas, 1) if np.iterable(alphas) else 1
        checks.count("The length of alphas", count, 0, limits.MAX_ALPHAS)
        alphas = np.atleast_1d(numeric_array(alphas, "alphas"))
        if alphas.ndim != 1 or len(alphas) == 0:
            raise ValueError(
                f"alphas must be a non-empty list of numbers, not shape {alphas.shape}."
            )
        alphas = np.sort(_non_negative("alphas", alphas))[::-1].copy()
    if min_ratio is not None:
        min_ratio = checks.number("alpha_min_ratio", min_ratio, 0, 1)
    subject = f"A path of {count:,} alphas and {penalty.n_steps} irw_steps"
    limits.check_memory(count * penalty.n_steps * len(penalty.weights), subject, "Use fewer.")
    return alphas, n_alphas, min_ratio


def taus(values: Any) -> list[float]:
    is_many = np.iterable(values) and not isinstance(values, str)
    given = list(itertools.islice(values, limits.MAX_TAUS + 1)) if is_many else [values]
    if len(given) > limits.MAX_TAUS:
        raise ValueError(f"taus has more levels than the limit of {limits.MAX_TAUS:,}. Use fewer.")
    levels = [checks.number("each tau in taus", tau, 0, 1) for tau in given]
    if not levels:
        raise ValueError("taus is empty. Give at least one level, such as [0.1, 0.5, 0.9].")
    ordered = np.sort(levels)
    repeated = ordered[1:][np.diff(ordered) < 1e-12]
    if len(repeated):
        raise ValueError(f"taus has the repeated level {repeated[0]:g}. Give each once.")
    return levels


def _labels_in_use(argument: str, values: Any, data: Dataset, problem: Problem) -> pd.DataFrame:
    if data.absorbed and isinstance(values, str) and values in data.absorbed.names:
        assert problem.levels is not None
        return pd.DataFrame(problem.levels.own_codes(data.absorbed.names.index(values)))
    aligned = pd.DataFrame(data.rows.align(values, argument))
    labels = aligned if problem.rows is None else aligned.iloc[problem.rows]
    missing = np.flatnonzero(labels.isna().any(axis=1))
    if len(missing):
        rows = checks.rows(data.labels_at(missing))
        raise ValueError(f"{argument} has missing labels in {rows}. Fill them, or drop those rows.")
    return labels


def _codes(labels: pd.Series) -> Indices:
    return pd.factorize(labels)[0].astype(np.intp)


def groups(values: Any, data: Dataset, problem: Problem) -> tuple[Any, ...]:
    """One or two ways of clustering."""
    ways = data.source.clusters(values) if data.source else _cluster_codes(values, data, problem)
    if len(ways) > 2:
        raise ValueError(f"groups has {len(ways)} columns, but clustering is one- or two-way.")
    return ways


def _cluster_codes(values: Any, data: Dataset, problem: Problem) -> tuple[Indices, ...]:
    is_list_of_ways = isinstance(values, list | tuple) and 0 < len(values) < min(len(data.endog), 5)
    if is_list_of_ways and all(isinstance(way, str) or np.ndim(way) == 1 for way in values):
        frames = [_labels_in_use("groups", way, data, problem) for way in values]
    else:
        frames = [_labels_in_use("groups", values, data, problem)]
    ways = tuple(_codes(labels) for frame in frames for _, labels in frame.items())
    if any(codes.max() == 0 for codes in ways):
        raise ValueError("groups has a single cluster, but at least two are needed.")
    return ways


def covariance(cov_type: Any, cov_kwds: Any, data: Dataset, problem: Problem) -> CovarianceSpec:
    is_default = cov_type is None
    if is_default:
        cov_type = "cluster" if data.absorbed else "bahadur"
    spelt = {name.lower(): name for name in COV_TYPES}
    kind = checks.choice("cov_type", spelt.get(str(cov_type).lower(), cov_type), COV_TYPES)
    if data.absorbed and kind not in absorbed.COV_TYPES:
        raise ValueError(
            f"cov_type={kind!r} does not take absorbed effects. Use one of "
            f"{checks.listing(absorbed.COV_TYPES)}, or write the factors as dummies."
        )
    if kind == "HAC":
        data.require_local("cov_type='HAC'", "Use 'HC3' or 'cluster', or")
    given = {} if cov_kwds is None else cov_kwds
    if not isinstance(given, Mapping):
        raise TypeError(f"cov_kwds must be a dict, not {type(given).__name__}.")
    checks.keywords(f"cov_kwds for cov_type={kind!r}", given, _COV_KEYWORDS.get(kind, ()))
    corrected = checks.flag("use_correction", given.get("use_correction", kind == "cluster"))
    if kind == "HAC":
        return CovarianceSpec(kind, (), _lag_weights(given), corrected)
    if kind == "jackknife" and given.get("groups") is not None:
        data.require_local("cov_type='jackknife' with groups", "Use cov_type='cluster', or")
        ways = groups(given["groups"], data, problem)
        if len(ways) > 1:
            raise ValueError(
                "cov_type='jackknife' takes one set of groups. For two, use cov_type='cluster'."
            )
        return CovarianceSpec(kind, ways, df_correction=True)
    if kind != "cluster":
        return CovarianceSpec(kind, may_switch=is_default)
    if given.get("groups") is not None:
        ways = groups(given["groups"], data, problem)
    elif problem.levels and problem.levels.sizes[0] > 1:
        ways = (problem.levels.own_codes(0),)
    else:
        only = ", since the first absorbed factor has a single level" if problem.levels else ""
        raise ValueError(
            f"cov_type='cluster' needs cov_kwds={{'groups': labels or a column name}}{only}."
        )
    df_correction = given.get("df_correction")
    df_correction = df_correction is None or checks.flag("df_correction", df_correction)
    return CovarianceSpec(kind, ways, None, corrected, df_correction)


def multipliers(labels: Any, spec: CovarianceSpec, data: Dataset, problem: Problem) -> Multipliers:
    """The bootstrap's weights follow the given clusters, or else the fit's own covariance."""
    if labels is not None:
        ways = groups(labels, data, problem)
        if len(ways) > 1:
            raise ValueError(
                "The bootstrap takes one set of groups. For two, fit with cov_type='cluster', "
                "whose groups it inherits."
            )
        return Multipliers(ways)
    if spec.lag_weights is None:
        return Multipliers(spec.groups)
    # The length whose Bartlett kernel has the same area as the fit's kernel.
    return Multipliers(block_length=max(round(2 * spec.lag_weights.sum() - spec.lag_weights[0]), 1))


def _lag_weights(given: Mapping[str, Any]) -> Floats:
    if given.get("maxlags") is None:
        raise ValueError("cov_type='HAC' needs cov_kwds={'maxlags': a number of lags}.")
    maxlags = checks.count("maxlags", given["maxlags"], 0, limits.MAX_LAGS)
    kernel = given.get("kernel", given.get("weights_func", "bartlett"))
    if callable(kernel):
        weights = np.asarray(kernel(maxlags), dtype=float)
        if weights.shape != (maxlags + 1,) or not np.isfinite(weights).all():
            raise ValueError("kernel(maxlags) must return maxlags + 1 finite weights.")
        return weights
    if checks.choice("kernel", kernel, ("bartlett", "uniform")) == "uniform":
        return np.ones(maxlags + 1)
    return 1 - np.arange(maxlags + 1) / (maxlags + 1)


def splits(cv: Any, labels: Any, random_state: Any, data: Dataset, problem: Problem) -> list[Split]:
    """(train, test) positions among the rows with positive weight."""
    if hasattr(cv, "split") and not isinstance(cv, str):
        return _checked_pairs(
            _splitters_pairs(cv, labels, data, problem), len(data.endog), problem.rows
        )
    cv = _DEFAULT_FOLDS if cv is None else cv
    if isinstance(cv, numbers.Number):
        units = np.arange(problem.n)
        if labels is not None:
            units = _codes(_labels_in_use("groups", labels, data, problem).iloc[:, 0])
        n_folds, n_units = checks.count("cv", cv, 2), units.max() + 1
        if n_folds > n_units:
            kind = "rows" if labels is None else "groups"
            raise ValueError(f"cv={n_folds} is more folds than the {n_units} {kind}. Use fewer.")
        folds = (checks.generator(random_state).permutation(n_units) % n_folds)[units]
        return _leave_each_out(folds)
    if labels is not None:
        raise ValueError("groups needs cv to be a count or a splitter, since cv fixes the folds.")
    if not np.iterable(cv):
        raise TypeError(f"cv must be a count, fold labels or a splitter, not {cv!r}.")
    if not isinstance(cv, str) and not hasattr(from_polars(cv), "shape"):
        cv = list(cv)
        if cv and isinstance(cv[0], tuple | list) and len(cv[0]) == 2:
            return _checked_pairs(cv, len(data.endog), problem.rows)
    folds = _codes(_labels_in_use("cv", cv, data, problem).iloc[:, 0])
    if folds.max() == 0:
        raise ValueError("cv has a single fold label, but at least two folds are needed.")
    return _leave_each_out(folds)


def _splitters_pairs(splitter: Any, labels: Any, data: Dataset, problem: Problem) -> Any:
    """A splitter sees the rows of zero weight too, as in scikit-learn."""
    if hasattr(splitter, "test_fold"):  # PredefinedSplit, whose labels must follow dropped rows
        folds = np.asarray(data.rows.align(splitter.test_fold, "cv's test_fold"))
        return [
            (np.flatnonzero(folds != k), np.flatnonzero(folds == k))
            for k in np.unique(folds[folds != -1])
        ]
    if labels is not None:
        _labels_in_use("groups", labels, data, problem)
        column = pd.DataFrame(data.rows.align(labels, "groups")).iloc[:, 0]
        labels = column.fillna(column.dropna().iloc[0]).to_numpy()  # only unused rows have gaps
    return splitter.split(data.exog, data.endog, labels)


def _leave_each_out(folds: Indices) -> list[Split]:
    return [(None, np.flatnonzero(folds == k)) for k in range(folds.max() + 1)]


def _checked_pairs(pairs: Any, n: int, in_use: Indices | None) -> list[Split]:
    position = np.arange(n)
    if in_use is not None:
        position = np.full(n, -1)
        position[in_use] = np.arange(len(in_use))
    try:
        mapped = [
            (position[np.asarray(train)], position[np.asarray(test)]) for train, test in pairs
        ]
    except IndexError as error:
        raise ValueError(f"cv must give positions among the model's {n} rows: {error}") from error
    # A fold whose test rows all have zero weight counts for nothing.
    mapped = [(train, test) for train, test in mapped if len(test) == 0 or test.max() >= 0]
    result = [(train[train >= 0], test[test >= 0]) for train, test in mapped]
    if not result or not all(len(train) and len(test) for train, test in result):
        raise ValueError("cv gave no folds, or one without training or test rows.")
    return list(result)
