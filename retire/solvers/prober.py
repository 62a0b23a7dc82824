"""Measures many penalised fits in one pass over partitioned rows, in the kernel's coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from retire._kernel.gamma.tail import assess_bins
from retire._typing import Floats, Indices
from retire.design.partitioned.probes import Heavy, Probe, Probing, ladder
from retire.design.partitioned.problem import PartitionedProblem
from retire.design.partitioned.rule import SketchRule
from retire.design.partitioned.sketch import Sketch
from retire.design.partitioned.source import RowBlock
from retire.objective.gamma import Clipping
from retire.objective.loss import Loss
from retire.solvers.penalized_columns import PenalizedColumns
from retire.solvers.surrogate import Surrogate

_HESSIAN_ENTRIES, _FEW_HESSIANS = 2_000_000, 16  # in one pass
_CHEAP = 40  # columns, up to which a Hessian costs no more than the rest of a fit's measurement
_DAMPING = 0.003  # of the mean curvature, for directions whose rows are all clipped
_LEAST_CURVATURE = 1e-4  # of the usual one
_EDGES, _COARSEST, _FINEST = 600, 4, 24  # to a doubling near a knot: over all fits, and for one
_HEAVY, _MOST_HEAVY, _WIDEST = 5, 1000, 300  # times the mean leverage; rows; columns
_SHARP = 2e-5
_SAMPLED, _SAMPLED_PER_COLUMN = 10_000, 30  # rows, for a start


@dataclass(frozen=True)
class Finding:
    """What a pass found at `coef` and `gamma`. `tilt` is the pull's derivative in gamma.

    `rms` is the scores' root mean square, and `spread` the residuals'. `variance` is that of the
    mean score, and `curvature` the mean one.
    """

    loss: Loss
    rule: SketchRule | None
    coef: Floats
    gamma: float
    pull: Floats
    tilt: Floats
    sketches: tuple[Sketch, ...]
    rms: float
    variance: float
    curvature: float
    spread: float
    share_below: float

    @cached_property
    def by_rule(self) -> tuple[float, Floats, float]:
        """The rule's gamma, the residuals at which it looks, and its relative error there."""
        assert self.rule is not None
        gamma, knots = self.rule.on(self.sketches, 0.5)
        low, high = np.hstack([sketch.beside(knots) for sketch in self.sketches])
        if not (is_wide := high > low).any():
            return gamma, knots, 0.0
        holds = ((low[:, None] <= knots) & (knots <= high[:, None])).any(axis=1)
        width = float((high - low)[holds].max(initial=0))
        blur = width and width / max(np.diff(knots[:3]).min(), width)
        if blur < _SHARP:  # a quantile may also lie between two bins, which must then be cut
            ends = np.ptp([self.rule.on(self.sketches, share)[0] for share in (0, 1)])
            if gamma > 0 and ends > blur * gamma:
                return gamma, np.r_[knots, (low + high)[is_wide & ~holds] / 2], ends / gamma
        return gamma, knots, blur

    def pull_at(self, gamma: float, heavy: Heavy | None = None) -> Floats:
        """To first order, but for any `heavy` rows."""
        if gamma == self.gamma:
            return self.pull
        rise = min(gamma - self.gamma, self.gamma)
        pull = self.pull + rise * self.tilt
        if heavy is None:
            return pull
        resid = heavy.response - heavy.z @ self.coef
        score, is_clipped = self.loss.score(resid, self.gamma), np.abs(resid) > self.gamma
        error = self.loss.score(resid, gamma) - score * (1 + is_clipped * rise / self.gamma)
        return pull + (heavy.shares * error) @ heavy.z

    def loss_at(self, gamma: float) -> float:
        """The mean loss, to a few digits."""
        nodes = [sketch.nodes() for sketch in self.sketches]
        return float(sum(self.loss.value(values, gamma) @ shares for values, shares, _ in nodes))

    def clipping_at(self, gamma: float) -> Clipping:
        lumps, loss = np.hstack([sketch.lumps() for sketch in self.sketches]), self.loss
        # A bin's mean hides its spread, which the measured variance restores.
        terms, is_inner = (
            lumps[2] * loss.score(lumps[0], self.gamma) ** 2,
            np.abs(lumps[0]) <= gamma,
        )
        if inner := terms[is_inner].sum():
            lumps[2, is_inner] *= max(1 + (self.variance - terms.sum()) / inner, 0)
        return Clipping(**assess_bins(loss.kind_at(gamma), loss.tau, gamma, lumps))


@dataclass(frozen=True)
class Request:
    """`knots` are where the rule is expected to look, and `scale` is about the residuals'."""

    coef: Floats
    gamma: float
    knots: Floats
    scale: float
    damping: float = 1.0


