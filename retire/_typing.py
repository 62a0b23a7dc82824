"""Types used in annotations."""

from typing import Literal

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Codes = NDArray[np.int32]
Split = tuple[Indices | None, Indices]  # (train, test), with None for all but the test rows

# Options. The modules that check them read their values from here, and a name in `PenaltyName` or
# `CovType` registers the file that is called after it.
LossName = Literal["huber", "pseudo_huber", "log_cosh", "smooth_huber3", "smooth_huber4"]
GammaRuleName = Literal["auto", "resistant", "mad"]
PenaltyName = Literal["scad", "l1", "mcp", "capped_l1"]
Method = Literal["newton", "bfgs", "sncd"]
CovType = Literal[
    "bahadur",
    "HC0",
    "HC1",
    "HC2",
    "HC3",
    "jackknife",
    "cluster",
    "HAC",
    "hac-panel",
    "hac-groupsum",
]
BiasCorrection = Literal["jackknife", False]
Missing = Literal["none", "drop", "raise"]
Collinear = Literal["raise", "drop"]
Criterion = Literal["robust", "expectile"]
SelectionRule = Literal["min", "1se"]
InformationCriterion = Literal["aic", "bic", "hbic"]
Interval = Literal["percentile", "pivotal", "normal"]
Adjustment = Literal[
    "bonferroni", "sidak", "holm", "holm-sidak", "simes-hochberg", "hommel",
    "fdr_bh", "fdr_by", "fdr_tsbh", "fdr_tsbky", "fdr_gbs",
]  # fmt: skip
Cells = Literal["ci", "se", "coef"]
SimulationModel = Literal["homoscedastic", "quantile", "expectile"]
Noise = Literal["normal", "t"]
