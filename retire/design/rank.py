"""Finds the columns that earlier ones span."""

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from retire._kernel.columns.base import Columns
from retire._typing import Floats, Indices
from retire.objective.gamma import EPSILON

DEPENDENT = 1e-10  # a unit column this close to the span of others lies in it
_ULPS = 2  # the rounding that a few operations in a column's own precision leave
_INVOLVED, _SURELY = 1e-6, 0.01  # of the largest weight in a dependency


def noise_of(columns: Columns, which: Indices, precision: Floats | None = None) -> Floats:
    """The rounding in standardised columns. One far from zero keeps few digits once centred."""
    offsets = np.abs(columns.center[which]) / columns.scale[which]
    noise = DEPENDENT + 4 * EPSILON * offsets
    if precision is not None:
        noise += (
            _ULPS * np.r_[precision, 0][which] * np.hypot(1, offsets)
        )  # an added constant is exact
    return noise


def dependencies(
    triangle: Floats, columns: Columns, constant: int, most_rank: int, precision: Floats | None
) -> Iterator[list[int]]:
    """For each redundant column, those that it depends on and then itself.

    `triangle` is R of the standardised columns' QR. Past `most_rank` independent columns, the rest
    depend on them only for lack of rows, and are not reported.
    """
    varies = columns.scale > 0
    for j in np.flatnonzero(~varies).tolist():
        yield [constant, j] if columns.center[j] else [j]
    # The constant comes first wherever it stands, so that it is never the redundant one.
    kept = np.array(sorted(np.flatnonzero(varies), key=lambda j: j != constant), dtype=np.intp)
    if len(kept) == 0:
        return
    if not np.array_equal(kept, np.arange(triangle.shape[1])):
        triangle = np.asarray(np.linalg.qr(triangle[:, kept], mode="r"))
    noise = noise_of(columns, kept, precision)
    while (weights := _first_dependency(triangle[:most_rank, :most_rank], noise)) is not None:
        last = len(weights) - 1
        involved = (
            np.abs(weights)
            > max(_INVOLVED, min(noise[: last + 1].max(), _SURELY)) * np.abs(weights).max()
        )
        involved[last] = True
        group = kept[: last + 1][involved]
        means = weights[involved] * columns.center[group] / columns.scale[group]
        needs_constant = abs(means.sum()) > _INVOLVED * (1 + np.abs(means).sum())
        yield [constant] * bool(needs_constant) + group.tolist()
        if len(kept) == 1:
            return
        triangle = _without_column(triangle, last)
        kept, noise = np.delete(kept, last), np.delete(noise, last)


def _without_column(triangle: Floats, column: int) -> Floats:
    rest = np.delete(triangle, column, axis=1)
    corner = triangle[column:, column:]
    if min(corner.shape) > 1:
        shifted = linalg.qr_delete(np.eye(len(corner)), corner, 0, which="col", check_finite=False)[
            1
        ]
        rest[column : column + len(shifted), column:] = shifted
        rest[column + len(shifted) :, column:] = 0
    return rest[: rest.shape[1]]


def _first_dependency(triangle: Floats, noise: Floats) -> Floats | None:
    """The weights on the fewest leading columns that sum to zero, within the columns' noise."""
    size = min(triangle.shape)
    small = np.flatnonzero(np.abs(np.diag(triangle)) <= DEPENDENT)
    if len(small):  # an exact dependency, which costs no inverse
        size = small[0]
        lead = linalg.solve_triangular(
            triangle[:size, :size], -triangle[:size, size], check_finite=False
        )
        return np.r_[lead, 1]
    inverse = linalg.lapack.dtrtri(triangle[:size, :size])[0]
    dependent = np.flatnonzero(noise[:size] @ np.abs(inverse) >= 1)
    return inverse[: dependent[0] + 1, dependent[0]] if len(dependent) else None