class Prober:
    """Each pass also leaves the Hessians of a few fits, which serve the others near them."""

    def __init__(self, problem: PartitionedProblem, terms: PenalizedColumns) -> None:
        self._problem, self._groups, columns = problem, terms.grouping.labels, terms.columns
        self.rule = None
        if isinstance(problem.gamma, str):
            self.rule = SketchRule(problem, problem.gamma, problem.loss.tau)
        self.offset = problem.profile.center * (columns.constant >= 0)
        self._center, scale, p = columns.center, columns.scale, columns.p
        self._units = np.divide(1, scale, out=np.zeros(p), where=scale > 0)
        self._mixing = None  # from the kernel's coefficients to the standardised columns'
        if self._groups is not None:
            self._mixing = columns.original_units(np.eye(p)) * scale
            if columns.constant >= 0:
                self._mixing[:, columns.constant] = np.arange(p) == columns.constant
        low, high = problem.survey.low, problem.survey.high
        ranges = np.r_[high[:-1] - low[:-1], np.zeros(p - problem.p)]
        self._largest = np.maximum(ranges * self._units, 1) + (columns.constant < 0) * np.abs(
            np.r_[low[:-1], np.zeros(p - problem.p)] * self._units
        )
        self._extent = max(high[-1] - self.offset, self.offset - low[-1])
        few = problem.condensed()
        self.gram = self._gram(RowBlock(0, few.endog, few.exog, few.shares))
        self._anchors, self._surrogates = np.zeros((0, p)), list[Surrogate]()
        self._heavy: Heavy | None = None
        self._about_heavy: dict[str, Any] = {}
        if problem.loss.kind == 0 and p <= _WIDEST:
            self._about_heavy = {"least_size": _HEAVY * p / problem.n, "most_heavy": _MOST_HEAVY}

    def _hold(self, found: Heavy) -> None:
        """Rows of high leverage make the loss far from quadratic, so models get them whole."""
        self._about_heavy = {}
        if len(found.sizes):
            z = found.z if self._mixing is None else found.z @ self._mixing.T
            self._heavy = replace(found, z=z)
            self._about_heavy = {"least_size": found.sizes.min() * (1 - 1e-12)}

    def _gram(self, block: RowBlock) -> Floats:
        z = np.ones((len(block.endog), len(self._center)))
        z[:, : block.exog.shape[1]] = block.exog
        z = (z - self._center) * self._units * np.sqrt(block.weights / block.weights.sum())[:, None]
        return self._mixed(z.T @ z)

    def _mixed(self, matrix: Floats) -> Floats:
        return matrix if self._mixing is None else self._mixing @ matrix @ self._mixing.T

    @cached_property
    def sample(self) -> tuple[RowBlock, Floats] | None:
        """Some rows and their Gram matrix, if a fit to them is a useful start."""
        sampled, p = self._problem.survey.sampled, self._problem.p
        if len(sampled.keys) < _SAMPLED_PER_COLUMN * p:
            return None
        at = np.argsort(sampled.keys)[: max(_SAMPLED, _SAMPLED_PER_COLUMN * p)]
        block = RowBlock(0, sampled.rows[at, -1], sampled.rows[at, :-1], sampled.weights[at])
        return block, self._gram(block)

    def measure(self, requests: Sequence[Request], finest: float, is_rough: bool) -> list[Finding]:
        """On all rows, or if it `is_rough` on the sample. Equal requests are measured once."""
        keys = [(each.coef.tobytes(), each.gamma, each.knots.tobytes()) for each in requests]
        distinct = dict(zip(keys, requests, strict=True))
        found = dict(zip(distinct, self._pass([*distinct.values()], finest, is_rough), strict=True))
        return [found[key] for key in keys]

    def _pass(self, requests: Sequence[Request], finest: float, is_rough: bool) -> list[Finding]:
        problem, loss = self._problem, self._problem.loss
        coefs = np.array([each.coef for each in requests])
        anchors = _spread_out(coefs, np.array([each.scale for each in requests]))
        plain = coefs if self._mixing is None else coefs @ self._mixing
        dampings = {k: requests[k].damping for k in anchors}
        extents = self._extent + np.abs(plain) @ self._largest
        probes = [
            Probe(plain[k], each.gamma, each.knots, each.scale, extents[k], dampings.get(k))
            for k, each in enumerate(requests)
        ]
        near = ladder(finest, min(max(_EDGES // len(probes), _COARSEST), _FINEST))
        units = self._center, self._units, self.offset, problem.survey.weight
        tie, gram = self.rule.tie if self.rule else None, self.gram
        job = Probing(loss, *units, tie, near, probes)
        self._surrogates.clear()
        if is_rough:
            assert self.sample is not None
            block, gram = self.sample
            answer: Any = replace(job, weight=block.weights.sum())(block)
        else:
            answer = problem.source.reduce(replace(job, **self._about_heavy))
        sums, pulls, tilts, changes, sketches, found = answer
        heavy = None if is_rough else self._heavy
        if found is not None:
            self._hold(found)
        if self._mixing is not None:
            pulls, tilts = pulls @ self._mixing.T, tilts @ self._mixing.T
        sums[:, [0, 3]] **= 0.5
        sums[:, 2] = np.maximum(sums[:, 2], _LEAST_CURVATURE * loss.usual_curvature)
        self._anchors = coefs[anchors]
        for k, change in zip(anchors, changes, strict=True):
            hessian = (loss.usual_curvature * gram + self._mixed(change)) / sums[k, 2]
            self._surrogates.append(Surrogate(hessian + _DAMPING * self.gram, self._groups, heavy))
        return [
            Finding(loss, self.rule, each.coef, each.gamma, pull, tilt, sketch, *own.tolist())
            for each, pull, tilt, own, sketch in zip(
                requests, pulls, tilts, sums, sketches, strict=True
            )
        ]

    def surrogate_near(self, coef: Floats) -> Surrogate:
        return self._surrogates[int(((self._anchors - coef) ** 2).sum(axis=1).argmin())]


def _spread_out(coefs: Floats, scales: Floats) -> Indices:
    """The fits that get Hessians: from the middle one on, the farthest from those chosen."""
    size, p = coefs.shape
    count = min(max(_HESSIAN_ENTRIES // p**2, 1), max(_FEW_HESSIANS, size * _CHEAP // p))
    if count >= size:
        return np.arange(size)
    chosen, distances = [len(coefs) // 2], np.full(len(coefs), np.inf)
    while len(chosen) < count:
        own = np.linalg.norm(coefs - coefs[chosen[-1]], axis=1) / scales
        if not (distances := np.minimum(distances, own)).any():
            break
        chosen.append(int(distances.argmax()))
    return np.sort(chosen)
