"""What a file or its user states wins, and what could change the meaning stops the reader."""

import pytest

from lyapunov_qkd.errors import InputError
from lyapunov_qkd.scenario.fibre import RateTable
from lyapunov_qkd.scenario.grid import LogReference
from lyapunov_qkd.scenario.logs import LogSupply
from tests.files.reading import SAMPLES, refusal, taken, workbook

NOON_IN_BERLIN = {"time_zone": "Europe/Berlin", "start": "2025-07-15T12:00:00"}


def at_start(kind, path, **settings):
    series, notes = taken(kind, path, **settings)
    assert not notes
    return series.values[series.time_ns == 0].item()


def hourly(header, row):
    """Each hour of 15 July 2025 on the file's own clock holds that many kW."""
    return f"{header},kW\n" + "".join(f"{row.format(h=hour)},{hour}\n" for hour in range(24))


def test_a_column_of_zones():
    assert at_start(LogReference, SAMPLES / "zone-column.csv", **NOON_IN_BERLIN) == 10_000
    assert at_start(LogSupply, SAMPLES / "zone-column-keys.csv", **NOON_IN_BERLIN) == 1_000


@pytest.mark.parametrize(
    ("header", "row", "hour"),
    [
        ("time,tz", "2025-07-15 {h:02}:00,America/New_York", 6),
        ("time,UTC offset", "2025-07-15 {h:02}:00,-5", 5),
        ("time,utc_offset", "2025-07-15 {h:02}:00,3", 13),
        ("time,offset", "2025-07-15 {h:02}:00,+03:00", 13),
        ("time,offset", "2025-07-15 {h:02}:00,0", 10),
        ("time,Offset (h)", "2025-07-15 {h:02}:00,1", 11),
        ("time,Offset (min)", "2025-07-15 {h:02}:00,60", 11),
        ("time,Offset (min)", "2025-07-15 {h:02}:00,0", 10),
        ("time,Offset (min)", "2025-07-15 {h:02}:00,-300", 5),
        ("time,Offset (min)", "2025-07-15 {h:02}:00,-120", 12),  # as JavaScript gives Berlin's
        ("time,Offset (min)", "2025-07-15 {h:02}:00,7", 12),
        ("time,utc_offset_min", "2025-07-15 {h:02}:30,330", 15),
        ("time,utc_offset_s", "2025-07-15 {h:02}:00,3600", 11),
        ("time,Offset (s)", "2025-07-15 {h:02}:00,0", 12),
        ("time,offset", "2025-07-15 {h:02}:00,+0300", 13),
        ("time,tz", "2025-07-15 {h:02}:00,03:00", 13),
        ("time,Offset (ms)", "2025-07-15 {h:02}:00,1", 12),
        ("time,offset", "2025-07-15 {h:02}:00,{h}", 12),
        ("time,zone", "2025-07-15 {h:02}:00,Z", 10),
        ("time,zone", "2025-07-15 {h:02}:00,1", 12),
        ("time,basis", "2025-07-15 {h:02}:00,Z", 12),
        ("time,basis", "2025-07-15 {h:02}:00,GMT", 10),
        ("time,Time Zone", "2025-07-15 {h:02}:00,EDT", 6),
        ("time,Time Zone", "2025-07-15 {h:02}:00,local", 12),
        ("time,zone", "2025-07-15 {h:02}:00,EST", 5),
        ("time,UTC offset (h)", "2025-07-15 {h:02}:00,1", 11),
        ("Time/UTC", "2025-07-15 {h:02}:00", 10),
        ("time,Time Zone", "2025-07-15 {h:02}:00,Central European Time", 12),
        ("time,Zone", "2025-07-15 {h:02}:00,WEST", 12),
        ("time,timezone", "2025-07-15 {h:02}:00Z,Asia/Tokyo", 10),
        ("Date,Hour,Time zone", "2025-07-15,{h},UTC", 10),
        ("time", "2025-07-15 {h:02}:00 Europe/London", 11),
        ("Time (UTC)", "2025-07-15 {h:02}:00", 10),
        ("timestampUTC", "2025-07-15 {h:02}:00", 10),
        ("Date (UTC),Time", "2025-07-15,{h:02}:00", 10),
        ("Time (EST)", "2025-07-15 {h:02}:00", 5),
        ("datetime_beginning_ept", "2025-07-15 {h:02}:00", 6),
        ("Time (Asia/Tokyo)", "2025-07-15 {h:02}:00", 19),
        ("Time (CET)", "2025-07-15 {h:02}:00", 12),
        ("# Time zone: UTC\ntime", "2025-07-15 {h:02}:00", 10),
        ("# All timestamps are in UTC\ntime", "2025-07-15 {h:02}:00", 10),
        ("# All times UTC\ntime", "2025-07-15 {h:02}:00", 10),
        ("# tz=UTC\ntime", "2025-07-15 {h:02}:00", 10),
        ("# Exported at 09:00 UTC\ntime", "2025-07-15 {h:02}:00", 12),
        ("Time (Z)", "2025-07-15 {h:02}:00", 10),
        ("Zulu time", "2025-07-15 {h:02}:00", 10),
        ("utctimestamp", "2025-07-15 {h:02}:00", 10),
        ("time_utc,timezone", "2025-07-15 {h:02}:00,America/New_York", 10),
        ("time,timezone", "2025-07-15 {h:02}:00,Coordinated Universal Time", 10),
        ("time,utc_offset", "2025-07-15 {h:02}:30,5.5", 15),
    ],
)
def test_a_stated_zone_goes_before_the_setting(write, header, row, hour):
    assert at_start(LogReference, write(hourly(header, row)), **NOON_IN_BERLIN) == hour


