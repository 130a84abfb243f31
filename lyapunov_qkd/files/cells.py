"""A file as columns of text, before anything is known of its header or its meaning."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice, zip_longest
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lyapunov_qkd.arrays import BoolArray, IntArray
from lyapunov_qkd.errors import TooLargeError
from lyapunov_qkd.files import limits
from lyapunov_qkd.files.reporting import Place

Texts: TypeAlias = Any  # a pyarrow array of strings, without nulls

MISSING = frozenset(
    {"", "-", "--", "---", "\u2013", "\u2014", "?", "na", "n/a", "n.a.", "nan", "-nan", "nat"}
    | {"null", "none", "nil", "missing", "<na>", "\\n", "n/e", "(empty)"}
    | {"#n/a", "#nv", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
)
# An interval's label, or a time with an offset west of UTC: only a whole column tells which.
SPAN = re.compile(
    r"(?P<start>.*?\d:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AaPp][Mm])?(?: ?\(?[A-Z]{3,4}\)?|Z)?"
    r"(?:[-+]\d\d:\d\d(?= ?/| - | to ))?)"
    r"(?P<rest>(?: ?[-\u2013\u2014~/] ?| (?:to|bis|a|\xe0) )(?P<end>(?=\d).*?(?<!\d)\d\d?:\d\d.*))"
)

_BATCH_ROWS = 300  # larger batches keep the garbage collector busy
_WHOLE = r"(?:\d+|[1-9]\d{0,2}(?:[.,'\u2019_ \u2009]\d{2,3})*[.,'\u2019_ \u2009]\d{3})"
_NUMBER = rf"[-+\u2212]?(?:{_WHOLE}(?:[.,]\d+|\.)?|\.\d+)(?:e[-+]?\d+)?"
_UNIT = r"\s?(?:%|[kmg]?(?:bps|b(?:its?)?(?:/s)?|w)|m?s)"
_WEEKDAY = r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?"
_MONTH = r"[^\W\d_]{3,10}\.?"
_DATE = (
    rf"(?:{_WEEKDAY},? )?(?:\d{{1,4}}[-/.\u5e74] ?\d\d?[-/.\u6708] ?\d{{1,4}}[.\u65e5]?"
    rf"|\d{{1,4}}(?:st|nd|rd|th)?[-/. ]*{_MONTH}[-/, ]*\d{{2,4}}"
    rf"|{_MONTH}[- ]+\d\d?(?:st|nd|rd|th)?[-, ]+\d{{4}})"
)
_ZONE = (
    r"(?: ?[ap]\.? ?m\.?)?(?: ?[a-z]{1,5})?(?: ?[-+]\d\d?:?(?:\d\d)?)?(?: ?[\[(]?[a-z/_]+[\])]?)?"
)
_CLOCK = rf"\d+:\d\d(?::\d\d)?(?:[.,:]\d+)?{_ZONE}"
_SHAPES = {
    "number": rf"{_NUMBER}(?:{_UNIT})?",
    "clock": rf"(?:\d+ days?,? )?{_CLOCK}",
    "date": _DATE,
    "date-time": rf"{_DATE}(?:,? +|[t_-]| at | - )(?:{_CLOCK}|\d\d?[-.]\d\d[-.]\d\d)"
    rf"|{_DATE}(?: +|t)(?:he? ?)?\d\d?(?:[x*]| ?- ?\d\d?)?"
    rf"|\d{{8}}[t_ -](?:\d{{4,6}}(?:\.\d+)?{_ZONE}|{_CLOCK}|\d\d)"
    rf"|{_WEEKDAY} {_MONTH} +\d\d? {_CLOCK} \d{{4}}",
}
_PATTERNS = {name: re.compile(pattern, re.IGNORECASE) for name, pattern in _SHAPES.items()}
_DOTTED_DATE = re.compile(r"\d\d?\.\d\d?\.(?:\d\d|\d{4})|\d{4}\.\d\d?\.\d\d?")
_LONGEST_VALUE = 64


@dataclass(frozen=True, eq=False)
class Cells(Place):
    """The rows of a file that are not blank, trimmed and padded to one width."""

    columns: list[Texts]
    rows: IntArray  # as an editor or a spreadsheet numbers them
    widths: IntArray  # before padding
    delimiter: str | None = None
    encoding_assumed: bool = False
    of_events: bool = False  # the format says that each row is one event
    stored_as_number: list[BoolArray] | None = None  # a workbook's cells that are not text
    mixes_clock_formats: bool = False  # a workbook that shows times with and without seconds

    def head(self, count: int) -> list[tuple[str, ...]]:
        """The first rows."""
        return list(zip(*(column[:count].to_pylist() for column in self.columns), strict=True))

    def row(self, index: int) -> tuple[str, ...]:
        return tuple(column[int(index)].as_py() for column in self.columns)


def shape_of(cell: str) -> str | None:
    """What a cell looks like: `number`, `clock`, `date`, `date-time`, or None for anything else."""
    if len(cell) > _LONGEST_VALUE:
        return None
    if _DOTTED_DATE.fullmatch(cell):
        return "date"
    cell = cell.replace("\u202f", " ").replace("\xa0", " ")
    if ":" in cell and (span := SPAN.fullmatch(cell)) and shape_of(span["end"]):
        cell = span["start"]
    return next((name for name, pattern in _PATTERNS.items() if pattern.fullmatch(cell)), None)


def matches(texts: Texts, pattern: str) -> BoolArray:
    """Which cells hold the regular expression."""
    return np.array(pc.match_substring_regex(texts, pattern), bool)


def replaced(texts: Texts, pattern: str, replacement: str = "") -> Texts:
    found = matches(texts, pattern).any()  # which is much the faster
    return pc.replace_substring_regex(texts, pattern, replacement) if found else texts


def is_missing(texts: Texts) -> BoolArray:
    """Which cells are empty or say that they are."""
    return np.array(pc.is_in(pc.utf8_lower(texts), pa.array(sorted(MISSING))), bool)


def distinct(texts: Texts) -> tuple[list[str], IntArray]:
    """The different cells in order of appearance, and each cell's index among them."""
    encoded = texts.dictionary_encode()
    return encoded.dictionary.to_pylist(), encoded.indices.to_numpy().astype(np.int64)


