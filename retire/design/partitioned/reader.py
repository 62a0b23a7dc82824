"""Decides when the rows must be read again, and remembers what the last passes found."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from retire._kernel.linalg.passes import row_norms
from retire._typing import Floats, Indices
from retire.design.interface import Basis
from retire.design.partitioned.held import Catch, Neighbourhood, Net
from retire.design.partitioned.lazy import Linear, Units, View
from retire.design.partitioned.problem import PartitionedProblem
from retire.design.partitioned.reading import Measure, Reading
from retire.design.partitioned.rule import SketchRule
from retire.design.partitioned.sketch import Sketch, edges_around, tie_groups
from retire.design.partitioned.source import Reducer, RowBlock
from retire.design.partitioned.survey import room
from retire.design.problem import row_blocks
from retire.objective.loss import Loss

Job = Callable[[View], Any]

NOTABLE = 0.9  # the least leverage that is ever asked about
_ROOMS = 2  # the fits that may each hold their full room at once
_PLACING = 20_000  # rows of the sample, which are enough to place a net


def _run(units: Units, jobs: Sequence[Job], block: RowBlock) -> tuple[Any, ...] | None:
    view = View(block, units)
    return tuple(job(view) for job in jobs) if len(block.endog) else None


def quadratic(matrix: Floats, view: View) -> Floats:
    blocks = [view.z[rows] for rows in row_blocks(*view.z.shape)]
    return np.concatenate([np.einsum("ij,ij->i", rows @ matrix, rows) for rows in blocks])


def _notable_places(basis: Basis, view: View) -> list[tuple[int, Indices]]:
    """Those of the high least-squares leverages. A row's length rules out nearly all."""
    inverse, squares = basis.whitener @ basis.whitener.T, basis.gram.diagonal()
    largest = np.abs(inverse * np.sqrt(squares * squares[:, None])).sum(axis=1).max()
    if (view.shares * row_norms(view.z, 1 / squares)).max() * largest <= NOTABLE:
        return []
    return view.block.places(view.shares * quadratic(inverse, view) > NOTABLE)


def _response_sketch(edges: Floats, view: View) -> Sketch:
    return Sketch.of(edges, view.response, view.block.weights)


@dataclass
class FirstPass:
    """What comes with the first reading, since every fit asks for it."""

    is_asked: bool = False
    high_leverage: Any = None
    response: Any = None


