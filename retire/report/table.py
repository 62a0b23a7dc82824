"""Regression tables with a column per fit."""

import html
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, get_args

import numpy as np
import pandas as pd

from retire import checks, limits
from retire._typing import Cells
from retire.report import markup
from retire.report.column import Column, column_of
from retire.report.markup import one_line
from retire.report.summary import CONDITIONAL

CELLS = get_args(Cells)
STARS = (0.1, 0.05, 0.01)
_FEWEST_DIGITS, _MOST_DIGITS = 2, 6


@dataclass(frozen=True, repr=False)
class RegressionTable:
    """A formatted table, made by :func:`retire.table`. It prints, and displays in notebooks."""

    header: list[str]
    body: list[list[str]]
    footer: list[list[str]]
    notes: list[str]

    @property
    def _sections(self) -> list[list[list[str]]]:
        return [[self.header], self.body, self.footer]

    @property
    def _rows(self) -> list[list[str]]:
        return [self.header, *self.body, *self.footer]

    def as_text(self) -> str:
        """Aligned plain text."""
        return "\n".join([markup.as_text(self._sections), *self.notes])

    def as_latex(self, caption: str | None = None, label: str | None = None) -> str:
        """A booktabs tabular and its notes, in a float if given a caption (as text) or label."""
        lines = [markup.as_latex(self._sections, "c")]
        lines += [
            f"\\par{{\\footnotesize {markup.escape_latex(note)}\\par}}" for note in self.notes
        ]
        if caption is None and label is None:
            return "\n".join(lines)
        opening = [r"\begin{table}[htbp]", r"\centering"]
        if caption is not None:
            opening.append(f"\\caption{{{markup.escape_latex(one_line(caption))}}}")
        if label is not None:
            if set(label) & set("\\{}%#"):
                raise ValueError(f"label must be a LaTeX key such as 'tab:main', not {label!r}.")
            opening.append(f"\\label{{{label}}}")
        return "\n".join([*opening, *lines, r"\end{table}"])

    def as_html(self) -> str:
        """An HTML table and its notes."""
        notes = [f"<p>{html.escape(note)}</p>" for note in self.notes]
        return "\n".join([markup.as_html(self._sections), *notes])

    def as_markdown(self) -> str:
        """A pipe table and its notes."""
        return "\n\n".join(
            [markup.as_markdown(self._rows), *map(markup.escape_markdown, self.notes)]
        )

    def as_csv(self) -> str:
        """CSV, with an apostrophe before any cell that a spreadsheet would run as a formula."""
        return markup.as_csv(self._rows)

    def to_frame(self) -> pd.DataFrame:
        """The cells as strings, with a row per line of the table."""
        rows = [[str(cell) for cell in row] for row in self._rows[1:]]
        return pd.DataFrame([row[1:] for row in rows], [row[0] for row in rows], self.header[1:])

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_latex_(self) -> str:
        return self.as_latex()


def table(
    results: Any,
    cells: Cells = "ci",
    *,
    labels: Mapping[Hashable, str] | None = None,
    order: Sequence[Hashable] | None = None,
    drop: Sequence[Hashable] | None = None,
    digits: int | None = None,
    stars: bool | Sequence[float] | None = None,
    alpha: float = 0.05,
) -> RegressionTable:
    """Set fits side by side.

    Parameters
    ----------
    results : fit, list of fits, dict of fits by heading, or ExpectileProcess
        Penalised fits show the terms selected in any column, with a bare 0 where one is not.
        The frame of :meth:`RegularizedResults.debias` counts as a fit.
    cells : {"ci", "se", "coef"}, default "ci"
        Estimate and interval; estimate with stars over its standard error; or the estimate alone.
    labels : mapping, optional
        Text to show in place of term names.
    order : list, optional
        Terms to put first. The others follow.
    drop : list, optional
        Terms to leave out.
    digits : int, optional
        Decimal places. By default 2 to 6, by the size of the coefficients.
    stars : bool or list of float, optional
        The p-values that each earn a star: by default 0.1, 0.05 and 0.01 with ``cells="se"``.
    alpha : float, default 0.05
        The intervals have level ``1 - alpha``.

    Returns
    -------
    RegressionTable
    """
    checks.choice("cells", cells, CELLS)
    checks.number("alpha", alpha, 0, 1)
    if isinstance(results, pd.DataFrame) or (
        hasattr(results, "params") and not hasattr(results, "taus")
    ):
        results = [results]
    columns = [
        column_of(fit, alpha)
        for fit in (results.values() if hasattr(results, "values") else results)
    ]
    if not columns:
        raise ValueError("results is empty. Give at least one fit.")
    labels = labels or {}
    terms = _terms(columns, labels, _as_list(order), _as_list(drop))
    digits = (
        _digits(columns, terms)
        if digits is None
        else checks.count("digits", digits, 0, limits.MAX_DIGITS)
    )
    levels = _star_levels(cells == "se" if stars is None else stars)

    body = []
    for term in terms:
        upper, lower = zip(*(c.cell(term, cells, digits, levels) for c in columns), strict=True)
        body.append([one_line(labels.get(term, term)), *upper])
        if any(lower):
            body.append(["", *lower])
    headings = list(map(one_line, results)) if isinstance(results, Mapping) else _headings(columns)
    notes = _notes(columns, cells, alpha, levels)
    shown = {term: one_line(labels.get(term, term)) for term in terms}
    notes += _cautions(columns, headings, shown if cells != "coef" or levels else {})
    return RegressionTable(["", *headings], body, _footer(columns), notes)


