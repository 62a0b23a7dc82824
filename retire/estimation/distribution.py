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
from retire.design.partitioned.sketch import Sketch
from retire.design.problem import Problem
from retire.estimation.checked import checked_design
from retire.estimation.penalized import with_smoothing
from retire.inference import calibration
from retire.inference.distribution import Conditional, Distribution, PositionLaw, Scale
from retire.inference.support import Support
from retire.options.distribution import Calibrating
from retire.solvers import sheet
from retire.solvers.path import fit_at
from retire.solvers.sheet import Sheet
from retire.solvers.solution import Stopping
from retire.solvers.unpenalized import STRICT, minimize
from retire.threads import with_own_threads

_FEW_OUTLIERS = 0.01  # of the rows. More are a part of the distribution
_FAR = 2  # times the largest ordinary residual: where an outlier counts
_MOST_CHECKED = 20_000  # rows
_POSITION_EDGES = np.sinh(np.arange(-12, 12, 1 / 1024))


@with_own_threads
def fit(
    data: Dataset, problem: Problem, plan: Calibrating, penalty: tuple[Stopping, float] | None
) -> Distribution:
    data, whole, problem = plan.rows_of(data, problem)
    endog, support, design = problem.endog, Support.of(whole), None
    if penalty is None or penalty[1] == 0:
        with suppress(*([ValueError] if penalty else [])):  # the kernel takes collinear columns too
            design = checked_design(whole, data)
    is_sampled, spread = whole is not problem, whole.profile.spread
    if make := support.latent(whole, partial(_mean_params, None if design else penalty, spread)):
        whole = whole.with_endog(make)
        problem, design = (
            problem.with_endog(make) if is_sampled else whole,
            design and design_for(whole),
        )
    if design is not None:
        found = sheet.plain(whole, design, plan.tests(whole))
    else:
        assert penalty is not None
        found = sheet.penalized(with_smoothing(whole.at_tau(0.5)), *penalty, plan.tests(whole))
    if not found.converged:
        checks.warn(
            "Some of the distribution's curves did not converge. Use a larger gamma or alpha.",
            ConvergenceWarning,
        )

    curves, middle = _curves(found, problem, plan.folds), len(found.taus) // 2
    n_outliers = found.center.clipping.n_outliers if found.outliers and found.center.clipping else 0
    reach = (
        _reach(found, problem, curves[:, middle])
        if n_outliers <= _FEW_OUTLIERS * whole.n
        else np.inf
    )
    latent = _tamed(problem.endog, curves[:, middle], reach)
    scale = Scale.of(curves, latent, problem.shares, problem.profile.spread or 1.0)
    positions = scale.positions(curves, latent)
    if is_sampled:
        lumps = whole.sum_over(partial(_sketched, found, scale, reach)).lumps()
        law = PositionLaw.of(lumps[0] + middle, lumps[1], whole.n_effective)
    else:
        law = PositionLaw.of(positions, problem.weights)
    conditional = Conditional(scale, law, support)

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
    along["fitted mean"] = curves[rows, middle]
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
        n_outliers,
        plan.scheme,
        table,
    )


def _mean_params(penalty: tuple[Stopping, float] | None, spread: float, problem: Problem) -> Floats:
    """Those for an indicator, by the response's model. Its curves need not be monotone."""
    roughness = problem.objective.roughness
    free = roughness and replace(roughness, rising=roughness.rising[:0])
    other = problem.at_tau(0.5).with_objective(gamma=np.inf, roughness=free)
    if penalty is None:
        return minimize(other, design_for(other), "newton", STRICT).solution.params
    alpha = penalty[1] * problem.sampled.endog.std() / spread
    return fit_at(with_smoothing(other), penalty[0], alpha).params


def _curves(found: Sheet, part: Problem, folds: Indices | None) -> Floats:
    """Each row's, from a fit that did not see it if there is one."""
    curves = np.asarray(part.exog_rows(slice(None)) @ found.params)
    for k, params in enumerate(found.fold_params):
        test = np.flatnonzero(folds == k)
        curves[test] = part.exog_rows(test) @ params
    return curves


def _reach(found: Sheet, problem: Problem, center: Floats) -> float:
    """A few gross values still count as rows in the tail, but do not set how far it reaches."""
    if found.outliers is None:
        return np.inf
    ordinary = np.delete(problem.endog - center, problem.outliers(found.outliers))
    return _FAR * float(np.abs(ordinary).max())


def _tamed(latent: Floats, center: Floats, reach: float) -> Floats:
    return latent.clip(center - reach, center + reach)


def _sketched(found: Sheet, scale: Scale, reach: float, part: Problem) -> Sketch:
    """The positions of a part of the rows, from the middle curve."""
    curves, middle = _curves(found, part, part.folds), len(found.taus) // 2
    positions = scale.positions(curves, _tamed(part.endog, curves[:, middle], reach))
    return Sketch.of(_POSITION_EDGES, positions - middle, part.shares)
