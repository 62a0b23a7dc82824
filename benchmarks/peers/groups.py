"""Least-squares group lassos, on the raw columns: skglm's at tolerance 1e-6, and adelie's."""

import os

import numpy as np

from benchmarks.harness import Contender, Unavailable, centred_pull, group_kkt


def _contender(name, exog, endog, size, solve):
    """`solve` takes the slopes' columns and the alphas, and returns rows of coefficients."""
    largest = np.linalg.norm(centred_pull(exog, endog).reshape(-1, size), axis=1).max()
    alphas, slopes = largest / size**0.5 * np.geomspace(1, 0.01, 50), np.asfortranarray(exog[:, 1:])

    def kkt(rows):
        return max(
            group_kkt(exog, endog - exog @ params, params, alpha * size**0.5, size, False)
            for params, alpha in zip(rows, alphas, strict=True)
        )

    return Contender(name, lambda: solve(slopes, alphas), kkt, compiles=True)


def skglm(exog, endog, size):
    try:
        from skglm.datafits import QuadraticGroup
        from skglm.penalties import WeightedGroupL2
        from skglm.solvers import GroupBCD
        from skglm.utils.data import grp_converter
    except ImportError as error:
        raise Unavailable("skglm is not installed") from error
    members, starts = grp_converter(size, exog.shape[1] - 1)
    weights = np.full(len(starts) - 1, size**0.5)

    def solve(slopes, alphas):
        coef, fitted, rows = np.zeros(exog.shape[1]), np.zeros(len(endog)), []
        for alpha in alphas:
            parts = (
                QuadraticGroup(starts, members),
                WeightedGroupL2(alpha, weights, starts, members),
            )
            # It updates `fitted` in place, and puts the intercept last.
            coef = GroupBCD(tol=1e-6, fit_intercept=True).solve(
                slopes, endog, *parts, coef, fitted
            )[0]
            rows.append(np.roll(coef, 1))
        return rows

    return _contender("skglm", exog, endog, size, solve)


def adelie(exog, endog, size):
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    try:
        import adelie
    except ImportError as error:
        raise Unavailable("adelie is not installed (pip install --no-deps adelie)") from error
    if cores:  # its import pins this thread to one core
        os.sched_setaffinity(0, cores)

    def solve(slopes, alphas):
        state = adelie.grpnet(
            slopes,
            adelie.glm.gaussian(endog),
            groups=np.arange(0, slopes.shape[1], size),
            lmda_path=alphas,
            early_exit=False,
            progress_bar=False,
        )
        return np.column_stack([state.intercepts, state.betas.toarray()])

    return _contender("adelie", exog, endog, size, solve)
