"""The rules for disorder, gaps, duplicate times and missing or negative values.

Each rule that changes or fills in anything is reported with the rows it touched.
"""

from dataclasses import dataclass, replace

import numpy as np

from lyapunov_qkd.arrays import BoolArray, FloatArray, IntArray
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.files.dates import zone_that_repeats
from lyapunov_qkd.files.measures import Measure
from lyapunov_qkd.files.reporting import Report, row_list
from lyapunov_qkd.files.table import DataTable
from lyapunov_qkd.files.times import DAY_NS, HOUR_NS, SECOND_NS, Times, runs_backwards

GAP_MEDIANS = 1.9  # one lost row in a regular log is a gap
SILENCE_MEANS = 30  # Poisson traffic leaves a longer pause once in 1e13 messages

_SUNDAY = 3  # days since 1970, modulo 7


@dataclass(frozen=True)
class Log:
    """Rows in time order, with the place to name in reports."""

    place: str
    time_ns: IntArray
    values: FloatArray
    rows: IntArray
    report: Report

    def note(self, problem: str, where: BoolArray, rule: str) -> None:
        if where.any():
            self.report(f"{self.place}: {problem} {row_list(self.rows[where])}; {rule}")


def time_order(table: DataTable, times: Times) -> IntArray:
    """The rows' indices, oldest first. A file that runs newest first is simply reversed."""
    order = np.arange(len(table))[:: -1 if runs_backwards(times.ns) else 1]
    ns = times.ns[order]
    back = np.flatnonzero(np.diff(ns) < 0) + 1
    if not len(back):
        return order
    rows = table.rows[order]
    if times.kind == "local" and (changes := back[_is_clock_change(ns, back)]).size:
        day, hour = divmod(int(ns[changes[0]]) // HOUR_NS, 24)
        raise InputError(
            f"{table.source}, row {rows[changes[0]]}: the time falls back by an hour, as when "
            "summer time ends; set `time_zone`, as in "
            f"`time_zone: {zone_that_repeats(day, [hour])}`, or `time_zone: UTC` to sort the rows"
        )
    table.report(f"{table.source}: time runs backwards at {row_list(rows[back])}; sorted by time")
    return order[np.argsort(ns, kind="stable")]


def clean(log: Log, measure: Measure, interval_ns: int, labelled: bool) -> Log:
    """Apply the rules to a log of `measure` whose median interval is `interval_ns`."""
    missing = np.isnan(log.values)
    if missing.all():
        raise InputError(f"{log.place}: there are no values; set `{measure.setting}` to another")
    if not measure.signed:
        log.note("negative values in", log.values < 0, "read as zero")
        log = replace(log, values=np.maximum(log.values, 0))
    in_gaps = "the value before holds" if measure.holds else "nothing arrives"
    _report_long_steps(log, GAP_MEDIANS * interval_ns, in_gaps)
    repeated = np.diff(log.time_ns) == 0
    shared = np.append(repeated, False) | np.append(False, repeated)
    if not measure.holds:
        log.note("missing values in", missing, "read as zero")
        if not labelled:
            log.note("duplicate times in", shared, "their values are added")
        return replace(log, values=np.where(missing, 0, log.values))
    log.note("missing values in", missing, "the value before holds (at the top, the one after)")
    log.note("duplicate times in", shared, "the last value at each time is used")
    latest = np.maximum.accumulate(np.where(missing, missing.argmin(), np.arange(len(missing))))
    last = np.append(~repeated, True)
    return replace(
        log, time_ns=log.time_ns[last], values=log.values[latest][last], rows=log.rows[last]
    )


def report_silences(log: Log) -> None:
    """Report the pauses in a log of single messages that are too long to be chance."""
    steps = np.diff(log.time_ns)
    mean_ns = steps.sum() / max(1, np.count_nonzero(steps))
    _report_long_steps(log, SILENCE_MEANS * float(mean_ns), "nothing arrives")


def _report_long_steps(log: Log, longest_ns: float, rule: str) -> None:
    steps = np.diff(log.time_ns, append=log.time_ns[-1])
    gaps = steps > longest_ns
    if not gaps.any():
        return
    sizes = f"{steps.max() / SECOND_NS:g} s"
    problem = f"a gap of {sizes} after" if gaps.sum() == 1 else f"gaps of up to {sizes} after"
    rule += " meanwhile"
    if _is_clock_change(log.time_ns, np.flatnonzero(gaps) + 1).any():
        rule += " (if summer time began there, set `time_zone`)"
    log.note(problem, gaps, rule)


def _is_clock_change(ns: IntArray, after: IntArray) -> BoolArray:
    """Whether each step into a row of `after` is an hour off the usual, early on a Sunday."""
    steps = np.diff(ns)
    usual = float(np.median(np.abs(steps)))
    excess = np.abs(steps[after - 1] - usual)
    day, clock = np.divmod(ns[after], DAY_NS)
    # Periods that are numbered straight through show the change at the end of the day.
    at_its_end = (day % 7 == _SUNDAY + 1) & (clock == 0) & (steps[after - 1] > 0)
    on_sunday_night = ((day % 7 == _SUNDAY) & (clock < 5 * HOUR_NS) | at_its_end) & (day > 365)
    return np.asarray(on_sunday_night & (np.abs(excess - HOUR_NS) <= max(usual, HOUR_NS / 12)))