def test_the_setting_stands_in_only_for_a_zone_that_it_may_be(write):
    path = write(hourly("time,Time zone", "2025-07-15 {h:02}:00,IST"))
    assert at_start(LogReference, path, start="2025-07-15T12:00") == 12
    with pytest.raises(InputError, match="no known time zone"):
        taken(LogReference, path, **NOON_IN_BERLIN)
    assert at_start(LogReference, path, time_zone="Asia/Kolkata", start="2025-07-15T06:30Z") == 12


def test_times_of_day_cannot_change_their_zone(write):
    path = write(hourly("time,tz", "{h}:00,UTC"))
    assert at_start(LogReference, path, time_zone="UTC", start="12:00") == 12
    with pytest.raises(InputError, match="have no dates"):
        taken(LogReference, path, time_zone="Europe/Berlin", start="12:00")


def test_a_column_of_zones_tells_the_repeated_hour_apart(write):
    rows = ["01:00,CEST,0", "02:00,CEST,1", "02:00,CET,2", "03:00,CET,3"]
    path = write("time,zone,kW\n" + "".join(f"2025-10-26 {row}\n" for row in rows))
    assert taken(LogReference, path, time_column="time")[0].time_s.tolist() == [
        0,
        3600,
        7200,
        10800,
    ]


def test_an_hour_00_does_not_override_the_header():
    assert (
        at_start(LogReference, SAMPLES / "hour-ending-zero.csv", start="2025-03-14T22:00Z") == 2000
    )


