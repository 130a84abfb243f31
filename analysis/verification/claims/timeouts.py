"""Proposition 1: no critical message times out in a window whose key demand is covered.

The window is the H slots from t, with H at most the shortest critical horizon. The paper's supply
is R(t) + sum_u (G(u) + max(0, K(u) - R(u))). Three readings are tested:

as written   the demand is the window's critical arrivals;
as meant     it also holds the critical messages that wait at t, the only ones that can time out;
repaired     that demand, slot by slot, against K(t) once and the supply so far, less the key
             that non-critical classes take or the store spills or lets expire.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from analysis.chains.proofs import prove_no_timeout
from analysis.verification.evidence import Evidence, finding_that, in_every_state
from analysis.verification.long_run import chain_of
from analysis.verification.results import Chart, ChartSeries, Finding, Verdict
from analysis.verification.system import Environment, SystemUnderTest, if_possible, remembered
from lyapunov_qkd.arrays import BoolArray, IntArray
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.simulation.history import History
from lyapunov_qkd.simulation.simulator import simulate

_AS_WRITTEN, _AS_MEANT, _REPAIRED = _READINGS = "as written", "as meant", "repaired"
_LONGEST_WINDOW, _CONSTRUCTED_SLOTS = 32, 12


@dataclass(frozen=True, eq=False)
class Windows:
    """All windows of one length in a run, by first slot."""

    scenario: Scenario
    length: int
    timeout: BoolArray
    busy: BoolArray  # some critical message waits or arrives
    needless_timeout: BoolArray  # of a message that the slot's unspent key could have paid for
    covered: dict[str, BoolArray]  # whether each reading's condition holds

    @classmethod
    def of(cls, history: History, length: int) -> "Windows":
        trace, table = history.trace, history.trace.scenario.table
        count, bits = trace.slots - length + 1, np.where(table.critical, table.otp_bits, 0)

        def within(values: ArrayLike, slots: int = length) -> IntArray:
            totals = np.concatenate([[0], np.cumsum(np.asarray(values), dtype=np.int64)])
            return np.asarray(totals[slots : slots + count] - totals[:count])

        store, fresh = history.store_bits, trace.supply_bits
        arriving, waiting = trace.arrivals @ bits, (history.queue @ bits)[:count]
        reserve = _reserve_bits(history)
        claimed = reserve[:count] + within(fresh + store - reserve)

        unspent = store + fresh - history.spent_bits
        spilt = np.maximum(0, unspent - trace.store_limit_bits()[:, 0])
        others = ~table.critical
        taken = history.sent_otp @ (table.otp_bits * others)
        taken += history.sent_aes @ (table.aes_bits * others)
        repaired = np.ones(count, np.bool_)
        for slots in range(1, length + 1):
            needed = waiting + within(arriving + spilt, slots - 1)
            repaired &= needed <= store[:count] + within(fresh - taken, slots)

        expired = (history.expired > 0) & table.critical
        needless = (expired & (unspent[:, None] >= table.otp_bits)).any(axis=1)
        demand = within(arriving)
        return cls(
            trace.scenario,
            length,
            timeout=within(expired.any(axis=1)) > 0,
            busy=waiting + demand > 0,
            needless_timeout=within(needless) > 0,
            covered={
                _AS_WRITTEN: demand <= claimed,
                _AS_MEANT: waiting + demand <= claimed,
                _REPAIRED: repaired,
            },
        )

    def tested(self, reading: str) -> BoolArray:
        """The windows that meet the reading's conditions, and have something to lose."""
        meets = self.covered[reading] & self.busy
        return meets & ~self.needless_timeout if reading == _REPAIRED else meets

    def failures(self, reading: str) -> IntArray:
        return np.flatnonzero(self.tested(reading) & self.timeout)


def _reserve_bits(history: History) -> IntArray:
    """R_emg(t): the scheduler's own reserve if it shows one. It is an earmarked part of K."""
    fixed = history.trace.scenario.keys.reserve_bits
    own = history.gauges.get("reserve_bits", np.zeros(1))
    return np.minimum(history.store_bits, np.maximum(fixed, np.nan_to_num(own))).astype(np.int64)


def windows_of(history: History) -> list[Windows]:
    """Of lengths 1, 2, 4, ... and the shortest critical horizon."""
    table = history.trace.scenario.table
    longest = min(int(table.horizon[table.critical].min()), _LONGEST_WINDOW, history.trace.slots)
    lengths = sorted({longest, *(2**power for power in range(longest.bit_length()))})
    return [Windows.of(history, length) for length in lengths]


