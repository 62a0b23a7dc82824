"""statsmodels' summary classes, with HTML, LaTeX and CSV that escape users' text."""

import html
import textwrap
from collections.abc import Sequence
from typing import Any

from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable
from statsmodels.iolib.tableformatting import fmt_params

from retire.report import markup

WIDTH = 78


class Table(SimpleTable):
    """A table of strings, whose first column names the rows."""

    def __init__(self, header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
        self._sections = [[header], rows]
        stubs, data = [row[0] for row in rows], [list(row[1:]) for row in rows]
        widths = [max(10, *map(len, column)) for column in zip(header, *rows, strict=True)]
        if len(widths) > 2:  # a lone column of numbers reads best beside its names
            widths[0] += max(WIDTH - sum(widths) - len(widths) + 1, 0)
        style = {**fmt_params, "data_fmts": ["%s"], "colwidths": widths}
        super().__init__(data, list(header[1:]), stubs, txt_fmt=style)

    def as_html(self, **options: Any) -> str:
        return markup.as_html(self._sections, self.title)

    def as_latex_tabular(self, center: bool = True, **options: Any) -> str:
        tabular = markup.as_latex(self._sections)
        return f"\\begin{{center}}\n{tabular}\n\\end{{center}}" if center else tabular

    def as_csv(self, **options: Any) -> str:
        return markup.as_csv([row for section in self._sections for row in section])

    def __reduce__(self) -> tuple[Any, ...]:
        return Table, (self._sections[0][0], self._sections[1])


class FactsTable(Table):
    """Names and values in two columns, as at the top of every statsmodels summary."""

    def __init__(self, facts: Sequence[tuple[str, str]], title: str, width: int) -> None:
        self._arguments = facts, title, width
        half = (len(facts) + 1) // 2
        pairs = [(f"{name}:", value) for name, value in facts] + [("", "")]
        rows = [[*pairs[k], *pairs[half + k]] for k in range(half)]
        self._sections = [[], rows]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        spare = max(width - sum(widths) - 5, 0)
        widths[1] += spare // 2
        widths[3] += spare - spare // 2
        widths[2] += 2
        style = {**fmt_params, "data_fmts": ["%s"], "data_aligns": "rlr", "colwidths": widths}
        data = [[row[1], "  " + row[2], row[3]] for row in rows]
        SimpleTable.__init__(self, data, None, [row[0] for row in rows], title, txt_fmt=style)

    def __reduce__(self) -> tuple[Any, ...]:
        return FactsTable, self._arguments


class _Escaping:
    """The exports that both of statsmodels' summary classes get."""

    _title: str
    _exported: list[Table]

    @property
    def _notes(self) -> Sequence[str]:
        raise NotImplementedError

    def as_html(self) -> str:
        notes = [f"<p>{html.escape(note)}</p>" for note in self._notes]
        return "\n".join([table.as_html() for table in self._exported] + notes)

    def as_latex(self, label: str = "") -> str:
        title = f"\\begin{{center}}\n{markup.escape_latex(self._title)}\n\\end{{center}}"
        tables = [table.as_latex_tabular() for table in self._exported]
        notes = list(map(markup.escape_latex, self._notes))
        if not label:
            return "\n\n".join([title, *tables, *notes])
        caption = f"\\caption{{{markup.escape_latex(self._title)}}}\n{markup.latex_label(label)}"
        return "\n\n".join([f"\\begin{{table}}\n{caption}", *tables, *notes, "\\end{table}"])

    def as_csv(self) -> str:
        blocks = [markup.as_csv([[self._title]]), *(table.as_csv() for table in self._exported)]
        return "\n".join([*blocks, markup.as_csv([[note] for note in self._notes])])


class Summary(_Escaping, summary.Summary):
    def __init__(
        self,
        title: str,
        facts: Sequence[tuple[str, str]],
        body: Table | None,
        notes: Sequence[str],
        more: Table | None = None,
    ) -> None:
        super().__init__()
        width = max(WIDTH, len(body.as_text().partition("\n")[0]) if body else 0)
        self._title, self._own_notes = title, notes
        self.tables = self._exported = [
            FactsTable(facts, title, width),
            *filter(None, [body, more]),
        ]
        lines = [
            textwrap.fill(f"[{k}] {note}", width, subsequent_indent="    ")
            for k, note in enumerate(notes, 1)
        ]
        self.extra_txt = self._own_text = "\n".join(["Notes:", *lines]) if notes else None

    @property
    def _notes(self) -> Sequence[str]:
        """As in statsmodels, `add_extra_txt` replaces them."""
        return (
            self._own_notes
            if self.extra_txt == self._own_text
            else (self.extra_txt or "").splitlines()
        )


class FrameSummary(_Escaping, summary2.Summary):
    def __init__(
        self,
        title: str,
        facts: Sequence[tuple[str, str]],
        frame: Any,
        notes: Sequence[str],
        float_format: str,
        more: Any = None,
    ) -> None:
        super().__init__()
        self.add_dict({f"{name}:": value for name, value in facts})
        frames = [frame] if more is None else [frame, more]
        self._exported = [FactsTable(facts, title, WIDTH)]
        for each in frames:
            self.add_df(each, float_format=float_format)
            rows = [
                [name, *(markup.Figures(float_format % value) for value in values)]
                for name, values in zip(each.index, each.to_numpy(), strict=True)
            ]
            self._exported.append(Table(["", *each.columns], rows))
        self.add_title(title)
        for note in notes:
            self.add_text(note)

    @property
    def _notes(self) -> Sequence[str]:
        return self.extra_txt

    def add_title(self, title: str | None = None, results: Any = None) -> None:
        super().add_title(title, results)
        self._title = self.title
