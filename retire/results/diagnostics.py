"""The warnings that fits raise."""

from collections.abc import Sequence

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from retire import checks
from retire.selection import Curve
from retire.solvers.problem import Problem, Solution
from retire.solvers.unpenalized import Fit

MAX_CLIPPED_SHARE = 0.03
MAX_CLIPPED_ROWS = 5


class ClippingWarning(UserWarning):
    """So many residuals exceed gamma that the fit no longer estimates the expectile."""


def check_convergence(solutions: Sequence[Solution], subject: str) -> None:
    failed = [solution for solution in solutions if not solution.converged]
    if not failed:
        return
    where = f" at {len(failed)} of its {len(solutions)} alphas" if len(solutions) > 1 else ""
    if any(solution.collapsed for solution in failed):
        cause = (
            "gamma collapsed to zero, because about half the residuals or more are equal, so the "
            "result is not an expectile. Use gamma='auto' in place of 'mad', a number for gamma, "
            "or a larger alpha if there is a penalty."
        )
    else:
        worst = max(failed, key=lambda solution: solution.kkt_residual)
        cause = (
            f"the KKT residual is {worst.kkt_residual:.1e} after {worst.n_iter} iterations, or "
            "gamma has not settled. Raise maxiter, or use a larger, fixed gamma."
        )
    checks.warn(f"{subject} did not converge{where}: {cause}", ConvergenceWarning)


def check_clipping(problem: Problem, fit: Fit, cov_type: str) -> None:
    if fit.solution.collapsed or not (isinstance(problem.gamma, str) or cov_type == "bahadur"):
        return
    clipped = np.abs(fit.resid) > fit.solution.gamma
    share = problem.mean(clipped)
    if share > MAX_CLIPPED_SHARE and np.count_nonzero(clipped) > MAX_CLIPPED_ROWS:
        errors = ", and 'bahadur' errors are too small" if cov_type == "bahadur" else ""
        checks.warn(
            f"At tau={fit.loss.tau:g}, {share:.1%} of the rows are clipped at gamma="
            f"{fit.solution.gamma:.4g}, so the target is no longer the expectile{errors}. Use a "
            "larger gamma, or accept that target with a numeric gamma and cov_type='HC3'.",
            ClippingWarning,
        )


def check_curve(curve: Curve) -> None:
    if curve.n_unconverged:
        checks.warn(
            f"{curve.n_unconverged} of the {curve.fold_losses.size} fits in the folds did not "
            "converge, or their gamma collapsed. Raise maxiter or alpha_min_ratio, or fix gamma.",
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
