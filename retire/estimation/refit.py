"""What a finished unpenalised fit may be asked that needs its rows again."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from retire import checks, limits
from retire._typing import Codes, Floats
from retire.design.choice import design_name
from retire.design.interface import Design
from retire.design.problem import Problem
from retire.estimation import diagnostics, scrutiny
from retire.estimation.checked import checked_correction, checked_design, checked_estimate
from retire.estimation.record import Estimate
from retire.inference import bootstrap, predicted, share_below
from retire.inference.covariance.joint import is_unchecked, understated_terms
from retire.objective import Objective
from retire.options import combinations
from retire.options import covariance as covariance_options
from retire.solvers import quantile_level
from retire.solvers.solution import Solution, SolvedFit
from retire.solvers.unpenalized import STRICT, null_loss
from retire.threads import with_own_threads

_ENOUGH, _FARTHEST_IN = 3, 0.25  # times the least share, for a mean excess; and the most
_NEAR_MEAN = 0.1  # in the log odds of tau


def detached(estimate: Estimate, design: Design) -> Estimate:
    """If the rows will not be at hand: with what a summary needs of them, and no tie to them."""
    fit, covariance, gamma = estimate.fit, estimate.covariance, estimate.solution.gamma
    if (tally := design.tally(fit.loss, gamma, fit.resid)) is None:
        return estimate
    found: dict[str, Any] = {"clipped": 0.0, "below": 0.0, "prsquared": 1.0}
    if not fit.solution.exact:
        resid, shares = tally.resid, tally.resid_weights / tally.resid_weights.sum()
        null = Problem(
            np.ones((0, 1)),
            tally.endog,
            tally.endog_weights,
            None,
            0,
            1,
            Objective(fit.loss, gamma),
        )
        found = {
            "clipped": float(shares[np.abs(resid) > gamma].sum()),
            "below": float(shares[resid < 0].sum()),
            "prsquared": _gain(shares @ fit.loss.value(resid, gamma), null, estimate),
        }
    return replace(
        estimate,
        fit=replace(fit, resid=np.empty(0)),
        covariance=replace(covariance, spec=covariance.without_data().spec),
        findings={**estimate.findings, **found, "understated": understated(estimate, design)},
    )


def _gain(loss: float, null: Problem, estimate: Estimate) -> float:
    has_constant = bool(estimate.data.k_constant)
    return max(1 - loss / null_loss(null, estimate.solution.gamma, has_constant), 0.0)


def pseudo_r_squared(estimate: Estimate) -> float:
    problem, fit, solution = estimate.problem, estimate.fit, estimate.solution
    if fit.solution.exact:
        return 1.0
    resid = problem.resid(solution.params, solution.effects) if estimate.correction else fit.resid
    return _gain(problem.mean(fit.loss.value(resid, solution.gamma)), problem, estimate)


def understated(estimate: Estimate, design: Design | None = None) -> list[int] | None:
    """The terms whose Bahadur errors are too small, or None if no other type is defined."""
    if not is_unchecked(estimate.covariance, estimate.solution):
        return []
    design = design or checked_design(estimate.problem, estimate.data)
    return understated_terms(design, estimate.fit, np.sqrt(estimate.covariance.variances))


def _resumed(estimate: Estimate) -> tuple[Design, SolvedFit]:
    """A new design of the rows, and the fit in its terms. The solver's basis may differ."""
    design, fit = checked_design(estimate.problem, estimate.data), estimate.fit
    if len(fit.resid) == 0:
        return design, replace(fit, resid=design.response - design.fitted(fit.coef))
    if np.array_equal(design.basis.transform, estimate.covariance.transform):
        return design, fit
    return design, replace(fit, coef=design.coef(fit.solution.params), sandwich=None)


def uneven_share(estimate: Estimate, share: float) -> tuple[float, float] | None:
    return share_below.uneven_share(*_resumed(estimate), share, estimate.covariance.spec)


