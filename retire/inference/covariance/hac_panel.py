"""Newey and West's errors within each unit of a panel. Units are independent."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from retire import checks, limits
from retire._typing import Floats, Indices
from retire.design.interface import Design, RowSums, RowValues
from retire.inference import sandwich
from retire.inference.covariance.base import CovarianceSpec, Keywords
from retire.inference.covariance.hac import HAC, lag_weights


def corrections(given: Keywords, default: str) -> dict[str, Any]:
    """`use_correction` takes statsmodels' values."""
    chosen = given.get("use_correction")
    if not isinstance(chosen, str):
        chosen = default if given.flag("use_correction", True) else ""
    else:
        checks.choice(
            "use_correction (if not True or False)", chosen, ("hac", "cluster", "c", "clu")
        )
    return {
        "use_correction": bool(chosen),
        "by_clusters": chosen.startswith("c"),
        "df_correction": given.flag("df_correction", True),
    }


def _positions(units: Indices) -> Indices:
    """Each row's place in its unit, in the data's order."""
    counts, places = np.bincount(units), np.empty(len(units), np.intp)
    places[np.argsort(units, kind="stable")] = np.arange(len(units))
    return places - (np.cumsum(counts) - counts)[units]


class PanelHAC(HAC):
    keywords: ClassVar[tuple[str, ...]] = ("time", "groups", *HAC.keywords, "df_correction")

    def spec(self, name: str, given: Keywords) -> CovarianceSpec:
        periods = given.periods()
        if periods is None or given.has_effects or given.get("groups") is not None:
            units, *more = given.units()
            if more:
                raise ValueError(f"cov_type={name!r} takes one set of groups: the panel's units.")
        else:  # as in statsmodels, a unit ends where time goes back
            units = np.r_[0, np.cumsum(np.diff(periods) < 0)]
            if units[-1] == 0 or (np.diff(periods) == 0).any():
                raise ValueError(
                    f"cov_type={name!r} needs cov_kwds={{'groups': the panel's units}}, unless the "
                    "rows are sorted by unit and then by time."
                )
        periods = _positions(units) if periods is None else periods
        return CovarianceSpec(
            name, (units,), lag_weights(name, given), periods=periods, **corrections(given, "hac")
        )

    def describe(self, spec: CovarianceSpec) -> str:
        return f"{super().describe(spec)[:-1]} within each of {spec.n_groups[0]} units."

    def _units(self, spec: CovarianceSpec) -> Indices:
        return spec.groups[0]

    def meat(
        self, design: Design, rows: RowSums, scores: Sequence[RowValues], spec: CovarianceSpec
    ) -> Floats:
        """A lag counts periods, so a gap in a unit's rows stays a gap."""
        assert spec.periods is not None and spec.lag_weights is not None
        weights = spec.lag_weights[: spec.periods.max() + 1]
        keys = self._units(spec) * (spec.periods.max() + len(weights)) + spec.periods
        cells, codes = np.unique(keys, return_inverse=True)
        by_cell = sparse.csc_matrix((np.ones(rows.n), codes, np.arange(rows.n + 1)))
        limits.check_memory(
            3 * rows.n * len(rows.basis.gram) * len(scores),
            f"cov_type={spec.cov_type!r}",
            "Use cov_type='cluster'.",
        )
        sums = by_cell @ sandwich.stacked(rows, scores, slice(None))
        total = weights[0] * (sums.T @ sums)
        for lag in range(1, len(weights)):
            earlier = np.searchsorted(cells, cells - lag)
            later = np.flatnonzero(cells[earlier] == cells - lag)
            cross = weights[lag] * (sums[later].T @ sums[earlier[later]])
            total += cross + cross.T
        if spec.by_clusters and spec.use_correction:
            count = spec.n_groups[0]
            return total * (count / (count - 1) * (design.n - 1) / design.df_resid)
        return total * self._correction(design, spec)


TYPE = PanelHAC()