@pytest.mark.parametrize(
    ("header", "times"),
    [
        ("Date,Hour Ending", ["2025-03-14,22", "2025-03-14,23", "2025-03-15,0", "2025-03-15,1"]),
        ("Date,Hour Ending", ["2025-03-14,22", "2025-03-14,23", "2025-03-14,0", "2025-03-15,1"]),
        ("Date,HE", ["3/14/25,22:00", "3/14/25,23:00", "3/15/25,00:00", "3/15/25,01:00"]),
        ("Date,HE", ["3/14/25,22:00", "3/14/25,23:00", "3/14/25,00:00", "3/15/25,01:00"]),
        (
            "Date,Hour Ending (HHMM)",
            ["20250314,2200", "20250314,2300", "20250314,2400", "20250315,100"],
        ),
        ("Date,HHMM", ["20250314,2100", "20250314,2200", "20250314,2300", "20250315,0"]),
        ("Date,Time", ["20250314,2100", "20250314,2200", "20250314,2300", "20250315,0000"]),
        ("Date,HourEnding", ["3/14/25,2200", "3/14/25,2300", "3/14/25,2400", "3/15/25,0100"]),
        ("Date,Time", ["14032025,21:00", "14032025,22:00", "14032025,23:00", "15032025,0:00"]),
        ("Day,Month,Year,Hour", ["14,March,25,21", "14,March,25,22", "14,Mar,25,23", "15,3,25,0"]),
        ("Date,Hour", [f"202503{14 + n // 24}.0,{n % 24}.0" for n in range(21, 25)]),
        ("Year,DOY,Hour", ["2025,73,21", "2025,73,22", "2025,73,23", "2025,74,0"]),
        ("Date,Hour", ["20250314,21", "20250314,22", "20250314,23", "20250315,0"]),
        ("Date,Time", ["2025-03-14,21:00", ",22:00", ",23:00", "2025-03-15,00:00"]),
        ("time", ["2025031421", "2025031422", "2025031423", "2025031500"]),
        (
            "Time (yy/mm/dd)",
            ["25/03/14 21:00", "25/03/14 22:00", "25/03/14 23:00", "25/03/15 0:00"],
        ),
        (
            "Jahr,Monat,Tag,Zeit",
            [f"2025,M\xe4rz,{14 + n // 24},{n % 24}:00" for n in range(21, 25)],
        ),
        (
            "year,month,day,hour,minute,second",
            [f"2025,3,{14 + n // 24},{n % 24},0,0" for n in range(21, 25)],
        ),
    ],
)
def test_four_hours_from_nine_in_the_evening(write, header, times):
    path = write(f"{header},kW\n" + "".join(f"{time},{n}\n" for n, time in enumerate(times)))
    series, notes = taken(LogReference, path, start="2025-03-14T22:00")
    assert (series.time_s.tolist(), notes) == ([-3600, 0, 3600, 7200], "")
    assert series.values.tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("name", "settings", "step_s"),
    [
        ("month-name.csv", {"start": "2025-03-14T22:00"}, 3600),
        ("compact-date.csv", {"start": "2025-03-14T23:00"}, 1800),
        ("compact-date.csv", {"start": "2025-03-14T23:00", "time_column": "TIME"}, 1800),
        ("side-dates.csv", {"time_column": "Time"}, 1800),
        ("side-dates.csv", {}, 1800),
    ],
)
def test_dates_and_times_in_several_columns(name, settings, step_s):
    series, notes = taken(LogReference, SAMPLES / name, **settings)
    assert (series.values.tolist(), notes) == ([1000, 2000, 3000, 4000], "")
    assert series.time_s.tolist() == [step_s * n for n in range(4)]


@pytest.mark.parametrize(
    ("header", "others"),
    [
        ("Serviced", ["2024-01-13", "2024-01-13", "2025-02-20"]),
        ("Date", ["", "", "2025-02-20"]),
        ("Window", ["01:00-02:00", "02:00-03:00", "03:00-04:00"]),
        ("Logged", ["2025-01-13 05", "2025-01-13 09", "2025-01-13 30"]),
        ("Hour", ["1", "2", "3"]),
    ],
)
def test_a_named_column_is_read_by_itself(write, header, others):
    rows = zip(["23:00", "23:30", "00:00"], others, strict=True)
    path = write(f"Time,kW,{header}\n" + "".join(f"{time},1,{other}\n" for time, other in rows))
    assert taken(LogReference, path, time_column="Time")[0].time_s.tolist() == [0, 1800, 3600]


@pytest.mark.parametrize(
    ("name", "total"), [("month-name.csv", "Total,,58,46,10"), ("hour-ending-zero.csv", "Total,10")]
)
def test_a_row_of_totals_has_no_time(write, name, total):
    series, notes = taken(LogReference, write((SAMPLES / name).read_text() + total))
    assert series.time_s.tolist() == [0, 3600, 7200, 10800]
    assert "no time in row 6" in notes


def test_times_of_day_without_a_colon_or_a_date(write):
    rows = ",kW\n930,1\n945,2\n1000,3\n"
    assert "`time_unit: hhmm`" in refusal(LogReference, write("Time" + rows))
    for header, settings in ("Time", {"time_unit": "hhmm"}), ("Time (HHMM)", {}), ("TIME_HHMM", {}):
        assert taken(LogReference, write(header + rows), **settings)[0].end_s == 2700
    assert taken(LogReference, write("hhmmss,kW\n95959,1\n100001,2\n"))[0].end_s == 4
    assert taken(LogReference, write("Hour,kW\n22,1\n23,2\n0,3\n"))[0].end_s == 3 * 3600


def test_the_only_time_is_taken_whatever_its_header(write):
    path = write("Retrieved,kW\n2025-03-14 10:00,1\n2025-03-14 10:01,2\n")
    assert taken(LogReference, path)[0].end_s == 120


@pytest.mark.parametrize(
    "text",
    [
        "20250314220000AD,1263,0\n20250314230000AD,1160,0\n",
        "Date,kW\n" + "".join(f"2025-03-1{day},1\n" + ",2\n" * 23 for day in (3, 4)),
    ],
)
def test_times_that_are_not_understood_are_not_passed_over(write, text):
    with pytest.raises(InputError, match="`interval_s`"):
        taken(LogReference, write(text))


