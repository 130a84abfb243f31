"""The cells of a text table: CSV, TSV, or columns set apart by spaces."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

from lyapunov_qkd.errors import InputError
from lyapunov_qkd.files import limits
from lyapunov_qkd.files.cells import Cells, check_size, gather, shape_of
from lyapunov_qkd.files.formats import TableFormat
from lyapunov_qkd.files.reporting import Report, quoted
from lyapunov_qkd.files.text import decode

_ONE_COLUMN = "\0"  # decoded text never holds it
_DELIMITERS = ("\t", ";", "|", ",")  # a tie goes to the one least likely to be part of a value
_DECLARED = re.compile(r'"?sep=([ -~\t])"?[,;\t]*\n', re.IGNORECASE)
_ZEEK_FIELDS = re.compile(r"^#fields([\t,;| ])", re.MULTILINE)
_SAMPLE_LINES = limits.MAX_TITLE_ROWS + 100
_SAMPLE_WIDTH = 1_000


def read_delimited(data: bytes, table: TableFormat, report: Report) -> Cells:
    """Split a text file into cells."""
    source, delimiter = str(table.file), table.delimiter
    text, assumed = decode(data, source, table.encoding)
    check_size(source, text.count("\n"), limits.MAX_TABLE_ROWS, "rows")
    longest = max(map(len, _lines(text)), default=0)
    check_size(source, longest, limits.MAX_LINE_CHARACTERS, "characters in a line")
    if declared := _DECLARED.match(text):  # Excel's own hint
        text, delimiter = text[declared.end() - 1 :], delimiter or declared[1].strip('"')
    if zeek := text.startswith("#") and bool(_ZEEK_FIELDS.search(text, 0, _SAMPLE_WIDTH)):
        records, delimiter = _zeek_records(text), ","  # so that the decimal mark is the point
    else:
        filled = (line[:_SAMPLE_WIDTH].strip("\n ") for line in _lines(text) if line.strip())
        delimiter = delimiter or _detect_delimiter(list(islice(filled, _SAMPLE_LINES)), table)
        records = _records(_lines(text), delimiter, source)
    return Cells(source, report, table.ask, *gather(records, source), delimiter, assumed, zeek)


def _lines(text: str) -> Iterator[str]:
    # A StringIO would take four bytes a character.
    return io.TextIOWrapper(io.BytesIO(text.encode(errors="replace")), "utf-8", newline="\n")


def _reader(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (re.sub(r"^#\s+", "#", line.strip()).replace("\t", " ") for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _records(lines: Iterable[str], delimiter: str, source: str) -> Iterator[tuple[int, list[str]]]:
    reader, first_line = _reader(lines, delimiter), 1
    try:
        for cells in reader:
            if reader.line_num > first_line and _swallows_rows(cells, delimiter):
                raise csv.Error
            if cells:
                yield first_line, cells
            first_line = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f'{source}, row {first_line}: a quote (") is not closed, or a cell is longer than '
            f"{csv.field_size_limit():,} characters; mend that row"
        ) from None


def _zeek_records(text: str) -> Iterator[tuple[int, list[str]]]:
    """Zeek names its columns in a `#fields` line among other `#` lines. A quote may stand alone."""
    header, separator = "", None
    for number, line in enumerate(_lines(text), 1):
        if fields := _ZEEK_FIELDS.match(line):
            if line != header:  # logs that were joined repeat it
                header, separator = line, fields[1].strip(" ") or None
                yield number, line.split(separator)[1:]
        elif not line.startswith("#"):
            yield number, [cell.strip('"\n') for cell in line.split(separator)]


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    """Whether a cell of several lines is really rows of data behind a stray quote."""
    later_lines = (line for cell in cells for line in cell.split("\n")[1:])
    return delimiter == " " or any(
        shape_of(part.strip(' "'))
        for line in later_lines
        if line.count(delimiter) >= min(1, len(cells) - 1)
        for part in line.split(delimiter)
    )


def _detect_delimiter(lines: list[str], table: TableFormat) -> str:
    """The delimiter that leaves the most text in cells that are numbers or times."""
    splits = {mark: [_split(line, mark) for line in lines] for mark in (*_DELIMITERS, _ONE_COLUMN)}
    divided = {mark: sum(len(row) > 1 for row in rows) for mark, rows in splits.items()}
    if 2 * max(divided.values()) < len(lines):
        splits[" "], divided[" "] = [_split(line, " ") for line in lines], -1
    score = {mark: _text_in_values(rows) for mark, rows in splits.items()}
    if not any(score.values()):
        return max(divided, key=divided.__getitem__)
    possible = [mark for mark in splits if divided[mark] or mark == _ONE_COLUMN]
    best = max(possible, key=score.__getitem__)
    if best != _ONE_COLUMN:
        whole = score[best] <= score[_ONE_COLUMN] and best == ","
        return _settle_comma(lines, splits[best], table) if whole else best
    # `10 500` is two values if every row, the header too, has as many cells.
    header, *rows = splits.get(" ", [[]])
    alike = len(header) > 1 and all(len(row) == len(header) for row in rows)
    valued = all(shape_of(cell) in ("number", "date") for row in rows for cell in row)
    return " " if alike and valued else best


def _settle_comma(lines: list[str], rows: list[list[str]], table: TableFormat) -> str:
    """Decide whether lines such as `1,5` hold two values or one."""
    first = next((index for index, line in enumerate(lines) if shape_of(line)), 0)
    widths = {len(row) for row, line in zip(rows, lines, strict=True) if shape_of(line)}
    headed = first and len(rows[first - 1]) > 1
    if not headed and (table.decimal == "," or widths == {1}):
        return _ONE_COLUMN
    if headed or (not first and len(widths) <= 1):
        return ","
    example = next((line for line in lines[first:] if "," in line), lines[first])
    raise InputError(
        f"{table.file}: {quoted(example)} may be two columns or one value; set `delimiter: comma` "
        "for two, or `delimiter: tab` for one"
    )


def _split(line: str, delimiter: str) -> list[str]:
    return [cell.strip() for cell in next(_reader([line], delimiter), [])]


def _text_in_values(rows: list[list[str]]) -> int:
    """Weighted by the rows that hold them, so that a date in a title cannot outvote the data."""
    lengths = [sum(len(cell) + 1 for cell in row if shape_of(cell)) for row in rows]
    return sum(lengths) * sum(map(bool, lengths))
