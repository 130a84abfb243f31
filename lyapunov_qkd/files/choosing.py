"""The column of values, what it measures and in which unit, as settings and header say."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pyarrow.compute as pc

from lyapunov_qkd.errors import InputError
from lyapunov_qkd.files import vocabulary as words
from lyapunov_qkd.files.candidates import only_candidate, size_columns
from lyapunov_qkd.files.cells import distinct, is_missing
from lyapunov_qkd.files.measures import (
    KEY_COUNTS,
    Measure,
    is_explicit,
    is_store,
    recognised,
    size_in_header,
)
from lyapunov_qkd.files.reporting import quoted
from lyapunov_qkd.files.table import DataColumn, DataTable
from lyapunov_qkd.files.units import MULTIPLIER, Unit, parse_unit
from lyapunov_qkd.files.vocabulary import says

MAX_SIGNAL_PU = 1.25  # a measured signal may overshoot a little

_NEAR_NOMINAL_PU = 0.15


@dataclass(frozen=True)
class Counting:
    """The settings that say how a log counts."""

    cumulative: bool | None = None
    wraps_at: float | None = None
    size_column: str | int | None = None
    key_size_bits: float | None = None


@dataclass(frozen=True)
class Choice:
    """A column, what it measures, and its unit.

    A count of keys is multiplied by `size_bits`, and by `size_column` where there is one.
    """

    column: DataColumn
    measure: Measure
    unit: Unit
    named: bool
    size_column: DataColumn | None = None
    size_bits: float = 1.0


def choose(
    table: DataTable,
    columns: Sequence[DataColumn],
    measures: Sequence[Measure],
    named: DataColumn | None,
    unit_text: str | None,
    counting: Counting,
) -> Choice:
    """Settle the column (`named`, or one of `columns`), its measure and its unit."""
    if counting.cumulative:
        measures = [measure for measure in measures if not measure.holds]
    if counting.size_column is not None or counting.key_size_bits is not None:
        measures = [measure for measure in measures if measure.counts_keys]
    if unit_text is None:
        unit_text = _unit_column(columns, measures)
    unit, size_unit = parse_unit(unit_text or ""), None
    if unit and unit.dimension == "bit" and _has_sized_counts(columns, measures):
        unit, size_unit = None, unit  # a count needs no unit, so this is that of the size
        measures = [KEY_COUNTS]
    elif unit_text is not None:
        fitting = [m for m in measures if unit and m.dimension == unit.dimension]
        if not fitting or unit_text == "Bps":
            raise InputError(
                f"{table.source}: `unit` cannot be {quoted(unit_text)} here; use {_units(measures)}"
            )
        measures = fitting
    column = named or only_candidate(table, columns, measures)
    if unit:
        if column.unit and column.unit != unit:
            table.report(f"{table.source}, {column}: read in {unit_text}, as `unit` says")
        choice = Choice(column, measures[0], unit, named is not None)
    else:
        choice = _by_header(table, column, measures, named is not None)
    if choice.measure.dimension == "pu" and choice.measure.of == "power":
        _check_signal(table, choice, stated=unit is not None)
    if choice.measure.of == "key" and named and counting.cumulative is None:
        _remark_on_named(table, choice)
    if choice.measure.counts_keys:
        return _with_size(table, columns, choice, counting, size_unit)
    return choice


def with_row_units(table: DataTable) -> DataTable:
    """The table with each value's unit in its own cell, where a column `Unit` has kW and MW."""
    for values, units in pairwise(table.columns):
        if not (says(units, words.UNIT) and units.varies):
            continue
        found = [parse_unit(name) for name in distinct(units.cells)[0] if name]
        if values.shape != "number" or len({unit and unit.dimension for unit in found}) > 1:
            continue
        if found[0] is not None and values.unit is None:
            numbers = table.plain_numbers(values)
            cells = pc.if_else(
                is_missing(values.cells), "", pc.binary_join_element_wise(numbers, units.cells, " ")
            )
            joined = replace(
                values, cells=cells, unit=found[0], stored_as_number=np.ones(len(table), bool)
            )
            kept = (joined if c is values else c for c in table.columns if c is not units)
            return replace(table, columns=tuple(kept))
    return table


def _unit_column(columns: Sequence[DataColumn], measures: Sequence[Measure]) -> str | None:
    """The one unit in a column headed `Unit`, where no header has any."""
    dimensions = [measure.dimension for measure in measures]
    if any(column.unit and column.unit.dimension in dimensions for column in columns):
        return None
    for column in columns:
        if says(column, words.UNIT) and len(column.sample) and not column.varies:
            text: str = column.sample[0].as_py()
            if (unit := parse_unit(text)) and unit.dimension in dimensions and len(text) > 1:
                return None if text == "Bps" else text
    return None


def _has_sized_counts(columns: Sequence[DataColumn], measures: Sequence[Measure]) -> bool:
    counts = [c for c in columns if KEY_COUNTS in measures and recognised(c, [KEY_COUNTS])]
    only = KEY_COUNTS in measures and all(measure.counts_keys for measure in measures)
    return only or any(size_columns(count, columns) for count in counts)


