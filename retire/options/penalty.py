"""The options of a penalised fit, and its grid of alphas."""

import operator
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from retire import checks, limits
from retire._typing import Floats, Indices
from retire.data.dataset import Dataset
from retire.data.frames import numeric_array
from retire.design.problem import Problem
from retire.objective.penalties import SHAPES, Penalty, check_concavity
from retire.options import combinations
from retire.options.columns import by_term, non_negative, per_column
from retire.options.covariance import type_name
from retire.options.declared import PenaltyOptions, with_defaults
from retire.options.fit import features_of, stopping
from retire.solvers import unpenalized, walk
from retire.solvers.solution import Stopping


@dataclass(frozen=True)
class Alphas:
    """The `given` ones, or else the size and the last ratio of the default grid."""

    given: Floats | None
    count: int
    min_ratio: float | None


def refuse_fit_options(
    where: str, given: Mapping[str, Any], feature: str = combinations.PENALTY
) -> None:
    asked = (
        combinations.covariance_feature(type_name(given["cov_type"]))
        if given.get("cov_type")
        else None,
        combinations.method_feature(given["method"])
        if given.get("method") in list(unpenalized.METHODS)
        else None,
        combinations.CORRECTION if given.get("bias_correction") else None,
    )
    combinations.check(feature, *asked, call=where, error=TypeError)


def penalized(
    where: str, given: Mapping[str, Any], data: Dataset, problem: Problem
) -> tuple[Problem, Stopping]:
    """The problem with its penalty."""
    refuse_fit_options(where, given)
    chosen = with_defaults(where, PenaltyOptions, given)
    combinations.check(combinations.PENALTY, *features_of(problem), call=where)
    name = checks.choice("penalty", chosen["penalty"], SHAPES)
    weights = chosen["penalty_weights"]
    record = Penalty(
        name=name,
        concavity=check_concavity(name, chosen["concavity"]),
        irw_steps=checks.count("irw_steps", chosen["irw_steps"], 1, limits.MAX_IRW_STEPS),
        l1_share=checks.number("L1_wt", chosen["L1_wt"], 0, 1, closed=True),
        weights=per_column("penalty_weights", {} if weights is None else weights, data, 1.0),
        standardize=checks.flag("standardize", chosen["standardize"]),
    )
    if chosen["penalty_groups"] is not None or data.roughness:
        groups = chosen["penalty_groups"]
        codes, names = _penalty_groups({} if groups is None else groups, data)
        record = replace(record, groups=codes, group_names=tuple(names))
        _check_groups("penalty_weights", record, data)
    return problem.with_objective(penalty=record), stopping(
        chosen["tol"], chosen["maxiter"], walk.DEFAULT_TOL, walk.DEFAULT_MAXITER
    )


def at_alpha(alpha: Any, data: Dataset, problem: Problem) -> tuple[Problem, float, Floats | None]:
    """An alpha for each column goes into the penalty's weights, and is also returned."""
    if not (isinstance(alpha, Mapping) or np.ndim(alpha) > 0):
        return problem, checks.number("alpha", alpha, 0, closed=True), None
    by_column = per_column("alpha", alpha, data, None)
    penalty = replace(problem.penalty, weights=problem.penalty.weights * by_column)
    _check_groups("alpha", penalty, data)
    return problem.with_objective(penalty=penalty), 1.0, by_column


def _penalty_groups(given: Any, data: Dataset) -> tuple[Indices, list[Hashable]]:
    """Each column's position among the groups' names."""
    labels: list[Any] = list(data.names)
    is_rough = (
        np.zeros(len(labels), bool) if data.roughness is None else data.roughness.rows.any(axis=0)
    )
    terms = data.encoder.term_columns().items()
    whole = {term: columns for term, columns in terms if np.asarray(is_rough)[columns].any()}
    for term, columns in whole.items():
        for j in columns:
            labels[j] = term
    if isinstance(given, str):
        checks.choice("penalty_groups (if not a label for each column)", given, ("terms",))
        if data.encoder.formula_encoder is None:
            raise ValueError("penalty_groups='terms' needs a formula. Give each column a label.")
        given = {term: term for term in data.encoder.term_columns()}
    if isinstance(given, Mapping | pd.Series):
        for columns, label in by_term("penalty_groups", given, data):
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
    for term, columns in whole.items():
        if not np.array_equal(np.flatnonzero(codes == codes[columns[0]]), columns):
            raise ValueError(f"penalty_groups must leave {term!r} whole, as a group of its own.")
    return codes.astype(np.intp), [n.item() if isinstance(n, np.generic) else n for n in names]


def _check_groups(argument: str, penalty: Penalty, data: Dataset) -> None:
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


def grid(alphas: Any, n_alphas: Any, min_ratio: Any, penalty: Penalty) -> Alphas:
    count = n_alphas = checks.count("n_alphas", n_alphas, 1, limits.MAX_ALPHAS)
    if alphas is not None:
        count = operator.length_hint(alphas, 1) if np.iterable(alphas) else 1
        checks.count("The length of alphas", count, 0, limits.MAX_ALPHAS)
        alphas = np.atleast_1d(numeric_array(alphas, "alphas"))
        if alphas.ndim != 1 or len(alphas) == 0:
            raise ValueError(
                f"alphas must be a non-empty list of numbers, not shape {alphas.shape}."
            )
        alphas = np.sort(non_negative("alphas", alphas))[::-1].copy()
    if min_ratio is not None:
        min_ratio = checks.number("alpha_min_ratio", min_ratio, 0, 1)
    subject = f"A path of {count:,} alphas and {penalty.n_steps} irw_steps"
    limits.check_memory(count * penalty.n_steps * len(penalty.weights), subject, "Use fewer.")
    return Alphas(alphas, n_alphas, min_ratio)
