"""What every single fit has, penalised or not."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd

from retire import checks
from retire._typing import Floats, Indices
from retire.data.types import Factors, Frame, Vector
from retire.design.problem import Problem
from retire.objective.gamma import Clipping, OutlierRule
from retire.results.tidy import tidy_frame
from retire.solvers.solution import Solution
from retire.specification import Specification
from retire.storage.files import Storable

SAVED = {
    "model": "model",
    "nobs": "nobs",
    "solution": "solution",
    "statistics": "_statistics",
    "digest": "_digest",
}


class Lacking(AttributeError, ValueError):
    """A refusal that `hasattr` still understands."""


class Explaining:
    """Says where to find what a result lacks, if another kind of result has it."""

    def _lacks(self, name: str) -> str | None:
        raise NotImplementedError

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> NoReturn:
            if name[0] != "_" and (why := self._lacks(name)):
                raise Lacking(why[0].upper() + why[1:])
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")


class BaseResults(Storable):
    _digest: bytes | None = None  # absent from format 1

    def __init__(
        self, model: Specification, solution: Solution, digest: bytes | None = None
    ) -> None:
        self.model = model
        self.nobs = model.nobs
        self.solution, self._digest = solution, digest or model.dataset.digest()
        self._statistics: dict[str, Any] = {}

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: tau={self.tau:g}, {self.nobs} rows; see .summary()>"

    def check_data(self) -> None:
        """Raise an error if the fit's rows were removed, or edited in place."""
        self.model.dataset.require_rows()
        if self._digest not in (None, self.model.dataset.digest()):
            raise ValueError(
                "exog has been changed in place since this fit, which shares it. Fit again, or "
                "give the model a copy."
            )

    def _problem(self) -> Problem:
        self.check_data()
        return self.model.problem()

    @property
    def tau(self) -> float:
        """Which expectile was fitted, in (0, 1)."""
        return self.model.tau

    @property
    def gamma(self) -> float:
        """The gamma that the fit used."""
        return self.solution.gamma

    @property
    def converged(self) -> bool:
        """Whether the optimality conditions hold within the tolerance and gamma has settled."""
        return self.solution.converged

    @property
    def n_iter(self) -> int:
        """The number of iterations."""
        return self.solution.n_iter

    @property
    def kkt_residual(self) -> float:
        """The largest violation of the optimality conditions, without units."""
        return self.solution.kkt_residual

    @property
    def fixed_effects(self) -> dict[Hashable, pd.Series]:
        """Each absorbed factor's effects, by level. It is empty if there are none.

        The first factor's hold the constant. A later factor's first level is zero, in each
        connected set of levels.
        """
        absorbed, effects = self.model.dataset.absorbed, self.solution.effects
        return {} if absorbed is None or effects is None else absorbed.by_level(effects)

    @property
    def fittedvalues(self) -> Vector | None:
        """The fitted expectiles, or None once the data is removed."""
        return self.predict() if self.model.dataset.has_data else None

    @property
    def resid(self) -> Vector | None:
        """The response minus the fitted values, or None once the data is removed."""
        if not self.model.dataset.has_data:
            return None
        self.check_data()
        solution = self.solution
        return self.model.dataset.resid(solution.params, solution.effects, solution.exact)

    @property
    def clipped_fraction(self) -> float:
        """The (weighted) share of residuals beyond gamma."""
        return self._share("clipped")

    @property
    def share_below(self) -> float:
        """The (weighted) share of rows below the fit: the quantile level of this expectile."""
        return self._share("below")

    @property
    def clipping_bias(self) -> float:
        """The largest shift of a coefficient from clipping the genuine tail, in standard errors.

        For a penalised fit it is the shift of the fit's overall height. It leaves out the outliers,
        which :meth:`sensitivity` includes.
        """
        return np.nan if self._clipping is None else self._clipping.bias

    @property
    def n_outliers(self) -> int | None:
        """The number of :attr:`outliers`. It outlives ``remove_data``."""
        return None if self._clipping is None else self._clipping.n_outliers

    @property
    def outliers(self) -> pd.Index | Indices | None:
        """The rows whose residuals lie beyond a wide gap: labels, or positions for arrays.

        An unpenalised fit judges them at tau = 0.5, where a gross value cannot pull the fit to
        itself. None once the data is removed.
        """
        if not self.model.dataset.has_data:
            return None
        clipping = self._clipping
        assert clipping is not None
        problem, solution, rows = self._problem(), self.solution, np.empty(0, np.intp)
        if clipping.n_outliers:
            own = OutlierRule(solution.params, solution.effects, clipping.bound)
            rows = problem.outliers(clipping.rule or own)
        return self.model.dataset.labels_at(rows)

    @property
    def _clipping(self) -> Clipping | None:
        """None only for a result that an early release saved without its data."""
        solution = self.solution
        if solution.clipping is None and self.model.dataset.has_rows:
            problem = self._problem()
            resid = problem.resid(solution.params) * (not solution.exact)
            self.solution = replace(
                solution, clipping=Clipping.of(problem.loss, solution.gamma, resid, problem.shares)
            )
        return self.solution.clipping

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the coefficients, with a row for each.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the intervals' confidence level.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_error``, ``statistic``, ``p_value``, ``conf_low`` and
            ``conf_high``, indexed by term. A penalised fit has only estimates, unless it was
            refitted.
        """
        checks.number("alpha", alpha, 0, 1)
        return tidy_frame(self.model.exog_names, self.solution.params, *self._inference(alpha))

    def _inference(self: Any, alpha: float) -> list[Any]:
        return (
            [self.bse, self.tvalues, self.pvalues, self.conf_int(alpha)]
            if hasattr(self, "bse")
            else []
        )

    def sensitivity(self) -> pd.DataFrame:
        """Compare each coefficient with that of plain expectile regression.

        Returns
        -------
        DataFrame
            By term: ``coef``; ``expectile``, the same fit at an infinite gamma; and ``shift``, the
            first minus the second in this fit's standard errors. A penalised fit has none, so its
            ``shift`` is NaN.
        """
        coef, plain = self.solution.params, self._unclipped_params()
        errors = np.asarray(getattr(self, "bse", np.nan))
        with np.errstate(divide="ignore", invalid="ignore"):
            shift = np.zeros(len(coef)) if self.solution.exact else (coef - plain) / errors
        columns = {"coef": coef, "expectile": plain, "shift": shift}
        return pd.DataFrame(columns, pd.Index(self.model.exog_names), copy=True)

    def _unclipped_params(self) -> Floats:
        raise NotImplementedError

    def _found(self, name: str, find: Callable[[], Any]) -> Any:
        """A statistic that is worked out once, and saved with the result."""
        if name not in self._statistics:
            self._statistics[name] = find()
        return self._statistics[name]

    def _share(self, name: str) -> float:
        if name not in self._statistics:
            problem, fit, shares = self._problem(), self.solution, [0.0, 0.0]
            if not fit.exact:
                shares = problem.shares_at(fit.params, fit.effects, fit.gamma)
            self._statistics = (
                dict(zip(("below", "clipped"), shares, strict=True)) | self._statistics
            )
        return float(self._statistics[name])

    def predict(
        self, exog: Frame | None = None, transform: bool = True, *, absorb: Factors | None = None
    ) -> Vector:
        """Predict the conditional expectile.

        Parameters
        ----------
        exog : frame, dict or array, optional
            New data, by default the model's own. A frame's columns are matched by name.
        transform : bool, default True
            For a formula model, whether ``exog`` holds the variables, or is a design matrix.
        absorb : array_like or frame, optional
            The new rows' labels for the absorbed factors, unless ``exog`` has such columns.

        Returns
        -------
        Series or ndarray
            A value for every row, NaN where an input is missing. For Dask data it is lazy.
        """
        if exog is None:
            self.check_data()
        params, effects = self.solution.params, self.solution.effects
        return self.model.dataset.predict(params, exog, transform, effects=effects, absorb=absorb)

    def remove_data(self) -> None:
        """Drop everything that has a value per row. Estimates, summaries and predictions remain."""
        self.release_data(self.model.without_data())  # other results may share the original

    def release_data(self, bare_model: Specification) -> None:
        """Drop the data as ``remove_data`` does, for results that share one model.

        Parameters
        ----------
        bare_model : RetireModel
            The model to keep, which holds no rows.
        """
        self.solution = replace(self.solution, clipping=self._clipping)
        self._statistics.update(clipped=self.clipped_fraction, below=self.share_below)
        self.model = bare_model
