"""Short ways to read a series in tests."""

import io
import re
from pathlib import Path

import openpyxl
import pytest

from lyapunov_qkd.errors import InputError
from lyapunov_qkd.files.formats import SeriesFormat
from lyapunov_qkd.files.measures import KEY_BLOCKS, KEY_RATE
from lyapunov_qkd.files.series import read_series
from lyapunov_qkd.files.yaml_text import parse_yaml
from lyapunov_qkd.scenario.grid import LogReference


def read(path, measures=(KEY_RATE, KEY_BLOCKS), column=None, report=None, **settings):
    extra = {"report": report} if report else {}
    return read_series(SeriesFormat(file=path, **settings), measures, column, **extra)


def read_noting(path, **settings):
    """The series, and its notes as one text."""
    notes = []
    return read(path, report=notes.append, **settings), "\n".join(notes)


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()


SAMPLES = Path(__file__).parent / "samples"


def taken(kind, path, **settings):
    """The series that a log of this kind gives, and its notes as one text."""
    notes = []
    log = kind(file=path, **settings)
    series = log.read(notes.append) if kind is LogReference else log._read(notes.append)
    return series, "\n".join(notes)


def refusal(kind, path, **settings):
    """The message, once each way out that it offers has been followed to a log that reads."""
    with pytest.raises(InputError) as caught:
        taken(kind, path, **settings)
    _follow(kind, path, settings, str(caught.value), steps=4)
    return str(caught.value)


def advice(message):
    """The settings that a message offers; those joined by `and` belong together."""
    ways = [
        parse_yaml("{" + ", ".join(re.findall("`([^`]*)`", run)) + "}", "advice")
        for run in re.findall(r"`\w+: [^`]*`(?: and `\w+: [^`]*`)*", message)
    ]
    for units in re.findall(r"`unit` \((.*)\)$", message):
        names = re.split(r"; |, | or ", re.sub(r" for [^;]*", "", units))
        ways += [parse_yaml(f"{{unit: {name}}}", "advice") for name in names]
    return ways


def _follow(kind, path, settings, message, steps):
    assert steps, f"the advice leads nowhere: {settings}: {message}"
    assert advice(message), f"nothing to type: {message}"
    for way in advice(message):
        try:
            taken(kind, path, **settings | way)
            continue
        except InputError as error:
            further = str(error)
        assert further != message
        _follow(kind, path, settings | way, further, steps - 1)
