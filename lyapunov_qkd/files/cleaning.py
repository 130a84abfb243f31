"""The rules for gaps, duplicate times and missing or negative values.

Each rule that changes or fills in anything is reported with the rows it touched.
"""

from dataclasses import dataclass, replace

import numpy as np

from lyapunov_qkd.arrays import BoolArray, FloatArray, IntArray
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.files.dates import SECOND_NS
from lyapunov_qkd.files.measures import Measure
from lyapunov_qkd.files.reporting import Report, row_list

GAP_MEDIANS = 1.9  # one lost row in a regular log is a gap
SILENCE_MEANS = 30  # Poisson traffic leaves a longer pause once in 1e13 messages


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
    log.note(problem, gaps, f"{rule} meanwhile")