def gather(
    records: Iterable[tuple[int, Sequence[str]]], source: str
) -> tuple[list[Texts], IntArray, IntArray]:
    """Turn numbered rows into columns, a batch at a time. Also gives row numbers and widths."""
    chunks: list[list[Texts]] = []
    rows, widths = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)]
    count, text_bytes, remaining = 0, 0, iter(records)
    while batch := list(islice(remaining, _BATCH_ROWS)):
        numbers, cells = zip(*batch, strict=True)
        rows.append(np.array(numbers))
        widths.append(np.fromiter(map(len, cells), np.int64))
        width = max(len(chunks), int(widths[-1].max()))
        check_size(source, count + len(batch), limits.MAX_TABLE_ROWS, "rows")
        check_size(source, width, limits.MAX_TABLE_COLUMNS, "columns")
        check_size(source, (count + len(batch)) * width, limits.MAX_TABLE_CELLS, "cells")
        chunks += [[pa.repeat("", count)] for _ in range(width - len(chunks))]
        for chunk, column in zip_longest(chunks, zip_longest(*cells, fillvalue="")):
            chunk.append(pa.array(column or [""] * len(batch), pa.string()))
            text_bytes += chunk[-1].buffers()[2].size
        # A workbook stores a repeated text once, so its own size is no bound on this.
        check_size(source, text_bytes, limits.MAX_TABLE_BYTES, "bytes of text")
        count += len(batch)
    columns = [pc.utf8_trim_whitespace(pa.concat_arrays(chunk)) for chunk in chunks]
    filled = np.flatnonzero(sum(matches(column, ".") for column in columns))
    columns = [column.take(filled) for column in columns]
    return columns, np.concatenate(rows)[filled], np.concatenate(widths)[filled]


def check_size(source: str, size: int, limit: int, what: str) -> None:
    """Refuse a table that has more of `what` than the limit."""
    if size > limit:
        raise TooLargeError(f"{source}: more than {limit:,} {what}; keep only what is needed")
