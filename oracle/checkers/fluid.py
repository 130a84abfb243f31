"""The fluid bound from a key price p >= 0 and quota multipliers y >= 0, in exact arithmetic:

J >= sum_c mean A_c [min(mu + y, min_m (lambda + nu_m + p k_m)) - y (1 - theta)] - p mean G

On a network each link has a price. Then p k_m is the sum over a route's links, the least is over
every route too, and p mean G is summed over the links.
"""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from lyapunov_qkd.scenario.model import ClassTable, Scenario
from lyapunov_qkd.scenario.trace import Trace
from oracle.checkers import allowed_share, by_link, least_to_send, scenario_of, table_for
from oracle.checkers.laws import mean_arrivals, mean_supply
from oracle.results.certificate import Certificate


def prove(certificate: Certificate, subject: Scenario | Trace) -> Fraction:
    scenario = scenario_of(subject)
    table = table_for(certificate, scenario)
    prices = [Fraction(p) for p in certificate.array("key_price", by_link(scenario)).ravel()]
    multipliers = map(Fraction, certificate.array("quota_multipliers", (len(table),)))
    bound = -Fraction(sum(p * mean_supply(scenario, link).high for link, p in enumerate(prices)))
    for c, (mean, y) in enumerate(zip(mean_arrivals(scenario), multipliers, strict=True)):
        lost = Fraction(table.drop_weight[c]) + y
        sent = least_sending_cost(table, scenario, c, prices)
        each = min(lost, sent) - y * allowed_share(table, c)
        bound += min(mean.low * each, mean.high * each)
    return bound


def least_sending_cost(
    table: ClassTable, scenario: Scenario, c: int, prices: Sequence[Fraction]
) -> Fraction:
    """lambda + min_m (nu_m + p k_m)"""
    (least,) = least_to_send(scenario, c, np.array([prices]).T, Fraction(table.aes_penalty[c]))
    return Fraction(table.delay_weight[c]) + Fraction(least)
