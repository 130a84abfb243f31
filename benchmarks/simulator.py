"""The `priority` model in SimPy, a process per message, beside our slot loop."""

from collections import Counter, deque
from collections.abc import Generator
from operator import add, sub
from typing import Any

import simpy

import lyapunov_qkd as lq
from benchmarks.measure import best_seconds, peak_gib, report

Process = Generator[simpy.Event, Any, None]


def simpy_priority(trace: lq.Trace) -> Counter[tuple[str, str]]:
    """Each message waits for its turn or its deadline. Slot t is served at t + 0.25."""
    env, table, network = simpy.Environment(), trace.scenario.table, trace.scenario.network
    queues: list[deque[simpy.Event]] = [deque() for _ in table.names]
    horizons, costs = table.horizon.tolist(), table.otp_bits.tolist()
    routes = [[network.routes[r].links for r in network.routes_of(c)] for c in range(len(table))]
    classes = list(zip(queues, costs, table.critical.tolist(), routes, strict=True))
    counts: Counter[tuple[str, str]] = Counter()

    def message(c: int) -> Process:
        turn = env.event()
        queues[c].append(turn)
        yield turn | env.timeout(horizons[c])
        if not turn.triggered:
            queues[c].remove(turn)
        counts[table.names[c], "served" if turn.triggered else "expired"] += 1

    def serve(budget: list[int], regular: list[int]) -> None:
        for queue, bits, critical, ways in classes:
            for route in ways if queue else ():
                left = min(budget[n] if critical else min(budget[n], regular[n]) for n in route)
                count = min(len(queue), left // bits)
                for _ in range(count):
                    queue.popleft().succeed()
                for n in route:
                    budget[n] -= count * bits
                    regular[n] -= 0 if critical else count * bits
                if not queue:
                    break

    def links() -> Process:
        stores, capacities = network.initial_bits.tolist(), network.capacity_bits.tolist()
        reserves, supply = network.reserve_bits.tolist(), trace.link_supply_bits.tolist()
        for fresh, arrivals in zip(supply, trace.arrivals.tolist(), strict=True):
            yield env.timeout(0.25)
            budget = list(map(add, stores, fresh))
            serve(budget, [max(0, spare) for spare in map(sub, stores, reserves)])
            stores = list(map(min, budget, capacities))
            yield env.timeout(0.25)
            for c, count in enumerate(arrivals):
                for _ in range(count):
                    env.process(message(c))
            yield env.timeout(0.5)

    env.run(until=env.process(links()))
    return counts


def beside_simpy(preset: str, least: float, least_with_trace: float | None) -> None:
    scenario = lq.load_scenario(preset)
    trace = lq.make_trace(scenario)
    run, theirs = lq.simulate(trace, "priority"), simpy_priority(trace)
    for name, ours in run.classes.items():
        if (ours.served, ours.expired) != (theirs[name, "served"], theirs[name, "expired"]):
            raise SystemExit(f"the counts of {name} differ from SimPy's")
    print(f"{preset}: counts equal on {trace.arrivals.sum():,} messages")

    simpy_s = best_seconds(lambda: simpy_priority(trace), repeats=3, warm_up=False)
    loop_s = best_seconds(lambda: lq.simulate(trace, "priority"), repeats=200)
    seeds = iter(range(1000, 2000))  # each is new, so its random draws are never found in memory
    whole_s = best_seconds(lambda: lq.simulate(scenario, "priority", seed=next(seeds)), repeats=100)
    report("SimPy", simpy_s, "s")
    report("simulate, metrics included", 1000 * loop_s, "ms")
    report("SimPy over simulate", simpy_s / loop_s, "x", at_least=least)
    report("SimPy over a new trace and simulate", simpy_s / whole_s, "x", at_least=least_with_trace)


def main() -> None:
    beside_simpy("vpp50", 1000, 800)
    beside_simpy("vpp50-sites", 300, None)
    day = "{'extends': 'vpp50', 'terminals': 500, 'duration_s': 86400}"
    memory = peak_gib(f"import lyapunov_qkd as lq; lq.simulate({day}, 'priority')")
    report("24 hours of 500 terminals", memory, "GiB", at_most=1)
