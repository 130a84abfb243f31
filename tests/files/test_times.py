from datetime import UTC, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import pytest

from lyapunov_qkd.errors import InputError
from tests.files.reading import read, read_noting, workbook

SECONDS = [0, 60, 120, 180]
RATES = [500, 600, 700, 800]
MOMENTS = [datetime(2025, 7, 13, 23, 58) + timedelta(seconds=s) for s in SECONDS]
EPOCHS = [int(moment.replace(tzinfo=UTC).timestamp()) for moment in MOMENTS]
MADRID = ZoneInfo("Europe/Madrid")


def log(times, header="time", rates=RATES):
    rows = [f"{time};{rate}\n" for time, rate in zip(times, rates, strict=False)]
    return f"{header};rate_bps\n" + "".join(rows)


def spelled(pattern):
    return [moment.strftime(pattern) for moment in MOMENTS]


def assert_clean(series, first_s=0):
    assert series.time_ns.tolist() == [(s + first_s) * 10**9 for s in SECONDS]
    assert series.values.tolist() == RATES


DATED = [
    "%Y-%m-%dT%H:%M:%S",
    "%Y-%m-%d %H:%M",
    "%Y-%m-%d %H:%M:%S,000",
    "%Y/%m/%d %H:%M:%S.%f",
    "%Y-%m-%dT%H:%M:%SZ",
    "%Y-%m-%dT%H:%M:%S-05:00",
    "%Y-%m-%d %H:%M:%S +0530",
    "%Y-%m-%d %H:%M:%S CEST",
    "%Y-%m-%d %H:%M:%S CST",
    "%Y-%m-%dT%H:%M:%S+02:00[Europe/Madrid]",
    "%Y-%m-%d_%H-%M-%S",
    "%Y%m%dT%H%M%SZ",
    "%Y%m%d%H%M%S",
    "%Y%m%d%H%M",
    "%d.%m.%Y %H:%M:%S",
    "%d.%m.%y %H.%M.%S",
    "%d/%m/%Y, %H:%M",
    "%m/%d/%Y %I:%M:%S %p",
    "%m/%d/%y %I:%M\u202f%p",
    "%d-%b-%Y %H:%M:%S",
    "%B %d, %Y %I:%M %p",
    "%d. Juli %Y %H:%M",
    "%a, %d %b %Y %H:%M:%S GMT",
    "%a %b %d %H:%M:%S UTC %Y",
    "%Y\u5e74%m\u6708%d\u65e5 %H:%M:%S",
]


@pytest.mark.parametrize("pattern", DATED)
def test_dates_in_any_spelling_meet_an_iso_start(write, pattern):
    path = write(log(spelled(pattern)))
    assert_clean(read(path))
    assert_clean(read(path, start="2025-07-13T23:59:00"), first_s=-60)


@pytest.mark.parametrize(
    ("times", "header", "start"),
    [
        (spelled("%H:%M:%S"), "time", "23:59"),
        (spelled("%I:%M %p"), "Uhrzeit", "11:59 PM"),
        (["23:58", "23:59", "24:00", "24:01"], "time", "23:59:00"),
        (["58:00", "58:01", "58:02", "58:03"], "time", "58:01"),
        ([f"0 days 00:0{n}:00" for n in range(4)], "elapsed", "00:01"),
        ([f"{n}:00" for n in range(4)], "time (mm:ss)", "00:01:00"),
        (spelled("%d/%m/%Y;%H:%M"), "date;time", "13/07/2025 23:59"),
        (spelled("%Y-%m-%d 00:00:00;%H:%M"), "date;time", "23:59"),
        (EPOCHS, "timestamp", "2025-07-13T23:59"),
        (EPOCHS, "whenever", EPOCHS[1]),
        ([e * 1000 for e in EPOCHS], "time", "2025-07-14T01:59+02:00"),
        ([e * 10**9 for e in EPOCHS], "ts", "23:59"),
        ([e / 86400 + 25569 for e in EPOCHS], "Date", "2025-07-13 23:59"),
        (SECONDS, "t_s", 60),
        ([f"{s} s" for s in SECONDS], "t", 60),
        ([10, 11, 12, 13], "Time (min)", 11),
        (["0", "60.000", "120.000", "180.000,0"], "time_ms", 6e4),
    ],
)
def test_other_kinds_of_time(write, times, header, start):
    for path in write(log(times, header)), write(log(times[::-1], header, RATES[::-1])):
        assert_clean(read(path))
        assert_clean(read(path, start=start), first_s=-60)


def test_times_in_a_workbook(write):
    elapsed = [timedelta(hours=23, minutes=58, seconds=s) for s in SECONDS]
    for times in MOMENTS, [moment.time() for moment in MOMENTS], elapsed:
        rows = [["time", "rate_bps"], *zip(times, RATES, strict=True)]
        assert_clean(read(write(workbook(Log=rows)), start="23:59"), first_s=-60)


def test_epoch_fractions_are_exact(write):
    series = read(write(log(["1752451080.1", "1752451080.300000001", "1752451080.5"])))
    assert series.time_ns.tolist() == [0, 200_000_001, 400_000_000]


def test_times_of_day_over_several_days(write):
    series = read(write(log(["08:00", "20:00"] * 2)))
    assert (series.time_s / 3600).tolist() == [0, 12, 24, 36]


