"""Rows of cells as text, HTML, LaTeX, Markdown or CSV. Users' text stays text in each."""

import csv
import html
import io
import re
import unicodedata
from collections.abc import Sequence

Row = Sequence[str]

_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: "{" + character + "}" for character in "[]*"},  # `\\` would read them as options
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
}
_NUMERIC = re.compile(r"[-+]?(\d+\.?\d*(e[-+]?\d+)?|inf)")


class Figures(str):
    """Numbers, brackets and stars that we wrote: LaTeX gets true minus signs and raised stars."""


class Raw(str):
    """A label that a table does not escape. Never make one of text that you do not trust.

    Parameters
    ----------
    text : str
        It goes as it is into every format that is not given its own.
    latex, html, markdown : str, optional
        Its markup in that format, as in ``Raw("R2", latex="$R^2$", html="R<sup>2</sup>")``.
    """

    forms: dict[str, str]

    def __new__(
        cls,
        text: str,
        latex: str | None = None,
        html: str | None = None,
        markdown: str | None = None,
    ) -> "Raw":
        label = super().__new__(cls, text)
        given = {"latex": latex, "html": html, "markdown": markdown}
        label.forms = {name: str(text if form is None else form) for name, form in given.items()}
        return label


def label(text: object) -> str:
    return text if isinstance(text, Raw) else one_line(text)


def one_line(text: object) -> str:
    """The text with line breaks and other control characters spelt out."""
    return "".join(
        repr(character)[1:-1]
        if unicodedata.category(character) in ("Cc", "Zl", "Zp")
        else character
        for character in str(text)
    )


def escape_latex(text: str) -> str:
    if isinstance(text, Raw):
        return text.forms["latex"]
    if isinstance(text, Figures):
        return re.sub(r"\*+", r"$^{\g<0>}$", re.sub(r"(?<![\de])-", "$-$", text))
    return re.sub("-(?=-)", "-{}", "".join(_LATEX.get(character, character) for character in text))


def escape_html(text: str) -> str:
    return text.forms["html"] if isinstance(text, Raw) else html.escape(text)


def escape_markdown(text: str) -> str:
    if isinstance(text, Raw):
        return text.forms["markdown"]
    return re.sub(r"[\\`*_\[\]|~$]", r"\\\g<0>", html.escape(text, quote=False))


def markdown_paragraph(text: str) -> str:
    """At the start of a line, more characters have a meaning: headings, lists and rules."""
    escaped = escape_markdown(text).lstrip()
    return re.sub(r"^(\d+(?=[.)])|(?=[#+=:-]))", r"\1\\", escaped)


def latex_label(label: str) -> str:
    if set(label) & set("\\{}%#"):
        raise ValueError(f"label must be a LaTeX key such as 'tab:main', not {label!r}.")
    return f"\\label{{{label}}}"


def escape_csv(text: str) -> str:
    """A leading apostrophe stops spreadsheets from running a cell as a formula."""
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) and not _NUMERIC.fullmatch(text)
    return "'" + text if is_formula else text


def _width(text: str) -> int:
    wide = sum(unicodedata.east_asian_width(character) in "WF" for character in text)
    return len(text) + wide - sum(bool(unicodedata.combining(character)) for character in text)


def _pad(rows: Sequence[Row]) -> list[list[str]]:
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
    return [
        [
            cell + " " * (width - _width(cell)) if j == 0 else " " * (width - _width(cell)) + cell
            for j, (cell, width) in enumerate(zip(row, widths, strict=True))
        ]
        for row in rows
    ]


def as_text(sections: Sequence[Sequence[Row]]) -> str:
    """Sections between rules, the first being the header."""
    lines = ["   ".join(row) for row in _pad([row for section in sections for row in section])]
    width, remaining = _width(lines[0]), iter(lines)
    blocks = [
        "\n".join(next(remaining).rstrip() for _ in section) for section in sections if section
    ]
    return "\n".join(["=" * width, f"\n{'-' * width}\n".join(blocks), "=" * width])


def as_html(sections: Sequence[Sequence[Row]], caption: str | None = None) -> str:
    lines = ['<table class="simpletable">']
    if caption:
        lines.append(f"<caption>{html.escape(caption)}</caption>")
    for position, section in enumerate(sections):
        part = "tbody" if position else "thead"
        rows = [_html_row(row, is_header=position == 0) for row in section]
        lines += [f"<{part}>", *rows, f"</{part}>"] if rows else []
    return "\n".join([*lines, "</table>"])


def _html_row(row: Row, is_header: bool) -> str:
    tags = ["th" if is_header or j == 0 else "td" for j in range(len(row))]
    sides = ["left"] + ["right"] * (len(row) - 1)
    cells = (
        f'<{tag} style="text-align: {side}">{escape_html(cell)}</{tag}>'
        for tag, side, cell in zip(tags, sides, row, strict=True)
    )
    return f"<tr>{''.join(cells)}</tr>"


def as_latex(sections: Sequence[Sequence[Row]], alignment: str = "r") -> str:
    """A tabular with booktabs rules."""
    filled = [section for section in sections if section]
    blocks = [
        "\n".join(" & ".join(map(escape_latex, row)) + r" \\" for row in section)
        for section in filled
    ]
    columns = "l" + alignment * (len(filled[0][0]) - 1)
    body = "\n\\midrule\n".join(blocks)
    return f"\\begin{{tabular}}{{{columns}}}\n\\toprule\n{body}\n\\bottomrule\n\\end{{tabular}}"


def as_markdown(rows: Sequence[Row]) -> str:
    header, *body = _pad([[escape_markdown(cell).ljust(3) for cell in row] for row in rows])
    rule = [":" + "-" * (_width(header[0]) - 1)] + ["-" * (_width(c) - 1) + ":" for c in header[1:]]
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, rule, *body])


def as_csv(rows: Sequence[Row]) -> str:
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(map(escape_csv, row) for row in rows)
    return buffer.getvalue()
