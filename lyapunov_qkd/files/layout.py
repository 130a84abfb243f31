"""Which rows of a file are its title, its header and its data."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pyarrow.compute as pc

from lyapunov_qkd.arrays import BoolArray
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.files import limits
from lyapunov_qkd.files.cells import MISSING, Cells, flags, is_missing, matches, shape_of
from lyapunov_qkd.files.reporting import Report, quoted, row_list
from lyapunov_qkd.files.units import parse_unit, split_header

_Row = tuple[str, ...]
_UNIT_LIKE = re.compile(r"(?i)^[(\[]|yy|hh:mm|^(?:iso ?8601|utc|local|db|km|\xb0c)$")
_TIMES = frozenset({"date", "date-time", "clock"})
_STAMP = re.compile(r"\d+(?:[-:./]\d+)+")  # a logger that restarts may write the time in its title
_TYPE = re.compile(
    r"(?i)#?(?:types?|u?int(?:eger)?\d*|float\d*|double|real|number|numeric|bool(?:ean)?"
    r"|str(?:ing)?|text|date|time|datetime\d*|timestamp)"
)


@dataclass(frozen=True)
class Layout:
    """The name of each column (empty where it has none), and which rows are data."""

    headers: list[str]
    is_data: BoolArray
    title_row: int | None  # just above data that has no header, so it may be one
    preamble: str  # and the notes further down


@dataclass(frozen=True)
class _Shape:
    """The columns of a row that are filled, and those that hold a number or a time."""

    filled: frozenset[int]
    valued: frozenset[int]

    @classmethod
    def of(cls, row: _Row) -> "_Shape":
        filled = frozenset(index for index, cell in enumerate(row) if cell)
        return cls(filled, frozenset(index for index in filled if shape_of(row[index])))


def find_layout(
    cells: Cells, header_row: int | None, last_row: int | None, report: Report
) -> Layout:
    """Find the header, or take the one given, and set aside the rows that are not data."""
    if not len(cells.rows):
        raise InputError(f"{cells.source}: there is nothing in it; name a file with a table")
    title_row, end = None, int(np.count_nonzero(cells.rows <= min(last_row or 2**62, 2**62)))
    if cells.of_events and header_row is None:
        header_row = int(cells.rows[0])
    if header_row:
        header = _given_header(cells, header_row)
        head = cells.head(header + 2)
        has_units = len(head) > header + 1 and _is_units(head[header + 1])
        first = header + (2 if has_units else 1)
    else:
        head = cells.head(min(limits.MAX_TITLE_ROWS + 100, max(end, 1)))
        header, first = _find_header(head, wanted=header_row is None)
        _require_no_table_above(cells, head, header, first)
        above = _Shape.of(head[first - 1]) if header == first > 0 else None
        if above and above.valued and len(above.filled) > 1:
            title_row = int(cells.rows[first - 1])
            report(f"{cells.source}: row {title_row} is read as a title, not as data")
    naming = head[header:first]
    if len(naming) > 1 and _is_types(naming[1]):
        naming.pop()
    is_data = np.zeros(len(cells.rows), bool)
    is_data[first:end] = True
    is_data &= ~_remarks(cells, naming, is_data, report)
    if not is_data.any():
        raise InputError(
            f"{cells.source}: no rows of data below the header; "
            "add some, or set `header_row: 0` if the file has no header"
        )
    if last_row is None:
        _require_no_table_below(cells, naming, is_data)
        _require_same_heading(cells, head[:header][-1:], naming, is_data)
    if naming:
        _check_widths(cells, header, is_data)
    notes = first + np.flatnonzero(~is_data[first:end])[: limits.MAX_TITLE_ROWS]
    preamble = "\n".join(" ".join(row) for row in (*head[:header], *map(cells.row, notes)))
    return Layout(_names(naming, len(cells.columns)), is_data, title_row, preamble)


def _require_no_table_above(cells: Cells, head: list[_Row], header: int, first: int) -> None:
    """A preamble has names before its values; rows that begin with a value are data."""
    shapes = [_Shape.of(row) for row in head[:header]]
    data = [n for n, shape in enumerate(shapes) if len(shape.valued) > 1 and 0 in shape.valued]
    if header < first and len(data) > 1:
        raise _two_tables(cells, data[-1], header)


def _require_no_table_below(cells: Cells, naming: list[_Row], is_data: BoolArray) -> None:
    """Stop at a row between rows of data that begins as the header does, or has only words."""
    worded = np.flatnonzero(is_data)
    for column in cells.columns:
        worded = worded[~matches(column.take(worded), r"^[-+.]?\d")]
    lead = naming[0][0] if naming and naming[0][0] else None
    alike = np.flatnonzero(flags(pc.equal(cells.columns[0], lead))) if lead else worded[:0]
    data = np.setdiff1d(np.flatnonzero(is_data), worded, assume_unique=True)
    for index in np.union1d(worded, alike)[: limits.MAX_TITLE_ROWS].tolist():
        before, after = np.searchsorted(data, [index, index + 1])
        if not before or after == len(data) or (row := cells.row(index)) in naming:
            continue
        valued, below = (_Shape.of(cells.row(data[n])).valued for n in (before - 1, after))
        named = {n for n in valued if row[n].lower() not in MISSING and not shape_of(row[n])}
        heads = (row[0] == lead and 0 in valued) or len(named) >= min(2, len(valued)) > 0
        heads = heads or any(all(split_header(row[n])) and "(" in row[n] for n in named)
        if heads and min(valued) in below:
            raise _two_tables(cells, data[before - 1], index, int(cells.rows[-1]))


def _require_same_heading(
    cells: Cells, title: list[_Row], naming: list[_Row], is_data: BoolArray
) -> None:
    """Stop at a title among the data, or where the header comes under another or is changed."""
    data = np.flatnonzero(is_data)
    skipped = data[0] + np.flatnonzero(~is_data[data[0] : data[-1]])
    for index in skipped[: limits.MAX_TITLE_ROWS].tolist():
        lead, *rest = cells.row(index)
        worded = lead[:1].isalpha() and not shape_of(lead) and lead.lower() not in MISSING
        titled = worded and not any(rest) and is_data[index + 1]
        names, first = (_names(rows, len(rest) + 1) for rows in ([cells.row(index)], naming[:1]))
        titles = {_STAMP.sub("", "".join(row)) for row in (*title, cells.row(index - 1))}
        retitled = len(titles) > 1 and not is_data[index - 1]
        again = first[0] == names[0] and naming and any(rest)
        if titled or (again and (names != first or retitled)):
            raise _two_tables(cells, data[data < index][-1], index, int(cells.rows[-1]))


def _two_tables(cells: Cells, last: int, header: int, end_row: int | None = None) -> InputError:
    as_note = f"; if that row is only a note, set `last_row: {end_row}`" if end_row else ""
    row, names = cells.rows[header], list(filter(None, cells.row(header)))
    titled = names == [cells.row(header)[0]]
    below = "" if titled else f", or `header_row: {row}` for the one below"
    return InputError(
        f"{cells.source}: row {row} {'may be a title' if titled else 'is a second header'}, "
        f"{quoted(', '.join(names))}; set `last_row: {cells.rows[last]}` for the table above it"
        f"{below}{as_note}"
    )


def _given_header(cells: Cells, header_row: int) -> int:
    found = np.flatnonzero(cells.rows == min(header_row, 2**62))
    if not len(found):
        raise InputError(
            f"{cells.source}: `header_row` is {header_row}, but that row is empty; "
            "count from 1, empty rows included"
        )
    return int(found[0])


def _find_header(head: list[_Row], wanted: bool) -> tuple[int, int]:
    """The first row of the header and the first one after it; equal if there is no header."""
    shapes = [_Shape.of(row) for row in head]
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
    has_units = header + 1 < first and _is_units(head[header + 1])
    return header, header + (2 if has_units else 1)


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


def _names(naming: list[_Row], width: int) -> list[str]:
    names = list(naming[0]) if naming else [""] * width
    names[0] = names[0].lstrip("# ") or names[0]
    for index, unit in enumerate(naming[1] if len(naming) > 1 else ()):
        stated = split_header(names[index])[1]
        if unit.strip("-") and (stated is None or stated != parse_unit(unit.strip("()[]"))):
            names[index] += f" ({unit.strip('()[]')})"
    return [" ".join(name.split()) for name in names]


def _remarks(cells: Cells, naming: list[_Row], below: BoolArray, report: Report) -> BoolArray:
    """Comments, notes and repeats of the header among the data."""
    lead, *others = cells.columns
    alone = np.ones(len(below), bool)
    for column in others:
        alone &= flags(pc.equal(column, ""))
    comment = flags(pc.starts_with(lead, "#")) & ~is_missing(lead) & below
    if 2 * np.count_nonzero(comment & ~alone) > np.count_nonzero(below & ~alone):
        comment &= alone  # the rows are named #1, #2, ...
    remark = comment.copy()
    if 2 * np.count_nonzero(alone & below) < np.count_nonzero(below):
        remark |= alone & ~matches(lead, r"^\d")
    for row in naming:
        same = [
            flags(pc.equal(column, cell)) for column, cell in zip(cells.columns, row, strict=True)
        ]
        remark |= np.logical_and.reduce(same)
    if (noted := remark & below & ~(comment & alone)).any():
        report(
            f"{cells.source}: a note or a repeated header in {row_list(cells.rows[noted])}; skipped"
        )
    return remark


def _check_widths(cells: Cells, header: int, is_data: BoolArray) -> None:
    """Refuse rows with more cells than the header, whose values may have shifted."""
    width = int(cells.widths[header])
    wide = np.zeros(len(is_data), bool)
    for column in cells.columns[width:]:
        wide |= flags(pc.not_equal(column, "")) & is_data
    if not wide.any():
        return
    if 2 * np.count_nonzero(wide) <= np.count_nonzero(is_data):  # then a remark may end a row
        numeric = r"^[-+.,]?\d"
        wide &= matches(cells.columns[width], numeric) | ~matches(cells.columns[width - 1], numeric)
    if wide.any():
        raise InputError(
            f"{cells.source}: more cells in {row_list(cells.rows[wide])} than the {width} of the "
            f"header in row {cells.rows[header]}; put quotes round any value that holds the "
            "delimiter, name every column, or set `delimiter` or `header_row`"
        )
