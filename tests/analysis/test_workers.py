import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from functools import partial

import pytest

from analysis.studies.runner import study
from analysis.workers.pool import Pool
from lyapunov_qkd import InputError, InputWarning, LqkdError
from lyapunov_qkd.simulation.threads import worker_count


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


SCRIPT = """
import os, signal, sys, time
from analysis.workers.pool import Pool

signal.signal(signal.SIGINT, signal.default_int_handler)
print("script", flush=True)

def work():
    print("working")
    time.sleep(float(sys.argv[1]))
    return os.getpid()

try:
    with Pool(2, caller_works=False) as pool:
        pool.finish(tasks := [pool.submit(work) for _ in range(2)], "Test")
    print("elsewhere" if os.getpid() not in [task.result() for task in tasks] else "here")
except KeyboardInterrupt:
    sys.exit(130)
"""


def script(folder, pause_s):
    """It has no `__main__` guard, and every Python that starts under it prints."""
    (folder / "script.py").write_text(SCRIPT)
    (folder / "sitecustomize.py").write_text("print('welcome', flush=True)")
    path = os.pathsep.join([str(folder), *sys.path])
    return subprocess.Popen(
        [sys.executable, folder / "script.py", str(pause_s)],
        env=os.environ | {"PYTHONPATH": path},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def test_a_script_runs_once_whatever_python_prints_at_its_start(tmp_path):
    with script(tmp_path, 0) as process:
        out, err = process.communicate(timeout=120)
    assert out.replace("welcome", "").split() == ["script", "elsewhere"]
    assert err.count("working") == 2


@pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
def test_ctrl_c_at_a_terminal_ends_every_worker_quietly(tmp_path):
    with script(tmp_path, 600) as process:
        begun = ""
        while begun.count("working") < 2:
            line = process.stderr.readline()
            assert line, begun
            begun += line
        os.killpg(process.pid, signal.SIGINT)
        # The workers hold the pipes too, so this returns only once they have ended.
        err = process.communicate(timeout=120)[1]
    assert (process.returncode, err.strip()) == (130, "")


def test_a_worker_that_cannot_start_is_an_error():
    with Pool(1, "no_such_module", caller_works=False) as pool:
        task = pool.submit(os.getpid)
        with pytest.raises(LqkdError, match="could not start"):
            pool.finish([task], "Test")


def test_a_study_has_the_same_numbers_in_a_worker(tmp_path, monkeypatch):
    def tables(folder):
        skip = ["sweep", "theorems", "sizing", "resilience", "gaps", "planner", "curves"]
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
