"""Designs, corrections and covariances, with errors and warnings that name rows and terms."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from retire import checks
from retire._typing import Floats, Indices
from retire.data.dataset import Dataset
from retire.data.formula.cautions import looks_numeric
from retire.data.frames import offender
from retire.data.smooths import overlap
from retire.design.basis import CollinearColumns
from retire.design.choice import design_for
from retire.design.interface import Design
from retire.design.problem import Problem
from retire.estimation import diagnostics
from retire.inference import half_panel
from retire.inference.covariance.base import CovarianceSpec
from retire.inference.covariance.hc2 import FullLeverage
from retire.inference.covariance.joint import JointCovariance, estimate
from retire.inference.sandwich import Influences
from retire.solvers.solution import Solution, SolvedFit, Stopping


def checked_design(problem: Problem, data: Dataset, orthonormal: bool = False) -> Design:
    if problem.df_resid <= 0:
        raise ValueError(_too_few_rows(problem, data))
    try:
        return design_for(problem, orthonormal)
    except CollinearColumns as error:
        if advice := overlap(data.smooths, data.names, error.groups[0]):
            raise ValueError(f"The columns are collinear: {advice}") from None
        causes = "; ".join(_dependency(group, data) for group in error.groups)
        raise ValueError(
            f"The columns are collinear: {causes}. {_likely_cause(error.groups, data)}Leave out "
            "the redundant ones, or make the model with collinear='drop'."
        ) from None


def _too_few_rows(problem: Problem, data: Dataset) -> str:
    lost = f"{data.n_dropped} rows were dropped for missing values. " if data.n_dropped else ""
    term, columns = max(
        data.encoder.term_columns().items(), key=lambda item: len(item[1]), default=(None, [])
    )
    widest = f"The term {term!r} alone has {len(columns)}. " if columns[1:] else ""
    widest += _text_as_cause(data, range(problem.p))
    widest += "Give the smooths a smaller k. " * bool(data.smooths)
    if data.absorbed:
        return (
            f"fit needs more rows than coefficients, but has {problem.n} rows for "
            f"{problem.n_absorbed} absorbed levels and {problem.p} columns. {widest}{lost}Use "
            "fewer terms, or absorb fewer or coarser factors."
        )
    return (
        f"fit needs more rows than columns, but has {problem.n} rows and {problem.p} columns. "
        f"{widest}{lost}Use fewer terms, or a penalised fit: fit_regularized, fit_path or fit_cv."
    )


def _text_as_cause(data: Dataset, columns: Iterable[int]) -> str:
    formula, names = data.encoder.formula_encoder, {data.names[j] for j in columns}
    for factor in formula.factors if formula else ():
        is_involved = any(f"{factor.name}[" in str(name) for name in names)
        if factor.column and factor.levels and is_involved and looks_numeric(factor.levels):
            return (
                f"{factor.subject} holds text, such as {offender(factor.levels)!r}, so each of its "
                "values is a dummy. Convert it with pandas.to_numeric. "
            )
    return ""


def _likely_cause(groups: Sequence[Sequence[int]], data: Dataset) -> str:
    columns = [j for group in groups for j in group]
    if advice := data.moved_reference([group[-1] for group in groups]):
        return f"{advice} "
    for name in (str(data.names[group[-1]]) for group in groups):
        if re.match(r"(cr|cc|cs|te)\(", name) and "constraints" not in name:
            return "That spline's columns sum to a constant: pass it constraints='center'. "
        if re.match(r"bs\(.*include_intercept=True", name):
            return "That spline's columns sum to a constant: leave out its include_intercept. "
    if data.precision is not None and data.precision[columns].any():
        return "That holds up to the rounding of the single-precision numbers that they came in. "
    return _text_as_cause(data, columns)


def _dependency(group: Sequence[int], data: Dataset) -> str:
    *others, last = (data.names[j] for j in group)
    effects = f"the effects of {checks.listing(data.absorbed.names)}" if data.absorbed else ""
    if not others:
        return f"{last!r} is {f'absorbed by {effects}' if effects else 'all zeros'}"
    return f"{last!r} is a linear combination of {checks.listing(others)}" + (
        f" and {effects}" if effects else ""
    )


@dataclass(frozen=True)
class Corrected:
    solutions: list[Solution]
    influences: list[Floats]


def checked_correction(
    data: Dataset,
    problem: Problem,
    design: Design,
    fits: Sequence[SolvedFit],
    time: Indices | None,
    stopping: Stopping,
    spec: CovarianceSpec | None,
    has_control: bool = True,
) -> Corrected:
    try:
        arguments = fits, time, stopping, spec, has_control
        return Corrected(*half_panel.correct(problem, design, *arguments))
    except FullLeverage:
        raise ValueError(
            "This cov_type is undefined in a half of the panel, where a row has leverage 1. Use "
            "cov_type='cluster'."
        ) from None
    except half_panel.TooShort:
        raise ValueError(
            "bias_correction='jackknife' cannot halve this panel: too many of its rows are in "
            f"levels with fewer than {half_panel.FEWEST_ROWS}, or are left alone in a half. Leave "
            "out the short levels, absorb fewer factors, or pass bias_correction=False."
        ) from None
    except half_panel.Undetermined as error:
        raise ValueError(
            "bias_correction='jackknife' fits each half of the panel, and one does not determine "
            f"{checks.listing(data.names[j] for j in error.args[0])}. Absorb period dummies, and "
            "leave out terms that vary in one half alone. If the errors are not serially "
            "correlated, a time= that mixes the periods, such as year % 2, serves too."
        ) from None


def checked_estimate(
    data: Dataset,
    design: Design,
    fits: Sequence[SolvedFit],
    spec: CovarianceSpec,
    corrected: Corrected | None = None,
) -> JointCovariance:
    given = Influences.of_moves(corrected.influences, design.shares) if corrected else None
    try:
        found = estimate(design, fits, spec, given)
    except FullLeverage as error:
        raise ValueError(
            f"cov_type={spec.cov_type!r} is undefined, because of leverage 1 in "
            f"{checks.rows(data.labels_at(error.args[0]))} (as for the only row of a category). "
            "Drop such rows, or use cov_type='jackknife'."
        ) from None
    if terms := [data.names[j] for j in found.covariances[0].lone_terms]:
        unit = f"one row ({checks.rows(data.labels_at(found.lone_rows))})"
        by_cluster = spec.cov_type == "jackknife" and spec.groups
        diagnostics.warn_of_lone_terms(terms, "one cluster" if by_cluster else unit)
    return found