class PassKeeper:
    """It keeps the last reading for each loss, and a few neighbourhoods. Its twins share them."""

    def __init__(self, problem: PartitionedProblem, basis: Basis, units: Units) -> None:
        self.source, self._problem, self._basis, self._units = problem.source, problem, basis, units
        block = RowBlock(0, problem.endog, problem.exog, problem.survey.sample_weights)
        self.sample, self._room = View(block, units), room(problem.p + 1)
        self._readings: dict[Loss, Reading] = {}
        self._near: dict[Loss, Neighbourhood] = {}
        self._first = FirstPass()
        self._loss, self._gamma = problem.loss, np.inf  # of the fit in progress
        self._rule: SketchRule | None = None

    def twin(self, source: Reducer, count: int) -> "PassKeeper":
        """For one of so many fits that go on at once."""
        other, share = copy.copy(self), min(_ROOMS / count, 1)
        vars(other).update(source=source, _room=int(self._room * share), _rule=None)
        return other

    def anew(
        self, source: Reducer | None = None, basis: Basis | None = None, units: Units | None = None
    ) -> "PassKeeper":
        """With no readings, for fits to another response or under other weights."""
        other = copy.copy(self)
        vars(other).update(_readings={}, _near={}, source=source or self.source)
        vars(other).update(_basis=basis or self._basis, _units=units or self._units)
        return other

    def begin(self, tau: float, rule: SketchRule | None) -> None:
        self._loss, self._rule = Loss(self._loss.name, tau), rule
        self._readings.pop(self._loss, None)
        self._near.pop(self._loss, None)

    def end_rule(self) -> None:
        self._rule = None

    @property
    def latest(self) -> Reading:
        return self._readings[self._loss]

    def run(self, *jobs: Job, numbers: Sequence[int] | None = None) -> tuple[Any, ...]:
        return self.source.reduce(partial(_run, self._units, jobs), numbers)

    def run_renewing(self, *jobs: Job) -> tuple[Any, ...]:
        """A pass that also moves the net to where the fit has got, and widens it for a next one."""
        last, near = self._readings.get(self._loss), self._near.get(self._loss)
        if last is None or not (last.is_stale or (near and len(near.net.knots) > 1)):
            return self.run(*jobs)
        return self.read_with(last.resid, last.loss, last.gamma, *jobs)

    def near(self, resid: Linear, loss: Loss, gamma: float) -> Neighbourhood | None:
        found = self._near.get(loss)
        return found if found is not None and found.covers(resid, gamma) else None

    def reading(self, resid: Linear, loss: Loss, gamma: float | None) -> Reading:
        """At these residuals, and at any `gamma` unless that would cost a pass."""
        last = self._readings.get(loss)
        if last is None or not last.resid.equals(resid):
            return self.read(resid, loss, np.inf if gamma is None else gamma)
        self._loss, self._gamma = loss, last.gamma if gamma is None else gamma
        if self._gamma != last.gamma and self.near(resid, loss, self._gamma):
            return self.read(resid, loss, self._gamma)
        return last

    def current(self, resid: Linear) -> Reading:
        return self.reading(resid, self._loss, self._gamma)

    def fresh(self, resid: Linear, loss: Loss, gamma: float) -> Reading:
        if self.reading(resid, loss, gamma).is_stale:
            self.read_with(resid, loss, gamma)
        return self.latest

    def read(self, resid: Linear, loss: Loss, gamma: float) -> Reading:
        if near := self.near(resid, loss, gamma):
            self._loss, self._gamma, self._readings[loss] = loss, gamma, near.reading(resid, gamma)
        else:
            self.read_with(resid, loss, gamma)
        return self.latest

    def read_with(
        self, resid: Linear, loss: Loss, gamma: float, *more: Job, cuts: Sequence[Floats] = ()
    ) -> tuple[Any, ...]:
        """One pass, which keeps a reading at these residuals. It returns what `more` jobs find."""
        self._loss, self._gamma = loss, gamma
        rule = self._rule if self._rule and self._rule.tau == loss.tau else None
        values, profile = resid.on(self.sample), self._problem.profile
        knots = self._expected_knots(rule, resid, values)
        kinks = [-gamma, gamma] if gamma < np.inf else []
        spread = float(np.quantile(np.abs(values[self._placing]), 0.9)) or profile.spread
        edges = edges_around([*kinks, *knots], spread, [np.nextafter([gamma], np.inf), *cuts])
        measure = Measure(resid, loss, gamma, edges, rule.tie if rule else None)
        net = self._net(np.r_[0, knots], gamma, values) if loss.kind == 0 else None
        jobs: list[Job] = [partial(Catch.of, measure, net) if net else measure, *more]
        if is_first := not self._first.is_asked:
            edges = edges_around([profile.center - self._problem.offset], profile.spread)
            jobs += [
                partial(_notable_places, self._basis),
                partial(_response_sketch, edges),
            ]
            self._first.is_asked = True
        self._near.pop(loss, None)
        measured, *found = self.run(*jobs)
        if is_first:
            self._first.high_leverage = self._problem.survey.positions(found[-2])
            self._first.response = found[-1]
        if net and measured.held is not None and len(measured.held.endog):
            self._keep(loss, Neighbourhood(measured, net, self._basis.gram))
            self._readings[loss] = self._near[loss].reading(resid, gamma)
        else:
            self._readings[loss] = Reading(
                resid, loss, gamma, *(measured.rest if net else measured)
            )
        return tuple(found[: len(more)])

    def _keep(self, loss: Loss, near: Neighbourhood) -> None:
        self._near[loss], most = near, _ROOMS * room(self._problem.p + 1)
        while sum(len(each.view.shares) for each in self._near.values()) > most:
            del self._near[next(iter(self._near))]

    def first_pass(self) -> FirstPass:
        if not self._first.is_asked:
            self.read_with(Linear(1.0, np.zeros(self._problem.p)), Loss("huber", 0.5), np.inf)
        return self._first

    @cached_property
    def _placing(self) -> slice:
        return slice(None, None, max(len(self._problem.endog) // _PLACING, 1))

    def _net(self, knots: Floats, gamma: float, values: Floats) -> Net | None:
        problem, metric, at = self._problem, 1 / self._basis.gram.diagonal(), self._placing
        if problem.constant >= 0:  # which moves most when gamma does, and alike for every row
            metric[problem.constant] *= problem.p
        z = np.ascontiguousarray(self.sample.z[at])
        return Net.around(knots, gamma, values[at], z, metric, self._room, problem.n)

    def _expected_knots(self, rule: SketchRule | None, resid: Linear, values: Floats) -> Floats:
        """Where the last reading had them, moved as the sample's have moved since."""
        if rule is None:
            return np.empty(0)
        last = self._readings.get(self._loss)
        if last is not None and last.resid.equals(resid):
            return rule.on(last.sketches, 0.5)[1]
        now = rule.on(self._sample_sketches(values), 0.5)[1]
        if last is None:
            return now
        whole = rule.on(last.sketches, 0.5)[1]
        then = rule.on(self._sample_sketches(last.resid.on(self.sample)), 0.5)[1]
        count = min(map(len, (now, whole, then)))
        return np.r_[(whole[:count] + now[:count] - then[:count]), max(whole, now, key=len)[count:]]

    def _sample_sketches(self, values: Floats) -> tuple[Sketch, ...]:
        block = self.sample.block
        groups = tie_groups(block.endog, self._rule.tie if self._rule else None)
        return tuple(Sketch.apart(values[rows], block.weights[rows]) for rows in groups)

    def sketches(self, resid: Linear, cuts: Sequence[Floats] = ()) -> tuple[Sketch, ...]:
        if cuts:
            self.read_with(resid, self._loss, self._gamma, cuts=cuts)
        return self.current(resid).sketches

    def vouches_for(self, knots: Floats) -> bool:
        last, near = self.latest, self._near.get(self._loss)
        return not last.is_stale or (near is not None and near.covers_knots(last.resid, knots))

    def rough_sketches(self, resid: Linear) -> tuple[Sketch, ...]:
        last = self._readings.get(self._loss)
        if (last is not None and last.resid.equals(resid)) or self.near(
            resid, self._loss, self._gamma
        ):
            return self.current(resid).sketches
        return self._sample_sketches(resid.on(self.sample))
