"""What `gamma="auto"` adds to the resistant fit: a larger gamma, where clipping does harm."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from retire._kernel.gamma.tail import MAX_OUTLIER_SHARE
from retire.design.problem import Problem
from retire.objective.gamma import Clipping
from retire.solvers.solution import S, Solution

_MAX_REFITS = 10  # one nearly always suffices
_ON_THE_FIT = 1e4  # collapsed gammas: a residual up to this is zero


def second_stage(problem: Problem, first: S, refit: Callable[[float], S]) -> S:
    """Return the final fit, given the rule's own and a way to fit again at a fixed gamma."""
    if problem.gamma != "auto":
        return first
    solution, n_iter = first, first.n_iter
    if first.collapsed:
        bound = min(_ON_THE_FIT * first.gamma, problem.profile.spread / _ON_THE_FIT)
        n_off, share, middle = problem.beyond(first.params, first.effects, bound)
        if _is_exact_but_for(n_off, problem, first):
            clipping = Clipping(0.0, 0.0, n_off, bound, first.gamma, share, others_exact=True)
            return replace(first, converged=True, collapsed=False, clipping=clipping)
        # Start again from the median size of the residuals that are not zero.
        solution = refit(max(middle, bound))
        n_iter += solution.n_iter
    for _ in range(_MAX_REFITS):
        assert solution.clipping is not None
        if not (solution.converged and solution.clipping.wanted_gamma > solution.gamma):
            break
        solution = refit(solution.clipping.wanted_gamma)
        n_iter += solution.n_iter
    return first if solution is first else replace(solution, n_iter=n_iter, raised=True)


def _is_exact_but_for(n_off: int, problem: Problem, fit: Solution) -> bool:
    """Whether zero residuals show an exact relation, not just interpolation or a tied response."""
    if n_off == 0 or problem.n - n_off < 2 * (np.count_nonzero(fit.params) + problem.n_absorbed):
        return False
    is_tied = problem.profile.tie(problem.loss.tau) is not None
    return n_off == 1 or (n_off <= MAX_OUTLIER_SHARE * problem.n and not is_tied)
