"""Rows that stand for periods, and headers that are no words."""

import datetime

import openpyxl
import pytest

from lyapunov_qkd.errors import InputError
from lyapunov_qkd.scenario.grid import LogReference
from lyapunov_qkd.scenario.logs import LogArrivals
from tests.files.reading import refusal, taken, workbook

EVENING = datetime.datetime(2026, 3, 14, 23, 30)


def table(header, labels):
    return f"{header};kW\n" + "".join(f"{label};{n}\n" for n, label in enumerate(labels))


def assert_steps(path, step_s, rows, first=0, **settings):
    """Row n holds n kW, and row `first` is at time zero."""
    series, notes = taken(LogReference, path, **settings)
    assert not notes
    assert series.values.tolist() == list(range(rows))
    assert series.time_s.tolist() == [step_s * (n - first) for n in range(rows)]


@pytest.mark.parametrize(
    ("header", "label"),
    [
        ("Time", "{0:%H:%M}-{1:%H:%M}"),
        ("Time", "{0:%H:%M} - {1:%H:%M}"),
        ("Time", "{0:%H:%M:%S}\u2013{1:%H:%M:%S}"),
        ("Time", "{0:%H:%M}-{2:%H:%M}"),
        ("Zeit", "{0:%H:%M} bis {1:%H:%M}"),
        ("Time", "{0:%I:%M %p} to {1:%I:%M %p}"),
        ("Time", "{0:%I:%M}-{1:%I:%M %p}"),
        ("Time", "{0:%Y-%m-%d %H:%M}-{1:%H:%M}"),
        ("Time", "{0:%d.%m.%Y %H:%M}-{1:%H:%M} CET"),
        ("MTU (CET/CEST)", "{0:%d.%m.%Y %H:%M} - {1:%d.%m.%Y %H:%M}"),
        ("MTU", "{0:%d/%m/%Y %H:%M:%S} (CET) - {1:%d/%m/%Y %H:%M:%S} (CET)"),
        ("period", "{0:%Y-%m-%dT%H:%M}Z/{1:%Y-%m-%dT%H:%M}Z"),
        ("period", "{0:%Y-%m-%dT%H:%M}-05:00/{1:%Y-%m-%dT%H:%M}-05:00"),
        ("time", "{0:%Y-%m-%dT%H:%M}-05:00"),
        ("Date;Interval", "{0:%d.%m.%Y;%H:%M}-{1:%H:%M}"),
        ("Datum;Zeitzone;von;bis", "{0:%d.%m.%Y;CET;%H:%M};{1:%H:%M}"),
        ("Interval End;Interval Start", "{1};{0}"),
        ("Interval Ending", "{1}"),
        ("Date;Hour;Minute", "{0:%Y-%m-%d;%H;%M}"),
        ("Year;Month;Day;Hour;Minute", "{0.year};{0.month};{0.day};{0.hour};{0.minute}"),
    ],
)
def test_quarter_hours_across_midnight(write, header, label):
    starts = [EVENING + datetime.timedelta(minutes=15 * n) for n in range(5)]
    ends = [datetime.timedelta(minutes=15), datetime.timedelta(minutes=14)]
    labels = [label.format(start, *(start + end for end in ends)) for start in starts]
    assert_steps(write(table(header, labels)), 900, 5, first=1, start="23:45")


def test_an_offset_that_changes_with_summer_time_is_no_interval(write):
    labels = [f"2026-11-01 0{hour}:00-0{west}:00" for hour, west in [(0, 4), (1, 4), (1, 5)]]
    assert_steps(write(table("time", labels)), 3600, 3)


@pytest.mark.parametrize("zone", ["-05:00", " UTC-5:00", "-05:00[America/New_York]"])
def test_a_constant_offset_is_no_interval(write, zone):
    labels = [f"2026-01-01T0{hour}:00{zone}" for hour in (4, 5, 6)]
    assert_steps(write(table("time", labels)), 3600, 3, first=1, start="2026-01-01T10:00Z")


@pytest.mark.parametrize(
    ("text", "step_s"),
    [
        ("date kW\n2026-03-13 0\n2026-03-14 1\n", 86_400),
        ("time kW\n2026-03-13T10:00-05:00 0\n2026-03-13T11:00-05:00 1\n", 3600),
        ("Date,Hour,min,kW\n2026-03-13,1,7,0\n2026-03-13,2,30,1\n", 3600),
        ("Stunde;kW\n23-24;0\n00-01;1\n", 3600),
        ("time,kW\ndatetime,float\n10:00:00-10:00:10,0\n10:00:10-10:00:20,1\n", 10),
    ],
)
def test_forms_that_resemble_others(write, text, step_s):
    assert_steps(write(text), step_s, 2)


