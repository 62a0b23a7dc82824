"""The unpenalised fit: a solver's steps, the gamma rule, and the verdict on convergence."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from retire._kernel.policy import GammaPolicy
from retire._kernel.rule import GammaRule
from retire._typing import Floats
from retire.losses import Loss
from retire.solvers.basis import Basis, build_basis
from retire.solvers.bfgs import BFGS
from retire.solvers.newton import Newton
from retire.solvers.point import Point
from retire.solvers.problem import Problem, Solution, Stopping
from retire.solvers.second_stage import second_stage

# method: its default maxiter
METHODS = {"newton": 2_000, "bfgs": 20_000, "sncd": 100_000}
DEFAULT_TOL = 1e-9
_MAX_GUESSES = 10
_FEW_ROWS, _FEW_ROWS_PER_COLUMN = 1000, 20
_SWEEPS_PER_NEWTON = 100  # SNCD alone crawls when few rows are unclipped


@dataclass(frozen=True)
class Fit:
    """A solution, with what inference and warm starts need of it."""

    solution: Solution
    loss: Loss
    coef: Floats
    resid: Floats


class _Tuner:
    """Carries out the gamma policy on a point."""

    def __init__(self, point: Point, rule: GammaRule | None, policy: GammaPolicy) -> None:
        self._point, self._rule, self.policy = point, rule, policy
        self._target: float | None = None

    @property
    def state(self) -> tuple[float, float, float]:
        """Gamma, the rule's value and the rounding error, as the policy takes them."""
        point = self._point
        if self._target is None:
            self._target = point.gamma if self._rule is None else self._rule(point.resid)
        return point.gamma, self._target, point.rounding

    def follow(self, length: float) -> None:
        self._target = None
        if self.policy.guesses_after(length):
            self._point.gamma = self.policy.guess(*self.state)

    def refine(self) -> bool:
        """At the solution for the current gamma, move gamma if it must. Return whether it did."""
        point = self._point
        if not self.policy.refines(*self.state):
            return False
        point.gamma = self.policy.refine(*self.state[:2], point.coef)
        point.coef = point.coef.copy()  # blending writes to it, and the start may be another fit's
        while self.policy.blend(*self.state, point.coef):
            point.reset_resid()
            self._target = None
        return True


def solve_levels(
    problem: Problem,
    basis: Basis,
    taus: Sequence[float],
    method: str,
    stopping: Stopping,
    start: Floats | None,
) -> list[Fit]:
    """Fit each level, from the middle outward, starting at the nearest one done."""
    fits: dict[float, Fit] = {}
    for tau in sorted(taus, key=lambda tau: abs(tau - 0.5)):
        if fits:
            start = fits[min(fits, key=lambda done: abs(done - tau))].coef
        fits[tau] = solve(problem.at_level(tau), basis, method, stopping, start)
    return [fits[tau] for tau in taus]


def solve(
    problem: Problem, basis: Basis, method: str, stopping: Stopping, start: Floats | None = None
) -> Fit:
    """Minimise the mean loss from the coefficients `start`. SNCD needs an orthonormal basis."""
    fit = _solve_stage(problem, basis, method, stopping, start, *problem.tuning())

    def refit(gamma: float) -> Solution:
        nonlocal fit
        fit = _solve_stage(problem, basis, method, stopping, fit.coef, gamma, None)
        return fit.solution

    solution = second_stage(problem, fit.solution, refit)
    return fit if solution is fit.solution else replace(fit, solution=solution)


