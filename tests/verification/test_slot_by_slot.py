"""The claims that are checked on every slot, window or message of a run."""

from dataclasses import replace

import numpy as np
import pytest

from analysis.verification.claims.delay import counts_by_age
from analysis.verification.claims.drift import drift_plus_penalty
from analysis.verification.claims.timeouts import Windows, constructed_scenarios
from analysis.verification.results import Verdict
from analysis.verification.runner import judge, verify
from analysis.verification.system import Environment, SamplingPlan, SystemUnderTest
from lyapunov_qkd.scenario.loading import load_scenario
from lyapunov_qkd.schedulers.registry import get_scheduler
from lyapunov_qkd.simulation.simulator import simulate
from tests.verification.broken import Idle, IgnoresDebt

BUSY = load_scenario("tiny").override(
    {
        "duration_s": 150,
        "classes.Urgent.deadline_ms": 400,
        "classes.Urgent.arrivals": {"kind": "pmf", "values": [0, 1, 3], "probs": [0.5, 0.3, 0.2]},
        "classes.Bulk.aes_key_bits": 1,
        "classes.Bulk.aes_penalty": 0.5,
        "keys.reserve_bits": 3,
    }
)
POLICIES = "fifo", "dpp", "dpp-literal", "key-aware"


def system_of(policy, scenario=BUSY):
    scheduler = get_scheduler(policy)
    return SystemUnderTest(Environment(scenario, SamplingPlan(2048)), scheduler.name, scheduler)


@pytest.mark.parametrize("policy", POLICIES)
def test_what_is_proved_for_every_scheduler_is_supported(policy):
    found = verify(BUSY, policy, ["drift-bound", "delay-tail", "zero-timeout"], budget_slots=4096)
    assert found.result("drift-bound").verdict is Verdict.SUPPORTED
    assert found.result("delay-tail").verdict is Verdict.SUPPORTED
    repaired = [f for result in found.claims for f in result.findings if f.role == "repaired"]
    assert {f.verdict for f in repaired} == {Verdict.SUPPORTED}


def test_a_run_that_breaks_the_queue_equation_fails_the_drift_bound():
    system = system_of("priority")
    queue = system.history.queue.copy()
    queue[100, 0] += 50
    system.history = replace(system.history, queue=queue)
    result = judge(system, "drift-bound")
    assert result.verdict is Verdict.REFUTED
    assert result.findings[0].numbers["violations"] >= 1


def test_only_dpp_itself_attains_the_least_bound():
    scenario = load_scenario("stationary").override({"duration_s": 300})

    def excess(policy):
        history = simulate(scenario, policy, V=4, sigma=4, record=True).history
        left, right, paid = drift_plus_penalty(history, 4, 4)
        return (left - right)[paid].max()

    assert excess("dpp") == pytest.approx(0, abs=1e-8)
    assert excess(IgnoresDebt) > 1


@pytest.mark.parametrize("length", [1, 3])
@pytest.mark.parametrize("policy", ["dpp-literal", "key-aware"])
def test_the_window_conditions_match_their_formulas(policy, length):
    history = simulate(BUSY, policy, record=True).history
    windows, arrived = Windows.of(history, length), history.trace.arrivals[:, 0]
    store, fresh = history.store_bits, history.trace.supply_bits
    own = history.gauges.get("reserve_bits", 0 * store)
    reserve = np.minimum(store, np.maximum(3, own)).astype(int)
    taken = 3 * history.sent_otp[:, 1] + history.sent_aes[:, 1]
    for t in range(len(store) - length):
        span = range(t, t + length)
        claimed = reserve[t] + sum(fresh[u] + max(0, store[u] - reserve[u]) for u in span)
        waiting, arriving = 2 * history.queue[t, 0], 2 * sum(arrived[u] for u in span)
        assert windows.covered["as written"][t] == (arriving <= claimed)
        assert windows.covered["as meant"][t] == (waiting + arriving <= claimed)
        assert windows.timeout[t] == any(history.expired[u, 0] for u in span)
        # Each bit once: the key at hand in slot u, and what critical messages have had before.
        assert windows.covered["repaired"][t] == all(
            waiting + 2 * arrived[t:u].sum()
            <= store[u] + fresh[u] - taken[u] + 2 * history.served[t:u, 0].sum()
            for u in span
        )


def test_stored_bits_counted_twice_refute_the_proposition_as_meant():
    """Two messages of 2 bits wait, the store has 3, and the paper's supply is 3 + 1 + 1 + 1."""
    scenario = constructed_scenarios(load_scenario("tiny"))[1]
    windows = Windows.of(simulate(scenario, "priority", record=True).history, 4)
    assert 1 in windows.failures("as meant")
    assert not windows.covered["repaired"][1]


def test_a_reserve_that_covers_the_demand_prevents_timeouts():
    scenario = BUSY.override({"keys.reserve_bits": 8, "keys.capacity_bits": 20})
    history = simulate(scenario, "priority", record=True).history
    covered = 0
    for t in range(history.trace.slots - 6):
        demand = 2 * (history.queue[t, 0] + history.trace.arrivals[t : t + 5, 0].sum())
        if demand <= min(history.store_bits[t], 8):
            covered += 1
            assert not history.expired[t : t + 6, 0].any()
    assert covered > 100
    assert history.expired[:, 0].any()


def test_the_repaired_proposition_says_when_the_scheduler_is_at_fault():
    result = judge(system_of(Idle), "zero-timeout")
    assert result.finding("Real run, as meant").verdict is Verdict.REFUTED
    assert "could have paid" in result.finding("Real run, repaired").evidence


@pytest.mark.parametrize("policy", POLICIES)
def test_waits_match_the_simulator_s_own_counts(policy):
    run, waits = simulate(BUSY, policy, record=True), np.arange(1, 7)
    sent = np.append(run.classes["Urgent"].delay_counts, [0, 0])
    waited, sent_late = counts_by_age(run.history, waits)
    assert sent_late.tolist() == sent[::-1].cumsum()[::-1].tolist()
    assert waited.sum() == run.history.queue[:, 0].sum()


def test_lost_messages_refute_the_tail_bound_read_as_time_to_delivery():
    result = judge(system_of("fifo"), "delay-tail")
    assert result.finding("Time to delivery").verdict is Verdict.REFUTED
    assert result.verdict is Verdict.SUPPORTED


def test_queue_lengths_that_miss_waiting_messages_refute_the_tail_bound(monkeypatch):
    from analysis.verification.claims import delay

    monkeypatch.setattr(delay, "counts_by_age", lambda h, w: 5 * counts_by_age(h, w))
    assert judge(system_of("fifo"), "delay-tail").verdict is Verdict.REFUTED


def test_without_critical_traffic_there_is_nothing_to_test():
    scenario = BUSY.override({"classes.Urgent.critical": False})
    for claim in "zero-timeout", "delay-tail":
        assert judge(system_of("fifo", scenario), claim).verdict is Verdict.NOT_APPLICABLE


def test_dpp_minimises_the_bound_in_a_store_above_its_working_store():
    vast = {"keys.capacity_bits": 100_000, "keys.initial_bits": 900, "duration_s": 600}
    run = simulate(load_scenario("tiny").override(vast), "dpp", record=True)
    V, sigma, target_bits = (run.parameters[name] for name in ("V", "sigma", "target_bits"))
    for level, holds in (target_bits, True), (None, False):
        left, right, paid = drift_plus_penalty(run.history, V, sigma, level)
        assert (left <= right + 1e-6)[paid].all() == holds
