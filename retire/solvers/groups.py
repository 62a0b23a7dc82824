"""Prepares groups of columns for the kernel, whose penalty is a weighted Euclidean norm."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from retire._kernel.columns.base import Columns
from retire._kernel.columns.whitened import WhitenedColumns
from retire._typing import Floats, Indices, Mask
from retire.design import matrices
from retire.design.problem import Problem
from retire.design.rank import DEPENDENT, noise_of
from retire.design.roots import WEAK, check_square, column_triangle

_LARGE = 50  # columns, from which it pays to notice that a group is a factor's dummies
_NO_BASELINE = 1e-11  # the share of the rows that are in no level, if that is rounding
_UNSEEN = 1e-8  # the variance that a smooth's direction gets if the rows do not show it

GroupBlock = tuple[Indices, Floats, Floats, Floats]  # as in `WhitenedColumns`


@dataclass(frozen=True)
class Grouping:
    """The kernel's `labels` (None if all stand alone), and the factors on the l1 weights."""

    labels: Indices | None
    factors: Floats

    @classmethod
    def of(cls, given: Indices | None, columns: Columns) -> "Grouping":
        """The constant leaves its group. A column without variation does too, but still counts."""
        if given is None:
            return cls(None, np.ones(columns.p))
        own = np.arange(columns.p) + given.max() + 1
        labels = np.r_[given, own[len(given) :]]
        labels = np.where(np.arange(columns.p) == columns.constant, own, labels)
        factors = np.sqrt(np.bincount(labels)[labels])
        labels = np.unique(np.where(columns.scale > 0, labels, own), return_inverse=True)[1]
        return cls(labels if labels.max() + 1 < columns.p else None, factors)

    @property
    def is_alone(self) -> Mask:
        if self.labels is None:
            return np.ones(len(self.factors), dtype=bool)
        return np.bincount(self.labels)[self.labels] == 1

    def norms(self, values: Floats) -> Floats:
        if self.labels is None:
            return np.abs(values)
        return np.sqrt(np.bincount(self.labels, values**2), dtype=float)

    def whitened(
        self, problem: Problem, columns: Columns, root: Floats | None
    ) -> tuple[Columns, Floats]:
        """With orthonormal groups, a group's norm is the spread of its fitted part.

        A group under a roughness, whose `root` is given, is also turned so that the roughness is a
        ridge. Its weights come second.
        """
        ridge = np.zeros(columns.p)
        if self.labels is None:
            return columns, ridge
        sizes, order = np.bincount(self.labels), np.argsort(self.labels, kind="stable")
        starts, blocks = np.cumsum(sizes) - sizes, []
        is_plain = sizes > 1
        for group in (
            () if root is None else np.unique(self.labels[np.flatnonzero(root.any(axis=0))])
        ):
            assert root is not None
            members, is_plain[group] = np.flatnonzero(self.labels == group), False
            block, ridge[members] = _turned(problem, columns, members, root)
            blocks.append(block)
        for size in np.unique(sizes[is_plain]).tolist() if problem.penalty.standardize else ():
            sets = order[starts[is_plain & (sizes == size), None] + np.arange(size)]
            are_dummies = np.array([size > _LARGE and _are_disjoint(problem, own) for own in sets])
            blocks += [_dummies(columns, own) for own in sets[are_dummies]]
            if not are_dummies.all():
                blocks += _general(problem, columns, sets[~are_dummies])
        return WhitenedColumns(columns, blocks) if blocks else columns, ridge


def _turned(
    problem: Problem, columns: Columns, members: Indices, root: Floats
) -> tuple[GroupBlock, Floats]:
    (gram,), identity = columns.cross_products(members[None], problem.shares), np.eye(len(members))
    values, axes = np.linalg.eigh(gram)
    whitener = axes / np.sqrt(np.maximum(values, _UNSEEN))
    own = root[root[:, members].any(axis=1)][:, members] / columns.scale[members]
    _, lengths, turns = np.linalg.svd(own @ whitener)
    ridge = np.pad(lengths**2, (0, len(members) - len(lengths)))
    return (members, np.ones(len(members)), identity, whitener @ turns.T - identity), ridge


def _are_disjoint(problem: Problem, members: Indices) -> bool:
    return bool(matrices.row_counts(problem.exog[:, members]).max() <= 1)


def _dummies(columns: Columns, members: Indices) -> GroupBlock:
    """At unit root mean square, their cross-products are I - u u'."""
    rms = np.hypot(columns.scale[members], columns.center[members])
    u = columns.center[members] / rms
    left = 1 - u @ u
    gain = left**-0.5 - 1 if left > _NO_BASELINE else -1
    u /= np.linalg.norm(u) or 1
    return members, columns.scale[members] / rms, u, gain * u


def _general(problem: Problem, columns: Columns, sets: Indices) -> Iterator[GroupBlock]:
    """A direction in which a group does not vary is scaled to zero."""
    check_square(sets.shape[1], "Use smaller penalty_groups, or standardize=False.")
    values, vectors = np.linalg.eigh(columns.cross_products(sets, problem.shares))
    units = np.ones(sets.shape[1])
    for members, squares, axes in zip(sets, values, vectors, strict=True):
        if squares[0] > WEAK:
            yield members, units, axes.T, (squares**-0.5 - 1)[:, None] * axes.T
            continue
        _, found, axes = np.linalg.svd(column_triangle(columns, problem.shares, members))
        lengths = np.r_[found, np.zeros(len(axes) - len(found))]
        is_real = lengths > np.abs(axes) @ noise_of(columns, members)
        gains = np.where(is_real, 1 / np.maximum(lengths, 1e-300), 0) - 1
        yield members, units, axes, gains[:, None] * axes


def group_norms(problem: Problem, labels: Indices, params: Floats) -> Floats:
    """The standard deviation of each group's fitted part, for each row of coefficients."""
    columns = problem.standardized(add_constant=problem.has_hidden_constant)
    coef = params * columns.scale[: problem.p] * (np.arange(problem.p) != problem.constant)
    members = np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
    norms = np.array([np.bincount(labels, row**2) ** 0.5 for row in coef])
    for k, group in zip(*np.nonzero(norms), strict=True):
        if members[group][1:].size:
            spread = (
                problem.mean(columns.fitted(members[group], coef[k, members[group]]) ** 2) ** 0.5
            )
            # Dummies that only share out a constant leave rounding.
            norms[k, group] = spread if spread > DEPENDENT * norms[k, group] else 0
    return norms
