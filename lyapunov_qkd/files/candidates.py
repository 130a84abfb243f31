"""Which column holds the values, if the user names none. In doubt, this stops and asks."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow.compute as pc

from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.files import vocabulary as words
from lyapunov_qkd.files.cells import matches
from lyapunov_qkd.files.measures import (
    KEY_BLOCKS,
    KEY_COUNTS,
    Measure,
    is_explicit,
    is_other,
    is_store,
    recognised,
)
from lyapunov_qkd.files.numerals import as_floats
from lyapunov_qkd.files.table import DataColumn, DataTable
from lyapunov_qkd.files.vocabulary import says

_LEVELS = ("bit/s", "1/s", "kW", "pu")
_OFFERED = 3  # columns for which a message spells the setting out


def candidates(columns: Sequence[DataColumn], measures: Sequence[Measure]) -> list[DataColumn]:
    """The columns whose header says that they hold one of the measures."""
    return [c for c in columns if recognised(c, measures) and not is_other(c, measures[0])]


def only_candidate(
    table: DataTable, columns: Sequence[DataColumn], measures: Sequence[Measure]
) -> DataColumn:
    """The one column that can be meant."""
    numeric = [column for column in columns if column.shape == "number"]
    found = _foremost(candidates(numeric, measures), numeric, measures)
    if not found:
        found = [column for column in numeric if not is_other(column, measures[0])]
        explicit = [column for column in found if is_explicit(column, measures[0])]
        found = candidates(columns, measures) or explicit or found
    stores = [c for c in numeric if measures[0].of == "key" and is_store(c)]
    if len(found) > 1:
        if stores and all(not c.varies and _names_a_setting(c) for c in found):
            raise store_error(table, stores[0], measures)
        raise _ambiguous(table, found, measures)
    if not found or not (recognised(found[0], measures) or is_explicit(found[0], measures[0])):
        if stores and not (found and len(measures) == 1):
            raise store_error(table, stores[0], measures)
        if not found:
            raise InputError(
                f"{table.source}: no column was recognised as {_role(measures)}, and "
                f"{table.contents()}; set {_settings(table, numeric, measures)}"
            )
    others = [column for column in numeric if column is not found[0]]
    _doubt_size(table, found[0], others, measures)
    if len(found[0].sample) and not found[0].varies:
        _doubt_constant(table, found[0], others, stores, measures)
    _doubt_header(table, found[0], others, measures)
    return found[0]


def size_columns(count: DataColumn, columns: Sequence[DataColumn]) -> list[DataColumn]:
    """The columns that may hold the size of each key that `count` counts."""
    sizes = [
        column
        for column in columns
        if column is not count and column.shape == "number" and _may_be_size(column, count)
    ]
    return [column for column in sizes if says(column, words.KEY)] or sizes


def is_index(column: DataColumn) -> bool:
    """Whether the column only numbers the rows."""
    steps = np.diff(_whole_numbers(column))
    return len(steps) > 1 and bool((steps == 1).all() or (steps == -1).all())


def store_error(table: DataTable, column: DataColumn, measures: Sequence[Measure]) -> InputError:
    """The error for a log of the key that a store holds."""
    amounts = [measure for measure in measures if not measure.holds] or measures
    measure = recognised(column, amounts) or amounts[0]
    named = f"`{measure.setting}: {table.key_of(column)}`"
    mend = f"if each value is in fact new key, set {named}"
    if not measure.holds and column.varies and (np.diff(_whole_numbers(column)) >= 0).all():
        mend = f"if no key was drawn and the store never filled, set {named} and `cumulative: true`"
    return InputError(
        f"{table.source}: {column} looks like a store's level, which is not its supply: it also "
        f"falls as key is drawn. Export the key that was generated; or, {mend}"
    )


def _foremost(
    found: list[DataColumn], numeric: list[DataColumn], measures: Sequence[Measure]
) -> list[DataColumn]:
    """Rates and bits go before counts of keys, those before totals, and all before settings."""
    counts = [c for c in found if (m := recognised(c, measures)) and m.counts_keys]
    sizes = [size for count in counts for size in size_columns(count, numeric)]

    def rank(column: DataColumn) -> int:
        if column in sizes or (not column.varies and _names_a_setting(column)):
            return 4
        climbs = says(column, words.TOTAL) and (np.diff(_whole_numbers(column)) >= 0).all()
        summed = bool(climbs) and not (column.unit and column.unit.dimension in _LEVELS)
        return 2 * (summed or says(column, words.RUNNING_TOTAL)) + (column in counts)

    first = [column for column in found if rank(column) == min(map(rank, found))]
    if len(first) == 1 and first[0] not in counts:
        # Beside a count of keys, a plain `key length` may be that of one key or of them all.
        measure = recognised(first[0], measures)
        if measure and not measure.holds and not says(first[0], words.NEW_KEY):
            first += [c for c in counts if rank(c) == 1 and not _in_proportion(first[0], c)]
    return first


def _names_a_setting(column: DataColumn) -> bool:
    return says(column, words.SETTING) or (
        says(column, words.LENGTH) and not says(column, words.NEW_KEY)
    )


def _may_be_size(column: DataColumn, count: DataColumn) -> bool:
    if column.unit and column.unit.dimension != "bit":
        return False
    if is_other(column, KEY_COUNTS) or says(column, f"{words.SETTING}|{words.TOTAL}"):
        return False
    if not says(column, rf"{words.KEY}|^(?:{words.LENGTH})?$"):  # a block is not a key
        return False
    if column.varies:
        return says(column, words.SIZE) and not _in_proportion(column, count)
    if says(column, words.LENGTH):
        return count.varies or not says(column, words.NEW_KEY)
    return column.unit is not None and count.varies


def _in_proportion(bits: DataColumn, count: DataColumn) -> bool:
    """Whether `bits` is `count` times one size."""
    total, keys = _whole_numbers(bits), _whole_numbers(count)
    if len(total) != len(keys) or not keys.any() or not count.varies:
        return False
    return bool(np.allclose(total, keys * total.sum() / keys.sum()))


def _whole_numbers(column: DataColumn) -> FloatArray:
    """The first values, roughly: enough to see their pattern, and never an error."""
    head = column.cells[:1_000]
    return as_floats(head.filter(matches(head, r"^\d{1,18}(?:\.\d*)?$")))


def _rivals(others: list[DataColumn], measures: Sequence[Measure]) -> list[DataColumn]:
    """The columns of numbers that nothing rules out."""
    dimensions = {measure.dimension for measure in measures}
    return [
        column
        for column in others
        if column.varies
        and (column.unit is None or column.unit.dimension in dimensions)
        and not (
            is_other(column, measures[0]) or says(column, words.INSTRUMENT) or is_index(column)
        )
    ]


def _doubt_size(
    table: DataTable, column: DataColumn, others: list[DataColumn], measures: Sequence[Measure]
) -> None:
    """Beside a bare `count`, bits may be those of one key, whatever else their header says."""
    if KEY_COUNTS not in measures or recognised(column, measures) is not KEY_BLOCKS:
        return
    sizes = _whole_numbers(column)
    if not sizes.any() or (column.varies and (not says(column, words.SIZE) or (sizes % 8).any())):
        return
    for count in others:
        counts = _whole_numbers(count)
        if (
            says(count, words.HOW_MANY)
            and (count.varies or (count.name != "n" and not column.varies))  # n is a block's length
            and (counts > 1).any()
            and not (is_index(count) or _in_proportion(column, count))
        ):
            name = table.key_of(column)
            raise InputError(
                f"{table.source}: {column}{' is constant, and' * (not column.varies)} may be the "
                f"size of each key that {count} counts; if so, set "
                f"`count_column: {table.key_of(count)}` and `size_column: {name}`; if it is all "
                f"the key of its row, set `bits_column: {name}`"
            )


def _doubt_constant(
    table: DataTable,
    column: DataColumn,
    others: list[DataColumn],
    stores: list[DataColumn],
    measures: Sequence[Measure],
) -> None:
    """A steady link gives a constant, but so does a setting that the logger writes in each row."""
    measure = recognised(column, measures) or measures[0]
    rivals = _rivals(others, measures)
    is_size = measure.of == "key" and not measure.holds and _names_a_setting(column)
    if is_size and stores and not rivals:
        raise store_error(table, stores[0], measures)
    if is_size:
        spent = any(says(other, words.KEY) and is_other(other, measure) for other in others)
        one_key_a_row = says(column, words.KEY) and any(map(_names_each_row, table.columns))
        alone = says(column, words.SIZE) and len(table) > 2
        doubtful = bool(rivals) or ((spent or alone) and not one_key_a_row)
    else:
        vague = not is_explicit(column, measure) or (measure.signed and not column.unit)
        doubtful = bool(rivals) and vague and not says(column, words.NEW_KEY)
    if doubtful or (says(column, words.SETTING) and len(table) > 1):
        settings = _settings(table, [*rivals, column], measures)
        raise InputError(
            f"{table.source}: {column} is constant ({column.sample[0].as_py()}), so it may be a "
            f"setting and not {_role(measures)}; set {settings}"
        )


def _names_each_row(column: DataColumn) -> bool:
    unique = len(pc.unique(column.cells)) == len(column.cells)
    return is_index(column) or (unique and says(column, r"id\b"))


def _doubt_header(
    table: DataTable, column: DataColumn, others: list[DataColumn], measures: Sequence[Measure]
) -> None:
    """A unit that fits is not enough where another column has the name that fits."""
    measure = recognised(column, measures) or measures[0]
    if not is_explicit(column, measure):
        rivals = _rivals(others, measures)
        if measure.dimension != "pu":  # almost anything can be in percent or per unit
            rivals = [rival for rival in rivals if is_explicit(rival, measure)]
        if rivals:
            raise _ambiguous(table, [*rivals, column], measures)
    if measure.of != "key":
        return
    plain = not measure.holds and not says(column, f"{words.NEW_KEY}|{words.LENGTH}|{words.TOTAL}")
    if plain and any(says(other, words.CAPACITY) for other in others):
        raise store_error(table, column, measures)
    confirm = f"to confirm, set `{measure.setting}: {table.key_of(column)}`"
    if says(column, words.UNFINISHED_KEY):
        table.report(f"{table.source}, {column}: read as secret key; {confirm}")
    elif plain and not says(column, words.INCREMENT) and _has_unknown_words(column):
        doubt = f"{table.source}, {column}: the header does not say that this is new key"
        if measure.counts_keys:
            raise InputError(f"{doubt}, and not key that is held or used; {confirm}")
        table.report(f"{doubt}, and not a store's level, but it is read so; {confirm}")


def _has_unknown_words(column: DataColumn) -> bool:
    known = rf"\w*(?:{words.KEY}|\bcles)\w*|{words.FILLER}"
    return bool(re.sub(known, "", words.folded(column.name)).strip())


def _ambiguous(
    table: DataTable, found: list[DataColumn], measures: Sequence[Measure]
) -> InputError:
    return table.ambiguous(found, _role(measures), _settings(table, found, measures))


def _role(measures: Sequence[Measure]) -> str:
    plain = [measure for measure in measures if not measure.counts_keys] or measures
    return "the " + " or ".join(measure.name for measure in plain)


def _settings(table: DataTable, columns: Sequence[DataColumn], measures: Sequence[Measure]) -> str:
    """The settings that name a column, with examples that can be typed as they stand."""
    examples: dict[str, str] = {}
    for column in columns[:_OFFERED]:
        known = recognised(column, measures)
        for measure in [known] if known else measures:
            examples[f"`{measure.setting}: {table.key_of(column)}`"] = measure.setting
    usual = [m.setting for m in measures if m.setting in examples.values() or not m.counts_keys]
    names = " or ".join(f"`{name}`" for name in dict.fromkeys(usual or [measures[0].setting]))
    return f"{names}, as in {' or '.join(examples)}" if examples else names
