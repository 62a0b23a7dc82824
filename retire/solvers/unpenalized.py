"""The unpenalised fit: a solver's steps, the gamma rule, and the verdict on convergence."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from retire._kernel.gamma.policy import GammaPolicy
from retire._kernel.gamma.rule import GammaRule
from retire._typing import Floats
from retire.design.basis import CollinearColumns
from retire.design.dense import DenseDesign
from retire.design.interface import CostlyRule, Design, Rule, Stepper
from retire.design.problem import Problem
from retire.objective import Objective
from retire.solvers.bfgs import BFGS
from retire.solvers.clipping import assessed
from retire.solvers.kernel import kernel_for
from retire.solvers.outliers import Tail, find_tail, may_be_captured
from retire.solvers.position import Position
from retire.solvers.second_stage import second_stage
from retire.solvers.smoothing import Smoother
from retire.solvers.solution import Solution, SolvedFit, Stopping

# method: its default maxiter
METHODS = {"newton": 2_000, "bfgs": 20_000, "sncd": 100_000}
DEFAULT_TOL = 1e-9
STRICT = Stopping(DEFAULT_TOL, METHODS["newton"])
_MAX_GAMMA_TOL = 1e-7  # so that the promised 1e-6 holds even with a loose tol
_MAX_GUESSES = 10  # more unconverged steps than this are not settling gamma
_FEW_ROWS, _FEW_ROWS_PER_COLUMN = 1000, 20
_ROUGH_TOL, _ROUGH_GAMMA_TOL = 0.02, 0.2  # below a sample's own error
_SWEEPS_PER_NEWTON = 100  # SNCD alone crawls when few rows are unclipped
# Changes in the smooths' degrees of freedom. The fits are exact from `_NEARLY` times the goal.
_SETTLED, _SETTLED_PER_TOL, _ROUGHLY_SETTLED, _NEARLY = 0.001, 1000, 0.3, 20
_MAX_SMOOTHINGS, _EARLY_TOL, _EARLY_GAMMA_TOL = 100, 0.003, 0.05


class _Tuner:
    """Carries out the gamma policy on a position."""

    def __init__(self, position: Position, rule: Rule | None, policy: GammaPolicy) -> None:
        self._position, self._rule, self.policy = position, rule, policy
        self._target: float | None = None

    @property
    def position(self) -> tuple[float, float, float]:
        """Gamma, the rule's value and the rounding error, as the policy takes them."""
        position = self._position
        if self._target is None:
            self._target = position.gamma if self._rule is None else self._rule(position.resid)
        return position.gamma, self._target, position.rounding

    def follow(self, length: float) -> None:
        self._target = None
        if self.policy.guesses_after(length):
            position, rule = self._position, self._rule
            target = (
                rule.estimate(position.resid) if isinstance(rule, CostlyRule) else self.position[1]
            )
            position.gamma = self.policy.guess(position.gamma, target, position.rounding)

    def refine(self) -> bool:
        """At the solution for the current gamma, move gamma if it must. Return whether it did."""
        position = self._position
        if not self.policy.refines(*self.position):
            return False
        position.gamma = self.policy.refine(*self.position[:2], position.coef)
        position.coef = (
            position.coef.copy()
        )  # blending writes to it, and the start may be another fit's
        while self.policy.blend(*self.position, position.coef):
            position.reset_resid()
            self._target = None
        return True


@dataclass(frozen=True)
class _Start:
    """A rough fit to a sample. It `is_suspect` if its rows would need the central fit's verdict."""

    coef: Floats
    gamma: float
    is_suspect: bool


