"""The variance of a prediction that includes absorbed effects."""

import numpy as np

from retire._typing import Codes, Floats
from retire.design.absorbed.design import FLAT
from retire.design.interface import Design, local
from retire.design.problem import Problem
from retire.inference.covariance import TYPES
from retire.inference.covariance.record import Covariance
from retire.inference.sandwich import Influences
from retire.solvers.solution import SolvedFit

_BATCH_ENTRIES, _MOST_AT_ONCE = 2_000_000, 32


def variances(
    problem: Problem,
    design: Design,
    fit: SolvedFit,
    covariance: Covariance,
    is_plain: bool,
    exog: Floats,
    codes: Codes,
) -> Floats:
    """Those of the fit with dummies, where its type of errors can see the effects' own noise.

    A level's scores sum to zero, so clusters that hold whole levels cannot. The effects' part is
    then taken from the rows as if they were independent, and added to the slopes'. So it is for a
    fit that is not `is_plain`, whose slopes were corrected.
    """
    assert problem.levels is not None
    spec, levels, kind = covariance.spec, problem.levels, TYPES[covariance.cov_type]
    is_blind = any(
        levels.is_nested(k, way) for way in spec.groups for k in range(len(levels.sizes))
    )
    is_exact = is_plain and not is_blind and covariance.df_by_term is None
    gamma = np.inf if spec.cov_type == "bahadur" else fit.solution.gamma
    curvature, influences = fit.loss.curvature(fit.resid, gamma), kind.influences(design, fit)
    (score,), regressors = influences.scores, problem.exog_rows(slice(None))
    by_slopes = influences.moves() @ design.basis.transform.T
    found, size = np.empty(len(exog)), min(max(_BATCH_ENTRIES // design.n, 1), _MOST_AT_ONCE)
    for first in range(0, len(exog), size):
        at = slice(first, first + size)
        loads = local(design).effect_loads(curvature, codes[at])
        pulls = loads.T * (design.shares * curvature.clip(FLAT * curvature.max()))
        net = exog[at] - pulls @ regressors
        by_effects = loads * score[:, None]
        if is_exact:
            whole = Influences.of_moves([by_effects + by_slopes @ net.T], design.shares)
            found[at] = kind.meat(design, whole.rows, whole.scores, spec).diagonal()
        else:
            own = (by_effects**2).sum(axis=0) * design.n / design.df_resid
            found[at] = covariance.variance_of(net) + own
    return found.clip(0)
