"""Reading experiment files, expanding them, and the keys of their runs. Nothing is run here."""

import importlib
import re
import sys
from collections import deque
from functools import partial
from types import MappingProxyType

import numpy as np
import pandas as pd
import pytest

from analysis.experiments import identity, plan
from analysis.experiments.definition import load_experiment
from analysis.experiments.pickling import pack, unpack
from analysis.experiments.plan import cells_of, points_of
from analysis.experiments.store import RunStore
from analysis.experiments.work import Failure
from lyapunov_qkd import InputError, InputWarning, Scheduler, TooLargeError
from tests.experiments.samples import OWN_SCHEDULER, SHORT, write, write_key_log


def keys(source):
    return [cell.job.key for cell in cells_of(load_experiment(source))]


def test_a_scheduler_axis_multiplies_only_its_own_scheduler():
    vary = {"keys.capacity_bits": [12, 24], "dpp.V": [1, 2, 3]}
    points = points_of(load_experiment(SHORT | {"policies": ["fifo", "dpp"], "vary": vary}))
    assert [p.place["policy"] for p in points] == ["fifo"] * 2 + ["dpp"] * 6
    for point in points:
        assert point.scenario.keys.capacity_bits == point.place["keys.capacity_bits"]
        assert getattr(point.scheduler, "V", None) == point.place.get("dpp.V")


def test_a_named_level_changes_several_fields_and_wins_over_set():
    levels = {"as given": None, "large": {"keys.capacity_bits": 48, "slow.V": 7}}
    experiment = SHORT | {
        "set": {"keys.capacity_bits": 20},
        "policies": {"slow": {"use": "dpp", "V": 3, "sigma": 2}},
        "vary": {"size": levels},
    }
    found = [
        (p.place["size"], p.scenario.keys.capacity_bits, p.scheduler.V, p.scheduler.sigma)
        for p in points_of(load_experiment(experiment))
    ]
    assert found == [("as given", 20, 3, 2), ("large", 48, 7, 2)]


def test_paths_are_relative_to_the_experiment_file(tmp_path):
    write(tmp_path / "site.yaml", "extends: tiny\nname: site\nduration_s: 20")
    write(tmp_path / "mine.py", OWN_SCHEDULER)
    log = write_key_log(tmp_path / "link.csv")
    text = """
        scenario: [site.yaml, {extends: site.yaml, name: other}]
        policies: [mine.py:Mine]
        seeds: [4, 9]
        vary:
          keys.supply: [{kind: log, file: link.csv}]
        quick: {seeds: 1}
    """
    path = write(tmp_path / "study.yaml", text)
    points = points_of(load_experiment(path))
    assert [(p.place["scenario"], p.seeds) for p in points] == [("site", (4, 9)), ("other", (4, 9))]
    assert {p.scenario.keys.supply.file for p in points} == {log.resolve()}
    assert load_experiment(path, quick=True).seeds == (0,)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"polices": ["dpp"]}, "did you mean 'policies'"),
        ({"policies": []}, "at least one scheduler"),
        ({"policies": ["dpp", "dpp"]}, "used twice"),
        ({"policies": ["dppp"]}, "did you mean 'dpp'"),
        ({"policies": {"dpp": {"W": 1}}}, "unknown parameter 'W'"),
        ({"seeds": 0}, "should be a count"),
        ({"seeds": [1, 1]}, "used twice"),
        ({"format": 2}, "upgrade"),
        ({"measure": ["speed"]}, "regimes"),
        ({"measure": ["tracking"]}, "has no feeder"),
        ({"scenario": "tinny"}, "no such scenario"),
        ({"quick": {"seed": 1}}, "quick.*did you mean 'seeds'"),
        ({"vary": {"V": [1]}}, "did you mean 'dpp.V'"),
        ({"vary": {"dpp.W": [1]}}, "unknown parameter"),
        ({"vary": {"dpp.V": 3}}, "give a list"),
        ({"vary": {"dpp.V": []}}, "give a list"),
        ({"vary": {"dpp.V": [1, 1.0]}}, "used twice"),
        ({"vary": {"dpp.V": [1, -1]}}, "greater than 0"),
        ({"vary": {"keys.capacity": [12]}}, "did you mean 'capacity_bits'"),
        ({"vary": {"schedulers.dpp.W": [1]}}, "unknown parameter"),
        ({"vary": {"seed": [1, 2]}}, "taken by a column"),
        ({"vary": {"dpp.V": [1], "b": {"x": {"dpp.V": 2}}}}, "would undo"),
        ({"vary": {"dpp.V": range(1, 1000), "dpp.sigma": range(1, 1000)}}, "past the limit"),
    ],
)
def test_a_mistake_is_named_before_any_run(change, message):
    kind = TooLargeError if "limit" in message else InputError
    with pytest.raises(kind, match=message):
        cells_of(load_experiment(SHORT | {"policies": ["dpp"]} | change))


def test_a_scenario_file_is_not_taken_for_an_experiment(tmp_path):
    with pytest.raises(InputError, match="no experiment file"):
        load_experiment(write(tmp_path / "site.yaml", "extends: tiny"))


