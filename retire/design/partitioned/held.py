"""The few rows near a kink, which the client holds so that a fit can go on without a pass.

Under Huber's loss every other row stays on its side of the fit while that moves a little, and so
enters through fixed cross-products (after Portnoy and Koenker 1997).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from retire._kernel.linalg.gram import weighted_gram
from retire._kernel.linalg.passes import row_norms
from retire._typing import Floats, Mask
from retire.design.partitioned import line
from retire.design.partitioned.lazy import Linear, Units, View
from retire.design.partitioned.reading import Measure, Reading
from retire.design.partitioned.sketch import Sketch, tie_groups
from retire.design.partitioned.source import RowBlock
from retire.design.sums import total

_FILL, _TAIL_FILL = (
    0.7,
    0.05,
)  # of the room: the rows that a net aims at, and the largest among them
_SLACK = 0.9  # the share of itself to which gamma may fall
_STALE = 1e-7  # of the residuals' spread: enough to show whether a quantile rests on a stale bin


@dataclass(frozen=True)
class Net:
    """It catches each row that can reach a knot, or the size `edge`, if the coefficients move by up
    to `radius`, and the knots too. A row's squared length is z^2 @ `metric`."""

    knots: Floats
    radius: float
    edge: float
    metric: Floats
    room: int

    @classmethod
    def around(
        cls,
        knots: Floats,
        gamma: float,
        resid: Floats,
        z: Floats,
        metric: Floats,
        room: int,
        n: int,
    ) -> "Net | None":
        """As wide as the room allows, judging by a sample of the n rows."""
        if n <= room:
            return cls(knots, np.inf, 0.0, metric, room)
        sizes, share = np.abs(resid), room / n
        edge = min(_SLACK * gamma, float(np.quantile(sizes, 1 - _TAIL_FILL * share)))
        bare = cls(knots, 0.0, edge, metric, room)
        radius = float(np.quantile(bare.distances(resid, row_norms(z, metric)), _FILL * share))
        return replace(bare, radius=radius) if radius > 0 else None

    def distances(self, resid: Floats, squares: Floats) -> Floats:
        nearest = self.edge - np.abs(resid)
        for knot in self.knots:
            np.minimum(nearest, np.abs(resid - knot), out=nearest)
        return nearest / (1 + np.sqrt(squares))

    def length(self, move: Floats) -> float:
        return float(move**2 @ (1 / self.metric)) ** 0.5


@dataclass(frozen=True)
class Catch:
    """What `measure` finds in the rows that are not `held`. Blocks' catches add up.

    `held` is None once they outgrow the room. `peaks` are the other rows' largest squared length
    times the share, and times the squared weighted score, and last minus the least such length.
    """

    measure: Measure
    units: Units
    room: int
    rest: tuple[Any, ...]
    held: RowBlock | None
    peaks: Floats

    @classmethod
    def of(cls, measure: Measure, net: Net, view: View) -> "Catch":
        resid, squares = measure.resid.on(view), row_norms(view.z, net.metric)
        is_held: Mask = net.distances(resid, squares) < net.radius
        shares, score = view.shares * ~is_held, measure.loss.score(resid, np.inf)
        peaks = (squares * shares).max(), (squares * (shares * score) ** 2).max(), -squares.min()
        rest, held = measure.on(view, resid, shares, ~is_held), view.block.subset(is_held)
        return cls(measure, view.units, net.room, rest, held, np.array(peaks)).within_room()

    def within_room(self) -> "Catch":
        return self.released() if self.held and len(self.held.endog) > self.room else self

    def released(self) -> "Catch":
        if self.held is None:
            return self
        own = self.measure(View(self.held, self.units)) if len(self.held.endog) else None
        return replace(self, rest=total(self.rest, own), held=None)

    def __add__(self, other: "Catch") -> "Catch":
        peaks = np.maximum(self.peaks, other.peaks)
        if self.held is None or other.held is None:
            rest = total(self.released().rest, other.released().rest)
            return replace(self, rest=rest, held=None, peaks=peaks)
        rest, held = total(self.rest, other.rest), self.held.joined(other.held)
        return replace(self, rest=rest, held=held, peaks=peaks).within_room()


