"""The frame that every result's `tidy` returns."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

COLUMNS = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]


def tidy_frame(names: Sequence[Hashable], *columns: Any) -> pd.DataFrame:
    """The first of the `COLUMNS` are given, and the others are NaN."""
    given, values = np.column_stack(columns), np.full((len(names), len(COLUMNS)), np.nan)
    values[:, : given.shape[1]] = given
    return pd.DataFrame(values, pd.Index(names, name="term", tupleize_cols=False), COLUMNS)
