"""Driscoll and Kraay's errors: Newey and West's, on each period's sum over the units."""

import numpy as np

from retire._typing import Indices
from retire.inference.covariance.base import CovarianceSpec, Keywords
from retire.inference.covariance.hac import lag_weights
from retire.inference.covariance.hac_panel import PanelHAC, corrections


class DriscollKraay(PanelHAC):
    def spec(self, name: str, given: Keywords) -> CovarianceSpec:
        """The periods are its groups. Any that the user gives play no part, as in statsmodels."""
        periods = given.periods()
        if periods is None or periods.max() == 0:
            raise ValueError(
                f"cov_type={name!r} needs cov_kwds={{'time': labels or a column name}}, with at "
                "least two periods."
            )
        weights = lag_weights(name, given)
        return CovarianceSpec(
            name, (periods,), weights, periods=periods, **corrections(given, "cluster")
        )

    def describe(self, spec: CovarianceSpec) -> str:
        assert spec.lag_weights is not None
        return (
            "Standard errors are Driscoll and Kraay's, robust to correlation across units and over "
            f"{len(spec.lag_weights) - 1} lags of {spec.n_groups[0]} periods."
        )

    def _units(self, spec: CovarianceSpec) -> Indices:
        return np.zeros_like(spec.groups[0])


TYPE = DriscollKraay()
