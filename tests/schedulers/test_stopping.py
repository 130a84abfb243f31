"""A user's scheduler cannot keep a command running, or make it end as if it had answered."""

import signal
import subprocess
import sys

import pytest

SPIN = """
import lyapunov_qkd as lq

@lq.compiled
class Spin(lq.Scheduler):
    def send(self, slot):
        print("spinning")
        while slot.queue[0] >= 0:
            slot.drop[0] += 0
"""
# A test that runs as a background job inherits an ignored SIGINT.
PROGRAM = """
import signal
from analysis.cli import main

signal.signal(signal.SIGINT, signal.default_int_handler)
main()
"""
QUITTER = """
import sys
import lyapunov_qkd as lq

class Quitter(lq.Scheduler):
    def send(self, slot):
        sys.exit(0)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_stops_compiled_code_that_never_returns(tmp_path):
    (tmp_path / "spin.py").write_text(SPIN)
    command = [sys.executable, "-c", PROGRAM, "simulate", "tiny", "--policy", "spin.py:Spin"]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as program:
        try:
            assert "spinning\n" in iter(program.stderr.readline, "")
            with pytest.raises(subprocess.TimeoutExpired):
                program.wait(0.2)  # by now `print` has returned to the compiled loop
            program.send_signal(signal.SIGINT)
            assert program.wait(60) == 130
        finally:
            program.kill()


@pytest.mark.parametrize("command", ["simulate", "explain"])
def test_a_scheduler_that_exits_fails_the_command(lqkd, tmp_path, command):
    (tmp_path / "quit.py").write_text(QUITTER)
    outcome = lqkd(command, "tiny", "--set", "duration_s=10", "--policy", "quit.py", "--json")
    assert (outcome.status, outcome.out) == (1, "")
    assert "quit.py, line 7: `send` called sys.exit(0)" in outcome.err
