"""The folds on which a distribution is calibrated."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from retire import checks
from retire._typing import Indices, Split
from retire.data.dataset import Dataset
from retire.design.problem import Problem
from retire.options import rows

_FEWEST_ROWS = 4
_FEW_ROWS, _FOLDS_IF_FEW, _FOLDS = 1000, 10, 5
_ROWS_PER_COLUMN = 500  # from which a row barely moves its own curves


@dataclass(frozen=True)
class Calibrating:
    """Each row's fold, and any `units` that folds keep whole. Unless it `refits`, the whole
    sample's curves serve for every fold."""

    folds: Indices
    units: Indices | None
    refits: bool
    scheme: str

    @property
    def is_dependent(self) -> bool:
        return self.units is not None

    @property
    def splits(self) -> list[Split]:
        return [(None, np.flatnonzero(self.folds == k)) for k in range(self.folds.max() + 1)]


def calibrating(
    groups: Any, time: Any, random_state: Any, data: Dataset, problem: Problem
) -> Calibrating:
    n, generator = problem.n, checks.generator(random_state)
    if n < _FEWEST_ROWS:
        raise ValueError(f"fit_distribution needs at least {_FEWEST_ROWS} rows, and has {n}.")
    count = _FOLDS_IF_FEW if n <= _FEW_ROWS else _FOLDS
    if groups is None and time is None:
        if (
            n >= _ROWS_PER_COLUMN * problem.p
            and 1 / (problem.shares @ problem.shares) >= _ROWS_PER_COLUMN * problem.p
        ):
            return Calibrating(generator.integers(count, size=n), None, False, "the fitted rows")
        count = min(count, n)
        return Calibrating(generator.permutation(n) % count, None, True, f"{count} folds of rows")
    if groups is not None and time is not None:
        raise ValueError(
            "fit_distribution takes groups or time, not both. Pass groups to predict for new "
            "clusters, or time to predict other periods."
        )
    if time is None:
        units, *more = rows.groups(groups, data, problem)
        if more:
            raise ValueError("fit_distribution takes one set of groups.")
    else:
        units = rows.ranks("time", time, data, problem)
    total = int(units.max()) + 1
    if total < 2:
        raise ValueError("time has a single period, and the calibration needs at least two.")
    count = min(count, total)
    if time is None:
        return Calibrating(
            (generator.permutation(total) % count)[units], units, True, f"{count} folds of clusters"
        )
    return Calibrating(units * count // total, units, True, f"{count} blocks of time")
