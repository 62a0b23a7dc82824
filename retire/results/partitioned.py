"""What a summary needs of partitioned rows, found during the fit so that it needs no cluster."""

from typing import Any

import numpy as np

from retire.design.partitioned.design import PartitionedDesign
from retire.design.problem import Problem
from retire.inference.covariance import UNDERSTATED, Covariance, understated_terms
from retire.inference.sandwich import SingularHessian, parts
from retire.solvers.unpenalized import Fit, null_loss


def statistics(
    problem: Problem,
    design: PartitionedDesign,
    fit: Fit,
    covariance: Covariance,
    has_constant: bool,
) -> dict[str, Any]:
    """A result's cached statistics, from the last pass's sketches."""
    solution, gamma = fit.solution, fit.solution.gamma
    if solution.exact:
        return {"clipped": 0.0, "below": 0.0, "prsquared": 1.0, "understated": []}
    resid, weights, _, _ = design.reading(fit.resid, fit.loss, gamma).sketch.nodes()
    shares = weights / weights.sum()
    response, masses, _, _ = design.response_sketch.nodes()
    nodes = Problem(np.ones((0, 1)), response + problem.offset, masses, None, 0, 1, fit.loss, gamma)
    loss = shares @ fit.loss.value(resid, gamma)
    is_judged = solution.converged and not (solution.clipping and solution.clipping.others_exact)
    understated = []
    if (
        covariance.cov_type == "bahadur"
        and is_judged
        and _may_be_understated(design, fit, covariance)
    ):
        understated = understated_terms(design, fit, np.sqrt(covariance.matrix.diagonal()))
    return {
        "clipped": float(shares[np.abs(resid) > gamma].sum()),
        "below": float(shares[resid < 0].sum()),
        "prsquared": max(1 - loss / null_loss(nodes, gamma, has_constant), 0.0),
        "understated": understated,
    }


def _may_be_understated(design: PartitionedDesign, fit: Fit, covariance: Covariance) -> bool:
    """HC3 is at most HC0 over (1 - the largest leverage)^2, and that bound costs no pass."""
    try:
        root = parts(design, fit)[2]
    except SingularHessian:
        return True
    unclipped = design.rowwise(fit.loss.curvature, fit.resid, np.inf)
    turn = root @ root.T @ design.hessian(unclipped, fit.loss.usual_curvature)
    loadings = covariance.transform @ turn
    variances = np.einsum("ij,ij->i", loadings @ covariance.inner, loadings)
    gain = np.linalg.norm(np.linalg.solve(design.basis.whitener, root), 2) ** 2
    room = 1 - design.most_leverage * gain * max(fit.loss.tau, 1 - fit.loss.tau)
    return room <= 0 or (variances > (UNDERSTATED * room) ** 2 * covariance.matrix.diagonal()).any()
