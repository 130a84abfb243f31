"""The hindsight LP written out in full.

Each batch A_c(t) of a run of T slots is split among its fates: sent in mode m at an age from 1 to
tau, discarded, or still pending at the end. The rates s and d, and the mean queue Q, are totals of
these amounts, or of their ages, divided by T.

    minimise    sum_c lambda Q + nu s^AES + mu d
    subject to  sent + discarded + pending = A_c(t) for every batch     arrivals
                d <= (1 - theta) mean A                                 quota
                K(0) = the initial store                                start
                K(t+1) + spent(t) + overflow(t) = K(t) + G(t)           key (multiplier p(t))
                K(t) <= K_max                                           capacity

With a key lifetime, the most that K(t+1) can be takes the place of K_max. On a network, each link
has the last three, and a slot's messages are shared among their class's routes:

                sent in slot t = the sum over routes, for each mode      routes
"""

from collections.abc import Sequence
from dataclasses import replace

import cvxpy as cp
import numpy as np
from scipy import sparse

from lyapunov_qkd.scenario.loading import ScenarioLike
from lyapunov_qkd.scenario.trace import Trace, as_trace
from oracle.hindsight.solve import hindsight_bound
from oracle.programs.families import Family, OwnVariable, quota, sums_into, too_large
from oracle.programs.program import Program
from oracle.states.numbering import expand

SOLVED_VARIABLES, EXPORTED_VARIABLES = 300_000, 5_000_000


def hindsight_program(
    source: ScenarioLike | Trace,
    *,
    seed: int = 0,
    quotas: bool = False,
    max_variables: int | None = SOLVED_VARIABLES,
) -> Program:
    """The LP above. With no `max_variables` it may be as large as an export."""
    trace = as_trace(source, seed)
    _require_short(trace, max_variables or EXPORTED_VARIABLES)
    if not trace.scenario.network.closed:  # with the routes that the optimum over all routes needs
        run = hindsight_bound(trace, quotas=quotas, tolerance=0).run
        trace = replace(trace, scenario=(run or trace).scenario)
    table, slots = trace.scenario.table, trace.slots
    classes = [_ClassVariables(trace, c) for c in range(len(table))]
    links = len(trace.scenario.stores)
    store = OwnVariable(links * (slots + 1), "store_bits")  # link by link
    overflow = OwnVariable(links * slots, "overflow_bits")
    arrivals = trace.arrivals.mean(axis=0, dtype=np.float64)
    otp, aes, discarded, waiting = (
        cp.hstack([fates.totals[name] for fates in classes]) / slots
        for name in ("otp", "aes", "discarded", "waiting")
    )
    families = {
        **({"arrivals": _arrivals(classes, slots)} if arrivals.any() else {}),
        **({"quota": quota(table, arrivals, discarded)} if quotas else {}),
        **({"routes": _routes(classes, slots)} if any(f.shared for f in classes) else {}),
        "start": _start(trace, store),
        "key": _key(trace, classes, store, overflow),
        "capacity": _capacity(trace, store),
    }
    return Program(
        kind="hindsight",
        scenario=trace.scenario,
        arrivals=arrivals,
        otp=otp,
        aes=aes,
        discarded=discarded,
        waiting=waiting,
        families=families,
        by_route=_by_route(classes, slots) if trace.scenario.is_network else None,
        slots=slots,
    )


