"""The test of a smooth, and its bands."""

import math

import numpy as np
from scipy import stats

from retire._typing import Floats

_NEARLY_WHOLE = 0.05  # degrees of freedom, which are otherwise rounded up
_NEGLIGIBLE = 1e-10  # of the largest variance


def null_test(
    coef: Floats, cov: Floats, metric: Floats, rank: float, df: float | None
) -> tuple[float, int, float]:
    """Wood's (2013) Wald test of a zero curve: its statistic, degrees of freedom and p-value.

    It leaves out the directions that the penalty has all but removed. The curve's size is
    |metric @ coef|. With `df`, the p-value is that of F.
    """
    variances, axes = np.linalg.eigh(metric @ cov @ metric.T)
    usable = int(np.count_nonzero(variances > _NEGLIGIBLE * max(variances[-1], 0)))
    count = min(max(math.ceil(rank - _NEARLY_WHOLE), 1), usable)
    if count == 0:
        return np.nan, 0, np.nan
    statistic = float((metric @ coef @ axes[:, -count:]) ** 2 @ (1 / variances[-count:]))
    pvalue = (
        stats.chi2.sf(statistic, count) if df is None else stats.f.sf(statistic / count, count, df)
    )
    return statistic, count, float(pvalue)
