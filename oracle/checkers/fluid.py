"""The fluid bound from a key price p >= 0 and quota multipliers y >= 0:

J >= sum_c A_c [min(mu + y, min_m (lambda + nu_m + p k_m)) - y (1 - theta)] - p G
"""

import numpy as np

from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.scenario.model import ClassTable, Scenario
from lyapunov_qkd.trace import Trace
from oracle.checkers import scenario_of, table_for
from oracle.results.certificate import Certificate, Proof


def message_values(table: ClassTable, key_price: float, multipliers: FloatArray) -> FloatArray:
    """The bracket above: what one more message a slot adds to the bound."""
    with_otp = key_price * table.otp_bits
    with_aes = np.where(table.aes_bits > 0, table.aes_penalty + key_price * table.aes_bits, np.inf)
    sent = table.delay_weight + np.minimum(with_otp, with_aes)
    least = np.minimum(table.drop_weight + multipliers, sent)
    return np.asarray(least - multipliers * (1 - table.quota))


def prove(certificate: Certificate, subject: Scenario | Trace) -> Proof:
    scenario = scenario_of(subject)
    table, arrivals = table_for(certificate, scenario), scenario.mean_arrivals
    key_price = float(certificate.array("key_price", ()))
    multipliers = certificate.array("quota_multipliers", (len(table),))
    income = key_price * scenario.mean_supply_bits
    values = message_values(table, key_price, multipliers)
    scale = arrivals @ (np.abs(values) + multipliers) + income
    return Proof(float(arrivals @ values - income), float(scale))
