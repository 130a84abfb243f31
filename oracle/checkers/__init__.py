"""One module per kind of bound, each with `prove(certificate, subject) -> Fraction`.

That number is never above the exact value of the kind's formula. A checker reads the scenario, the
trace and the certificate, and imports nothing else from `oracle`: it has its own formulas, its own
numbering of states and its own transitions.
"""

from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction

import numpy as np

from lyapunov_qkd.scenario.model import ClassTable, Scenario, as_written
from lyapunov_qkd.scenario.network import Network
from lyapunov_qkd.scenario.trace import Trace
from oracle.results.certificate import Certificate


def scenario_of(subject: Scenario | Trace) -> Scenario:
    return subject.scenario if isinstance(subject, Trace) else subject


def table_for(certificate: Certificate, scenario: Scenario) -> ClassTable:
    """The classes, with their costs unless the claim is one of infeasibility."""
    table = scenario.table
    if certificate.claim != "infeasible":
        return table
    free = np.zeros(len(table))
    return replace(table, delay_weight=free, drop_weight=free, aes_penalty=free)


def allowed_share(table: ClassTable, c: int) -> Fraction:
    """1 - theta, with the quota as the decimal that was written."""
    return 1 - as_written(table.quota[c])


def by_link(scenario: Scenario) -> tuple[int, ...]:
    """The shape of one price for each link. A single link's price is a plain number."""
    return (len(scenario.stores),) if scenario.is_network else ()


def ways_to_send(
    table: ClassTable, network: Network, c: int
) -> Iterator[tuple[float, list[tuple[int, int]]]]:
    """For each route and mode of class c: the penalty, and each hop's link and bits."""
    modes = [(0.0, network.hop_otp_bits)]
    if table.aes_bits[c] > 0:
        modes.append((float(table.aes_penalty[c]), network.hop_aes_bits))
    for route in network.routes_of(c):
        hops = range(network.first_hop[route], network.first_hop[route + 1])
        for penalty, bits in modes:
            yield penalty, [(int(network.hop_link[hop]), int(bits[hop])) for hop in hops]