class CentralFit:
    """The first stage at tau = 0.5, by which outliers are judged. It is solved once, if at all."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem.at_tau(0.5)
        self.fit: SolvedFit | None = None

    def __call__(self, design: Design) -> SolvedFit:
        self.fit = self.fit or minimize(self._problem, design, "newton", STRICT)
        return self.fit


def solve_taus(
    problem: Problem,
    design: Design,
    taus: Sequence[float],
    method: str,
    stopping: Stopping,
    start: Floats | None,
) -> list[SolvedFit]:
    """Fit each tau, from the middle outward, starting at the nearest one done."""
    fits: dict[float, SolvedFit] = {}
    central = CentralFit(problem)
    if not design.has_cheap_passes:
        problems = [problem.at_tau(tau) for tau in taus]
        return _solve_together(problems, design, method, stopping, start, central)
    for tau in sorted(taus, key=lambda tau: abs(tau - 0.5)):
        if fits:
            start = fits[min(fits, key=lambda done: abs(done - tau))].coef
        fits[tau] = solve(problem.at_tau(tau), design, method, stopping, start, central)
    return [fits[tau] for tau in taus]


def solve(
    problem: Problem,
    design: Design,
    method: str,
    stopping: Stopping,
    start: Floats | None = None,
    central: CentralFit | None = None,
) -> SolvedFit:
    """The fit after any second stage, with an account of its clipping."""
    central = central or CentralFit(problem)
    if not design.has_cheap_passes:
        return _solve_together([problem], design, method, stopping, start, central)[0]
    fit = minimize(problem, design, method, stopping, start)
    if problem.loss.tau == 0.5:
        central.fit = fit
    return _completed(problem, method, stopping, fit, central, design)


def _solve_together(
    problems: Sequence[Problem],
    design: Design,
    method: str,
    stopping: Stopping,
    start: Floats | None,
    central: CentralFit,
) -> list[SolvedFit]:
    """All first stages share their passes, with the central fit if it is likely to be needed."""
    starts = [
        _start_from_sample(own, design, stopping) if start is None else start for own in problems
    ]
    works: list[Callable[[Design], SolvedFit]] = [
        partial(_first_stage, own, method, stopping, first)
        for own, first in zip(problems, starts, strict=True)
    ]
    middle = next((k for k, own in enumerate(problems) if own.loss.tau == 0.5), None)
    if middle is None and any(isinstance(each, _Start) and each.is_suspect for each in starts):
        works.append(central)
    fits = design.together(works)
    if middle is not None:
        central.fit = fits[middle]
    pairs = zip(problems, fits, strict=False)
    return design.together(
        [partial(_completed, own, method, stopping, fit, central) for own, fit in pairs]
    )


def _completed(
    problem: Problem,
    method: str,
    stopping: Stopping,
    fit: SolvedFit,
    central: CentralFit,
    design: Design,
) -> SolvedFit:
    tail: Tail | None = None

    def assess() -> Solution:
        """Rows are judged once, by the first fit whose gamma has not collapsed."""
        nonlocal fit, tail
        found = tail or find_tail(design, fit, problem.offset, partial(central, design))
        is_sound = fit.solution.converged
        tail = found if is_sound else None
        fit = assessed(design, fit, found, problem.offset, is_sound and problem.gamma == "auto")
        return fit.solution

    def refit(gamma: float) -> Solution:
        nonlocal fit
        if fit.onward is None:
            position = Position(design, problem.loss, fit.coef, gamma, fit.resid)
        else:
            position = Position(design, problem.loss, fit.onward, gamma)
        fit = _solve_stage(problem, position, method, stopping, None)
        return assess()

    solution = second_stage(problem, assess(), refit)
    return fit if solution is fit.solution else replace(fit, solution=solution)


def minimize(
    problem: Problem, design: Design, method: str, stopping: Stopping, start: Floats | None = None
) -> SolvedFit:
    """The first stage alone, from the coefficients `start`. SNCD needs an orthonormal design."""
    if start is None and method == "newton":
        return _first_stage(
            problem, method, stopping, _start_from_sample(problem, design, stopping), design
        )
    return _first_stage(problem, method, stopping, start, design)


def _first_stage(
    problem: Problem, method: str, stopping: Stopping, start: _Start | Floats | None, design: Design
) -> SolvedFit:
    first = None
    if isinstance(start, _Start):
        first = start.gamma if problem.n > _FEW_ROWS else None
        start = start.coef
    gamma, rule = design.tuning(problem.gamma, problem.loss.tau, first)
    position = Position(
        design, problem.loss, np.zeros(design.width) if start is None else start, gamma
    )
    return _solve_stage(problem, position, method, stopping, rule)


def again(problem: Problem, design: Design, stopping: Stopping, fit: SolvedFit) -> SolvedFit:
    """The fit under other weights, at its own tau, gamma and smoothing. It has no `Smoothing`."""
    solution, roughness = fit.solution, problem.objective.roughness
    held = problem.at_tau(fit.loss.tau).held_at(solution.gamma, solution.smoothing)
    if roughness is not None and len(roughness.rising):
        return minimize(held, design, "newton", stopping, fit.coef)
    position = Position(design, fit.loss, fit.coef, solution.gamma)
    if solution.smoothing is not None:
        position.penalize(solution.smoothing.root @ design.basis.transform)
    return _descend(held, position, "newton", stopping, None, None)


def _start_from_sample(problem: Problem, design: Design, stopping: Stopping) -> _Start | None:
    """A rough fit to a few of very many rows saves the costliest steps."""
    if (rows := design.sample()) is None:
        return None
    roughness = problem.objective.roughness
    objective = replace(
        problem.objective, roughness=roughness and roughness.times(design.basis.transform)
    )
    sample = Problem(*rows, None, -1, problem.n_slopes, objective, stands_for=problem.n)
    try:
        own = DenseDesign(sample)
    except CollinearColumns:
        return None
    rough = Stopping(_ROUGH_TOL, min(stopping.maxiter, _MAX_GUESSES))
    gamma, rule = own.tuning(problem.gamma, problem.loss.tau)
    position = Position(own, problem.loss, np.zeros(own.width), gamma)
    fit = _solve_stage(sample, position, "newton", rough, rule, _ROUGH_GAMMA_TOL)
    found = fit.solution
    if not found.converged or found.exact:
        return None
    is_suspect = not design.has_cheap_passes and found.gamma < np.inf and fit.loss.tau != 0.5
    return _Start(
        found.params, found.gamma, is_suspect and may_be_captured(own, fit, fit.resid, None)
    )


def _solve_stage(
    problem: Problem,
    position: Position,
    method: str,
    stopping: Stopping,
    rule: Rule | None,
    gamma_tol: float | None = None,
) -> SolvedFit:
    """With a roughness, fits and choices of it take turns. Only the last fits need be exact."""
    if problem.objective.roughness is None:
        return _descend(problem, position, method, stopping, rule, gamma_tol)
    smoother, n_iter = Smoother(problem, position), 0
    settled = min(max(_SETTLED, _SETTLED_PER_TOL * stopping.tol), _ROUGHLY_SETTLED)
    change = smoother.propose() if position.coef.any() and smoother.has_choices else np.inf
    for _ in range(_MAX_SMOOTHINGS):
        smoother.accept()
        is_final = change < _NEARLY * settled or not smoother.has_choices
        tol = stopping.tol if is_final else max(stopping.tol, min(change, 1) * _EARLY_TOL)
        own = (
            Stopping(tol, stopping.maxiter - n_iter),
            rule,
            gamma_tol or (not is_final) * _EARLY_GAMMA_TOL,
        )
        fit = _descend(problem, position, method, *own)
        n_iter, change = n_iter + fit.solution.n_iter, smoother.propose()
        if fit.solution.collapsed or n_iter >= stopping.maxiter or (is_final and change < settled):
            break
    converged = fit.solution.converged and is_final and smoother.is_feasible
    params = fit.solution.params + smoother.onto_constraints()
    found = replace(
        fit.solution, params=params, n_iter=n_iter, converged=converged, smoothing=smoother.record()
    )
    return replace(fit, solution=found)


def _descend(
    problem: Problem,
    position: Position,
    method: str,
    stopping: Stopping,
    rule: Rule | None,
    gamma_tol: float | None,
) -> SolvedFit:
    design = position.design
    # With few rows a rule can have several fixed points. Moving gamma only between exact fits, from
    # one first value, leads every method and start to the same one.
    guesses = 0 if problem.n <= max(_FEW_ROWS, _FEW_ROWS_PER_COLUMN * problem.p) else _MAX_GUESSES
    if guesses and rule is not None and position.coef.any():
        target = (
            rule.estimate(position.resid) if isinstance(rule, CostlyRule) else rule(position.resid)
        )
        position.gamma = target if target > rule.floor else position.gamma
    gamma_tol = gamma_tol or min(stopping.tol, _MAX_GAMMA_TOL)
    floor = None if rule is None else rule.floor
    policy = GammaPolicy(floor, design.width, design.resolution, guesses)
    policy.start(stopping.tol, gamma_tol)
    tuner = _Tuner(position, rule, policy)
    if method == "sncd":
        n_iter = _run_kernel(problem, position, rule, stopping, gamma_tol)
    else:
        stepper = design.stepper(position) if method == "newton" else BFGS(position)
        n_iter = _iterate(position, stepper, tuner, stopping)

    violation = design.violation(position.pull)
    spread = design.spread(position.resid)
    exact = spread <= policy.noise(position.rounding)
    optimal = violation <= max(position.threshold(stopping.tol), 2 * position.rounding)
    settled = optimal and policy.is_settled(*tuner.position)
    collapsed = policy.has_collapsed(position.gamma, position.rounding, spread)
    # An exact fit has no standard error to show that a coefficient of 1e-17 is zero.
    params = design.params(position.coef, policy.noise(position.rounding) if exact else 0.0)
    resid = design.rowwise(np.zeros_like, position.resid) if exact else position.resid
    solution = Solution(
        params=params,
        effects=design.effects(position.coef),
        gamma=position.gamma,
        converged=exact or (settled and not collapsed),
        n_iter=n_iter,
        kkt_residual=0.0 if exact else violation / position.score_rms,
        collapsed=collapsed and not exact,
        exact=exact,
    )
    return SolvedFit(solution, problem.loss, position.coef, resid)


def null_loss(problem: Problem, gamma: float, has_constant: bool) -> float:
    """The mean loss of the best constant fit at this gamma, or of zero without a constant."""
    resid = problem.endog
    if has_constant:
        ones = np.ones((len(resid), 1))
        null = Problem(ones, resid, problem.weights, None, 0, 0, Objective(problem.loss, gamma))
        resid = minimize(null, DenseDesign(null), "newton", STRICT).resid
    return problem.mean(problem.loss.value(resid, gamma))


def _iterate(position: Position, stepper: Stepper, tuner: _Tuner, stopping: Stopping) -> int:
    n_iter, stalled = 0, False
    while True:
        position.measure()
        if not stalled and not position.is_optimal(tuner.policy.fit_tol()):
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
    problem: Problem, position: Position, rule: Rule | None, stopping: Stopping, gamma_tol: float
) -> int:
    assert isinstance(rule, GammaRule | None)
    columns = cast(DenseDesign, position.design).columns
    assert columns is not None
    solver = kernel_for(
        problem, columns, position.gamma, rule, sweeps_per_newton=_SWEEPS_PER_NEWTON
    )
    solver.start_at(position.coef, position.gamma)
    unpenalized = np.zeros(problem.p)
    tol = stopping.tol / math.sqrt(problem.p)  # per coordinate, so that every direction meets it
    solver.solve(unpenalized, unpenalized, tol, gamma_tol / 2, stopping.maxiter)
    position.coef, position.gamma = solver.coef, solver.gamma
    position.reset_resid()
    position.resid = solver.resid  # those on which the kernel settled gamma
    position.measure()
    return solver.n_iter
