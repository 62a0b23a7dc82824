"""Unpenalised fits at one or more levels of tau, from the user's options to their results."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from retire import checks, limits, options
from retire._typing import Floats
from retire.data.dataset import Dataset
from retire.data.frames import numeric_array
from retire.design.interface import Design
from retire.design.problem import Problem
from retire.inference import share_below
from retire.inference.covariance import Estimate
from retire.inference.half_panel import Correction
from retire.parallel import own_threads
from retire.results import diagnostics, scrutiny
from retire.results.checked import checked_correction, checked_design, checked_estimate
from retire.solvers import quantile_level, unpenalized
from retire.solvers.solution import Fit, Solution, Stopping

_INFLUENCE_COPIES = 2
_MOST_SHARED = 1000  # columns; the p x p algebra of more is better left to BLAS's own threads


@dataclass(frozen=True)
class Fitted:
    """The plain `fits`, and the `solutions` to report, which differ by their `corrections`.

    `findings` are each fit's statistics that its checks have found.
    """

    fits: list[Fit]
    solutions: list[Solution]
    corrections: list[Correction | None]
    findings: list[dict[str, Any]]
    estimate: Estimate
    design: Design
    method: str
    use_t: bool | None


def fit_levels(data: Dataset, problem: Problem, *arguments: Any, **named: Any) -> Fitted:
    with own_threads() if problem.p <= _MOST_SHARED else nullcontext():
        return _fit_levels(data, problem, *arguments, **named)


def _fit_levels(
    data: Dataset,
    problem: Problem,
    taus: Sequence[float],
    method: Any = "newton",
    cov_type: Any = None,
    cov_kwds: Any = None,
    start_params: Any = None,
    maxiter: Any = None,
    tol: Any = None,
    use_t: Any = None,
    bias_correction: Any = None,
    time: Any = None,
    quantile: float | None = None,
) -> Fitted:
    """A `quantile` level takes the place of `taus`."""
    options.method(method, data)
    stopping = options.stopping(tol, maxiter, unpenalized.DEFAULT_TOL, unpenalized.METHODS[method])
    use_t = None if use_t is None else checks.flag("use_t", use_t)
    spec = options.covariance(cov_type, cov_kwds, data, problem)
    corrects, ranks = options.bias_correction(bias_correction, time, data, problem)
    if quantile is not None and (corrects or method != "newton"):
        option = "bias_correction='jackknife'" if corrects else f"method={method!r}"
        raise ValueError(
            f"fit_at_quantile does not take {option}. Pass that to fit, at a given tau."
        )
    if data.absorbed and taus[1:]:
        size = _INFLUENCE_COPIES * len(taus) * problem.n * problem.p
        subject = f"The joint covariance of {len(taus):,} taus with absorbed effects"
        limits.check_memory(size, subject, "Fit fewer taus at a time.")
    design = checked_design(problem, data, orthonormal=method == "sncd")
    start = None if start_params is None else design.coef(_start(start_params, data))

    if quantile is None:
        fits = unpenalized.solve_levels(problem, design, taus, method, stopping, start)
    else:
        fits = [_at_quantile(problem, design, quantile, stopping, start)]
        taus = [fits[0].loss.tau]
    solutions, corrected = [fit.solution for fit in fits], None
    if corrects:
        corrected = checked_correction(data, problem, design, fits, ranks, stopping, spec.cov_type)
        solutions = corrected.solutions
    for tau, solution in zip(taus, solutions, strict=True):
        diagnostics.check_convergence(problem.at_level(tau), [solution], f"The fit at tau={tau:g}")
    found = checked_estimate(data, design, fits, spec, corrected)
    corrections = [
        Correction(fit.solution.params, ranks, ranks is not None, True) if corrects else None
        for fit in fits
    ]
    findings: list[dict[str, Any]] = []
    for fit, solution, covariance, correction in zip(
        fits, solutions, found.covariances, corrections, strict=True
    ):
        judged = data, problem.at_level(fit.loss.tau), design, fit, solution, covariance
        findings.append({"shifted": scrutiny.shifted_terms(*judged, correction)})
        scrutiny.check_clipping(*judged, findings[-1]["shifted"], cov_type is None)
    if bias_correction is None and data.absorbed:
        scrutiny.check_incidental_bias(
            data, problem, design, fits, found.covariances, quantile is not None
        )
    if quantile is not None:
        share = problem.mean(fits[0].resid < 0)
        findings[0]["uneven share"] = share_below.uneven_share(design, fits[0], share, spec)
        diagnostics.check_share(share, findings[0]["uneven share"])
    return Fitted(fits, solutions, corrections, findings, found, design, method, use_t)


def _at_quantile(
    problem: Problem, design: Design, level: float, stopping: Stopping, start: Floats | None
) -> Fit:
    try:
        return quantile_level.fit_with_share(problem, design, level, stopping, start)
    except quantile_level.Unreachable as error:
        shares = [f"{share:.6g}" for share in error.args[0]]
        nearest = f"levels are {' and '.join(shares)}" if shares[1:] else f"level is {shares[0]}"
        raise ValueError(
            f"No fit has level={level:g} of the rows below it, because tied rows cross it together "
            f"or too few lie that far out. The nearest {nearest}."
        ) from None


def _start(start_params: Any, data: Dataset) -> Floats:
    names = data.names
    if hasattr(start_params, "loc") and set(start_params.index) == set(names):
        start_params = start_params.loc[names]
    start = numeric_array(start_params, "start_params")
    if start.shape != (len(names),) or not np.isfinite(start).all():
        raise ValueError(f"start_params must be {len(names)} finite numbers, one per column.")
    return start
