import os
import threading
import time
import warnings
from functools import partial

import pytest

from analysis.studies.runner import study
from analysis.workers.pool import Pool, worker_count
from lyapunov_qkd import InputError, InputWarning


def test_a_worker_returns_values_warnings_and_errors_and_survives_a_crash():
    def warned():
        warnings.warn("mended", InputWarning, stacklevel=1)
        return os.getpid()

    def refused():
        raise InputError("no such thing")

    with Pool(1, caller_works=False) as pool:
        tasks = [pool.submit(work) for work in (partial(os._exit, 1), warned, refused)]
        pool.finish(tasks, "Test")
    assert [task.lost for task in tasks] == [True, False, False]
    with pytest.warns(InputWarning, match="mended"):
        assert tasks[1].result() != os.getpid()
    with pytest.raises(InputError, match="no such thing"):
        tasks[2].result()


def test_the_caller_runs_what_cannot_travel(tmp_path):
    def unpicklable():
        (tmp_path / "begun").touch()
        return os.getpid(), threading.Lock()

    def until_the_worker_has_it():
        while not (tmp_path / "begun").exists():
            time.sleep(0.01)
        return os.getpid(), None

    with Pool(2, caller_works=True) as pool:
        tasks = [pool.submit(unpicklable), pool.submit(until_the_worker_has_it, travels=False)]
        pool.finish(tasks, "Test")
    assert [task.result()[0] for task in tasks] == [os.getpid()] * 2


def test_a_study_has_the_same_numbers_in_a_worker(tmp_path, monkeypatch):
    def tables(folder):
        skip = ["sweep", "theorems", "sizing", "resilience", "gaps", "planner"]
        study({"extends": "tiny", "duration_s": 20}, folder, seeds=3, skip=skip)
        return {path.name: path.read_bytes() for path in folder.glob("*/*") if path.is_file()}

    alone = tables(tmp_path / "alone")
    monkeypatch.setattr(
        "analysis.studies.runner.Pool", lambda *_, **__: Pool(1, caller_works=False)
    )
    assert alone
    assert tables(tmp_path / "sent") == alone


def test_the_variable_sets_the_default_count(monkeypatch):
    monkeypatch.setenv("LQKD_WORKERS", "3")
    assert (worker_count(), worker_count(2)) == (3, 2)
    monkeypatch.setenv("LQKD_WORKERS", "many")
    with pytest.raises(InputError, match="LQKD_WORKERS"):
        worker_count()
