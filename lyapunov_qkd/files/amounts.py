"""From a column's numbers to what arrives, and the words for what was done."""

from dataclasses import replace

import numpy as np

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.files import limits
from lyapunov_qkd.files.choosing import Choice
from lyapunov_qkd.files.cleaning import Log
from lyapunov_qkd.files.measures import Measure
from lyapunov_qkd.files.table import DataTable
from lyapunov_qkd.files.times import SECOND_NS
from lyapunov_qkd.files.totals import Counter, is_running_total
from lyapunov_qkd.files.units import Unit, spell_unit


def interpret(
    table: DataTable,
    log: Log,
    order: IntArray,
    choice: Choice,
    cumulative: bool | None,
    labels: tuple[str, ...] | None,
) -> tuple[Log, str]:
    """The log with totals as increments and keys as bits, and its meaning in words."""
    measure = choice.measure
    if measure.holds:
        meaning = f"a {measure.name} that holds until the next row"
    else:
        meaning = f"{measure.name} that arrive at their row's time"
    if not measure.holds and cumulative is not False and not np.isnan(log.values).all():
        groups = np.unique(labels, return_inverse=True)[1] if labels else np.zeros_like(order)
        counter = Counter(log, groups)
        if cumulative or is_running_total(table, choice, counter):
            log = counter.increments(choice.unit.factor)
            meaning = (
                f"a running total of {'keys' if measure.counts_keys else measure.of} (each row "
                "brings its rise since the row before, and the first row nothing)"
            )
    if choice.size_column:
        log = replace(log, values=log.values * _sizes_bits(table, log, order, choice))
        unit = spell_unit(Unit("bit", choice.size_bits))
        meaning += f", times the size in {choice.size_column} ({unit})"
    elif measure.counts_keys:
        log = replace(log, values=log.values * min(choice.size_bits, limits.MAX_TABLE_VALUE))
        meaning += f", times {choice.size_bits:g} bits"
    return log, meaning


def span_and_mean(log: Log, measure: Measure, end_ns: int) -> tuple[float, float, str]:
    """The seconds that a clean log covers, its mean over them, and the unit of that."""
    held_s = np.diff(log.time_ns, append=end_ns) / SECOND_NS
    span_s = (end_ns - int(log.time_ns[0])) / SECOND_NS
    total = log.values @ held_s if measure.holds else log.values.sum()
    unit = {"key": "bit/s", "messages": "messages/s", "power": measure.dimension}[measure.of]
    return span_s, float(total) / span_s, unit


def unit_name(choice: Choice | None) -> str:
    """The unit of the values as the file has them."""
    if choice is None:
        return "messages"
    things = "keys" if choice.measure.of == "key" else "messages"
    return spell_unit(choice.unit).replace("count", things).replace("1/", f"{things}/")


def _sizes_bits(table: DataTable, log: Log, order: IntArray, choice: Choice) -> FloatArray:
    assert choice.size_column is not None
    sizes = table.quantities(choice.size_column, Unit("bit", choice.size_bits))
    counted = np.zeros(len(sizes), bool)
    counted[order] = log.values > 0
    if (unknown := counted & ~(sizes > 0)).any():
        mend = "correct it, or give one size for all rows in `key_size_bits`"
        raise table.bad_cells(choice.size_column, unknown, "is not the size of a key", mend)
    return np.where(counted, sizes, 1)[order]
