"""The design itself. A Newton step costs one pass, which tries it and measures all at its end."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from retire._kernel.linalg.gram import weighted_gram
from retire._typing import Floats, Indices
from retire.design.basis import basis_of_gram, check_independent, firmed, whitened_basis
from retire.design.coefficients import BasisDesign
from retire.design.interface import Movable, Need, Tally
from retire.design.newton import Newton
from retire.design.normal import GramEquations
from retire.design.partitioned import line
from retire.design.partitioned.lazy import SHARES, VIEW, Lazy, Linear, Units, View
from retire.design.partitioned.problem import PartitionedProblem
from retire.design.partitioned.reading import Reading, measure
from retire.design.partitioned.rule import PartitionedRule
from retire.design.partitioned.sketch import Sketch, edges_around
from retire.design.partitioned.source import Clusters, RowBlock
from retire.design.problem import Problem, row_blocks
from retire.design.rank import dependencies
from retire.objective.loss import Loss

Job = Callable[[View], Any]

_EXACT = 1e-11  # of the scores' root mean square: an error that no tolerance sees
_SAME_GAMMA = 1e-8  # for the Hessian of a smooth loss
_NOTABLE = 0.9  # the least leverage that is ever asked about


def _run(units: Units, jobs: Sequence[Job], block: RowBlock) -> tuple[Any, ...] | None:
    view = View(block, units)
    return tuple(job(view) for job in jobs) if len(block.endog) else None


def _gram(weights: Lazy, view: View) -> Floats:
    return weighted_gram(view.z, weights.on(view))


def _dot(first: Lazy, second: Lazy, view: View) -> float:
    return first.on(view) @ second.on(view)


def _quadratic(matrix: Floats, view: View) -> Floats:
    blocks = [view.z[rows] for rows in row_blocks(*view.z.shape)]
    return np.concatenate([np.einsum("ij,ij->i", rows @ matrix, rows) for rows in blocks])


def _places(marks: Lazy, view: View) -> list[tuple[int, Indices]]:
    return view.block.places(marks.on(view))


def _notable_places(whitener: Floats, view: View) -> list[tuple[int, Indices]]:
    """Those of the high least-squares leverages."""
    return view.block.places(view.shares * _quadratic(whitener @ whitener.T, view) > _NOTABLE)


def _on_rows(job: Callable[..., Any], vectors: Sequence[Lazy], view: View) -> Any:
    return job(view.z, *(each.on(view) for each in vectors))


def _picked(places: dict[int, Indices], view: View) -> list[Floats]:
    at = view.block.rows_at(places)
    return [view.z[at] * np.sqrt(view.shares[at, None])]


def _response_sketch(edges: Floats, view: View) -> Sketch:
    return Sketch.of(edges, view.response, view.block.weights)


def _influences(units: Units, scores: Sequence[Lazy], block: RowBlock) -> Floats:
    view = View(block, units)
    return np.hstack([view.z * score.on(view)[:, None] for score in scores])


def _squares(units: Units, loadings: Floats, block: RowBlock) -> Floats:
    view = View(block, units)
    return view.shares[:, None] * (view.z @ loadings) ** 2


class _Equations(GramEquations):
    """The last pass's Hessian serves a step, though gamma has moved since."""

    def __init__(
        self, design: "PartitionedDesign", usual_curvature: float, penalty: Floats | None
    ) -> None:
        super().__init__(design, usual_curvature, penalty)
        self._hessian = design.last_hessian

    def solve(self, curvature: Any, pull: Floats, slack: float) -> Floats:
        return self._solve(self._hessian(), pull)


