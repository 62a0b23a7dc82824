"""The unpenalised fit: a solver's steps, the gamma rule, and the verdict on convergence."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from retire._kernel.policy import GammaPolicy
from retire._kernel.rule import GammaRule
from retire._typing import Floats
from retire.design.basis import CollinearColumns
from retire.design.dense import DenseDesign
from retire.design.interface import CostlyRule, Design, Rule
from retire.design.partitioned.design import PartitionedDesign
from retire.design.problem import Problem
from retire.solvers.bfgs import BFGS
from retire.solvers.clipping import assessed
from retire.solvers.kernel import kernel_for
from retire.solvers.levelled import LevelNewton
from retire.solvers.newton import Newton
from retire.solvers.outliers import Tail, find_tail
from retire.solvers.second_stage import second_stage
from retire.solvers.solution import Fit, Solution, Stopping
from retire.solvers.state import State

# method: its default maxiter
METHODS = {"newton": 2_000, "bfgs": 20_000, "sncd": 100_000}
DEFAULT_TOL = 1e-9
STRICT = Stopping(DEFAULT_TOL, METHODS["newton"])
_MAX_GAMMA_TOL = 1e-7  # so that the promised 1e-6 holds even with a loose tol
_MAX_GUESSES = 10  # more unconverged steps than this are not settling gamma
_FEW_ROWS, _FEW_ROWS_PER_COLUMN = 1000, 20
_ROUGH_TOL, _ROUGH_GAMMA_TOL = 0.02, 0.2  # below a sample's own error
_SWEEPS_PER_NEWTON = 100  # SNCD alone crawls when few rows are unclipped


class _Tuner:
    """Carries out the gamma policy on a state."""

    def __init__(self, state: State, rule: Rule | None, policy: GammaPolicy) -> None:
        self._state, self._rule, self.policy = state, rule, policy
        self._target: float | None = None

    @property
    def state(self) -> tuple[float, float, float]:
        """Gamma, the rule's value and the rounding error, as the policy takes them."""
        state = self._state
        if self._target is None:
            self._target = state.gamma if self._rule is None else self._rule(state.resid)
        return state.gamma, self._target, state.rounding

    def follow(self, length: float) -> None:
        self._target = None
        if self.policy.guesses_after(length):
            state, rule = self._state, self._rule
            target = rule.estimate(state.resid) if isinstance(rule, CostlyRule) else self.state[1]
            state.gamma = self.policy.guess(state.gamma, target, state.rounding)

    def refine(self) -> bool:
        """At the solution for the current gamma, move gamma if it must. Return whether it did."""
        state = self._state
        if not self.policy.refines(*self.state):
            return False
        state.gamma = self.policy.refine(*self.state[:2], state.coef)
        state.coef = state.coef.copy()  # blending writes to it, and the start may be another fit's
        while self.policy.blend(*self.state, state.coef):
            state.reset_resid()
            self._target = None
        return True


class CentralFit:
    """The first stage at tau = 0.5, by which outliers are judged. It is solved once, if at all."""

    def __init__(self, problem: Problem, design: Design) -> None:
        self._problem, self._design = problem.at_level(0.5), design
        self.fit: Fit | None = None

    def __call__(self) -> Fit:
        self.fit = self.fit or minimize(self._problem, self._design, "newton", STRICT)
        return self.fit


def solve_levels(
    problem: Problem,
    design: Design,
    taus: Sequence[float],
    method: str,
    stopping: Stopping,
    start: Floats | None,
) -> list[Fit]:
    """Fit each level, from the middle outward, starting at the nearest one done."""
    fits: dict[float, Fit] = {}
    central = CentralFit(problem, design)
    for tau in sorted(taus, key=lambda tau: abs(tau - 0.5)):
        if fits and not isinstance(design, PartitionedDesign):  # whose sample is the better start
            start = fits[min(fits, key=lambda done: abs(done - tau))].coef
        fits[tau] = solve(problem.at_level(tau), design, method, stopping, start, central)
    return [fits[tau] for tau in taus]


def solve(
    problem: Problem,
    design: Design,
    method: str,
    stopping: Stopping,
    start: Floats | None = None,
    central: CentralFit | None = None,
) -> Fit:
    """The fit after any second stage, with an account of its clipping."""
    fit = minimize(problem, design, method, stopping, start)
    central = central or CentralFit(problem, design)
    if problem.loss.tau == 0.5:
        central.fit = fit
    tail: Tail | None = None

    def assess() -> Solution:
        """Rows are judged once, by the first fit whose gamma has not collapsed."""
        nonlocal fit, tail
        found = tail or find_tail(design, fit, problem.offset, central)
        is_sound = fit.solution.converged
        tail = found if is_sound else None
        fit = assessed(design, fit, found, problem.offset, is_sound and problem.gamma == "auto")
        return fit.solution

    def refit(gamma: float) -> Solution:
        nonlocal fit
        if fit.onward is None:
            state = State(design, problem.loss, fit.coef, gamma, fit.resid)
        else:
            state = State(design, problem.loss, fit.onward, gamma)
        fit = _solve_stage(problem, state, method, stopping, None)
        return assess()

    solution = second_stage(problem, assess(), refit)
    return fit if solution is fit.solution else replace(fit, solution=solution)


