"""The hindsight bound from key prices p(t) >= 0 and quota multipliers y >= 0.

A message of class c that arrives in slot t costs at least b_c(t), the least of: mu + y, if lost;
lambda d + nu_m + k_m p(t + d), if sent in mode m at age d; and lambda (T - 1 - t), if it can still
be waiting when the run ends. Then T J is at least

    sum A_c(t) [b_c(t) - y (1 - theta)] - sum p(t) G(t) - p(0) K(0) - K_max sum (p(t+1) - p(t))^+
"""

import numpy as np

from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.scenario.model import ClassTable, Scenario
from lyapunov_qkd.trace import Trace, make_trace
from oracle.checkers import table_for
from oracle.results.certificate import BadEvidenceError, Certificate, Proof


def message_values(table: ClassTable, c: int, prices: FloatArray, multiplier: float) -> FloatArray:
    """b_c(t) for every slot t."""
    slots, wait, horizon = len(prices), table.delay_weight[c], int(table.horizon[c])
    sent = prices * table.otp_bits[c]
    if table.aes_bits[c] > 0:
        sent = np.minimum(sent, table.aes_penalty[c] + prices * table.aes_bits[c])
    best, ages = np.append(sent[1:] + wait, np.inf), 1
    while ages < min(horizon, slots):  # `best` covers ages 1 to `ages`, which doubles
        step = min(ages, min(horizon, slots) - ages)
        best[:-step] = np.minimum(best[:-step], best[step:] + wait * step)
        ages += step
    best[-ages:] = np.minimum(best[-ages:], wait * np.arange(ages)[::-1])
    return np.asarray(np.minimum(best, table.drop_weight[c] + multiplier))


def key_prices(certificate: Certificate, slots: int) -> FloatArray:
    """p(t): `key_prices[i]` holds for `price_slots[i]` slots."""
    lengths = certificate.array("price_slots", None)
    if lengths.ndim != 1 or (lengths % 1).any() or lengths.sum() != slots:
        raise BadEvidenceError(f"price_slots must be whole numbers that add up to {slots} slots")
    return np.repeat(certificate.array("key_prices", lengths.shape), lengths.astype(np.int64))


def prove(certificate: Certificate, subject: Scenario | Trace) -> Proof:
    if isinstance(subject, Trace):
        trace = subject
    elif certificate.seed is None or certificate.seed < 0:
        raise BadEvidenceError("the certificate names no seed; check it against its own trace")
    else:
        trace = make_trace(subject, certificate.seed)
    table, keys = table_for(certificate, trace.scenario), trace.scenario.keys
    prices = key_prices(certificate, trace.slots)
    multipliers = certificate.array("quota_multipliers", (len(table),))
    if multipliers.any() and certificate.evidence.get("quotas") is not True:
        raise BadEvidenceError("a bound that does not assume the quotas can have no multipliers")
    worth = sum(
        float((trace.arrivals[:, c] * message_values(table, c, prices, multipliers[c])).sum())
        for c in np.flatnonzero(table.drop_weight + multipliers).tolist()
    )
    priced = multipliers * trace.arrivals.sum(axis=0, dtype=np.float64)
    income = float((prices * trace.supply_bits).sum() + prices[0] * keys.start_bits)
    income += keys.capacity_bits * float(np.diff(prices).clip(min=0).sum())
    value, scale = worth - income - priced @ (1 - table.quota), worth + income + priced.sum()
    per = 1 if certificate.claim == "infeasible" else trace.slots
    return Proof(float(value / per), float(scale / per))
