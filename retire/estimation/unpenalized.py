"""Unpenalised fits at one tau, at several, or at a quantile level."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from retire import limits
from retire._typing import Floats
from retire.data.dataset import Dataset
from retire.design.interface import Design
from retire.design.problem import Problem
from retire.estimation import diagnostics, refit, scrutiny
from retire.estimation.checked import checked_correction, checked_design, checked_estimate
from retire.estimation.record import Estimate
from retire.inference import share_below
from retire.inference.half_panel import Correction
from retire.options.fit import FitSettings
from retire.solvers import quantile_level, unpenalized
from retire.solvers.solution import SolvedFit, Stopping
from retire.threads import blas_limit, cores, own_threads

_INFLUENCE_COPIES = 2
_JOINT_COPIES = 4  # matrices of its size that the sandwich holds at once
_MOST_SHARED = 1000  # columns; the p x p algebra of more is better left to BLAS's own threads


@dataclass(frozen=True)
class Process:
    """The fits at several taus, their joint covariance, and the least-squares coefficients."""

    estimates: list[Estimate]
    covariance: Floats
    least_squares: Floats


def fit(data: Dataset, problem: Problem, settings: FitSettings) -> Estimate:
    with _threads(problem):
        design, start = _prepare(data, problem, settings)
        solved = unpenalized.solve(problem, design, settings.method, settings.stopping, start)
        return _finish(data, problem, design, [solved], settings)[0][0]


def fit_expectiles(
    data: Dataset, problem: Problem, taus: Sequence[float], settings: FitSettings
) -> Process:
    _check_size(data, problem, len(taus))
    with _threads(problem):
        design, start = _prepare(data, problem, settings)
        fits = unpenalized.solve_taus(
            problem, design, taus, settings.method, settings.stopping, start
        )
        estimates, joint = _finish(data, problem, design, fits, settings)
        return Process(estimates, joint, design.params(design.project(design.response)))


def fit_at_quantiles(
    data: Dataset, problem: Problem, targets: Sequence[float], settings: FitSettings
) -> Process:
    _check_size(data, problem, len(targets))
    with _threads(problem):
        design, start = _prepare(data, problem, settings)
        fits = [_at_quantile(problem, design, each, settings.stopping, start) for each in targets]
        estimates, joint = _finish(data, problem, design, fits, settings, targets)
        for target, solved, estimate in zip(targets, fits, estimates, strict=True):
            share = quantile_level.below(design, solved)[1]
            diagnostics.check_thin_tail(
                target, share, quantile_level.least_share(problem), problem.n
            )
            uneven = share_below.uneven_share(design, solved, share, settings.spec)
            diagnostics.check_share(share, uneven)
            estimate.findings["uneven share"] = uneven
        return Process(estimates, joint, design.params(design.project(design.response)))


def _check_size(data: Dataset, problem: Problem, count: int) -> None:
    size, remedy = count * problem.p, "Fit fewer taus at a time."
    subject = f"The joint covariance of {count:,} taus"
    limits.check_memory(_JOINT_COPIES * size**2, f"{subject}, with {size:,} coefficients,", remedy)
    limits.check_taus(count, problem.n)
    limits.check_memory(
        2 * count * len(problem.endog), f"Holding {count:,} taus' residuals", remedy
    )
    if data.absorbed and count > 1:
        limits.check_memory(
            _INFLUENCE_COPIES * size * problem.n, f"{subject} with absorbed effects", remedy
        )


def _threads(problem: Problem) -> Any:
    return own_threads() if problem.p <= _MOST_SHARED else blas_limit(cores())


def _prepare(
    data: Dataset, problem: Problem, settings: FitSettings
) -> tuple[Design, Floats | None]:
    design = checked_design(problem, data, orthonormal=settings.method == "sncd")
    return design, None if settings.start is None else design.coef(settings.start)


def _finish(
    data: Dataset,
    problem: Problem,
    design: Design,
    fits: Sequence[SolvedFit],
    settings: FitSettings,
    targets: Sequence[float] = (),
) -> tuple[list[Estimate], Floats]:
    """Correct the fits, find their covariances, and check them. Also return the joint one."""
    spec, time = settings.spec, settings.time
    solutions, corrected = [each.solution for each in fits], None
    if settings.corrects:
        corrected = checked_correction(data, problem, design, fits, time, settings.stopping, spec)
        solutions = corrected.solutions
    problems = [problem.at_tau(each.loss.tau) for each in fits]
    for own, solution in zip(problems, solutions, strict=True):
        diagnostics.check_convergence(own, [solution], f"The fit at tau={own.loss.tau:g}")
    joint, estimates = checked_estimate(data, design, fits, spec, corrected), list[Estimate]()
    for own, solved, solution, covariance in zip(
        problems, fits, solutions, joint.covariances, strict=True
    ):
        correction = (
            Correction(solved.solution.params, time, time is not None, True) if corrected else None
        )
        target = targets[len(estimates)] if targets else None
        estimate = Estimate(data, own, solved, solution, covariance, correction, target)
        estimate.findings["shifted"] = scrutiny.shifted_terms(estimate, design)
        scrutiny.check_clipping(estimate, design, settings.is_default_cov)
        estimates.append(estimate)
    few = scrutiny.few_cluster_terms(estimates[0], design)  # which do not depend on tau
    for estimate in estimates:
        estimate.findings["few clusters"] = few
    scrutiny.check_few_clusters(estimates[0])
    if settings.corrects is None and data.absorbed:
        scrutiny.check_incidental_bias(estimates, design)
    return [refit.detached(each, design) for each in estimates], joint.matrix


def _at_quantile(
    problem: Problem, design: Design, target: float, stopping: Stopping, start: Floats | None
) -> SolvedFit:
    try:
        return quantile_level.fit_with_share(problem, design, target, stopping, start)
    except quantile_level.Unreachable as error:
        shares = [f"{share:.6g}" for share in error.args[0]]
        nearest = f"levels are {' and '.join(shares)}" if shares[1:] else f"level is {shares[0]}"
        raise ValueError(
            f"No fit has level={target:g} of the rows below it, because tied rows cross it "
            f"together or too few lie that far out. The nearest {nearest}."
        ) from None
