"""A timed series from a user's table: key rates, key blocks, arrivals or a power reference."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lyapunov_qkd.arrays import FloatArray, IntArray, read_only
from lyapunov_qkd.errors import InputError, TooLargeError
from lyapunov_qkd.files import limits, selection
from lyapunov_qkd.files.amounts import Log, Steps, clean
from lyapunov_qkd.files.cells import is_missing
from lyapunov_qkd.files.choosing import Choice, Counting, candidates, choose, is_index
from lyapunov_qkd.files.dates import DAY_NS, LATEST_NS, SECOND_NS
from lyapunov_qkd.files.formats import SeriesFormat
from lyapunov_qkd.files.measures import MESSAGE_COUNTS, Measure
from lyapunov_qkd.files.readings import Reading
from lyapunov_qkd.files.reporting import Report, quoted, row_list, warn
from lyapunov_qkd.files.table import DataColumn, DataTable, read_table
from lyapunov_qkd.files.timeline import Timeline, read_timeline, start_ns
from lyapunov_qkd.files.units import Unit, spell_unit
from lyapunov_qkd.files.vocabulary import TOTAL

_SILENCE_MEANS = 30  # Poisson traffic leaves a longer pause once in 1e13 messages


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
    picked = selection.picked(read_table(series, report), where)
    line = read_timeline(picked, series)
    table, times, order, interval_ns = line.table, line.times, line.order, line.interval_ns
    label = None if label_column is None else table.column(label_column, "terminal_column")
    named = None if column is None else table.column(column, measures[0].setting)
    if named and named.position in set(table.taken) - set(picked.taken):
        raise table.error(f"{named} cannot be both the time and the {measures[0].name}")
    table, labels = table.taking(label), None
    if label:
        table.refuse(label, is_missing(label.cells), "names no terminal", "fill it in")
        labels = tuple(np.array(table.texts(label), object)[order])
    time_ns, rows = times.ns[order], table.rows[order]
    log = Log(table.source, report, table.asks, time_ns, np.ones(len(rows)), rows)
    choice, measure, meaning = None, MESSAGE_COUNTS, "each row is read as one message"
    if named or _has_values(table, measures, bool(series.unit or counting.cumulative)):
        choice = choose(table, measures, named, series.unit, counting)
        measure, values = choice.measure, table.quantities(choice.column, choice.unit)
        log = replace(log, source=f"{table.source}, {choice.column}", values=values[order])
        if np.isnan(values).all():
            raise log.error(f"there are no values; set `{measure.setting}` to another")
        if measure.of == "power":  # which may be negative, unlike the others
            _require_no_filler(table, choice.column, values / choice.unit.factor)
        if label and measure.holds:
            raise log.error(f"a {measure.name} cannot name terminals; remove `terminal_column`")
        # Counts of messages from several senders simply add up; nothing else does.
        totals = choice.column.says(TOTAL) if counting.cumulative is None else counting.cumulative
        if not label and (measure is not MESSAGE_COUNTS or totals):
            spare = table.taking(choice.column, choice.size_column)
            selection.require_one_series(spare, times.ns, values, where)
            _require_times_of_their_own(line, log, measure)
            if not any(selection.ALL in labels for labels in where.values()):
                _require_one_run(line)
    if interval_ns is None:
        raise table.error("the log has only one time; add a later row, or check `time_column`")
    if choice:
        log, meaning = _interpreted(line, log, choice, counting, labels)
        log = clean(log, measure, interval_ns, labelled=bool(label))
    else:
        mean_ns = int(np.ptp(time_ns)) / max(1, int(np.count_nonzero(np.diff(time_ns))))
        log.note_gaps(_SILENCE_MEANS * mean_ns, "nothing arrives")
        if measures and not table.file.of_events:
            _doubt_one_per_row(table, time_ns)

    end_ns = int(time_ns[-1]) + interval_ns
    zero_ns = _time_zero(line, series, measure, end_ns)
    span_s = (end_ns - int(time_ns[0])) / SECOND_NS
    held_s = np.diff(log.time_ns, append=end_ns) / SECOND_NS
    reading = Reading(
        file=table.source,
        column=(choice.column.header or str(choice.column.position)) if choice else None,
        meaning=meaning,
        unit=spell_unit(choice.unit).replace("count", measure.things) if choice else "messages",
        times=line.origin,
        rows=len(rows),
        where=selection.described(where) if where else None,
        span_s=span_s,
        mean=float(log.values @ held_s if measure.holds else log.values.sum()) / span_s,
        mean_unit={"key": "bit/s", "messages": "messages/s"}.get(measure.of, measure.dimension),
    )
    arrays = read_only(log.time_ns - zero_ns), read_only(log.values), read_only(log.rows)
    clock_s = None if times.kind == "elapsed" else times.wall_ns(zero_ns) % DAY_NS / SECOND_NS
    return TimeSeries(
        table.source, measure, *arrays, end_ns - zero_ns, series.repeat, reading, labels, clock_s
    )


def _interpreted(
    line: Timeline, log: Log, choice: Choice, counting: Counting, labels: tuple[str, ...] | None
) -> tuple[Log, str]:
    """The log with totals as increments and keys as bits, and its meaning in words."""
    measure, table, order = choice.measure, line.table, line.order
    meaning = f"a {measure.name} that holds until the next row"
    if not measure.holds:
        meaning = f"{measure.name} that arrive at their row's time"
        steps = Steps(log, np.unique(labels or np.zeros(len(order)), return_inverse=True)[1])
        told = counting.cumulative or counting.wraps_at
        if counting.cumulative is not False and (told or steps.are_of_total(choice)):
            log = steps.increments(choice.unit.factor, counting.wraps_at)
            meaning = (
                f"a running total of {'keys' if measure.counts_keys else measure.of} (each row "
                "brings its rise since the row before, and the first row nothing)"
            )
    if column := choice.size_column:
        sizes = table.quantities(column, unit := Unit("bit", choice.size_bits))
        counted = (log.values > 0)[np.argsort(order)]
        mend = "correct it, or give one size for all rows in `key_size_bits`"
        table.refuse(column, counted & ~(sizes > 0), "is not the size of a key", mend)
        log = replace(log, values=log.values * np.where(counted, sizes, 1)[order])
        meaning += f", times the size in {column} ({spell_unit(unit)})"
    elif measure.counts_keys:
        log = replace(log, values=log.values * min(choice.size_bits, limits.MAX_TABLE_VALUE))
        meaning += f", times {choice.size_bits:g} bits"
    return log, meaning


def _has_values(table: DataTable, measures: Sequence[Measure], told: bool) -> bool:
    """False where each row is one message."""
    if MESSAGE_COUNTS not in measures or told:
        return bool(measures)
    numeric = [
        c for c in table.spare if c.shape == "number" or not len(c.sample) or c.says("count")
    ]
    # A total that rises by one a row only numbers the messages.
    found = [c for c in candidates(numeric, measures) if not (c.says(TOTAL) and is_index(c))]
    return bool(found) and not table.file.of_events


def _require_times_of_their_own(line: Timeline, log: Log, measure: Measure) -> None:
    """Ask where many rows share a time: several series, or times too coarse to tell them apart."""
    shared = np.diff(log.time_ns) == 0
    only_dates = line.times.kind != "elapsed" and not (np.diff(log.time_ns) % DAY_NS).any()
    clashes = np.count_nonzero(shared & (only_dates | (np.abs(np.diff(log.values)) > 0)))
    adds_up = not (measure.holds or only_dates) and (np.abs(np.diff(line.order)) == 1).all()
    if clashes < max(2, len(log.rows) / 3) or adds_up:
        return
    rows = int(np.unique(log.time_ns, return_counts=True)[1].max())
    # Part of a day does not show how far apart its rows are.
    step_s = (line.interval_ns or DAY_NS * (rows in (24, 48, 96, 288))) / SECOND_NS / rows
    example = f"`interval_s: {step_s:g}`" if step_s else "`interval_s: 900` for 15 minutes"
    line.table.ask(
        f"up to {rows} rows share one {'date' if only_dates else 'time'}, as "
        f"{row_list(log.rows[log.time_ns == log.time_ns[shared.argmax()]])} do. If they are "
        "several series, pick one with `where` or `last_row`; if they follow each other, give the "
        f"time between rows in place of `time_column`, as in {example}"
    )


def _require_no_filler(table: DataTable, column: DataColumn, written: FloatArray) -> None:
    """Many loggers write -9999 where they have no value."""
    nines = np.isin(written.round(), (-999, -9_999, -99_999, -999_999))
    usual = np.nanmax(np.abs(written[~nines]), initial=0)
    if usual and (fillers := nines & (written < -2 * usual)).any():
        table.ask(f"{column} seems to lack a value in {row_list(table.rows[fillers])}; empty it")


def _require_one_run(line: Timeline) -> None:
    """Ask where sorting would shuffle long runs of rows together, as after a logger's restart."""
    steps, mixed = np.diff(line.times.ns), np.count_nonzero(np.abs(np.diff(line.order)) > 1)
    restarts = min(np.flatnonzero(steps < 0), np.flatnonzero(steps > 0), key=len)
    if line.times.kind == "elapsed" and 0 < 5 * len(restarts) < mixed > len(steps) / 3:
        row = line.table.rows[restarts[0]]
        line.table.ask(f"the times start again after row {row}; keep one run: `last_row: {row}`")


