"""Which rows of a file are its title, its header and its data."""

import re
from bisect import bisect
from collections import Counter
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from lyapunov_qkd.arrays import BoolArray
from lyapunov_qkd.files import limits
from lyapunov_qkd.files.cells import MISSING, Cells, is_missing, matches, shape_of
from lyapunov_qkd.files.formats import TableFormat
from lyapunov_qkd.files.reporting import quoted, row_list
from lyapunov_qkd.files.units import parse_unit, split_header

_Row = tuple[str, ...]
_UNIT_LIKE = re.compile(r"(?i)^[(\[]|yy|hh:mm|^(?:iso ?8601|utc|local|db|km|\xb0c)$")
_TIMES = frozenset({"date", "date-time", "clock"})
_STAMP = re.compile(r"\d+(?:[-:./]\d+)+")  # a logger that restarts may write the time in its title
_TYPE = re.compile(
    r"(?i)#?(?:types?|u?int(?:eger)?\d*|float\d*|double|real|number|numeric|bool(?:ean)?"
    r"|str(?:ing)?|text|date|time|datetime\d*|timestamp)"
)


class _Shape(NamedTuple):
    """The columns of a row that are filled, and those that hold a number or a time."""

    filled: frozenset[int]
    valued: frozenset[int]

    @classmethod
    def of(cls, row: _Row) -> "_Shape":
        filled = frozenset(index for index, cell in enumerate(row) if cell)
        return cls(filled, frozenset(index for index in filled if shape_of(row[index])))


def find_layout(cells: Cells, table: TableFormat) -> tuple[list[str], BoolArray, str]:
    """Each column's header (empty if it has none), which rows are data, and the notes."""
    if not len(cells.rows):
        raise cells.error("there is nothing in it; name a file with a table")
    numbers = cells.rows.tolist()
    end = bisect(numbers, table.last_row or numbers[-1])
    if given := table.header_row or (cells.of_events and table.header_row is None and numbers[0]):
        if given not in numbers:
            raise cells.error(f"`header_row` is {given}, but that row is empty; count from 1")
        header = numbers.index(given)
        head = cells.head(header + 2)
        first = header + 1 + any(map(_is_units, head[header + 1 :]))
    else:
        head = cells.head(min(limits.MAX_TITLE_ROWS + 100, max(end, 1)))
        shapes = [_Shape.of(row) for row in head]
        header, first = _find_header(head, shapes, wanted=table.header_row is None)
        # A preamble has names before its values; rows that begin with a value are data.
        above = [n for n in range(header) if len(shapes[n].valued) > 1 and 0 in shapes[n].valued]
        if header < first and len(above) > 1:
            _ask_which_table(cells, above[-1], header)
        if header == first > 0 and shapes[first - 1].valued and len(shapes[first - 1].filled) > 1:
            cells.warn(f"row {numbers[first - 1]} is read as a title, not as data")
    naming = [row for row in head[header:first] if row is head[header] or not _is_types(row)]
    is_data = np.zeros(len(numbers), bool)
    is_data[first:end] = True
    is_data &= ~_remarks(cells, naming, is_data)
    if not is_data.any():
        raise cells.error("no rows of data below the header; if there is none, set `header_row: 0`")
    if table.last_row is None:
        _require_one_table(cells, head[:header][-1:], naming, is_data)
    if naming:
        _check_widths(cells, header, is_data)
    notes = first + np.flatnonzero(~is_data[first:end])[: limits.MAX_TITLE_ROWS]
    preamble = "\n".join(" ".join(row) for row in (*head[:header], *map(cells.row, notes)))
    return _names(naming or [("",) * len(cells.columns)]), is_data, preamble


