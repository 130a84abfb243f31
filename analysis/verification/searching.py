"""Looking through small random scenarios for a counterexample, and shrinking it.

Trying many scenarios multiplies the chance that noise refutes one. So the search uses seeds of
its own, and what it finds counts only if the usual test refutes it again on fresh seeds.
"""

import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from analysis.bounds.drift import pad_bits_by_link
from analysis.verification import runner
from analysis.verification.loads import at_load
from analysis.verification.results import ClaimResult, Search, Verdict
from analysis.verification.system import LEAST_BUDGET_SLOTS, Environment, SystemUnderTest
from lyapunov_qkd.display.progress import steps
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.scenario.loading import ScenarioLike, load_scenario
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.scenario.stochastic import Pmf
from lyapunov_qkd.simulation.paired import Policies, labelled
from lyapunov_qkd.simulation.seeds import FIRST_CHOOSING_SEED, choosing_seeds

_SHORTENING = 64  # of the budget, while searching
_MOST_SHRINKING_TESTS = 40


def search(
    start: ScenarioLike | None = None,
    policies: Policies | None = None,
    claims: str | Iterable[str] | None = None,
    *,
    tries: int = 12,
    out: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Search:
    """Seek a small counterexample to each claim for each scheduler, trying `start` first.

    `tries` is the number of random scenarios. The other keywords are those of `verify`.
    """
    if tries < 1:
        raise InputError(f"tries = {tries}: give at least 1")
    given = None if start is None else load_scenario(start)
    schedulers = labelled(policies or runner.usual_policies(given))
    names = runner.claim_names(claims)
    thorough = runner.plan_for(schedulers, **options)
    quick = replace(
        thorough,
        budget_slots=max(LEAST_BUDGET_SLOTS, thorough.budget_slots // _SHORTENING),
        first_seed=choosing_seeds(len(thorough.seeds), judged_on=thorough.seeds).start,
        variants=False,
    )
    rng = np.random.default_rng(FIRST_CHOOSING_SEED + thorough.first_seed)
    candidates = [] if given is None else [given]
    candidates += [random_scenario(rng) for _ in range(tries)]
    environments = [Environment(candidate, quick) for candidate in candidates]

    def refutation(claim: str, label: str, environment: Environment) -> ClaimResult | None:
        result = runner.judge(SystemUnderTest(environment, label, schedulers[label]), claim)
        return result if result.verdict is Verdict.REFUTED else None

    def pursue(claim: str, label: str) -> ClaimResult | None:
        """Confirms one find at most, so that the level holds for the search as a whole."""
        refute = partial(refutation, claim, label)
        if (first := next(filter(refute, steps(environments, "Scenario")), None)) is None:
            return None
        small = _shrunk(first.scenario, lambda simpler: refute(Environment(simpler, quick)))
        return refute(Environment(small.override({"name": f"against {claim}"}), thorough))

    def compute() -> Search:
        pairs = [(claim, label) for label in schedulers for claim in names]
        found = {pair: pursue(*pair) for pair in steps(pairs, "Searching")}
        effort = thorough.level, thorough.budget_slots, thorough.seeds, len(candidates)
        withstood = tuple(pair for pair, result in found.items() if result is None)
        return Search(tuple(filter(None, found.values())), *effort, withstood)

    return runner.reported(compute, out, given)


def _shrunk(scenario: Scenario, refute: Callable[[Scenario], ClaimResult | None]) -> Scenario:
    """Take each simplification that keeps the refutation, until none does."""
    tests, failed = 0, set()
    while True:
        for move, simpler in simplifications(scenario):
            if move in failed:
                continue
            if (tests := tests + 1) > _MOST_SHRINKING_TESTS:
                return scenario
            if refute(simpler):
                scenario = simpler
                break
            failed.add(move)
        else:
            return scenario


def random_scenario(rng: np.random.Generator) -> Scenario:
    """Two i.i.d. classes, short of key for all their traffic but not for their quotas."""

    def one_of(*choices: float) -> Any:
        return choices[rng.integers(len(choices))]

    def message_class(name: str, critical: bool) -> dict[str, Any]:
        busy = one_of(0.25, 0.5, 0.75)
        return {
            "name": name,
            "critical": critical,
            "deadline_ms": one_of(100, 200, 300),
            "key_bits": one_of(1, 2, 3),
            "delay_weight": one_of(0, 0.05, 0.1),
            "drop_weight": one_of(1, 2, 5, 10),
            "quota": one_of(0, 0.25, 0.5, 0.75),
            "arrivals": {"kind": "pmf", "values": [0, 1], "probs": [1 - busy, busy]},
        }

    classes = [message_class("A", critical=True), message_class("B", critical=False)]
    demand_bits = sum(c["key_bits"] * c["arrivals"]["probs"][1] for c in classes)
    burst_bits = int(np.ceil(demand_bits)) + one_of(1, 2)
    flowing = round(one_of(0.7, 0.8, 0.9) * demand_bits / burst_bits, 2)
    supply = {"kind": "pmf", "values": [0, burst_bits], "probs": [round(1 - flowing, 2), flowing]}
    keys = {"capacity_bits": one_of(6, 8, 12), "supply": supply}
    drawn = load_scenario({"name": "random", "duration_s": 3600, "classes": classes, "keys": keys})
    return at_load(drawn, one_of(0.5, 0.7, 0.8, 0.9))


def simplifications(scenario: Scenario) -> Iterator[tuple[str, Scenario]]:
    """Scenarios that are one step simpler, the largest steps first, each with its step's name."""
    for move, changes in _simpler_values(scenario):
        try:
            simpler = scenario.override(changes)
        except InputError:  # such as a reserve that no longer fits the store
            continue
        # A store too small for two messages would refute much, and convince no one.
        shrunk = simpler.network.capacity_bits < scenario.network.capacity_bits
        cramped = simpler.network.capacity_bits < 2 * pad_bits_by_link(simpler).max(axis=0)
        if simpler != scenario and not (shrunk & cramped).any():
            yield move, simpler


def _simpler_values(scenario: Scenario) -> Iterator[tuple[str, dict[str, Any]]]:
    for gone in scenario.classes:
        yield f"without {gone.name}", {"classes": [c for c in scenario.classes if c is not gone]}
    yield "no grid", {"grid": None}
    for path, keys in zip(scenario.link_paths, scenario.stores, strict=True):
        yield f"{path} no reserve", {f"{path}.reserve_bits": 0}
        yield f"{path} no whole keys", {f"{path}.key_size_bits": None}
        for move, bits in ("half", keys.capacity_bits // 2), ("less", keys.capacity_bits - 1):
            yield f"{path} {move}", {f"{path}.capacity_bits": bits, f"{path}.initial_bits": None}
    for c, otp_bits in zip(scenario.classes, scenario.table.otp_bits.tolist(), strict=True):
        simpler: dict[str, Any] = {
            "aes_key_bits": None,
            "quota": 0,
            "delay_weight": 0,
            "deadline_ms": max(1, scenario.horizon_of(c) // 2) * scenario.slot_ms,
            "key_bits": max(1, min(c.key_bits, otp_bits // 2)),
            "drop_weight": 1,
        }
        if isinstance(c.arrivals, Pmf):
            simpler["arrivals"] = {"kind": "pmf", "values": [1], "probs": [1]}
        for key, value in simpler.items():
            yield f"{c.name} {key}", {f"classes.{c.name}.{key}": value}
