"""Small logs that were once misread, each held to its right value."""

import datetime
import html
import io
import json

import numpy as np
import openpyxl
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904, CALENDAR_WINDOWS_1900

from analysis.report.manifest import manifest
from analysis.report.writer import write_report
from grid.tracking.signals import PowerReference
from lyapunov_qkd.files.readings import files_read
from lyapunov_qkd.scenario.grid import LogReference
from lyapunov_qkd.scenario.loading import load_scenario
from lyapunov_qkd.scenario.logs import LogArrivals, LogSupply
from lyapunov_qkd.scenario.process import Frame, Streams
from tests.files.reading import SAMPLES, read, refusal

FORTY_SECONDS = Frame(40, 1.0, 2, 1)


def bits(name, **settings):
    log = LogSupply(file=SAMPLES / name, **settings)
    log.check(FORTY_SECONDS)
    return log.sample(FORTY_SECONDS, Streams(0, "key"))


@pytest.mark.parametrize(
    ("name", "settings", "total"),
    [
        ("keys.csv", {}, 83_200),
        ("block.csv", {"bits_column": "secure_key"}, 20_100),
        ("total.csv", {}, 15_000),
        ("links.csv", {"where": {"link": "north"}}, 360_000),
        ("links.csv", {"where": {"link": "south"}}, 40_000),
        ("status.csv", {"count_column": "stored_key_count", "cumulative": True}, 240 * 256),
    ],
)
def test_key_logs(name, settings, total):
    assert bits(name, **settings).sum() == total


def test_spreadsheet_times_under_a_header_of_minutes_and_seconds():
    assert bits("mmss.xlsx").tolist() == [1000, 0] * 20


@pytest.mark.parametrize(
    ("kind", "name", "cause", "mend"),
    [
        (LogSupply, "block.csv", "'block_size' is constant", "`bits_column: secure_key`"),
        (LogSupply, "status.csv", "'stored_key_count' looks like a store's level", "`cumulative"),
        (LogSupply, "level.csv", "a store's level", "`bits_column"),
        (LogSupply, "links.csv", "'link' names 2 series", "`where: {link: north}`"),
        (LogReference, "agc.csv", "far outside", "`unit`"),
        (LogReference, "volt.csv", "'setpoint' states no usable unit", "`unit`"),
        (LogReference, "pjm.csv", "could each be", '`power_column: "3/15/2026"`'),
    ],
)
def test_refusals_name_the_cause_and_a_setting_that_works(kind, name, cause, mend):
    message = refusal(kind, SAMPLES / name)
    assert cause in message
    assert mend in message


@pytest.mark.parametrize(
    ("name", "settings", "step_s", "kw"),
    [
        ("agc.csv", {"unit": "kW"}, 10, [60, -80, 70, 40]),
        ("volt.csv", {"unit": "kW"}, 10, [60, -80, 70, 40]),
        ("afrr.csv", {}, 900, [10, 20, 30, 40]),
        ("dated.csv", {}, 900, [10, 20, 30, 40]),
        ("hour-ending.csv", {}, 3600, [1, 2, 3]),
        ("hour-ending.csv", {"start": "2026-03-14T23:00"}, 3600, [24, 1, 2]),
        ("pjm.csv", {"power_column": "3/15/2026"}, 2, [-44, -35.2, -26.4]),
    ],
)
def test_references(name, settings, step_s, kw):
    reference = PowerReference.of(
        LogReference(file=SAMPLES / name, **settings), 110, step_s * len(kw)
    )
    for into_s in 0, step_s - 0.5:
        assert reference.at(np.arange(len(kw)) * step_s + into_s, 0) == pytest.approx(kw)


def test_a_zeek_log():
    log, frame = (
        LogArrivals(file=SAMPLES / "dnp3.log", terminal_column="id.orig_h"),
        Frame(4, 1, 2, 1),
    )
    log.check(frame)
    assert log.sample(frame, Streams(0, "log")).tolist() == [1, 1, 1, 1]
    assert log.terminal_of_messages(frame).tolist() == [0, 1, 0, 1]


