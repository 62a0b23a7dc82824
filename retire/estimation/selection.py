"""Choosing alpha: cross-validation and information criteria.

A smaller gamma alone lowers the loss, so fits are compared at one gamma. Where a rule sets it, that
is the gamma of a pilot: the best fit when compared at the path's largest gamma.
"""

import math
import statistics
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast, get_args

import numpy as np

from retire._typing import Floats, Indices, InformationCriterion
from retire.design.choice import design_for
from retire.design.problem import Problem, row_blocks
from retire.estimation.folding import Fold, LocalFold, each_fold, held_out_shares
from retire.options.folds import Splits
from retire.parallel import Run
from retire.solvers.effects import FreeEffects
from retire.solvers.path import walker_for
from retire.solvers.solution import Stopping
from retire.solvers.walk import PenalizedSolution

INFORMATION_CRITERIA = get_args(InformationCriterion)
_ROUNDING, _SOLVER_ERROR = 1e-13, 1e-8  # of the least loss
_LEAST_GAIN = 1e-6  # of the curve's fall, since one outlier can make up nearly all of the loss
_HELD_OUT_TOL = 1e-5  # whose square is the error in the loss
_EXACT = 1e-12  # of the response's spread: residuals below it keep the logarithm finite


@dataclass(frozen=True)
class Curve:
    """Held-out loss by alpha. `fold_losses` has a row per fold."""

    alphas: Floats
    fold_losses: Floats
    mean: Floats
    std_error: Floats
    gamma: float
    unconverged: Indices  # the number of such folds at each alpha

    def index(self, rule: str) -> int:
        best = int(np.argmin(self.mean))
        # SCAD's curve has plateaus, on which the solver's error should not pick a smaller alpha.
        least = self.mean[best]
        error = min(_SOLVER_ERROR * least, _LEAST_GAIN * (self.mean[0] - least))
        slack = self.std_error[best] if rule == "1se" else max(error, _ROUNDING * least)
        return int(np.argmax(self.mean <= least + slack))


class _Fits:
    """A path's gammas and coefficients, the latter only on the columns that any fit uses."""

    def __init__(self, path: Iterable[PenalizedSolution]) -> None:
        columns, values, gammas, converged = [], [], [], []
        self._effects: list[Any] = []
        for solution in path:
            self._effects.append(solution.effects)
            columns.append(solution.params.nonzero()[0])
            values.append(solution.params[columns[-1]])
            gammas.append(solution.gamma)
            converged.append(solution.converged)
        self.gammas, self.converged = np.array(gammas), np.array(converged)
        entries = np.concatenate(columns)
        used = np.bincount(entries) > 0
        self.columns = np.flatnonzero(used)
        self.values = np.zeros((len(gammas), len(self.columns)))
        rows = np.repeat(np.arange(len(gammas)), list(map(len, columns)))
        self.values[rows, np.cumsum(used)[entries] - 1] = np.concatenate(values)

    def held_out_loss(self, fold: Fold, gamma: float) -> Floats:
        """A level that the fit has not seen, as in a held-out cluster, is fitted to its rows."""
        sample, problem, levels = fold.test, fold.problem, fold.problem.levels
        if levels is None:
            return self.mean_loss(sample, gamma)
        train, test = cast(LocalFold, fold).positions
        seen = np.unique(levels.codes[train])
        exog, codes = sample.exog_rows(slice(None))[:, self.columns], levels.codes[test]
        is_new = ~np.isin(codes, seen)
        fresh, new = np.flatnonzero(is_new.any(axis=1)), None
        if len(fresh):
            rows = sample.subset(fresh)
            assert rows.levels is not None
            own = rows.levels.of_factors(np.flatnonzero(is_new.any(axis=0)).tolist())
            unseen = replace(rows, levels=own).effects_only(np.zeros(len(fresh)))
            new = FreeEffects(design_for(unseen), problem.loss)
        effects, losses = np.zeros(levels.total), []
        for values, fitted in zip(self.values, self._effects, strict=True):
            effects[seen] = fitted
            resid = sample.endog - exog @ values - effects[codes].sum(axis=1)
            if new is not None:
                left = resid[fresh] + new.response
                new.settle(left, gamma, _HELD_OUT_TOL, 0.0)
                resid[fresh] = left
            losses.append(problem.loss.value(resid, gamma) @ sample.shares)
        return np.array(losses)

    def mean_loss(self, problem: Problem, gamma: float, cap: float = math.inf) -> Floats:
        """Each fit's mean loss, with residuals cut at `cap`. Any levels must be the fit's own."""
        return problem.sum_over(partial(self._losses, gamma, cap))

    def _losses(self, gamma: float, cap: float, part: Problem) -> Floats:
        total = np.zeros(len(self.values))
        for block in row_blocks(part.n, max(part.p, len(total))):
            resid = part.endog[block] - self.values @ part.exog_rows(block)[:, self.columns].T
            if part.levels:
                resid -= [own[part.levels.codes[block]].sum(axis=1) for own in self._effects]
            if cap < math.inf:
                resid = resid.clip(-cap, cap)
            total += part.loss.value(resid, gamma) @ part.shares[block]
        return total


