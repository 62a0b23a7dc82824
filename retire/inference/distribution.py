"""From a row's expectile curves to its whole distribution.

A value's *position* says where it lies among the row's sorted curves: 0 on the lowest, 1 on the
next, and so on. Positions of held-out rows have one distribution, which turns them into
probabilities, as in conformal prediction.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from retire._typing import Floats, Mask
from retire.design.problem import row_blocks
from retire.inference.support import Support

_LEAST_GAPS = (1, 0.7, 0.45, 0.25, 0.1, 0.02)  # to choose from, in usual gaps between two curves
_SCORED = np.array([0.01, 0.05, 0.25, 0.75, 0.95, 0.99])
_MOST_KNOTS, _TAIL_ROWS, _TAIL_KNOTS, _GRID = 1000, 10, 40, 400
_SAMPLED = 4000


@dataclass(frozen=True)
class Scale:
    """Maps positions to values and back. Neighbouring curves are kept `least_gaps` apart."""

    least_gaps: Floats

    @classmethod
    def of(cls, curves: Floats, values: Floats, shares: Floats, spread: float) -> "Scale":
        """Where noisy curves meet, a row's spread would vanish, and its position would be huge.

        So the gaps get the floor under which these held-out rows have the least quantile loss.
        """
        at = np.arange(len(values))
        if len(at) > _SAMPLED:
            at = np.random.default_rng(0).integers(len(at), size=_SAMPLED)
        curves, values, shares = curves[at], values[at], shares[at]
        usual = np.maximum(np.median(np.diff(np.sort(curves), axis=1), axis=0), 1e-12 * spread)

        def loss(scale: Scale) -> float:
            law = PositionLaw.of(scale.positions(curves, values), shares)
            resid = values[:, None] - scale.values(curves, law.at(_SCORED))
            return float(
                shares @ (resid * (_SCORED - (resid < 0))) @ (1 / np.sqrt(_SCORED * (1 - _SCORED)))
            )

        return min((cls(share * usual) for share in _LEAST_GAPS), key=loss)

    def ladder(self, curves: Floats) -> tuple[Floats, Floats]:
        """Each row's rungs in order, and the step from below each. One more step leads beyond.

        Outside the curves a step is the mean of those on its side.
        """
        rungs, half = np.sort(curves, axis=1).T.copy(), curves.shape[1] // 2
        steps = np.empty((len(rungs) + 1, len(curves)))
        np.maximum(np.diff(rungs, axis=0), self.least_gaps[:, None], out=steps[1:-1])
        for k in range(half):
            rungs[half + k + 1] = rungs[half + k] + steps[half + k + 1]
            rungs[half - k - 1] = rungs[half - k] - steps[half - k]
        steps[0], steps[-1] = steps[1 : half + 1].mean(axis=0), steps[half + 1 : -1].mean(axis=0)
        return rungs, steps

    def positions(self, curves: Floats, values: Floats) -> Floats:
        found = np.empty(len(values))
        for block in row_blocks(*curves.shape):
            (rungs, steps), own = self.ladder(curves[block]), values[block]
            passed, rows = (rungs <= own).sum(axis=0), np.arange(len(own))
            nearest = (passed - 1).clip(0)
            found[block] = nearest + (own - rungs[nearest, rows]) / steps[passed, rows]
        return found

    def values(self, curves: Floats, positions: Floats) -> Floats:
        """A column for each position."""
        rungs, steps = self.ladder(curves)
        passed = (np.floor(positions) + 1).clip(0, len(rungs)).astype(np.intp)
        nearest = (passed - 1).clip(0)
        found = rungs[nearest] + (positions - nearest)[:, None] * steps[passed]
        # So that not even rounding lets a value pass the next rung.
        inner = np.flatnonzero(passed < len(rungs))
        found[inner] = np.minimum(found[inner], rungs[passed[inner]])
        return found.T


@dataclass(frozen=True)
class PositionLaw:
    """The distribution of positions, linear between these knots. It rests on `n_rows` rows."""

    probabilities: Floats
    positions: Floats
    n_rows: float

    @classmethod
    def of(
        cls, positions: Floats, weights: Floats | None, n_rows: float | None = None
    ) -> "PositionLaw":
        """Give `n_rows` if these positions stand for more."""
        if weights is None:
            positions, weights = np.sort(positions), np.ones(len(positions))
        else:
            order = np.argsort(positions)
            positions, weights = positions[order], weights[order]
        n_rows = n_rows or float(weights.sum() ** 2 / (weights @ weights))
        # With equal weights the j-th of n has j / (n + 1), at which a new row is below it.
        shares = weights / weights.sum() * n_rows
        probabilities = (np.cumsum(shares) - shares / 2 + 0.5) / (n_rows + 1)
        falls = 0.5 ** np.arange(1, _TAIL_KNOTS + 1)
        low = positions[0] + _mean_excess(-positions[::-1]) * np.log(falls[::-1])
        high = positions[-1] - _mean_excess(positions) * np.log(falls)
        lowest, highest = probabilities[0] * falls[::-1], 1 - (1 - probabilities[-1]) * falls
        kept = _thinned(probabilities)
        return cls(
            np.r_[0, lowest, probabilities[kept], highest, 1],
            np.r_[low[0], low, positions[kept], high, high[-1]],
            n_rows,
        )

    def at(self, levels: Floats) -> Floats:
        return np.interp(levels, self.probabilities, self.positions)

    def below(self, positions: Floats) -> Floats:
        return np.interp(positions, self.positions, self.probabilities, left=0, right=1)


def _mean_excess(ordered: Floats) -> float:
    """That of the largest few, which scales an exponential tail beyond the last."""
    top = ordered[-min(_TAIL_ROWS, max(len(ordered) // 4, 1)) - 1 :]
    return float(np.mean(top[1:] - top[0])) if len(top) > 1 else 0.0


def _thinned(probabilities: Floats) -> Mask:
    """Evenly in the log odds, so that the tails keep every row."""
    odds = special.logit(probabilities)
    is_kept = np.diff(np.floor(odds * _MOST_KNOTS / (np.ptp(odds) or 1)), prepend=-np.inf) > 0
    is_kept[-1] = True
    return is_kept


@dataclass(frozen=True)
class Conditional:
    """Each method takes the curves of some rows, with a column for each tau of the sheet."""

    scale: Scale
    law: PositionLaw
    support: Support

    def quantiles(self, curves: Floats, levels: Floats) -> Floats:
        return self.support.observed(self.scale.values(curves, self.law.at(levels)))

    def cdf(self, curves: Floats, values: Floats) -> Floats:
        return self.law.below(self.scale.positions(curves, self.support.last_latent(values)))

    def _cells(
        self, curves: Floats, low: float, high: float
    ) -> Iterator[tuple[slice, Floats, Floats]]:
        """For blocks of rows, the quantiles in the middle of fine cells, and the cells' shares."""
        knots = self.law.probabilities
        edges = np.union1d(knots[(knots > low) & (knots < high)], np.linspace(low, high, _GRID))
        middles, shares = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / (high - low)
        for block in row_blocks(len(curves), len(middles)):
            yield block, self.quantiles(curves[block], middles), shares

    def tail_means(self, curves: Floats, level: float) -> Floats:
        found = np.empty(len(curves))
        for block, values, shares in self._cells(
            curves, *((0, level) if level < 0.5 else (level, 1))
        ):
            edge = self.quantiles(curves[block], np.array([level]))
            found[block] = edge[:, 0] + (values - edge) @ shares
        return found

    def expectiles(self, curves: Floats, taus: Floats) -> Floats:
        found = np.empty((len(curves), len(taus)))
        for block, values, shares in self._cells(curves, 0, 1):
            middle, rows = values[:, [len(shares) // 2]], np.arange(len(values))
            values -= middle
            masses, sums = np.cumsum(shares), np.cumsum(values * shares, axis=1)
            short = values * masses - sums  # the mean shortfall below each value
            for k, tau in enumerate(taus):
                is_below = (1 - 2 * tau) * short <= tau * (sums[:, -1:] - values)
                last = (is_below.sum(axis=1) - 1).clip(0)
                total = tau * sums[:, -1] + (1 - 2 * tau) * sums[rows, last]
                found[block, k] = middle[:, 0] + total / (tau + (1 - 2 * tau) * masses[last])
        return found


@dataclass(frozen=True)
class Distribution:
    """A finished `fit_distribution`. `checks` has the calibration along each named regressor."""

    taus: Floats
    params: Floats
    conditional: Conditional
    gamma: float
    converged: bool
    n_outliers: int
    scheme: str
    checks: dict[Hashable, dict[str, Floats]]
