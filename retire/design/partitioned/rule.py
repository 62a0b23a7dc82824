"""The gamma rules on partitioned residuals: the kernel's own rule, run on their sketch."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from retire._kernel.gamma.rule import GammaRule
from retire._typing import Floats
from retire.design.interface import CostlyRule
from retire.design.partitioned.lazy import Linear
from retire.design.partitioned.problem import PartitionedProblem
from retire.design.partitioned.sketch import RESOLUTION, Sketch, bins_at, tie_groups
from retire.design.sums import total

_MAX_NARROWINGS = 12  # each gains three digits
_CLEARLY = 0.8  # a part of the rule that is below this share of another plays no part


class Sketcher(Protocol):
    def sketches(self, resid: Linear, cuts: Sequence[Floats] = ()) -> tuple[Sketch, ...]:
        """From the last pass if it read these residuals and there are no `cuts`, else a new one."""

    def vouches_for(self, knots: Floats) -> bool:
        """Whether those sketches hold the rows near these residuals where they are now."""

    def rough_sketches(self, resid: Linear) -> tuple[Sketch, ...]:
        """From the last pass, or else the sample."""


class SketchRule:
    """`tie` is the response value, if any, whose rows have a sketch of their own."""

    def __init__(self, problem: PartitionedProblem, name: str, tau: float) -> None:
        profile = self._profile = problem.profile
        self._settings = profile.settings(name, tau, problem.n_slopes)
        self.tau, self.floor, self._spread = tau, self._settings[-1], profile.spread
        self.tie = None if name == "mad" else profile.tie(tau)
        self._distance = 0.0 if self.tie is None else profile.rough_distance(self.tie)
        self._is_distance_exact = self.tie is None

    def groups(self, endog: Floats) -> list[Any]:
        return tie_groups(endog, self.tie)

    def on(self, sketches: Sequence[Sketch], share: float) -> tuple[float, Floats]:
        """With the bins so `placed`: gamma, and the residuals at whose quantiles it looks.

        The first three are a median and the ends of the deviation around it.
        """
        values = np.concatenate([sketch.placed(share) for sketch in sketches])
        masses = np.concatenate([sketch.masses for sketch in sketches])
        counts = sum(sketch.count for sketch in sketches), sketches[0].count
        has_tie = self.tie is not None and counts[1] > 0
        untied = np.arange(len(sketches[0].masses)) if has_tie else None
        rule = GammaRule(*self._settings, len(values), masses, untied, self._distance, counts)
        gamma, knots = rule(values), rule.knots
        upper = knots[-1]
        if upper < _CLEARLY * gamma:
            return gamma, knots[:3]
        if not self._is_distance_exact and upper > _CLEARLY * self._settings[2] * self._distance:
            assert self.tie is not None
            self._distance, self._is_distance_exact = self._profile.tie_distance(self.tie), True
            return self.on(sketches, share)
        return gamma, knots


class PartitionedRule(SketchRule, CostlyRule):
    def __init__(
        self, problem: PartitionedProblem, sketcher: Sketcher, name: str, tau: float
    ) -> None:
        super().__init__(problem, name, tau)
        self._sketcher = sketcher

    def __call__(self, resid: Linear) -> float:
        """Exact: it reads the rows again until the bins' widths make no difference."""
        cuts: list[Floats] = []
        for _ in range(_MAX_NARROWINGS):
            sketches = self._sketcher.sketches(resid, cuts)
            gammas, knots = zip(*(self.on(sketches, share) for share in (0, 0.5, 1)), strict=True)
            is_sharp = np.ptp(gammas) <= RESOLUTION * (gammas[1] + self._spread)
            if is_sharp and self._sketcher.vouches_for(knots[1]):
                break
            shared = [own[: min(map(len, knots))] for own in knots]
            bounds = zip(np.min(shared, axis=0), np.max(shared, axis=0), strict=True)
            whole = total(*sketches)
            cuts += [part for ends in bounds for part in bins_at(whole, *ends)]
        return gammas[1]

    def estimate(self, resid: Linear) -> float:
        return self.on(self._sketcher.rough_sketches(resid), 0.5)[0]
