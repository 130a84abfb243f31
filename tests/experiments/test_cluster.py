"""A real Dask scheduler and two worker processes, all on loopback."""

import json
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from analysis.experiments.runner import run_experiment
from lyapunov_qkd import InputError, MissingExtraError
from lyapunov_qkd.display.progress import reporting_to
from tests.experiments.samples import (
    OWN_SCHEDULER,
    SHORT,
    assert_same_results,
    write,
    write_key_log,
)

distributed = pytest.importorskip("distributed", reason="needs the extra 'cluster'")
dask = pytest.importorskip("dask")

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def wait_for(read, what):
    deadline = time.monotonic() + 120
    while True:
        try:
            return read()
        except (OSError, ValueError):
            assert time.monotonic() < deadline, f"{what} never came"
            time.sleep(0.05)


@pytest.fixture
def cluster(tmp_path):
    """The scheduler's address, and the workers by process id."""
    home = tmp_path / "cluster"
    home.mkdir()
    contact = home / "scheduler.json"
    with ExitStack() as stack:
        log = stack.enter_context((home / "log.txt").open("w"))

        def start(program, *options):
            command = [sys.executable, "-m", f"distributed.cli.{program}", *LOOPBACK, *options]
            process = stack.enter_context(
                subprocess.Popen(command, cwd=home, stdout=log, stderr=log)
            )
            stack.callback(process.kill)
            return process

        start("dask_scheduler", "--port", "0", "--scheduler-file", contact)
        address = wait_for(lambda: json.loads(contact.read_text())["address"], "the scheduler")
        options = address, "--no-nanny", "--nthreads", "1", "--local-directory", home
        workers = [start("dask_worker", *options) for _ in range(2)]
        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
        yield address, {worker.pid: worker for worker in workers}


def test_a_cluster_gives_the_local_results_and_keeps_them_as_its_workers_die(cluster, tmp_path):
    address, workers = cluster
    write(tmp_path / "mine.py", OWN_SCHEDULER)
    log, flag = write_key_log(tmp_path / "link.csv"), write(tmp_path / "stuck.flag", "passed")
    text = f"""
        scenario: tiny
        set:
          duration_s: 20
          keys.supply: {{kind: log, file: link.csv}}
          mine.mishap: '{flag}'
        seeds: 4
        policies: [dpp, mine.py:Mine]
        measure: delays
        vary: {{keys.capacity_bits: [12, 24], mine.floor_bits: [2, 6]}}
    """
    file = write(tmp_path / "study.yaml", text)
    local = run_experiment(file, workers=1)
    assert (len(local.table), len(local.failures)) == (24, 0)

    def hide_the_log(task, done, total):  # as on a machine that does not share our disk
        if task == "Runs":
            log.unlink(missing_ok=True)

    with reporting_to(hide_the_log):
        assert_same_results(run_experiment(file, cluster=address), local)

    def kill_the_worker_that_is_stuck():
        worker = workers[wait_for(lambda: int(flag.read_text()), "a stuck worker")]
        worker.kill()
        return worker.wait()

    write_key_log(log)
    flag.unlink()
    with ThreadPoolExecutor(1) as threads:
        killed = threads.submit(kill_the_worker_that_is_stuck)
        assert_same_results(run_experiment(file, tmp_path / "out", cluster=address), local)
    assert killed.result() != 0
    assert run_experiment(file, tmp_path / "out").reused == 24

    # One worker is left. The longer run goes first, and the short one crashes it.
    text = """
        scenario: tiny
        set: {mine.pause_s: 2, mine.mishap: die at 10 s}
        seeds: 1
        policies: [mine.py:Mine]
        vary: {duration_s: [20, 10]}
    """
    with dask.config.set({"lqkd.worker-timeout": "1s"}):
        cut = run_experiment(write(file, text), tmp_path / "cut", cluster=address)
    assert cut.table.duration_s.tolist() == [20]
    assert "lost its last worker" in cut.failures.error.item()
    write(file, text.replace("[20, 10]", "[20]"))
    assert run_experiment(file, tmp_path / "cut").reused == 1


def test_an_address_without_a_port_is_bad_input():
    with pytest.raises(InputError, match="tcp://HOST:PORT"):
        run_experiment(SHORT | {"policies": ["fifo"]}, cluster="tcp://127.0.0.1")


def test_without_dask_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(MissingExtraError, match=r"\.\[cluster\]"):
        run_experiment(SHORT | {"policies": ["fifo"]}, cluster="unused")