def _solve_stage(
    problem: Problem,
    basis: Basis,
    method: str,
    stopping: Stopping,
    start: Floats | None,
    gamma: float,
    rule: GammaRule | None,
) -> Fit:
    point = Point(problem, basis, np.zeros(problem.p) if start is None else start, gamma)
    # With few rows a rule can have several fixed points. Moving gamma only between exact fits, from
    # one first value, leads every method and start to the same one.
    guesses = 0 if problem.n <= max(_FEW_ROWS, _FEW_ROWS_PER_COLUMN * problem.p) else _MAX_GUESSES
    if guesses and rule is not None and start is not None and rule(point.resid) > rule.floor:
        point.gamma = rule(point.resid)
    gamma_tol = min(stopping.tol, 1e-7)
    floor = None if rule is None else rule.floor
    policy = GammaPolicy(floor, problem.p, problem.resolution, guesses)
    policy.start(stopping.tol, gamma_tol)
    tuner = _Tuner(point, rule, policy)
    if method == "sncd":
        n_iter = _run_kernel(problem, point, rule, stopping, gamma_tol)
    else:
        stepper = Newton(point) if method == "newton" else BFGS(point)
        n_iter = _iterate(point, stepper, tuner, stopping)

    violation = float(np.abs(point.pull @ basis.loadings).max())
    spread = math.sqrt((point.resid * point.shares) @ point.resid)
    exact = spread <= policy.noise(point.rounding)
    optimal = violation <= max(point.threshold(stopping.tol), 2 * point.rounding)
    settled = optimal and policy.is_settled(*tuner.state)
    collapsed = policy.has_collapsed(point.gamma, point.rounding, spread)
    params = basis.params(problem, point.coef)
    resid = np.zeros(problem.n) if exact else point.resid
    if exact:
        _zero_rounding(problem, params, policy.noise(point.rounding))
    solution = Solution(
        params=params,
        gamma=point.gamma,
        converged=exact or (settled and not collapsed),
        n_iter=n_iter,
        kkt_residual=0.0 if exact else violation / point.score_rms,
        collapsed=collapsed and not exact,
        exact=exact,
        clipping=problem.clipping(resid, point.gamma),
    )
    return Fit(solution, problem.loss, point.coef, resid)


def null_loss(problem: Problem, gamma: float, has_constant: bool) -> float:
    """The mean loss of the best constant fit at this gamma, or of zero without a constant."""
    resid = problem.endog
    if has_constant:
        ones = np.ones((problem.n, 1))
        null = replace(problem, exog=ones, rows=None, constant=0, gamma=gamma, span=None)
        stopping = Stopping(DEFAULT_TOL, METHODS["newton"])
        resid = solve(null, build_basis(null), "newton", stopping).resid
    return problem.mean(problem.loss.value(resid, gamma))


def _iterate(point: Point, stepper: Newton | BFGS, tuner: _Tuner, stopping: Stopping) -> int:
    n_iter, stalled = 0, False
    while True:
        point.measure()
        if not stalled and not point.is_optimal(tuner.policy.fit_tol()):
            if n_iter >= stopping.maxiter:
                return n_iter
            length, used = stepper.step(stopping.maxiter - n_iter, stopping.tol)
            n_iter, stalled = n_iter + used, length == 0
            tuner.follow(length)
        elif tuner.refine():
            stalled = False
        else:
            return n_iter


def _run_kernel(
    problem: Problem, point: Point, rule: GammaRule | None, stopping: Stopping, gamma_tol: float
) -> int:
    columns = point.basis.columns
    assert columns is not None
    solver = problem.kernel(columns, point.gamma, rule, sweeps_per_newton=_SWEEPS_PER_NEWTON)
    solver.start_at(point.coef, point.gamma)
    unpenalized = np.zeros(problem.p)
    tol = stopping.tol / math.sqrt(problem.p)  # per coordinate, so that every direction meets it
    solver.solve(unpenalized, unpenalized, tol, gamma_tol / 2, stopping.maxiter)
    point.coef, point.gamma = solver.coef, solver.gamma
    point.reset_resid()
    point.resid = solver.resid  # those on which the kernel settled gamma
    point.measure()
    return solver.n_iter


def _zero_rounding(problem: Problem, params: Floats, rounding: float) -> None:
    """An exact fit has no standard error to show that a coefficient of 1e-17 is zero."""
    largest = np.maximum(problem.exog.max(axis=0), -problem.exog.min(axis=0))
    params[np.abs(params) * largest <= rounding] = 0
