"""Penalised fits along a grid of alphas."""

import copy
from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import pandas as pd

from retire import checks
from retire._typing import Floats, Indices, InformationCriterion
from retire.data.types import Factors, Frame, Matrix
from retire.design.problem import Problem
from retire.estimation import penalized, selection
from retire.objective.penalties import Penalty
from retire.report import plots, summary
from retire.results.common import Explaining
from retire.results.fit import RetireResults
from retire.results.regularized import RegularizedResults
from retire.solvers.solution import Stopping
from retire.solvers.walk import PenalizedSolution
from retire.specification import Specification
from retire.storage.files import Storable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class RegularizationPath(Storable, Explaining, tag="path"):
    """Penalised fits at descending alphas.

    Attributes
    ----------
    alphas : ndarray
        The grid.
    gammas, converged, kkt_residuals, n_iter : ndarray
        Each fit's gamma, verdict, KKT residual and iterations.
    stopped_early : bool
        Whether the default grid ended because the fit saturated.

    Examples
    --------
    >>> import retire
    >>> X, y, _ = retire.datasets.make_sparse_regression(200, 30, random_state=0)
    >>> model = retire.RetireModel(y, X, tau=0.8)
    >>> path = model.fit_path()
    >>> len(path.select("bic").active)
    11
    """

    _saved: ClassVar = {
        "model": "model",
        "tau": "tau",
        "nobs": "nobs",
        "fits": "_fits",
        "penalty": "penalty_settings",
        "stopping": "_stopping",
        "stopped_early": "stopped_early",
        "criteria": "_criteria",
        "alphas": "alphas",
        "gammas": "gammas",
        "converged": "converged",
        "kkt_residuals": "kkt_residuals",
        "n_iter": "n_iter",
    }

    def __init__(
        self,
        model: Specification,
        solutions: Sequence[PenalizedSolution],
        penalty: Penalty,
        stopping: Stopping,
        stopped_early: bool,
    ) -> None:
        self.model, self.tau, self.nobs = model, model.tau, model.nobs
        digest = model.dataset.digest()
        self._fits = [RegularizedResults(model, each, penalty, digest=digest) for each in solutions]
        self.penalty_settings, self._stopping, self.stopped_early = penalty, stopping, stopped_early
        self._criteria: dict[str, Floats] = {}
        self.alphas = np.array([solution.alpha for solution in solutions])
        self.gammas = np.array([solution.gamma for solution in solutions])
        self.converged = np.array([solution.converged for solution in solutions])
        self.kkt_residuals = np.array([solution.kkt_residual for solution in solutions])
        self.n_iter = np.array([solution.n_iter for solution in solutions])

    def _lacks(self, name: str) -> str | None:
        if hasattr(RegularizedResults, name) or hasattr(RetireResults, name):
            return f"`{name}` belongs to one fit. Pick one by path.at(alpha) or path.select()."
        return None

    def __len__(self) -> int:
        return len(self._fits)

    def __repr__(self) -> str:
        early = ", stopped early at a saturated fit" if self.stopped_early else ""
        return (
            f"<RegularizationPath: {self.penalty_settings.name}, {len(self)} alphas from "
            f"{self.alphas[0]:.4g} to {self.alphas[-1]:.4g}{early}>"
        )

    def _problem(self) -> Problem:
        self._fits[0].check_data()
        return self.model.problem().with_objective(penalty=self.penalty_settings)

    @property
    def _index(self) -> pd.Index:
        return pd.Index(self.alphas, name="alpha")

    @property
    def _matrix(self) -> Floats:
        return np.array([fit.solution.params for fit in self._fits])

    @property
    def params(self) -> Matrix:
        """The coefficients: a row per alpha, a column per term."""
        return self.model.dataset.by_term(self._matrix.T, self._index).T

    @property
    def n_active(self) -> Indices:
        """The number of non-zero coefficients at each alpha."""
        return np.count_nonzero(self._matrix, axis=1)

    @property
    def group_norms(self) -> pd.DataFrame | None:
        """With ``penalty_groups``, each fit's ``group_norms``: a row per alpha."""
        labels = self.penalty_settings.groups
        if labels is None:
            return None
        if self.model.dataset.has_data:
            found = penalized.group_norms(self._problem(), self._matrix)
            for fit, norms in zip(self._fits, found, strict=True):
                fit.set_group_norms(norms)
        return pd.DataFrame([fit.group_norms for fit in self._fits], self._index)

    def at(self, alpha: float) -> RegularizedResults:
        """Return the fit at one alpha. Off the grid it is fitted exactly, never interpolated.

        Parameters
        ----------
        alpha : float
            The penalty's strength.

        Returns
        -------
        RegularizedResults
            The fit.
        """
        alpha = checks.number("alpha", alpha, 0, closed=True)
        matches = np.flatnonzero(np.isclose(self.alphas, alpha, rtol=1e-12, atol=0))
        if len(matches):
            return copy.copy(self._fits[matches[0]])
        solution = penalized.fit(self._problem(), self._stopping, alpha)
        return RegularizedResults(self.model, solution, self.penalty_settings)

    def information_criterion(self, criterion: InformationCriterion = "bic") -> Floats:
        """Return ``n log(mean loss) + price * (non-zero coefficients)`` at each alpha.

        Parameters
        ----------
        criterion : {"aic", "bic", "hbic"}, default "bic"
            The price of a term is 2, log(n), or log(log n) log(max(p, n)). Use "hbic" when
            there are about as many columns as rows, or more: the other two then favour the
            largest model.

        Returns
        -------
        ndarray
            A value for each alpha. Smaller is better.
        """
        checks.choice("criterion", criterion, selection.INFORMATION_CRITERIA)
        if criterion not in self._criteria:
            path = [fit.penalized for fit in self._fits]
            values = penalized.information_criterion(self._problem(), path, criterion)
            self._criteria[criterion] = values
        return self._criteria[criterion].copy()

    def select(self, criterion: InformationCriterion = "bic") -> RegularizedResults:
        """Choose the fit with the smallest information criterion.

        Parameters
        ----------
        criterion : {"aic", "bic", "hbic"}, default "bic"
            The price of a term is 2, log(n), or log(log n) log(max(p, n)). Use "hbic" when
            there are about as many columns as rows, or more: the other two then favour the
            largest model.

        Returns
        -------
        RegularizedResults
            The chosen fit.
        """
        return self.at(self.alphas[np.argmin(self.information_criterion(criterion))])

    def predict(
        self, exog: Frame | None = None, transform: bool = True, *, absorb: Factors | None = None
    ) -> Matrix:
        """Predict the conditional expectile at each alpha.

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
        DataFrame or ndarray
            A row for each row of the data, and a column for each alpha.
        """
        if exog is None:
            self._fits[0].check_data()
        each = [fit.solution.effects for fit in self._fits if fit.solution.effects is not None]
        effects = np.column_stack(each) if each else None
        return self.model.dataset.predict(
            self._matrix.T, exog, transform, self._index, effects=effects, absorb=absorb
        )

    def plot(self, ax: "Axes | None" = None, n_labels: int = 10) -> "Figure":
        """Draw the slopes against alpha, or with ``penalty_groups`` each group's norm.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default, in a new figure.
        n_labels : int, default 10
            How many of the first terms to enter are named.

        Returns
        -------
        matplotlib.figure.Figure
            The figure drawn in.
        """
        if (norms := self.group_norms) is not None:
            label = "standard deviation of the fitted part"
            return plots.path(self.alphas, norms.to_numpy(), list(norms), n_labels, ax, label)
        slopes = [j for j in range(len(self.model.exog_names)) if j != self.model.dataset.constant]
        names = [self.model.exog_names[j] for j in slopes]
        return plots.path(self.alphas, self._matrix[:, slopes], names, n_labels, ax, "coefficient")

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the coefficients, with a row for each penalty and term.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the intervals' confidence level.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_error``, ``statistic``, ``p_value``, ``conf_low`` and
            ``conf_high``, indexed by the penalty's alpha and term. All but the estimates are
            NaN.
        """
        return pd.concat([fit.tidy(alpha) for fit in self._fits], keys=self.alphas, names=["alpha"])

    def summary(self) -> summary.Summary:
        """List each alpha with its number of terms, gamma and convergence."""
        return summary.of_path(self)

    def remove_data(self) -> None:
        """Drop everything that has a value per row. The grid's fits and predictions remain."""
        _ = self.group_norms
        for criterion in selection.INFORMATION_CRITERIA:
            self.information_criterion(criterion)
        self.model = self.model.without_data()
        self._fits = [copy.copy(fit) for fit in self._fits]
        for fit in self._fits:
            fit.release_data(self.model)
