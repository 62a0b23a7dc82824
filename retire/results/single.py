"""What every single fit has, penalised or not."""

from collections.abc import Callable
from typing import Any

import numpy as np

from retire._typing import Floats
from retire.base import ModelBase
from retire.results.storage import Storable
from retire.solvers.problem import Solution


class SingleFit(Storable):
    def __init__(self, model: ModelBase, solution: Solution) -> None:
        self.model = model
        self.nobs = model.nobs
        self._solution = solution
        self._statistics: dict[str, float] = {}

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: tau={self.tau:g}, {self.nobs} rows; see .summary()>"

    @property
    def tau(self) -> float:
        """The expectile level."""
        return self.model.tau

    @property
    def gamma(self) -> float:
        """The gamma that the fit used."""
        return self._solution.gamma

    @property
    def converged(self) -> bool:
        """Whether the optimality conditions hold within the tolerance and gamma has settled."""
        return self._solution.converged

    @property
    def n_iter(self) -> int:
        """The number of iterations."""
        return self._solution.n_iter

    @property
    def kkt_residual(self) -> float:
        """The largest violation of the optimality conditions, without units."""
        return self._solution.kkt_residual

    @property
    def fittedvalues(self) -> Any:
        """The fitted expectiles, or None once the data is removed."""
        return self.predict() if self.model._has_data else None

    @property
    def resid(self) -> Any:
        """The response minus the fitted values, or None once the data is removed."""
        if not self.model._has_data:
            return None
        resid = self.model.endog - self.model.exog @ self._solution.params
        if self._solution.exact:
            rows = self.model._rows_in_use
            resid[slice(None) if rows is None else rows] = 0
        return self.model._by_row(resid)

    @property
    def clipped_fraction(self) -> float:
        """The (weighted) share of residuals beyond gamma."""
        return self._share("clipped", lambda resid: np.abs(resid) > self.gamma)

    @property
    def share_below(self) -> float:
        """The (weighted) share of rows below the fit: the quantile level of this expectile."""
        return self._share("below", lambda resid: resid < 0)

    def _share(self, name: str, condition: Callable[[Floats], Any]) -> float:
        if name not in self._statistics:
            problem = self.model._problem()
            exact = self._solution.exact
            share = 0.0 if exact else problem.mean(condition(problem.resid(self._solution.params)))
            self._statistics[name] = share
        return self._statistics[name]

    def predict(self, exog: Any = None, transform: bool = True) -> Any:
        """Predict the conditional expectile.

        Parameters
        ----------
        exog : frame, dict or array, optional
            New data, by default the model's own. A frame's columns are matched by name.
        transform : bool, default True
            For a formula model, whether ``exog`` holds the variables, or is a design matrix.

        Returns
        -------
        Series or ndarray
            A value for every row, NaN where an input is missing.
        """
        return self.model._predict(self._solution.params, exog, transform)

    def remove_data(self) -> None:
        """Drop everything that has a value per row. Estimates, summaries and predictions remain."""
        self._release(self.model._without_data())  # other results may share the original

    def _release(self, bare_model: ModelBase) -> None:
        self._statistics.update(clipped=self.clipped_fraction, below=self.share_below)
        self.model = bare_model