def zero_timeout(system: SystemUnderTest) -> Evidence:
    """The verdict is that of the constructed runs, whose messages no scheduler could all send."""
    runs, series = {"Constructed": _constructed(system.environment)}, []
    if not system.scheduler.unbounded_key:
        runs["Real run"] = windows_of(system.history)
    variants, repaired = {}, {}
    for where, windows in runs.items():
        found = [_finding(windows, reading, where == "Constructed") for reading in _READINGS]
        variants[f"{where}, {_AS_WRITTEN}"], variants[f"{where}, {_AS_MEANT}"] = found[:2]
        repaired[f"{where}, {_REPAIRED}"] = found[2]
        failed = (100 * f.numbers["failures"] / max(1, f.numbers["windows"]) for f in found)
        series.append(ChartSeries(where.lower(), (0, 1, 2), tuple(failed)))
    # More than the proposition claims: no timeout at all, whether or not a window is covered.
    chain = chain_of(system) if system.sampling.variants else None
    if chain and (proof := prove_no_timeout(chain)).holds is not None:
        variants["No critical timeout in any state"] = in_every_state(proof)
    y_label, deciding = "Covered windows with a timeout (%)", f"Constructed, {_AS_WRITTEN}"
    chart = Chart("Condition", y_label, tuple(series), categories=_READINGS)
    return Evidence({deciding: variants.pop(deciding)}, variants, repaired, chart)


@remembered
def _constructed(environment: Environment) -> list[Windows]:
    scenarios = constructed_scenarios(environment.scenario)
    runs = (if_possible(partial(simulate, each, "priority", record=True)) for each in scenarios)
    return [windows for run in runs if run for windows in windows_of(run.history)]


def _finding(every: list[Windows], reading: str, by_any_scheduler: bool) -> Finding:
    tested = sum(int(windows.tested(reading).sum()) for windows in every)
    failed = sum(len(windows.failures(reading)) for windows in every)
    text = f"{failed:,} of the {tested:,} busy windows that meet the condition have a timeout."
    if first := next((windows for windows in every if len(windows.failures(reading))), None):
        text += f" The first is t = {first.failures(reading)[0]:,}, H = {first.length} "
        text += f"in '{first.scenario.name}'."
    needless = sum(int((w.covered[reading] & w.needless_timeout).sum()) for w in every)
    if needless and reading == _REPAIRED:
        text += f" It does not cover {needless:,} more, where the scheduler let a message expire "
        text += "that it could have paid for."
    shown_by = first.scenario if first and by_any_scheduler else None
    found = finding_that(not failed, text, shown_by, proved=failed > 0)
    found = found.framed(windows=tested, failures=failed)
    return found if tested else replace(found, verdict=Verdict.NOT_APPLICABLE)


def constructed_scenarios(scenario: Scenario) -> list[Scenario]:
    """The same classes for a few slots, with traffic in the first critical one alone."""
    table = scenario.table
    first = int(np.flatnonzero(table.critical)[0])
    bits = int(table.otp_bits[first])

    def build(name: str, messages: int, stored_bits: int, supply: list[int]) -> Scenario:
        def padded(values: list[int]) -> dict[str, object]:
            return {"kind": "sequence", "values": values + [0] * (_CONSTRUCTED_SLOTS - len(values))}

        changes: dict[str, object] = {
            "name": f"{scenario.name[:30]} {name}",
            "duration_s": (_CONSTRUCTED_SLOTS + 0.5) * scenario.slot_s,
            "grid": None,
            "schedulers": {},
            "keys.capacity_bits": max(stored_bits, 1),
            "keys.initial_bits": stored_bits,
            "keys.reserve_bits": 0,
            "keys.supply": padded(supply),
            "keys.cut_off_s": None,
            "keys.lifetime_s": None,
        }
        for c, class_name in enumerate(table.names):
            changes[f"classes.{class_name}.arrivals"] = padded([messages if c == first else 0])
            if table.critical[c]:
                changes[f"classes.{class_name}.deadline_ms"] = 4.5 * scenario.slot_ms
        return scenario.override(changes)

    return [
        # Nothing arrives while the message waits, so the demand as written is 0.
        build("with no key for a waiting message", 1, 0, []),
        # The bits left after one message are too few for the next, and count in every slot.
        build("with stored key counted twice", 2, 2 * bits - 1, []),
        # The window's supply is ample, and comes one slot after the deadline.
        build("with key that comes too late", 2, bits, [0] * 5 + [4 * bits]),
        build("with enough key", 2, 8 * bits, []),
    ]
