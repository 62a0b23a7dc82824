"""The parts of a sandwich J^-1 M J^-1 / n, for one fit or jointly for several on the same rows.

The work happens in a well-conditioned basis.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from retire._typing import Floats
from retire.design.dense import DenseRows
from retire.design.interface import Design, RowSums, RowValues, local
from retire.design.matrices import joint_gram
from retire.design.problem import row_blocks
from retire.design.roots import inverse_root
from retire.solvers.solution import Sandwich, SolvedFit

SINGULAR = 1e-10  # curvature or room below this is rounding


class SingularHessian(ValueError):
    """Clipping has left some direction without curvature."""


@dataclass(frozen=True)
class Parts:
    """One fit's rows of influence, and each one's weighted score and curvature.

    `root @ root.T` is the inverse Hessian.
    """

    rows: RowSums
    score: RowValues
    curvature: RowValues
    root: Floats

    @classmethod
    def of(cls, design: Design, fit: SolvedFit, ignore_clipping: bool = False) -> "Parts":
        loss, gamma = fit.loss, fit.solution.gamma
        curvature = design.rowwise(loss.curvature, fit.resid, np.inf if ignore_clipping else gamma)
        rows = design.sandwich_rows(curvature)
        if (known := fit.sandwich) is None or rows is not design:
            root = root_of(rows, fit.hessian(rows, curvature), fit)
        else:
            root = root_of(rows, known.unclipped_hessian if ignore_clipping else known.hessian, fit)
        return cls(
            rows, design.shares * design.rowwise(loss.score, fit.resid, gamma), curvature, root
        )

    @property
    def bread(self) -> Floats:
        return self.root @ self.root.T

    def room(self) -> RowValues:
        """One minus each row's leverage."""
        return 1 - self.rows.leverage(self.curvature, self.bread)

    def influences(self, score: RowValues | None = None) -> "Influences":
        return Influences(self.rows, [self.score if score is None else score], self.bread)


@dataclass(frozen=True)
class Influences:
    """Row z moves the fits' coefficients by `bread` times z, stacked once for each score."""

    rows: RowSums
    scores: list[RowValues]
    bread: Floats

    @classmethod
    def of_moves(cls, moves: Sequence[Floats], shares: Floats) -> "Influences":
        rows = DenseRows.plain(np.hstack(moves) if moves[1:] else moves[0], shares)
        return cls(rows, [np.ones(rows.n)], np.eye(len(rows.basis.gram)))

    @classmethod
    def joint(cls, each: Sequence["Influences"]) -> "Influences":
        """Fits whose rows differ, as beside absorbed effects, can meet only as moves."""
        first = each[0]
        if len(each) == 1:
            return first
        if any(own.rows is not first.rows for own in each):
            return cls.of_moves([own.moves() for own in each], first.rows.shares)
        bread = linalg.block_diag(*(own.bread for own in each))
        return cls(first.rows, [score for own in each for score in own.scores], bread)

    def moves(self) -> Floats:
        """A line for each row."""
        moves = np.empty((self.rows.n, len(self.bread)))
        for block in row_blocks(*moves.shape):
            moves[block] = stacked(self.rows, self.scores, block) @ self.bread
        return moves


def between(bread: Floats, meat: Floats) -> Floats:
    result = bread @ meat @ bread
    return (result + result.T) / 2


def of_fit(design: Design, fit: SolvedFit) -> Sandwich:
    """For a design without absorbed effects."""
    if fit.sandwich is not None:
        return fit.sandwich
    loss, gamma = fit.loss, fit.solution.gamma
    plain = clipped = fit.hessian(design, design.rowwise(loss.curvature, fit.resid, np.inf))
    clipping = fit.solution.clipping
    if gamma < np.inf and (loss.name != "huber" or clipping is None or clipping.clipped_share):
        clipped = fit.hessian(design, design.rowwise(loss.curvature, fit.resid, gamma))
    score = design.shares * design.rowwise(loss.score, fit.resid, gamma)
    return Sandwich(plain, clipped, design.gram(score * score))


def root_of(rows: RowSums, hessian: Floats, fit: SolvedFit) -> Floats:
    whitener = rows.basis.whitener
    root = inverse_root(whitener.T @ hessian @ whitener, 1 / (SINGULAR * fit.loss.usual_curvature))
    if root is None:
        raise SingularHessian(
            "The rows that are not clipped do not determine every coefficient, so this cov_type is "
            "undefined. Use a larger gamma, or cov_type='bahadur'."
        )
    return whitener @ root


def row_meat(rows: RowSums, scores: Sequence[RowValues]) -> Floats:
    """The meat of independent rows."""
    return rows.sum_over(joint_gram, *scores)


def stacked(rows: RowSums, scores: Sequence[RowValues], chosen: slice) -> Floats:
    """These rows times each score, side by side."""
    z = local(rows).rows(chosen)
    each = [z * score[chosen, None] for score in scores]
    return np.hstack(each) if len(each) > 1 else each[0]
