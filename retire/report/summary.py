"""What each kind of summary says."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from retire import checks
from retire.data.smooths import basis_columns
from retire.estimation.diagnostics import few_clusters_finding, shift_finding
from retire.report.layout import FrameSummary, Summary, Table
from retire.report.markup import Figures, one_line

Facts = list[tuple[str, str]]

_MOST_NAMED = 100

_SLIM = (
    "Dep. Variable",
    "Model",
    "Tau",
    "Quantile level",
    "Gamma",
    "No. Observations",
    "Pseudo R-squared",
    "Covariance Type",
    "Bias correction",
)

CONDITIONAL = (
    "Standard errors are conditional on selection: they treat the terms as chosen in advance, so "
    "intervals and p-values are too optimistic."
)


def quantile_notes(result: Any) -> list[str]:
    if not getattr(result, "quantile_level", None):
        return []
    more = "" if result.correction else " bootstrap() solves for it again in each draw."
    return [f"Tau was chosen to match the quantile level, and the errors treat it as known.{more}"]


def _figure(value: float, digits: int = 4) -> Figures:
    """Fixed decimals where they show the value, as statsmodels does, else significant digits."""
    is_moderate = value == 0 or 10 ** (1 - digits) <= abs(value) < 1e5
    return Figures(f"{value:.{digits}f}" if is_moderate else f"{value:.4g}")


def _model_facts(result: Any, yname: str | None = None) -> Facts:
    model = result.model
    return [
        ("Dep. Variable", one_line(model.endog_names if yname is None else yname)),
        ("Model", "Retire"),
        ("Loss", model.loss),
        ("Tau", f"{model.tau:g}"),
    ]


def _gamma_rule(model: Any) -> tuple[str, str]:
    return "Gamma rule", model.gamma if isinstance(model.gamma, str) else "fixed"


def _clipping_facts(result: Any) -> Facts:
    if result.n_outliers is None:
        return []
    return [
        ("Clipping bias", f"{round(result.clipping_bias, 2):g} s.e."),
        ("Outliers", str(result.n_outliers)),
    ]


def _fit_facts(result: Any, yname: str | None = None) -> Facts:
    return [
        *_model_facts(result, yname),
        ("Gamma", f"{result.gamma:.7g}"),
        _gamma_rule(result.model),
        ("Share clipped", f"{result.clipped_fraction:.2%}"),
        *_clipping_facts(result),
        ("Share below fit", f"{result.share_below:.2%}"),
        ("No. Observations", str(result.nobs)),
    ]


def absorbed_levels(model: Any) -> dict[str, str]:
    """Each absorbed factor's heading, and its count of levels."""
    absorbed = model.dataset.absorbed
    pairs = zip(absorbed.names, absorbed.sizes, strict=True) if absorbed else ()
    return {f"{one_line(name)} effects": str(size) for name, size in pairs}


def _absorbed_facts(result: Any) -> Facts:
    if not result.model.dataset.absorbed:
        return []
    return [
        *absorbed_levels(result.model).items(),
        ("Singletons dropped", str(result.model.dataset.absorbed.n_singletons)),
        ("Bias correction", getattr(result, "bias_correction", "") or "none"),
    ]


def _correction_notes(result: Any) -> list[str]:
    if not result.correction:
        return []
    order = "by the given time" if result.correction.is_timed else "in the data's order"
    return [
        f"The slopes are corrected by the half-panel jackknife, with each level halved {order}."
    ]


def _convergence_facts(result: Any) -> Facts:
    return [
        ("Converged", str(result.converged)),
        ("Iterations", str(result.n_iter)),
        ("KKT residual", f"{result.kkt_residual:.1e}"),
    ]


def collinear_notes(model: Any) -> list[str]:
    dropped = list(map(one_line, model.collinear_columns))
    return [f"Dropped as collinear: {checks.listing(dropped, _MOST_NAMED)}."] if dropped else []


