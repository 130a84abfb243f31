"""The column of values, what it measures and in which unit, as settings and headers say."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow.compute as pc

from lyapunov_qkd.files import measures as kinds, vocabulary as words
from lyapunov_qkd.files.cells import is_missing
from lyapunov_qkd.files.measures import KEY_BLOCKS, KEY_COUNTS, Measure, is_explicit, recognised
from lyapunov_qkd.files.reporting import quoted
from lyapunov_qkd.files.table import DataColumn, DataTable
from lyapunov_qkd.files.units import MULTIPLIER, Unit, parse_unit

_MAX_SIGNAL_PU = 1.25  # a measured signal may overshoot a little
_NEAR_NOMINAL_PU = 0.15
_BITS_OR_BYTES = re.compile(r"(?i)(?<![a-z])(?:[kmg]i?b|bps)(?![a-z])|[(\[]b[)\]]")


@dataclass(frozen=True)
class Counting:
    """The settings that say how a log counts."""

    cumulative: bool | None = None
    wraps_at: float | None = None
    size_column: str | int | None = None
    key_size_bits: float | None = None


@dataclass(frozen=True)
class Choice:
    """The values. A count of keys is multiplied by `size_bits`, and by any `size_column`."""

    column: DataColumn
    measure: Measure
    unit: Unit
    named: bool
    size_column: DataColumn | None = None
    size_bits: float = 1.0


def choose(
    table: DataTable,
    measures: Sequence[Measure],
    named: DataColumn | None,
    unit_text: str | None,
    counting: Counting,
) -> Choice:
    """Settle the column, its measure and its unit."""
    if counting.cumulative:
        measures = [measure for measure in measures if not measure.holds]
    if counting.size_column is not None or counting.key_size_bits is not None:
        measures = [measure for measure in measures if measure.counts_keys]
    unit, size_unit = parse_unit(unit_text or ""), None
    counts = (column for column in table.spare if recognised(column, [KEY_COUNTS]))
    sized = all(m.counts_keys for m in measures) or any(_sizes(table, c) for c in counts)
    if unit and unit.dimension == "bit" and KEY_COUNTS in measures and sized:
        measures, size_unit, unit_text = [KEY_COUNTS], unit, None  # a count needs no unit
    elif unit_text is not None:
        if not (fitting := [m for m in measures if unit and m.dimension == unit.dimension]):
            raise table.error(f"`unit` cannot be {quoted(unit_text)} here; use {_units(measures)}")
        measures = fitting
    column = named or _only_candidate(table, measures)
    if recognised(column, [KEY_COUNTS]) and KEY_COUNTS in measures and not unit_text:
        measures = [measure for measure in measures if measure.counts_keys]
    if unit_text:
        measure = measures[0]
    elif (united := _with_row_units(table, column, *measures)) is not column:
        column, measure = united, next(m for m in measures if m.dimension == united.dimension)
    else:
        measure = _by_header(table, column, measures, bool(named))
    unit = table.unit_of(column, unit_text)
    if not unit or unit.dimension != measure.dimension:
        unit = Unit(measure.dimension)
    choice = Choice(column, measure, unit, bool(named))
    if measure is kinds.SIGNAL:
        _check_signal(table, choice, stated=bool(unit_text))
    if measure.of == "key" and named and counting.cumulative is None:
        if not measure.holds and kinds.is_store(column):
            table.warn(f"{column} may be a store's level; if not, set `cumulative: false`")
        elif measure is KEY_BLOCKS and recognised(column, [KEY_COUNTS]):
            table.warn(f"{column} is read as bits; for a count of keys, use `count_column`")
    return _with_size(table, choice, counting, size_unit) if measure.counts_keys else choice


def candidates(columns: Sequence[DataColumn], measures: Sequence[Measure]) -> list[DataColumn]:
    """The columns whose header says that they hold one of the measures."""
    return [c for c in columns if recognised(c, measures) and not kinds.is_other(c, measures[0])]


def is_index(column: DataColumn) -> bool:
    """Whether the column only numbers the rows."""
    steps = np.diff(column.first_numbers)
    return len(steps) > 1 and bool((steps == 1).all() or (steps == -1).all())


def _only_candidate(table: DataTable, measures: Sequence[Measure]) -> DataColumn:
    """The one column that can be meant."""
    usual, numeric = measures[0], table.numeric
    role = " or ".join(m.name for m in measures if not m.counts_keys or m is usual)
    possible = [column for column in numeric if not kinds.is_other(column, usual)]
    found = _foremost(table, measures) or candidates(table.spare, measures)
    found = found or [column for column in possible if is_explicit(column, usual)]
    stores = [column for column in numeric if usual.of == "key" and kinds.is_store(column)]
    if stores and all(map(_is_setting, found)) and not (len(measures) == 1 and possible):
        setting = (recognised(stores[0], [KEY_COUNTS]) or KEY_BLOCKS).setting
        raise table.error(
            f"{stores[0]} looks like a store's level, which is not its supply: it also falls as "
            "key is drawn. Export the key that was generated; or, if no key was drawn, set "
            f"`{setting}: {table.key_of(stores[0])}` and `cumulative: true`"
        )
    if not (found := found or possible):
        found = [column for column in numeric if column.says(words.UNFINISHED_KEY)]
        advice = _advice(table, numeric, measures)
        raw = table.only(found, f"the {role}", advice)
        table.ask(f"{raw} is not yet secret key; to use it, set {advice}")
    column, measure = found[0], recognised(found[0], measures) or usual
    rivals = [c for c in possible if c not in found and _is_rival(c, column, measure)]
    advice = _advice(table, rivals + found, measures)
    if found == [column] and measure is KEY_BLOCKS and KEY_COUNTS in measures:
        _require_no_count(table, column)
    # A steady `key length` is also what a link with blocks of one length gives.
    doubtful = rivals or any(c.says(words.KEY) and c not in possible for c in numeric)
    doubtful = (
        doubtful or column.says(words.SETTING) or (column.says(words.SIZE) and len(table) > 2)
    )
    listed = any(c.says(r"(?:key ?|uu|^)id$") and not c.repeats for c in table.spare)
    if found == [column] and _is_setting(column) and doubtful and not listed:
        constant = f"{column} is constant ({column.sample[0]})"
        raise table.error(f"{constant}, so it may be a setting and not the {role}; set {advice}")
    return table.only(rivals + found, f"the {role}", advice)


def _foremost(table: DataTable, measures: Sequence[Measure]) -> list[DataColumn]:
    """Rates and bits go before counts of keys, those before totals, and all before settings."""
    found = {c: recognised(c, measures) or measures[0] for c in candidates(table.numeric, measures)}
    counts = [column for column in found if found[column].counts_keys]
    sizes = [size for count in counts for size in _sizes(table, count)]

    def rank(column: DataColumn) -> int:
        if column in sizes or _is_setting(column):
            return 4
        # Beside a count of keys, a plain `key length` may be that of one key or of them all.
        plain = found[column] is KEY_BLOCKS and not column.says(words.NEW_KEY)
        doubtful = plain and any(not _in_proportion(column, count) for count in counts)
        summed = column.says(words.RUNNING_TOTAL if found[column].holds else words.TOTAL)
        return 2 * summed + (column in counts or doubtful)

    return [column for column in found if rank(column) == min(map(rank, found))]


def _is_setting(column: DataColumn) -> bool:
    """A steady link gives a constant, but so does a setting that the logger writes in each row."""
    is_size = column.says(words.LENGTH) and not column.says(words.NEW_KEY)
    return len(column.sample) > 1 and not column.varies and (is_size or column.says(words.SETTING))


def _is_rival(other: DataColumn, column: DataColumn, measure: Measure) -> bool:
    """Whether the header of `column` says too little to prefer it to `other`."""
    fits = other.dimension in (None, measure.dimension)
    if not (fits and other.varies) or other.says(words.INSTRUMENT) or is_index(other):
        return False
    explicit = is_explicit(column, measure)
    if len(column.sample) and not column.varies and not column.says(words.NEW_KEY):
        return not explicit or _is_setting(column) or (measure.of == "power" and not column.unit)
    # Almost anything can be in percent or per unit.
    return not explicit and (measure.dimension == "pu" or is_explicit(other, measure))


def _require_no_count(table: DataTable, bits: DataColumn) -> None:
    """Beside a bare `count`, bits that are constant or called a size may be those of one key."""
    for count in table.numeric if bits.says(words.SIZE) or not bits.varies else ():
        counts = count.says(words.HOW_MANY) or (count.name == "n" and count.varies)
        if counts and not (is_index(count) or _in_proportion(bits, count)):
            raise table.error(
                f"{bits} may be the size of each key that {count} counts; if so, set "
                f"`count_column: {table.key_of(count)}` and `size_column: {table.key_of(bits)}`; "
                f"if it is all the key of its row, set `bits_column: {table.key_of(bits)}`"
            )


def _sizes(table: DataTable, count: DataColumn) -> list[DataColumn]:
    """The columns that may hold the size of each key that `count` counts."""

    def is_size(column: DataColumn) -> bool:
        other = kinds.is_other(column, KEY_COUNTS) or column.says(f"{words.SETTING}|{words.TOTAL}")
        of_key = column.says(rf"{words.KEY}|^(?:{words.LENGTH})?$")  # a block is not a key
        if column is count or other or not of_key or column.dimension not in (None, "bit"):
            return False
        if column.varies:
            return column.says(words.SIZE) and not _in_proportion(column, count)
        if column.says(words.LENGTH):
            return count.varies or not column.says(words.NEW_KEY)
        return column.unit is not None and count.varies

    sizes = list(filter(is_size, table.numeric))
    return [column for column in sizes if column.says(words.KEY)] or sizes


def _in_proportion(bits: DataColumn, count: DataColumn) -> bool:
    """Whether `bits` is `count` times one size."""
    total, keys = bits.first_numbers, count.first_numbers
    comparable = len(total) == len(keys) and keys.any() and count.varies
    return bool(comparable and np.allclose(total, keys * total.sum() / keys.sum()))


def _advice(table: DataTable, columns: Sequence[DataColumn], measures: Sequence[Measure]) -> str:
    """The settings that could name the first few columns, as they are typed."""
    pairs = [(m, c) for c in columns[:3] for m in measures if recognised(c, measures) in (m, None)]
    names = " or ".join(dict.fromkeys(f"`{m.setting}`" for m in measures if not m.counts_keys))
    examples = " or ".join(dict.fromkeys(f"`{m.setting}: {table.key_of(c)}`" for m, c in pairs))
    return ", as in ".join(filter(None, [names, examples])) or measures[0].setting


def _units(measures: Sequence[Measure]) -> str:
    return "; ".join(measure.units for measure in measures)


def _with_row_units(table: DataTable, column: DataColumn, *measures: Measure) -> DataColumn:
    """The column with a unit in each cell, from a column `Unit` that follows it or is constant."""
    stating = [c for c in table.spare if c.says(words.UNIT) and len(c.sample)]
    following = [c for c in stating if c.position == column.position + 1]
    if column.unit:
        for units in following:
            if {parse_unit(text) for text in table.texts(units)} - {column.unit, None}:
                table.ask(f"{column} and {units} state different units; set `unit`")
        return column
    for units in following or [c for c in stating if not c.varies and len(str(c.sample[0])) > 1]:
        unit = parse_unit(text := str(units.sample[0]))
        if unit and unit.dimension in [m.dimension for m in measures]:
            each = units.cells if units.varies else text
            cells = pc.binary_join_element_wise(column.cells, each, " ")
            return replace(column, cells=pc.if_else(is_missing(column.cells), "", cells), unit=unit)
    return column


def _by_header(
    table: DataTable, column: DataColumn, measures: Sequence[Measure], named: bool
) -> Measure:
    """The column's measure, provided that its unit is beyond doubt."""
    measure = recognised(column, measures)
    if not measure and len(measures) == 1 and (named or measures[0].needs_unit):
        measure = measures[0]
    elif not (measure or column.unit) and measures[-1].dimension == "pu":
        measure = None if (np.abs(table.numbers(column)) > 1).any() else measures[-1]
    if measure and column.dimension == measure.dimension:
        return measure
    sized = measure is KEY_COUNTS and column.unit and kinds.size_in_header(column)
    if measure and not measure.needs_unit and (sized or not _hints_at_unit(column)):
        return measure
    wanted = _units([measure] if measure else measures)
    raise table.error(f"{column} states no usable unit; set `unit` ({wanted})")


