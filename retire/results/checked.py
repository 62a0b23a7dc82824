"""Builds a design and its covariances, with errors and warnings that name rows and terms."""

from collections.abc import Sequence

from retire import checks
from retire.data.dataset import Dataset
from retire.design.basis import CollinearColumns
from retire.design.dense import DenseDesign
from retire.design.interface import Design
from retire.design.problem import Problem
from retire.inference.covariance import Estimate, estimate
from retire.inference.sandwich import CovarianceSpec, FullLeverage
from retire.results import diagnostics
from retire.solvers.unpenalized import Fit


def checked_design(problem: Problem, data: Dataset, orthonormal: bool = False) -> Design:
    if problem.n <= problem.p:
        term, columns = max(data.encoder.term_columns().items(), key=lambda item: len(item[1]))
        widest = f"The term {term!r} alone has {len(columns)}. " if columns[1:] else ""
        lost = f"{data.n_dropped} rows were dropped for missing values. " if data.n_dropped else ""
        raise ValueError(
            f"fit needs more rows than columns, but has {problem.n} rows and {problem.p} columns. "
            f"{widest}{lost}Use fewer terms, or a penalised fit: fit_regularized, fit_path or "
            "fit_cv."
        )
    try:
        return DenseDesign(problem, orthonormal)
    except CollinearColumns as error:
        names = data.names
        causes = [
            f"{names[last]!r} is a linear combination of {checks.listing(names[j] for j in others)}"
            if others
            else f"{names[last]!r} is all zeros"
            for *others, last in error.groups
        ]
        raise ValueError(
            f"The columns are collinear: {'; '.join(causes)}. Leave out the redundant ones, or "
            "make the model with collinear='drop'."
        ) from None


def checked_estimate(
    data: Dataset, design: Design, fits: Sequence[Fit], spec: CovarianceSpec
) -> Estimate:
    try:
        found = estimate(design, fits, spec)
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
