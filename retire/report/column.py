"""One column of a regression table: a fit's numbers and facts, whatever kind of fit it is."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from retire.report.markup import Figures, one_line
from retire.report.summary import absorbed_levels, collinear_notes, error_notes

_DEBIASED = ["coef", "std_err", "pvalue"]


@dataclass(frozen=True)
class Column:
    """`inference` holds each term's standard error, p-value and interval, and `facts` the footer.

    `cautions` gives the notes on those errors, for the terms shown.
    """

    params: dict[Hashable, float]
    inference: dict[Hashable, Any]
    facts: dict[str, str]
    cov_type: str = ""
    is_penalized: bool = False
    converged: bool = True
    notes: list[str] = field(default_factory=list)
    effects: dict[str, str] = field(default_factory=dict)  # each absorbed factor's count of levels
    cautions: Callable[[Mapping[Hashable, str]], list[str]] = lambda shown: []

    def terms(self) -> list[Hashable]:
        return [name for name, value in self.params.items() if value or not self.is_penalized]

    def cell(self, term: Hashable, cells: str, digits: int, stars: Sequence[float]) -> list[str]:
        """The term's line, and the line below it."""
        if term not in self.params:
            return ["", ""]
        if self.is_penalized and self.params[term] == 0:
            return [Figures("0"), ""]
        estimate = f"{self.params[term]:.{digits}f}"
        if term not in self.inference:
            return [Figures(estimate), ""]
        error, pvalue, low, high = self.inference[term]
        if self.converged:
            estimate += "*" * sum(pvalue < level for level in stars)
        if cells == "ci":
            estimate += f" ({low:.{digits}f}, {high:.{digits}f})"
        return [Figures(estimate), Figures(f"({error:.{digits}f})" if cells == "se" else "")]


def facts_of(fit: Any) -> dict[str, str]:
    facts = {"n": str(fit.nobs), "tau": f"{fit.tau:g}", "gamma": f"{fit.gamma:.6g}"}
    if getattr(fit, "bias_correction", False):
        facts["bias correction"] = fit.bias_correction
    if hasattr(fit, "alpha"):
        facts["alpha"] = "by column" if np.ndim(fit.alpha) else f"{fit.alpha:.4g}"
    return facts | {"response": one_line(fit.model.endog_names), "converged": str(fit.converged)}


def column_of(fit: Any, alpha: float) -> Column:
    if isinstance(fit, pd.DataFrame) and set(_DEBIASED) <= set(fit.columns):
        return _debiased(fit, alpha)
    if not (hasattr(fit, "clipped_fraction") and hasattr(fit, "params")):
        raise TypeError(
            f"table takes retire's fits and the frames of debias(), not {type(fit).__name__}. "
            "For a path, use at() or select(). To mix in other models, use statsmodels' "
            "summary_col."
        )
    names, is_penalized = fit.model.exog_names, hasattr(fit, "active")
    plain = getattr(fit, "refitted", None) if is_penalized else fit
    inference = {}
    if plain is not None:
        values = np.column_stack([fit.bse, fit.pvalues, fit.conf_int(alpha)])
        inference = dict(zip(names, values, strict=True))
    return Column(
        params=dict(zip(names, np.asarray(fit.params), strict=True)),
        inference=inference,
        facts=facts_of(fit),
        cov_type="" if plain is None else plain.cov_type,
        is_penalized=is_penalized,
        converged=fit.converged,
        notes=collinear_notes(fit.model),
        effects=absorbed_levels(fit.model),
        cautions=lambda shown: [] if plain is None else error_notes(plain, shown),
    )


def _debiased(frame: pd.DataFrame, alpha: float) -> Column:
    coef, error, pvalue = frame[_DEBIASED].to_numpy(float).T
    margin = stats.norm.isf(alpha / 2) * error
    values = np.column_stack([error, pvalue, coef - margin, coef + margin])
    facts = frame.attrs.get("retire", {})
    return Column(
        params=dict(zip(frame.index, coef, strict=True)),
        inference=dict(zip(frame.index, values, strict=True)),
        facts=facts,
        cov_type="debiased",
        converged=facts.get("converged") != "False",
    )
