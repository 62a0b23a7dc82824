"""One column of a regression table: a fit's numbers and facts, whatever kind of fit it is."""

import math
import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base.wrapper import ResultsWrapper

from retire.data.smooths import basis_columns
from retire.report import events
from retire.report.markup import Figures, Raw, label, one_line
from retire.report.summary import (
    absorbed_levels,
    collinear_notes,
    error_notes,
    quantile_notes,
    smooth_notes,
)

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
    effects: dict[str, str] = field(
        default_factory=dict
    )  # a cell for each smooth and absorbed factor
    cautions: Callable[[Mapping[Hashable, str]], list[str]] = lambda shown: []
    curves: list[events.EventCurve] = field(default_factory=list)
    covariance: Callable[[], tuple[Any, Any]] | None = (
        None  # the matrix, and any degrees of freedom
    )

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


def _named(cov_type: str, groups: Sequence[Any]) -> str:
    return (
        f"{cov_type} by {' and '.join(map(one_line, groups))}"
        if groups and all(groups)
        else cov_type
    )


def columns_of(results: Any, alpha: float) -> tuple[list[Column], list[str]]:
    """A column for each fit in a list, a dict or a process, and their headings."""
    is_named = isinstance(results, Mapping)
    if not is_named and (
        isinstance(results, pd.DataFrame) or hasattr(results, "params") or not np.iterable(results)
    ):
        results = [results]
    columns, headings = [], []
    for name, entry in results.items() if is_named else enumerate(results):
        is_process = hasattr(entry, "taus")
        for fit in entry if is_process else [entry]:
            columns.append(column_of(fit, alpha))
            own = columns[-1].heading
            headings.append(
                own if not is_named else f"{one_line(name)}, {own}" if is_process else label(name)
            )
    if not columns:
        raise ValueError("results is empty. Give at least one fit.")
    if not is_named and not (all(headings) and len(set(headings)) == len(columns)):
        headings = [f"({k})" for k in range(1, len(columns) + 1)]
    return columns, headings


def column_of(fit: Any, alpha: float) -> Column:
    if isinstance(fit, pd.DataFrame) and set(_DEBIASED) <= set(fit.columns):
        return _debiased(fit, alpha)
    if type(fit).__module__.startswith("pyfixest") and hasattr(fit, "coef"):
        return _of_pyfixest(fit, alpha)
    if not (hasattr(fit, "clipped_fraction") and hasattr(fit, "params")):
        if isinstance(fit, ResultsWrapper) and np.ndim(getattr(fit, "bse", 0)) == 1:
            return _of_statsmodels(fit, alpha)
        raise TypeError(
            "table takes retire's fits, the frames of debias(), and regressions of statsmodels "
            f"and pyfixest, not {type(fit).__name__}. For a path, use at() or select()."
        )
    names, is_penalized = fit.model.exog_names, hasattr(fit, "active")
    plain = getattr(fit, "refitted", None) if is_penalized else fit
    inference = {}
    if plain is not None:
        values = np.column_stack([fit.bse, fit.pvalues, fit.conf_int(alpha)])
        inference = dict(zip(names, values, strict=True))
    data = fit.model.dataset
    hidden, smooth_terms = basis_columns(data.smooths), {part.term for part in data.smooths}
    params = {names[j]: value for j, value in enumerate(np.asarray(fit.params)) if j not in hidden}
    terms = {t: at for t, at in data.encoder.term_columns().items() if t not in smooth_terms}
    return Column(
        params=params,
        inference={name: own for name, own in inference.items() if name in params},
        facts=facts_of(fit),
        heading=_heading(facts_of(fit)),
        formula_terms=_formula_terms(terms, names),
        cov_type="" if plain is None else _named(plain.cov_type, plain.covariance.spec.group_names),
        curves=events.of_data(fit.model.dataset),
        covariance=None if is_penalized else lambda: _covariance(fit, sorted(hidden)),
        is_penalized=is_penalized,
        converged=fit.converged,
        notes=collinear_notes(fit.model)
        + quantile_notes(fit)
        + (smooth_notes(plain) if plain else []),
        effects=_smooth_cells(fit, plain) | absorbed_levels(fit.model),
        cautions=lambda shown: [] if plain is None else error_notes(plain, shown),
    )


def _covariance(fit: Any, hidden: list[int]) -> tuple[Any, Any]:
    matrix = np.delete(np.delete(np.asarray(fit.cov_params()), hidden, 0), hidden, 1)
    return matrix, np.delete(np.asarray(fit.df_by_term), hidden) if fit.use_t else None


def _smooth_cells(fit: Any, plain: Any) -> dict[str, str]:
    edf, params = {} if plain is None else plain.smooths.edf, np.asarray(fit.params)
    return {
        one_line(part.label): f"edf {edf[part.label]:.1f}"
        if part.label in edf
        else ("yes" if params[part.columns].any() else "0")
        for part in fit.model.dataset.smooths
    }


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
        cov_type="kernel"
        if hasattr(fit, "sparsity")
        else _named(
            getattr(fit, "cov_type", kind),
            [getattr(getattr(fit, "cov_kwds", {}).get("groups"), "name", None)],
        ),
        curves=events.of_names(names),
        covariance=lambda: (
            fit.cov_params(),
            np.full(len(names), getattr(fit, "df_resid_inference", fit.df_resid))
            if fit.use_t
            else None,
        ),
    )


def _of_pyfixest(fit: Any, alpha: float) -> Column:
    """pyfixest keeps all but its coefficients in private attributes, so each may be absent."""
    frame, known = fit.tidy(alpha=alpha), vars(fit)
    names, values = list(frame.index), frame.to_numpy(float)
    kind, counts = str(known.get("_method", "pyfixest")), known.get("_k_fe")
    found = counts.items() if isinstance(counts, pd.Series) else ()
    sizes = {re.sub(r"^__fixed_effect__\((.*)\)$", r"\1", str(k)): size for k, size in found}
    factors = [name.strip() for name in (known.get("_fixef") or "").split("+") if name.strip()]
    df = known.get("_df_t")
    return Column(
        params=dict(zip(names, values[:, 0], strict=True)),
        inference=dict(zip(names, values[:, [1, 3, 4, 5]], strict=True)),
        facts={
            "model": kind,
            "n": str(known.get("_N", "")),
            "response": one_line(known.get("_depvar", "")),
        },
        heading=kind,
        cov_type=_named(str(known.get("_vcov_type_detail", kind)), known.get("_clustervar") or ()),
        effects={f"{one_line(name)} effects": str(sizes.get(name, "yes")) for name in factors},
        curves=events.of_names(names),
        covariance=lambda: (known["_vcov"], None if df is None else np.full(len(names), df)),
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
