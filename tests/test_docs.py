"""The manual's examples run, its links lead somewhere, and its references are complete."""

import pkgutil
import re
import shlex
import sys
from pathlib import Path
from types import ModuleType

import pytest
from matplotlib import pyplot

from lyapunov_qkd import Scenario

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(text, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def save_files(text, folder):
    """Write each block that the page asks the reader to save."""
    for name, body in re.findall(r"Save this as `([^`]+)`[^`]*```\w*\n(.*?)```", text, re.DOTALL):
        (folder / name).write_text(body, encoding="utf-8")


@pytest.mark.examples
@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p.read_text("utf-8"), "python")], ids=lambda p: p.name
)
def test_python_examples_run(page, tmp_path, monkeypatch):
    text = page.read_text("utf-8")
    save_files(text, tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "example", module := ModuleType("example"))
    for block in blocks(text, "python"):
        exec(compile(block, page.name, "exec"), vars(module))
    pyplot.close("all")


@pytest.mark.examples
def test_the_tutorials_commands_run(lqkd, tmp_path):
    text = (ROOT / "docs" / "tutorial.md").read_text("utf-8")
    save_files(text, tmp_path)
    for line in "".join(blocks(text, "sh")).splitlines():
        outcome = lqkd(*shlex.split(line, comments=True)[1:])
        assert outcome.status == 0, (line, outcome.err)
    for name in re.findall(r"^\| `([\w./]+)` \|", text, re.MULTILINE):
        assert (tmp_path / "site" / name).exists()
    assert "Not computed" not in (tmp_path / "site" / "report.html").read_text("utf-8")


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.DOTALL | re.MULTILINE)


def links(page):
    """The file and the heading of each link within the project."""
    found = re.findall(
        r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", re.sub("`[^`]*`", "", prose(page))
    )
    return [((page.parent / file).resolve() if file else page, anchor) for file, anchor in found]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    assert [
        (file, anchor)
        for file, anchor in links(page)
        if not file.exists() or (anchor and anchor not in anchors(file))
    ] == []


def test_the_index_lists_every_page():
    index = ROOT / "docs" / "index.md"
    assert set(PAGES[1:]) - {file for file, _ in links(index)} == {index}


def test_each_equation_names_a_function_that_exists():
    page = (ROOT / "docs" / "reference" / "equations.md").read_text("utf-8")
    _, *parts = re.split(r"^In `([\w.]+)`:$", page, flags=re.MULTILINE)
    assert parts
    for package, table in zip(parts[::2], parts[1::2], strict=True):
        cells = re.findall(r"\| (`[^|]*`) \|$", table, re.MULTILINE)
        assert cells, package
        for name in re.findall(r"`([\w.]+)`", " ".join(cells)):
            assert callable(pkgutil.resolve_name(f"{package}.{name}")), name


def test_every_scenario_key_is_documented():
    manual = "".join(page.read_text("utf-8") for page in PAGES)
    schema = Scenario.model_json_schema()
    keys = {
        key for part in (schema, *schema["$defs"].values()) for key in part.get("properties", ())
    }
    assert {
        key for key in keys if not re.search(rf"`[\w.{{]*{key}[`:,]|\b{key}:|, {key}}}", manual)
    } == set()
