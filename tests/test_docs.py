"""The manual's code runs, its links hold, and the public names are documented."""

import inspect
import re
import runpy
from pathlib import Path

import pytest

from bdseek import blocks, diagrams
from bdseek.blocks import testing

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", list(filter(code_of, PAGES)), ids=lambda page: page.name)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for code in code_of(page):
        exec(compile(code, page.name, "exec"), names)
    assert {"blocks", "diagrams"} & set(names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    targets = [
        target.partition("#")[0] for target in re.findall(r"\]\(([^)]+)\)", prose) if "://" not in target
    ]
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_lists_every_page_and_no_picture_is_left_over():
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in PAGES[0].read_text("utf-8")] == []
    manual = "".join(page.read_text("utf-8") for page in PAGES)
    assert [
        path.name for path in (ROOT / "docs/images").iterdir() if f"images/{path.name}" not in manual
    ] == []


@pytest.mark.parametrize("package", [blocks, diagrams, testing], ids=lambda package: package.__name__)
def test_every_public_name_is_documented(package):
    manual = "".join(page.read_text("utf-8") for page in PAGES if page.name != "reference.md")
    assert [name for name in package.__all__ if not inspect.getdoc(getattr(package, name))] == []
    assert [name for name in package.__all__ if not re.search(rf"\b{name}\b", manual)] == []


def test_the_reference_is_that_of_the_docstrings():
    page = runpy.run_path(str(ROOT / "docs/make_reference.py"))["page"]()
    assert page == (ROOT / "docs/reference.md").read_text("utf-8"), "run python docs/make_reference.py"


def test_the_blocks_offered_to_a_simulink_user_exist():
    table = (ROOT / "docs/simulink.md").read_text("utf-8").partition("## Blocks")[2]
    names = [
        name
        for row in re.findall(r"^\|.*?\|(.*?)\|", table, re.MULTILINE)
        for name in re.findall(r"`([A-Z]\w+)", row)
    ]
    assert len(names) > 30
    assert [
        name for name in names if name not in blocks.__all__ and not hasattr(diagrams.Diagram, name)
    ] == []