@pytest.mark.parametrize(
    ("header", "label", "per_day"),
    [
        ("Delivery Date;Hour Ending", "{day};{end}", 24),
        ("HourEnding;DeliveryDate", "{end:02}:00;{day}", 24),
        ("OPR_DT;OPR_HR", "{day};{end}", 24),
        ("Date;HE", "{day} 00:00:00;HE{end:02}", 24),
        ("Date;Hour", "{day};{end}", 24),
        ("Date;Hour", "{day};{begin}", 24),
        ("Datum;Stunde", "{day};{begin:02} - {end:02}", 24),
        ("Hour Ending", "{day} {end:02}", 24),
        ("Date", "{day} {end:02}", 24),
        ("Date", "{day} {begin:02}", 24),
        ("Date", "{day} {begin:02}-{end:02}", 24),
        ("Hour Ending", "{day} {end:02}:00", 24),
        ("Settlement Date;Settlement Period", "{day};{end}", 48),
        ("Delivery Date;Delivery Hour;Delivery Interval", "{day};{hour};{quarter}", 96),
    ],
)
def test_numbered_periods_of_a_day(write, header, label, per_day):
    labels = [
        label.format(day=f"03/{day}/2026", begin=n, end=n + 1, hour=n // 4 + 1, quarter=n % 4 + 1)
        for day in (13, 14)
        for n in range(per_day)
    ]
    path = write(table(header, labels))
    assert_steps(path, 86_400 / per_day, 2 * per_day)
    assert_steps(path, 86_400 / per_day, 2 * per_day, first=per_day, start="2026-03-14")


@pytest.mark.parametrize(
    ("days", "hours", "zone"),
    [
        (("2026-11-01", "2026-11-02"), [1, 2, "2X", *range(3, 25)], "America/New_York"),
        (("2026-03-08", "2026-03-09"), [1, 2, *range(4, 25)], "America/Chicago"),
        (("2026-10-25", "2026-10-26"), range(1, 26), "Europe/Madrid"),
        (("2026-03-29", "2026-03-30"), range(1, 24), "Europe/Madrid"),
    ],
)
def test_days_of_23_and_25_hours(write, days, hours, zone):
    labels = [f"{days[0]};{hour}" for hour in hours] + [f"{days[1]};{hour}" for hour in (1, 2)]
    path = write(table("Date;Hour Ending", labels))
    assert_steps(path, 3600, len(labels), time_zone=zone)
    if 25 in hours:
        assert "past the end of the day" in refusal(LogReference, path)


@pytest.mark.parametrize(
    ("day", "hour", "zone"),
    [
        ("10-25", 2, "Europe/Madrid"),
        ("10-25", 1, "Europe/London"),
        ("11-01", 1, "America/New_York"),
    ],
)
def test_the_zone_that_is_offered_fits_the_repeated_hour(write, day, hour, zone):
    hours = [hour - 1, hour, hour, hour + 1]
    labels = [f"2026-{day} 0{h}:{minute}" for h in hours for minute in ("00", "20", "40")]
    path = write(table("time", labels))
    assert f"`time_zone: {zone}`" in refusal(LogReference, path)
    assert_steps(path, 1200, 12, time_zone=zone)


def test_empty_rows_for_the_hour_that_summer_time_skips(write):
    rows = [f"29.03.2026 0{h}:00 - 29.03.2026 0{h + 1}:00;{kw}" for h, kw in enumerate("01-2")]
    assert_steps(write("\n".join(["MTU;kW", *rows])), 3600, 3, time_zone="Europe/Berlin")


def test_rows_that_share_a_date_are_not_taken_for_one_a_day(write):
    path = write(table("Date;Block", [f"2026-03-1{day};{n}" for day in (3, 4) for n in range(6)]))
    assert "`interval_s: 14400`" in refusal(LogReference, path)


def test_part_of_a_day_is_not_said_to_fill_it(write):
    path = write(table("Date;Settlement Period", [f"2026-03-13;{n}" for n in (1, 2, 3)]))
    assert "`interval_s: 900` for 15 minutes" in refusal(LogReference, path)


@pytest.mark.parametrize(("shown", "first"), [("[h]:mm", 1438), ("h:mm", 1438), ("[h]:mm", 59998)])
def test_a_workbooks_hours_pass_24(tmp_path, shown, first):
    book = openpyxl.Workbook()
    book.active.append(["t", "kW"])
    for row in range(3):
        book.active.append([(first + 2 * row) / 1440, row])
        book.active.cell(row + 2, 1).number_format = shown
    book.save(tmp_path / "a.xlsx")
    assert taken(LogReference, tmp_path / "a.xlsx")[0].time_s.tolist() == [0, 120, 240]


def test_dates_as_a_header(write):
    days = [datetime.datetime(2026, 3, day) for day in (14, 15)]
    rows = [[datetime.time(0, 0, 2 * n), 0.5, n / 4] for n in range(3)]
    text = "".join(",".join(map(str, row)) + "\n" for row in rows)
    for content in (
        workbook(Dynamic=[[None, *days], *rows]),
        "Time,14.03.2026,15.03.2026\n" + text,
        "RegD, March\n\n,2026-03-14,2026-03-15\n" + text,
    ):
        series, notes = taken(LogReference, write(content), power_column="3/15/2026")
        assert (series.values.tolist(), notes) == ([0, 0.25, 0.5], "")


@pytest.mark.parametrize(
    "text",
    [
        ",3/14/2026,3/15/2026\n0:00,n/a,-0.75\n1:00,0.5,-0.5\n2:00,1,0\nTotal,1.5,-1.25\n",
        "3/15/2026,3/14/2026,\n-0.75,0,0:00\n-0.5,0,1:00\n0,0,2:00\n",
        "Date,HE,3/15/2026\n"
        + "".join(f"2026-03-15,{n},{pu}\n" for n, pu in enumerate([-0.75, -0.5, 0], 1))
        + "Total,600,-1.25\n",
    ],
)
def test_holes_and_a_row_of_totals_change_nothing(write, text):
    series, _ = taken(LogReference, write(text), power_column="3/15/2026")
    assert (series.time_s.tolist(), series.values.tolist()) == ([0, 3600, 7200], [-0.75, -0.5, 0])


def test_numbers_as_a_header(write):
    rows = "".join(f"10:0{n},0.5,0.{n}\n" for n in range(3))
    series, notes = taken(LogReference, write("Time,2025,2026\n" + rows), power_column=2026)
    assert (series.values.tolist(), notes) == ([0, 0.1, 0.2], "")
    path = write("t_s,2026\n0,0.5\n2,0.25\n")
    assert "`header_row: 1`" in refusal(LogReference, path, power_column=2026, time_unit="s")


@pytest.mark.parametrize(
    ("header", "labels"),
    [
        ("time (mm:ss)", ["59:56", "59:58", "1:00:00", "1:00:02"]),
        ("time (mm:ss)", ["59:56", "59:58", "60:00", "60:02"]),
        ("time (mm:ss.0)", ["59:56.5", "59:58.5", "00:00.5", "00:02.5"]),
        ("time (mm:ss:ms)", ["0:00:500", "0:02:500", "0:04:500", "0:06:500"]),
        ("Zeit [min:sek]", ["0:00", "0:02", "0:04", "0:06"]),
    ],
)
def test_minutes_and_seconds(write, header, labels):
    assert_steps(write(table(header, labels)), 2, 4)


def test_a_workbooks_minutes_and_seconds_mean_what_the_sheet_shows(tmp_path):
    def saved(times, shown, other=None):
        book = openpyxl.Workbook()
        for row in [["time (mm:ss)", "kW"], *zip(times, range(4), strict=True)]:
            book.active.append(row)
            book.active.cell(book.active.max_row, 1).number_format = shown
        book.active["D1"].number_format = other or shown
        book.save(tmp_path / "a.xlsx")
        return tmp_path / "a.xlsx"

    whole = [datetime.time(0, 2 * n) for n in range(4)]
    assert_steps(saved([datetime.time(0, *divmod(30 * n, 60)) for n in range(4)], "mm:ss"), 30, 4)
    assert_steps(saved([f"0:0{2 * n}" for n in range(4)], "@"), 2, 4)
    for shown, step_s in ("mm:ss", 120), ("[mm]:ss", 120), ("h:mm:ss", 120), ("h:mm", 2):
        assert_steps(saved(whole, shown), step_s, 4)
    with pytest.raises(InputError, match=r"typed as minutes and seconds.*`interval_s`"):
        taken(LogReference, saved(whole, "h:mm", "mm:ss"))


def test_zeek_logs_that_were_joined(write):
    part = (
        "#separator \\x09\n#set_separator\t,\n#empty_field\t(empty)\n#unset_field\t-\n#path\tdnp3\n"
        "#open\t2026-03-02-10-00-00\n#fields\tts\tid.orig_h\tid.orig_p\tfc_request\tiin\n"
        "#types\ttime\taddr\tport\tstring\tcount\n"
        '{0}0.250\t10.0.0.1\t4711\t"READ\t-\n{0}5.250\t192.168.100.200\t4712\tWRITE\t36864\n'
        "#close\t2026-03-02-11-00-00\n"
    )
    path = write(part.format(177244560) + part.format(177244561))
    series, notes = taken(LogArrivals, path, terminal_column="id.orig_h")
    assert (series.time_s.tolist(), series.rows.tolist()) == ([0, 5, 10, 15], [9, 10, 20, 21])
    assert (series.labels, notes) == (("10.0.0.1", "192.168.100.200") * 2, "")
