import csv
import io
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
import reference
import statsmodels.formula.api as smf

import retire

NAMES = ["I(a < b)", "x_1", "50%", "a|b", "<script>", "[a] & {b}", "=1+1", r"\x ~^$#*", 'q,"r"']


@pytest.fixture
def odd():
    exog, endog = reference.sample(60, 8)
    return retire.RetireModel(pd.Series(endog, name="<b>y_$"), pd.DataFrame(exog, columns=NAMES))


def _reports(model):
    fit = model.fit()
    return [
        fit.summary(title="<i>100%"),
        fit.summary2(),
        fit.bootstrap(5).summary(),
        model.fit_regularized(1e-4).summary(),
        model.fit_regularized(1e-4, refit=True).summary(),
        retire.table({"<u>#1": fit, "2": model.fit_regularized(0.1)}, "se"),
    ]


class _Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts = set(), set()
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.add(data)


def test_names_stay_text_in_html_text_and_csv(odd):
    for report in _reports(odd):
        page = _Page(report._repr_html_())
        assert page.tags <= {"table", "caption", "thead", "tbody", "tr", "th", "td", "p"}
        assert set(NAMES) <= page.texts
        assert all(name in report.as_text() for name in NAMES)
        stubs = {row[0] for row in csv.reader(io.StringIO(report.as_csv())) if row}
        assert set(NAMES) - stubs == {"=1+1"}
        assert "'=1+1" in stubs
    assert "<script>" not in odd.fit().summary().tables[1].as_html()


def test_names_stay_text_in_markdown_and_latex(odd):
    table = retire.table(odd.fit(), labels={"x_1": "two\nlines"})
    for escaped in r"a\|b", "&lt;script&gt;", r"\[a\] &amp; {b}", r"\\x \~^\$#\*", r"two\\nlines":
        assert f"| {escaped} " in table.as_markdown()
    for report in _reports(odd):
        for escaped in (
            r"I(a \textless{} b)",
            r"x\_1",
            r"50\%",
            r"a\textbar{}b",
            r"{[}a{]} \& \{b\}",
        ):
            assert f"\n{escaped} & " in report.as_latex()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_compiles(odd, tmp_path):
    parts = [report.as_latex() for report in _reports(odd)]
    parts.append(odd.fit_expectiles([0.2, 0.8]).table().as_latex("50% of $", "tab:a_b"))
    opening = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "all.tex").write_text("\n\n".join([opening, *parts, r"\end{document}"]))
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "all.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout


def test_cells_labels_order_and_footer(frame):
    process = smf.retire("y ~ x + z + w", frame).fit_expectiles([0.2, 0.8])
    fit = process[0.8]
    low, high = fit.conf_int(0.1).loc["z"]
    cells = process.table(
        labels={"z": "size"}, order=["z"], drop=["w"], digits=2, alpha=0.1
    ).to_frame()
    assert list(cells.index) == ["size", "Intercept", "x", "n", "tau", "gamma"]
    assert cells.loc["size", "tau = 0.8"] == f"{fit.params.z:.2f} ({low:.2f}, {high:.2f})"
    assert list(cells["tau = 0.8"][-3:]) == ["120", "0.8", f"{fit.gamma:.6g}"]
    journal = list(retire.table(fit, "se", digits=3).to_frame().iloc[:, 0])
    assert fit.pvalues.x < 0.01 < 0.1 < fit.pvalues.w
    assert journal[2:4] == [f"{fit.params.x:.3f}***", f"({fit.bse.x:.3f})"]
    assert journal[6] == f"{fit.params.w:.3f}"
    assert retire.table(process).as_text() == str(process.table())


def test_penalised_fits_show_the_terms_selected_in_any_column(frame):
    model = smf.retire("y ~ x + z + w", frame)
    cells = retire.table([model.fit_regularized(alpha) for alpha in (0.5, 0.1)]).to_frame()
    assert list(cells.index) == ["Intercept", "x", "z", "n", "tau", "gamma", "alpha"]
    assert cells.loc["z", "(1)"] == "0"
    assert float(cells.loc["z", "(2)"]) == pytest.approx(model.fit_regularized(0.1).params.z, 0.01)
    assert "conditional on selection" in str(retire.table(model.fit_regularized(0.1, refit=True)))


def test_bad_arguments(frame):
    fit = smf.retire("y ~ x", frame).fit()
    for options in {"cells": "sd"}, {"order": ["q"]}, {"labels": {"q": ""}}, {"digits": -1}:
        with pytest.raises(ValueError, match=next(iter(options))):
            retire.table(fit, **options)
    with pytest.raises(TypeError, match="retire's fits"):
        retire.table([np.ones(2)])


def test_keep_drop_and_order_go_by_formula_term(frame, engine):
    fits = [smf.retire("y ~ x + z + g + C(firm)", frame).fit(), smf.ols("y ~ x + g", frame).fit()]
    cells = retire.table(fits, drop=["C(firm)"], order=["x", "g"]).to_frame()
    assert list(cells.index[:6]) == ["x", "g[T.b]", "g[T.c]", "Intercept", "z", "C(firm)"]
    assert list(cells.loc["C(firm)"]) == ["yes", "no"]
    cells = retire.table(fits, keep=["x", "C(firm)[T.3]"], labels={"g": "Region"}).to_frame()
    assert list(cells.index[:3]) == ["C(firm)[T.3]", "x", "Region"]
    assert list(cells.loc["Region"]) == ["yes", "yes"]


def test_statsmodels_results_stand_beside_ours(frame):
    ols, median = smf.ols("y ~ x", frame).fit(cov_type="HC1"), smf.quantreg("y ~ x", frame).fit(0.5)
    table = retire.table([ols, median, smf.retire("y ~ x", frame).fit_at_quantile(0.5)], digits=3)
    cells = table.to_frame()
    assert list(cells) == ["OLS", "QuantReg 0.5", "quantile 0.5"]
    for fit, cell in zip((ols, median), cells.loc["x"], strict=False):
        assert cell == "{:.3f} ({:.3f}, {:.3f})".format(fit.params.x, *fit.conf_int().loc["x"])
    assert "HC1, kernel, bahadur" in str(table) and "treat it as known" in str(table)


def test_every_number_has_three_significant_digits(frame):
    fit = smf.retire("y ~ I(1e4 * x) + I(z / 1e4) + I(1e12 * w)", frame).fit()
    shown = retire.table(fit, "se", stars=False).to_frame().iloc[:8, 0].str.strip("()")
    expected = np.column_stack([fit.params, fit.bse]).ravel()
    assert (abs(shown.astype(float) / expected - 1) < 0.005).all()
    assert shown.str.len().max() <= 11


def test_extra_rows_and_raw_labels(frame):
    fit, beta = smf.retire("y ~ x", frame).fit(), retire.Raw("b", r"$\beta$", "<i>b</i>", "*b*")
    rows = {"<R2>": [0.12345, None], retire.Raw(r"\emph{Sample}"): "a_b"}
    table = retire.table([fit, fit], labels={"x": beta}, extra_rows=rows)
    assert list(table.to_frame().loc["<R2>"]) == ["0.123", ""]
    assert (
        "\n$\\beta$ & " in table.as_latex() and r"\emph{Sample} & a\_b & a\_b" in table.as_latex()
    )
    assert "><i>b</i><" in table.as_html() and "&lt;R2&gt;" in table.as_html()
    assert "| *b* " in table.as_markdown() and "\nb " in table.as_text()
    with pytest.raises(ValueError, match="3 values for 'k', but 2 fits"):
        retire.table([fit, fit], extra_rows={"k": [1, 2, 3]})
