"""What a fit reports of its smooth terms."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from retire import checks, limits
from retire._typing import Floats
from retire.data.formula.variables import days_of, times_of
from retire.data.frames import numeric_array
from retire.data.smooths import SmoothPart
from retire.inference import bands
from retire.inference.covariance.record import Covariance, critical_value
from retire.inference.smooths import null_test
from retire.report import curves
from retire.solvers.solution import Solution
from retire.specification import Specification

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_POINTS = {1: 200, 2: 40}  # along each variable, by their number
_COLUMNS = ["edf", "max_edf", "smoothing", "statistic", "df", "p_value", "k_too_small"]
_CROWDED = 0.8  # of a smooth's columns: with more degrees of freedom, the basis limits the curve


class SmoothTerms:
    model: Specification
    solution: Solution
    covariance: Covariance
    use_t: Any

    def _own(self, part: SmoothPart) -> tuple[Floats, Floats]:
        at = part.columns
        return self.solution.params[at], self.covariance.matrix[np.ix_(at, at)]

    @property
    def smooths(self) -> pd.DataFrame:
        """A row for each smooth, or for each level of its ``by`` factor.

        ``edf`` are its effective degrees of freedom: 1 for a straight line, and at most
        ``max_edf``. Passing ``smoothing`` to ``s()``, with ``adaptive=True``, gives the same curve.
        ``statistic``, ``df`` and ``p_value`` test that the curve is zero. ``k_too_small`` says that
        a larger k may fit better.
        """
        rows, found, parts = [], self.solution.smoothing, self.model.dataset.smooths
        df = self.covariance.df_resid if self.use_t else None
        for part in parts:
            assert found is not None
            spline, values = part.spline, found.values[part.places].tolist()
            edf, rank = (float(each[part.columns].sum()) for each in (found.edf, found.rank))
            is_chosen = np.isnan(spline.roughness.given).any() and self.solution.has_noise
            rows.append(
                [
                    max(edf, 0.0),
                    spline.width,
                    tuple(values) if values[1:] else values[0],
                    *null_test(*self._own(part), spline.metric, rank, df),
                    bool(is_chosen and spline.is_cut and edf > _CROWDED * spline.width),
                ]
            )
        return pd.DataFrame(rows, pd.Index([part.label for part in parts], name="term"), _COLUMNS)

    def _parts(self, term: str | None) -> list[SmoothPart]:
        parts = self.model.dataset.smooths
        if not parts:
            raise ValueError("The model has no smooth. Write one as in 'y ~ s(x)'.")
        for names in (
            lambda part: (None, part.term, part.label),
            lambda part: (own := ", ".join(part.smooth.variables), f"s({own})"),
        ):
            if found := [part for part in parts if term in names(part)]:
                return found
        known = checks.listing(dict.fromkeys(part.term for part in parts))
        raise ValueError(f"term={term!r} is not a smooth. The model has {known}.")

    def partial_effect(
        self,
        term: str | None = None,
        at: Any = None,
        alpha: float = 0.05,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """Return a smooth's curve with its band. The curve averages zero over the fitted rows.

        Parameters
        ----------
        term : str, optional
            The smooth, such as ``"s(age)"`` or just ``"age"``. It is needed if there are several.
        at : array_like, optional
            The values at which to give it, with two columns for a surface. By default, an even
            grid over the fitted range.
        alpha : float, default 0.05
            One minus the band's confidence level.
        simultaneous : bool, default False
            Widen each curve's band, so that it covers at all those values at once.

        Returns
        -------
        DataFrame
            The variables, any ``by`` factor's level, ``effect``, ``std_error``, ``lower`` and
            ``upper``. With a numeric ``by``, the effect is that variable's slope.
        """
        parts = self._parts(term)
        if len(terms := dict.fromkeys(part.term for part in parts)) > 1:
            raise ValueError(f"term must name one smooth, of {checks.listing(terms)}.")
        frames = []
        for part in parts:
            values, effect = self._effect(part, at, alpha, simultaneous)
            known = dict(zip(part.smooth.variables, values, strict=True))
            if part.smooth.levels is not None:
                known[str(part.smooth.by)] = part.smooth.levels[part.spline.level or 0]
            frames.append(pd.concat([pd.DataFrame(known), effect], axis=1))
        return pd.concat(frames, ignore_index=True)

    def _effect(
        self, part: SmoothPart, at: Any, alpha: float, simultaneous: bool
    ) -> tuple[list[Any], pd.DataFrame]:
        values = _grid(part) if at is None else _given(part, at)
        limits.check_memory(3 * len(values[0]) * part.spline.width, "at", "Pass fewer values.")
        (coef, cov), rows = self._own(part), part.spline.columns(values).toarray()
        df: Any = None
        if self.use_t:
            whole = np.zeros((len(rows), len(self.solution.params)))
            whole[:, part.columns] = rows
            df = self.covariance.df_of(whole)
        alpha = checks.number("alpha", alpha, 0, 1)
        if checks.flag("simultaneous", simultaneous):
            alpha = bands.alpha_along(
                rows, cov, None if df is None else float(np.median(df)), alpha
            )
        effect, errors = rows @ coef, np.sqrt(np.einsum("ij,ij->i", rows @ cov, rows).clip(0))
        margins = critical_value(alpha, df) * errors
        columns = {"effect": effect, "std_error": errors}
        pairs = zip(values, part.time_types, strict=False)
        return [own if kind is None else times_of(own, kind) for own, kind in pairs], pd.DataFrame(
            {**columns, "lower": effect - margins, "upper": effect + margins}
        )

    def plot_smooths(
        self,
        term: str | None = None,
        alpha: float = 0.05,
        simultaneous: bool = False,
        ax: "Axes | list[Axes] | None" = None,
    ) -> "Figure":
        """Draw each smooth's :meth:`partial_effect` with its band, or a surface's contours.

        Parameters
        ----------
        term : str, optional
            The one smooth to draw. By default, all.
        alpha : float, default 0.05
            One minus the bands' confidence level.
        simultaneous : bool, default False
            Widen each band, so that it covers the whole curve at once.
        ax : Axes or list of Axes, optional
            One for each panel.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, with a panel for each smooth. The curves of a ``by`` factor share one.
        """
        effects = [
            (part, *self._effect(part, None, alpha, simultaneous)) for part in self._parts(term)
        ]
        return curves.smooths(effects, self.smooths.edf, ax)


def _grid(part: SmoothPart) -> list[Floats]:
    axes = part.spline.axes
    lines = [np.linspace(axis.low, axis.high, _POINTS[len(axes)]) for axis in axes]
    return [each.ravel() for each in np.meshgrid(*lines, indexing="ij")]


def _given(part: SmoothPart, at: Any) -> list[Floats]:
    frame, names = pd.DataFrame([at] if np.isscalar(at) else at), part.smooth.variables
    frame = frame[names] if set(names) <= set(frame.columns) else frame
    if frame.shape[1] != len(names) or frame.isna().any(axis=None):
        raise ValueError(f"at needs values of {checks.listing(names)}, with none missing.")
    return [
        np.array(numeric_array(own if kind is None else days_of(own.astype(kind)), "at"))
        for (_, own), kind in zip(frame.items(), part.time_types, strict=False)
    ]