def _fit_notes(result: Any) -> list[str]:
    notes, solution, data = [], result.solution, result.model.dataset
    if data.n_dropped:
        rows = "1 row was" if data.n_dropped == 1 else f"{data.n_dropped} rows were"
        notes.append(f"{rows} dropped for missing values.")
    notes += collinear_notes(result.model)
    if data.is_weighted:
        notes.append("The fit uses sampling weights. Rows of zero weight are not counted.")
    if solution.exact:
        notes.append("The fit is exact: the residuals are zero, and gamma plays no part.")
    if solution.clipping and solution.clipping.others_exact:
        notes.append("The fit is exact but for its outliers, and gamma plays no part.")
    if solution.raised:
        notes.append("Gamma was raised, because clipping the response's tail would bias the fit.")
    if solution.collapsed:
        notes.append("Gamma collapsed to zero, so this is not an expectile fit.")
    elif not solution.converged:
        notes.append("The fit did not converge. Do not rely on these numbers.")
    return notes


def _shift_notes(result: Any, shown: Mapping[Hashable, str]) -> list[str]:
    frame = result.shifted_terms
    frame = frame[[term in shown for term in frame.index]] if len(frame) else frame
    if len(frame) == 0:
        return []
    shifted = list(zip(range(len(frame)), frame["expectile"], frame["shift"], strict=True))
    return [shift_finding(shifted, frame["coef"].to_numpy(), [shown[t] for t in frame.index])]


def error_notes(result: Any, shown: Mapping[Hashable, str]) -> list[str]:
    """Why the errors are of their type, and which cannot be trusted. `shown` names the terms."""
    lone, understated = (
        checks.listing(shown[term] for term in terms if term in shown)
        for terms in (result.lone_terms, result.understated_terms)
    )
    notes = []
    if widened := checks.listing(shown.get(term, one_line(term)) for term in result.widened_terms):
        notes.append(
            f"The jackknife was chosen because Bahadur intervals are too narrow for {widened}: "
            "its own are over a quarter wider."
        )
    elif result.cov_type == "jackknife" and result.covariance.spec.may_switch:
        notes.append("The jackknife was chosen because another tau of the same fit needs it.")
    if understated and result.has_only_bahadur_errors:
        notes.append(
            "Bahadur errors are probably too small, and so many rows are clipped that no other "
            "type is defined. Use a larger gamma."
        )
    elif understated:
        remedy = "cluster" if result.model.dataset.absorbed else "jackknife"
        notes.append(
            f"Bahadur errors are probably too small for {understated}: HC3's are over a quarter "
            f"larger. Use cov_type={remedy!r}."
        )
    if lone:
        unit = "cluster" if result.cov_type == "jackknife" and result.n_groups else "row"
        notes.append(f"No error is valid for {lone}, since the estimate rests on one {unit}.")
    if few := {
        shown[term]: count for term, count in result.few_cluster_terms.items() if term in shown
    }:
        notes.append(few_clusters_finding(list(few), min(few.values())))
    return notes + _shift_notes(result, shown)


def _names(result: Any, xname: Any = None) -> list[str]:
    names = result.model.exog_names
    if xname is not None and len(xname) != len(names):
        raise ValueError(f"xname has {len(xname)} names, but the model has {len(names)} columns.")
    return [one_line(name) for name in (names if xname is None else xname)]


