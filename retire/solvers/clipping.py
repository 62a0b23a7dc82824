"""How far clipping moves each coefficient of an unpenalised fit, and the gamma that would mend it.

Every shift is one Newton step, in the fit's Bahadur errors. Beside the coefficients, the last entry
of each array is for the fit's height, which can be off when no single coefficient is.
docs/method.md defines each quantity.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from retire._kernel.gamma.tail import (
    FEW_ROWS,
    FIRM_BREADTH,
    FIRM_ROWS,
    HARMLESS_BIAS,
    MAX_CLIPPED_SHARE,
)
from retire._typing import Floats, Mask
from retire.design import matrices
from retire.design.interface import Design
from retire.design.matrices import DesignMatrix
from retire.design.problem import row_blocks
from retire.design.sums import total
from retire.objective.gamma import Clipping
from retire.objective.loss import Loss
from retire.solvers.outliers import Tail
from retire.solvers.solution import Sandwich, SolvedFit

_NEGLIGIBLE_BIAS = 0.25  # standard errors, which cost a 95% interval under a point of coverage
_CLEAR_GAIN = 1.5  # outliers pull harder as gamma rises, so the bias must outweigh them by this
_RUNGS_PER_DOUBLING = 2
_WORTH_A_LOOK = 0.5  # standard errors at first glance, which leaves absorbed effects as they are
_BLOCK_ROWS = 8192


@dataclass(frozen=True)
class _Job:
    """Sums over a block of rows. Without a `ladder` of gammas, it only glances at the fit's own."""

    loss: Loss
    gamma: float
    ladder: Floats | None
    tail: Tail
    offset: float
    loadings: Floats  # z @ loadings is a row's pull on each coefficient
    wants_meat: bool

    def __call__(self, z: DesignMatrix, *vectors: Floats) -> tuple[Any, ...]:
        """The vectors are the shares, the residuals, the response and the judge's residuals."""
        shares, resid, _, judged = vectors
        squares = self.loss.score(resid, self.gamma)
        squares *= shares
        squares *= squares
        blocks: Iterable[Any] = row_blocks(len(resid), len(self.loadings), _BLOCK_ROWS)
        if self.loss.name == "huber":  # which treats all other rows as plain expectiles do
            matters = np.abs(resid) > self.gamma
            if self.tail.rule:
                matters |= np.abs(judged) > self.tail.rule.bound
            rows = matters.nonzero()[0]
            blocks = (
                rows[at] for at in row_blocks(len(rows) or 1, len(self.loadings), _BLOCK_ROWS)
            )
        sums = None
        for at in blocks:
            own = self._sums(z[at], *(each[at] for each in vectors))
            sums = own if sums is None else total(sums, own)
        return matrices.gram(z, squares) if self.wants_meat else None, squares.sum(), sums

    def _sums(
        self, z: DesignMatrix, shares: Floats, resid: Floats, response: Floats, judged: Floats
    ) -> tuple[Any, ...]:
        loss, gamma, tail, endog = self.loss, self.gamma, self.tail, response + self.offset
        reach, is_clipped = tail.reach.of(endog, judged), np.abs(resid) > gamma
        # As they are; as they count; and only as far as their rows' size explains.
        cuts = np.array([[np.inf], [tail.cut], [gamma]])[: 2 if self.ladder is None else 3] * reach
        values = np.minimum(np.maximum(resid, -cuts), cuts)
        lost = shares * (loss.score(values, np.inf) - loss.score(values, gamma))
        bent = shares * (loss.curvature(resid, gamma) - loss.curvature(resid, np.inf))
        glance = matrices.gram(z, bent), shares @ is_clipped
        if self.ladder is None:
            return *glance, _with_height(lost, z), np.count_nonzero(is_clipped, keepdims=True)

        is_outlier = tail.rule.marks(endog, judged) if tail.rule else np.zeros(len(resid), bool)
        gammas = self.ladder[:, None]
        later = loss.score(values[1], np.inf) - gammas[1:] * loss.score(values[1] / gammas[1:], 1)
        lost = np.vstack([lost[0], lost[1], shares * later, lost[2]])
        lost[1:, is_outlier] = 0
        each = np.column_stack([z[is_outlier] @ self.loadings, np.ones(is_outlier.sum())])
        pulls = shares[is_outlier] * gammas * loss.score(resid[is_outlier] / gammas, 1)
        return (
            *glance,
            _with_height(lost, z),
            np.count_nonzero((np.abs(resid) > gammas) & ~is_outlier, axis=1),
            matrices.gram(z, lost[1] ** 2),
            lost[1] @ lost[1],
            np.array([pulls @ each, pulls**2 @ each**2]),
            np.count_nonzero(is_outlier),
        )


def _with_height(values: Floats, z: DesignMatrix) -> Floats:
    return np.concatenate([values @ z, values.sum(axis=1, keepdims=True)], axis=1)


def _ladder(loss: Loss, gamma: float, tail: Tail, n: int) -> Floats:
    """Up to where no bias is left. A smooth loss bends residuals far below gamma too."""
    top = tail.extent * (1 if loss.name == "huber" else math.sqrt(n))
    count = math.ceil(_RUNGS_PER_DOUBLING * math.log2(max(top / gamma, 1))) + 2
    return gamma * 2 ** (np.arange(count) / _RUNGS_PER_DOUBLING)


def _first(suffices: Mask) -> int:
    return int(np.argmax(suffices)) if suffices.any() else len(suffices) - 1


