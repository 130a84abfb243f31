import errno
import json
import math
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from analysis.report.output import INVENTORY, file_stem, new_file, output_folder, to_json, write_csv
from lyapunov_qkd import InputError
from lyapunov_qkd.display.tables import Percent, show
from lyapunov_qkd.errors import LqkdError


def write(folder, **files):
    with output_folder(folder) as draft:
        for name, text in files.items():
            (draft / name).write_text(text)


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir() if path.name != INVENTORY}


def test_a_new_result_replaces_ours_and_leaves_the_rest(tmp_path):
    write(tmp_path, report="1", stale="1")
    (tmp_path / "notes").write_text("mine")
    write(tmp_path, report="2")
    assert contents(tmp_path) == {"report": "2", "notes": "mine"}


@pytest.mark.parametrize("name", ["report", "notes"])
def test_a_foreign_or_edited_file_is_never_overwritten(tmp_path, name):
    write(tmp_path, report="1", other="1")
    (tmp_path / name).write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(InputError, match="did not write"):
        write(tmp_path, other="2", **{name: "2"})
    assert contents(tmp_path) == before


def hold_open(monkeypatch, held):
    """As Windows treats a file that a spreadsheet has open."""

    def refusing(change):
        def call(*paths, **options):
            if held in map(Path, paths):
                raise PermissionError(13, "Permission denied")
            return change(*paths, **options)

        return call

    for name in "replace", "rename", "unlink":
        monkeypatch.setattr(os, name, refusing(getattr(os, name)))


@pytest.mark.parametrize("held", ["a", "z", "stale", INVENTORY])
def test_a_file_that_is_held_open_leaves_the_earlier_result_whole(tmp_path, held):
    def everything():
        return {path: path.is_file() and path.read_text() for path in tmp_path.rglob("*")}

    write(tmp_path, a="1", z="1", stale="1", unheld_stale="1")
    before = everything()
    with pytest.MonkeyPatch.context() as patch:
        hold_open(patch, tmp_path / held)
        refused = pytest.raises(InputError, match=f"{held} cannot be replaced.* close it")
        with refused, output_folder(tmp_path) as draft:
            (draft / "new").mkdir()
            for name in "a", "new/b", "z":
                (draft / name).write_text("2")
    assert everything() == before
    write(tmp_path, a="2", z="2")
    assert contents(tmp_path) == {"a": "2", "z": "2"}


def test_a_single_file_that_is_held_open_stays(tmp_path, monkeypatch):
    (path := tmp_path / "history.csv").write_text("1")
    hold_open(monkeypatch, path)
    with pytest.raises(InputError, match="close it"), new_file(path, force=True) as draft:
        draft.write_text("2")
    assert contents(tmp_path) == {"history.csv": "1"}


def test_an_inventory_cannot_reach_outside_its_folder(tmp_path):
    write(tmp_path / "a", report="1")
    listed = json.loads((tmp_path / "a" / INVENTORY).read_text())["files"]
    (tmp_path / "b").mkdir()
    (tmp_path / "b" / INVENTORY).write_text(
        json.dumps({"files": {"../a/report": listed["report"]}})
    )
    write(tmp_path / "b", report="2")
    assert contents(tmp_path / "a") == {"report": "1"}


def test_an_interrupt_leaves_nothing_behind(tmp_path):
    with pytest.raises(KeyboardInterrupt), output_folder(tmp_path / "new" / "out") as draft:
        (draft / "half").write_text("")
        raise KeyboardInterrupt
    assert not list(tmp_path.iterdir())


WRITER = """
import sys
from pathlib import Path
from analysis.report.output import output_folder

with output_folder(Path(sys.argv[1])) as draft:
    (draft / "report").write_text("first")
    print("writing", flush=True)
    input()
"""


@pytest.mark.parametrize("killed", [False, True])
def test_a_second_run_is_refused_until_the_first_has_ended(tmp_path, killed):
    command, pipe = [sys.executable, "-c", WRITER, tmp_path], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True) as first:
        assert first.stdout.readline() == "writing\n"
        for _ in range(2):  # a refusal leaves the lock in place
            with pytest.raises(InputError, match="another run is writing"):
                write(tmp_path, report="second")
        first.kill() if killed else first.communicate("\n")
    if not killed:
        assert (first.returncode, contents(tmp_path)) == (0, {"report": "first"})
    write(tmp_path, other="third")
    assert contents(tmp_path) == {"other": "third"}


def test_names_stay_text(tmp_path):
    write_csv(pd.DataFrame({"=a": ["@b", "c"], "n": [-1, 2]}), tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text() == "'=a,n\n'@b,-1\nc,2\n"
    assert [file_stem(name) for name in ("../a/b", "NUL", "??")] == ["a-b", "NUL-", "unnamed"]
    assert json.loads(to_json({"a": math.inf})) == {"a": None}


def test_a_loss_never_rounds_to_all_delivered():
    assert [show(Percent(share)) for share in (1.0, 0.999999, 0.5)] == ["100%", ">99.99%", "50%"]


def test_the_next_run_removes_a_killed_runs_draft_and_leaves_a_live_one(tmp_path):
    def write_one(name):
        with new_file(tmp_path / name) as draft:
            draft.write_text(name)

    writer = WRITER.replace("output_folder", "new_file").replace('(draft / "report")', "draft")
    command, pipe = [sys.executable, "-c", writer, tmp_path / "a"], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True) as first:
        assert first.stdout.readline() == "writing\n"
        write_one("b")
        assert [path.read_text() for path in tmp_path.rglob("a")] == ["first"]
        first.kill()
    write_one("c")
    assert contents(tmp_path) == {"b": "b", "c": "c"}


def test_a_failed_write_names_its_file(tmp_path, monkeypatch):
    def full_disk(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(pd.DataFrame, "to_csv", full_disk)
    for place, name, write_to in [
        (new_file(tmp_path / "a.csv"), "a.csv", full_disk),
        (output_folder(tmp_path), "b.csv", lambda new: write_csv(pd.DataFrame(), new / "b.csv")),
        (output_folder(tmp_path), "", full_disk),
    ]:
        with pytest.raises(LqkdError) as raised, place as draft:
            write_to(draft)
        assert str(raised.value) == f"{tmp_path / name} cannot be written (No space left on device)"
    assert not list(tmp_path.iterdir())