@pytest.mark.parametrize("epoch", [CALENDAR_MAC_1904, CALENDAR_WINDOWS_1900])
def test_a_workbook_that_passes_midnight(write, epoch):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    book.epoch = epoch
    book.active.append(["time", "rate_bps"])
    for row, minute in enumerate(range(1438, 1442), 2):
        book.active.append([minute / 1440, row])
        book.active.cell(row, 1).number_format = "h:mm:ss"
    book.save(stream)
    assert read(write(stream.getvalue())).time_s.tolist() == [0, 60, 120, 180]
    for row in range(2, 6):
        book.active.cell(row, 1, datetime.datetime(2026, 3, 2, row)).number_format = "d/m/yy h:mm"
    book.save(stream := io.BytesIO())
    assert read(write(stream.getvalue()), start="2026-03-02T03:00").time_s[0] == -3600


def test_every_log_of_a_scenario_says_how_it_was_read():
    scenario = load_scenario("vpp50").override(
        {
            "duration_s": 4,
            "keys.supply": {"kind": "log", "file": str(SAMPLES / "keys.csv"), "scale": 2},
            "classes.Disp.arrivals": {"kind": "log", "file": str(SAMPLES / "dnp3.log")},
            "grid.reference": {"kind": "log", "file": str(SAMPLES / "afrr.csv")},
        }
    )
    found = {
        r.used_for: (r.column, r.unit, r.span_s, r.mean, r.mean_unit, r.scale)
        for r in files_read(scenario)
    }
    assert found == {
        "classes.Disp.arrivals": (None, "messages", 4, 1, "messages/s", 1),
        "keys.supply": ("keys_generated", "keys", 40, 83_200 / 40, "bit/s", 2),
        "grid.reference": ("aFRR [kW]", "kW", 3600, 25, "kW", 1),
    }
    unusable = scenario.override({"grid.reference.file": str(SAMPLES / "agc.csv")})
    assert len(files_read(unusable)) == 2


def test_advice_can_be_followed_on_the_command_line(lqkd, tmp_path):
    supply = json.dumps({"kind": "log", "file": str(SAMPLES / "links.csv")})
    (tmp_path / "links.yaml").write_text(
        f"extends: tiny\nduration_s: 40\nkeys: {{supply: {supply}}}"
    )
    command = ["simulate", "links.yaml", "--policy", "fifo", "--json"]
    refused = lqkd(*command, "--set", "duration_s=30")
    assert (refused.status, "`where: {link: north}`" in refused.err) == (2, True)
    mended = lqkd(*command, "--set", "keys.supply.where={link: north}")
    assert mended.json["keys"]["generated_bits"] == 360_000


def test_terminal_json_and_report_say_the_same(lqkd, tmp_path):
    scenario = tmp_path / "link.yaml"
    supply = json.dumps({"kind": "log", "file": str(SAMPLES / "total.csv")})
    scenario.write_text(f"extends: tiny\nduration_s: 40\nkeys: {{supply: {supply}}}")
    (tmp_path / "grid.yaml").write_text("scenario: link.yaml\npolicies: [fifo]\nseeds: 1")
    for command in (
        ["simulate", "link.yaml", "--policy", "fifo"],
        ["experiment", "grid.yaml", "--workers", 1, "--out", "runs"],
    ):
        outcome = lqkd(*command, "--json")
        (reading,) = outcome.json["files_read"]
        assert (reading["column"], reading["mean"]) == ("total_key_bits", 375)
        assert "running total" in reading["meaning"]
        assert outcome.err.count(f"read: {reading['text']}") == 1
    write_report(tmp_path, "Title", "", [], manifest(load_scenario(scenario)))
    assert reading["text"] in html.unescape((tmp_path / "report.html").read_text(encoding="utf-8"))
