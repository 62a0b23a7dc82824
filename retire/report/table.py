"""Regression tables with a column per fit."""

import html
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, get_args

import numpy as np
import pandas as pd

from retire import checks, limits
from retire._typing import Cells
from retire.report import markup
from retire.report.column import Column, at_least, columns_of, decimals_for
from retire.report.markup import Raw
from retire.report.summary import CONDITIONAL
from retire.report.terms import TermIndex, as_list, factor_identity

CELLS = get_args(Cells)
STARS = (0.1, 0.05, 0.01)


@dataclass(frozen=True, repr=False)
class RegressionTable:
    """A formatted table, made by :func:`retire.table`. It prints, and displays in notebooks.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import retire
    >>> engel = sm.datasets.engel.load_pandas().data
    >>> model = retire.RetireModel.from_formula("foodexp ~ income", engel, tau=0.9)
    >>> retire.table(model.fit()).to_frame().loc["income"].tolist()
    ['0.6017 (0.4673, 0.7362)']
    """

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
        """Export the table as a booktabs tabular, with its notes.

        Parameters
        ----------
        caption : str, optional
            A caption, as plain text. With it or a label, the table is a float.
        label : str, optional
            A key for cross-references, such as "tab:main".

        Returns
        -------
        str
            The LaTeX source.
        """
        lines = [markup.as_latex(self._sections, "c")]
        lines += [
            f"\\par{{\\footnotesize {markup.escape_latex(note)}\\par}}" for note in self.notes
        ]
        if caption is None and label is None:
            return "\n".join(lines)
        opening = [r"\begin{table}[htbp]", r"\centering"]
        if caption is not None:
            opening.append(f"\\caption{{{markup.escape_latex(markup.label(caption))}}}")
        if label is not None:
            opening.append(markup.latex_label(label))
        return "\n".join([*opening, *lines, r"\end{table}"])

    def as_html(self) -> str:
        """An HTML table and its notes."""
        notes = [f"<p>{html.escape(note)}</p>" for note in self.notes]
        return "\n".join([markup.as_html(self._sections), *notes])

    def as_markdown(self) -> str:
        """A pipe table and its notes."""
        return "\n\n".join(
            [markup.as_markdown(self._rows), *map(markup.markdown_paragraph, self.notes)]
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
    keep: Sequence[Hashable] | None = None,
    extra_rows: Mapping[str, Any] | None = None,
    digits: int | None = None,
    stars: bool | Sequence[float] | None = None,
    alpha: float = 0.05,
) -> RegressionTable:
    """Set fits side by side.

    Parameters
    ----------
    results : fit, list of fits, dict of fits by heading, or ExpectileProcess
        Penalised fits show the terms selected in any column, with a bare 0 where one is not.
        The frame of :meth:`RegularizedResults.debias` counts as a fit, and so do statsmodels'
        results, such as those of OLS and QuantReg, and pyfixest's. A process gives a column per
        tau.
    cells : {"ci", "se", "coef"}, default "ci"
        Estimate and interval; estimate with stars over its standard error; or the estimate alone.
    labels : mapping, optional
        Text to show in place of the names of terms, absorbed factors and footer rows. All text is
        escaped, unless it is a :class:`Raw`.
    order : list, optional
        Terms to put first. The others follow.
    drop, keep : list, optional
        Terms to leave out, or the only ones to show. Here and in ``order``, a formula's term stands
        for all its columns. If they are all left out, the footer says which fits have it.
        ``drop`` also takes footer rows, such as "gamma".
    extra_rows : mapping, optional
        Rows for the footer: a label, and a value for each fit or one for all.
    digits : int, optional
        Decimal places. By default every number has at least three significant digits.
    stars : bool or list of float, optional
        The p-values that each earn a star: by default 0.1, 0.05 and 0.01 with ``cells="se"``.
    alpha : float, default 0.05
        One minus the intervals' confidence level.

    Returns
    -------
    RegressionTable
        It prints, and exports to LaTeX, HTML, Markdown and CSV.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import retire
    >>> engel = sm.datasets.engel.load_pandas().data
    >>> model = retire.RetireModel.from_formula("foodexp ~ income", engel, tau=0.9)
    >>> print(retire.table(model.fit_expectiles([0.1, 0.9], cov_type="HC3"), "coef"))
    =================================
                tau = 0.1   tau = 0.9
    ---------------------------------
    Intercept      164.25      109.02
    income         0.3805      0.6017
    ---------------------------------
    n                 235         235
    tau               0.1         0.9
    gamma         504.971      1507.4
    =================================
    """
    checks.choice("cells", cells, CELLS)
    checks.number("alpha", alpha, 0, 1)
    columns, headings = columns_of(results, alpha)
    index = TermIndex(columns)
    columns, facts = index.columns, _facts(columns)
    others = [*facts, *(name for column in columns for name in column.effects)]
    labels = index.labels(labels, others)
    terms, hidden = index.chosen(keep, drop, order, others)
    if digits is not None:
        digits = checks.count("digits", digits, 0, limits.MAX_DIGITS)
    bounds = _star_bounds(cells == "se" if stars is None else stars)

    body = []
    for term in terms:
        show = _format(columns, term, digits)
        upper, lower = zip(*(c.cell(term, cells, show, bounds) for c in columns), strict=True)
        body.append([markup.label(labels.get(term, term)), *upper])
        if any(lower):
            body.append(["", *lower])
    notes = _notes(columns, cells, alpha, bounds)
    shown = {term: markup.one_line(labels.get(term, term)) for term in terms}
    notes += _cautions(columns, headings, shown if cells != "coef" or bounds else {})
    renamed = {
        factor_identity(name): text for name, text in labels.items() if name not in index.names
    }
    left_out = {
        factor_identity(name)
        for name in as_list(drop)
        if index.spelt(name) not in (*index.names, *index.members)
    }

    def footer(rows: Mapping[Any, list[str]]) -> list[list[str]]:
        return [
            [markup.label(renamed.get(factor_identity(name), name)), *cells]
            for name, cells in rows.items()
            if factor_identity(name) not in left_out
        ]

    rows = (
        footer(_controls(columns, hidden)) + _extra_rows(extra_rows, len(columns)) + footer(facts)
    )
    return RegressionTable(["", *headings], body, rows, notes)


