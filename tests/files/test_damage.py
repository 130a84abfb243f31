"""Damaged files either read or raise `InputError`; nothing else may escape."""

import contextlib
import io
import random
import warnings
import zipfile
from datetime import datetime

import pytest

from lyapunov_qkd.errors import InputError, InputWarning
from lyapunov_qkd.files.yaml_text import read_yaml
from lyapunov_qkd.scenario.logs import LogArrivals, LogSupply
from lyapunov_qkd.scenario.process import Frame, Streams
from tests.files.reading import workbook

FRAME = Frame(4, 0.5, 3, 1)
LOGS = [
    "Time,QBER,Rate(bps)\n2025-07-02T00:00:49,0.02,5089\n2025-07-02T00:01:50,0.03,4953\n",
    "Log\n\nDatum;Zeit;key_bits\n26.10.2025;02:59;1.234,5\n26.10.2025;02:00;7\n",
    't_s\tcount\twho\n0\t2\t"a"\n1.5\t1\tb\n3\t4\ta\n',
    "time\n7/13/25 11:59:58 PM +02:00\n7/14/25 12:00:03 AM +02:00\n",
    "# t rate\n1752451080.25 5kbps\n1752451090 6kbps\n",
    "time,kbps\ns,kbit/s\n23:59:58,1\n00:00:03,2\n",
    "Year,Month,Day,Hour,Minute,kbps\n2025,3,14,23,30,1\n2025,3,15,0,30,2\n2025,3,15,1,30,2\n",
    "Date,HE,offset,rate,unit\n3/14/25,23,1,5,bps\n3/14/25,24,1,6,kbps\n3/15/25,1,1,6,bps\n",
    "Month,Day,Time (HHMM),total_bits\n12,31,2330,100\n1,1,0,200\n1,1,30,40\n1,1,100,140\n",
    "0,5\n10,6\n20,7\n",
]
SCENARIO = 'a: &a {x: [1, 4e6], y: "z"}\nb:\n\t- <<: *a\n\t  c: |\n\t    text\n'
PIECES = [
    *"\n\t\r\0 ,;|\"'.:-+/#%()[]{}*&!?\\TZe09\xa0\xb2\u0663\u2212\u2028\ufeff\u017f\u0130",
    *("NaN", "1e308", "1e-320", "9" * 20, "-" + "9" * 18, "0000", "days", "sep=", "kW", "ms"),
]
SETTINGS = {
    "start": ["0", "1e18", "-1e9", "00:00", "999999:00", "2025-07-02T00:01", "1900-01-01", "x"],
    "time_zone": ["Europe/Madrid"],
    "time_unit": ["d", "s", "ns"],
    "time_column": [1, 2],
    "rate_column": [2, 3],
    "unit": ["bps", "Gbyte", "1/s"],
    "header_row": [0, 1, 3],
    "delimiter": [",", "space", "tab"],
    "decimal": [","],
    "interval_s": [1e-12, 1, 1e300],
    "encoding": ["utf-16", "gbk"],
    "scale": [0, 1e-320, 1e300],
    "repeat": [True],
    "ask": [False],
}


def damaged(text, rng):
    for _ in range(rng.randint(0, 3)):
        place = rng.randrange(len(text) + 1)
        piece = rng.choice([rng.choice(PIECES), "", text[place : place + 9]])
        text = text[:place] + piece + text[place + rng.choice([0, 0, 1, 2, 9]) :]
    return text


def damaged_workbook(rng):
    rows = [["time", "bps"], [datetime(2025, 7, 2, 1), 1.5], [datetime(2025, 7, 2, 2), 2]]
    stream = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(workbook(Log=rows))) as old,
        zipfile.ZipFile(stream, "w") as new,
    ):
        for name in old.namelist():
            part = old.read(name).decode()
            new.writestr(name, damaged(part, rng) if "sheet1" in name else part)
    return stream.getvalue()


def use(log):
    with warnings.catch_warnings(), contextlib.suppress(InputError):
        warnings.simplefilter("ignore", InputWarning)
        log.check(FRAME)
        values = log.sample(FRAME, Streams(0, "log"))
        assert values.min() >= 0
        assert values.sum() / FRAME.slots == log.mean(FRAME)
        if isinstance(log, LogArrivals) and values.sum() < 1e6:
            terminals = log.terminal_of_messages(FRAME)
            assert terminals is None or len(terminals) == values.sum()
        return True
    return False


def use_damaged_log(write, seed):
    rng = random.Random(seed)
    content = damaged_workbook(rng) if seed % 40 == 0 else damaged(rng.choice(LOGS), rng)
    options = {key: rng.choice(values) for key, values in SETTINGS.items() if rng.random() < 0.08}
    path = write(content)
    terminal = rng.choice([None, None, 3])
    return use(LogSupply(file=path, **options)) + use(
        LogArrivals(file=path, terminal_column=terminal, **options)
    )


def use_damaged_yaml(write, seed):
    with contextlib.suppress(InputError):
        read_yaml(write(damaged(SCENARIO, random.Random(seed))))
        return True
    return False


@pytest.mark.parametrize("use_damaged", [use_damaged_log, use_damaged_yaml])
def test_random_damage(write, use_damaged):
    usable = [bool(use_damaged(write, seed)) for seed in range(150)]
    assert 15 < sum(usable) < 135


def test_one_message_with_a_given_interval(write):
    assert use(LogArrivals(file=write("kind\nalarm\n"), interval_s=2))