def test_a_late_row_at_midnight_adds_no_day(write):
    times = ["23:57", "23:58", "00:00", "23:59", "00:01", "00:02"]
    series, notes = read_noting(write(log(times, rates=range(6))))
    assert series.values.tolist() == [0, 1, 3, 2, 4, 5]
    assert series.end_s == 360
    assert "backwards at row 5" in notes


def test_day_or_month_first(write):
    path = write(log(["01/02/2025 12:00", "02/02/2025 12:00"]))
    with pytest.raises(InputError, match=r"row 2.*'01/02/2025 12:00'.*`day_first: true`"):
        read(path)
    assert read(path, day_first=True).time_s[1] == 86400
    assert read(path, day_first=False).time_s[1] == 31 * 86400


def test_within_one_day_the_order_matters_only_to_a_dated_start(write):
    path = write(log([f"01/02/2025 12:0{n}" for n in range(4)]))
    assert_clean(read(path))
    with pytest.raises(InputError, match="day_first"):
        read(path, start="2025-02-01T12:01")


@pytest.mark.parametrize("minutes", [20, 60])
@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("night", [(2025, 10, 25), (2025, 3, 29)])
def test_summer_time(write, night, step, minutes):
    moments = [datetime(*night, 22, tzinfo=UTC) + timedelta(minutes=minutes * n) for n in range(16)]
    local = [moment.astimezone(MADRID) for moment in moments][::step]
    rates = list(range(16))[::step]
    naive = write(log([moment.replace(tzinfo=None) for moment in local], rates=rates))
    for series in read(write(log(local, rates=rates))), read(naive, time_zone="Europe/Madrid"):
        assert series.time_s.tolist() == [60 * minutes * n for n in range(16)]
        assert series.values.tolist() == list(range(16))
    with pytest.raises(InputError, match=r"summer time (begins|ends); set `time_zone`"):
        read(naive)


def test_mixed_offsets_and_a_start_in_a_named_zone(write):
    zones = [timezone(timedelta(hours=hours)) for hours in (0, 2, -7, 9)]
    path = write(log([datetime.fromtimestamp(e, z) for e, z in zip(EPOCHS, zones, strict=True)]))
    assert_clean(read(path, start="2025-07-14T01:59", time_zone="Europe/Madrid"), first_s=-60)
    in_header = write(log(MOMENTS, "Time (UTC+2)"))
    assert_clean(read(in_header, start="2025-07-13T21:59Z"), first_s=-60)


def test_bare_numbers_need_a_unit(write):
    path = write(log(SECONDS))
    with pytest.raises(InputError, match="no unit; set `time_unit: s`"):
        read(path)
    assert_clean(read(path, time_unit="s"))
    assert read(path, time_unit="ms").end_s == 0.24


def test_rows_without_times(write):
    path = write("rate_bps\n" + "\n".join(map(str, RATES)))
    with pytest.raises(InputError, match="`interval_s`"):
        read(path)
    assert_clean(read(path, interval_s=60))
    assert_clean(read(write(path.read_text().replace("\n", "\n\n")), interval_s=60))
    holed = write(path.read_text().replace("600", "600\n"))
    with pytest.raises(InputError, match=r"above row 5 may be a missing value.*`last_row: 6`"):
        read(holed, interval_s=60)
    assert_clean(read(holed, interval_s=60, last_row=6))


@pytest.mark.parametrize(
    ("times", "settings", "message"),
    [
        (["2025-02-28 10:00", "2025-02-30 10:00"], {}, "row 3.*not a date"),
        (["2025-02-28 10:00", "2025-02-28 10:61"], {}, "row 3.*not a time"),
        (["2025-02-28 10:00", "2025-02-28 25:00"], {}, "row 3.*not a time"),
        (["2025-02-28 10:00Z", "2025-02-28 11:00"], {}, "row 3.*`time_zone`"),
        (["2025-02-28 10:00 XYZ", "2025-02-28 11:00 XYT"], {}, "known time zone"),
        (
            ["2025-03-30 01:30", "2025-03-30 02:30"],
            {"time_zone": "Europe/Madrid"},
            "never occurred",
        ),
        (["25/06/29 10:00", "25/06/30 10:00"], {}, "years in full"),
        (["05:47.9", "17:58.2"], {}, "row 2.*not a"),
        ([45851.5, 45851.6], {}, "`time_unit: d`"),
        ([0, 1e30], {"time_unit": "s"}, "too large"),
        (MOMENTS[:1], {}, "only one time"),
        (MOMENTS, {"start": "2025-07-13"}, "runs from 2025-07-13T23:58:00 to 2025-07-14T00:01:00"),
        (MOMENTS, {"start": "2025-07-14T00:02"}, "runs from"),
        (MOMENTS, {"start": "2025-07-13T23:59Z"}, "set `time_zone`"),
        (MOMENTS, {"start": "23:59Z"}, "own clock"),
        (MOMENTS, {"start": "noon"}, "as in 2025-07-13T23:58:00"),
        (MOMENTS, {"start": 60}, "no such times"),
        (SECONDS, {"start": "2025-07-13", "time_unit": "s"}, "no dates"),
    ],
)
def test_refusals(write, times, settings, message):
    with pytest.raises(InputError, match=message):
        read(write(log(times)), **settings)
