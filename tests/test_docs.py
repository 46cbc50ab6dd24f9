"""The code in the README and the manual runs, a page at a time."""

import re
import textwrap
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^( *)```python\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    return [textwrap.dedent(code) for _, code in BLOCK.findall(page.read_text(encoding="utf-8"))]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("page", [page for page in PAGES if code_of(page)], ids=lambda p: p.name)
def test_the_code_runs(page, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for number, code in enumerate(code_of(page), start=1):
        exec(compile(code, f"{page.name}, block {number}", "exec"), names)
    plt.close("all")


def test_the_readme_has_code_and_lists_every_page():
    assert code_of(PAGES[0])
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [
        p.name for p in PAGES[1:] if p.name != "index.md" and f"docs/{p.name}" not in readme
    ] == []