def _as_list(terms: Any) -> list[Hashable]:
    return [] if terms is None else [terms] if isinstance(terms, str) else list(terms)


def _terms(
    columns: Sequence[Column], labels: Mapping[Hashable, str], order: list[Any], drop: list[Any]
) -> list[Hashable]:
    known = dict.fromkeys(name for column in columns for name in column.params)
    for argument, names in (("labels", labels), ("order", order), ("drop", drop)):
        for name in names:
            if name not in known:
                hint = checks.suggestion(name, known)
                raise ValueError(f"{argument} has the unknown term {name!r}.{hint}")
    shown = {name for column in columns for name in column.terms()}
    ordered = dict.fromkeys([*order, *(name for name in known if name in shown)])
    return [name for name in ordered if name not in drop]


def _digits(columns: Sequence[Column], terms: Sequence[Hashable]) -> int:
    sizes = [abs(c.params[term]) for c in columns for term in terms if c.params.get(term)]
    if not sizes:
        return _FEWEST_DIGITS
    needed = 2 - math.floor(math.log10(np.quantile(sizes, 0.25)))  # three figures for most terms
    return min(max(needed, _FEWEST_DIGITS), _MOST_DIGITS)


def _star_levels(stars: bool | Sequence[float]) -> list[float]:
    if isinstance(stars, bool):
        return list(STARS) if stars else []
    return sorted((checks.number("each level in stars", p, 0, 1) for p in stars), reverse=True)


def _headings(columns: Sequence[Column]) -> list[str]:
    levels = [column.facts.get("tau") for column in columns]
    if all(levels) and len(set(levels)) == len(columns):
        return [markup.Formula(f"tau = {tau}", f"$\\tau = {tau}$") for tau in levels]
    return [f"({k})" for k in range(1, len(columns) + 1)]


def _footer(columns: Sequence[Column]) -> list[list[str]]:
    def row(name: str, absent: str = "") -> list[str]:
        return [column.facts.get(name, absent) for column in columns]

    factors = dict.fromkeys(name for column in columns for name in column.effects)
    rows = {name: [column.effects.get(name, "no") for column in columns] for name in factors}
    if any(row("bias correction")):
        rows["bias correction"] = row("bias correction", "no")
    rows |= {
        "n": row("n"),
        markup.Formula("tau", r"$\tau$"): row("tau"),
        markup.Formula("gamma", r"$\gamma$"): row("gamma"),
    }
    if any(row("alpha")):
        rows["alpha"] = row("alpha", "0")
    if len(set(row("response")) - {""}) > 1:
        rows["response"] = row("response")
    if not all(column.converged for column in columns):
        rows["converged"] = row("converged")
    return [[name, *values] for name, values in rows.items() if any(values)]


def _notes(columns: Sequence[Column], cells: str, alpha: float, stars: list[float]) -> list[str]:
    notes, inferred = [], [column for column in columns if column.inference]
    if inferred and cells != "coef":
        kinds = [column.cov_type for column in inferred]
        covariance = kinds[0] if len(set(kinds)) == 1 else "by column, " + ", ".join(kinds)
        what = f"{100 * (1 - alpha):g}% intervals" if cells == "ci" else "Standard errors"
        notes.append(f"{what} in brackets. Covariance: {covariance}.")
    if inferred and stars:
        notes.append(", ".join(f"{'*' * k} p < {level:g}" for k, level in enumerate(stars, 1)))
    if any(column.is_penalized for column in inferred):
        notes.append(CONDITIONAL)
    if any(column.is_penalized for column in columns):
        notes.append("A bare 0 marks a term that the penalty did not select.")
    return notes


def _cautions(
    columns: Sequence[Column], headings: Sequence[str], shown: Mapping[Hashable, str]
) -> list[str]:
    """Each caution once, with the columns that it concerns. `shown` holds the terms with errors."""
    concerned: dict[str, list[str]] = {}
    for column, heading in zip(columns, headings, strict=True):
        failure = ["Did not converge. Do not rely on these numbers."]
        notes = column.notes + (column.cautions(shown) if shown else [])
        notes = notes if column.converged else failure + column.notes
        for note in notes:
            concerned.setdefault(note, []).append(heading)
    return [f"{', '.join(where)}: {note}" for note, where in concerned.items()]