def test_a_second_header_stops_the_reader():
    path = SAMPLES / "stacked.csv"
    with pytest.raises(InputError, match=r"row 6 is a second header.*`last_row: 4`.*header_row: 6"):
        taken(LogReference, path, power_column="Wind")
    above, _ = taken(LogReference, path, power_column="Wind", last_row=4)
    below, _ = taken(LogReference, path, power_column="Imports", header_row=6)
    assert (above.values / 1000).tolist() == [10, 11, 12]
    assert (below.values / 1000).tolist() == [500, 510, 520]


@pytest.mark.parametrize(
    "second",
    [
        [["t_s", "2025-03-14"], [20, 5], [30, 6]],
        [["t_s", "MW"], [20, 5], [30, 6]],
        [["Imports"], ["Zeit", "Leistung"], [20, 5], [30, 6]],
        [["t_s", "Hydro (kW)", "price"], *([n, 5, 9] for n in range(20, 90, 10))],
    ],
)
def test_other_tables_below_the_first(write, second):
    rows = [["t_s", "kW"], [0, 1], [10, 2], *second]
    for content in workbook(S=rows), "".join(",".join(map(str, row)) + "\n" for row in rows):
        with pytest.raises(InputError, match=r"second header.*`last_row: 3`"):
            taken(LogReference, write(content))
        assert taken(LogReference, write(content), last_row=3)[0].values.tolist() == [1, 2]


@pytest.mark.parametrize("between", ["Link B\nt_s,P (kW)", "# t_s,P (MW)", ",Imports (kW)"])
def test_a_second_table_that_goes_on_in_time(write, between):
    path = write(f"Link A\nt_s,P (kW)\n0,1\n10,2\n{between}\n20,500\n30,600\n")
    with pytest.raises(InputError, match=r"second header.*`last_row: 4`"):
        taken(LogReference, path)
    assert taken(LogReference, path, last_row=4)[0].values.tolist() == [1, 2]


def test_a_logger_that_restarts_writes_one_table(write):
    path = write("# began 10:00\nt_s,kW\n0,1\n10,2\n# began 10:01\nt_s,kW\n20,3\n30,4\n")
    assert taken(LogReference, path)[0].values.tolist() == [1, 2, 3, 4]


def test_elapsed_times_that_start_again_are_not_shuffled_together(write):
    runs = [f"{n + late},{kw}\n" for late, kw in ((0, 1), (0.3, 9)) for n in range(10)]
    assert "`last_row: 11`" in refusal(LogReference, write("t_s,kW\n" + "".join(runs)))


@pytest.mark.parametrize("header", ["Power (0.1 kW)", "Power [100 W]", "log10 power (kW)"])
def test_a_rescaled_column_is_not_read_in_its_bare_unit(write, header):
    with pytest.raises(InputError, match="may be rescaled"):
        taken(LogReference, write(f"t_s,{header}\n0,1\n1,2\n"))


def test_the_setting_does_not_stand_in_for_another_zone_with_its_initial(write):
    path = write(hourly("time,timezone", "2025-07-15 {h:02}:00,Central Standard Time"))
    with pytest.raises(InputError, match="no known time zone"):
        taken(LogReference, path, **NOON_IN_BERLIN)
    assert at_start(LogReference, path, **NOON_IN_BERLIN | {"time_zone": "America/Regina"}) == 12


@pytest.mark.parametrize("header", ["End Hour", "Ending Hour", "Hour ended"])
def test_other_names_of_an_hour_ending(write, header):
    path = write(hourly(f"Date,{header}", "2025-07-15,{h}"))
    assert at_start(LogReference, path, **NOON_IN_BERLIN) == 13


def test_hours_ending_in_hundreds_are_times_of_day(write):
    series, _ = taken(LogReference, write("Hour Ending,kW\n100,1\n200,2\n300,3\n"))
    assert series.time_s.tolist() == [0, 3600, 7200]


@pytest.mark.parametrize("header", ["Updated", "last_sync"])
def test_the_time_of_an_update_is_not_that_of_the_row(write, header):
    rows = "".join(f"{10 * n},{n},2025-03-14 09:00:0{n}\n" for n in range(3))
    assert taken(LogReference, write(f"t_s,kW,{header}\n{rows}"))[0].time_s.tolist() == [0, 10, 20]