def _doubt_one_per_row(table: DataTable, time_ns: IntArray) -> None:
    """Ask where a log that is read as one message a row has numbers that may be counts."""
    if unused := [column for column in table.numeric if column.dimension != "bit"]:  # or a size
        polled = np.ptp(np.diff(time_ns)) == 0 or not unused[0].header
        (table.ask if polled else table.warn)(
            f"each row may be one message, and {unused[0]} is not used, or it may count them; set "
            f"`count_column` or `rate_column`, as in `count_column: {table.key_of(unused[0])}`, "
            "or `row_per_message: true`"
        )


def _time_zero(line: Timeline, series: SeriesFormat, measure: Measure, end_ns: int) -> int:
    table, times = line.table, line.times
    zero_ns, first_ns = start_ns(table, times, series), int(times.ns.min())
    if end_ns - min(zero_ns, first_ns) > LATEST_NS:
        raise TooLargeError(f"{table.source}: the log spans more than 130 years; check its times")
    # Before its first block a log has nothing; before its first level it is unknown.
    if not (first_ns if measure.holds else 2 * first_ns - end_ns) <= zero_ns < end_ns:
        first, last = times.spelled(first_ns), times.spelled(int(times.ns.max()))
        raise table.error(
            f"`start` is {quoted(series.start or '')}, but the log runs from {first} to {last}; "
            "choose a time between them, or leave `start` out"
        )
    if (early_s := (first_ns - zero_ns) / SECOND_NS) > 0:
        table.warn(f"`start` is {early_s:g} s before the first row; nothing arrives until then")
    return zero_ns
