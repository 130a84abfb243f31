"""Claims settled in every state of a chain, for one scheduler on one scenario.

A truncated chain leaves states out, so it proves nothing. It can still refute a claim, by a path
that stays inside it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from analysis.chains import stepper as steps
from analysis.chains.chain import Chain, build_chain
from analysis.chains.errors import NoFiniteChain
from analysis.chains.paths import SamplePath, ShortestPaths
from analysis.chains.values import ever_loses, least_shares, missed_quotas
from lyapunov_qkd.arrays import BoolArray, FloatArray, IntArray
from lyapunov_qkd.display.tables import counted, listing
from lyapunov_qkd.errors import InputError
from oracle.fluid.solve import fluid_bound

_ROUNDING = 1e-12
_FLUID_PRECISION = 1e-7
_TRUNCATED = "The chain is truncated, so this is no proof."


@dataclass(frozen=True, eq=False)
class Proof:
    """`holds` is True if the claim is proved, False if it is disproved, and None if it is open."""

    claim: str
    holds: bool | None
    reason: str
    numbers: Mapping[str, float] = field(default_factory=dict)
    counterexample: SamplePath | None = None


def _proved(chain: Chain, claim: str, reason: str, numbers: Mapping[str, float]) -> Proof:
    if chain.truncated:
        return Proof(claim, None, f"{reason} {_TRUNCATED}", numbers)
    return Proof(claim, True, reason, numbers)


def prove_no_timeout(chain: Chain) -> Proof:
    """No critical message ever expires; or else a shortest run in which one does."""
    claim, table = "no-critical-timeout", chain.scenario.table
    if not table.critical.any():
        return Proof(claim, True, "No class is critical.")
    expired = chain.counted(steps.EXPIRED)[:, table.critical]
    bad, paths = np.asarray(expired.any(axis=1)), ShortestPaths(chain)
    near = paths.order[np.logical_or.reduceat(bad, chain.first_move[:-1])[paths.order]]
    if len(near):
        first = int(chain.first_move[near[0]])
        last = first + int(bad[first:].argmax())
        path = paths.along([*paths.moves_to(int(near[0])), last])
        name = np.array(table.names)[table.critical][expired[last].argmax()]
        first_time = "" if chain.truncated else ", and none can sooner"
        reason = f"A message of {name} can expire in slot {len(path) - 1:,}{first_time}."
        return Proof(claim, False, reason, {"slots": len(path)}, path)
    if bad.any():
        return Proof(claim, None, f"One expires only after U has been cut off. {_TRUNCATED}")
    reason = f"No critical message expires in any of the {counted(len(chain), 'state')}."
    given_up = chain.counted(steps.DROPPED).any(axis=0) | chain.counted(steps.REFUSED).any(axis=0)
    if names := [table.names[c] for c in np.flatnonzero(given_up & table.critical)]:
        reason += f" Messages of {listing(names)} can be refused or dropped."
    return _proved(chain, claim, reason, {})


def prove_drift_bound(chain: Chain, B: float | None = None) -> Proof:
    """The paper's inequality, with L = (sum Q^2 + sum U^2) / 2, in every state:

        E[L' - L | state] <= B + E[sum Q (A - S - E) + sum U (theta A - S) | state].

    Without `B` it gives a B that works: the least, unless U is not in the state. That B then
    serves for every U.
    """
    claim, paths = "drift-bound", ShortestPaths(chain)
    _require_finite(B)
    debts = None if chain.debt_limits is None else chain.stepper.debts(chain.rows)
    needed = chain.expected(_second_order(chain, np.arange(len(chain.target)), debts))
    worst = int(paths.order[needed[paths.order].argmax()])
    numbers = {"least_B": float(needed[worst])} | ({} if B is None else {"B": B})
    if B is None or needed[worst] <= B + _ROUNDING * (1 + abs(B)):
        reason = (
            f"It holds in each of the {counted(len(paths.order), 'state')} with any B from "
            f"{rounded_up(needed[worst])}."
        )
        return _proved(chain, claim, reason, numbers)
    moves, debt = paths.moves_to(worst), np.zeros(len(chain.scenario.classes))
    for owed in _owed(chain, np.array(moves, np.int64)):
        debt = np.maximum(0.0, debt + owed)
    own = np.arange(chain.first_move[worst], chain.first_move[worst + 1])
    real = chain.probs[own] @ _second_order(chain, own, np.broadcast_to(debt, chain.queue.shape))
    if real > B + 1e-9 * (1 + abs(B)):
        reason = f"A state that can start slot {len(moves):,} needs B = {real:.6g}, not {B:.6g}."
        return Proof(claim, False, reason, numbers, paths.along(moves))
    reason = f"B = {needed[worst]:.6g} works. Whether {B:.6g} does depends on U, which is left out."
    return Proof(claim, None, reason, numbers)


def _owed(chain: Chain, moves: IntArray) -> FloatArray:
    arrivals = chain.outcomes.arrivals[chain.outcome[moves]]
    return np.asarray(chain.scenario.table.quota * arrivals - chain.counted(steps.SERVED)[moves])


def _second_order(chain: Chain, moves: IntArray, debts: FloatArray | None) -> FloatArray:
    """L' - L less the two sums, for each move. Without `debts`, the most that any U can give."""
    queue, later = chain.queue[chain.source[moves]], chain.queue[chain.target[moves]]
    net = chain.outcomes.arrivals[chain.outcome[moves]].astype(np.float64)
    net -= chain.counted(steps.SERVED)[moves]
    net -= chain.counted(steps.EXPIRED)[moves]
    terms = (later - queue) * (later + queue) / 2 - queue * net
    owed = _owed(chain, moves)
    if debts is None:
        has_debt = chain.scenario.quota_applies
        return np.asarray((terms + has_debt * owed**2 / 2).sum(axis=1))
    below_zero = np.minimum(0.0, debts[chain.source[moves]] + owed)
    return np.asarray((terms + (owed**2 - below_zero**2) / 2).sum(axis=1))


def prove_quotas(chain: Chain) -> Proof:
    """Every class's long-run delivered share is at least its quota, with probability 1."""
    claim, table = "quotas", chain.scenario.table
    asking = chain.scenario.quota_applies
    if not asking.any():
        return Proof(claim, True, "No class has both a quota and traffic.")
    low, high = least_shares(chain)
    shares = ((low + high) / 2).clip(0.0, 1.0)
    numbers = dict(zip(table.names, shares.tolist(), strict=True))

    def delivered(classes: BoolArray) -> str:
        parts = [
            f"{table.names[c]} gets {shares[c]:.6g} for a quota of {table.quota[c]:.6g}"
            for c in np.flatnonzero(classes)
        ]
        where = ", in the worst recurrent class" if len(chain.classes) > 1 else ""
        return f"{listing(parts)}{where}."

    if chain.truncated:
        return Proof(claim, None, f"{delivered(asking)} {_TRUNCATED}", numbers)
    if (missed := missed_quotas(chain)).any():
        rarely = " It loses a message now and then." if (high >= table.quota)[missed].any() else ""
        return Proof(claim, False, delivered(missed) + rarely, numbers)
    tied = asking & (low < table.quota) & ever_loses(chain)
    if tied.any() and not _debts_are_bounded(chain):
        reason = f"{delivered(tied)} That is too close for the solved chain to tell."
        return Proof(claim, None, reason, numbers)
    return Proof(claim, True, delivered(asking), numbers)


def _debts_are_bounded(chain: Chain) -> bool:
    """A bounded U settles a quota that is met with equality."""
    if chain.debt_limits is None:
        try:
            chain = build_chain(chain.scenario, chain.scheduler, with_debts=True)
        except NoFiniteChain:
            return False
    return not chain.truncated


def prove_fluid_gap(chain: Chain, B: float | None = None, V: float | None = None) -> Proof:
    """J <= J_fluid + B / V, with probability 1.

    Without `B` it gives the least that works. `V` is the scheduler's own unless given, or 1.
    """
    claim, V = "fluid-gap", weight_of(chain.stepper.parameters, V)
    _require_finite(B)
    if V <= 0:
        raise InputError(f"V = {V}: B / V needs a V above 0")
    if (fluid := fluid_bound(chain.scenario).cost) is None:
        return Proof(claim, None, "No scheduler can meet the quotas, so there is no J_fluid.")
    cost, error = max((float(c.means[0]), float(c.errors[0])) for c in chain.classes)
    least = V * (cost - fluid)
    numbers = {"cost": cost, "fluid": fluid, "V": V, "least_B": least}
    found = f"J is {known_digits(cost, error)} and J_fluid is {fluid:.9g}, so at V = {V:.6g}"
    if len(chain.classes) > 1:
        found = f"In the dearest recurrent class {found}"
    if B is None:
        enough = rounded_up(least + V * max(0.0, error - _ROUNDING * cost))
        return _proved(chain, claim, f"{found} it holds with any B from {enough}.", numbers)
    numbers["B"], over = B, cost - fluid - B / V
    if over + error <= _ROUNDING * cost:
        return _proved(chain, claim, f"{found} it holds with B = {B:.6g}.", numbers)
    reason = f"{found} it needs B = {least:.6g}, not {B:.6g}."
    if chain.truncated:
        return Proof(claim, None, f"{reason} {_TRUNCATED}", numbers)
    if over - error > _FLUID_PRECISION * fluid:
        return Proof(claim, False, reason, numbers)
    return Proof(claim, None, f"{found} B = {B:.6g} is too close to tell.", numbers)


def weight_of(parameters: Mapping[str, object], V: float | None) -> float:
    """The given V, or else the scheduler's parameter of that name, or else 1."""
    if V is None:
        return float(own) if isinstance(own := parameters.get("V"), int | float) else 1.0
    if not 0 <= V < np.inf:
        raise InputError(f"V = {V}: give a finite number, 0 or more")
    return float(V)


def _require_finite(B: float | None) -> None:
    if B is not None and not np.isfinite(B):
        raise InputError(f"B = {B}: give a finite number")


def known_digits(cost: float, error: float) -> str:
    """Up to nine digits, but none that the `error` leaves in doubt."""
    if error <= 1e-9 * cost:
        return f"{cost:.9g}"
    digits = int(np.log10(max(cost / error, 1.0)))
    return f"{cost:.{digits}g}" if digits else f"at most {rounded_up(cost + error)}"


def rounded_up(value: float) -> str:
    """To six digits, so that a bound that is copied from a printout still holds."""
    shown = float(f"{value:.6g}")
    if shown < value - _ROUNDING * abs(value):
        shown += 10.0 ** (np.floor(np.log10(abs(value))) - 5)
    return f"{shown:.6g}"
