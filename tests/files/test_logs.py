import itertools
import math
import os
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings, strategies as st
from pydantic import ValidationError

from lyapunov_qkd.errors import InputError, InputWarning, TooLargeError
from lyapunov_qkd.files import series
from lyapunov_qkd.files.measures import POWER, SIGNAL
from lyapunov_qkd.scenario import logs
from lyapunov_qkd.scenario.logs import LogArrivals, LogSupply
from lyapunov_qkd.scenario.process import Frame, Streams
from tests.files.reading import read

DATA = Path(__file__).parents[3] / "shared" / "data"
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the measured logs are not beside us")


def frame(slots, slot_s=1.0, terminals=3):
    return Frame(slots, slot_s, terminals, 1)


def sample(log, *clock):
    return log.sample(frame(*clock), Streams(0, "log")).tolist()


def exact_slots(times, values, holds, origin, slot, slots):
    """The rule in exact fractions, row by row and lap by lap."""
    steps = sorted(b - a for a, b in itertools.pairwise(times))
    ends = [*times[1:], times[-1] + (steps[len(steps) // 2] + steps[~(len(steps) // 2)]) / 2]
    lap = ends[-1] - times[0]

    def total(until):
        amount = 0
        for shift in (lap * n for n in range(int((until - times[0]) / lap) + 1)):
            for begin, end, value in zip(times, ends, values, strict=True):
                if holds:
                    amount += value * max(0, min(end + shift, until) - max(begin + shift, origin))
                elif origin <= begin + shift < until:
                    amount += value
        return math.floor(amount)

    return np.diff([total(origin + n * slot) for n in range(slots + 1)]).tolist()


@settings(
    derandomize=True,
    deadline=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(
    rows=st.lists(st.tuples(st.integers(1, 30), st.integers(0, 10**7)), min_size=2, max_size=6),
    holds=st.booleans(),
    slot_ms=st.sampled_from([30, 100, 700]),
    scale=st.sampled_from(["1", "0.1", "2.5"]),
    start_share=st.integers(0, 10),
)
def test_slots_match_exact_fractions(write, monkeypatch, rows, holds, slot_ms, scale, start_share):
    monkeypatch.setattr(logs, "_CHUNK_SLOTS", 7)
    tenths = list(itertools.accumulate(step for step, _ in rows))
    lines = [f"{t / 10},{value / 100}\n" for t, (_, value) in zip(tenths, rows, strict=True)]
    path = write(f"t_s,{'rate_bps' if holds else 'bits per block'}\n" + "".join(lines))
    times, slot = [Fraction(t, 10) for t in tenths], Fraction(slot_ms, 1000)
    values = [Fraction(value, 100) * Fraction(scale) for _, value in rows]
    start = times[0] + (times[-1] - times[0]) * start_share / 10
    log = LogSupply(file=path, start=float(start), repeat=True, scale=float(scale))
    clock = frame(25, slot_ms / 1000)

    expected = exact_slots(times, values, holds, start, slot, 25)
    assert sample(log, 25, clock.slot_s) == expected
    assert (log.mean(clock), log.peak(clock)) == (sum(expected) / 25, max(expected))
    assert log.delivers_blocks != holds
    past = min(int((start - times[0]) / slot), 10**6)
    history = exact_slots(times, values, holds, start - past * slot, slot, past)
    assert log.history(clock).tolist() == history


def test_rates_hold_and_carry_the_remainder(write):
    log = LogSupply(file=write("t_s,rate_bps\n5,2.5\n7,0.5\n9,10\n"))
    assert sample(log, 6) == [2, 3, 0, 1, 10, 10]
    assert log.history(frame(6)).tolist() == []


def test_a_block_on_a_boundary_opens_the_later_slot(write):
    log = LogSupply(file=write("t_s,new_bits\n0,1\n0.3,20\n0.599,300\n"), cumulative=False)
    assert sample(log, 9, 0.1) == [1, 0, 0, 20, 0, 300, 0, 0, 0]
    with pytest.raises(InputError, match="shorter than the run"):
        sample(log, 10, 0.1)


def test_no_bit_is_gained_or_lost_over_many_rows(write):
    log = LogSupply(file=write("t_s,rate_bps\n" + "".join(f"{n},0.1\n" for n in range(100_000))))
    assert sample(log, 10_000, 10.0) == [1] * 10_000


def test_slots_that_are_no_whole_number_of_nanoseconds(write):
    log = LogSupply(file=write("t_s,rate_bps\n0,1e9\n1,1e9\n"), repeat=True)
    assert sum(sample(log, 3_000, 1 / 3)) == 10**12


def test_a_short_log_is_refused_with_the_mends(write):
    log = LogSupply(file=write("t_s,rate_bps\n0,1\n10,1\n"), start=5)
    log.check(frame(15))
    for use in log.check, log.mean, log.peak:
        with pytest.raises(
            InputError, match=r"`duration_s` to at most 15.*`start`.*`repeat: true`"
        ):
            use(frame(16))


def test_totals_that_would_overflow_are_refused(write):
    with pytest.raises(TooLargeError, match="adds up"):
        LogSupply(file=write("t_s,rate_bps\n0,1e17\n10,1\n")).check(frame(10))
    with pytest.raises(TooLargeError, match="in one slot"):
        LogArrivals(file=write("t_s,count\n0,3e9\n10,1\n")).check(frame(10))


def test_only_check_warns_and_it_does_so_every_time(write):
    log = LogSupply(file=write("t_s,rate_bps\n0,1\n1,-1\n"))
    assert sample(log, 2) == [1, 0]
    for _ in range(2):
        with pytest.warns(InputWarning, match="negative values in row 3"):
            log.check(frame(2))


def test_a_log_is_parsed_once_until_it_changes(write, monkeypatch):
    reads, read_table = [], series.read_table
    monkeypatch.setattr(series, "read_table", lambda *args: reads.append(1) or read_table(*args))
    path = write("t_s,rate_bps\n0,1\n1,2\n")
    assert sample(LogSupply(file=path), 2) == [1, 2]
    assert sample(LogSupply(file=path, scale=3), 2) == [3, 6]
    assert len(reads) == 1
    path.write_text("t_s,rate_bps\n0,4\n1,5\n")
    os.utime(path, ns=(1, 1))
    assert sample(LogSupply(file=path), 2) == [4, 5]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("t_s,count\n0,2\n1,0\n2,1\n", {}),
        ("t_s,Number of messages\n0,2\n1,0\n2,1\n", {}),
        ("Info,Info,Values\nt_s,site,count\n0,a,2\n1,a,0\n2,a,1\n", {}),
        ("t_s,count per 1 s\n0,2\n1,0\n2,1\n", {}),
        ("t_s,a,b\n0,9,2\n1,9,0\n2,9,1\n", {"count_column": "b"}),
        ("t_s,messages/min\n0,120\n1,0\n2,60\n", {}),
        ("t_s,x\n0,2\n1,0\n2,1\n", {"rate_column": "x", "unit": "1/s"}),
        ("arrival_s\n0\n0\n2\n", {}),
        ("10:00:00.0\n10:00:00.9\n10:00:02.0\n", {}),
        ("t_s,message size (bytes),kind\n0,99,a\n0.5,99,b\n2,99,a\n", {}),
        ("t_s,count\n0,7\n0.5,7\n2,7\n", {"row_per_message": True}),
    ],
)
def test_forms_of_an_arrival_log(write, text, options):
    log = LogArrivals(file=write(text), **options)
    log.check(frame(3))
    assert sample(log, 3) == [2, 0, 1]
    assert log.terminal_of_messages(frame(3)) is None


def test_numbers_that_may_be_counts_are_never_passed_over_in_silence(write):
    with pytest.raises(InputError, match="`count_column`"):
        LogArrivals(file=write("t_s,value\n0,2\n1,0\n2,1\n")).check(frame(3))
    with pytest.warns(InputWarning, match="'hop count' is not used"):
        LogArrivals(file=write("t_s,hop count\n0,2\n0.5,0\n2,1\n")).check(frame(3))


def test_messages_may_begin_after_start(write):
    log = LogArrivals(file=write("t_s\n1.5\n2.5\n3.5\n"), start=0)
    with pytest.warns(InputWarning, match="1.5 s before the first row"):
        log.check(frame(4))
    assert sample(log, 4) == [0, 1, 1, 1]


def test_a_long_silence_is_reported(write):
    text = "t_s\n" + "".join(f"{n}\n" for n in [*range(100), 1000])
    with pytest.warns(InputWarning, match="gap of 901 s after row 101"):
        LogArrivals(file=write(text)).check(frame(10))


@pytest.mark.parametrize(
    ("names", "options", "slots", "terminals"),
    [
        ("T10 T2 T10", {}, 2, [1, 1, 0, 1]),
        ("3 1 3", {}, 2, [2, 2, 0, 2]),
        ("2 0 1", {}, 2, [2, 2, 0, 1]),
        ("507 31 31", {}, 2, [1, 1, 0, 0]),
        ("a b c", {}, 1, [0, 0, 1]),
        ("a b c", {"start": 1, "repeat": True}, 3, [2, 0, 0, 1, 2]),
        ("a b c", {"scale": 0.5}, 2, [0, 2]),
        ("a b c", {"scale": 0}, 2, []),
    ],
)
def test_terminals(write, names, options, slots, terminals):
    path = write("t_s,count,unit\n0,2,{}\n0,1,{}\n1,1,{}\n".format(*names.split()))
    log = LogArrivals(file=path, terminal_column="unit", **options)
    log.check(frame(slots))
    assert log.terminal_of_messages(frame(slots)).tolist() == terminals
    assert sum(sample(log, slots)) == len(terminals)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t_s,who\n0,a\n1,b\n2,c\n3,d\n", "`terminals` to at least 4"),
        ("t_s,who\n0,a\n1,\n2,b\n", "row 3.*names no terminal"),
        ("t_s,who,Hz\n0,a,1\n1,b,1\n", "cannot name terminals"),
    ],
)
def test_bad_terminals(write, text, message):
    with pytest.raises(InputError, match=message):
        LogArrivals(file=write(text), terminal_column="who").check(frame(2))


