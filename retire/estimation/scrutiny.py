"""The checks on a finished unpenalised fit that may need further fits, and their warnings."""

from collections.abc import Sequence

import numpy as np

from retire import checks
from retire._typing import Floats
from retire.data.dataset import Dataset
from retire.design.choice import design_name
from retire.design.interface import Design
from retire.design.problem import Problem
from retire.estimation import diagnostics
from retire.estimation.checked import checked_correction
from retire.estimation.record import Estimate
from retire.inference import few_clusters, incidental, sandwich, shift
from retire.inference.covariance import TYPES
from retire.options import combinations
from retire.options.fit import features_of
from retire.solvers.solution import Solution
from retire.solvers.unpenalized import STRICT, minimize, solve

_MOST_ROWS_NAMED = 10
_MOST_CHECKED = 200  # coefficients, for their number of clusters
_HALVES = 4  # a half's shift is this much harder to foresee than the whole fit's
_NEAR_MEAN = 1.0  # of |2 tau - 1| levels / sqrt(rows): up to this, no panel's bias matters


def refitted(estimate: Estimate, problem: Problem, design: Design, start: Floats) -> Solution:
    """The same model at another gamma or tau, with the same correction."""
    fit = (solve if problem.gamma == "auto" else minimize)(problem, design, "newton", STRICT, start)
    if (correction := estimate.correction) is None:
        return fit.solution
    arguments = correction.time, STRICT, None, correction.has_control
    return checked_correction(estimate.data, problem, design, [fit], *arguments).solutions[0]


def shifted_terms(estimate: Estimate, design: Design) -> list[tuple[int, float, float]]:
    """Each term that is over two errors from its plain expectile's, that value and the shift."""
    fit, solution = estimate.fit, estimate.solution
    if solution.clipping is None or solution.clipping.step is None:
        return []
    errors = design.basis.errors_from(estimate.covariance.variances)
    if not shift.may_be_notable(
        solution, fit.loss, errors / (_HALVES if estimate.correction else 1)
    ):
        return []
    plain = refitted(
        estimate, estimate.problem.with_objective(gamma=np.inf), design, fit.coef
    ).params
    shifts = (solution.params - plain) / errors
    order = np.lexsort([-np.abs(shifts), np.arange(len(shifts)) == estimate.data.constant])
    return [
        (int(j), float(plain[j]), float(shifts[j])) for j in order if abs(shifts[j]) > shift.NOTABLE
    ]


def check_clipping(estimate: Estimate, design: Design, is_default: bool) -> None:
    data, problem, fit, solution = estimate.data, estimate.problem, estimate.fit, estimate.solution
    covariance, shifted = estimate.covariance, estimate.findings["shifted"]
    is_bahadur = covariance.cov_type == "bahadur"
    remedy: str | None = "cluster" if data.absorbed else "jackknife"
    if is_bahadur and fit.sandwich is not None and not covariance.spec.may_switch:
        try:
            sandwich.root_of(design, fit.sandwich.hessian, fit)
        except sandwich.SingularHessian:
            remedy = None
    errors = diagnostics.Errors(
        is_bahadur, not (is_bahadur or (is_default and not data.absorbed)), remedy
    )
    evidence, clipping = "", solution.clipping
    if shifted and (isinstance(problem.gamma, str) or not errors.is_chosen):
        assert clipping is not None
        term, _, size = shifted[0]
        if clipping.rule and diagnostics.is_dragged(solution):
            rows = problem.outliers(clipping.rule)
        else:
            rows = shift.responsible_rows(design, fit, term, -np.sign(size))
        evidence = diagnostics.shift_finding(shifted, solution.params, data.names)
        if len(rows):
            named = checks.rows(data.labels_at(rows), _MOST_ROWS_NAMED)
            evidence += f" It comes above all from {named}."
    diagnostics.check_clipping(problem, [solution], errors, evidence)


def check_incidental_bias(estimates: Sequence[Estimate], design: Design) -> None:
    data, problem = estimates[0].data, estimates[0].problem
    at_risk = [
        (each.fit, each.covariance)
        for each in estimates
        if each.fit.solution.has_noise and each.fit.loss.tau != 0.5
    ]
    if incidental.is_too_short_to_tell(problem):
        bound = _NEAR_MEAN * incidental.rows_per_level(problem) / problem.n**0.5
        if taus := [fit.loss.tau for fit, _ in at_risk if abs(2 * fit.loss.tau - 1) > bound]:
            diagnostics.warn_of_short_levels(data, taus)
        return
    # The farthest taus first, since one finding is enough.
    for fit, covariance in sorted(at_risk, key=lambda pair: pair[0].loss.usual_curvature):
        errors = design.basis.errors_from(covariance.variances)
        if (bias := incidental.find_bias(problem, design, fit, errors)) is None:
            continue
        name, slope = data.names[bias.term], fit.solution.params[bias.term]
        if bias.corrected is None:
            finding = f"the slope on {name!r} may be biased toward that at tau=0.5"
            remedy = "The half-panel jackknife cannot halve this model: use longer levels"
        else:
            finding = (
                f"the slope on {name!r} is biased: {'a quick form of ' * bias.is_rough}the "
                "half-panel jackknife moves it from "
                f"{slope:.4g} to {bias.corrected:.4g}, by "
                f"{abs(bias.corrected - slope) / errors[bias.term]:.1f} standard errors"
            )
            remedy = "Pass bias_correction='jackknife'"
            if combinations.MONOTONE in features_of(problem):
                remedy += " without monotone="
        diagnostics.warn_of_incidental_bias(data, fit.loss.tau, finding, remedy)
        return


def few_cluster_terms(estimate: Estimate, design: Design) -> list[tuple[int, float]]:
    """Each term that too few clusters inform for its type of errors, and their effective number."""
    covariance, data = estimate.covariance, estimate.data
    spec = covariance.spec
    if not (TYPES[spec.cov_type].cluster_counts_matter(spec) and estimate.solution.has_noise):
        return []
    terms = _worth_checking(
        data, min(spec.n_groups), [*covariance.lone_terms, *estimate.fit.basis_terms]
    )
    if not terms:
        return []
    counts = np.min(
        [few_clusters.effective_counts(design, terms, way) for way in spec.groups], axis=0
    )
    least = few_clusters.FEW if covariance.df_by_term is None else few_clusters.TOO_FEW
    return sorted(
        ((j, float(c)) for j, c in zip(terms, counts, strict=True) if c < least - 1e-6),
        key=lambda pair: pair[1],
    )


def _worth_checking(data: Dataset, n_clusters: int, lone: Sequence[int]) -> list[int]:
    """Narrow terms first. Dummies as fine as the clusters are controls, which nobody reads."""
    terms, is_saturated = [], False
    for name, columns in sorted(data.encoder.term_columns().items(), key=lambda item: len(item[1])):
        if (
            len(columns) >= max(n_clusters - 1, 2)
            and ":" not in str(name)
            and "[" in str(data.names[columns[0]])
        ):
            is_saturated = True
        else:
            terms += columns
    skipped = {*lone, data.constant if is_saturated else -1}
    return [j for j in terms if j not in skipped][:_MOST_CHECKED]


def check_few_clusters(estimate: Estimate) -> None:
    if few := estimate.findings["few clusters"]:
        way_out = combinations.refusal(
            combinations.covariance_feature("jackknife", "groups"), design_name(estimate.problem)
        )
        names = [estimate.data.names[j] for j, _ in few]
        diagnostics.warn_of_few_clusters(names, few[0][1], needs_rows=way_out is not None)
