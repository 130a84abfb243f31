from dataclasses import replace

import numpy as np
import pytest

from lyapunov_qkd import Trace, simulate
from lyapunov_qkd.errors import InputError
from oracle.exact.iteration import PolicyIteration
from oracle.exact.policy import SolvedPolicy
from oracle.exact.scheduler import ExactOracle
from oracle.exact.solve import exact_bound, solve_mdp
from tests.oracle.shared import (
    AES,
    BINDING,
    CONFLICTING,
    WORKED,
    assert_reproduces,
    markov,
    pmf,
    sequence,
    simulated,
    tiny,
)

LONG = {"duration_s": 10_000}
STICKY = [[0.95, 0.05], [0.1, 0.9]]


@pytest.mark.parametrize(
    "changes",
    [
        *(changes for changes, optimum, _ in WORKED if optimum),
        {"keys.supply": sequence(0, 0, 7), "classes.Urgent.arrivals": sequence(1, 0)} | AES,
        {"keys.supply": markov(STICKY, {2: 0.5, 5: 0.5}, {0: 1})}
        | {"classes.Bulk.arrivals": markov(STICKY, {0: 1}, {2: 1}), "keys.reserve_bits": 3},
        {"keys.supply": pmf({0: 0.5, 4: 0.5}), "classes.Bulk.key_bits": 4}
        | {"keys.capacity_bits": 13, "keys.initial_bits": 0},
    ],
)
def test_simulating_the_policy_reproduces_the_lp(changes):
    scenario = tiny(changes, LONG)
    assert_reproduces(exact_bound(scenario), scenario, ExactOracle)


def test_a_mixture_of_separate_recurrent_classes_is_reproduced():
    """One policy refuses Bulk and keeps the store full. The other spends all the key."""
    scenario = tiny({"keys.capacity_bits": 624, "duration_s": 40_000})
    bound, mdp, mixture = solve_mdp(scenario, 1e-7, None, 10**6, quotas=False)
    columns = [
        PolicyIteration(mdp).minimise(np.array([[0, 0], [0, 0], discard, [0.1, 0.1]]), 1e-7)
        for discard in ([2, 0], [2.1, 3.1])
    ]
    mixture = replace(mixture, columns=columns, weights=[0.3, 0.7])
    bound = replace(bound, cost=mixture.cost, **mixture.by_class())
    policy = SolvedPolicy(scenario, mdp, mixture)
    assert len(policy.regime_share) == 2
    # Filling the store once takes 624 bits, at about 5 a bit, from 400,000 slots.
    assert_reproduces(bound, scenario, ExactOracle().following(policy), edge=624 * 5 / 4e5, runs=5)


def test_a_deterministic_system_shares_its_key_as_the_quota_demands():
    """Key for one message a slot: Bulk gets its quota of 0.25 and Urgent the rest."""
    always = {f"classes.{name}.arrivals": pmf({1: 1}) for name in ("Urgent", "Bulk")}
    scenario = tiny(always, LONG, {"classes.Bulk.key_bits": 2, "keys.supply": pmf({2: 1})})
    bound = exact_bound(scenario)
    assert bound.cost == pytest.approx(0.75 * (0.1 + 2) + 0.25 * (0.05 + 10))
    run = simulate(scenario, ExactOracle)
    assert run.cost == pytest.approx(bound.cost, rel=0.005)
    assert run.classes["Bulk"].served / scenario.slots == pytest.approx(0.25, abs=0.003)


def test_with_a_hidden_phase_the_bound_is_a_lower_one_and_the_filter_still_helps():
    supply = markov(STICKY, {0: 0.3, 5: 0.7}, {0: 0.9, 5: 0.1})
    scenario = tiny(LONG, {"keys.supply": supply})
    cost, _ = simulated(scenario, ExactOracle)
    assert exact_bound(scenario).cost < cost.high
    assert cost.high < simulated(scenario, "priority")[0].low


def test_a_policy_spends_key_that_its_own_cycle_never_brings():
    scenario = tiny({"keys.supply": sequence(0, 0, 6), "duration_s": 1_000})
    scheduler = ExactOracle().following(ExactOracle().policy_for(scenario))
    richer = scenario.override({"keys.supply": sequence(0, 1, 7)})
    best = simulate(richer, ExactOracle).cost
    assert 0.98 * best < simulate(richer, scheduler).cost < simulate(scenario, scheduler).cost


def test_draws_follow_their_seed():
    scenario = tiny(BINDING)
    costs = [simulate(scenario, ExactOracle, draw_seed=seed).cost for seed in (0, 0, 1)]
    assert costs[0] == costs[1] != costs[2]


def test_infeasible_quotas_are_refused_unless_switched_off():
    scenario = tiny(CONFLICTING, LONG)
    with pytest.raises(InputError, match=r"Urgent \(97%\) and Bulk \(72%\).*quotas to false"):
        simulate(scenario, ExactOracle)
    assert_reproduces(exact_bound(scenario, quotas=False), scenario, ExactOracle, quotas=False)


@pytest.mark.parametrize(("arrivals", "bits"), [(2, 2), (1, 3)])
def test_a_trace_that_the_processes_cannot_give_is_refused(arrivals, bits):
    trace = Trace.from_arrays("tiny", np.full((5, 2), arrivals), np.full(5, bits))
    with pytest.raises(InputError, match="cannot give"):
        simulate(trace, ExactOracle)
