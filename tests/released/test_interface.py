"""What a release offered stays. A file `stored/interface-VERSION.json` is never edited."""

import importlib
import json
import pkgutil
from pathlib import Path

import pytest

from tests.released import survey

ROOT = Path(__file__).parents[2]
RELEASES = [
    json.loads(file.read_text("utf-8"))
    for file in sorted((ROOT / "tests" / "stored").glob("interface-*.json"))
]


def lost(part, offered):
    return [
        f"{entry}: {item}"
        for release in RELEASES
        for entry, items in release[part].items()
        for item in items
        if item not in offered.get(entry, ())
    ]


def test_names_arguments_flags_and_documented_import_paths_stay():
    assert RELEASES
    assert lost("names", survey.names()) == []


def test_attributes_of_results_stay(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert lost("results", survey.results()) == []


@pytest.mark.parametrize(
    "line", dict.fromkeys(line for release in RELEASES for line in release["commands"])
)
def test_json_keys_and_status_words_stay(line, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pinned = {key for release in RELEASES for key in release["commands"].get(line, ())}
    assert pinned - set(survey.answer_of(line)) == set()


@pytest.mark.parametrize("name", survey.PACKAGES)
def test_no_module_can_hide_an_export(name):
    package = importlib.import_module(name)
    assert not {module.name for module in pkgutil.iter_modules(package.__path__)} & {
        *package.__all__
    }
    assert (Path(package.__file__).parent / "py.typed").is_file()


def test_the_reference_lists_every_command_and_flag():
    page = (ROOT / "docs" / "reference" / "commands.md").read_text("utf-8")
    for entry, flags in survey.names().items():
        if entry.startswith("lqkd "):
            assert f"| `{entry.removeprefix('lqkd ')}" in page
            assert [flag for flag in flags if f"`{flag}" not in page] == []
