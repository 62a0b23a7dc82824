"""Runs the manual's examples, and rewrites their output, their pictures and the generated table.

Usage: python docs/refresh.py [PAGE ...]
"""

import contextlib
import io
import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).resolve().parent
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]
EXAMPLE = re.compile(
    r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.DOTALL | re.MULTILINE
)


def output_of(code, names):
    """What an example prints. Any Dask cluster that it starts stays on loopback."""
    code = code.replace("Client(processes", "Client(host='127.0.0.1', protocol='tcp', processes")
    code = code.replace("dashboard_address=None", "dashboard_address='127.0.0.1:0'")
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(code, names)
    return "".join(line.rstrip() + "\n" for line in printed.getvalue().splitlines())


def refresh(page):
    names = {}

    def with_output(example):
        shown = output_of(example[1], names)
        return f"```python\n{example[1]}```\n" + (f"\n```text\n{shown}```\n" if shown else "")

    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        text = EXAMPLE.sub(with_output, page.read_text("utf-8"))
        for picture in Path(folder).glob("*.png"):
            shutil.copy(picture, DOCS / "images")
        os.chdir(DOCS)
    plt.close("all")
    if page.name == "combinations.md":
        from retire.options.combinations import as_markdown

        text = text[: text.index("| |")] + as_markdown()
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    plt.switch_backend("Agg")
    for each in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        refresh(each)
