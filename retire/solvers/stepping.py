"""One weighted-l1 problem on partitioned rows, which takes a proximal Newton step in each pass."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from retire._kernel.gamma.policy import GammaPolicy
from retire._typing import Floats
from retire.objective.gamma import EPSILON, Clipping
from retire.solvers.conditioning import JointViolation
from retire.solvers.groups import Grouping
from retire.solvers.penalized_columns import HELD_AT_ZERO
from retire.solvers.prober import Finding, Prober, Request
from retire.solvers.walk import JOINT_TOL, MAX_TIGHTENINGS, TIGHTENING_MARGIN

_UNSETTLED, _MAX_GUESSES = 4, 20  # steps before gamma follows secants, and until it is bracketed
_SAME_GAMMA = 3e-4  # the change within which a pull's tilt is exact enough to finish on
_TRUSTED = 0.05  # and that within which it can judge a step
_OVERSHOOT = 0.8  # a step's last slope over its first, in size
_MAX_BACKTRACKS = {True: 12, False: 1}  # by whether its pull is trusted
_LONG = 0.01  # a KKT residual
_ENOUGH, _SHORTEST = 0.05, 0.01  # of the fall that its first slope promises; of its length
_CAUTION = 2  # times the KKT residual: the damping of the next Hessian
_ALIKE, _STIFFEST = 1.3, 30  # the curvature along a step, over the surrogate's
_INNER = 1e-3  # of a fit's KKT residual: the surrogate's
NO_KNOTS = np.empty(0)


@dataclass(frozen=True)
class Demands:
    """What the problems of one run share. `joint` is None unless columns are nearly collinear."""

    prober: Prober
    grouping: Grouping
    tol: float
    gamma_tol: float
    maxiter: int
    resolution: float
    joint: JointViolation | None


@dataclass(frozen=True)
class _Step:
    """Where the last step began. `rise` is the penalty's mean slope along the whole of it.

    Its `pull` `is_trusted` unless gamma has moved far. It `is_long` if loss values can judge it.
    """

    start: Finding
    pull: Floats
    rise: float
    is_trusted: bool
    is_long: bool
    n_backtracks: int = 0


class Stepping:
    """`coef` and `gamma` are the answer once it `is_done`, and else where to measure next."""

    def __init__(self, request: Request) -> None:
        self.coef, self.gamma = request.coef, request.gamma
        self._knots, self._scale = request.knots, request.scale
        self.finding: Finding
        self._l1: Floats
        self._fixed: float | None
        self.restart()

    def restart(self) -> None:
        self.is_done = self.converged = self.collapsed = self.exact = self.ill_conditioned = False
        self.n_iter, self.kkt_residual, self._tightening = 0, np.inf, 1.0
        self._n_tightenings = 0
        self._step: _Step | None = None
        self._policy: GammaPolicy | None = None
        self._clipping: tuple[Finding, float, Clipping] | None = None

    def twin(self) -> "Stepping":
        """For another problem, which starts from the last finding of this one."""
        other = copy.copy(self)
        other.restart()
        return other

    @property
    def request(self) -> Request:
        damping = min(_CAUTION * self.kkt_residual, 1.0)
        return Request(self.coef, self.gamma, self._knots, self._scale, damping)

    @property
    def clipping(self) -> Clipping:
        if self.exact:
            return Clipping(0.0, 0.0, 0, np.inf, self.gamma, 0.0)
        known = self._clipping
        if known is None or known[0] is not self.finding or known[1] != self.gamma:
            known = self._clipping = self.finding, self.gamma, self.finding.clipping_at(self.gamma)
        return known[2]

    def advance(self, demands: Demands, l1: Floats, l2: Floats, fixed: float | None) -> None:
        """Judge the finding under these weights, and step unless it is optimal.

        They may differ from the last ones, as may a `fixed` gamma, since they follow other fits.
        """
        if self.is_done and fixed == self._fixed and np.array_equal(l1, self._l1):
            return
        self.is_done, self._l1, self._fixed, found = False, l1, fixed, self.finding
        if self._policy is None:
            rule = demands.prober.rule if fixed is None else None
            self._policy = GammaPolicy(rule.floor if rule else None, len(l1), demands.resolution, 0)
            self._policy.start(demands.tol, demands.gamma_tol)
        self._scale = min(found.rms / max(found.loss.usual_curvature, 0.25), found.spread)
        self._scale = self._scale or demands.resolution or 1.0
        if self.n_iter < demands.maxiter and self._backtracks():
            self.n_iter += 1
            return
        rounding = 4 * EPSILON * float(np.linalg.norm(found.coef))
        target, self._knots, blur = found.by_rule if fixed is None else (fixed, NO_KNOTS, 0.0)
        gamma = target
        if fixed is None:
            if self.n_iter < _UNSETTLED:
                self._policy.start(demands.tol, demands.gamma_tol)
            is_guess = self.n_iter < _MAX_GUESSES
            gamma = self._policy.guess(found.gamma, target, rounding) if is_guess else found.gamma
        surrogate, rms = demands.prober.surrogate_near(found.coef), found.rms or 1.0
        stiffness = found.curvature * (
            1 if surrogate.heavy else self._stiffness(surrogate.curvature)
        )
        pull = found.pull_at(gamma, surrogate.heavy)
        self.kkt_residual = surrogate.place(found.coef, pull, rms, l1, l2, stiffness)
        tol = self._policy.fit_tol() * self._tightening
        change = 0.0 if gamma == found.gamma else abs(gamma / found.gamma - 1)
        is_optimal = self.kkt_residual <= max(tol, rounding / rms) and change <= _SAME_GAMMA
        is_sharp = blur <= demands.gamma_tol / 4
        is_settled = is_sharp and self._policy.is_settled(gamma, target, rounding)
        self.exact = found.spread <= self._policy.noise(rounding)
        is_finished = self.exact or (is_optimal and is_settled)
        if is_finished and demands.joint and not self.exact:
            is_finished = not self._tightens(surrogate.joint_violation(demands.joint), demands.tol)
        if is_finished or self.n_iter >= demands.maxiter:
            if self.exact and fixed is None and demands.prober.rule:
                gamma = max(target, demands.prober.rule.floor)
            self.is_done, self.coef, self.gamma, self._step = True, found.coef, gamma, None
            self.collapsed = self._policy.has_collapsed(gamma, rounding, found.spread)
            self.ill_conditioned |= self._n_tightenings > 0 and not is_finished
            self.converged = is_finished and not (self.collapsed or self.ill_conditioned)
            self.kkt_residual *= not self.exact
            return
        if is_optimal and is_sharp and self._policy.refines(gamma, target, rounding):
            gamma = self._policy.refine(gamma, target, found.coef)
            pull, change = found.pull_at(gamma, surrogate.heavy), abs(gamma / found.gamma - 1)
            surrogate.place(found.coef, pull, rms, l1, l2, stiffness)
        tol = self._policy.fit_tol() * self._tightening
        inner = max(tol / TIGHTENING_MARGIN, _INNER * self.kkt_residual * (demands.joint is None))
        self.coef, self.gamma, self.n_iter = (
            surrogate.minimum(inner, found.loss, gamma),
            gamma,
            self.n_iter + 1,
        )
        before, after = (_penalty(demands.grouping, c, l1, l2) for c in (found.coef, self.coef))
        # Below that, rounding in the penalty would outweigh the slopes.
        is_trusted = change <= _TRUSTED and self.kkt_residual > EPSILON**0.4
        self._step = _Step(found, pull, after - before, is_trusted, self.kkt_residual > _LONG)

    def _tightens(self, violation: float, tol: float) -> bool:
        """Whether nearly collinear columns call for a closer fit, and may still have one."""
        goal = max(tol, JOINT_TOL)
        if violation > goal and self._n_tightenings < MAX_TIGHTENINGS:
            self._n_tightenings += 1
            self._tightening = min(self._tightening, self.kkt_residual / tol)
            self._tightening *= goal / violation / TIGHTENING_MARGIN
            return True
        self.ill_conditioned = violation > goal
        return False

    def _backtracks(self) -> bool:
        """Shorten the last step if its end lies about as high as its start."""
        step, found = self._step, self.finding
        if step is None or not (step.is_trusted or step.is_long):
            return False
        move = found.coef - step.start.coef
        first, last = (step.rise - float(pull @ move) for pull in (step.pull, found.pull))
        if not first < 0 < last or step.n_backtracks == _MAX_BACKTRACKS[step.is_trusted]:
            return False
        length, is_high = first / (first - last), last > -_OVERSHOOT * first
        if step.is_long:
            gain = step.start.loss_at(found.gamma) - found.loss_at(found.gamma) - step.rise
            if is_high := gain < -_ENOUGH * first:
                # The least of a parabola, or the corner of two tangents, as among clipped rows.
                length = min(first / (2 * (gain + first)), (gain + last) / (last - first))
        if is_high:
            length = min(max(length, _SHORTEST), 0.6)
            self.coef = step.start.coef + length * move
            self._step = replace(step, rise=length * step.rise, n_backtracks=step.n_backtracks + 1)
        return is_high

    def _stiffness(self, curvature_along: Callable[[Floats], float]) -> float:
        """Where another fit's Hessian serves badly, the last step tells by how much."""
        step, found = self._step, self.finding
        if step is None or not step.is_trusted:
            return 1.0
        move = found.coef - step.start.coef
        expected = found.curvature * curvature_along(move)
        ratio = float((step.pull - found.pull) @ move / expected) if expected > 0 else 1.0
        if 1 / _ALIKE < ratio < _ALIKE or step.n_backtracks or self.n_iter < 3:
            return 1.0
        return min(max(ratio, 1 / _STIFFEST), _STIFFEST)


def _penalty(grouping: Grouping, coef: Floats, l1: Floats, l2: Floats) -> float:
    return float(grouping.norms(np.where(l1 < HELD_AT_ZERO, l1, 0) * coef).sum() + l2 @ coef**2 / 2)