def _inference(result: Any, xname: Any, alpha: float) -> pd.DataFrame:
    letter = "t" if result.use_t else "z"
    columns = [result.params, result.bse, result.tvalues, result.pvalues, result.conf_int(alpha)]
    header = ["coef", "std err", letter, f"P>|{letter}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    frame = pd.DataFrame(np.column_stack(columns), _names(result, xname), header)
    return frame.iloc[_outside_smooths(result.model)]


def _outside_smooths(model: Any) -> list[int]:
    hidden = basis_columns(model.dataset.smooths)
    return [j for j in range(len(model.exog_names)) if j not in hidden]


def _smooth_frame(result: Any) -> pd.DataFrame | None:
    if not result.model.dataset.smooths:
        return None
    frame = result.smooths[["edf", "max_edf", "statistic", "df", "p_value"]].rename(index=one_line)
    return frame.set_axis(["edf", "max edf", "Wald", "df", "P>Wald"], axis=1)


def _smooth_table(result: Any) -> Table | None:
    if (frame := _smooth_frame(result)) is None:
        return None
    formats = "{:.2f}", "{:.0f}", "{:.5g}", "{:.0f}", "{:.3f}"
    rows = [
        [name, *(Figures(own.format(value)) for own, value in zip(formats, values, strict=True))]
        for name, values in zip(frame.index, frame.to_numpy(), strict=True)
    ]
    return Table(["", *frame.columns], rows)


def smooth_notes(result: Any) -> list[str]:
    frame = result.smooths if result.model.dataset.smooths else None
    if frame is None or not frame.k_too_small.any():
        return []
    names = checks.listing(map(one_line, frame.index[frame.k_too_small]))
    return [f"k looks too small for {names}: the curve uses nearly all its basis. Try doubling k."]


def _inference_row(name: str, values: Any) -> list[str]:
    coef, error, z, pvalue, low, high = values
    test = Figures(f"{z:.3f}" if abs(z) < 1e5 else f"{z:.4g}"), Figures(f"{pvalue:.3f}")
    return [name, _figure(coef), _figure(error, 3), *test, _figure(low, 3), _figure(high, 3)]


def _inference_table(frame: pd.DataFrame) -> Table:
    return Table(["", *frame.columns], list(map(_inference_row, frame.index, frame.to_numpy())))


def _inference_notes(result: Any, xname: Any = None) -> list[str]:
    notes = error_notes(
        result, dict(zip(result.model.exog_names, _names(result, xname), strict=True))
    )
    if result.cov_type == "jackknife" and result.use_t and len(result.params):
        df = result.df_by_term
        notes.insert(
            0, f"Degrees of freedom are Satterthwaite's: {df.min():.1f} to {df.max():.1f}."
        )
    return notes


def _unpenalized(
    result: Any, yname: str | None, xname: Any, title: str | None
) -> tuple[str, Facts, list[str]]:
    facts = _fit_facts(result, yname)
    facts.insert(2, ("Method", result.method))
    facts += [
        *_absorbed_facts(result),
        ("Df Residuals", str(result.df_resid)),
        ("Df Model", str(result.df_model)),
        ("Pseudo R-squared", f"{result.prsquared:.4f}"),
        ("Covariance Type", result.cov_type),
        *_convergence_facts(result),
    ]
    notes = [result.cov_kwds["description"], *_inference_notes(result, xname)]
    if result.quantile_level:
        facts.insert(5, ("Quantile level", f"{result.quantile_level:g}"))
        notes += quantile_notes(result)
    notes += smooth_notes(result) + _correction_notes(result) + _fit_notes(result)
    return one_line(title or "Robust Expectile Regression Results"), facts, notes


def of_fit(
    result: Any, yname: str | None, xname: Any, title: str | None, alpha: float, slim: bool
) -> Summary:
    title, facts, notes = _unpenalized(result, yname, xname, title)
    essential = {*_SLIM, *absorbed_levels(result.model)}
    facts = [fact for fact in facts if not slim or fact[0] in essential]
    frame = _inference(result, xname, alpha)
    return Summary(
        title, facts, _inference_table(frame) if len(frame) else None, notes, _smooth_table(result)
    )


def as_frames(
    result: Any, yname: str | None, xname: Any, title: str | None, alpha: float, float_format: str
) -> FrameSummary:
    title, facts, notes = _unpenalized(result, yname, xname, title)
    frame = _inference(result, xname, alpha).rename(
        columns={"coef": "Coef.", "std err": "Std.Err."}
    )
    return FrameSummary(title, facts, frame, notes, float_format, _smooth_frame(result))


def _penalty_facts(penalty: Any) -> Facts:
    concavity = "" if penalty.concavity is None else f" (a = {penalty.concavity:g})"
    return [
        ("Penalty", penalty.name + concavity),
        ("Reweighting steps", str(penalty.n_steps)),
        ("L1 weight", f"{penalty.l1_share:g}"),
        ("Standardized", str(penalty.standardize)),
    ]


def _cv_note(cv: Any) -> str:
    early = " The grid stopped early, at a saturated fit." if cv.stopped_early else ""
    return (
        f"Alpha was chosen by {cv.n_folds}-fold cross-validation over {len(cv.alphas)} values "
        f"(criterion {cv.criterion!r}, rule {cv.rule!r}).{early}"
    )


def _selection_facts(result: Any) -> Facts:
    """The constant is never selected, so it does not count."""
    params, constant = np.asarray(result.params), result.model.dataset.constant
    slopes = params[np.arange(len(params)) != constant]
    columns, norms = f"{np.count_nonzero(slopes)} of {len(slopes)}", result.group_norms
    if norms is None:
        return [("Selected terms", columns)]
    return [
        ("Selected terms", f"{np.count_nonzero(norms)} of {len(norms)}"),
        ("Their columns", columns),
    ]


def _group_notes(result: Any) -> list[str]:
    if result.active_groups is None:
        return []
    chosen = checks.listing(list(map(one_line, result.active_groups)), _MOST_NAMED)
    return [f"Terms are selected whole. The selected ones are: {chosen or 'none'}."]


def of_penalized(result: Any, title: str | None, max_terms: int | None) -> Summary:
    params, names = np.asarray(result.params), _names(result)
    selected = [j for j in _outside_smooths(result.model) if params[j]]
    limit = None if max_terms is None else checks.count("max_terms", max_terms)
    facts = _fit_facts(result)
    facts += [
        *_absorbed_facts(result),
        ("Alpha", "by column" if np.ndim(result.alpha) else f"{result.alpha:.6g}"),
        *_penalty_facts(result.penalty_settings),
        *_selection_facts(result),
        *_convergence_facts(result),
    ]
    notes = ([_cv_note(result.cv)] if result.cv else []) + _group_notes(result) + _fit_notes(result)
    if len(selected[:limit]) < len(selected):
        notes.append(f"Only the first {limit} selected terms are listed. max_terms=None lists all.")
    more = None
    if getattr(result, "refitted", None) is not None:
        frame, more = (
            _inference(result.refitted, None, 0.05)[:limit],
            _smooth_table(result.refitted),
        )
        body = _inference_table(frame) if len(frame) else None
        notes.insert(0, f"The selected terms are refitted without a penalty. {CONDITIONAL}")
        notes += _inference_notes(result.refitted)
    else:
        rows = [[names[j], _figure(params[j])] for j in selected[:limit]]
        body = Table(["", "coef"], rows) if rows else None
        notes.append("Ordinary inference would ignore the selection. For intervals, see debias().")
    return Summary(
        one_line(title or "Penalised Robust Expectile Regression"), facts, body, notes, more
    )


def of_path(path: Any) -> Summary:
    facts = [*_model_facts(path), _gamma_rule(path.model), ("No. Observations", str(path.nobs))]
    facts += absorbed_levels(path.model).items()
    norms = path.group_norms
    sizes = path.n_active if norms is None else np.count_nonzero(norms, axis=1)
    columns = path.alphas, sizes, path.gammas, path.kkt_residuals, path.converged
    rows = [
        [f"alpha = {alpha:.5g}", str(size), f"{gamma:.5g}", f"{kkt:.1e}", str(converged)]
        for alpha, size, gamma, kkt, converged in zip(*columns, strict=True)
    ]
    body = Table(["", "terms", "gamma", "KKT", "converged"], rows)
    notes = ["The grid stopped early, at a saturated fit."] if path.stopped_early else []
    notes += collinear_notes(path.model)
    return Summary(
        "Regularisation Path", facts + _penalty_facts(path.penalty_settings), body, notes
    )


def _shared_weights(result: Any) -> str:
    if result.n_groups is not None:
        return f"{' and '.join(map(str, np.atleast_1d(result.n_groups)))} clusters"
    return "row" if result.block_length == 1 else f"blocks of {result.block_length}"


def of_bootstrap(result: Any, alpha: float, method: str) -> Summary:
    facts = [
        *_model_facts(result),
        ("Draws", str(result.n_boot)),
        ("Failed draws", str(result.n_failed)),
        ("Weights by", _shared_weights(result)),
        ("Interval", method),
    ]
    values = result.summary_frame(alpha, method).to_numpy()
    rows = [[name, *map(_figure, row)] for name, row in zip(_names(result), values, strict=True)]
    rows = [rows[j] for j in _outside_smooths(result.model)]
    header = ["", "coef", "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    return Summary("Multiplier Bootstrap", facts, Table(header, rows) if rows else None, [])