@pytest.mark.parametrize(("header", "labels"), [("box", "12"), ("mode", "AB"), ("linkid", "12")])
def test_systems_that_are_polled_in_turn(write, header, labels):
    rows = "".join(f"{n},{(5000, 30)[n % 2]},{labels[n % 2]}\n" for n in range(8))
    assert "names 2 series" in refusal(LogSupply, write(f"t_s,key rate (bit/s),{header}\n{rows}"))


@pytest.mark.parametrize(
    ("header", "labels"),
    [
        ("temp", ("21.5 C", "21.7 C")),
        ("loss", ("12.1 dB", "12.3 dB")),
        ("qber", ("<0.01", "<0.02")),
        ("firmware", ("v1.2", "v1.3")),
        ("session", ("a1f3", "b2e4")),
        ("phase", ("run", "align")),
    ],
)
def test_measurements_and_states_name_no_series(write, header, labels):
    rows = "".join(f"{n},{n},{labels[n // 4]}\n" for n in range(8))
    series, _ = taken(LogSupply, write(f"t_s,key rate (bit/s),{header}\n{rows}"))
    assert series.values.tolist() == list(range(8))


def test_blocks_of_one_size_at_random_times_are_no_level(write):
    blocks = [4096 * int(bit) for bit in "0110100101100010110101001011010010110100"]
    rows = "".join(f"{n},{bits}\n" for n, bits in enumerate(blocks))
    assert taken(LogSupply, write(f"t_s,key_bits\n{rows}"))[0].values.tolist() == blocks


def test_a_counter_that_wraps_every_few_rows_is_not_read_as_blocks(write):
    rows = "".join(f"{n},{(20_000 * n + 5_000) % 2**16}\n" for n in range(30))
    path = write(f"t_s,key_bits_generated\n{rows}")
    assert "like a running total" in refusal(LogSupply, path)
    series, _ = taken(LogSupply, path, cumulative=True, counter_bits=16)
    assert series.values[1:].tolist() == [20_000] * 29


def test_two_sweeps_far_apart_are_not_averaged(write):
    path = write("Loss (dB),SKR (bps)\n10,9000\n20,900\n10,1000\n20,100\n")
    with pytest.raises(InputError, match=r'different rates.*`where: \{Loss \(dB\): "\*"\}`'):
        RateTable(file=path).rate_bps(10)
    assert RateTable(file=path, where={"Loss (dB)": "*"}).rate_bps(10) == 5000
    assert RateTable(file=path, last_row=3).rate_bps(10) == 9000


@pytest.mark.parametrize(
    ("headers", "length"),
    [("Spool,VOA_dB", "50 km"), ("Spool,VOA_dB", "50000 m"), ("km,Channel loss (dB)", "50")],
)
def test_a_loss_below_that_of_the_fibre_is_not_the_whole(write, headers, length):
    path = write(f"{headers},SKR (bps)\n{length},0,1000\n{length},10,100\n")
    with pytest.raises(InputError, match="`added_loss_db: 10`"):
        RateTable(file=path).rate_bps(10)


def test_a_column_of_record_types_is_no_second_header(write):
    path = write("D,Hour Ending,kW\nD,01,5\nD,02,6\nD,03,7\n")
    assert taken(LogReference, path)[0].values.tolist() == [5, 6, 7]


@pytest.mark.parametrize("row", ["a,n/a,n/a", "a,ERROR"])
def test_a_failed_row_is_no_second_header(write, row):
    path = write(f"link,t_s,kW\na,0,1\na,10,2\n{row}\na,30,3\n")
    assert taken(LogReference, path)[0].values.tolist() == [1, 2, 3]


def test_a_summary_below_the_table_is_no_second_table(write):
    path = write("t_s,kW\n0,1\n10,2\n20,3\n\nStatistic,Value\nMean,2\n")
    assert taken(LogReference, path)[0].values.tolist() == [1, 2, 3]


@pytest.mark.parametrize(("kind", "header"), [(LogReference, "kW"), (LogSupply, "new bits")])
def test_sections_that_cover_the_same_times(write, kind, header):
    path = write(f"North\nt_s,{header}\n0,1\n10,3\n20,2\nSouth\nt_s,{header}\n0,7\n10,9\n20,8\n")
    with pytest.raises(InputError, match=r"row 7 is a second header.*`last_row: 5`"):
        taken(kind, path)
    assert taken(kind, path, last_row=5)[0].values.tolist() == [1, 3, 2]


