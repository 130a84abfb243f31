"""Proposition 1: no critical message times out in a window whose key demand is covered.

The window is the H slots from t, with H at most the shortest critical horizon. The paper's supply
is R(t) + sum_u (G(u) + max(0, K(u) - R(u))). Three readings are tested:

as written   the demand is the window's critical arrivals;
as meant     it also holds the critical messages that wait at t, the only ones that can time out;
repaired     that demand, slot by slot, against K(t) once and the supply so far, less the key
             that non-critical classes take or the store spills or lets expire.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from analysis.chains.proofs import prove_no_timeout
from analysis.verification import assumptions
from analysis.verification.long_run import chain_of
from analysis.verification.results import Chart, ChartSeries, Evidence, Finding, Role, Verdict
from analysis.verification.system import SystemUnderTest, if_possible
from lyapunov_qkd.arrays import BoolArray, IntArray
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.simulation.history import History
from lyapunov_qkd.simulation.simulator import simulate

_AS_WRITTEN, _AS_MEANT, _REPAIRED = "as written", "as meant", "repaired"
_ROLES = {_AS_WRITTEN: Role.AS_WRITTEN, _AS_MEANT: Role.VARIANT, _REPAIRED: Role.REPAIRED}
_LONGEST_WINDOW = 32
_CONSTRUCTED, _CONSTRUCTED_SLOTS = "Constructed", 12


@dataclass(frozen=True, eq=False)
class Windows:
    """All windows of one length in a run, by first slot."""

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
    checked = [assumptions.has_critical_traffic(system.scenario)]
    checked += assumptions.one_store(system.scenario, "Its sums of key have no routes in them.")
    if not assumptions.all_hold(checked):
        return Evidence(checked, about_scheduler=False)
    runs = {_CONSTRUCTED: system.environment.once("constructed", partial(_constructed, system))}
    if not system.scheduler.unbounded_key:
        runs["Real run"] = {system.scenario: windows_of(system.history)}
    findings = {
        (where, reading): _finding(system, where, reading, runs[where])
        for reading in _ROLES
        for where in runs
    }
    series = tuple(
        ChartSeries(
            where.lower(), (0, 1, 2), tuple(_percent_failed(findings[where, r]) for r in _ROLES)
        )
        for where in runs
    )
    y_label = "Covered windows with a timeout (%)"
    chart = Chart("Condition", y_label, series, categories=tuple(_ROLES))
    return Evidence(checked, [*findings.values(), *_in_every_state(system)], chart, False)


def _constructed(system: SystemUnderTest) -> dict[Scenario, list[Windows]]:
    return {
        scenario: windows_of(run.history)
        for scenario in constructed_scenarios(system.scenario)
        if (run := if_possible(partial(simulate, scenario, "priority", record=True)))
    }


def _in_every_state(system: SystemUnderTest) -> list[Finding]:
    """More than the proposition claims: no timeout at all, whether or not a window is covered."""
    chain = chain_of(system) if system.sampling.variants else None
    if chain is None or (proof := prove_no_timeout(chain)).holds is None:
        return []
    return [system.in_every_state("No critical timeout in any state", Role.VARIANT, proof)]


def _percent_failed(finding: Finding) -> float:
    return float(100 * finding.numbers["failures"] / max(1, finding.numbers["windows"]))


def _finding(
    system: SystemUnderTest, where: str, reading: str, runs: dict[Scenario, list[Windows]]
) -> Finding:
    every = [(scenario, windows) for scenario, found in runs.items() for windows in found]
    tested = sum(int(windows.tested(reading).sum()) for _, windows in every)
    failed = sum(len(windows.failures(reading)) for _, windows in every)
    text = f"{failed:,} of the {tested:,} busy windows that meet the condition have a timeout."
    verdict, shown_by = Verdict.SUPPORTED if tested else Verdict.NOT_APPLICABLE, None
    if failed:
        shown_by, windows = next(pair for pair in every if len(pair[1].failures(reading)))
        verdict = Verdict.REFUTED
        text += (
            f" The first is t = {windows.failures(reading)[0]:,}, H = {windows.length} "
            f"in '{shown_by.name}'."
        )
    if reading == _REPAIRED:
        needless = sum(int((w.covered[reading] & w.needless_timeout).sum()) for _, w in every)
        if needless:
            text += (
                f" It does not cover {needless:,} more, where the scheduler let a message expire "
                "that it could have paid for."
            )
    name, role = f"{where}, {reading}", _ROLES[reading]
    if where == _CONSTRUCTED:
        system = system.environment.witness  # its counterexample names no scheduler
    elif role is Role.AS_WRITTEN:
        role = Role.VARIANT
    return system.finding(
        name, role, verdict, text, shown_by, proved=failed > 0, windows=tested, failures=failed
    )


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
