"""The static bound from quota multipliers y >= 0.

Sending a message is worth mu + y - lambda - nu_m. With W(w) the greatest worth of whole messages
that state w's G pays for, every static randomized policy that meets the quotas has

    J >= sum_c mean A_c (mu + y theta) - E W(w).

W is a knapsack, solved here for every listed state. Evidence that has a `key_price` p >= 0 needs
no list: if no slot's key pays for more than the share f_c of its arrivals, then

    E W <= p mean G + sum_c f_c mean A_c max(0, max_m (worth - p k_m)).

This bounds static policies only. It says nothing of a scheduler that uses the store.
"""

import numpy as np

from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.scenario.model import ClassTable, Scenario
from lyapunov_qkd.trace import Trace
from oracle.checkers import scenario_of, table_for
from oracle.results.certificate import BadEvidenceError, Certificate, Proof
from oracle.states.slot_states import SlotStates, key_unit_bits, listed_states, most_payable_shares

_MOST_BUDGETS = 50_000_000


def prove(certificate: Certificate, subject: Scenario | Trace) -> Proof:
    scenario = scenario_of(subject)
    table, arrivals = table_for(certificate, scenario), scenario.mean_arrivals
    multipliers = certificate.array("quota_multipliers", (len(table),))
    with_otp = table.drop_weight + multipliers - table.delay_weight
    worth = np.array([with_otp, np.where(table.aes_bits > 0, with_otp - table.aes_penalty, 0.0)])
    if "key_price" in certificate.evidence:
        price = float(certificate.array("key_price", ()))
        net = (worth - price * np.array([table.otp_bits, table.aes_bits])).max(axis=0).clip(min=0)
        sent = price * scenario.mean_supply_bits + most_payable_shares(scenario) * arrivals @ net
    elif (states := listed_states(scenario)) is not None:
        sent = states.probs @ _greatest_worth(table, worth, states)
    else:
        raise BadEvidenceError("the states cannot be listed, so the evidence needs a key_price")
    unsent = arrivals @ (table.drop_weight + multipliers * table.quota)
    return Proof(float(unsent - sent), float(unsent + sent))


def _greatest_worth(table: ClassTable, worth: FloatArray, states: SlotStates) -> FloatArray:
    """Take the messages one by one; `best[b]` is the most that b units of key can buy."""
    unit = key_unit_bits(table)
    units = np.array([table.otp_bits, table.aes_bits]) // unit
    budgets = np.minimum(states.supply_bits // unit, states.arrivals @ units.max(axis=0))
    if budgets.max() > _MOST_BUDGETS:
        raise BadEvidenceError("the scenario's knapsacks are too large to check")
    greatest = np.empty(len(states))
    changes = np.flatnonzero(np.diff(states.arrivals, axis=0).any(axis=1)) + 1
    for same in np.split(np.arange(len(states)), changes):
        best = np.zeros(budgets[same].max() + 1)
        for c, count in enumerate(states.arrivals[same[0]]):
            modes = [(k, w) for k, w in zip(units[:, c], worth[:, c], strict=True) if w > 0]
            for _ in range(min(count, max((len(best) // k for k, _ in modes), default=0))):
                without = best.copy()
                for k, w in modes:
                    np.maximum(best[k:], without[:-k] + w, out=best[k:])
        greatest[same] = best[budgets[same]]
    return greatest
