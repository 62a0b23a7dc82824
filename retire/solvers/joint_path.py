"""A path on partitioned rows: all alphas, reweighting steps and stages advance in each pass.

A later step takes its weights, and a second stage its gamma, from a fit that is itself still
moving. They converge together, and each ends with the same KKT check as in memory.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from retire._reweight import slopes
from retire._typing import Floats
from retire.design.partitioned.problem import PartitionedProblem
from retire.design.partitioned.sketch import Sketch
from retire.design.rank import DEPENDENT
from retire.solvers.conditioning import JointViolation
from retire.solvers.grid import Grid, NullFit, grid_from
from retire.solvers.prober import Prober, Request
from retire.solvers.second_stage import second_stage
from retire.solvers.solution import Solution, Stopping
from retire.solvers.stepping import NO_KNOTS, Demands, Stepping
from retire.solvers.walk import NULL_TOL, PenalizedSolution, Walker

_MAX_PASSES = 200  # for one fit, which nearly always needs under 15
_NEAR = 0.02  # the KKT residual from which a fit's clipping is worth judging
_ROUGH_TOL, _ROUGH_GAMMA_TOL, _ROUGH_STEPS = 0.03, 0.05, 4  # on the sample
_WEAK = 1e-7  # an eigenvalue of the Gram matrix from which the KKT residual may be blind
_RESOLVED = 100  # the rule's tolerance, over the narrowest bin


class _Chain:
    """One alpha's problems: a list of reweighting steps for each stage. None is the null fit."""

    def __init__(self, alpha: float | None, start: Stepping) -> None:
        self.alpha, self.stages = alpha, [[start]]
        self.solution: Solution | None = None

    @property
    def moving(self) -> list[Stepping]:
        return [each for steps in self.stages for each in steps if not each.is_done]


