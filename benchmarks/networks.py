"""Bounds and `dpp` on random meshes of up to 100 links, against answers that list no routes."""

from typing import Any

import networkx as nx
import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from benchmarks.measure import report
from lyapunov_qkd import Scenario, load_scenario, simulate
from oracle import average_condition, fluid_bound, hindsight_bound

KEY_BITS = 10


def mesh(nodes: int, links: int, seed: int) -> Any:
    """A connected graph. Each link has a `capacity` in bit/s."""
    rng = np.random.default_rng(seed)
    while not nx.is_connected(graph := nx.gnm_random_graph(nodes, links, int(rng.integers(2**31)))):
        pass
    for ends in graph.edges:
        graph.edges[ends]["capacity"] = 100 * int(rng.integers(1, 50))
    return graph


def scenario_on(graph: Any, flows: list[dict[str, Any]], slots: int, stored: int = 0) -> Scenario:
    """Slots of a second, and stores that start empty and hold `stored` seconds of key."""
    links = [
        {"between": [f"n{a}", f"n{b}"], "capacity_bits": stored * rate, "initial_bits": 0}
        | {"supply": {"kind": "constant", "rate_bps": rate}}
        for a, b, rate in graph.edges(data="capacity")
    ]
    return load_scenario({"slot_ms": 1000, "duration_s": slots, "links": links, "classes": flows})


def flow(a: Any, b: Any, per_s: int, **more: Any) -> dict[str, Any]:
    spec = {"name": f"{a} to {b}", "between": [f"n{a}", f"n{b}"], "key_bits": KEY_BITS}
    spec |= {"deadline_ms": 1000, "delay_weight": 0, "drop_weight": 1, "critical": True}
    return spec | {"arrivals": {"kind": "sequence", "values": [per_s]}} | more


def random_flows(graph: Any, count: int, seed: int) -> list[dict[str, Any]]:
    rng = np.random.default_rng(seed)
    pairs = (rng.choice(len(graph), 2, replace=False) for _ in range(count))
    return [
        flow(a, b, int(rng.integers(300, 1500)), name=f"F{n}", drop_weight=rng.uniform(1, 5))
        for n, (a, b) in enumerate(pairs)
    ]


def edge_lp(scenario: Scenario) -> float:
    """The fluid LP with no quota or AES: a flow for each class on each link in each direction."""
    network, table, arrivals = scenario.first_network, scenario.table, scenario.mean_arrivals
    nodes, links = np.array(network.nodes), len(network)
    tails, heads = (nodes[:, None] == side for side in np.array(network.ends).T)
    outflow = np.hstack([1 * tails - heads, 1 * heads - tails])
    balances, uses, costs, limits = [], [], [], []
    for c, spec in enumerate(scenario.classes):
        start, stop = scenario.ends_of(spec)
        balances.append(np.column_stack([outflow, 1 * (nodes == stop) - (nodes == start)]))
        sizes = np.array([keys.key_size_bits or 1 for keys in scenario.stores])
        bits = np.diag(np.ceil(spec.key_bits / sizes) * sizes)
        uses.append(np.hstack([bits, bits, np.zeros((links, 1))]))
        costs += [0] * 2 * links + [spec.delay_weight - spec.drop_weight]
        limits += [(0, None)] * 2 * links + [(0, arrivals[c])]
    balance = sparse.block_diag(balances)
    rows = np.hstack(uses), scenario.mean_link_bits, balance, np.zeros(balance.shape[0])
    return float(linprog(costs, *rows, limits).fun + arrivals @ table.drop_weight)


def one_flow(graph: Any, a: Any, b: Any, slots: int = 3000) -> tuple[float, float]:
    """The feasible rate, and what `dpp` carries when offered it, over the maximum flow."""
    most = int(nx.maximum_flow_value(graph, a, b)) // KEY_BITS
    scenario = scenario_on(graph, [flow(a, b, most, quota=0.5)], slots, stored=20)
    sent = simulate(scenario, "dpp", record=True).history.sent_otp
    return average_condition(scenario).otp.cover / 2, float(sent[slots // 2 :].mean()) / most


def several_flows(scenario: Scenario) -> tuple[float, float]:
    """Both bounds over the LP on edges. With no stores, each slot but the first is that LP."""
    plain, slots = edge_lp(scenario), scenario.slots
    by_slot = hindsight_bound(scenario, tolerance=0).cost * slots / (slots - 1)
    return fluid_bound(scenario).cost / plain, by_slot / plain


def main() -> None:
    for nodes, links in (10, 20), (25, 50), (30, 100), (60, 100):
        ratios = []
        for seed in range(3):
            graph = mesh(nodes, links, seed)
            busiest = sorted(graph, key=graph.degree)[-2:]
            scenario = scenario_on(graph, random_flows(graph, 6, seed), 4)
            ratios.append([*one_flow(graph, *busiest), *several_flows(scenario)])
        feasible, short, fluid, hindsight = 100 * np.abs(np.array(ratios) - 1).max(axis=0)
        name = f"{nodes} nodes, {links} links"
        report(f"{name}, feasible rate off the maximum flow", feasible, "%", at_most=1e-6)
        report(f"{name}, dpp below the maximum flow", short, "%", at_most=2)
        report(f"{name}, fluid bound off the LP on edges", fluid, "%", at_most=1e-5)
        report(f"{name}, hindsight bound off the LP on edges", hindsight, "%", at_most=1e-5)


if __name__ == "__main__":
    main()
