"""What a summary needs of partitioned rows, found during the fit so that it needs no cluster."""

from typing import Any

import numpy as np

from retire.design.partitioned.design import PartitionedDesign
from retire.design.problem import Problem
from retire.inference.covariance import Covariance, is_unchecked, understated_terms
from retire.solvers.solution import Fit
from retire.solvers.unpenalized import null_loss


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
    resid, weights, _ = design.reading(fit.resid, fit.loss, gamma).sketch.nodes()
    shares = weights / weights.sum()
    response, masses, _ = design.response_sketch.nodes()
    nodes = Problem(np.ones((0, 1)), response + problem.offset, masses, None, 0, 1, fit.loss, gamma)
    loss = shares @ fit.loss.value(resid, gamma)
    understated: list[int] | None = []
    if is_unchecked(covariance, solution):
        understated = understated_terms(design, fit, np.sqrt(covariance.variances))
    return {
        "clipped": float(shares[np.abs(resid) > gamma].sum()),
        "below": float(shares[resid < 0].sum()),
        "prsquared": max(1 - loss / null_loss(nodes, gamma, has_constant), 0.0),
        "understated": understated,
    }
