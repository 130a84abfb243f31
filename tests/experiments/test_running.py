"""Local runs: the same numbers as `simulate`, whatever the workers, failures and interruptions."""

import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest

from analysis.cli import run
from analysis.experiments import identity, runner
from analysis.experiments.definition import BOUND, load_experiment
from analysis.experiments.folder import load_results
from analysis.experiments.plan import points_of
from analysis.experiments.runner import run_experiment
from lyapunov_qkd import (
    InputError,
    InputWarning,
    LqkdError,
    Scheduler,
    compare,
    load_scenario,
    simulate,
)
from lyapunov_qkd.spec import NonNegative
from tests.experiments.samples import OWN_SCHEDULER, SHORT, assert_same_results, write

SWITCHES = [{"at_s": 5, "regime": "outage"}, {"at_s": 10, "regime": "normal"}]
FIXED = {"duration_s": 20, "keys.supply": {"kind": "regimes", "rate_bps": 30, "switches": SWITCHES}}
GRID = {
    "scenario": "tiny",
    "set": FIXED,
    "seeds": 3,
    "policies": ["fifo", "dpp"],
    "vary": {"classes.Bulk.quota": [0.25, 0.5], "dpp.V": [1, 8]},
    "measure": ["regimes", "delays", "resilience"],
    "bound": True,
}


def test_a_grid_from_first_run_to_reloading(tmp_path):
    results = run_experiment(GRID, tmp_path, workers=2)
    assert (len(results.table), results.reused, len(results.failures)) == (24, 0, 0)

    scenario = load_scenario("tiny").override(FIXED | {"classes.Bulk.quota": 0.5})
    point = results.where({"classes.Bulk.quota": 0.5, "dpp.V": 8})
    direct = simulate(scenario, "dpp", seed=2, V=8)
    one = point.where({"policy": "dpp", "seed": 2})
    np.testing.assert_equal(one.table.iloc[0][list(direct.scalars())].to_dict(), direct.scalars())
    assert one.table["parameters.sigma"].item() == direct.parameters["sigma"]
    outage = one.details["regimes"].set_index("regime").loc["outage"]
    assert outage["cost"] == direct.by_regime()["outage"].cost
    settled = sum(c.served + c.discarded for c in direct.classes.values())
    assert one.details["delays"]["messages"].sum() == settled

    compared = compare(scenario.override({"schedulers.dpp.V": 8}), ["fifo", "dpp"], 3)
    assert point.estimate("fifo") == compared.estimate("fifo")
    assert point.difference("dpp", "fifo") == compared.difference("dpp", "fifo")
    assert (point.values(BOUND) <= point.values("dpp")).all()
    assert point.summary().set_index("policy").loc["dpp", "cost low"] == point.estimate("dpp").low
    with pytest.raises(InputError, match="several levels"):
        results.values("dpp")

    assert_same_results(run_experiment(GRID, workers=1), results)
    assert_same_results(load_results(tmp_path), results)
    from_csv = pd.read_csv(tmp_path / "runs.csv", float_precision="round_trip")
    pd.testing.assert_frame_equal(from_csv, results.table, check_dtype=False, check_exact=True)

    fewer = run_experiment(GRID | {"seeds": 2}, tmp_path)
    assert fewer.reused == len(fewer.table) == len(load_results(tmp_path).table) == 16

    index = tmp_path / "results.json"
    (tmp_path / "runs.parquet").write_bytes(b"PAR1")
    with pytest.raises(InputError, match="damaged"):
        load_results(tmp_path)
    index.write_text(json.dumps(json.loads(index.read_text()) | {"format": 2}))
    with pytest.raises(InputError, match="upgrade"):
        load_results(tmp_path)


def test_failed_cells_are_reported_and_lose_no_others(tmp_path, capsys):
    write(tmp_path / "mine.py", OWN_SCHEDULER)
    text = """
        scenario: tiny
        set: {duration_s: 20}
        seeds: 1
        policies: {<b>: {use: fifo}}
        vary: {mine.mishap: [raise, die, none]}
    """
    file, out = write(tmp_path / "study.yaml", text), tmp_path / "out"
    own = f"{tmp_path / 'mine.py'}:Mine"
    assert run(["experiment", str(file), "--out", str(out), "--policy", own, "--json"]) == 1
    printed = capsys.readouterr()
    assert json.loads(printed.out)["failed"] == 2
    assert "2 of 4 cells failed" in printed.err
    results = load_results(out)
    assert results.table["policy"].tolist() == ["<b>", "mine"]
    failures = results.failures.set_index("mine.mishap")
    assert failures.loc["raise", "error"] == "ZeroDivisionError: on purpose"
    assert "mine.py" in failures.loc["raise", "traceback"]
    assert "died" in failures.loc["die", "error"]
    page = results._repr_html_()
    assert "<td>&lt;b&gt;</td>" in page
    assert f"<td>1</td><td>{results.estimate('<b>')}</td>" in page
    assert "2 cells failed." in page


