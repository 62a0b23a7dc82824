"""The conditional distribution: a sheet of curves, calibrated on rows that they did not see."""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from retire import checks
from retire._typing import Floats, Indices
from retire.data.dataset import Dataset
from retire.data.slices import regressors
from retire.design.choice import design_for
from retire.design.problem import Problem
from retire.estimation.checked import checked_design
from retire.estimation.penalized import with_smoothing
from retire.inference import calibration
from retire.inference.distribution import Conditional, Distribution, PositionLaw, Scale
from retire.inference.support import Support
from retire.options.distribution import Calibrating
from retire.solvers import sheet
from retire.solvers.path import fit_at
from retire.solvers.solution import Stopping
from retire.solvers.unpenalized import STRICT, minimize
from retire.threads import with_own_threads

_FEW_OUTLIERS = 0.01  # of the rows. More are a part of the distribution
_FAR = 2  # times the largest ordinary residual: where an outlier counts
_MOST_CHECKED = 20_000  # rows


@with_own_threads
def fit(
    data: Dataset, problem: Problem, plan: Calibrating, penalty: tuple[Stopping, float] | None
) -> Distribution:
    endog, support, splits = (
        problem.endog,
        Support.of(problem.endog),
        plan.splits if plan.refits else [],
    )
    design = None
    if penalty is None or penalty[1] == 0:
        with suppress(*([ValueError] if penalty else [])):  # the kernel takes collinear columns too
            design = checked_design(problem, data)
    latent = support.latent(endog, partial(_fitted_means, problem, None if design else penalty))
    if latent is not endog:
        problem = replace(problem, endog=latent)
        design = design and design_for(problem)
    if design is not None:
        found = sheet.plain(problem, design, splits)
    else:
        assert penalty is not None
        found = sheet.penalized(with_smoothing(problem.at_tau(0.5)), *penalty, splits)
    if not found.converged:
        checks.warn(
            "Some of the distribution's curves did not converge. Use a larger gamma or alpha.",
            ConvergenceWarning,
        )

    curves = np.asarray(problem.exog_rows(slice(None)) @ found.params)
    for (_, test), params in zip(splits, found.fold_params, strict=True):
        curves[test] = problem.exog_rows(test) @ params
    latent = _tamed(latent, curves[:, len(found.taus) // 2], found.outliers)
    scale = Scale.of(curves, latent, problem.shares, problem.profile.spread or 1.0)
    positions = scale.positions(curves, latent)
    conditional = Conditional(scale, PositionLaw.of(positions, problem.weights), support)

    rows = np.arange(problem.n)
    if problem.n > _MOST_CHECKED:
        rows = np.sort(np.random.default_rng(0).choice(problem.n, _MOST_CHECKED, replace=False))
    misses, folds, shares = np.zeros(len(rows)), plan.folds[rows], problem.shares[rows]
    for fold in np.unique(folds):  # each is judged by the others' positions
        own, others = rows[folds == fold], rows[folds != fold]
        weights = None if problem.weights is None else problem.weights[others]
        law = PositionLaw.of(positions[others], weights)
        misses[folds == fold] = calibration.misses(
            replace(conditional, law=law), curves[own], endog[own]
        )
    along: dict[Hashable, Any] = {"all rows": np.zeros(len(rows))}
    if plan.is_dependent:
        along["fold"] = folds
    along["fitted mean"] = curves[rows, len(found.taus) // 2]
    for name, values in regressors(data, rows, np.asarray(found.params.any(axis=1))).items():
        along[f"Q({name!r})" if name in along else name] = values
    units = None if plan.units is None else plan.units[rows]
    table = {name: calibration.by_bin(own, misses, shares, units) for name, own in along.items()}
    center = found.center
    return Distribution(
        found.taus,
        found.params,
        conditional,
        center.gamma,
        found.converged,
        len(found.outliers),
        plan.scheme,
        table,
    )


def _fitted_means(
    problem: Problem, penalty: tuple[Stopping, float] | None, endog: Floats
) -> Floats:
    """Those of another response, by the same model. Its curves need not be monotone."""
    roughness = problem.objective.roughness
    free = roughness and replace(roughness, rising=roughness.rising[:0])
    other = replace(problem, endog=endog).at_tau(0.5).with_objective(gamma=np.inf, roughness=free)
    if penalty is None:
        params = minimize(other, design_for(other), "newton", STRICT).solution.params
    else:
        alpha = penalty[1] * endog.std() / problem.profile.spread
        params = fit_at(with_smoothing(other), penalty[0], alpha).params
    return problem.exog_rows(slice(None)) @ params


def _tamed(latent: Floats, center: Floats, outliers: Indices) -> Floats:
    """A few gross values still count as rows in the tail, but do not set how far it reaches."""
    if not 0 < len(outliers) <= _FEW_OUTLIERS * len(latent):
        return latent
    bound = _FAR * np.abs(np.delete(latent - center, outliers)).max()
    return latent.clip(center - bound, center + bound)
