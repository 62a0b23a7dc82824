"""One pass that measures many fits: their fitted values and pulls are two matrix products."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from retire._kernel.linalg.gram import weighted_gram
from retire._typing import Floats, Indices
from retire.design.partitioned.sketch import Sketch, tie_groups
from retire.design.partitioned.source import RowBlock
from retire.objective.loss import Loss

_BATCH_ENTRIES, _LEAST_BATCH = 2_000_000, 8  # residuals that a worker holds at once; fits
_FEW = 0.2  # of the rows: up to this, picking them out beats reading them all
_TAIL = 2.0 ** (np.arange(3 * 64) / 64)  # in gammas: where a second stage may put its own
_BROAD = np.r_[2.0 ** (np.arange(-32, 96) / 8), 2.0**12 * 1.5 ** np.arange(700)]  # in scales


@dataclass(frozen=True)
class Probe:
    """A fit to measure. Its residuals are of about this `scale`, and none exceeds `extent`.

    Their sketch is narrow around the `knots`. With a `damping` it gets a Hessian, in which clipped
    rows keep that share of the weight that reweighted least squares would give them.
    """

    coef: Floats
    gamma: float
    knots: Floats
    scale: float
    extent: float
    damping: float | None = None

    def edges(self, near: Floats) -> Floats:
        broad = self.scale * _BROAD[: np.searchsorted(_BROAD, self.extent / self.scale) + 1]
        tail = self.gamma * _TAIL[: np.searchsorted(_TAIL, self.extent / self.gamma)]
        narrow = (self.knots[:, None] + self.scale * near).ravel()
        return np.unique(
            np.concatenate([-broad, broad, narrow, [0.0], -tail, np.nextafter(tail, np.inf)])
        )


@dataclass(frozen=True)
class Heavy:
    """The `most` rows with the largest `sizes`, their share times their squared length."""

    most: int
    sizes: Floats
    z: Floats
    response: Floats
    shares: Floats

    def __add__(self, other: "Heavy") -> "Heavy":
        return Heavy(
            self.most,
            np.r_[self.sizes, other.sizes],
            np.vstack([self.z, other.z]),
            np.r_[self.response, other.response],
            np.r_[self.shares, other.shares],
        ).largest()

    def largest(self) -> "Heavy":
        """Rows that tie with one that is left out go too, so that their size tells them apart."""
        if len(self.sizes) <= self.most:
            return self
        at = self.sizes > np.sort(self.sizes)[-self.most - 1]
        return Heavy(self.most, self.sizes[at], self.z[at], self.response[at], self.shares[at])


@dataclass(frozen=True)
class Probing:
    """The job of a pass. The columns are (X - `center`) * `units`, with ones for any more of them.

    It gives each probe's sums, pull and tilt; the Hessians that were wanted, less that of the usual
    curvature; and each probe's sketches, of the untied rows and then of any tied ones.

    Last come the rows whose size is at least `least_size`, if `most_heavy` are wanted. Otherwise
    the client has them, and the Hessians leave them out.
    """

    loss: Loss
    center: Floats
    units: Floats
    offset: float
    weight: float
    tie: float | None
    near: Floats
    probes: Sequence[Probe]
    least_size: float = np.inf
    most_heavy: int = 0

    def __call__(self, block: RowBlock) -> tuple[Any, ...] | None:
        (n, p), count = block.exog.shape, len(self.probes)
        if n == 0:
            return None
        z = np.ones((n, len(self.center)))
        np.subtract(block.exog, self.center[:p], out=z[:, :p])
        z *= self.units
        response, shares = block.endog - self.offset, block.weights / self.weight
        groups = tie_groups(block.endog, self.tie)
        heavy, found = np.empty(0, np.intp), None
        if self.least_size < np.inf:
            sizes = shares * np.einsum("ij,ij->i", z, z)
            heavy = np.flatnonzero(sizes >= self.least_size)
        if self.most_heavy:
            found = Heavy(self.most_heavy, sizes[heavy], z[heavy], response[heavy], shares[heavy])
            heavy, found = heavy[:0], found.largest()
        sums, (pulls, tilts) = np.empty((count, 5)), np.zeros((2, count, z.shape[1]))
        changes, sketches, last = [], [], self.loss.usual_curvature * shares
        size = max(_BATCH_ENTRIES // n, _LEAST_BATCH)
        for first in range(0, count, size):
            batch = self.probes[first : first + size]
            values = np.array([probe.coef for probe in batch]) @ z.T
            for k, (probe, line) in enumerate(zip(batch, values, strict=True), first):
                resid = response - line
                score = self.loss.score(resid, probe.gamma)
                curvature = self.loss.curvature(resid, probe.gamma)
                curvature *= shares
                np.multiply(score, shares, out=line)
                sums[k, :3] = line @ score, line @ line, curvature.sum()
                sums[k, 3:] = np.einsum("i,i,i", resid, resid, shares), (resid < 0) @ shares
                if probe.gamma < np.inf:
                    at = np.flatnonzero(curvature == 0 if self.loss.kind == 0 else resid)
                    lost = line[at] - resid[at] * curvature[at]
                    tilts[k] = _correlated(z, at, lost) / probe.gamma
                    curvature[at] += (probe.damping or 0) * lost / resid[at]
                if probe.damping is not None:  # neighbouring fits differ in few rows' curvature
                    curvature[heavy] = 0
                    changes.append(weighted_gram(z, curvature - last))
                    last = curvature
                edges = probe.edges(self.near)
                sketches.append(tuple(Sketch.of(edges, resid[at], shares[at]) for at in groups))
            pulls[first : first + size] = values @ z
        return sums, pulls, tilts, np.cumsum(changes, axis=0), tuple(sketches), found


def _correlated(z: Floats, rows: Indices, values: Floats) -> Floats:
    if len(rows) < _FEW * len(z):
        return values @ z[rows]
    return np.bincount(rows, values, len(z)) @ z


def ladder(finest: float, per_doubling: int) -> Floats:
    """The distances of edges from a knot, in scales."""
    steps = 2.0 ** -np.arange(1, -np.log2(finest), 1 / per_doubling)
    return np.concatenate([-steps, [0.0], steps])