def test_a_class_from_a_script_or_notebook_reaches_the_workers():
    most = np.array([1])

    class Local(Scheduler):
        floor_bits: "NonNegative" = 0

        def send(self, slot):
            if slot.store_bits >= self.floor_bits + 2:
                slot.send_otp[0] = min(most[0], slot.queue[0])

    results = run_experiment(
        SHORT | {"policies": Local, "set": {"Local.floor_bits": 11}}, workers=1
    )
    assert results.values("Local")[1] == simulate("tiny", Local, seed=1, floor_bits=11).cost


def test_a_file_that_is_not_ours_stops_the_run_before_it_starts(tmp_path):
    theirs = write(tmp_path / "runs.csv", "my own data")
    with pytest.raises(InputError, match="did not write"):
        run_experiment(SHORT | {"policies": ["fifo"]}, tmp_path)
    assert list(tmp_path.iterdir()) == [theirs]
    assert theirs.read_text() == "my own data"


def test_a_worker_with_other_software_is_refused(monkeypatch):
    monkeypatch.setattr(runner, "software", lambda: identity.software() | {"numpy": "1.0"})
    with pytest.raises(LqkdError, match=r"numpy is .* on the worker and 1\.0 here"):
        run_experiment(SHORT | {"policies": ["fifo"]}, workers=1)


@pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
@pytest.mark.parametrize("stop", ["SIGINT", "SIGKILL"])
def test_an_interrupted_run_resumes_to_the_same_table(tmp_path, stop):
    flag, out = tmp_path / "stuck.flag", tmp_path / "out"
    write(tmp_path / "mine.py", OWN_SCHEDULER)
    text = f"""
        scenario: tiny
        set: {{duration_s: 20}}
        seeds: 2
        policies: [priority, mine.py:Mine]
        vary:
          stage:
            first: {{keys.capacity_bits: 12}}
            second: {{keys.capacity_bits: 24, mine.mishap: '{flag}'}}
    """
    file = write(tmp_path / "study.yaml", text)
    start = (
        "import signal, analysis.cli as c; signal.signal(2, signal.default_int_handler); c.main()"
    )
    command = [sys.executable, "-c", start, "experiment", file, "--out", out, "--workers", "1"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            while not flag.exists() or len(list(out.glob(".lqkd-runs/*/*.jsonl"))) < 4:
                assert process.poll() is None, process.stderr.read()
                time.sleep(0.02)
            os.kill(process.pid, getattr(signal, stop))
            # The worker holds the pipe too, so this returns only once that has ended as well.
            errors = process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert "Traceback" not in errors
    if stop == "SIGINT":
        assert process.returncode == 130
        assert "repeat the command to resume" in errors
    with pytest.raises(InputError, match="did not finish"):
        load_results(out)

    resumed = run_experiment(file, out, workers=1)
    assert (resumed.reused, len(resumed.table)) == (4, 8)
    for row in resumed.table.to_dict("records"):
        changes = {"duration_s": 20, "keys.capacity_bits": 12 if row["stage"] == "first" else 24}
        policy = "priority" if row["policy"] == "priority" else f"{tmp_path / 'mine.py'}:Mine"
        direct = simulate(
            load_scenario("tiny").override(changes), policy, seed=row["seed"]
        ).scalars()
        np.testing.assert_equal({name: row[name] for name in direct}, direct)


def test_only_planning_warns_of_settings_for_an_unknown_scheduler(tmp_path):
    policies = ["fifo", f"{write(tmp_path / 'mine.py', OWN_SCHEDULER)}:Mine"]

    def grid(entry):
        fixed = {"duration_s": 20, "schedulers": {entry: {"floor_bits": 3}}}
        return SHORT | {"set": fixed, "policies": policies}

    points_of(load_experiment(grid("mine")))  # a warning would be an error
    with pytest.warns(InputWarning, match="schedulers.minne") as warned:
        results = run_experiment(grid("minne"), workers=1)
    assert (len(results.table), results.about["notes"], len(warned)) == (4, [], 1)


def test_a_run_is_made_again_when_a_file_that_its_scheduler_opened_has_changed(tmp_path):
    table = write(tmp_path / "most.txt", "1")
    file = write(
        tmp_path / "reader.py",
        f"""
        from functools import cache

        from lyapunov_qkd import Scheduler

        @cache
        def most():
            with open({str(table)!r}) as lines:
                return int(lines.read())

        class Reader(Scheduler):
            def send(self, slot):
                slot.send_otp[0] = min(most(), slot.queue[0], slot.budget_bits // 2)
        """,
    )
    grid, out = SHORT | {"policies": ["fifo", f"{file}:Reader"]}, tmp_path / "out"
    assert [run_experiment(grid, out, workers=1).reused for _ in range(2)] == [0, 4]
    write(table, "0")
    results = run_experiment(grid, out, workers=1)
    served = results.table.query("policy == 'Reader'")["classes.Urgent.served"]
    assert (results.reused, served.tolist()) == (2, [0, 0])