def test_an_invalid_corner_fails_alone():
    vary = {"keys.capacity_bits": [8, 16], "keys.initial_bits": [4, 12]}
    with pytest.warns(InputWarning, match="1 of 4 points"):
        cells = cells_of(load_experiment(SHORT | {"policies": ["fifo"], "vary": vary}))
    failed = [cell.place for cell in cells if isinstance(cell.job, Failure)]
    assert {(p["keys.capacity_bits"], p["keys.initial_bits"]) for p in failed} == {(8, 12)}


def test_every_cell_has_its_own_key_and_names_do_not_count():
    vary = {"keys.capacity_bits": [12, 24], "dpp.V": [1, 2]}
    experiment = SHORT | {"policies": ["fifo", "dpp"], "vary": vary, "bound": True}
    found = keys(experiment)
    assert len(set(found)) == len(found) == 16
    assert keys(experiment | {"scenario": {"extends": "tiny", "name": "other"}}) == found
    assert len(set(keys(experiment | {"measure": "delays"})) & set(found)) == 4  # the bounds


def test_the_key_follows_a_logs_content_and_not_its_place(tmp_path):
    def with_log(path):
        supply = {"duration_s": 20, "keys.supply": {"kind": "log", "file": str(path)}}
        return keys(SHORT | {"policies": ["fifo"], "set": supply})

    first = with_log(write_key_log(tmp_path / "a.csv"))
    assert with_log(write_key_log(tmp_path / "b.csv")) == first
    assert not set(with_log(write_key_log(tmp_path / "a.csv", (20, 6, 40, 0)))) & set(first)


def test_the_key_follows_the_version(monkeypatch):
    before = keys(SHORT | {"policies": ["fifo"]})
    monkeypatch.setattr(plan, "software", lambda: identity.software() | {"lyapunov-qkd": "99"})
    assert not set(keys(SHORT | {"policies": ["fifo"]})) & set(before)


def test_the_key_follows_a_schedulers_code_its_helpers_and_its_data(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    main = """
        from pathlib import Path
        from types import SimpleNamespace

        import keyed_helper
        from lyapunov_qkd import Scheduler

        SETTINGS = SimpleNamespace(most=int((Path(__file__).parent / "most.txt").read_text()))

        class Mine(Scheduler):
            def send(self, slot):
                slot.drop[0] = min(keyed_helper.some(slot.queue[0]), SETTINGS.most)
    """
    files = {"keyed.py": main, "keyed_helper.py": "def some(n):\n    return n", "most.txt": "1"}

    def key_with(changes):
        for name, text in (files | changes).items():
            write(tmp_path / name, text)
        importlib.invalidate_caches()
        try:
            return keys(SHORT | {"policies": [importlib.import_module("keyed").Mine]})[0]
        finally:
            del sys.modules["keyed"], sys.modules["keyed_helper"]

    edits = [
        {},
        {"keyed.py": main.replace("min(", "max(")},
        {"keyed_helper.py": "def some(n):\n    return n // 2"},
        {"most.txt": "2"},
    ]
    found = [key_with(edit) for edit in edits]
    assert len(set(found)) == len(edits)
    assert key_with({}) == found[0]


class Holder:
    def __init__(self, *items):
        self.items = deque(items)


@pytest.mark.parametrize(
    "hold",
    [
        lambda file: Holder({file}),  # a file that is read in the run
        lambda file: Holder(partial(lambda most: most, file.read_text())),
        lambda file: pd.DataFrame({"most": [int(file.read_text())]}),
        lambda file: re.compile(file.read_text()),
        lambda file: np.random.default_rng(int(file.read_text())).random,
        lambda file: MappingProxyType({"most": file.read_text()}),
    ],
)
def test_the_key_follows_what_a_scheduler_holds_however_deep(tmp_path, hold):
    def key_with(text):
        class Mine(Scheduler):
            held = hold(write(tmp_path / "most.txt", text))

        return pack(Mine()).key

    assert key_with("1") == key_with("1") != key_with("22")


def test_a_scheduler_file_reads_its_data_again_here_and_on_a_long_lived_worker(tmp_path):
    text = """
        from pathlib import Path
        from lyapunov_qkd import Scheduler

        class Mine(Scheduler):
            most = int((Path(__file__).parent / "most.txt").read_text())
    """
    file, pickles = write(tmp_path / "mine.py", text), []
    for most in "12":
        write(tmp_path / "most.txt", most)
        pickles.append(cells_of(load_experiment(SHORT | {"policies": str(file)}))[0].job.scheduler)
    assert pickles[0].key != pickles[1].key
    assert unpack(pickles[1]).most == 2
    write(tmp_path / "most.txt", "1")
    assert unpack(pickles[0]).most == 1


def test_a_damaged_or_misplaced_run_counts_as_absent(tmp_path):
    store, record = RunStore(tmp_path), {"metrics": {"cost": 0.1 + 0.2, "p99_s": float("inf")}}
    store.put("abcd", record)
    assert store.get("abcd") == record
    (path,) = tmp_path.rglob("*.*")
    whole = path.read_bytes()
    path.with_stem("ce").write_bytes(whole)
    assert store.get("abce") is None
    for damaged in b"", whole[:-3], whole.replace(b"0.3", b"0.4"):
        path.write_bytes(damaged)
        assert store.get("abcd") is None
