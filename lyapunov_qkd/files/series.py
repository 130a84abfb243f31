"""A timed series from a user's table: key rates, key blocks, arrivals or a power reference."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lyapunov_qkd.arrays import FloatArray, IntArray, read_only
from lyapunov_qkd.errors import InputError, TooLargeError
from lyapunov_qkd.files import amounts, cleaning, selection
from lyapunov_qkd.files.candidates import candidates, is_index
from lyapunov_qkd.files.cells import is_missing
from lyapunov_qkd.files.choosing import Choice, Counting, choose, with_row_units
from lyapunov_qkd.files.dates import DAY_NS, LATEST_NS, SECOND_NS
from lyapunov_qkd.files.formats import SeriesFormat
from lyapunov_qkd.files.measures import MESSAGE_COUNTS, Measure
from lyapunov_qkd.files.readings import Reading
from lyapunov_qkd.files.reporting import Report, quoted, row_list, warn
from lyapunov_qkd.files.table import DataColumn, DataTable, read_table
from lyapunov_qkd.files.timeline import Timeline, read_timeline, spelled, start_ns, time_order
from lyapunov_qkd.files.units import spell_unit
from lyapunov_qkd.files.vocabulary import TOTAL, says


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
    clock_s: float | None = None  # the time of day at time zero, if the log has a clock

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
    counting, where = counting or Counting(), series.where or {}
    table = selection.picked(read_table(series, report), where)
    picking = [table.column(name, "where").position for name in where]
    timeline = read_timeline(with_row_units(table), series)
    table, times = timeline.table, timeline.times
    label = None if label_column is None else table.column(label_column, "terminal_column")
    taken = (*timeline.positions, *picking)
    others = [c for c in table.columns if c.position not in taken and c is not label]
    named = None if column is None else table.column(column, measures[0].setting)
    if named and named.position in timeline.positions:
        raise InputError(
            f"{table.source}: {named} cannot be both the time and the {measures[0].name}; "
            f"set `time_column` and `{measures[0].setting}`"
        )
    choice = None
    if named or _has_values(table, others, measures, bool(series.unit or counting.cumulative)):
        choice = choose(table, others, measures, named, series.unit, counting)
    measure = choice.measure if choice else MESSAGE_COUNTS
    order = time_order(timeline)
    time_ns, rows = times.ns[order], table.rows[order]
    values = table.quantities(choice.column, choice.unit)[order] if choice else np.ones(len(rows))
    if choice and not label and _must_be_one_series(choice, counting):
        spare = [c for c in others if c not in (choice.column, choice.size_column)]
        selection.require_one_series(table, spare, times.ns, values, where)
        _require_times_of_their_own(timeline, order, values, measure)
    if timeline.interval_ns is None:
        raise InputError(
            f"{table.source}: the log has only one time, so its length is unknown; "
            "add a row for a later time, or check `time_column`"
        )
    labels = _labels(table, label, order, measure) if label else None
    if choice:
        log = cleaning.Log(f"{table.source}, {choice.column}", time_ns, values, rows, report)
        log, meaning = amounts.interpret(table, log, order, choice, counting, labels)
        log = cleaning.clean(log, measure, timeline.interval_ns, labelled=label is not None)
    else:
        log = cleaning.Log(table.source, time_ns, values, rows, report)
        meaning = "each row is read as one message"
        cleaning.report_silences(log)
        if measures and not table.of_events:
            _doubt_one_per_row(table, others, time_ns)

    end_ns = int(time_ns[-1]) + timeline.interval_ns
    zero_ns = _time_zero(timeline, series, measure, end_ns)
    span_s = (end_ns - int(time_ns[0])) / SECOND_NS
    held_s = np.diff(log.time_ns, append=end_ns) / SECOND_NS
    things = "keys" if measure.of == "key" else "messages"
    reading = Reading(
        file=table.source,
        column=(choice.column.header or str(choice.column.position)) if choice else None,
        meaning=meaning,
        unit=spell_unit(choice.unit).replace("count", things) if choice else things,
        times=timeline.origin,
        rows=len(rows),
        where=selection.described(where) if where else None,
        span_s=span_s,
        mean=float(log.values @ held_s if measure.holds else log.values.sum()) / span_s,
        mean_unit={"key": "bit/s", "messages": "messages/s"}.get(measure.of, measure.dimension),
    )
    wall_ns = zero_ns
    if times.offset_ns is not None:
        wall_ns += int(times.offset_ns[np.abs(times.ns - zero_ns).argmin()])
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
        None if times.kind == "elapsed" else wall_ns % DAY_NS / SECOND_NS,
    )


def _has_values(
    table: DataTable, others: list[DataColumn], measures: Sequence[Measure], told: bool
) -> bool:
    """False where each row is one message."""
    if MESSAGE_COUNTS not in measures or told:
        return bool(measures)
    numeric = [c for c in others if c.shape == "number" or not len(c.sample) or "count" in c.name]
    # A total that rises by one a row only numbers the messages.
    found = [c for c in candidates(numeric, measures) if not (says(c, TOTAL) and is_index(c))]
    return bool(found) and not table.of_events


def _must_be_one_series(choice: Choice, counting: Counting) -> bool:
    """Counts of messages from several senders simply add up; nothing else does."""
    totals = says(choice.column, TOTAL) if counting.cumulative is None else counting.cumulative
    return choice.measure is not MESSAGE_COUNTS or totals


def _require_times_of_their_own(
    timeline: Timeline, order: IntArray, values: FloatArray, measure: Measure
) -> None:
    """Stop where many rows share a time: several series, or times too coarse to tell them apart."""
    table, time_ns = timeline.table, timeline.times.ns[order]
    shared = np.diff(time_ns) == 0
    only_dates = timeline.times.kind != "elapsed" and not (np.diff(time_ns) % DAY_NS).any()
    clashes = np.count_nonzero(shared & (only_dates | (np.abs(np.diff(values)) > 0)))
    adds_up = not (measure.holds or only_dates) and (np.abs(np.diff(order)) == 1).all()
    if clashes < max(2, len(table) / 3) or adds_up:
        return
    rows = int(np.unique(time_ns, return_counts=True)[1].max())
    # Part of a day does not show how far apart its rows are.
    step_s = (timeline.interval_ns or DAY_NS * (rows in (24, 48, 96, 288))) / SECOND_NS / rows
    example = f"`interval_s: {step_s:g}`" if step_s else "`interval_s: 900` for 15 minutes"
    raise InputError(
        f"{table.source}: up to {rows} rows share one {'date' if only_dates else 'time'}, as "
        f"{row_list(table.rows[order][time_ns == time_ns[shared.argmax()]])} do. If they are "
        "several series, pick one with `where` or `last_row`; if they follow each other, give the "
        f"time between rows in place of `time_column`, as in {example}"
    )


def _doubt_one_per_row(table: DataTable, others: list[DataColumn], time_ns: IntArray) -> None:
    """Speak up where a log that is read as one message a row has numbers that may be counts."""
    numeric = [column for column in others if column.shape == "number"]
    unused = [c for c in numeric if not (c.unit and c.unit.dimension == "bit")]  # a message's size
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


def _time_zero(timeline: Timeline, series: SeriesFormat, measure: Measure, end_ns: int) -> int:
    table, times = timeline.table, timeline.times
    zero_ns, first_ns = start_ns(table, times, series), int(times.ns.min())
    if end_ns - min(zero_ns, first_ns) > LATEST_NS:
        raise TooLargeError(
            f"{table.source}: the log spans more than 130 years; check its first and last times"
        )
    # Before its first block a log has nothing; before its first level it is unknown.
    earliest_ns = first_ns if measure.holds else 2 * first_ns - end_ns
    if not earliest_ns <= zero_ns < end_ns:
        first, last = (spelled(times, ns) for ns in (first_ns, int(times.ns.max())))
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