class _ClassVariables:
    """One class's variables, summed by batch (`settled`), by link and slot, and in all."""

    def __init__(self, trace: Trace, c: int) -> None:
        table, slots = trace.scenario.table, trace.slots
        born = np.flatnonzero(trace.arrivals[:, c])
        self.batches = trace.arrivals[born, c].astype(np.float64)
        self.settled: list[cp.Expression] = []
        self.spent_bits: list[cp.Expression] = []
        self.shared: list[cp.Expression] = []  # a slot's messages, less those on each route
        routes = trace.scenario.network.routes_of(c)
        self.by_route = dict.fromkeys(("otp", "aes"), cp.Constant(np.zeros(len(routes))))
        self.totals = dict.fromkeys(("otp", "aes", "discarded", "waiting"), cp.Constant(0.0))
        oldest = np.minimum(table.horizon[c], slots - 1 - born)
        batch, waited = expand(oldest)
        late, age = np.flatnonzero(born + table.horizon[c] >= slots), waited + 1
        if len(born):
            self.settled.append(lost := OwnVariable(len(born), f"discarded_{c}"))
            self.totals["discarded"] = cp.sum(lost)
        for mode, bits in ("otp", table.otp_bits[c]), ("aes", table.aes_bits[c]):
            if bits > 0 and len(batch):
                sent = OwnVariable(len(batch), f"{mode}_{c}")
                self.settled.append(sums_into(batch, len(born)) @ sent)
                self._route(trace, c, mode, sums_into(born[batch] + age, slots) @ sent)
                self.totals[mode] = cp.sum(sent)
                self.totals["waiting"] += age @ sent
        if len(late):
            pending = OwnVariable(len(late), f"pending_{c}")
            self.settled.append(sums_into(late, len(born)) @ pending)
            self.totals["waiting"] += oldest[late] @ pending

    def _route(self, trace: Trace, c: int, mode: str, by_slot: cp.Expression) -> None:
        network, each_slot = trace.scenario.network, sparse.eye_array(trace.slots)
        routes = network.routes_of(c)
        if len(routes) > 1:
            routed = OwnVariable(len(routes) * trace.slots, f"routed_{mode}_{c}")  # route by route
            self.shared.append(by_slot - sparse.hstack([each_slot] * len(routes)) @ routed)
        else:
            routed = by_slot
        use = network.key_use(mode == "aes")[routes.start : routes.stop].T
        self.spent_bits.append(sparse.kron(use, each_slot, "csr") @ routed)
        self.by_route[mode] = sums_into(np.arange(routed.size) // trace.slots, len(routes)) @ routed


def _by_route(
    classes: Sequence[_ClassVariables], slots: int
) -> tuple[cp.Expression, cp.Expression]:
    otp, aes = (cp.hstack([f.by_route[mode] for f in classes]) / slots for mode in ("otp", "aes"))
    return otp, aes


def _routes(classes: Sequence[_ClassVariables], slots: int) -> Family:
    unrouted = cp.hstack([messages for fates in classes for messages in fates.shared])
    meaning = "every message that is sent takes a route, by class, by mode and then by slot"
    return Family(unrouted == 0, meaning, share=1 / slots)


def _levels(trace: Trace, store: cp.Variable, first: int) -> cp.Expression:
    """K(t) of each link in turn, for as many slots as the run has, from slot `first` on."""
    starts = np.arange(len(trace.scenario.stores))[:, None] * (trace.slots + 1)
    return store[(starts + first + np.arange(trace.slots)).ravel()]


def _arrivals(classes: Sequence[_ClassVariables], slots: int) -> Family:
    settled = cp.hstack([sum(fates.settled) for fates in classes if fates.settled])
    batches = np.concatenate([fates.batches for fates in classes])
    meaning = "every message is sent, discarded or pending, by class and then by batch"
    return Family(settled == batches, meaning, share=1 / slots)


def _start(trace: Trace, store: cp.Variable) -> Family:
    start_bits = trace.scenario.network.initial_bits
    if trace.scenario.is_network:
        starts = store[:: trace.slots + 1] == start_bits
    else:
        starts = store[0] == start_bits[0]
    return Family(starts, "the store's first level", share=1 / trace.slots)


def _key(
    trace: Trace, classes: Sequence[_ClassVariables], store: cp.Variable, overflow: cp.Variable
) -> Family:
    spent = sum(bits for fates in classes for bits in fates.spent_bits)
    gain = _levels(trace, store, 1) - _levels(trace, store, 0)
    balance = gain + spent + overflow == trace.link_supply_bits.T.ravel()
    order = "by link and then by slot" if trace.scenario.is_network else "by slot"
    meaning = f"fresh bits are stored, spent or spilled, {order}"
    return Family(balance, meaning, share=1 / trace.slots)


def _capacity(trace: Trace, store: cp.Variable) -> Family:
    fits = _levels(trace, store, 1) <= trace.store_limit_bits().T.ravel()
    return Family(fits, "the store's size, at the end of each slot", share=1 / trace.slots)


def _require_short(trace: Trace, limit: int) -> None:
    """Count the variables of the first slots, as if no batch were cut off by the run's end."""
    table = trace.scenario.table
    ages = np.minimum(table.horizon, trace.slots)
    modes, routes = np.where(table.aes_bits > 0, 2, 1), np.diff(trace.scenario.network.first_route)
    by_slot = np.full(trace.slots, 2 * len(trace.scenario.stores) + (routes > 1) * routes @ modes)
    for c, fates in enumerate(ages * modes + 1):
        by_slot[trace.arrivals[:, c] > 0] += fates
    if (counts := by_slot.cumsum())[-1] > limit:
        # A little less, since a shorter run can differ from this one's start near its end.
        fitting = int(np.searchsorted(counts, 0.95 * limit))
        fitting -= fitting % 10 ** max(0, len(str(fitting)) - 2)  # two digits
        remedy = f"shorten duration_s to {fitting * trace.scenario.slot_s:.12g}"
        remedy += f", or take a window of {fitting:,} slots of the trace"
        remedy = remedy if fitting else "shorten the deadlines"
        raise too_large("hindsight", f"about {counts[-1]:,}", limit, remedy)
