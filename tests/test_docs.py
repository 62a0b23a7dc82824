"""Runs each page's Python blocks in order, as a reader would."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = {
    page.name: re.findall(
        r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}


@pytest.mark.parametrize("page", [page for page, blocks in PAGES.items() if blocks])
def test_the_page_runs(page, request, pyplot, tmp_path, monkeypatch, capsys):
    code = "\n".join(PAGES[page])
    if "fetch_jtpa" in code:
        request.getfixturevalue("jtpa")
    if "dask" in code:
        pytest.importorskip("distributed")
        code = code.replace(
            "Client(processes", "Client(host='127.0.0.1', protocol='tcp', processes"
        )
        code = code.replace("dashboard_address=None", "dashboard_address='127.0.0.1:0'")
    monkeypatch.chdir(tmp_path)
    exec(compile(code, page, "exec"), {})
    printed = capsys.readouterr().out
    assert printed
    shown = re.search(r"^```text\n(.*?)^```", (ROOT / "README.md").read_text("utf-8"), re.S | re.M)
    assert page != "README.md" or shown[1] in printed
