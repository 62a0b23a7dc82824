"""One column of a regression table: a fit's numbers and facts, whatever kind of fit it is."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base.wrapper import ResultsWrapper

from retire.report.markup import Figures, Raw, one_line
from retire.report.summary import TAU_KNOWN, absorbed_levels, collinear_notes, error_notes

_DEBIASED = ["coef", "std_err", "pvalue"]
_FIGURES, _FEWEST_DIGITS, _MOST_DIGITS = 3, 2, 8  # significant; and after the point


def decimals_for(value: float) -> int:
    """Enough to show three significant digits."""
    if value == 0 or not math.isfinite(value):
        return _FEWEST_DIGITS
    return max(_FIGURES - 1 - math.floor(math.log10(abs(value))), _FEWEST_DIGITS)


def at_least(decimals: int) -> Callable[[float], str]:
    """A format with these decimals, or more for a value that needs them."""

    def show(value: float) -> str:
        needed = max(min(decimals, _MOST_DIGITS), decimals_for(value))
        return f"{value:.{needed}f}" if needed <= _MOST_DIGITS else f"{value:.{_FIGURES - 1}e}"

    return show


@dataclass(frozen=True)
class Column:
    """`inference` holds each term's standard error, p-value and interval, and `facts` the footer.

    `cautions` gives the notes on those errors, for the terms shown. `formula_terms` has the
    columns of each term that is not one itself.
    """

    params: dict[Hashable, float]
    inference: dict[Hashable, Any]
    facts: dict[str, str]
    heading: str = ""
    formula_terms: dict[Hashable, list[Hashable]] = field(default_factory=dict)
    cov_type: str = ""
    is_penalized: bool = False
    converged: bool = True
    notes: list[str] = field(default_factory=list)
    effects: dict[str, str] = field(default_factory=dict)  # each absorbed factor's count of levels
    cautions: Callable[[Mapping[Hashable, str]], list[str]] = lambda shown: []

    def terms(self) -> list[Hashable]:
        return [name for name, value in self.params.items() if value or not self.is_penalized]

    def precision(self, term: Hashable) -> float:
        """The term's standard error, or else its coefficient."""
        error = self.inference[term][0] if term in self.inference else math.nan
        return error if error > 0 else self.params.get(term, 0.0)

    def cell(
        self, term: Hashable, cells: str, show: Callable[[float], str], stars: Sequence[float]
    ) -> list[str]:
        """The term's line, and the line below it."""
        if term not in self.params:
            return ["", ""]
        if self.is_penalized and self.params[term] == 0:
            return [Figures("0"), ""]
        estimate = show(self.params[term])
        if term not in self.inference:
            return [Figures(estimate), ""]
        error, pvalue, low, high = self.inference[term]
        if self.converged:
            estimate += "*" * sum(pvalue < bound for bound in stars)
        if cells == "ci":
            estimate += f" ({show(low)}, {show(high)})"
        return [Figures(estimate), Figures(f"({show(error)})" if cells == "se" else "")]


def facts_of(fit: Any) -> dict[str, str]:
    facts = {"n": str(fit.nobs), "tau": f"{fit.tau:g}", "gamma": f"{fit.gamma:.6g}"}
    if getattr(fit, "bias_correction", False):
        facts["bias correction"] = fit.bias_correction
    if getattr(fit, "quantile_level", None):
        facts["quantile"] = f"{fit.quantile_level:g}"
    if hasattr(fit, "alpha"):
        facts["alpha"] = "by column" if np.ndim(fit.alpha) else f"{fit.alpha:.4g}"
    return facts | {"response": one_line(fit.model.endog_names), "converged": str(fit.converged)}


def _heading(facts: Mapping[str, str]) -> str:
    if "quantile" in facts:
        return f"quantile {facts['quantile']}"
    return Raw(f"tau = {facts['tau']}", f"$\\tau = {facts['tau']}$") if "tau" in facts else ""


def _formula_terms(terms: Mapping[Hashable, Any], names: Sequence[Hashable]) -> dict[Hashable, Any]:
    known = set(names)
    return {term: [names[j] for j in at] for term, at in terms.items() if term not in known}


def column_of(fit: Any, alpha: float) -> Column:
    if isinstance(fit, pd.DataFrame) and set(_DEBIASED) <= set(fit.columns):
        return _debiased(fit, alpha)
    if not (hasattr(fit, "clipped_fraction") and hasattr(fit, "params")):
        if isinstance(fit, ResultsWrapper) and np.ndim(getattr(fit, "bse", 0)) == 1:
            return _of_statsmodels(fit, alpha)
        raise TypeError(
            "table takes retire's fits, the frames of debias() and statsmodels' regressions, not "
            f"{type(fit).__name__}. For a path, use at() or select()."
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
        heading=_heading(facts_of(fit)),
        formula_terms=_formula_terms(fit.model.dataset.encoder.term_columns(), names),
        cov_type="" if plain is None else plain.cov_type,
        is_penalized=is_penalized,
        converged=fit.converged,
        notes=collinear_notes(fit.model) + [TAU_KNOWN] * ("quantile" in facts_of(fit)),
        effects=absorbed_levels(fit.model),
        cautions=lambda shown: [] if plain is None else error_notes(plain, shown),
    )


def _of_statsmodels(fit: Any, alpha: float) -> Column:
    names, kind = list(fit.model.exog_names), type(fit.model).__name__
    facts = {"model": kind, "n": str(int(fit.nobs)), "response": one_line(fit.model.endog_names)}
    if hasattr(fit, "q"):
        facts["quantile"] = f"{fit.q:g}"
    spec = getattr(fit.model.data, "model_spec", None) or getattr(
        fit.model.data, "design_info", None
    )
    slices = getattr(spec, "term_name_slices", None) or getattr(spec, "term_slices", {})
    terms: dict[Hashable, range] = {
        str(term): range(len(names))[at] for term, at in slices.items() if str(term) != "1"
    }
    values = np.column_stack([fit.bse, fit.pvalues, fit.conf_int(alpha)])
    return Column(
        params=dict(zip(names, np.asarray(fit.params), strict=True)),
        inference=dict(zip(names, values, strict=True)),
        facts=facts,
        heading=f"{kind} {facts.get('quantile', '')}".strip(),
        formula_terms=_formula_terms(terms, names),
        # QuantReg reports "nonrobust" whatever it used.
        cov_type="kernel" if hasattr(fit, "sparsity") else getattr(fit, "cov_type", kind),
    )


def _debiased(frame: pd.DataFrame, alpha: float) -> Column:
    coef, error, pvalue = frame[_DEBIASED].to_numpy(float).T
    pvalue = np.asarray(frame.get("pvalue_adjusted", pvalue), float)
    margin = stats.norm.isf(alpha / 2) * error
    values = np.column_stack([error, pvalue, coef - margin, coef + margin])
    facts = frame.attrs.get("retire", {})
    return Column(
        params=dict(zip(frame.index, coef, strict=True)),
        inference=dict(zip(frame.index, values, strict=True)),
        facts=facts,
        heading=_heading(facts),
        notes=[f"P-values are adjusted ({facts['adjustment']})."] if "adjustment" in facts else [],
        cov_type="debiased",
        converged=facts.get("converged") != "False",
    )