def minimize(
    problem: Problem, design: Design, method: str, stopping: Stopping, start: Floats | None = None
) -> Fit:
    """The first stage alone, from the coefficients `start`. SNCD needs an orthonormal design."""
    rough = None
    if start is None and method == "newton":
        start, rough = _start_from_sample(problem, design, stopping) or (None, None)
    first = rough if problem.n > _FEW_ROWS else None
    gamma, rule = design.tuning(problem.gamma, problem.loss.tau, first)
    state = State(design, problem.loss, np.zeros(design.width) if start is None else start, gamma)
    return _solve_stage(problem, state, method, stopping, rule)


def _start_from_sample(
    problem: Problem, design: Design, stopping: Stopping
) -> tuple[Floats, float] | None:
    """A rough fit to a few of very many rows saves the costliest steps."""
    if (rows := design.sample()) is None:
        return None
    sample = Problem(*rows, None, -1, problem.n_slopes, problem.loss, problem.gamma)
    try:
        own = DenseDesign(sample)
    except CollinearColumns:
        return None
    rough = Stopping(_ROUGH_TOL, min(stopping.maxiter, _MAX_GUESSES))
    gamma, rule = own.tuning(problem.gamma, problem.loss.tau)
    state = State(own, problem.loss, np.zeros(own.width), gamma)
    found = _solve_stage(sample, state, "newton", rough, rule, _ROUGH_GAMMA_TOL).solution
    return (found.params, found.gamma) if found.converged and not found.exact else None


def _solve_stage(
    problem: Problem,
    state: State,
    method: str,
    stopping: Stopping,
    rule: Rule | None,
    gamma_tol: float | None = None,
) -> Fit:
    design = state.design
    # With few rows a rule can have several fixed points. Moving gamma only between exact fits, from
    # one first value, leads every method and start to the same one.
    guesses = 0 if problem.n <= max(_FEW_ROWS, _FEW_ROWS_PER_COLUMN * problem.p) else _MAX_GUESSES
    if guesses and rule is not None and state.coef.any():
        target = rule.estimate(state.resid) if isinstance(rule, CostlyRule) else rule(state.resid)
        state.gamma = target if target > rule.floor else state.gamma
    gamma_tol = gamma_tol or min(stopping.tol, _MAX_GAMMA_TOL)
    floor = None if rule is None else rule.floor
    policy = GammaPolicy(floor, design.width, design.resolution, guesses)
    policy.start(stopping.tol, gamma_tol)
    tuner = _Tuner(state, rule, policy)
    if method == "sncd":
        n_iter = _run_kernel(problem, state, rule, stopping, gamma_tol)
    else:
        newton = Newton if problem.levels is None else LevelNewton
        stepper = newton(state) if method == "newton" else BFGS(state)
        n_iter = _iterate(state, stepper, tuner, stopping)

    violation = design.violation(state.pull)
    spread = design.spread(state.resid)
    exact = spread <= policy.noise(state.rounding)
    optimal = violation <= max(state.threshold(stopping.tol), 2 * state.rounding)
    settled = optimal and policy.is_settled(*tuner.state)
    collapsed = policy.has_collapsed(state.gamma, state.rounding, spread)
    # An exact fit has no standard error to show that a coefficient of 1e-17 is zero.
    params = design.params(state.coef, policy.noise(state.rounding) if exact else 0.0)
    resid = design.rowwise(np.zeros_like, state.resid) if exact else state.resid
    solution = Solution(
        params=params,
        effects=design.effects(state.coef),
        gamma=state.gamma,
        converged=exact or (settled and not collapsed),
        n_iter=n_iter,
        kkt_residual=0.0 if exact else violation / state.score_rms,
        collapsed=collapsed and not exact,
        exact=exact,
    )
    return Fit(solution, problem.loss, state.coef, resid)


def null_loss(problem: Problem, gamma: float, has_constant: bool) -> float:
    """The mean loss of the best constant fit at this gamma, or of zero without a constant."""
    resid = problem.endog
    if has_constant:
        ones = np.ones((problem.n, 1))
        null = replace(
            problem, exog=ones, rows=None, constant=0, gamma=gamma, span=None, levels=None
        )
        resid = minimize(null, DenseDesign(null), "newton", STRICT).resid
    return problem.mean(problem.loss.value(resid, gamma))


def _iterate(state: State, stepper: Newton | BFGS, tuner: _Tuner, stopping: Stopping) -> int:
    n_iter, stalled = 0, False
    while True:
        state.measure()
        if not stalled and not state.is_optimal(tuner.policy.fit_tol()):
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
    problem: Problem, state: State, rule: Rule | None, stopping: Stopping, gamma_tol: float
) -> int:
    design = state.design
    assert isinstance(design, DenseDesign) and design.columns and isinstance(rule, GammaRule | None)
    solver = kernel_for(
        problem, design.columns, state.gamma, rule, sweeps_per_newton=_SWEEPS_PER_NEWTON
    )
    solver.start_at(state.coef, state.gamma)
    unpenalized = np.zeros(problem.p)
    tol = stopping.tol / math.sqrt(problem.p)  # per coordinate, so that every direction meets it
    solver.solve(unpenalized, unpenalized, tol, gamma_tol / 2, stopping.maxiter)
    state.coef, state.gamma = solver.coef, solver.gamma
    state.reset_resid()
    state.resid = solver.resid  # those on which the kernel settled gamma
    state.measure()
    return solver.n_iter
