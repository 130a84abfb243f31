"""One module per kind of bound, each with `prove(certificate, subject) -> Fraction`.

That number is never above the exact value of the kind's formula. A checker reads the scenario, the
trace and the certificate, and imports nothing else from `oracle`: it has its own formulas, its own
numbering of states and its own transitions.
"""

from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lyapunov_qkd.scenario.model import ClassTable, Scenario, as_written
from lyapunov_qkd.scenario.routes import routes_between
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


def least_to_send(
    scenario: Scenario, c: int, prices: NDArray[Any], penalty: float | Fraction
) -> NDArray[Any]:
    """By time, min_m (nu_m + p k_m) on the best route, from prices by [link, time].

    It takes only sums and minima, so fractions stay exact.
    """
    spec = scenario.classes[c]
    least = _least_key_cost(scenario, c, prices, spec.key_bits)
    if aes_bits := scenario.aes_bits_of(spec):
        least = np.minimum(least, penalty + _least_key_cost(scenario, c, prices, aes_bits))
    return least


def _least_key_cost(scenario: Scenario, c: int, prices: NDArray[Any], bits: int) -> NDArray[Any]:
    """Each node holds the least cost of reaching it, and passes any gain on to its neighbours."""
    sizes = (keys.key_size_bits or 1 for keys in scenario.stores)
    costs = [price * (bits + -bits % size) for price, size in zip(prices, sizes, strict=True)]
    if len(costs) == 1:
        return np.asarray(costs[0])
    links = tuple(link.between for link in scenario.links or ())
    start, stop = scenario.ends_of(scenario.classes[c])
    if scenario.max_routes:
        routes = routes_between(links, (start, stop), scenario.max_routes)
        return np.asarray(np.min([sum(costs[n] for n in route.links) for route in routes], axis=0))
    least, gained = {start: 0 * costs[0]}, {start}
    while gained:
        passing, gained = gained, set()
        for ends, cost in zip(links, costs, strict=True):
            for near, far in ends, ends[::-1]:
                if near in passing:
                    reached = least[near] + cost
                    if far not in least or (reached < least[far]).any():
                        least[far] = np.minimum(least.get(far, reached), reached)
                        gained.add(far)
    return np.asarray(least[stop])