class _Shifts:
    """One pass's findings. `rung` is the place on the ladder of the gamma that mends the fit."""

    n_outliers, drag, is_firm, rung = 0, 0.0, False, 0

    def __init__(
        self,
        design: Design,
        fit: SolvedFit,
        tail: Tail,
        offset: float,
        ladder: Floats | None,
        glance: "_Shifts | None" = None,
    ) -> None:
        loss, self._n = fit.loss, design.n
        curvature = design.rowwise(loss.curvature, fit.resid, np.inf)
        rows = design if ladder is None else design.sandwich_rows(curvature)
        known = glance.sandwich if glance and rows is design else None
        hessian = fit.hessian(rows, curvature) if known is None else known.unclipped_hessian
        self._bread = np.linalg.inv(hessian)
        self._loadings = self._bread @ design.basis.transform.T
        job = _Job(
            loss,
            fit.solution.gamma,
            ladder,
            tail.without_rows(),
            offset,
            self._loadings,
            known is None,
        )
        vectors = design.shares, fit.resid, design.response, tail.resid
        meat, squares, (bent, self.clipped_share, self._lost, self._n_clipped, *more) = (
            rows.sum_over(job, *vectors)
        )
        meat = meat if known is None else known.meat
        self.sandwich: Sandwich = Sandwich(hessian, hessian + bent, meat)
        errors = np.append(design.basis.errors_from(self._variances(meat)), squares**0.5 or 1.0)
        lost = np.concatenate([self._lost[:, :-1] @ self._loadings, self._lost[:, -1:]], axis=1)
        self.step, shifts = lost[0, :-1].copy(), np.abs(lost[1:]) / errors
        self.bias = float(shifts[0, :-1].max(initial=0))
        self.is_worth_a_look = shifts[0].max() > _WORTH_A_LOOK or self._is_crowded
        if more:
            self._judge(shifts[:-1], shifts[-1], errors, *more)

    def _variances(self, gram: Floats) -> Floats:
        return np.einsum("ij,ij->j", gram @ self._loadings, self._loadings)

    @property
    def _is_crowded(self) -> bool:
        return bool(self._n_clipped[0] > max(MAX_CLIPPED_SHARE * self._n, FEW_ROWS))

    def _judge(
        self,
        biases: Floats,
        by_size: Floats,
        errors: Floats,
        lost_gram: Floats,
        lost_squares: float,
        pulls: Floats,
        n_outliers: int,
    ) -> None:
        """`biases` and both kinds of `pulls`, sums and squares, have a line for each gamma."""
        # Two or three extreme rows cannot show that a tail is genuine, unless they are big units.
        own_squares = np.append(self._variances(lost_gram), lost_squares)
        is_firm = (biases[0] * errors) ** 2 >= FIRM_BREADTH * own_squares
        is_firm[-1] |= self._n_clipped[0] >= FIRM_ROWS
        is_firm = (is_firm | (by_size > _NEGLIGIBLE_BIAS)) & (biases[0] > HARMLESS_BIAS)
        # Outliers on both sides cancel in a sum, but still shake the estimate.
        drags = (np.maximum(np.abs(pulls[0]), np.sqrt(pulls[1])) / errors).max(axis=1)
        if (is_firm & (biases[0] > HARMLESS_BIAS + _CLEAR_GAIN * drags[0])).any():
            goals = np.maximum(_NEGLIGIBLE_BIAS, _CLEAR_GAIN * drags)
            self.rung = _first(biases.max(axis=1) <= goals)
        if self._is_crowded:
            few = max(MAX_CLIPPED_SHARE * self._n / 4, 1)
            self.rung = max(self.rung, _first(self._n_clipped <= few))
        # Outliers that capture a coefficient also make its error, so this leaves them out of it.
        own_errors = np.sqrt(np.maximum(errors**2 - pulls[1, 0], errors**2 / self._n))
        self.drag = float((np.abs(pulls[0, 0]) / own_errors).max())
        self.n_outliers, self.is_firm = int(n_outliers), bool(is_firm[:-1].any())

    def move(self) -> Floats:
        """About how the basis's coefficients move on the way to that gamma."""
        return self._bread @ (self._lost[1] - self._lost[1 + self.rung])[:-1]


def assessed(
    design: Design, fit: SolvedFit, tail: Tail | None, offset: float, may_raise: bool
) -> SolvedFit:
    """The fit with its `Clipping`, whose `wanted_gamma` is its own unless it `may_raise`."""
    gamma = fit.solution.gamma
    if tail is None:
        clipping = Clipping(0.0, 0.0, 0, np.inf, gamma, 0.0)
        return replace(fit, solution=replace(fit.solution, clipping=clipping))
    shifts, ladder = None, np.array([gamma])
    if tail.rule is None and design.has_cheap_passes:
        shifts = _Shifts(design, fit, tail, offset, None)
    if shifts is None or shifts.is_worth_a_look:
        ladder = _ladder(fit.loss, gamma, tail, design.n) if may_raise else ladder
        shifts = _Shifts(design, fit, tail, offset, ladder, shifts)
    clipping = Clipping(
        bias=shifts.bias,
        drag=shifts.drag,
        n_outliers=shifts.n_outliers,
        bound=np.inf,
        wanted_gamma=float(ladder[shifts.rung]),
        clipped_share=float(shifts.clipped_share),
        is_firm=shifts.is_firm,
        rule=tail.rule,
        step=shifts.step,
    )
    fit = replace(fit, solution=replace(fit.solution, clipping=clipping))
    if design.width > len(shifts.step):  # these parts leave out the absorbed effects
        return fit
    onward = fit.coef + shifts.move() if shifts.rung else None
    return replace(fit, sandwich=shifts.sandwich, onward=onward)
