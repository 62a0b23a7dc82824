"""The record of a cross-validation."""

from typing import TYPE_CHECKING, ClassVar

import pandas as pd

from retire.estimation.selection import Curve
from retire.report import plots
from retire.storage.files import Storable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class CrossValidation(Storable, tag="cross-validation"):
    """The held-out loss along a grid of alphas.

    Attributes
    ----------
    alphas : ndarray
        The grid, descending.
    mean, std_error : ndarray
        The held-out loss at each alpha, and its standard error over folds.
    fold_losses : ndarray
        The loss with a row per fold.
    alpha_min, alpha_1se : float
        The best alpha, and the largest within one standard error of it.
    criterion, rule : str
        The loss that was measured, and the rule that chose alpha.
    gamma : float
        The one gamma at which the loss is measured.
    n_folds : int
        The number of folds.
    stopped_early : bool
        Whether the default grid ended where a fit saturated.

    Examples
    --------
    >>> import retire
    >>> X, y, _ = retire.datasets.make_sparse_regression(200, 30, random_state=0)
    >>> model = retire.RetireModel(y, X, tau=0.8)
    >>> cv = model.fit_cv().cv
    >>> print(f"{cv.alpha_min:.2f}, {cv.alpha_1se:.2f}")
    0.11, 0.13
    """

    _saved: ClassVar = {
        "alphas": "alphas",
        "mean": "mean",
        "std_error": "std_error",
        "fold_losses": "fold_losses",
        "n_folds": "n_folds",
        "alpha_min": "alpha_min",
        "alpha_1se": "alpha_1se",
        "criterion": "criterion",
        "rule": "rule",
        "gamma": "gamma",
        "stopped_early": "stopped_early",
    }

    def __init__(self, curve: Curve, criterion: str, rule: str, stopped_early: bool) -> None:
        self.alphas, self.mean, self.std_error = curve.alphas, curve.mean, curve.std_error
        self.fold_losses, self.n_folds = curve.fold_losses, len(curve.fold_losses)
        self.alpha_min = float(curve.alphas[curve.index("min")])
        self.alpha_1se = float(curve.alphas[curve.index("1se")])
        self.criterion, self.rule, self.gamma = criterion, rule, curve.gamma
        self.stopped_early = stopped_early

    def __repr__(self) -> str:
        return (
            f"<CrossValidation: {self.n_folds} folds, {len(self.alphas)} alphas, "
            f"alpha_min={self.alpha_min:.4g}, alpha_1se={self.alpha_1se:.4g}>"
        )

    def to_frame(self) -> pd.DataFrame:
        """The curve and its standard errors, indexed by alpha."""
        index = pd.Index(self.alphas, name="alpha")
        return pd.DataFrame({"mean": self.mean, "std_error": self.std_error}, index)

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draw the held-out loss against alpha, and mark both rules' choices.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure drawn in.
        """
        return plots.cv_curve(self, ax)
