"""Ties in the response. They come from a continuous, latent one that is rounded or cut off."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from retire._typing import Floats, Mask

_ATOM = 0.01  # of the rows: an extreme value that so many share is a bound, such as zero
_COLLISIONS, _UNIQUE = 0.02, 0.05  # of a discrete response: equal pairs of rows; and lone values
_SEED = 902_417  # not a common one, whose draws could be those of a simulated regressor
_NEAR = 0.5  # of the other rows: those that show the density beside a bound
_ROWS_PER_BIN, _MOST_BINS = 50, 20


@dataclass(frozen=True)
class Support:
    """The response's bounds, which may be infinite, and all its `values` if it is discrete."""

    low: float
    high: float
    values: Floats | None

    @classmethod
    def of(cls, endog: Floats) -> "Support":
        values, counts = np.unique(endog, return_counts=True)
        shares = counts / len(endog)
        if shares @ shares > _COLLISIONS and shares[counts == 1].sum() < _UNIQUE:
            return cls(values[0], values[-1], values)
        is_atom = (counts > 2) & (shares > _ATOM)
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

    def latent(self, endog: Floats, regress: Callable[[Floats], Floats]) -> Floats:
        """A discrete value is spread over its cell. One at a bound is drawn from a normal tail
        beyond it, as deep as the bound is likely in its row. `regress` gives fitted means."""
        if self.low == self.high or not np.isfinite([self.low, self.high]).any():
            return endog
        draws, latent, ends = (
            np.random.default_rng(_SEED).random(len(endog)),
            endog.copy(),
            (self.low, self.high),
        )
        if self.values is not None:
            edges, at = self._edges, np.searchsorted(self.values, endog)
            ends = edges[[0, -1]] = edges[1], edges[-2]
            latent = edges[at] + draws * np.diff(edges)[at]
        inner = latent[(endog > self.low) & (endog < self.high)]
        for bound, end, side in zip((self.low, self.high), ends, (1, -1), strict=True):
            if not (is_at := endog == bound).any():
                continue
            chances, spread = _chances(regress(1.0 * is_at), is_at), self.high - self.low
            if len(inner):  # so that the density is about the same on both sides of the bound
                density = _NEAR * len(inner) / len(endog) / np.quantile(np.abs(inner - end), _NEAR)
                spread = stats.norm.pdf(special.ndtri(chances)).mean() / density
            depths = special.ndtri(chances) - special.ndtri(chances * (1 - draws))
            latent[is_at] = end - side * spread * depths[is_at]
        return latent


def _chances(scores: Floats, is_at: Mask) -> Floats:
    """A linear fit's scores, bent into probabilities by the shares in bins of them."""
    count = min(max(len(scores) // _ROWS_PER_BIN, 1), _MOST_BINS)
    edges = np.quantile(scores, np.arange(1, count) / count, method="lower")
    bins = np.unique(np.searchsorted(edges, scores), return_inverse=True)[1]
    sizes = np.bincount(bins)
    shares = (np.bincount(bins, is_at) + 0.5) / (sizes + 1)
    return np.interp(scores, np.bincount(bins, scores) / sizes, np.sort(shares))