def _require_one_table(
    cells: Cells, title: list[_Row], naming: list[_Row], is_data: BoolArray
) -> None:
    """Ask at a row of words between rows of data, unless it is a comment or the same heading."""
    valued = sorted(_Shape.of(cells.row(int(is_data.argmax()))).valued) or [0]
    lead = _names(naming[:1])[0] if naming else ""
    numeric = np.logical_or.reduce([matches(cells.columns[n], r"^[-+.]?\d") for n in valued])
    data = np.flatnonzero(is_data & matches(cells.columns[valued[0]], r"\d"))
    suspect = ~(numeric & is_data) | matches(cells.columns[0], f"^{re.escape(lead)}$") & (
        0 in valued
    )
    between = [int(n) for n in np.flatnonzero(suspect) if len(data) and data[0] < n < data[-1]]
    for index in between[: limits.MAX_TITLE_ROWS]:
        row = cells.row(index)
        if naming and _names([row]) == _names(naming[:1]):
            titles = {_STAMP.sub("", "".join(row)) for row in (*title, cells.row(index - 1))}
            heads = len(titles) > 1 and not is_data[index - 1]
        elif row[0].startswith("#") or row in naming:
            heads = row not in naming and _names([row])[0] == lead and any(row[1:])
        else:
            told = [row[n] for n in valued if row[n].lower() not in MISSING]
            names = [cell for cell in told if cell[0].isalpha() and not shape_of(cell)]
            titled = row[0][:1].isalpha() and not (any(row[1:]) or suspect[index + 1])
            titled = titled and row[0].lower() not in MISSING and not shape_of(row[0])
            with_unit = any("(" in name and split_header(name)[1] for name in names)
            heads = titled or with_unit or len(names) >= min(2, len(valued)) or row[0] == lead != ""
        if heads:
            note = f"; if that row is only a note, set `last_row: {cells.rows[-1]}`"
            _ask_which_table(cells, data[data < index][-1], index, note)


def _ask_which_table(cells: Cells, last: int, header: int, note: str = "") -> None:
    row, names = cells.rows[header], list(filter(None, cells.row(header)))
    titled = names == [cells.row(header)[0]]
    below = "" if titled else f", or `header_row: {row}` for the one below"
    cells.ask(
        f"row {row} {'may be a title' if titled else 'is a second header'}, "
        f"{quoted(', '.join(names))}; set `last_row: {cells.rows[last]}` for the table above it"
        f"{below}{note}"
    )


def _find_header(head: list[_Row], shapes: list[_Shape], wanted: bool) -> tuple[int, int]:
    """The first row of the header and the first one after it; equal if there is no header."""
    counts = Counter(shape for shape in reversed(shapes) if shape.valued)
    if not counts:
        return 0, int(wanted)
    # Weighting by width keeps a long preamble of `name, value` rows from passing for the data.
    body = max(counts, key=lambda shape: counts[shape] * len(shape.valued) * len(shape.filled))
    first = shapes.index(body)
    if wanted and (labels := _labelling_row(head, shapes, first)) is not None:
        return labels, labels + 1
    naming = [i for i in range(first) if wanted and _can_name(head[i], shapes[i], body)]
    if not naming:
        while first and _is_damaged_data(head[first - 1], shapes[first - 1], body):
            first -= 1
        return first, first
    # A note among the first rows of data is no header if a full one stands above those rows.
    full = next((index for index in naming if shapes[index].filled >= body.filled), first)
    data = (i for i in range(full, first) if _is_damaged_data(head[i], shapes[i], body))
    first = next(data, first)
    if len(naming) > 1 and naming[-1] == naming[-2] + 1 == first - 1 and _is_types(head[first - 1]):
        return naming[-2], first
    header = head.index(head[max(index for index in naming if index < first)])
    if header - 1 in naming and _is_units(head[header]):
        return header - 1, header + 1
    return header, header + 1 + (header + 1 < first and _is_units(head[header + 1]))


def _labelling_row(head: list[_Row], shapes: list[_Shape], first: int) -> int | None:
    """A header of dates or times over columns of numbers, or of numbers beside `Time`."""
    for index in range(min(first, len(head) - 2), -1, -1):
        above = [shape_of(cell) for cell in head[index]]
        below = [shape_of(cell) for cell in head[max(first, index + 1)]]
        if not shapes[index].valued and any(map(str.isalpha, "".join(head[index]))):
            return None  # a row of names is nearer the data
        under_dates = [below[place] for place, shape in enumerate(above) if shape in _TIMES]
        labels = "number" in under_dates and not _TIMES & set(under_dates)
        if labels and "number" not in above and (len(under_dates) > 1 or _TIMES & set(below)):
            return index
        lead = head[index][0]
        worded = lead[:1].isalpha() and lead.lower() not in MISSING and not above[0]
        full = shapes[index].filled >= shapes[first].filled
        if below[0] in _TIMES and worded and full and index == first - 1 == 0:
            return index
    return None


