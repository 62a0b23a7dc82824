"""The records that go into a solver and come out of it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from retire._kernel.columns import Columns
from retire._kernel.rule import GammaRule
from retire._kernel.tail import assess_tail
from retire._solver import Solver
from retire._typing import Floats, Indices
from retire.gamma import EPSILON, Clipping, ResponseProfile
from retire.losses import Loss

S = TypeVar("S", bound="Solution")

_BLOCK_ENTRIES = 1 << 16  # half a megabyte, which stays in cache


def row_blocks(n: int, width: int, least: int = 1) -> Iterator[slice]:
    """Slices of rows, so that work on a matrix needs no temporary of its size."""
    size = max(_BLOCK_ENTRIES // max(width, 1), min(2 * width, 512), least)
    return (slice(start, start + size) for start in range(0, n, size))


@dataclass(frozen=True)
class Problem:
    """A sample and a loss.

    `exog` is the user's whole matrix and is never copied for a subset: `rows` picks the rows in use
    (None for all), while `endog` and the positive `weights` (None for equal) hold those rows alone.
    """

    exog: Floats
    endog: Floats
    weights: Floats | None
    rows: Indices | None
    constant: int  # the constant column, or -1
    n_slopes: int
    loss: Loss
    gamma: float | str
    span: Floats | None = None  # without a constant column, weights with exog @ span == 1

    @property
    def n(self) -> int:
        return len(self.endog)

    @property
    def p(self) -> int:
        return self.exog.shape[1]

    @cached_property
    def shares(self) -> Floats:
        """The weights, summing to 1."""
        if self.weights is None:
            return np.full(self.n, 1 / self.n)
        return self.weights / self.weights.sum()

    @cached_property
    def profile(self) -> ResponseProfile:
        return ResponseProfile(self.endog, self.weights)

    @property
    def offset(self) -> float:
        """What solvers subtract from the response, so that its level costs them no precision."""
        return self.profile.center if self.constant >= 0 else 0.0

    @property
    def resolution(self) -> float:
        """The rounding error that the response has at that level."""
        return EPSILON * abs(self.offset)

    @cached_property
    def response(self) -> Floats:
        return self.endog - self.offset

    @property
    def constant_value(self) -> float:
        return float(self.exog[0 if self.rows is None else self.rows[0], self.constant])

    def tuning(self) -> tuple[float, GammaRule | None]:
        """A first gamma, and the rule that moves it (None for a fixed gamma)."""
        if not isinstance(self.gamma, str):
            return self.gamma, None
        rule = self.profile.rule(self.gamma, self.loss.tau, self.n_slopes)
        # From above, since ties in the response can make zero a fixed point as well.
        return max(rule(self.response), self.profile.spread, rule.floor), rule

    def positions(self, chosen: Indices) -> Indices:
        """Where these rows of the sample stand in `exog`."""
        return chosen if self.rows is None else self.rows[chosen]

    def exog_rows(self, chosen: slice | Indices) -> Floats:
        return self.exog[chosen if self.rows is None else self.rows[chosen]]

    def mean(self, values: Any) -> float:
        return float(np.mean(values) if self.weights is None else values @ self.shares)

    def resid(self, params: Floats) -> Floats:
        fitted = self.exog @ params
        return self.endog - (fitted if self.rows is None else fitted[self.rows])

    def at_level(self, tau: float) -> "Problem":
        return self if tau == self.loss.tau else replace(self, loss=Loss(self.loss.name, tau))

    def subset(self, chosen: Indices) -> "Problem":
        return replace(
            self,
            endog=self.endog[chosen],
            weights=None if self.weights is None else self.weights[chosen],
            rows=self.positions(chosen),
        )

    def clipping(self, resid: Floats, gamma: float) -> Clipping:
        kind = self.loss.kind_at(gamma)
        return Clipping(**assess_tail(kind, self.loss.tau, gamma, resid, self.shares))

    def standardized(self, add_constant: bool = False) -> Columns:
        return Columns(self.exog, self.rows, self.shares, self.p if add_constant else self.constant)

    def kernel(
        self,
        columns: Columns,
        gamma: float,
        rule: GammaRule | None,
        *,
        sweeps_per_newton: int = 0,
        shares: Floats | None = None,
    ) -> Solver:
        return Solver(
            columns,
            self.response,
            self.shares if shares is None else shares,
            self.loss.kind_at(gamma),
            self.loss.tau,
            gamma,
            rule,
            self.resolution,
            sweeps_per_newton,
        )


@dataclass(frozen=True)
class Stopping:
    tol: float
    maxiter: int


@dataclass(frozen=True)
class Solution:
    """A solver's answer, in the units of the data."""

    params: Floats
    gamma: float
    converged: bool
    n_iter: int
    kkt_residual: float
    collapsed: bool  # the gamma rule fell to zero
    exact: bool  # the residuals are zero but for rounding
    clipping: Clipping | None = field(default=None, kw_only=True)  # None in older saved results
    raised: bool = field(default=False, kw_only=True)  # gamma is the second stage's
    ill_conditioned: bool = field(default=False, kw_only=True)  # which kept it from converging

    @classmethod
    def from_verdict(cls: type[S], verdict: Mapping[str, Any], **more: Any) -> S:
        """From the kernel's account of a fit."""
        return cls(**{**verdict, "clipping": Clipping(**verdict["clipping"]), **more})