class JointPath(Walker):
    _problem: PartitionedProblem

    def __init__(self, problem: PartitionedProblem, stopping: Stopping) -> None:
        super().__init__(problem, stopping)
        self._prober = Prober(problem, self._terms)
        self._null: _Chain | None = None
        self._zeroing = np.inf

    @cached_property
    def _joint(self) -> JointViolation | None:
        values = np.linalg.eigvalsh(self._prober.gram)
        if not ((values < _WEAK) & (values > max(DEPENDENT**2, 1e-13 * values[-1]))).any():
            return None
        count = self._terms.columns.n
        return JointViolation(self._terms.columns, np.full(count, 1 / count))

    @cached_property
    def _start(self) -> Request:
        problem, rule, spread = self._problem, self._prober.rule, self._problem.profile.spread
        coef = np.zeros(self._terms.columns.p)
        if rule is None:
            return Request(coef, float(problem.gamma), NO_KNOTS, spread)
        resid, weights = problem.endog - self._prober.offset, problem.survey.sample_weights
        sketches = [Sketch.apart(resid[at], weights[at]) for at in rule.groups(problem.endog)]
        gamma, knots = rule.on(sketches, 0.5)
        return Request(coef, max(gamma, spread, rule.floor), knots, spread)

    def _null_grids(self) -> tuple[Grid, Grid]:
        tol = min(self._stopping.tol, NULL_TOL)
        (chain,) = self._solved([None], tol, tol)
        first, last = (self._grid(chain.stages[k][0]) for k in (0, -1))
        self._null, self._zeroing = chain, first.zeroing or np.inf
        return first, last

    def _grid(self, null: Stepping) -> Grid:
        found, tau = null.finding, self._problem.loss.tau
        sided = tau + (1 - 2 * tau) * found.share_below
        fit = NullFit(found.pull_at(null.gamma), null.exact, found.rms, sided)
        return grid_from(self._problem, fit, self._terms)

    def penalized(self, alphas: Floats, capacity: float = np.inf) -> Iterator[PenalizedSolution]:
        """So many rows leave no fit saturated, so `capacity` plays no part."""
        for chain in self._solved(alphas.tolist(), self._stopping.tol, self._gamma_tol):
            assert isinstance(chain.solution, PenalizedSolution)
            yield chain.solution

    def _solved(
        self, alphas: Sequence[float | None], tol: float, gamma_tol: float
    ) -> Iterator[_Chain]:
        """Each in order, as soon as it is done."""
        chains = [_Chain(alpha, Stepping(self._start)) for alpha in alphas]
        problem, prober = self._problem, self._prober
        maxiter = min(self._stopping.maxiter, _MAX_PASSES) if any(alphas) else _MAX_PASSES
        resolution = problem.resolution
        demands = Demands(prober, self._terms.grouping, tol, gamma_tol, maxiter, resolution, None)
        # At the grid's top a fit could otherwise stop within tolerance, but short of zero.
        cold = [chain for chain in chains if (chain.alpha or 0) < self._zeroing]
        for chain in chains[: len(chains) - len(cold)]:
            assert self._null is not None
            chain.stages = [[steps[0].twin()] for steps in self._null.stages]
        if prober.sample is not None:
            rough = replace(
                demands, tol=_ROUGH_TOL, gamma_tol=_ROUGH_GAMMA_TOL, maxiter=_ROUGH_STEPS
            )
            while any(chain.moving for chain in cold):
                self._pass(cold, rough, True)
            for each in (step for chain in cold for step in chain.stages[0]):
                each.restart()
        demands = replace(demands, joint=self._joint)
        while chains:
            self._pass(chains, demands, False)
            while chains and not chains[0].moving:
                yield chains.pop(0)

    def _pass(self, chains: Sequence[_Chain], demands: Demands, is_rough: bool) -> None:
        chains = [chain for chain in chains if chain.moving]
        moving = [each for chain in chains for each in chain.moving]
        requests, finest = [each.request for each in moving], demands.gamma_tol / _RESOLVED
        for each, finding in zip(
            moving, self._prober.measure(requests, finest, is_rough), strict=True
        ):
            each.finding = finding
        for chain in chains:
            if is_rough:
                self._advance(chain, 0, demands, self._own_gamma)
            else:
                self._advance_stages(chain, demands)

    @property
    def _own_gamma(self) -> float | None:
        return None if self._prober.rule else float(self._problem.gamma)

    def _advance_stages(self, chain: _Chain, demands: Demands) -> None:
        """Go through the fit's whole logic on what is known so far, which drops idle stages."""
        n_stages = 0

        def stage(gamma: float | None) -> Solution:
            nonlocal n_stages
            n_stages += 1
            self._advance(chain, n_stages - 1, demands, gamma)
            return self._solution(chain.alpha, chain.stages[n_stages - 1])

        chain.solution = second_stage(self._problem, stage(self._own_gamma), stage)
        del chain.stages[n_stages:]

    def _advance(self, chain: _Chain, stage: int, demands: Demands, gamma: float | None) -> None:
        if stage == len(chain.stages):
            chain.stages.append([each.twin() for each in chain.stages[-1]])
        steps, terms, alpha = chain.stages[stage], self._terms, chain.alpha
        if alpha is None:
            steps[0].advance(demands, terms.null_l1, terms.fixed_l2, gamma)
            return
        l2, l1 = alpha * terms.l2_weights + terms.fixed_l2, np.empty(0)
        for k in range(self._penalty.n_steps):
            last, l1 = l1, self._l1(alpha, steps[k - 1].coef if k else self._start.coef)
            if np.array_equal(l1, last):
                del steps[k:]
                return
            if k == len(steps):
                steps.append(steps[-1].twin())
            steps[k].advance(demands, l1, l2, gamma)

    def _l1(self, alpha: float, coef: Floats) -> Floats:
        terms, labels = self._terms, self._terms.grouping.labels
        sizes = terms.grouping.norms(coef * terms.unit)
        sizes = sizes if labels is None else sizes[labels]
        return terms.barred + terms.unit * slopes(
            self._penalty.knots, alpha * terms.l1_weights, sizes
        )

    def _solution(self, alpha: float | None, steps: Sequence[Stepping]) -> PenalizedSolution:
        """Until all are done, it counts as converged once it is near."""
        last, terms = steps[-1], self._terms
        is_done = all(each.is_done for each in steps)
        coefs = [each.coef for each in steps] + [last.coef] * (self._penalty.n_steps - len(steps))
        params = terms.columns.original_units(np.array(coefs), self._prober.offset)
        folded = terms.folded(params)
        return PenalizedSolution(
            params=folded[-1],
            gamma=last.gamma,
            converged=all(s.converged for s in steps) if is_done else last.kkt_residual < _NEAR,
            n_iter=sum(each.n_iter for each in steps),
            kkt_residual=last.kkt_residual,
            collapsed=is_done and any(each.collapsed for each in steps),
            exact=last.exact,
            clipping=last.clipping,
            ill_conditioned=any(each.ill_conditioned for each in steps),
            alpha=alpha or 0.0,
            steps=folded,
            n_tied=terms.n_tied(params[-1]),
            share_below=last.finding.share_below * (not last.exact),
        )