@pytest.mark.parametrize(
    ("header", "labels"),
    [
        ("DST", "Y,Y,N,N"),
        ("Month", "Jan,Jan,Feb,Feb"),
        ("link", "link up,link down,link up,link up"),
        ("what", ",,,,realigned,realigned,restart"),
        ("key id", "a,b"),
    ],
)
def test_states_and_remarks_name_no_series(write, header, labels):
    rows = [f"{n},5,{label}\n" for n, label in enumerate(labels.split(","))]
    assert taken(LogSupply, write(f"t_s,bps,{header}\n" + "".join(rows)))[0].end_s == len(rows)


def test_amounts_that_look_like_dates(write):
    path = write("t_s,secure key length\n0,20110512\n1,20100213\n")
    assert taken(LogSupply, path)[0].values.tolist() == [20110512, 20100213]


def test_systems_that_follow_each_other():
    path = SAMPLES / "two-systems.csv"
    assert "`where: {source: north}`" in refusal(LogSupply, path)
    assert taken(LogSupply, path, where={"source": "south"})[0].values.tolist() == [3000] * 3


@pytest.mark.parametrize(
    ("header", "hour"),
    [
        *((header, 13) for header in ("End Time", "end", "Ende", "Period To", "intervalend")),
        *((header, 12) for header in ("Time (rounded to 1 s)", "Start", "Weekend time")),
    ],
)
def test_a_lone_end_is_not_the_start(write, header, hour):
    path = write(hourly(header, "2025-07-15 {h:02}:00"))
    assert at_start(LogReference, path, **NOON_IN_BERLIN) == hour


@pytest.mark.parametrize("settings", [{}, {"time_column": "Hour"}])
@pytest.mark.parametrize(
    ("header", "days", "apart"),
    [
        ("Year,Day of year", ("2024,366", "2025,2"), 2),
        ("Year,Month,Day", ("2025,3,14", "2025,3,16"), 2),
        ("DOY", ("73", "75"), 2),
        ("Month,Day", ("3,14", "3,16"), 2),
        ("Month,Day", ("Dec,31", "Jan,1"), 1),
        ("Month,Day", ("2,28", "3,1"), 1),
        ("Month,Day", ("2,29", "3,1"), 1),
    ],
)
def test_no_form_of_the_day_is_dropped(write, header, days, apart, settings):
    rows = "".join(f"{day},{hour},{hour}\n" for day in days for hour in range(1, 25))
    path = write(f"{header},Hour,kW\n{rows}")
    series, _ = taken(LogReference, path, start="00:00", **settings)
    assert (series.time_s / 3600).tolist() == [24 * d + h for d in (0, apart) for h in range(24)]


@pytest.mark.parametrize("header", ["t_s,kW\n", "\n"])
def test_a_title_with_no_header_may_begin_another_table(write, header):
    path = write(f"{header}0,1\n10,2\n\nImports\n20,500\n30,600\n")
    settings = {"unit": "kW", "time_unit": "s"}
    assert "row 5 may be a title" in refusal(LogReference, path, **settings)
    assert taken(LogReference, path, last_row=3, **settings)[0].values.tolist() == [1, 2]


@pytest.mark.parametrize("text", ["# 50 km spool\n{}", "{}# after 50km of SMF-28\n"])
def test_fibre_that_only_a_note_names(write, text):
    curve = "VOA_dB,SKR_bps\n0,1000\n10,100\n"
    path = write(text.format(curve))
    with pytest.raises(InputError, match=r"the note.*`added_loss_db: 10`"):
        RateTable(file=path).rate_bps(10)
    assert RateTable(file=path, loss_column="VOA_dB", added_loss_db=10).rate_bps(10) == 1000
    assert RateTable(file=write(f"# Range 100 km, 0.2 dB/km\n{curve}")).rate_bps(10) == 100


@pytest.mark.parametrize(
    ("kind", "text", "message"),
    [
        (LogReference, "t_s,kW\n0,120\n1,-9999\n2,-80\n", "lack a value in row 3"),
        (LogSupply, "t_s,rate (bit/s),unit\n0,5,kbit/s\n1,6,kbit/s\n", "different units"),
        (LogSupply, "t_s,key rate std (bit/s)\n0,5\n1,6\n", "rate_column"),
        (LogSupply, "time,rate (bit/s)\n11:30,5\n12:00,6\n12:30,5\n01:00,7\n", "AM and PM"),
    ],
)
def test_what_looks_like_a_value_or_a_time_and_is_none_stops_the_reader(
    tmp_path, kind, text, message
):
    (tmp_path / "log.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        taken(kind, tmp_path / "log.csv")
