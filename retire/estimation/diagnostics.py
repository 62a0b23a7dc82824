"""The warnings that fits raise. None advises an option that is already in use."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning, SpecificationWarning, ValueWarning

from retire import checks
from retire._kernel.gamma.tail import FEW_ROWS, HARMLESS_BIAS, MAX_CLIPPED_SHARE
from retire.data.dataset import Dataset
from retire.design.problem import Problem
from retire.estimation.selection import Curve
from retire.inference import few_clusters
from retire.objective.gamma import Clipping
from retire.solvers.solution import Solution

_MAX_DRAG = 2.0  # standard errors
_MAX_LOOSE_BIAS = 3.0  # the same, for a bias that too few rows make up to act on it
_MANY_OUTLIERS = 0.03  # of the rows
_MOST_SHIFTED = 5  # further terms whose values a warning gives
_REMOTE = 100  # the ratio across a gap in the responses that sets a group apart
_COLLAPSED_GRID = 1e-10  # of the response's spread
_CHECK_THE_ROWS = (
    "Fix or drop those that are errors. If they are genuine, use gamma=np.inf. The result's "
    "`outliers` lists the gross ones, and its sensitivity() gives every term's shift."
)


class IncidentalBiasWarning(UserWarning):
    """A panel's levels have so few rows that its slopes are biased at this tau.

    Pass ``bias_correction="jackknife"`` to correct them, or ``bias_correction=False`` to accept it.
    """


class ClippingWarning(UserWarning):
    """Clipping or outliers move a fit far from the plain expectile.

    The message names the terms and rows concerned. Fix the rows that are errors, or pass
    ``gamma=np.inf`` if they are genuine.
    """


class FewClustersWarning(UserWarning):
    """So few clusters inform a coefficient that its standard error cannot be trusted.

    That happens when only a handful of units are treated, however many there are in all.
    """


@dataclass(frozen=True)
class Errors:
    """What a warning must know of a fit's standard errors.

    `is_chosen` if the user named a type that allows for clipping. `remedy` is such a type, unless
    so many rows are clipped that none is defined.
    """

    is_bahadur: bool
    is_chosen: bool
    remedy: str | None


def _gamma_advice(gamma: float | str) -> str:
    if gamma == np.inf:
        return ""
    return ", or use a larger, fixed gamma" if isinstance(gamma, str) else ", or use a larger gamma"


def check_convergence(problem: Problem, solutions: Sequence[Solution], subject: str) -> None:
    failed = [solution for solution in solutions if not solution.converged]
    if not failed:
        return
    where = f" at {len(failed)} of its {len(solutions)} alphas" if len(solutions) > 1 else ""
    if any(solution.collapsed for solution in failed):
        cause = (
            "gamma collapsed to zero, because about half the residuals or more are equal, so the "
            "result is not an expectile. Use gamma='auto', or a number for gamma."
        )
    elif any(solution.ill_conditioned for solution in failed):
        cause = (
            "some columns are too nearly collinear for so weak a penalty. Centre each variable "
            "before taking its powers or products, or use a larger alpha."
        )
    else:
        worst = max(failed, key=lambda solution: solution.kkt_residual)
        unsettled = ", or gamma has not settled" if isinstance(problem.gamma, str) else ""
        cause = (
            f"the KKT residual is {worst.kkt_residual:.1e} after {worst.n_iter} iterations"
            f"{unsettled}. Raise maxiter{_gamma_advice(problem.gamma)}."
        )
    checks.warn(f"{subject} did not converge{where}: {cause}", ConvergenceWarning)


def is_dragged(solution: Solution) -> bool:
    return solution.clipping is not None and solution.clipping.drag > _MAX_DRAG


def shift_finding(
    shifted: Sequence[tuple[int, float, float]], params: Any, names: Sequence[Hashable]
) -> str:
    """`shifted` has each term's position, its plain expectile's value, and the shift."""
    (term, plain, shift), others = shifted[0], shifted[1:]
    more = [
        "{!r} ({} for {})".format(names[j], *_told_apart(params[j], value))
        for j, value, _ in others[:_MOST_SHIFTED]
    ]
    more += [f"{len(others) - len(more)} more"] * (len(others) > len(more))
    ours, theirs = _told_apart(params[term], plain)
    return (
        f"{names[term]!r} is {ours}, but {theirs} in plain expectile regression: clipping shifts "
        f"it by {abs(shift):{'.1f' if abs(shift) < 1000 else '.2g'}} standard errors."
    ) + f" The shift is also over two for {', '.join(more)}." * bool(more)


def _told_apart(first: float, second: float) -> tuple[str, str]:
    digits = next(k for k in range(4, 18) if f"{first:.{k}g}" != f"{second:.{k}g}")
    return f"{first:.{digits}g}", f"{second:.{digits}g}"


def check_clipping(
    problem: Problem,
    solutions: Sequence[Solution],
    errors: Errors | None = None,
    evidence: str = "",
) -> None:
    """Warn of the harm that clipping does. A penalised fit has no `errors`.

    `evidence` names a term that has moved, and the rows. A numeric gamma is the user's choice of
    target, so it warns only with errors that the user did not choose for it.
    """
    if not (isinstance(problem.gamma, str) or (errors and not errors.is_chosen)):
        return
    harms = [_harm(problem, fit, errors) for fit in solutions if fit.converged and not fit.exact]
    harm = next((harm for harm in harms if harm), None)
    where = f"At tau={problem.loss.tau:g}"
    if evidence:
        harm = harm[0].upper() + harm[1:] if harm else _CHECK_THE_ROWS
        checks.warn(f"{where}, {evidence} {harm}", ClippingWarning)
    elif harm and len(solutions) > 1:
        count = sum(map(bool, harms))
        checks.warn(
            f"{where} and {count} of the {len(solutions)} alphas (figures are for the largest), "
            f"{harm} The path's at(alpha) gives each fit's result.",
            ClippingWarning,
        )
    elif harm:
        checks.warn(f"{where}, {harm}", ClippingWarning)


def _harm(problem: Problem, fit: Solution, errors: Errors | None) -> str | None:
    clipping = fit.clipping
    assert clipping is not None
    is_biased = clipping.is_firm and clipping.bias > HARMLESS_BIAS
    # Outliers on both sides cancel, yet widen the intervals, which only unpenalised fits have.
    are_many = clipping.n_outliers > max(_MANY_OUTLIERS * problem.n, FEW_ROWS)
    are_many &= errors is not None or clipping.others_exact
    outlying_share = clipping.n_outliers / problem.n
    # Under "auto", a bias remains only where outliers keep gamma from rising.
    holds_gamma = is_biased and problem.gamma == "auto" and clipping.n_outliers > 0
    if clipping.drag > _MAX_DRAG or are_many or holds_gamma:
        return _outlier_harm(clipping, fit.gamma)
    if isinstance(problem.gamma, str) and _is_remote(problem, fit):
        return (
            "a group of huge responses, too many to be clipped as outliers, has dragged the fit "
            "far from most rows. Fix or drop them if they are errors or codes for missing values. "
            "If they are genuine, use gamma=np.inf."
        )
    if clipping.bias > _MAX_LOOSE_BIAS and not is_biased:
        return (
            f"clipping a few extreme rows at gamma={fit.gamma:.4g} moves the fit by about "
            f"{clipping.bias:.1f} standard errors. So few cannot show whether they are a tail or "
            "errors: check the largest residuals, and compare with gamma=np.inf."
        )
    if is_biased:
        effect = f"and the fit lies about {clipping.bias:.1f} standard errors from the expectile"
    elif clipping.clipped_share - outlying_share > max(
        MAX_CLIPPED_SHARE, (FEW_ROWS + 0.5) / problem.n
    ):
        effect = "so the slopes are no longer the expectile's"
    else:
        return None
    return (
        f"{clipping.clipped_share:.1%} of the rows are clipped at gamma={fit.gamma:.4g}, {effect}. "
        + _bias_advice(problem, errors)
    )


def _is_remote(problem: Problem, fit: Solution) -> bool:
    """Whether the fit has left the bulk of the responses, for a group far beyond them."""
    if fit.gamma <= _REMOTE * problem.profile.spread:
        return False
    sizes = np.sort(np.abs(problem.endog - problem.profile.center))[len(problem.endog) // 2 :]
    edges = sizes[:-1][(sizes[1:] > _REMOTE * sizes[:-1]) & (sizes[:-1] > 0)]
    return len(edges) > 0 and bool(
        np.median(np.abs(problem.resid(fit.params, fit.effects))) > 10 * edges[0]
    )


def _outlier_harm(clipping: Clipping, gamma: float) -> str:
    count, shift = clipping.n_outliers, max(clipping.drag, clipping.bias)
    effect = f", though clipped at gamma={gamma:.4g}, can drag the fit by about {shift:.1f} "
    effect = (
        " lie off an otherwise exact fit" if clipping.others_exact else effect + "standard errors"
    )
    return (
        f"{count} gross outlier{'s' * (count > 1)}{effect}. The result's `outliers` lists the "
        "rows: fix or drop those that are errors. If they are genuine, use gamma=np.inf."
    )


def _bias_advice(problem: Problem, errors: Errors | None) -> str:
    mend = "Use gamma=np.inf" if problem.gamma == "auto" else "Use gamma='auto'"
    accept = ["a numeric gamma"] * isinstance(problem.gamma, str)
    if errors and not errors.is_chosen:
        if errors.remedy is None:
            return f"{mend}."
        reason = ", since 'bahadur' errors are too small" * errors.is_bahadur
        accept.append(f"cov_type={errors.remedy!r}{reason}")
    return f"{mend}, or accept that target with {' and '.join(accept)}."


def warn_of_short_levels(data: Dataset, taus: Sequence[float]) -> None:
    checks.warn(
        f"At tau={checks.listing(taus)}, with {_rows_per_level(data)}, the slopes are pulled "
        "toward those at tau=0.5. So few rows can neither show that bias nor correct it. Absorb "
        "coarser factors, or pass bias_correction=False to accept it.",
        IncidentalBiasWarning,
    )


def warn_of_incidental_bias(data: Dataset, tau: float, finding: str, remedy: str) -> None:
    checks.warn(
        f"At tau={tau:g}, with {_rows_per_level(data)}, {finding}. {remedy}, or pass "
        "bias_correction=False to accept the bias.",
        IncidentalBiasWarning,
    )


def _rows_per_level(data: Dataset) -> str:
    assert data.absorbed is not None
    size, name = max(
        zip(data.absorbed.sizes, data.absorbed.names, strict=True), key=lambda pair: pair[0]
    )
    return f"{data.nobs / size:.3g} rows for each of the {size:,} levels of {name!r}"


def check_share(share: float, uneven: tuple[float, float] | None) -> None:
    """`uneven` has the standard deviation of the share below a fit, and its p-value."""
    if uneven:
        checks.warn(
            f"The share of rows below this fit is {share:.3g} overall, but varies with the "
            f"regressors: its standard deviation is {uneven[0]:.2g} (p = {uneven[1]:.1g}). So they "
            "change more than the response's location and scale, or the model lacks a term. The "
            "fit is an expectile, but not a conditional quantile, and its expected shortfall is "
            "off too. Add terms, or fit quantiles with statsmodels' QuantReg.",
            SpecificationWarning,
        )


def check_thin_tail(level: float, share: float, least: float, n: int) -> None:
    if (tail := min(level, 1 - level)) < least:
        checks.warn(
            f"level={level:g} needs at least {math.ceil(n * least / tail - 1e-6):,} rows for this "
            f"model, and there are {n:,}. The fit is extrapolated, has {share:.3g} of the rows "
            "below it, and is likely to understate the risk. Use more rows, or "
            "fit_distribution(), whose quantiles are calibrated on held-out rows."
        )


def few_clusters_finding(names: Sequence[Hashable], count: float, needs_rows: bool = False) -> str:
    least = "as few as " * (len(names) > 1)
    finding = f"In effect, {least}{count:.1f} clusters inform {checks.listing(names)}"
    if count < few_clusters.TOO_FEW:
        return (
            f"{finding}. With so few, no standard error is reliable, not even the jackknife's. "
            "Report the estimate alone, or use a permutation test."
        )
    where = ", on a pandas frame" * needs_rows
    return (
        f"{finding}, so clustered errors are too small. Use cov_type='jackknife' with one set of "
        f"groups{where}."
    )


def warn_of_few_clusters(names: Sequence[Hashable], count: float, needs_rows: bool) -> None:
    checks.warn(few_clusters_finding(names, count, needs_rows), FewClustersWarning)


def warn_of_lone_terms(terms: Sequence[Hashable], unit: str) -> None:
    checks.warn(
        f"The estimate of {checks.listing(terms)} rests on {unit}, so its standard error is far "
        "too small and its tests are not valid. Merge rare categories, or leave the term out.",
        ValueWarning,
    )


def check_shortfall(depths: Any) -> None:
    """`depths` are the distances from the fit to the shortfall, outward."""
    inward = np.flatnonzero(np.asarray(depths) < 0)
    if len(inward):
        where = checks.rows(depths.index[inward] if hasattr(depths, "index") else inward)
        checks.warn(
            f"This fit crosses the mean's in {where}, so the model's scale is negative there. The "
            "expected shortfall takes its absolute value: do not rely on those rows."
        )


def _choice_at_stake(curve: Curve, rule: str) -> str:
    failed, chosen = curve.alphas[curve.unconverged > 0], curve.index(rule)
    if count := curve.unconverged[chosen]:
        return f"The chosen alpha, {curve.alphas[chosen]:.4g}, is affected: {count} are there."
    if curve.unconverged[curve.index("min")]:
        return (
            "The chosen alpha is affected: some are at the best alpha, which it is measured from."
        )
    span = f"{failed[0]:.4g}" + (f" to {failed[-1]:.4g}" if len(failed) > 1 else "")
    return f"The chosen alpha, {curve.alphas[chosen]:.4g}, is not affected: they are at {span}."


def check_grid(problem: Problem, largest: float) -> None:
    """The largest default alpha is at most about the gamma of the fit without any terms."""
    if problem.gamma == "mad" and largest < _COLLAPSED_GRID * problem.profile.spread:
        checks.warn(
            f"The default alphas are all but zero (the largest is {largest:.2g}): this gamma "
            "rule collapses when most responses are tied. Use gamma='auto', or pass alphas."
        )


def check_curve(problem: Problem, curve: Curve, rule: str) -> None:
    if curve.unconverged.any():
        may_collapse = problem.gamma in ("resistant", "mad")
        collapse = ", or their gamma collapsed" if may_collapse else ""
        advice = ", or use gamma='auto'" if may_collapse else _gamma_advice(problem.gamma)
        checks.warn(
            f"{curve.unconverged.sum()} of the {curve.fold_losses.size} fits in the folds did not "
            f"converge{collapse}. {_choice_at_stake(curve, rule)} Raise maxiter or the smallest "
            f"alpha{advice}.",
            ConvergenceWarning,
        )
    if 0 < curve.index("min") == len(curve.alphas) - 1 and curve.alphas[-1] > 0:
        checks.warn(
            f"The best alpha, {curve.alphas[-1]:.4g}, is the smallest on the grid. A smaller one "
            "may be better: lower alpha_min_ratio, or pass smaller alphas."
        )


def check_draws(n_converged: int, n_boot: int) -> None:
    message = f"{n_boot - n_converged} of the {n_boot} bootstrap draws did not converge"
    if n_converged < 2:
        raise RuntimeError(f"{message}, which leaves too few. Use a larger gamma.")
    if n_converged < n_boot:
        checks.warn(f"{message} and are left out.", ConvergenceWarning)