def _hints_at_unit(column: DataColumn) -> bool:
    """Whether the header has a unit or a multiplier that could not be used."""
    hint = _BITS_OR_BYTES.search(column.header) or MULTIPLIER.search(column.header)
    return column.dimension != "s" if column.unit else bool(hint)


def _check_signal(table: DataTable, choice: Choice, stated: bool) -> None:
    """Hold the values of a signal to the range that its name promises."""
    column, values = choice.column, table.quantities(choice.column, choice.unit)
    far, problem = np.abs(values) > _MAX_SIGNAL_PU, "is far outside the -1 to 1 of a signal"
    if stated:
        if far.any():
            table.report(str(table.bad_cells(column, far, problem, "read as `unit` says")))
        return
    table.refuse(column, far, problem, f"set `unit` ({_units([kinds.POWER, kinds.SIGNAL])})")
    near_one = column.varies and not (np.abs(values - 1) >= _NEAR_NOMINAL_PU).any()
    if near_one and not (choice.named or is_explicit(column, choice.measure)):
        raise table.error(
            f"{column} stays near 1 pu, as a voltage or a frequency does; if it is the signal, "
            f"set `power_column: {table.key_of(column)}`"
        )


def _with_size(table: DataTable, choice: Choice, counting: Counting, unit: Unit | None) -> Choice:
    if counting.size_column is not None:
        size = table.column(counting.size_column, "size_column")
    elif bits := counting.key_size_bits or kinds.size_in_header(choice.column):
        return replace(choice, size_bits=bits)
    elif sizes := _sizes(table, choice.column):
        size = table.only(sizes, "the size of a key", "size_column")
    else:
        others = [c for c in table.spare if c.says(words.LENGTH)]
        raise table.error(
            f"{choice.column} counts keys, and their size is not known; set it beside `file`, as "
            "in `key_size_bits: 256`"
            + "".join(f", or `size_column: {table.key_of(c)}`" for c in others[:1])
        )
    size = size if unit else _with_row_units(table, size, KEY_BLOCKS)
    if not unit and size.dimension != "bit" and (size.unit or _hints_at_unit(size)):
        raise table.error(f"{size} states no usable unit; set `unit` (bit or byte for size)")
    return replace(choice, size_column=size, size_bits=(unit or size.unit or Unit("bit")).factor)
