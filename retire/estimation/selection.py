"""Choosing alpha: cross-validation and information criteria.

A smaller gamma alone lowers the loss, so fits are compared at one gamma. Where a rule sets it, that
is the gamma of a pilot: the best fit when compared at the path's largest gamma.
"""

import math
import statistics
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, get_args

import numpy as np

from retire._typing import Floats, Indices, InformationCriterion, Split
from retire.design.choice import design_for
from retire.design.problem import Problem, row_blocks
from retire.parallel import Run, run_jobs
from retire.solvers.effects import FreeEffects
from retire.solvers.path import PathSolver, PenalizedSolution
from retire.solvers.solution import Stopping

INFORMATION_CRITERIA = get_args(InformationCriterion)
_PLATEAU = 1e-13  # of the least loss: rounding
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
        # SCAD's curve has plateaus, on which rounding should not pick a smaller alpha.
        slack = self.std_error[best] if rule == "1se" else _PLATEAU * self.mean[best]
        return int(np.argmax(self.mean <= self.mean[best] + slack))


class _Fits:
    """A path's gammas and coefficients, the latter only on the columns that any fit uses.

    With absorbed effects, `seen` are the positions of the fitted levels among the whole sample's.
    """

    def __init__(self, path: Iterable[PenalizedSolution], seen: Indices | None = None) -> None:
        columns, values, gammas, converged = [], [], [], []
        self._effects: list[Any] = []
        self._seen = seen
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

    def held_out_loss(self, problem: Problem, test: Indices, gamma: float) -> Floats:
        """A level that the fit has not seen, as in a held-out cluster, is fitted to its rows."""
        sample, levels = problem.subset(test), problem.levels
        if levels is None or self._seen is None:
            return self.mean_loss(sample, gamma)
        exog, codes = sample.exog_rows(slice(None))[:, self.columns], levels.codes[test]
        is_new = ~np.isin(codes, self._seen)
        fresh, new = np.flatnonzero(is_new.any(axis=1)), None
        if len(fresh):
            rows = sample.subset(fresh)
            assert rows.levels is not None
            own = rows.levels.of_factors(np.flatnonzero(is_new.any(axis=0)).tolist())
            unseen = replace(rows, levels=own).effects_only(np.zeros(len(fresh)))
            new = FreeEffects(design_for(unseen), problem.loss)
        effects, losses = np.zeros(levels.total), []
        for values, fitted in zip(self.values, self._effects, strict=True):
            effects[self._seen] = fitted
            resid = sample.endog - exog @ values - effects[codes].sum(axis=1)
            if new is not None:
                left = resid[fresh] + new.response
                new.settle(left, gamma, _HELD_OUT_TOL, 0.0)
                resid[fresh] = left
            losses.append(problem.loss.value(resid, gamma) @ sample.shares)
        return np.array(losses)

    def mean_loss(self, problem: Problem, gamma: float, cap: float = math.inf) -> Floats:
        """Each fit's mean loss, with residuals cut at `cap`. Any levels must be the fit's own."""
        total = np.zeros(len(self.values))
        for block in row_blocks(problem.n, max(problem.p, len(total))):
            resid = problem.endog[block] - self.values @ problem.exog_rows(block)[:, self.columns].T
            if problem.levels:
                resid -= [own[problem.levels.codes[block]].sum(axis=1) for own in self._effects]
            if cap < math.inf:
                resid = resid.clip(-cap, cap)
            total += problem.loss.value(resid, gamma) @ problem.shares[block]
        return total


def _fit_fold(
    run: Run,
    problem: Problem,
    split: Split,
    stopping: Stopping,
    alphas: Floats,
    may_stop: bool,
) -> tuple[_Fits, Floats]:
    """The path on the training rows, and its held-out loss at its largest gamma."""
    train, test = split
    if train is None:
        train = np.delete(np.arange(problem.n), test)
    solver = PathSolver(problem.subset(train), stopping, anchored=False)
    seen = np.unique(problem.levels.codes[train]).astype(np.intp) if problem.levels else None
    fits = _Fits(run.while_wanted(solver.walk(alphas, may_stop)), seen)
    return fits, fits.held_out_loss(problem, test, fits.gammas.max())


def cross_validate(
    problem: Problem,
    stopping: Stopping,
    alphas: Floats,
    may_stop: bool,
    splits: Sequence[Split],
    criterion: str,
    n_jobs: int | None,
) -> Curve:
    """Return the held-out loss, as far as every fold got before saturating."""
    jobs = [(problem, split, stopping, alphas, may_stop) for split in splits]
    paths, pilots = zip(*run_jobs(_fit_fold, jobs, n_jobs, "Cross-validation"), strict=True)
    length = min(map(len, pilots))
    sizes = np.array([problem.shares[test].sum() for _, test in splits])
    sizes /= sizes.sum()

    gamma = math.inf
    if criterion == "robust":
        pilot = np.argmin(sizes @ [loss[:length] for loss in pilots])
        gamma = statistics.median_low(float(path.gammas[pilot]) for path in paths)
    pairs = zip(paths, splits, strict=True)
    losses = np.array(
        [path.held_out_loss(problem, test, gamma)[:length] for path, (_, test) in pairs]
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
