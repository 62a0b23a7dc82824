"""Coefficients that clipping has moved far from the plain expectile's, and the rows behind that."""

import math
from functools import partial

import numpy as np

from retire._typing import Floats, Indices
from retire.design.interface import Design
from retire.design.matrices import DesignMatrix
from retire.objective.loss import Loss
from retire.solvers.solution import Solution, SolvedFit

NOTABLE = 2.0  # standard errors
_MOST_NAMED, _OF_THE_SHIFT = 10, 0.8  # rows, which are named until they make this share of it


def may_be_notable(solution: Solution, loss: Loss, errors: Floats) -> bool:
    """Whether a refit at infinite gamma is worth its cost.

    One Newton step falls short of the shift as rows change sides, and the more so at extreme tau.
    """
    if solution.clipping is None or solution.clipping.step is None or not solution.has_noise:
        return False
    least = 0.9 * NOTABLE * math.sqrt(2 * loss.usual_curvature)
    return bool((np.abs(solution.clipping.step) > least * errors).any())


def _pulls(loss: Loss, gamma: float, shares: Floats, resid: Floats, loads: Floats) -> Floats:
    return shares * loads * (loss.score(resid, np.inf) - loss.score(resid, gamma))


def _largest(z: DesignMatrix, pulls: Floats) -> tuple[float, list[float]]:
    return pulls.sum(), np.sort(pulls[pulls > 0])[-_MOST_NAMED:].tolist()


def responsible_rows(design: Design, fit: SolvedFit, term: int, sign: float) -> Indices:
    """The few rows whose clipping does most to hold a coefficient from moving in this direction."""
    loss = fit.loss
    curvature = design.rowwise(loss.curvature, fit.resid, np.inf)
    rows = design.sandwich_rows(curvature)
    hessian = fit.hessian(rows, curvature)
    loads = rows.fitted(np.asarray(np.linalg.solve(hessian, sign * design.basis.transform[term])))
    pulls = rows.rowwise(partial(_pulls, loss, fit.solution.gamma), design.shares, fit.resid, loads)
    whole, found = rows.sum_over(_largest, pulls)
    largest = np.sort(found)[::-1][:_MOST_NAMED]
    if len(largest) == 0:
        return np.empty(0, np.intp)
    last = min(np.searchsorted(largest.cumsum(), _OF_THE_SHIFT * whole), len(largest) - 1)
    return rows.where(rows.rowwise(np.greater, pulls, (1 - 1e-9) * largest[last]))