def _controls(columns: Sequence[Column], hidden: Sequence[Hashable]) -> dict[Hashable, list[str]]:
    """A row for each term that is not shown and each absorbed factor, however the fits spell it."""
    found = [
        {**{term: "yes" for term in hidden if term in column.formula_terms}, **column.effects}
        for column in columns
    ]
    names = {factor_identity(term): term for term in hidden}
    for name in reversed([name for column in columns for name in column.effects]):
        names[factor_identity(name)] = name
    order = dict.fromkeys(
        factor_identity(name) for name in (*hidden, *(n for c in columns for n in c.effects))
    )
    cells = [{factor_identity(name): cell for name, cell in own.items()} for own in found]
    return {names[key]: [own.get(key, "no") for own in cells] for key in order}


def _format(
    columns: Sequence[Column], term: Hashable, digits: int | None
) -> Callable[[float], str]:
    if digits is not None:
        return lambda value: f"{value:.{digits}f}"
    return at_least(max(decimals_for(column.precision(term)) for column in columns))


def _extra_rows(given: Mapping[str, Any] | None, count: int) -> list[list[str]]:
    if not isinstance(given, Mapping | None):
        raise TypeError(f"extra_rows must map labels to values, not be a {type(given).__name__}.")
    rows = []
    for name, values in (given or {}).items():
        cells = (
            list(values)
            if np.iterable(values) and not isinstance(values, str)
            else [values] * count
        )
        if len(cells) != count:
            raise ValueError(f"extra_rows has {len(cells)} values for {name!r}, but {count} fits.")
        rows.append([markup.label(name), *map(_extra_cell, cells)])
    return rows


def _extra_cell(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return markup.Figures(at_least(0)(float(value)))
    return "" if value is None else markup.label(value)


def _star_bounds(stars: bool | Sequence[float]) -> list[float]:
    if isinstance(stars, bool):
        return list(STARS) if stars else []
    return sorted((checks.number("each p-value in stars", p, 0, 1) for p in stars), reverse=True)


def _facts(columns: Sequence[Column]) -> dict[str, list[str]]:
    def row(name: str, absent: str = "") -> list[str]:
        return [column.facts.get(name, absent) for column in columns]

    rows: dict[str, list[str]] = {}
    if any(row("bias correction")):
        rows["bias correction"] = row("bias correction", "no")
    if any(row("model")):
        rows["model"] = row("model", "Retire")
    rows |= {
        "n": row("n"),
        "quantile": row("quantile"),
        Raw("tau", r"$\tau$"): row("tau"),
        Raw("gamma", r"$\gamma$"): row("gamma"),
    }
    if any(row("alpha")):
        rows["alpha"] = row("alpha", "0")
    if len(set(row("response")) - {""}) > 1:
        rows["response"] = row("response")
    if not all(column.converged for column in columns):
        rows["converged"] = row("converged")
    return {name: values for name, values in rows.items() if any(values)}


def _notes(columns: Sequence[Column], cells: str, alpha: float, stars: list[float]) -> list[str]:
    notes, inferred = [], [column for column in columns if column.inference]
    if inferred and cells != "coef":
        kinds = [column.cov_type for column in inferred]
        covariance = kinds[0] if len(set(kinds)) == 1 else "by column, " + ", ".join(kinds)
        what = f"{100 * (1 - alpha):g}% intervals" if cells == "ci" else "Standard errors"
        notes.append(f"{what} in brackets. Covariance: {covariance}.")
    if inferred and stars:
        notes.append(", ".join(f"{'*' * k} p < {bound:g}" for k, bound in enumerate(stars, 1)))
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
    return [
        note if 1 < len(where) == len(columns) else f"{', '.join(where)}: {note}"
        for note, where in concerned.items()
    ]
