"""Ties in the response. They come from a continuous, latent one that is rounded or cut off."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import special, stats

from retire._typing import Floats, Mask
from retire.design.problem import MakeEndog, Problem

_ATOM = 0.01  # of the rows: an extreme value that so many share is a bound, such as zero
_COLLISIONS, _UNIQUE = 0.02, 0.05  # of a discrete response: equal pairs of rows; and lone values
_SEED = 902_417  # not a common one, whose draws could be those of a simulated regressor
_NEAR = 0.5  # of the other rows: those that show the density beside a bound
_ROWS_PER_BIN, _MOST_BINS = 50, 20
_MOST_VALUES = 100_000  # of a discrete response that is partitioned


@dataclass(frozen=True)
class Support:
    """The response's bounds, which may be infinite, and all its `values` if it is discrete."""

    low: float
    high: float
    values: Floats | None

    @classmethod
    def of(cls, problem: Problem) -> "Support":
        endog = problem.sampled.endog
        values, counts = np.unique(endog, return_counts=True)
        shares, every, ends = counts / len(endog), values, _Ends(values[0], values[-1])
        if len(endog) < problem.n:
            distinct, ends = problem.sum_over(_range)
            every = distinct.values
        is_discrete = shares @ shares > _COLLISIONS and shares[counts == 1].sum() < _UNIQUE
        if is_discrete and every[-1] == ends.high:
            return cls(ends.low, ends.high, every)
        is_atom = (counts > 2) & (shares > _ATOM) & np.isin(values, [ends.low, ends.high])
        return cls(
            values[0] if is_atom[0] else -np.inf, values[-1] if is_atom[-1] else np.inf, None
        )

    @property
    def _edges(self) -> Floats:
        assert self.values is not None
        return np.r_[-np.inf, (self.values[1:] + self.values[:-1]) / 2, np.inf]

    def observed(self, latent: Floats) -> Floats:
        if self.values is None:
            return latent.clip(self.low, self.high)
        found = self.values[np.searchsorted(self._edges[1:-1], latent)]
        return np.where(np.isnan(latent), np.nan, found)

    def last_latent(self, values: Floats) -> Floats:
        """The largest latent value that is observed as at most each of these."""
        if self.values is None:
            return np.where(
                values < self.low, -np.inf, np.where(values >= self.high, np.inf, values)
            )
        return np.where(
            np.isnan(values), np.nan, self._edges[np.searchsorted(self.values, values, "right")]
        )

    def _spread_out(self, endog: Floats, draws: Floats) -> tuple[Floats, tuple[float, float]]:
        """Each discrete value over its cell. Also the latent values at which the bounds begin."""
        if self.values is None:
            return endog.copy(), (self.low, self.high)
        edges, at = self._edges, np.searchsorted(self.values, endog)
        edges[[0, -1]] = edges[1], edges[-2]
        return edges[at] + draws * np.diff(edges)[at], (edges[0], edges[-1])

    def latent(self, problem: Problem, regress: Callable[[Problem], Floats]) -> MakeEndog | None:
        """A discrete value is spread over its cell. One at a bound is drawn from a normal tail
        beyond it, as deep as the bound is likely in its row. `regress` gives a mean's params."""
        if self.low == self.high or not np.isfinite([self.low, self.high]).any():
            return None
        sample, tails = problem.sampled, []
        endog = sample.endog
        latent, ends = self._spread_out(endog, np.random.default_rng(_SEED).random((sample.n,)))
        inner = latent[(endog > self.low) & (endog < self.high)]
        for bound, end, side in zip((self.low, self.high), ends, (1, -1), strict=True):
            if not (is_at := endog == bound).any():
                continue
            params = regress(problem.with_endog(partial(_is_at, bound)))
            scores, spread = sample.exog_rows(slice(None)) @ params, self.high - self.low
            curve = _chances(scores, is_at)
            if len(inner):  # so that the density is about the same on both sides of the bound
                density = _NEAR * len(inner) / len(endog) / np.quantile(np.abs(inner - end), _NEAR)
                spread = stats.norm.pdf(special.ndtri(np.interp(scores, *curve))).mean() / density
            tails.append(_Tail(bound, end, side * spread, params, curve))
        return partial(self._drawn, tails)

    def _drawn(self, tails: list["_Tail"], part: Problem, draw: Callable[[int], Floats]) -> Floats:
        draws = draw(_SEED)
        latent = self._spread_out(part.endog, draws)[0]
        for tail in tails:
            at = np.flatnonzero(part.endog == tail.bound)
            chances = np.interp(part.exog_rows(at) @ tail.params, *tail.curve)
            depths = special.ndtri(chances) - special.ndtri(chances * (1 - draws[at]))
            latent[at] = tail.end - tail.spread * depths
        return latent


@dataclass(frozen=True)
class _Tail:
    """The latent values beyond a bound. `curve` bends the fit of `params` into its probability."""

    bound: float
    end: float
    spread: float
    params: Floats
    curve: tuple[Floats, Floats]


@dataclass(frozen=True)
class _Distinct:
    values: Floats

    @classmethod
    def of(cls, part: Problem) -> "_Distinct":
        return cls(np.unique(part.endog)[: _MOST_VALUES + 1])

    def __add__(self, other: "_Distinct") -> "_Distinct":
        return _Distinct(np.union1d(self.values, other.values)[: _MOST_VALUES + 1])


@dataclass(frozen=True)
class _Ends:
    low: float
    high: float

    @classmethod
    def of(cls, part: Problem) -> "_Ends":
        return cls(part.endog.min(), part.endog.max())

    def __add__(self, other: "_Ends") -> "_Ends":
        return _Ends(min(self.low, other.low), max(self.high, other.high))


def _range(part: Problem) -> tuple[_Distinct, _Ends]:
    return _Distinct.of(part), _Ends.of(part)


def _is_at(bound: float, part: Problem, draw: Any) -> Floats:
    return 1.0 * (part.endog == bound)


def _chances(scores: Floats, is_at: Mask) -> tuple[Floats, Floats]:
    """The knots that bend a linear fit's scores into probabilities: the shares in bins of them."""
    count = min(max(len(scores) // _ROWS_PER_BIN, 1), _MOST_BINS)
    edges = np.quantile(scores, np.arange(1, count) / count, method="lower")
    bins = np.unique(np.searchsorted(edges, scores), return_inverse=True)[1]
    sizes = np.bincount(bins)
    shares = (np.bincount(bins, is_at) + 0.5) / (sizes + 1)
    return np.bincount(bins, scores) / sizes, np.sort(shares)