class Neighbourhood:
    """Exact readings wherever the `net` covers. `gram` is that of all the rows."""

    def __init__(self, catch: Catch, net: Net, gram: Floats) -> None:
        assert catch.held is not None
        self.net, self._peaks, self._measure, self._gram = net, catch.peaks, catch.measure, gram
        self.view, self.center = View(catch.held, catch.units), catch.measure.resid
        self._rest = Reading(self.center, catch.measure.loss, catch.measure.gamma, *catch.rest)
        self._is_whole = not any(sketch.count for sketch in self._rest.sketches)

    @cached_property
    def _hessian(self) -> Floats:
        """Of the other rows."""
        if self._is_whole:
            return np.zeros(self._gram.shape)
        others = self._gram - weighted_gram(self.view.z, self.view.shares)
        return self._rest.loss.usual_curvature * others + self._rest.sided

    def covers(self, resid: Linear, gamma: float) -> bool:
        is_alike = resid.share == self.center.share and gamma >= self.net.edge
        return is_alike and self._slack(resid) >= 0

    def _slack(self, resid: Linear) -> float:
        return self.net.radius - self.net.length(resid.coef - self.center.coef)

    def covers_knots(self, resid: Linear, knots: Floats) -> bool:
        """What the coefficients have not used of the radius is left to the knots."""
        net = self.net
        reach = net.radius + self._slack(resid) * (-self._peaks[2]) ** 0.5
        is_near = np.abs(knots[:, None] - net.knots).min(axis=1) <= reach
        return bool((is_near | (np.abs(knots) >= net.edge)).all())

    def holds_major(self, resid: Linear, grams: Sequence[Floats], bounds: Sequence[float]) -> bool:
        """Whether no other row's leverage or share of a variance can exceed these `bounds`.

        `grams` are the Hessian and the meat.
        """
        if self._is_whole:
            return True
        if not grams:
            return False
        units = np.sqrt(self.net.metric)
        least = np.linalg.eigvalsh(np.array(grams) * units * units[:, None])[:, 0]
        moved = self.net.length(resid.coef - self.center.coef) * self._peaks[0]
        peaks = self._peaks[0], (self._peaks[1] ** 0.5 + moved) ** 2
        return bool((peaks <= least * bounds).all())

    def _pull(self, resid: Linear) -> Floats:
        return self._rest.pull + self._hessian @ (resid.coef - self.center.coef)

    def reading(self, resid: Linear, gamma: float) -> Reading:
        rest, view, values = self._rest, self.view, resid.on(self.view)
        own = replace(self._measure, resid=resid, gamma=gamma).sums(view, values, view.shares)
        _, tilt, score_square, bent, resid_square, sided = own
        is_stale = not resid.equals(self.center) and not self._is_whole
        blur = _STALE * rest.resid_square**0.5 * is_stale
        groups = tie_groups(view.block.endog, self._measure.tie)
        sketches = tuple(
            _with_values(sketch, blur, values[rows], view.block.weights[rows])
            for sketch, rows in zip(rest.sketches, groups, strict=True)
        )
        return Reading(
            resid,
            rest.loss,
            gamma,
            self._pull(resid) + own[0],
            tilt,
            rest.score_square + score_square,
            bent,
            rest.resid_square + resid_square,
            rest.sided + sided,
            sketches,
            is_stale,
        )

    def slopes(self, resid: Linear, change: Linear, gamma: float) -> Callable[[Floats], Floats]:
        """The loss's along a step, at any lengths."""
        first, bend = -self._pull(resid) @ change.coef, change.coef @ self._hessian @ change.coef

        def at(lengths: Floats) -> Floats:
            own = line.slopes(resid, change, self._rest.loss, gamma, lengths, self.view)
            return first + bend * lengths + own

        return at


def _with_values(sketch: Sketch, blur: float, values: Floats, weights: Floats) -> Sketch:
    table = sketch.table.copy()
    table[:, 1:3] += -blur, blur
    return Sketch(sketch.edges, sketch.places, table, values, weights)
