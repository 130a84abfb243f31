"""Which column holds the values, if the user names none: the headers decide, or this asks."""

from collections.abc import Sequence

import numpy as np

from lyapunov_qkd.errors import InputError
from lyapunov_qkd.files import vocabulary as words
from lyapunov_qkd.files.measures import (
    KEY_BLOCKS,
    KEY_COUNTS,
    Measure,
    is_explicit,
    is_other,
    is_store,
    recognised,
)
from lyapunov_qkd.files.table import DataColumn, DataTable
from lyapunov_qkd.files.vocabulary import says

_OFFERED = 3  # columns for which a message spells the setting out


def candidates(columns: Sequence[DataColumn], measures: Sequence[Measure]) -> list[DataColumn]:
    """The columns whose header says that they hold one of the measures."""
    return [c for c in columns if recognised(c, measures) and not is_other(c, measures[0])]


def only_candidate(
    table: DataTable, columns: Sequence[DataColumn], measures: Sequence[Measure]
) -> DataColumn:
    """The one column that can be meant."""
    usual = measures[0]
    numeric = [column for column in columns if column.shape == "number"]
    possible = [column for column in numeric if not is_other(column, usual)]
    found = _foremost(candidates(numeric, measures), numeric, measures)
    found = found or candidates(columns, measures) or [c for c in possible if is_explicit(c, usual)]
    stores = [column for column in numeric if usual.of == "key" and is_store(column)]
    if stores and all(map(_is_setting, found)) and not (len(measures) == 1 and possible):
        raise InputError(
            f"{table.source}: {stores[0]} looks like a store's level, which is not its supply: it "
            "also falls as key is drawn. Export the key that was generated; or, if no key was "
            f"drawn, set {_example(table, stores[0], [KEY_BLOCKS, KEY_COUNTS])[0]} and "
            "`cumulative: true`"
        )
    found = found or possible
    if not found:
        raise InputError(
            f"{table.source}: no column was recognised as {_role(measures)}, and "
            f"{table.contents()}; set {_settings(table, numeric, measures)}"
        )
    column, measure = found[0], recognised(found[0], measures) or usual
    rivals = [c for c in possible if c not in found and _is_rival(c, column, measure)]
    if len(found) == 1 and measure is KEY_BLOCKS and KEY_COUNTS in measures:
        _require_no_count(table, column, numeric)
    # A steady `key length` is also what a link with blocks of one length gives.
    doubtful = rivals or any(says(c, words.KEY) and c not in possible for c in numeric)
    doubtful = (
        doubtful or says(column, words.SETTING) or (says(column, words.SIZE) and len(table) > 2)
    )
    if (
        found == [column]
        and _is_setting(column)
        and doubtful
        and not any(map(_names_each_key, columns))
    ):
        raise InputError(
            f"{table.source}: {column} is constant ({column.sample[0].as_py()}), so it may be a "
            f"setting and not {_role(measures)}; set {_settings(table, rivals + found, measures)}"
        )
    if len(found := rivals + found) > 1:
        raise table.ambiguous(found, _role(measures), _settings(table, found, measures))
    return column


def size_columns(count: DataColumn, columns: Sequence[DataColumn]) -> list[DataColumn]:
    """The columns that may hold the size of each key that `count` counts."""
    sizes = [c for c in columns if c is not count and c.shape == "number" and _is_size(c, count)]
    return [column for column in sizes if says(column, words.KEY)] or sizes


def is_index(column: DataColumn) -> bool:
    """Whether the column only numbers the rows."""
    steps = np.diff(column.first_numbers)
    return len(steps) > 1 and bool((steps == 1).all() or (steps == -1).all())


def _foremost(
    found: list[DataColumn], numeric: list[DataColumn], measures: Sequence[Measure]
) -> list[DataColumn]:
    """Rates and bits go before counts of keys, those before totals, and all before settings."""
    measure_of = {column: recognised(column, measures) or measures[0] for column in found}
    counts = [column for column in found if measure_of[column].counts_keys]
    sizes = [size for count in counts for size in size_columns(count, numeric)]

    def rank(column: DataColumn) -> int:
        if column in sizes or _is_setting(column):
            return 4
        # Beside a count of keys, a plain `key length` may be that of one key or of them all.
        plain = measure_of[column] is KEY_BLOCKS and not says(column, words.NEW_KEY)
        doubtful = plain and any(not _in_proportion(column, count) for count in counts)
        summed = says(column, words.RUNNING_TOTAL if measure_of[column].holds else words.TOTAL)
        return 2 * summed + (column in counts or doubtful)

    return [column for column in found if rank(column) == min(map(rank, found))]


def _is_setting(column: DataColumn) -> bool:
    """A steady link gives a constant, but so does a setting that the logger writes in each row."""
    is_size = says(column, words.LENGTH) and not says(column, words.NEW_KEY)
    return len(column.sample) > 1 and not column.varies and (is_size or says(column, words.SETTING))


def _names_each_key(column: DataColumn) -> bool:
    return says(column, r"(?:key ?|uu|^)id$") and not column.repeats


def _is_rival(other: DataColumn, column: DataColumn, measure: Measure) -> bool:
    """Whether the header of `column` says too little to prefer it to `other`."""
    fits = other.unit is None or other.unit.dimension == measure.dimension
    if not (fits and other.varies) or says(other, words.INSTRUMENT) or is_index(other):
        return False
    explicit = is_explicit(column, measure)
    if len(column.sample) and not column.varies and not says(column, words.NEW_KEY):
        return not explicit or _is_setting(column) or (measure.signed and not column.unit)
    # Almost anything can be in percent or per unit.
    return not explicit and (measure.dimension == "pu" or is_explicit(other, measure))


def _require_no_count(table: DataTable, bits: DataColumn, numeric: list[DataColumn]) -> None:
    """Beside a bare `count`, bits that are constant or called a size may be those of one key."""
    if bits.varies and not says(bits, words.SIZE):
        return
    for count in numeric:
        counts = says(count, words.HOW_MANY) or (count.name == "n" and count.varies)
        if counts and not (is_index(count) or _in_proportion(bits, count)):
            name = table.key_of(bits)
            raise InputError(
                f"{table.source}: {bits} may be the size of each key that {count} counts; if so, "
                f"set `count_column: {table.key_of(count)}` and `size_column: {name}`; if it is "
                f"all the key of its row, set `bits_column: {name}`"
            )


def _is_size(column: DataColumn, count: DataColumn) -> bool:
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
    total, keys = bits.first_numbers, count.first_numbers
    if len(total) != len(keys) or not keys.any() or not count.varies:
        return False
    return bool(np.allclose(total, keys * total.sum() / keys.sum()))


def _role(measures: Sequence[Measure]) -> str:
    plain = [measure for measure in measures if not measure.counts_keys] or measures
    return "the " + " or ".join(measure.name for measure in plain)


def _example(table: DataTable, column: DataColumn, measures: Sequence[Measure]) -> list[str]:
    """The settings that could name the column, as they are typed."""
    known = recognised(column, measures)
    return [f"`{m.setting}: {table.key_of(column)}`" for m in ([known] if known else measures)]


def _settings(table: DataTable, columns: Sequence[DataColumn], measures: Sequence[Measure]) -> str:
    examples = [text for c in columns[:_OFFERED] for text in _example(table, c, measures)]
    usual = [m.setting for m in measures if not m.counts_keys or m.setting in "".join(examples)]
    names = " or ".join(f"`{name}`" for name in dict.fromkeys(usual or [measures[0].setting]))
    return f"{names}, as in {' or '.join(dict.fromkeys(examples))}" if examples else names