def _can_name(row: _Row, shape: _Shape, body: _Shape) -> bool:
    if shape.valued & body.valued or all(cell.lower() in MISSING for cell in row):
        return False
    if not any(letter.isalpha() or letter == "%" for cell in row for letter in cell):
        return False  # a rule under the header
    if row[0].startswith("#"):
        return shape.filled >= body.filled
    # A title has one cell, in the first column. A header may leave that one empty.
    lead = {min(body.filled)}
    telling = body.valued - lead or body.filled - lead or lead
    return any(row[index].lower() not in MISSING for index in telling)


def _is_damaged_data(row: _Row, shape: _Shape, body: _Shape) -> bool:
    """Whether a row above headerless data belongs to it, so that its faults get reported."""
    lead = row[min(body.valued)]
    has_lead = any(map(str.isdigit, lead[:2])) or lead.lower() in MISSING
    as_wide = shape.filled == body.filled and len(body.filled) > 2  # so no `name, value` pair
    return (has_lead or as_wide) and bool(shape.valued & body.valued)


def _is_types(row: _Row) -> bool:
    """Such as `datetime, int`. `Date, Time` names columns."""
    typed = all(_TYPE.fullmatch(cell) for cell in row if cell)
    return typed and bool(re.search("(?i)int|float|double|str", "".join(row)))


def _is_units(row: _Row) -> bool:
    filled = [cell for cell in row if cell and cell != "-"]
    units = [cell for cell in filled if _UNIT_LIKE.search(cell) or parse_unit(cell)]
    return 2 * len(units) > len(filled) and not any(map(shape_of, filled))


def _names(naming: list[_Row]) -> list[str]:
    names = list(naming[0])
    names[0] = names[0].lstrip("# ") or names[0]
    for index, unit in enumerate(naming[1] if len(naming) > 1 else ()):
        stated = split_header(names[index])[1]
        if unit.strip("-") and (stated is None or stated != parse_unit(unit.strip("()[]"))):
            names[index] += f" ({unit.strip('()[]')})"
    return [" ".join(name.split()) for name in names]


def _remarks(cells: Cells, naming: list[_Row], below: BoolArray) -> BoolArray:
    """Comments, notes and repeats of the header among the data."""
    lead = cells.columns[0]
    alone = np.sum([matches(column, ".") for column in cells.columns], 0) == matches(lead, ".")
    comment = matches(lead, "^#") & ~is_missing(lead) & below
    if 2 * np.count_nonzero(comment & ~alone) > np.count_nonzero(below & ~alone):
        comment &= alone  # the rows are named #1, #2, ...
    remark = comment | (alone & ~matches(lead, r"^\d") & (alone[below].sum() < below.sum() / 2))
    for row in naming:
        remark |= np.logical_and.reduce(list(map(pc.equal, cells.columns, row)))
    if (noted := remark & below & ~(comment & alone)).any():
        cells.warn(f"a note or a repeated header in {row_list(cells.rows[noted])}; skipped")
    return np.asarray(remark)


def _check_widths(cells: Cells, header: int, is_data: BoolArray) -> None:
    """Refuse rows with more cells than the header, whose values may have shifted."""
    width, numeric = int(cells.widths[header]), r"^[-+.,]?\d"
    wide = is_data & (sum(matches(column, ".") for column in cells.columns[width:]) > 0)
    if 0 < wide.sum() <= is_data.sum() / 2:  # then a remark may end a row
        wide &= matches(cells.columns[width], numeric) | ~matches(cells.columns[width - 1], numeric)
    if wide.any():
        raise cells.error(
            f"more cells in {row_list(cells.rows[wide])} than the {width} of the header in row "
            f"{cells.rows[header]}; put quotes round any value that holds the delimiter, name "
            "every column, or set `delimiter` or `header_row`"
        )
