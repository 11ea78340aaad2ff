"""The manual's Python code runs, and its links lead somewhere."""

import re

import matplotlib.pyplot as plt
import pytest
from data import ROOT

import nmefld_xr as nx

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"(<!-- not run[^\n]*-->\n)?```python\n(.*?)```", re.DOTALL)


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def code_of(page):
    return [code for skipped, code in BLOCK.findall(page.read_text("utf-8")) if not skipped]


@pytest.mark.parametrize("page", list(filter(code_of, PAGES)), ids=name_of)
def test_the_code_of_a_page_runs_from_top_to_bottom(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for number, code in enumerate(code_of(page), 1):
        exec(compile(code, f"{page.name}, block {number}", "exec"), namespace)
    plt.close("all")
    assert namespace["nx"] is nx


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_to_files(page):
    links = re.findall(r"\]\((?!https?:|#)([\w./-]+\.\w+)[#)]", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_readme_lists_every_page_and_the_interface_page_every_public_name():
    readme, interface = ((ROOT / n).read_text("utf-8") for n in ("README.md", "docs/interface.md"))
    chapters = [name_of(page) for page in PAGES if page.parent.name == "docs"]
    assert [name for name in chapters if name not in readme] == []
    names = [
        *nx.__all__,
        *(f"{m}.{n}" for m in ("plot", "atomistic") for n in getattr(nx, m).__all__),
    ]
    assert [name for name in names if not re.search(rf"`{name}\b", interface)] == []
    site = (ROOT / "mkdocs.yml").read_text("utf-8")
    assert [name for name in chapters if name.removeprefix("docs/") not in site] == []
