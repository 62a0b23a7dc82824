"""Kupiec's (1995) and Christoffersen's (1998) tests of a sequence of exceedances."""

from typing import Any

import numpy as np
from scipy import special, stats

from retire._typing import Floats, Mask

DF = np.array([1, 1, 2])
_DRAWS = 100_000
_GREEN, _YELLOW = 0.95, 0.9999  # the Basel Committee's bounds on the binomial distribution


def _best_log_likelihood(hits: Any, count: Any) -> Floats:
    rate = hits / np.maximum(count, 1)
    return special.xlogy(hits, rate) + special.xlogy(count - hits, 1 - rate)


def _ratios(n: int, rate: float, hits: Any, runs: Any, first: Any, last: Any) -> Floats:
    """Of coverage, independence and both. `first` and `last` are 1 if that period is a hit."""
    coverage = _best_log_likelihood(hits, n) - hits * np.log(rate) - (n - hits) * np.log1p(-rate)
    after_hit = _best_log_likelihood(hits - runs, hits - last)
    after_calm = _best_log_likelihood(runs - first, n - 1 - hits + last)
    independence = after_hit + after_calm - _best_log_likelihood(hits - first, n - 1)
    return 2 * np.array([coverage, independence, coverage + independence]).clip(0)


def tests(exceeded: Mask, rate: float) -> tuple[Floats, Floats, Floats]:
    """The three statistics, and their p-values: from chi-squared, and exact up to simulation."""
    n, marks = len(exceeded), exceeded.astype(int)
    found = _ratios(
        n, rate, marks.sum(), (np.diff(marks, prepend=0) == 1).sum(), marks[0], marks[-1]
    )
    # The runs of hits fall at random among the gaps between the calm periods.
    generator = np.random.default_rng(0)
    hits = generator.binomial(n, rate, _DRAWS)
    runs = generator.hypergeometric(n - hits + 1, (hits - 1).clip(0), hits)
    first = 1 * (generator.random(_DRAWS) * (n - hits + 1) < runs)
    last = 1 * (generator.random(_DRAWS) * (n - hits) < runs - first) | (hits == n)
    beyond = (_ratios(n, rate, hits, runs, first, last) >= found[:, None] - 1e-9).sum(axis=1)
    return found, stats.chi2.sf(found, DF), (beyond + 1) / (_DRAWS + 1)


def traffic_light(hits: int, n: int, rate: float) -> str:
    reached = stats.binom.cdf(hits, n, rate)
    return "green" if reached < _GREEN or hits == 0 else "yellow" if reached < _YELLOW else "red"
