"""The fluid bound from a key price p >= 0 and quota multipliers y >= 0, in exact arithmetic:

J >= sum_c mean A_c [min(mu + y, min_m (lambda + nu_m + p k_m)) - y (1 - theta)] - p mean G
"""

from fractions import Fraction

from lyapunov_qkd.scenario.model import ClassTable, Scenario
from lyapunov_qkd.trace import Trace
from oracle.checkers import allowed_share, scenario_of, table_for
from oracle.checkers.laws import mean_arrivals, mean_supply
from oracle.results.certificate import Certificate


def prove(certificate: Certificate, subject: Scenario | Trace) -> Fraction:
    scenario = scenario_of(subject)
    table = table_for(certificate, scenario)
    price = Fraction(float(certificate.array("key_price", ())))
    multipliers = map(Fraction, certificate.array("quota_multipliers", (len(table),)))
    bound = -price * mean_supply(scenario).high
    for c, (mean, y) in enumerate(zip(mean_arrivals(scenario), multipliers, strict=True)):
        lost = Fraction(table.drop_weight[c]) + y
        each = min(lost, least_sending_cost(table, c, price)) - y * allowed_share(table, c)
        bound += min(mean.low * each, mean.high * each)
    return bound


def least_sending_cost(table: ClassTable, c: int, price: Fraction) -> Fraction:
    """lambda + min_m (nu_m + p k_m)"""
    modes = [price * int(table.otp_bits[c])]
    if table.aes_bits[c]:
        modes.append(Fraction(table.aes_penalty[c]) + price * int(table.aes_bits[c]))
    return Fraction(table.delay_weight[c]) + min(modes)
