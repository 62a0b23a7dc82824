"""The design itself. A Newton step costs one pass, which tries it and measures all at its end."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, TypeVar, cast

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
from retire.design.partitioned.reader import NOTABLE, Job, PassKeeper, quadratic
from retire.design.partitioned.reading import Reading
from retire.design.partitioned.rule import PartitionedRule
from retire.design.partitioned.source import Clusters, Mapped, Reducer, RowBlock, Source
from retire.design.partitioned.together import together
from retire.design.problem import Problem, RowSet
from retire.design.rank import dependencies
from retire.objective.loss import Loss

T = TypeVar("T")

_EXACT = 1e-11  # of the scores' root mean square: an error that no tolerance sees
_SAME_GAMMA = 1e-8  # for the Hessian of a smooth loss
_AT_ONCE = 12  # fits that share their passes


def _gram(weights: Lazy, view: View) -> Floats:
    return weighted_gram(view.z, weights.on(view))


def _mass(view: View) -> float:
    return float(view.shares.sum())


def _downweighted(rows: RowSet, factor: float, block: RowBlock) -> RowBlock:
    return replace(block, weights=block.weights * np.where(rows(block), factor, 1))


def _dot(first: Lazy, second: Lazy, view: View) -> float:
    return first.on(view) @ second.on(view)


def _places(marks: Lazy, view: View) -> list[tuple[int, Indices]]:
    return view.block.places(marks.on(view))


def _on_rows(job: Callable[..., Any], vectors: Sequence[Lazy], view: View) -> Any:
    return job(view.z, *(each.on(view) for each in vectors))


def _picked(places: dict[int, Indices], view: View) -> list[Floats]:
    at = view.block.rows_at(places)
    return [view.z[at] * np.sqrt(view.shares[at, None])]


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
        self._problem, self._source = problem, cast(Source, problem.source)
        self._units = Units(columns.center, mixing, problem.offset, survey.weight)
        self.n, self.width, self.df_resid = problem.n, problem.p, problem.df_resid
        self.resolution, self._column_rms = problem.resolution, np.sqrt(basis.gram.diagonal())
        self.shares, self.response = SHARES, Linear(1.0, np.zeros(problem.p))
        self._reader = PassKeeper(problem, self.basis, self._units)
        self._is_misled = self._is_rough = False

    def _pass(self, *jobs: Job, numbers: Sequence[int] | None = None) -> tuple[Any, ...]:
        return self._reader.run(*jobs, numbers=numbers)

    def together(self, works: Sequence[Callable[[Any], T]]) -> list[T]:
        def on_twin(work: Callable[[Any], T], source: Reducer) -> T:
            twin = copy.copy(self)
            vars(twin).update(_reader=self._reader.twin(source, len(works)))
            return work(twin)

        if len(works) == 1:
            return [works[0](self)]
        found: list[T] = []
        for first in range(0, len(works), _AT_ONCE):
            some = works[first : first + _AT_ONCE]
            found += together(self._reader.source, [partial(on_twin, work) for work in some])
        return found

    def with_response(self, response: Linear) -> "PartitionedDesign":
        twin = copy.copy(self)
        vars(twin).update(response=response, _reader=self._reader.anew())
        return twin

    def downweighted(self, rows: RowSet, factor: float) -> "PartitionedDesign":
        """Only what a fit asks of the rows follows the new weights. The survey's figures do not."""
        source = Mapped(self._reader.source, partial(_downweighted, rows, factor))
        gram, mass = self._reader.anew(source).run(partial(_gram, SHARES), _mass)
        twin, basis = copy.copy(self), replace(self.basis, gram=gram / mass)
        units = replace(self._units, weight=self._units.weight * mass)
        vars(twin).update(
            basis=basis, _units=units, _reader=self._reader.anew(source, basis, units)
        )
        return twin

    def tuning(
        self, gamma: float | str, tau: float, first: float | None = None
    ) -> tuple[float, PartitionedRule | None]:
        if not isinstance(gamma, str):
            self._reader.begin(tau, None)
            return gamma, None
        rule, spread = (
            PartitionedRule(self._problem, self._reader, gamma, tau),
            self._problem.profile.spread,
        )
        self._reader.begin(tau, rule)
        return first or max(rule.estimate(self.response), spread, rule.floor), rule

    def scores(self, loss: Loss, gamma: float, resid: Linear) -> tuple[Floats, float]:
        """The last pass serves another gamma too, if it is far from zero or its error is none."""
        reading = self._reader.reading(resid, loss, gamma)
        pull, error = reading.pull_at(gamma)
        allowed = 0 if self._is_misled else self.pull_norm(pull) / 2
        if (
            error > max(allowed, _EXACT * reading.score_square**0.5)
            or not 0.5 < self._ratio(reading, gamma) < 2
        ):
            reading = self._reader.read(resid, loss, gamma)
            pull, error = reading.pull, 0
        self._is_misled, self._is_rough = False, error > 0
        return pull, reading.score_square**0.5

    @staticmethod
    def _ratio(reading: Reading, gamma: float) -> float:
        return 1.0 if gamma == reading.gamma else gamma / reading.gamma

    def spread(self, resid: Linear) -> float:
        return self._reader.current(resid).resid_square ** 0.5

    def step_length(
        self, loss: Loss, gamma: float, resid: Linear, change: Linear, penalty: Sequence[float]
    ) -> float:
        def search(slopes_at: Callable[[Floats], Floats]) -> float:
            return line.search(
                lambda lengths: slopes_at(lengths) + penalty[0] + penalty[1] * lengths
            )

        def by_passes(lengths: Floats) -> Floats:
            job = partial(line.slopes, resid, change, loss, gamma, lengths)
            if lengths is line.FIRST_LENGTHS:
                return self._reader.read_with(resid - change, loss, gamma, job)[0]
            return self._pass(job)[0]

        length, near = None, self._reader.near(resid, loss, gamma)
        if near is not None:
            length = search(near.slopes(resid, change, gamma))
        if length is None or not self._reader.near(resid - change.times(length), loss, gamma):
            length = search(by_passes)
        # A rough pull may have led uphill. Any length but zero has the solver ask again.
        self._is_misled = length == 0 and self._is_rough
        return line.NEGLIGIBLE if self._is_misled else length

    def last_hessian(self) -> Floats:
        last = self._reader.latest
        return last.loss.usual_curvature * self.basis.gram + last.sided + last.bent

    def hessian(self, curvature: Lazy, usual: float, slack: float = 0.0) -> Floats:
        """For a loss's own `curvature` at residuals."""
        loss, (resid, gamma) = getattr(curvature.function, "__self__", None), curvature.arguments
        assert isinstance(loss, Loss)
        reading = self._reader.reading(resid, loss, gamma if gamma < np.inf else None)
        is_near = loss.name == "huber" or abs(self._ratio(reading, gamma) - 1) < _SAME_GAMMA
        if gamma < np.inf and (reading.reclipped(gamma) > 0 or not is_near):
            reading = self._reader.read(resid, loss, gamma)
        return usual * self.basis.gram + reading.sided + (reading.bent if gamma < np.inf else 0)

    def normal_equations(self, usual_curvature: float, penalty: Floats | None) -> GramEquations:
        return _Equations(self, usual_curvature, penalty)

    def stepper(self, position: Movable) -> Newton:
        return Newton(self, position)

    def tally(self, loss: Loss, gamma: float, resid: Linear) -> Tally:
        if resid.share == 0:  # an exact fit's zeros
            return Tally(np.zeros(1), np.ones(1), np.zeros(1), np.ones(1))
        values, weights, _ = self._reader.fresh(resid, loss, gamma).sketch.nodes()
        response, masses, _ = self._reader.first_pass().response.nodes()
        return Tally(values, weights, response + self._problem.offset, masses)

    def distribution(self, loss: Loss, gamma: float, resid: Linear) -> tuple[Floats, Floats]:
        self._reader.end_rule()
        values, _, counts = self._reader.reading(resid, loss, gamma).sketch.nodes()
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
        return self._reader.run_renewing(partial(_on_rows, job, vectors))[0]

    def sum_over_major(
        self,
        job: Callable[..., Any],
        loss: Loss,
        resid: Linear,
        grams: Sequence[Floats],
        bounds: Sequence[float],
    ) -> Any:
        near = self._reader.near(resid, loss, np.inf)
        if near is None or not near.holds_major(resid, grams, bounds):
            return None
        return _on_rows(job, [SHARES, resid], near.view)

    def sample(self) -> tuple[Floats, Floats, Floats | None]:
        """With a row for each direction, which the sample may lack, at the least-squares fit."""
        anchors, view = np.linalg.inv(self.basis.whitener), self._reader.sample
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
        if function is np.zeros_like:  # an exact fit's residuals
            return self.fitted(np.zeros(self.width))
        return Lazy(function, values, *more)

    def leverage(self, curvature: Lazy, bread: Floats) -> Lazy:
        return self.shares * curvature * Lazy(quadratic, bread, VIEW)

    def dot(self, first: Lazy, second: Lazy) -> float:
        return float(self._pass(partial(_dot, first, second))[0])

    def gram(self, weights: Lazy) -> Floats:
        return self._reader.run_renewing(partial(_gram, weights))[0]

    def where(self, marks: Lazy) -> Indices:
        return self._survey.positions(self._pass(partial(_places, marks))[0])

    def high_leverage(self, bound: float) -> Indices:
        assert bound >= NOTABLE
        return self._reader.first_pass().high_leverage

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