@with_own_threads
def variances_with_effects(estimate: Estimate, exog: Floats, codes: Codes) -> Floats:
    """Those of predictions for these regressors and absorbed levels."""
    if (size := len(exog) * estimate.problem.n) > limits.MAX_EFFECT_PRODUCTS:
        raise ValueError(
            "With absorbed effects, each prediction's error takes a pass over the rows. Rows "
            f"times predictions are {size:,}, and the limit is {limits.MAX_EFFECT_PRODUCTS:,}. "
            "Pass fewer rows as exog."
        )
    design, fit = _resumed(estimate)
    is_plain = estimate.correction is None
    return predicted.variances(
        estimate.problem, design, fit, estimate.covariance, is_plain, exog, codes
    )


def _refitted(estimate: Estimate, problem: Problem, setting: str) -> Solution:
    design = checked_design(problem, estimate.data)
    solution = scrutiny.refitted(estimate, problem, design, design.coef(estimate.solution.params))
    diagnostics.check_convergence(problem, [solution], f"The fit at {setting}")
    return solution


@with_own_threads
def unclipped(estimate: Estimate) -> Solution:
    return _refitted(estimate, estimate.problem.with_objective(gamma=np.inf), "an infinite gamma")


def at_the_mean(estimate: Estimate) -> Solution:
    return _refitted(estimate, estimate.problem.at_tau(0.5), "tau=0.5")


@with_own_threads
def tail_anchor(estimate: Estimate, share: float) -> tuple[Solution, float, float] | None:
    """If few rows lie beyond a quantile's fit: a nearer fit that has enough, its tau and its share.

    The fit clings to those few, so their own mean excess is far too small.
    """
    problem, level = estimate.problem, estimate.quantile_level
    assert level is not None
    enough = min(_ENOUGH * quantile_level.least_share(problem), _FARTHEST_IN)
    if min(share, 1 - share) >= enough:
        return None
    target, design = enough if level < 0.5 else 1 - enough, checked_design(problem, estimate.data)
    start, odds = design.coef(estimate.solution.params), float(special.logit(target))
    found = quantile_level.search(problem, design, target, STRICT, start, odds, True)[0]
    is_outward = (found.odds < -_NEAR_MEAN) if level < 0.5 else (found.odds > _NEAR_MEAN)
    return (
        (found.fit.solution, found.fit.loss.tau, found.share)
        if is_outward and 0 < found.share < 1
        else None
    )


@with_own_threads
def with_covariance(estimate: Estimate, cov_type: Any, cov_kwds: Any) -> Estimate:
    data, problem, correction = estimate.data, estimate.problem, estimate.correction
    spec = covariance_options.covariance(cov_type, cov_kwds, data, problem)
    design, fit = _resumed(estimate)
    corrected = None
    if correction:
        plan = correction.time, STRICT, spec, correction.has_control
        corrected = checked_correction(data, problem, design, [fit], *plan)
    (covariance,) = checked_estimate(data, design, [fit], spec, corrected).covariances
    other = replace(estimate, fit=fit, covariance=covariance, findings={})
    other.findings["shifted"] = scrutiny.shifted_terms(other, design)
    other.findings["few clusters"] = scrutiny.few_cluster_terms(other, design)
    scrutiny.check_few_clusters(other)
    return detached(other, design)


@with_own_threads
def draws(
    estimate: Estimate, n_boot: int, groups: Any, n_jobs: int | None, random_state: Any
) -> tuple[Floats, bootstrap.Multipliers]:
    """The bootstrap's coefficients, and which rows shared a weight."""
    data, problem = estimate.data, estimate.problem
    combinations.check("bootstrap", design_name(problem))
    n_boot = checks.count("n_boot", n_boot, 2, limits.MAX_DRAWS)
    limits.check_memory(2 * n_boot * problem.p, f"n_boot={n_boot:,}", "Use fewer draws.")
    multipliers = covariance_options.multipliers(groups, estimate.covariance.spec, data, problem)
    plan = multipliers, n_boot, checks.generator(random_state), n_jobs
    found = bootstrap.draw(
        problem,
        estimate.solution,
        *plan,
        estimate.correction,
        None if estimate.correction else estimate.quantile_level,
    )
    diagnostics.check_draws(len(found), n_boot)
    return found, multipliers
