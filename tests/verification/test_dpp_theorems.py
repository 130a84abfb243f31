"""The multi-slot theorem and the one with a capped debt, against exact values."""

from dataclasses import replace

import numpy as np
import pytest

from analysis.bounds.drift import dpp_constant
from analysis.chains.values import chain_values
from analysis.verification.claims.dpp_theorems import CAPPED
from analysis.verification.constants import frame_slots, multi_slot_constant
from analysis.verification.results import Role, Verdict
from analysis.verification.runner import verify
from analysis.verification.waves import most_shift_bps
from lyapunov_qkd.scenario.trace import draw_supply
from lyapunov_qkd.schedulers.registry import get_scheduler
from lyapunov_qkd.simulation.simulator import simulate
from oracle.fluid.solve import fluid_bound
from tests.verification.known import ample, pmf

ALWAYS = pmf([1], [1])


def on_and_off(slots):
    return {"kind": "sequence", "values": [2] * slots + [0] * slots}


def switching(chance):
    states = [{"values": [2], "probs": [1]}, {"values": [0], "probs": [1]}]
    rows = [[1 - chance, chance], [chance, 1 - chance]]
    return {"kind": "markov", "states": states, "transitions": rows}


def plant(supply):
    """A message of one bit in every slot, and on average one bit for it."""
    changes = {"keys.supply": supply, "keys.capacity_bits": 40, "keys.initial_bits": 40}
    return ample(arrivals=ALWAYS).override(changes)


def constant_of(scenario):
    return multi_slot_constant(scenario, 1.0, frame_slots(scenario), range(4))


def test_the_constant_of_a_cycle_matches_a_sum_by_hand():
    supply = np.array(on_and_off(20)["values"])
    step, still_to_come = np.maximum(1, supply), np.cumsum(supply - 1)
    by_hand = 1 / 2 + (step * (step / 2 + still_to_come)).mean()
    assert constant_of(plant(on_and_off(20))).mean == pytest.approx(by_hand)


@pytest.mark.parametrize("supply", [on_and_off(20), switching(0.05)])
def test_the_multi_slot_bound_holds_where_the_one_slot_bound_fails(supply):
    scenario = plant(supply)
    values = chain_values(scenario, get_scheduler("dpp", V=16, sigma=1))
    needed = 16 * (values.cost - fluid_bound(scenario).cost)
    assert values.short_share == 0
    assert dpp_constant(scenario, 1) < needed < constant_of(scenario).low


def test_a_frame_outlasts_the_memory_and_holds_whole_periods():
    assert frame_slots(plant(switching(0.05))) >= np.log(1e-6) / np.log(0.9)
    assert frame_slots(plant(switching(1))) % 2 == 0
    assert frame_slots(plant(switching(1e-9))) is None


def swinging(period_s, **changes):
    """Two bits a slot for half of each cycle of 4 s, times a sine."""
    stages = {"degraded_start_s": [1, 1], "degraded_length_s": [0, 0], "outage_length_s": [2, 2]}
    supply = {"kind": "regimes", "rate_bps": 20, "cycle_s": 4, "outage_share": 0, "noise": 0}
    return plant(supply | stages | {"swing": 0.9, "swing_period_s": period_s, "drift": 0} | changes)


def test_runs_with_mean_supplies_of_their_own_refute_nothing():
    dpp = get_scheduler("dpp", sigma=1)
    (result,) = verify(swinging(4), dpp, "cost-gap", budget_slots=2**15, V=[64, 4096]).claims
    assert result.verdict is Verdict.NOT_APPLICABLE
    assert "mean of its own" in result.reason


@pytest.mark.parametrize("changes", [{}, {"swing": 0, "drift": 0.5, "drift_period_s": 2}])
def test_the_shift_of_a_runs_mean_supply_matches_its_traces(changes):
    stages = {"degraded_start_s": [0, 1], "degraded_length_s": [0.3, 1], "outage_length_s": [1, 2]}
    scenario = swinging(4, rate_bps=2000, **stages, **changes)
    scenario = scenario.override({"slot_ms": 10, "duration_s": 400})
    still = scenario.override({"keys.supply.swing": 0, "keys.supply.drift": 0})
    added = (draw_supply(scenario, seed) - draw_supply(still, seed) for seed in range(1000, 1100))
    shifts, supply = np.array([bits.sum() / 400 for bits in added]), scenario.keys.supply
    assert shifts.std() * np.sqrt(2) == pytest.approx(most_shift_bps(supply), rel=0.2)


def test_the_constant_covers_a_swing_that_is_slower_than_the_cycle():
    scenario, V = swinging(400), 1024
    large = scenario.override({"keys.capacity_bits": 4 * V, "keys.initial_bits": 3 * V})
    run = simulate(large.override({"duration_s": 8000}), get_scheduler("dpp", V=V, sigma=1))
    of_one_cycle = multi_slot_constant(scenario, 1.0, 40, range(4))
    assert (
        of_one_cycle.high < V * (run.cost - fluid_bound(scenario).cost) < constant_of(scenario).low
    )


def quota_that_binds():
    """Key for 0.6 of the traffic, and a quota that makes the dearer class take most of it."""
    (cheap,) = ample().override({"classes.A.drop_weight": 2}).classes
    dear = cheap.model_copy(update={"name": "B", "drop_weight": 1.0, "quota": 0.75})
    return ample().override({"classes": [cheap, dear], "keys.supply": pmf([0, 1], [0.4, 0.6])})


def test_a_cap_under_the_quotas_price_keeps_the_cost_bound_and_loses_the_debt_bound():
    dpp = get_scheduler("dpp", sigma=1, debt_cap_per_V=0.5)
    claims = "cost-gap", "backlog-scaling"
    cost, backlog = verify(quota_that_binds(), dpp, claims, budget_slots=2048, V=[2, 4, 8]).claims
    assert cost.finding("J - J_fluid <= B / V for dpp").verdict is Verdict.SUPPORTED
    assert cost.finding(CAPPED).verdict is Verdict.NOT_APPLICABLE
    assert "quota of B is missed" in cost.reason
    assert backlog.verdict is Verdict.REFUTED
    assert all(finding.role is not Role.REPAIRED for finding in backlog.findings)


@pytest.fixture(scope="module")
def capped():
    scenario, dpp = quota_that_binds(), get_scheduler("dpp", sigma=1)
    return verify(scenario, dpp, "cost-gap", budget_slots=2**15, V=[2, 4]).claims[0].finding(CAPPED)


def test_the_capped_debt_theorem_is_proved_on_its_chains(capped):
    assert capped.outcome == "supported (proved)"
    low, high = (0.75 - t.found.delivered_share["B"].mean for t in capped.numbers["trials"])
    assert 0 < high < low


def test_each_broken_promise_of_that_theorem_is_refuted(capped):
    trial = capped.numbers["trials"][0]
    cost, short = trial.found.cost, trial.found.short_share.scaled(1, 1e-6)
    changes = {"most_cost": cost.mean - 0.001, "least_cost": cost.mean + 0.001}
    changes |= {"most_shortfall": np.zeros(2)}
    broken = [
        replace(trial, promised=replace(trial.promised, **{k: v})) for k, v in changes.items()
    ]
    broken.append(replace(trial, found=replace(trial.found, short_share=short)))
    assert {each.holds(0.01) for each in broken} == {False}
