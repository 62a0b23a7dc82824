"""Newey and West's errors for one time series, whose rows are in order."""

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np

from retire import checks, limits
from retire._typing import Floats
from retire.design.interface import Design, Need, RowSums, RowValues
from retire.design.problem import row_blocks
from retire.inference import sandwich
from retire.inference.covariance.base import CovarianceSpec, CovarianceType, Keywords


def lag_weights(name: str, given: Keywords) -> Floats:
    if given.get("maxlags") is None:
        raise ValueError(f"cov_type={name!r} needs cov_kwds={{'maxlags': a number of lags}}.")
    maxlags = checks.count("maxlags", given.get("maxlags"), 0, limits.MAX_LAGS)
    kernel = given.get("kernel", given.get("weights_func", "bartlett"))
    if callable(kernel):
        weights = np.asarray(kernel(maxlags), dtype=float)
        if weights.shape != (maxlags + 1,) or not np.isfinite(weights).all():
            raise ValueError("kernel(maxlags) must return maxlags + 1 finite weights.")
        return weights
    if checks.choice("kernel", kernel, ("bartlett", "uniform")) == "uniform":
        return np.ones(maxlags + 1)
    return _bartlett(maxlags)


def _bartlett(maxlags: int) -> Floats:
    return 1 - np.arange(maxlags + 1) / (maxlags + 1)


class HAC(CovarianceType):
    keywords: ClassVar[tuple[str, ...]] = ("maxlags", "kernel", "weights_func", "use_correction")
    needs: ClassVar = frozenset({Need.ROWS})

    def spec(self, name: str, given: Keywords) -> CovarianceSpec:
        if given.has_effects:
            checks.warn(
                "cov_type='HAC' takes all rows as one time series, so in a panel it depends on "
                "their order. Use cov_type='hac-panel' or 'hac-groupsum', with cov_kwds={'time': "
                "..., 'maxlags': ...}."
            )
        corrected = given.flag("use_correction", False)
        return CovarianceSpec(name, (), lag_weights(name, given), corrected)

    def describe(self, spec: CovarianceSpec) -> str:
        assert spec.lag_weights is not None
        lags = len(spec.lag_weights) - 1
        return f"Standard errors are heteroscedasticity and autocorrelation robust ({lags} lags)."

    def safer(self, spec: CovarianceSpec) -> tuple[CovarianceSpec, str]:
        assert spec.lag_weights is not None
        return replace(
            spec, lag_weights=_bartlett(len(spec.lag_weights) - 1)
        ), "Bartlett's kernel is used"

    def meat(
        self, design: Design, rows: RowSums, scores: Sequence[RowValues], spec: CovarianceSpec
    ) -> Floats:
        weights, width = spec.lag_weights, len(rows.basis.gram) * len(scores)
        assert weights is not None
        total = np.zeros((width, width))
        for block in row_blocks(rows.n, width):
            history = min(len(weights) - 1, block.start)
            pulls = sandwich.stacked(rows, scores, slice(block.start - history, block.stop))
            current = pulls[history:]
            total += weights[0] * (current.T @ current)
            for lag in range(1, min(len(weights), len(pulls))):
                first = max(history, lag)
                cross = weights[lag] * (pulls[first:].T @ pulls[first - lag : len(pulls) - lag])
                total += cross + cross.T
        return total * self._correction(design, spec)


TYPE = HAC()
