"""Mean traffic over every route: LPs that gain routes at their own prices until none helps.

This is column generation. A row for each class asks that its messages be settled, and a row for
each link holds its key within its supply. Solvers' tolerances are absolute, so all are shares.
"""

from collections.abc import Iterator

import highspy
import numpy as np

from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.errors import SolverError
from lyapunov_qkd.scenario.class_table import ClassTable
from lyapunov_qkd.scenario.network import Network
from lyapunov_qkd.scenario.paths import cheapest_route, key_costs
from lyapunov_qkd.scenario.routes import Route, RoutesByClass

_NEGLIGIBLE = 1e-10
_QUOTA_OVER_WORTH = 1e4  # what a bit of a missed quota costs, over the most that a bit saves
_MOST_LISTS = 256
_lists: dict[object, RoutesByClass] = {}


class Flows:
    """`costs[class, mode]` is that of sending a class's `messages`; infinite without the mode."""

    def __init__(
        self, network: Network, messages: FloatArray, costs: FloatArray, unit_bits: FloatArray
    ) -> None:
        self.network, self.messages, self.costs = network, messages, costs
        self.unit_bits, self.solver = unit_bits, highspy.Highs()
        self.columns: dict[tuple[int, bool, Route], int] = {}
        self.solver.silent()
        for side in ("primal", "dual"):
            self.solver.setOptionValue(f"{side}_feasibility_tolerance", _NEGLIGIBLE)
        least = np.append(np.full(len(network), -np.inf), np.sign(messages))
        self.solver.addRows(len(least), least, np.full(len(least), np.inf), 0, [], [], [])
        self.ways = [(c, bool(aes)) for c, aes in np.argwhere(np.isfinite(costs)) if messages[c]]
        self.commodities = [network.commodity(*way) for way in self.ways]
        self.way_bits = np.array([network.link_bits(*way).max() for way in self.ways])
        for c, aes in self.ways:
            for route in network.by_class[c]:
                self._add_route(c, aes, route)

    def add(self, cost: float, most: float, rows: list[int], entries: list[float]) -> int:
        self.solver.addCol(cost, 0.0, most, len(rows), rows, entries)
        return int(self.solver.getNumCol()) - 1

    def _add_route(self, c: int, aes: bool, route: Route) -> None:
        loads = self.messages[c] * self.network.link_bits(c, aes) / self.unit_bits
        rows, entries = [*route.links, len(loads) + c], [*loads[list(route.links)], 1.0]
        self.columns[c, aes, route] = self.add(self.costs[c, int(aes)], np.inf, rows, entries)

    def least_key_costs(self, prices: FloatArray) -> FloatArray:
        """`key_costs` of each of the `ways`, with one search for each commodity."""
        examples = dict(zip(self.commodities, enumerate(self.ways), strict=True))
        per_bit = {
            commodity: key_costs(self.network, c, aes, prices) / self.way_bits[n]
            for commodity, (n, (c, aes)) in examples.items()
        }
        return np.asarray(self.way_bits * [per_bit[commodity] for commodity in self.commodities])

    def solve(self, supply_bits: FloatArray) -> FloatArray:
        """Optimal prices by link."""
        for link, share in enumerate(supply_bits / self.unit_bits):
            self.solver.changeRowBounds(link, -np.inf, share)
        while True:
            self.solver.run()
            if (status := self.solver.getModelStatus()) != highspy.HighsModelStatus.kOptimal:
                raise SolverError(f"HiGHS could not route the mean traffic: {status.name}")
            by_row = np.array(self.solver.getSolution().row_dual)
            duals, values = np.split(by_row, [len(supply_bits)])
            prices = np.where(-duals > 1e-13 * np.abs(duals).max(), -duals, 0.0) / self.unit_bits
            known = len(self.columns)
            for (c, aes), key in zip(self.ways, self.least_key_costs(prices), strict=True):
                if self.costs[c, int(aes)] + self.messages[c] * key < values[c] * (1 - _NEGLIGIBLE):
                    route = cheapest_route(self.network, c, aes, prices)
                    if (c, aes, route) not in self.columns:
                        self._add_route(c, aes, route)
            if len(self.columns) == known:
                return np.asarray(prices)

    def used(self) -> set[tuple[int, Route]]:
        """The classes and routes that carry something in the last solution."""
        shares = self.solver.getSolution().col_value
        return {(c, route) for (c, _, route), n in self.columns.items() if shares[n] > 0}