def _fit_fold(
    stopping: Stopping, alphas: Floats, may_stop: bool, run: Run, fold: Fold
) -> tuple[_Fits, Floats]:
    """The path on the training rows, and its held-out loss at its largest gamma."""
    solver = walker_for(fold.training, stopping, anchored=False)
    fits = _Fits(run.while_wanted(solver.walk(alphas, may_stop)))
    return fits, fits.held_out_loss(fold, fits.gammas.max())


def cross_validate(
    problem: Problem,
    stopping: Stopping,
    alphas: Floats,
    may_stop: bool,
    splits: Splits,
    criterion: str,
    n_jobs: int | None,
) -> Curve:
    """Return the held-out loss, as far as every fold got before saturating."""
    job = partial(_fit_fold, stopping, alphas, may_stop)
    paths, pilots = zip(*each_fold(problem, splits, job, n_jobs), strict=True)
    length = min(map(len, pilots))
    sizes = held_out_shares(problem, splits)

    gamma = math.inf
    if criterion == "robust":
        pilot = np.argmin(sizes @ [loss[:length] for loss in pilots])
        gamma = statistics.median_low(float(path.gammas[pilot]) for path in paths)
    losses = np.array(
        each_fold(
            problem,
            splits,
            lambda _, fold: paths[fold.number].held_out_loss(fold, gamma)[:length],
            1,
        )
    )
    mean = sizes @ losses
    std_error = np.sqrt(sizes @ (losses - mean) ** 2 / max(len(splits) - 1, 1))
    unconverged = np.sum([~path.converged[:length] for path in paths], axis=0)
    return Curve(alphas[:length], losses, mean, std_error, gamma, unconverged)


def information_criterion(problem: Problem, path: Sequence[PenalizedSolution], name: str) -> Floats:
    """n log(mean loss) + price * (non-zero coefficients), for each fit."""
    n = problem.n
    fits = _Fits(path)
    sizes = np.count_nonzero(fits.values, axis=1) - [solution.n_tied for solution in path]
    if (roughness := problem.objective.roughness) is not None:
        # A selected smooth counts without the directions that its roughness takes away.
        stiffness = roughness.sizes(roughness.given, problem.loss)
        taken = stiffness / (stiffness + 2 * problem.loss.tau * (1 - problem.loss.tau))
        sizes = sizes - [taken @ (np.abs(roughness.rows) @ np.abs(fit.params) > 0) for fit in path]
    # After Wang, Kim and Li (2013), but never cheaper than BIC.
    high_dimensional = max(math.log(math.log(max(n, 3))), 1) * math.log(max(problem.n_slopes, n))
    price = {"aic": 2.0, "bic": math.log(n), "hbic": high_dimensional}[name]

    def score(gamma: float) -> Floats:
        # Uncapped, one gross outlier adds a constant inside the logarithm that hides every gain.
        cap = gamma if isinstance(problem.gamma, str) else math.inf
        loss = np.maximum(
            fits.mean_loss(problem, gamma, cap), (_EXACT * problem.profile.spread) ** 2
        )
        values = n * np.log(loss) + price * sizes
        return np.where((name == "hbic") & (sizes > max(n / 2, sizes.min())), np.inf, values)

    return score(fits.gammas[np.argmin(score(fits.gammas.max()))])
