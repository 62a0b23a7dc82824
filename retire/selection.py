"""Choosing alpha: cross-validation and information criteria.

A smaller gamma alone lowers the loss, so fits are compared at one gamma. Where a rule sets it, that
is the gamma of a pilot: the best fit when compared at the path's largest gamma.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from retire._typing import Floats, Indices
from retire.parallel import run_jobs
from retire.penalties import Penalty
from retire.solvers.path import PathSolver, PenalizedSolution
from retire.solvers.problem import Problem, Stopping, row_blocks

CRITERIA = ("robust", "expectile")
RULES = ("min", "1se")
INFORMATION_CRITERIA = ("aic", "bic", "hbic")

Split = tuple[Indices, Indices]


@dataclass(frozen=True)
class Curve:
    """Held-out loss by alpha. `fold_losses` has a row per fold."""

    alphas: Floats
    fold_losses: Floats
    mean: Floats
    std_error: Floats
    gamma: float
    n_unconverged: int

    def index(self, rule: str) -> int:
        best = int(np.argmin(self.mean))
        # SCAD's curve has plateaus, on which rounding should not pick a smaller alpha.
        slack = self.std_error[best] if rule == "1se" else 1e-13 * self.mean[best]
        return int(np.argmax(self.mean <= self.mean[best] + slack))


class _Coefficients:
    """The fits of a path, on the columns that any of them uses."""

    def __init__(self, fits: Sequence[tuple[Indices, Floats]], p: int) -> None:
        used = np.zeros(p, dtype=bool)
        for columns, _ in fits:
            used[columns] = True
        self.columns, position = np.flatnonzero(used), np.cumsum(used) - 1
        self.values = np.zeros((len(fits), len(self.columns)))
        for row, (columns, values) in zip(self.values, fits, strict=True):
            row[position[columns]] = values

    def mean_loss(self, problem: Problem, gamma: float, cap: float = math.inf) -> Floats:
        """Each fit's mean loss on a sample, with residuals cut at `cap`."""
        total = np.zeros(len(self.values))
        for block in row_blocks(problem.n, max(problem.p, len(total))):
            resid = problem.endog[block] - self.values @ problem.exog_rows(block)[:, self.columns].T
            if cap < math.inf:
                resid = resid.clip(-cap, cap)
            total += problem.loss.value(resid, gamma) @ problem.shares[block]
        return total


def _nonzero(solution: PenalizedSolution) -> tuple[Indices, Floats]:
    columns = np.flatnonzero(solution.params)
    return columns, solution.params[columns]


def _common_gamma(path: Sequence[PenalizedSolution], score: Callable[[float], Floats]) -> float:
    gammas = [solution.gamma for solution in path]
    if min(gammas) == max(gammas):
        return gammas[0]
    return gammas[int(np.argmin(score(max(gammas))))]


def _walk(
    problem: Problem, penalty: Penalty, stopping: Stopping, alphas: Floats, may_stop: bool
) -> Iterator[PenalizedSolution]:
    return PathSolver(problem, penalty, stopping).walk(alphas, may_stop)


def _walk_fold(
    problem: Problem, train: Indices, *settings: object
) -> Iterator[tuple[tuple[Indices, Floats], bool]]:
    for solution in _walk(problem.subset(train), *settings):  # type: ignore[arg-type]
        yield _nonzero(solution), solution.converged


def cross_validate(
    problem: Problem,
    penalty: Penalty,
    stopping: Stopping,
    alphas: Floats,
    may_stop: bool,
    splits: Sequence[Split],
    criterion: str,
    n_jobs: int | None,
) -> tuple[list[PenalizedSolution], Curve]:
    """Return the path on all rows and its curve, as far as every fold got before saturating."""
    settings = (penalty, stopping, alphas, may_stop)
    path, *folds = run_jobs(
        [(_walk, (problem, *settings))]
        + [(_walk_fold, (problem, train, *settings)) for train, _ in splits],
        n_jobs,
        "Cross-validation",
    )
    length = min(map(len, [path, *folds]))
    path, folds = path[:length], [fold[:length] for fold in folds]
    fits = [_Coefficients([fit for fit, _ in fold], problem.p) for fold in folds]
    sizes = np.array([problem.shares[test].sum() for _, test in splits])
    sizes /= sizes.sum()

    def fold_losses(gamma: float) -> Floats:
        pairs = zip(fits, splits, strict=True)
        return np.array([fit.mean_loss(problem.subset(test), gamma) for fit, (_, test) in pairs])

    gamma = math.inf
    if criterion == "robust":
        gamma = _common_gamma(path, lambda gamma: sizes @ fold_losses(gamma))
    losses = fold_losses(gamma)
    mean = sizes @ losses
    std_error = np.sqrt(sizes @ (losses - mean) ** 2 / max(len(splits) - 1, 1))
    unconverged = sum(not converged for fold in folds for _, converged in fold)
    return path, Curve(alphas[:length], losses, mean, std_error, gamma, unconverged)


def information_criterion(problem: Problem, path: Sequence[PenalizedSolution], name: str) -> Floats:
    """n log(mean loss) + price * (non-zero coefficients), for each fit."""
    n = problem.n
    fits = _Coefficients([_nonzero(solution) for solution in path], problem.p)
    sizes = np.count_nonzero(fits.values, axis=1)
    # Wang, Kim and Li (2013), who also leave out models too large to judge.
    high_dimensional = max(math.log(math.log(max(n, 3))), 1) * math.log(max(problem.n_slopes, n))
    price = {"aic": 2.0, "bic": math.log(n), "hbic": high_dimensional}[name]

    def score(gamma: float) -> Floats:
        # Uncapped, one gross outlier would add a constant inside the logarithm that hides every gain.
        cap = gamma if isinstance(problem.gamma, str) else math.inf
        loss = np.maximum(
            fits.mean_loss(problem, gamma, cap), (1e-12 * problem.profile.spread) ** 2
        )
        values = n * np.log(loss) + price * sizes
        return np.where((name == "hbic") & (sizes > max(n / 2, sizes.min())), np.inf, values)

    return score(_common_gamma(path, score))
