"""Runs each page's Python blocks in order, as a reader would, and checks the output shown."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE)
PAGES = {
    page.name: BLOCK.findall(page.read_text("utf-8"))
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}


def _words(text):
    """Without the line on which pandas names a dtype, which differs between its versions."""
    return re.sub(r"(?m)^.*dtype: \w+$", "", text).split()


@pytest.mark.parametrize("page", [page for page, blocks in PAGES.items() if blocks])
def test_the_page_prints_what_it_shows(page, request, pyplot, tmp_path, monkeypatch, capsys):
    assert any(shown for _, shown in PAGES[page])
    monkeypatch.chdir(tmp_path)
    names = {}
    for code, shown in PAGES[page]:
        if "fetch_jtpa" in code:
            request.getfixturevalue("jtpa")
        if "wooldridge" in code:
            request.getfixturevalue("wooldridge")
        if "import arch" in code:
            pytest.importorskip("arch")
        if "dask" in code:
            pytest.importorskip("distributed")
            code = code.replace(
                "Client(processes", "Client(host='127.0.0.1', protocol='tcp', processes"
            )
            code = code.replace("dashboard_address=None", "dashboard_address='127.0.0.1:0'")
        exec(compile(code, page, "exec"), names)
        assert _words(capsys.readouterr().out) == _words(shown)