class PartitionedDesign(BasisDesign):
    """`response_sketch` and the rows of high leverage come with the first pass."""

    _problem: PartitionedProblem
    label: ClassVar = "Dask data"
    offers: ClassVar = frozenset({Need.COLUMNS})
    way_out: ClassVar = "use a pandas frame, such as data.sample(frac=0.01).compute()"
    has_cheap_passes: ClassVar = False

    @staticmethod
    def suits(problem: Problem) -> bool:
        return isinstance(problem, PartitionedProblem)

    @staticmethod
    def redundant_columns(problem: Problem) -> list[int]:
        assert isinstance(problem, PartitionedProblem)
        described, root = problem.survey.standardized(problem.constant)
        root = firmed(root, described, problem)
        return sorted(
            g[-1]
            for g in dependencies(root, described, problem.constant, problem.n, problem.precision)
        )

    def __init__(self, problem: Problem) -> None:
        assert isinstance(problem, PartitionedProblem)
        survey = self._survey = problem.survey
        columns, triangle = survey.standardized(problem.constant)
        rows = survey.short_rows()[:, :-1]
        gram, mixing, firmness = rows.T @ rows, None, problem.firmness
        basis = basis_of_gram(gram, problem.constant, columns.constant_value, firmness=firmness)
        if basis is None:
            basis, inverse = whitened_basis(check_independent(triangle, columns, problem), columns)
            mixing = inverse / columns.scale[:, None]
            if firmness is not None:
                basis = replace(basis, gram=(triangle @ inverse).T @ (triangle @ inverse))
        self.basis = basis
        self._problem, self._source = problem, problem.source
        self._units = Units(columns.center, mixing, problem.offset, survey.weight)
        self.n, self.width, self.df_resid = problem.n, problem.p, problem.df_resid
        self.resolution, self._column_rms = problem.resolution, np.sqrt(basis.gram.diagonal())
        self.shares, self.response = SHARES, Linear(1.0, np.zeros(problem.p))
        sample = RowBlock(0, problem.endog, problem.exog, survey.sample_weights)
        self._sample = View(sample, self._units)
        self._readings: dict[Loss, Reading] = {}  # the last for each loss
        self._loss, self._gamma = problem.loss, np.inf  # of the fit in progress
        self._rule: PartitionedRule | None = None
        self._is_misled = self._is_rough = False
        self._high_leverage: Indices | None = None

    def _pass(self, *jobs: Job, numbers: Sequence[int] | None = None) -> tuple[Any, ...]:
        return self._source.reduce(partial(_run, self._units, jobs), numbers)

    def _read(
        self, resid: Linear, loss: Loss, gamma: float, *more: Job, cuts: Sequence[Floats] = ()
    ) -> tuple[Any, ...]:
        """One pass, which keeps a reading at these residuals. It returns what `more` jobs find."""
        self._loss, self._gamma = loss, gamma
        tie = self._rule.tie if self._rule and self._rule.tau == loss.tau else None
        edges = self._edges(resid, gamma, cuts)
        jobs: list[Job] = [partial(measure, resid, loss, gamma, edges, tie), *more]
        if self._high_leverage is None:
            whitener, profile = self.basis.whitener, self._problem.profile
            edges = edges_around([profile.center - self._problem.offset], profile.spread)
            jobs += [partial(_notable_places, whitener), partial(_response_sketch, edges)]
        measured, *found = self._pass(*jobs)
        self._readings[loss] = Reading(resid, loss, gamma, *measured)
        if self._high_leverage is None:
            places, self.response_sketch = found[-2:]
            self._high_leverage = self._survey.positions(places)
        return tuple(found[: len(more)])

    def _edges(self, resid: Linear, gamma: float, cuts: Sequence[Floats]) -> Floats:
        """Narrow where the last pass, or before any the sample, expects the rules to look."""
        last = self._readings.get(self._loss)
        sketches = self._sample_sketches(resid) if last is None else last.sketches
        knots = [-gamma, gamma] if gamma < np.inf else []
        if self._rule is not None and self._rule.tau == self._loss.tau:
            knots += self._rule.on(sketches, 0.5)[1].tolist()
        spread = float(np.quantile(np.abs(resid.on(self._sample)), 0.9))
        beyond = np.nextafter([self._gamma], np.inf)
        return edges_around(knots, spread or self._problem.profile.spread, [beyond, *cuts])

    def _sample_sketches(self, resid: Linear) -> tuple[Sketch, ...]:
        """With every value kept apart."""
        values, block = resid.on(self._sample), self._sample.block
        tie = self._rule and self._rule.tie
        groups = [slice(None)] if tie is None else [block.endog != tie, block.endog == tie]
        empty = Sketch.of(np.zeros(1), values[:0], values[:0])
        parts = empty.edges, empty.places, empty.table
        return tuple(Sketch(*parts, values[rows], block.weights[rows]) for rows in groups)

    def _last(self, resid: Linear, loss: Loss) -> Reading | None:
        last = self._readings.get(loss)
        return last if last is not None and last.resid.equals(resid) else None

    def reading(self, resid: Linear, loss: Loss, gamma: float) -> Reading:
        """At these residuals, and at this gamma unless the last pass had them."""
        if self._last(resid, loss) is None:
            self._read(resid, loss, gamma)
        return self._readings[loss]

    def sketches(self, resid: Linear, cuts: Sequence[Floats] = ()) -> tuple[Sketch, ...]:
        if cuts:
            self._read(resid, self._loss, self._gamma, cuts=cuts)
        return self.reading(resid, self._loss, self._gamma).sketches

    def rough_sketches(self, resid: Linear) -> tuple[Sketch, ...]:
        last = self._last(resid, self._loss)
        return self._sample_sketches(resid) if last is None else last.sketches

    def tuning(
        self, gamma: float | str, tau: float, first: float | None = None
    ) -> tuple[float, PartitionedRule | None]:
        self._loss, self._rule = Loss(self._loss.name, tau), None
        self._readings.pop(self._loss, None)
        if not isinstance(gamma, str):
            return gamma, None
        rule = self._rule = PartitionedRule(self._problem, self, gamma, tau)
        spread = self._problem.profile.spread
        return first or max(rule.estimate(self.response), spread, rule.floor), rule

    def scores(self, loss: Loss, gamma: float, resid: Linear) -> tuple[Floats, float]:
        """The last pass serves another gamma too, if it is far from zero or its error is none."""
        reading = self.reading(resid, loss, gamma)
        pull, error = reading.pull_at(gamma)
        allowed = 0 if self._is_misled else self.pull_norm(pull) / 2
        if (
            error > max(allowed, _EXACT * reading.score_square**0.5)
            or not 0.5 < self._ratio(reading, gamma) < 2
        ):
            self._read(resid, loss, gamma)
            reading = self._readings[loss]
            pull, error = reading.pull, 0
        self._loss, self._gamma, self._is_misled, self._is_rough = loss, gamma, False, error > 0
        return pull, reading.score_square**0.5

    @staticmethod
    def _ratio(reading: Reading, gamma: float) -> float:
        return 1.0 if gamma == reading.gamma else gamma / reading.gamma

    def spread(self, resid: Linear) -> float:
        return self.reading(resid, self._loss, self._gamma).resid_square ** 0.5

    def step_length(
        self, loss: Loss, gamma: float, resid: Linear, change: Linear, penalty: Sequence[float]
    ) -> float:
        def slopes_at(lengths: Floats) -> Floats:
            job = partial(line.slopes, resid, change, loss, gamma, lengths)
            is_first = lengths is line.FIRST_LENGTHS
            found = self._read(resid - change, loss, gamma, job) if is_first else self._pass(job)
            return found[0] + penalty[0] + penalty[1] * lengths

        length = line.search(slopes_at)
        # A rough pull may have led uphill. Any length but zero has the solver ask again.
        self._is_misled = length == 0 and self._is_rough
        return line.NEGLIGIBLE if self._is_misled else length

    def last_hessian(self) -> Floats:
        last = self._readings[self._loss]
        return self._loss.usual_curvature * self.basis.gram + last.sided + last.bent

    def hessian(self, curvature: Lazy, usual: float, slack: float = 0.0) -> Floats:
        """For a loss's own `curvature` at residuals."""
        loss, (resid, gamma) = getattr(curvature.function, "__self__", None), curvature.arguments
        assert isinstance(loss, Loss)
        reading = self.reading(resid, loss, gamma)
        is_near = loss.name == "huber" or abs(self._ratio(reading, gamma) - 1) < _SAME_GAMMA
        if gamma < np.inf and (reading.reclipped(gamma) > 0 or not is_near):
            self._read(resid, loss, gamma)
            reading = self._readings[loss]
        return usual * self.basis.gram + reading.sided + (reading.bent if gamma < np.inf else 0)

    def normal_equations(self, usual_curvature: float, penalty: Floats | None) -> GramEquations:
        return _Equations(self, usual_curvature, penalty)

    def stepper(self, position: Movable) -> Newton:
        return Newton(self, position)

    def tally(self, loss: Loss, gamma: float, resid: Lazy) -> Tally:
        if not isinstance(resid, Linear):  # an exact fit's zeros
            return Tally(np.zeros(1), np.ones(1), np.zeros(1), np.ones(1))
        values, weights, _ = self.reading(resid, loss, gamma).sketch.nodes()
        response, masses, _ = self.response_sketch.nodes()
        return Tally(values, weights, response + self._problem.offset, masses)

    def distribution(self, loss: Loss, gamma: float, resid: Linear) -> tuple[Floats, Floats]:
        values, _, counts = self.reading(resid, loss, gamma).sketch.nodes()
        return values[counts > 0], counts[counts > 0]

    def moments(self, values: Linear) -> tuple[float, float]:
        short = self._short_rows() @ np.r_[values.coef, values.share]
        return short[0], float(np.linalg.norm(short[1:]))

    def _short_rows(self) -> Floats:
        """A few rows with the mean products of Z and the response. The first has their means."""
        rows = self._survey.short_rows()
        rows[0, -1] -= self._units.offset
        return np.column_stack([rows[:, :-1] @ self.basis.transform, rows[:, -1]])

    def sandwich_rows(self, curvature: Lazy) -> "PartitionedDesign":
        return self

    def sum_over(self, job: Callable[..., Any], *vectors: Lazy) -> Any:
        return self._pass(partial(_on_rows, job, vectors))[0]

    def sample(self) -> tuple[Floats, Floats, Floats | None]:
        """With a row for each direction, which the sample may lack, at the least-squares fit."""
        anchors, view = np.linalg.inv(self.basis.whitener), self._sample
        weights = np.r_[view.block.weights, np.full(self.width, view.block.weights.mean())]
        endog = np.r_[view.response, anchors @ self.project(self.response)]
        return np.vstack([view.z, anchors]), endog, weights

    def project(self, values: Linear) -> Floats:
        rows = self._short_rows()
        columns = rows[:, :-1] @ self.basis.whitener
        return values.share * (self.basis.whitener @ (rows[:, -1] @ columns)) + values.coef

    def coef(self, params: Floats) -> Floats:
        change = params - self.params(np.zeros(self.width))
        return np.asarray(np.linalg.solve(self.basis.transform, change))

    def _largest(self) -> Floats:
        return np.maximum(self._survey.high, -self._survey.low)[:-1]

    def fitted(self, coef: Floats) -> Linear:
        return Linear(0.0, coef)

    def try_step(self, step: Floats, loss: Loss, gamma: float, resid: Linear) -> Linear:
        return self.fitted(step)

    def rowwise(self, function: Callable[..., Floats], values: Lazy, *more: Any) -> Lazy:
        return Lazy(function, values, *more)

    def leverage(self, curvature: Lazy, bread: Floats) -> Lazy:
        return self.shares * curvature * Lazy(_quadratic, bread, VIEW)

    def dot(self, first: Lazy, second: Lazy) -> float:
        return float(self._pass(partial(_dot, first, second))[0])

    def grams(self, weights: Sequence[Lazy]) -> list[Floats]:
        return list(self._pass(*(partial(_gram, each) for each in weights)))

    def where(self, marks: Lazy) -> Indices:
        return self._survey.positions(self._pass(partial(_places, marks))[0])

    def high_leverage(self, bound: float) -> Indices:
        assert bound >= _NOTABLE
        if self._high_leverage is None:
            self._read(self.response, Loss("huber", 0.5), np.inf)
        assert self._high_leverage is not None
        return self._high_leverage

    def weighted_rows(self, chosen: Indices) -> Floats:
        places = self._survey.locate(chosen)
        return np.vstack(self._pass(partial(_picked, places), numbers=list(places))[0])

    def cluster_products(
        self, scores: Sequence[Lazy], groups: Sequence[Clusters]
    ) -> list[tuple[Floats, int]]:
        ways = [[each] for each in groups] + [list(groups)] * (len(groups) > 1)
        found = self._source.cluster_products(partial(_influences, self._units, scores), ways)
        for clusters, (_, count) in zip(groups, found, strict=False):
            clusters.count = count
        return found

    def cluster_shares(self, loadings: Floats, clusters: Clusters) -> Floats:
        job = partial(_squares, self._units, loadings)
        return self._source.cluster_products(job, [[clusters]])[0][0].diagonal()
