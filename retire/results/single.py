"""What every single fit has, penalised or not."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from retire._typing import Floats, Indices
from retire.base import ModelBase
from retire.gamma import Clipping
from retire.solvers.problem import Problem, Solution
from retire.storage.files import Storable


class SingleFit(Storable):
    _digest: bytes | None = None

    def __init__(self, model: ModelBase, solution: Solution) -> None:
        self.model = model
        self.nobs = model.nobs
        self._solution, self._digest = solution, model._digest()
        self._statistics: dict[str, Any] = {}

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: tau={self.tau:g}, {self.nobs} rows; see .summary()>"

    def _problem(self) -> Problem:
        problem = self.model._problem()
        if self._digest not in (None, self.model._digest()):
            raise ValueError(
                "exog has been changed in place since this fit, which shares it. Fit again, or "
                "give the model a copy."
            )
        return problem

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
        resid = self.model.endog - self._problem().exog @ self._solution.params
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

    @property
    def clipping_bias(self) -> float:
        """The shift that clipping the genuine tail causes, in standard errors.

        It is the shift of the fit's level. :meth:`sensitivity` gives each term's.
        """
        return np.nan if self._clipping is None else self._clipping.bias

    @property
    def n_outliers(self) -> int | None:
        """The number of :attr:`outliers`. It outlives ``remove_data``."""
        return None if self._clipping is None else self._clipping.n_outliers

    @property
    def outliers(self) -> pd.Index | Indices | None:
        """The clipped rows beyond a gap in the residuals: labels, or positions for arrays.

        None once the data is removed.
        """
        if not self.model._has_data:
            return None
        problem, clipping = self._problem(), self._clipping
        assert clipping is not None
        beyond = np.flatnonzero(np.abs(problem.resid(self._solution.params)) > clipping.bound)
        return self.model._dataset.rows.labels_at(problem.positions(beyond))

    @property
    def _clipping(self) -> Clipping | None:
        """None only for a result that an early release saved without its data."""
        solution = self._solution
        if solution.clipping is None and self.model._has_data:
            problem = self._problem()
            resid = problem.resid(solution.params) * (not solution.exact)
            self._solution = replace(solution, clipping=problem.clipping(resid, solution.gamma))
        return self._solution.clipping

    def sensitivity(self) -> pd.DataFrame:
        """Compare each coefficient with that of plain expectile regression.

        Returns
        -------
        DataFrame
            By term: ``coef``; ``expectile``, the same fit at an infinite gamma; and ``shift``, the
            first minus the second in this fit's standard errors. A penalised fit has none, so its
            ``shift`` is NaN.
        """
        coef, plain = self._solution.params, self._unclipped_params()
        errors = np.asarray(getattr(self, "bse", np.nan))
        with np.errstate(divide="ignore", invalid="ignore"):
            shift = np.zeros(len(coef)) if self._solution.exact else (coef - plain) / errors
        columns = {"coef": coef, "expectile": plain, "shift": shift}
        return pd.DataFrame(columns, pd.Index(self.model.exog_names), copy=True)

    def _unclipped_params(self) -> Floats:
        raise NotImplementedError

    def _share(self, name: str, condition: Callable[[Floats], Any]) -> float:
        if name not in self._statistics:
            problem = self._problem()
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
        if exog is None:
            self._problem()
        return self.model._predict(self._solution.params, exog, transform)

    def remove_data(self) -> None:
        """Drop everything that has a value per row. Estimates, summaries and predictions remain."""
        self._release(self.model._without_data())  # other results may share the original

    def _release(self, bare_model: ModelBase) -> None:
        self._solution = replace(self._solution, clipping=self._clipping)
        self._statistics.update(clipped=self.clipped_fraction, below=self.share_below)
        self.model = bare_model
