"""The options of an unpenalised fit."""

import itertools
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from retire import checks, limits
from retire._typing import Floats, Indices
from retire.data.dataset import Dataset
from retire.data.frames import numeric_array
from retire.design.choice import design_name
from retire.design.problem import Problem
from retire.inference.covariance.base import CovarianceSpec
from retire.options import combinations, rows
from retire.options.covariance import covariance
from retire.options.declared import FitOptions, with_defaults
from retire.solvers import unpenalized
from retire.solvers.solution import Stopping


@dataclass(frozen=True)
class FitSettings:
    """`corrects` is None unless the user chose, and `time` then ranks the rows in use."""

    method: str
    stopping: Stopping
    spec: CovarianceSpec
    is_default_cov: bool
    use_t: bool | None
    start: Floats | None
    corrects: bool | None
    time: Indices | None


def features_of(problem: Problem) -> tuple[str, str | None]:
    """What a problem brings to the table of combinations."""
    if (roughness := problem.objective.roughness) is None:
        return design_name(problem), None
    return design_name(problem), combinations.MONOTONE if len(
        roughness.rising
    ) else combinations.OWN_PENALTY


def settings(where: str, given: Mapping[str, Any], data: Dataset, problem: Problem) -> FitSettings:
    chosen = with_defaults(where, FitOptions, given)
    method = checks.choice("method", chosen["method"], unpenalized.METHODS)
    corrects, time = _corrects(chosen["bias_correction"], chosen["time"]), chosen["time"]
    combinations.check(
        where if where in combinations.FEATURES else None,
        combinations.method_feature(method),
        combinations.CORRECTION if corrects else None,
        *features_of(problem),
    )
    defaults = unpenalized.DEFAULT_TOL, unpenalized.METHODS[method]
    return FitSettings(
        method=method,
        stopping=stopping(chosen["tol"], chosen["maxiter"], *defaults),
        spec=covariance(chosen["cov_type"], chosen["cov_kwds"], data, problem),
        is_default_cov=chosen["cov_type"] is None,
        use_t=None if chosen["use_t"] is None else checks.flag("use_t", chosen["use_t"]),
        start=None if chosen["start_params"] is None else _start(chosen["start_params"], data),
        corrects=corrects,
        time=None if time is None else rows.ranks("time", time, data, problem),
    )


def _corrects(kind: Any, time: Any) -> bool | None:
    if isinstance(kind, str) and kind == "jackknife":
        return True
    if not (kind is None or (isinstance(kind, bool | np.bool_) and not kind)):
        raise ValueError(f"bias_correction must be 'jackknife', False or None, not {kind!r}.")
    if time is not None:
        raise ValueError("time orders the rows for bias_correction='jackknife'. Pass that too.")
    return None if kind is None else False


def _start(start_params: Any, data: Dataset) -> Floats:
    names = data.names
    if hasattr(start_params, "loc") and set(start_params.index) == set(names):
        start_params = start_params.loc[names]
    start = numeric_array(start_params, "start_params")
    if start.shape != (len(names),) or not np.isfinite(start).all():
        raise ValueError(f"start_params must be {len(names)} finite numbers, one per column.")
    return start


def stopping(tol: Any, maxiter: Any, default_tol: float, default_maxiter: int) -> Stopping:
    return Stopping(
        default_tol if tol is None else checks.number("tol", tol, 0),
        default_maxiter
        if maxiter is None
        else min(checks.count("maxiter", maxiter, 0), sys.maxsize),
    )


def taus(values: Any, argument: str = "taus", each: str = "tau") -> list[float]:
    is_many = np.iterable(values) and not isinstance(values, str)
    given = list(itertools.islice(values, limits.MAX_TAUS + 1)) if is_many else [values]
    if len(given) > limits.MAX_TAUS:
        raise ValueError(
            f"{argument} has more values than the limit of {limits.MAX_TAUS:,}. Use fewer."
        )
    found = [checks.number(f"each {each} in {argument}", tau, 0, 1) for tau in given]
    if not found:
        raise ValueError(f"{argument} is empty. Give at least one, such as [0.1, 0.5, 0.9].")
    ordered = np.sort(found)
    repeated = ordered[1:][np.diff(ordered) < 1e-12]
    if len(repeated):
        raise ValueError(f"{argument} has the repeated value {repeated[0]:g}. Give each once.")
    return found