def test_rival_columns_are_refused(write):
    with pytest.raises(ValidationError, match="not both"):
        LogSupply(file=write("x"), rate_column=1, bits_column=2)
    with pytest.raises(ValidationError, match="only one"):
        LogArrivals(file=write("x"), count_column=1, row_per_message=True)


def test_describing_a_log_loads_no_table_library():
    code = (
        "import sys, lyapunov_qkd.scenario.logs, lyapunov_qkd.files.yaml_text;"
        "print({'pandas', 'pyarrow', 'python_calamine'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@needs_data
def test_measured_rates_against_pandas():
    import pandas as pd

    path = DATA / "key-logs" / "Toshiba-2025-W27.csv"
    rates = pd.read_csv(path, index_col="Time", parse_dates=True)["SecureKeyRate(bps)"]
    each_second = rates.resample("s").ffill()["2025-07-02":"2025-07-02"]
    log = LogSupply(file=path, start="2025-07-02T00:00:00")
    assert sample(log, 86_400) == each_second.tolist()


@needs_data
def test_measured_blocks_against_pandas():
    import pandas as pd

    path = DATA / "key-logs" / "QTI.csv"
    blocks = pd.read_csv(path, index_col="datetime", parse_dates=True)["secure_key_length"]
    each_second = blocks.resample("s", origin="start").sum()[:68_400]
    assert sample(LogSupply(file=path, bits_column=blocks.name), 68_400) == each_second.tolist()
    with pytest.raises(InputError, match="`rate_column` or `bits_column`"):
        LogSupply(file=path).check(frame(1))


@needs_data
def test_measured_regulation_signal():
    path = DATA / "regulation" / "regd-2020-07-22.csv"
    signal = read(path, (POWER, SIGNAL))
    assert (signal.measure, signal.end_s) == (SIGNAL, 86_400)
    assert signal.values.tolist() == np.loadtxt(path, delimiter=",", skiprows=1)[:, 1].tolist()
