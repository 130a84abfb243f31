"""A timed series from a user's table: key rates, key blocks, arrivals or a power reference."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lyapunov_qkd.arrays import BoolArray, FloatArray, IntArray, read_only
from lyapunov_qkd.errors import InputError, TooLargeError
from lyapunov_qkd.files import amounts, cleaning, periods, selection, timeline
from lyapunov_qkd.files.candidates import candidates, is_index
from lyapunov_qkd.files.cells import is_missing
from lyapunov_qkd.files.choosing import Choice, Counting, choose, with_row_units
from lyapunov_qkd.files.formats import SeriesFormat
from lyapunov_qkd.files.measures import MESSAGE_COUNTS, Measure
from lyapunov_qkd.files.readings import Reading
from lyapunov_qkd.files.reporting import Report, quoted, row_list, warn
from lyapunov_qkd.files.table import DataColumn, DataTable, read_table
from lyapunov_qkd.files.times import LATEST_NS, SECOND_NS, SkippedHourError, Times, read_times
from lyapunov_qkd.files.vocabulary import ADDED, MADE, TOTAL, says


@dataclass(frozen=True, eq=False)
class TimeSeries:
    """Values in time order, in the measure's base unit. Time zero is `start`.

    The log covers `begin_ns` (zero or less) up to `end_ns`, one median interval past its last row.
    """

    source: str
    measure: Measure
    time_ns: IntArray
    values: FloatArray
    rows: IntArray
    end_ns: int
    repeat: bool
    reading: Reading
    labels: tuple[str, ...] | None = None

    @property
    def begin_ns(self) -> int:
        return min(0, int(self.time_ns[0]))

    @property
    def time_s(self) -> FloatArray:
        return self.time_ns / SECOND_NS

    @property
    def end_s(self) -> float:
        return self.end_ns / SECOND_NS

    def require(self, duration_s: float) -> None:
        """Raise `InputError` unless the log lasts for a run of this length."""
        if duration_s * SECOND_NS > LATEST_NS:
            raise TooLargeError(f"{self.source}: a log cannot be replayed for over 130 years")
        if self.repeat or round(duration_s * SECOND_NS) <= self.end_ns:
            return
        earlier = ", choose an earlier `start`" if self.begin_ns else ""
        raise InputError(
            f"{self.source}: the log is shorter than the run: it covers {self.end_s:.12g} s from "
            f"its start, and the run needs {duration_s:.12g} s; set `duration_s` to at most "
            f"{self.end_s:.12g}{earlier}, or set `repeat: true`"
        )

    def at(self, time_s: FloatArray) -> FloatArray:
        """The level in force at each time. Call `require` first."""
        time_ns = np.rint(time_s * SECOND_NS).astype(np.int64)
        if self.repeat:
            time_ns = (time_ns - self.begin_ns) % (self.end_ns - self.begin_ns) + self.begin_ns
        return self.values[np.maximum(np.searchsorted(self.time_ns, time_ns, "right") - 1, 0)]


def read_series(
    series: SeriesFormat,
    measures: Sequence[Measure],
    column: str | int | None = None,
    *,
    label_column: str | int | None = None,
    counting: Counting | None = None,
    report: Report = warn,
) -> TimeSeries:
    """Read the one column that holds any of `measures`, or the `column` that the user named.

    With no measures each row is one message, as it is where `MESSAGE_COUNTS` is among them and
    no column holds any. `label_column` gives each row a name: the terminal of its messages.
    """
    counting = counting or Counting()
    table = selection.picked(read_table(series, report), series.where or {})
    picking = [table.column(name, "where").position for name in series.where or {}]
    table, time_columns, time_rule = timeline.locate_times(with_row_units(table), series)
    places = [table.columns.index(column) for column in time_columns]
    table = _rows_with_times(table, time_columns)  # a row of totals must not sway the choice
    time_columns = [table.columns[place] for place in places]
    label = None if label_column is None else table.column(label_column, "terminal_column")
    taken = [*time_columns, label, *(c for c in table.columns if c.position in picking)]
    others = [column for column in table.columns if column not in taken]
    choice = _choose_values(table, others, measures, column, series, counting)
    if choice and choice.column in time_columns:
        raise InputError(
            f"{table.source}: {choice.column} cannot be both the time and the "
            f"{choice.measure.name}; set `time_column` and `{choice.measure.setting}`"
        )

    timed, times = _timed_rows(table, time_columns, choice, series)
    kept = dict(zip(table.columns, timed.columns, strict=True))
    measure = choice.measure if choice else MESSAGE_COUNTS
    if choice and not label and _must_be_one_series(choice, counting):
        spare = [kept[c] for c in others if c not in (choice.column, choice.size_column)]
        amount = measure.of == "key" and not measure.holds
        ledger = amount and not says(choice.column, f"{MADE}|{ADDED}")
        selection.require_one_series(timed, spare, times.ns, series.where or {}, ledger)
        timeline.require_times_of_day(timed, [kept[column] for column in time_columns], series)
    order = cleaning.time_order(timed, times)
    interval_ns = _median_interval_ns(timed, times.ns[order], series)
    if not time_rule and any(periods.ENDING.search(column.header) for column in time_columns):
        times, time_rule = replace(times, ns=times.ns - interval_ns), "each ends its interval"
    time_ns, rows = times.ns[order], timed.rows[order]
    labels = _labels(timed, kept[label], order, measure) if label else None
    if choice:
        sizes = choice.size_column and kept[choice.size_column]
        choice = replace(choice, column=kept[choice.column], size_column=sizes)
        values = timed.quantities(choice.column, choice.unit)[order]
        log = cleaning.Log(f"{table.source}, {choice.column}", time_ns, values, rows, report)
        log, meaning = amounts.interpret(timed, log, order, choice, counting.cumulative, labels)
        log = cleaning.clean(log, measure, interval_ns, labelled=label is not None)
    else:
        log = cleaning.Log(table.source, time_ns, np.ones(len(rows)), rows, report)
        meaning = "each row is read as one message"
        cleaning.report_silences(log)
        if measures and not table.of_events:
            _doubt_one_per_row(table, others, time_ns)

    end_ns = int(time_ns[-1]) + interval_ns
    zero_ns = _time_zero(timed, times, series, measure, end_ns)
    span_s, mean, mean_unit = amounts.span_and_mean(log, measure, end_ns)
    reading = Reading(
        file=table.source,
        column=(choice.column.header or str(choice.column.position)) if choice else None,
        meaning=meaning,
        unit=amounts.unit_name(choice),
        times=timeline.described(time_columns, time_rule, times, series),
        rows=len(rows),
        where=selection.described(series.where) if series.where else None,
        span_s=span_s,
        mean=mean,
        mean_unit=mean_unit,
    )
    return TimeSeries(
        table.source,
        measure,
        read_only(log.time_ns - zero_ns),
        read_only(log.values),
        read_only(log.rows),
        end_ns - zero_ns,
        series.repeat,
        reading,
        labels,
    )


def _choose_values(
    table: DataTable,
    others: list[DataColumn],
    measures: Sequence[Measure],
    column: str | int | None,
    series: SeriesFormat,
    counting: Counting,
) -> Choice | None:
    if not measures:
        return None
    named = None if column is None else table.column(column, measures[0].setting)
    if MESSAGE_COUNTS in measures and not (named or series.unit or counting.cumulative):
        numeric = [
            c for c in others if c.shape == "number" or not len(c.sample) or "count" in c.name
        ]
        # A total that rises by one a row only numbers the messages.
        found = [c for c in candidates(numeric, measures) if not (says(c, TOTAL) and is_index(c))]
        if table.of_events or not found:
            return None
    return choose(table, others, measures, named, series.unit, counting)


def _must_be_one_series(choice: Choice, counting: Counting) -> bool:
    """Counts of messages from several senders simply add up; nothing else does."""
    totals = says(choice.column, TOTAL) if counting.cumulative is None else counting.cumulative
    return choice.measure is not MESSAGE_COUNTS or totals


def _timed_rows(
    table: DataTable, time_columns: list[DataColumn], choice: Choice | None, series: SeriesFormat
) -> tuple[DataTable, Times]:
    """The rows whose time is whole and occurred, and their times."""
    places = [table.columns.index(column) for column in time_columns]
    timed = _without_cut_row(table, time_columns, choice)
    try:
        return timed, _times(timed, [timed.columns[place] for place in places], series)
    except SkippedHourError as error:
        # Some exports keep empty rows for the hour that summer time skips.
        never = error.args[1]
        if not (choice and is_missing(choice.column.cells)[np.isin(table.rows, never)].all()):
            raise
    timed = timed.where(~np.isin(timed.rows, never))
    return timed, _times(timed, [timed.columns[place] for place in places], series)


def _rows_with_times(table: DataTable, time_columns: list[DataColumn]) -> DataTable:
    if not time_columns:
        return table
    column = timeline.joined(time_columns)
    skipped = timeline.lacks_time(column)
    if skipped.all():
        raise table.bad_cells(column, skipped, "is not a time", "set `time_column`")
    return _without(table, column, skipped)


def _without_cut_row(
    table: DataTable, time_columns: list[DataColumn], choice: Choice | None
) -> DataTable:
    """A logger that is stopped while writing leaves the last time cut short."""
    if not (time_columns and choice and len(table) > 2 and is_missing(choice.column.cells[-1:])[0]):
        return table
    column, skipped = timeline.joined(time_columns), np.zeros(len(table), bool)
    before, last = column.cells[-2:].to_pylist()
    skipped[-1] = len(last) < len(before) and column.shape != "number"
    return _without(table, column, skipped)


def _without(table: DataTable, column: DataColumn, timeless: BoolArray) -> DataTable:
    if not timeless.any():
        return table
    table.report(f"{table.source}, {column}: no time in {row_list(table.rows[timeless])}; skipped")
    return table.where(~timeless)


def _times(table: DataTable, time_columns: list[DataColumn], series: SeriesFormat) -> Times:
    if series.interval_s is None:
        return read_times(table, timeline.joined(time_columns), series)
    if not 1 <= series.interval_s * SECOND_NS < LATEST_NS / len(table):
        raise InputError(
            f"{table.source}: `interval_s` is {series.interval_s:g}; "
            "the rows must be at least 1 ns apart and span under 130 years"
        )
    if (jumps := np.diff(table.rows) > 1).any() and len(table.columns) == 1:
        table.report(
            f"{table.source}: nothing just above {row_list(table.rows[1:][jumps])}; "
            "empty rows take no time, so write NaN for a missing value"
        )
    ns = np.rint(np.arange(len(table)) * (series.interval_s * SECOND_NS)).astype(np.int64)
    return Times(ns, "elapsed", unit_ns=SECOND_NS)


def _median_interval_ns(table: DataTable, time_ns: IntArray, series: SeriesFormat) -> int:
    if series.interval_s is not None:
        return round(series.interval_s * SECOND_NS)
    steps = np.diff(time_ns)
    if not steps.any():
        raise InputError(
            f"{table.source}: the log has only one time, so its length is unknown; "
            "add a row for a later time, or check `time_column`"
        )
    return round(float(np.median(steps[steps > 0])))


def _doubt_one_per_row(table: DataTable, others: list[DataColumn], time_ns: IntArray) -> None:
    """Speak up where a log that is read as one message a row has numbers that may be counts."""
    unused = [column for column in others if column.shape == "number" and not _is_size(column)]
    if not unused:
        return
    name = table.key_of(unused[0])
    mend = (
        f"set `count_column` or `rate_column`, as in `count_column: {name}`, "
        "or `row_per_message: true`"
    )
    if np.ptp(np.diff(time_ns)) == 0 or not unused[0].header:
        raise InputError(
            f"{table.source}: each row may be one message, or {unused[0]} may count them; {mend}"
        )
    table.report(
        f"{table.source}: each row is read as one message, and {unused[0]} is not used; "
        f"to change or confirm that, {mend}"
    )


def _is_size(column: DataColumn) -> bool:
    return column.unit is not None and column.unit.dimension == "bit"


def _time_zero(
    table: DataTable, times: Times, series: SeriesFormat, measure: Measure, end_ns: int
) -> int:
    zero_ns, first_ns = timeline.start_ns(table, times, series), int(times.ns.min())
    if end_ns - min(zero_ns, first_ns) > LATEST_NS:
        raise TooLargeError(
            f"{table.source}: the log spans more than 130 years; check its first and last times"
        )
    # Before its first block a log has nothing; before its first level it is unknown.
    earliest_ns = first_ns if measure.holds else 2 * first_ns - end_ns
    if not earliest_ns <= zero_ns < end_ns:
        first, last = (timeline.spelled(times, ns) for ns in (first_ns, int(times.ns.max())))
        raise InputError(
            f"{table.source}: `start` is {quoted(series.start or '')}, but the log runs from "
            f"{first} to {last}; choose a time between them, or leave `start` out"
        )
    if zero_ns < first_ns:
        table.report(
            f"{table.source}: `start` is {(first_ns - zero_ns) / SECOND_NS:g} s before the first "
            "row; nothing arrives until then"
        )
    return zero_ns


def _labels(
    table: DataTable, column: DataColumn, order: IntArray, measure: Measure
) -> tuple[str, ...]:
    if measure.holds:
        raise InputError(
            f"{table.source}: a log of {measure.name} cannot name terminals; "
            "remove `terminal_column`, or give counts or one row per message"
        )
    if (unnamed := is_missing(column.cells)).any():
        raise table.bad_cells(column, unnamed, "names no terminal", "fill it in")
    texts = table.texts(column)
    return tuple(texts[index] for index in order.tolist())
