"""Small experiments, and schedulers of a user's own, written to a test's folder."""

from textwrap import dedent

from pandas.testing import assert_frame_equal

SHORT = {"scenario": "tiny", "set": {"duration_s": 20}, "seeds": 2}

OWN_SCHEDULER = """
    from __future__ import annotations

    import os
    import time
    from contextlib import suppress

    from lyapunov_qkd import Scheduler
    from lyapunov_qkd.spec import NonNegative

    MOST = 1

    class Mine(Scheduler):
        name = "mine"
        floor_bits: NonNegative = 2
        mishap: str = ""
        pause_s: NonNegative = 0

        def setup(self, scenario):
            print("a scheduler may print")
            time.sleep(self.pause_s)
            if self.mishap == "raise":
                raise ZeroDivisionError("on purpose")
            if self.mishap in ("die", f"die at {scenario.duration_s:g} s"):
                os._exit(9)
            if self.mishap.endswith(".flag"):
                with suppress(FileExistsError):  # only the first run to come here gets stuck
                    with open(self.mishap, "x") as flag:
                        flag.write(str(os.getpid()))
                    time.sleep(120)

        def send(self, slot):
            if slot.store_bits >= self.floor_bits:
                slot.send_otp[0] = min(MOST, slot.queue[0], slot.budget_bits // slot.otp_bits[0])
"""


def write(path, text):
    path.write_text(dedent(text).lstrip("\n"), encoding="utf-8")
    return path


def write_key_log(path, rates_bps=(20, 5, 40, 0)):
    rows = [f"{10 * row},{rate}" for row, rate in enumerate(rates_bps)]
    return write(path, "\n".join(["time_s,key_rate_bps", *rows, ""]))


def assert_same_results(first, second):
    assert_frame_equal(first.table, second.table, check_exact=True)
    assert first.details.keys() == second.details.keys()
    for name, table in first.details.items():
        assert_frame_equal(table, second.details[name], check_exact=True)