def concurrent_flow(
    network: Network, messages: FloatArray, supply_bits: FloatArray, cheapest: bool
) -> Flows:
    """The LP for the greatest multiple of all `messages`, scaled for about this supply."""
    by_aes = np.array([cheapest and aes > 0 for _, aes in network.message_bits])
    unit_bits = _units(supply_bits)
    heaviest = 0.0
    for c, aes in enumerate(by_aes):
        lightest = cheapest_route(network, c, aes, 1 / unit_bits)
        loads = messages[c] * network.link_bits(c, aes) / unit_bits
        heaviest = max(heaviest, loads[list(lightest.links)].sum())
    costs = np.where(np.column_stack([~by_aes, by_aes]), 0.0, np.inf)
    flows = Flows(network, messages / heaviest, costs, unit_bits)
    rows = (len(network) + np.flatnonzero(messages)).tolist()
    for row in rows:
        flows.solver.changeRowBounds(row, 0.0, np.inf)
    flows.add(-1.0, np.inf, rows, [-1.0] * len(rows))
    return flows


def listed_routes(
    network: Network, table: ClassTable, arrivals: FloatArray, supply_bits: FloatArray
) -> RoutesByClass:
    """The routes of `network` and those that mean rates call for, shared by the same two nodes."""
    rates = arrivals, supply_bits, table.quota, table.delay_weight, table.aes_penalty
    key = network.ends, network.key_size_bits, network.message_bits, network.by_class
    if (problem := (*key, np.hstack([*rates, table.drop_weight]).tobytes())) not in _lists:
        network = network.with_more(_detours(network))
        needed = table.quota * arrivals if table.quota @ arrivals else arrivals
        for cheapest in {False, bool(table.aes_bits.any())} if needed.any() else ():
            flows = concurrent_flow(network, needed, supply_bits, cheapest)
            flows.solve(supply_bits)
            network = network.with_more(flows.used())
        if len(_lists) >= _MOST_LISTS:
            _lists.clear()
        used = _of_fluid_optima(network, table, arrivals, supply_bits)
        _lists[problem] = network.with_more(used).by_class
    return _lists[problem]


def _detours(network: Network) -> Iterator[tuple[int, Route]]:
    """A way round each link that all of a class's routes cross, whether or not it has traffic."""
    for c, routes in enumerate(network.by_class):
        for link in set.intersection(*(set(route.links) for route in routes)):
            yield c, cheapest_route(network, c, False, 1.0 * (np.arange(len(network)) == link))


def _of_fluid_optima(
    network: Network, table: ClassTable, arrivals: FloatArray, supply_bits: FloatArray
) -> set[tuple[int, Route]]:
    """The routes of the fluid LP: as it is, without each link in turn, and without the quotas."""
    delay, penalty, drop = table.delay_weight, table.aes_penalty, table.drop_weight
    bits = table.cheapest_bits
    size = arrivals / (arrivals @ (delay + penalty + drop) or 1.0)
    costs = np.column_stack([size * delay, size * (delay + penalty)])
    costs[table.aes_bits == 0, 1] = np.inf
    flows = Flows(network, arrivals, costs, _units(supply_bits))
    missed = drop + _QUOTA_OVER_WORTH * bits * (((delay + penalty + drop) / bits).max() or 1.0)
    allowed = []
    for c, row in enumerate(range(len(network), len(network) + len(size))):
        allowed.append(flows.add(size[c] * drop[c], 1 - table.quota[c], [row], [1.0]))
        flows.add(size[c] * missed[c], np.inf, [row], [1.0])
    flows.solve(supply_bits)
    used = flows.used()
    for link in sorted({link for _, route in used for link in route.links}):
        flows.solve(supply_bits * (np.arange(len(network)) != link))
        used |= flows.used()
    for column in allowed:
        flows.solver.changeColBounds(column, 0.0, np.inf)
    flows.solve(supply_bits)
    return used | flows.used()


def _units(supply_bits: FloatArray) -> FloatArray:
    return np.where(supply_bits > 0, supply_bits, supply_bits.max() or 1.0)