def _units(measures: Sequence[Measure]) -> str:
    return "; ".join(f"{measure.units} for {measure.name}" for measure in measures)


def _by_header(
    table: DataTable, column: DataColumn, measures: Sequence[Measure], named: bool
) -> Choice:
    measure = recognised(column, measures) or _by_default(table, column, measures, named)
    if measure and column.unit and column.unit.dimension == measure.dimension:
        if re.search(r"(?<![a-zA-Z])Bps", column.header):
            table.report(
                f"{table.source}, {column}: Bps is read as bit/s; for bytes, set `unit: B/s`"
            )
        return Choice(column, measure, column.unit, named)
    counts = measure is KEY_COUNTS and size_in_header(column)
    if measure and not measure.needs_unit and not _hints_at_unit(column, bool(counts)):
        return Choice(column, measure, Unit(measure.dimension), named)
    wanted = _units([measure] if measure else measures)
    raise InputError(f"{table.source}: {column} states no usable unit; set `unit` ({wanted})")


def _by_default(
    table: DataTable, column: DataColumn, measures: Sequence[Measure], named: bool
) -> Measure | None:
    """The measure of a column whose header does not tell."""
    if len(measures) == 1 and (named or measures[0].needs_unit):
        return measures[0]
    signal = next((measure for measure in measures if measure.dimension == "pu"), None)
    if signal and not column.unit and not (np.abs(table.numbers(column)) > 1).any():
        return signal
    return None


def _hints_at_unit(column: DataColumn, sized: bool = False) -> bool:
    """Whether the header has a unit or a multiplier that could not be used."""
    if column.unit:
        return column.unit.dimension != "s" and not sized
    bits_or_bytes = re.search(r"(?i)(?<![a-z])(?:[kmg]i?b|bps)(?![a-z])|[(\[]b[)\]]", column.header)
    return bool(bits_or_bytes or MULTIPLIER.search(column.header))


def _check_signal(table: DataTable, choice: Choice, stated: bool) -> None:
    """Hold the values of a signal to the range that its name promises."""
    column = choice.column
    values = table.quantities(column, choice.unit)
    if (far := np.abs(values) > MAX_SIGNAL_PU).any():
        mend = "set `unit` (kW or MW for power; percent or pu for signal)"
        error = table.bad_cells(column, far, "is far outside the -1 to 1 of a signal", mend)
        if not stated:
            raise error
        table.report(
            f"{table.source}, {column}: the signal reaches {np.nanmax(np.abs(values)):g} pu, far "
            "outside -1 to 1; read as `unit` says"
        )
    elif not (stated or choice.named or is_explicit(column, choice.measure)):
        values = values[~np.isnan(values)]
        if column.varies and (np.abs(values - 1) < _NEAR_NOMINAL_PU).all():
            raise InputError(
                f"{table.source}: {column} stays near 1 pu, as a voltage or a frequency does; if "
                f"it is the signal, set `{choice.measure.setting}: {table.key_of(column)}`"
            )


def _remark_on_named(table: DataTable, choice: Choice) -> None:
    """A column that the user names is read as told, but not in silence if its header objects."""
    place = f"{table.source}, {choice.column}"
    if not choice.measure.holds and is_store(choice.column):
        table.report(
            f"{place}: the header suggests a store's level, but each value is read as new key; "
            "to confirm, set `cumulative: false`"
        )
    elif choice.measure.dimension == "bit" and recognised(choice.column, [KEY_COUNTS]):
        table.report(
            f"{place}: the header suggests a count of keys, but it is read as bits; for a count, "
            "use `count_column` in place of `bits_column`"
        )


def _with_size(
    table: DataTable,
    columns: Sequence[DataColumn],
    choice: Choice,
    counting: Counting,
    unit: Unit | None,
) -> Choice:
    if counting.size_column is not None:
        sizes = [table.column(counting.size_column, "size_column")]
    elif bits := counting.key_size_bits or size_in_header(choice.column):
        return replace(choice, size_bits=bits)
    else:
        sizes = size_columns(choice.column, columns)
    if len(sizes) > 1:
        examples = " or ".join(f"`size_column: {table.key_of(size)}`" for size in sizes[:3])
        raise table.ambiguous(sizes, "the size of a key", examples)
    if not sizes:
        others = [c for c in columns if c is not choice.column and says(c, words.LENGTH)]
        column = "".join(f", or `size_column: {table.key_of(c)}`" for c in others[:1])
        raise InputError(
            f"{table.source}: {choice.column} counts keys, and their size is not known; set it "
            f"beside `file`, as in `key_size_bits: 256`{column}"
        )
    unit = unit or sizes[0].unit
    if (unit is None and _hints_at_unit(sizes[0])) or (unit and unit.dimension != "bit"):
        raise InputError(
            f"{table.source}: {sizes[0]} states no usable unit; set `unit` (bit or byte for size)"
        )
    return replace(choice, size_column=sizes[0], size_bits=unit.factor if unit else 1.0)
