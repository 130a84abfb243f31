"""Driving a scheduler from one's own loop."""

import numpy as np
import pandas as pd
import pytest

from lyapunov_qkd import (
    IllegalDecisionError,
    InputError,
    Scheduler,
    load_scenario,
    make_trace,
    simulate,
)
from lyapunov_qkd.simulation.online import OnlineScheduler


def test_two_slots_by_hand():
    online = OnlineScheduler("tiny", "priority")
    assert online.send(2).spent_bits == 0
    assert online.admit({"Urgent": 5}).tolist() == [0, 0]
    decision = online.step(1, pd.Series({"Bulk": 2, "Urgent": 0}))
    assert (decision.slot, decision.spent_bits, online.store_bits) == (1, 8, 1)
    assert (decision.sent_otp.tolist(), decision.expired.tolist()) == ([4, 0], [1, 0])
    assert online.queue.tolist() == [0, 2]
    assert online.metrics().classes["Urgent"].expired == 1


@pytest.mark.parametrize("name", ["dpp", "priority-aes", "quota-first", "key-aware"])
def test_a_loop_that_outlasts_its_scenario_saves_key_as_a_long_run_does(name):
    trace, costs = make_trace(load_scenario("vpp50").override({"duration_s": 100})), []
    for duration_s in 0.1, 7200:
        online = OnlineScheduler({"extends": "vpp50", "duration_s": duration_s}, name)
        for arrivals in trace.arrivals:
            online.step(0, arrivals)
        costs.append(online.metrics().cost)
    assert costs[0] == costs[1]


def test_there_is_no_last_slot():
    online = OnlineScheduler(load_scenario("tiny").override({"duration_s": 0.3}), "key-aware")
    for _ in range(50):
        online.step(5, [1, 0])
    assert online.metrics().classes["Urgent"].served == 49
    assert online.gauges["downsampling"] >= 1


@pytest.mark.parametrize("fresh_bits", [-1, 0.5, np.nan, np.inf, "3", None, True, 2**60])
def test_bad_key_changes_nothing(fresh_bits):
    online = OnlineScheduler("tiny", "priority")
    with pytest.raises(InputError, match="fresh_bits"):
        online.step(fresh_bits, [0, 0])
    assert online.step(np.int64(1), np.array([1.0, 0.0])).slot == 0


@pytest.mark.parametrize("arrivals", [[1], 1, "12", [1, -1], [0.5, 0], {"Urgnt": 1}, [[1], [1]]])
def test_bad_arrivals_change_nothing(arrivals):
    online = OnlineScheduler("tiny", "priority")
    with pytest.raises(InputError):
        online.step(1, arrivals)
    assert (online.step(1, (0, 0)).slot, online.store_bits) == (0, 7)


def test_calls_out_of_order_are_named():
    online = OnlineScheduler("tiny", "priority")
    with pytest.raises(InputError, match="call `send` next"):
        online.admit([0, 0])
    online.send(0)
    with pytest.raises(InputError, match="call `admit` next"):
        online.send(0)
    with pytest.raises(InputError, match="whole slots"):
        online.metrics()


def test_a_failed_scheduler_does_not_go_on():
    class Greedy(Scheduler):
        def send(self, slot):
            slot.send_otp[0] = 1

    online = OnlineScheduler("tiny", Greedy)
    with pytest.raises(IllegalDecisionError, match="slot 0, class Urgent"):
        online.send(0)
    with pytest.raises(InputError, match="cannot go on"):
        online.admit([0, 0])


def test_foreknowledge_needs_the_trace():
    with pytest.raises(InputError, match="looks ahead"):
        OnlineScheduler("vpp50", "key-aware-foreknowledge")


def test_the_key_managers_level_replaces_ours():
    online = OnlineScheduler("tiny", "priority")
    online.step(0, {"Urgent": 3})
    emptied = online.step(2, {"Urgent": 3}, store_bits=0)
    assert (emptied.sent_otp[0], emptied.expired[0], online.store_bits) == (1, 2, 0)
    assert (online.send(1, store_bits=9).sent_otp[0], online.store_bits) == (3, 4)
    online.admit({})
    keys = online.metrics().keys
    assert (keys.generated_bits, keys.overflow_bits) == (2 + 9 + 1, 6)
    gone_bits = keys.spent_bits + keys.overflow_bits
    assert keys.initial_bits + keys.generated_bits == gone_bits + keys.final_bits


def test_key_that_the_manager_reports_gets_a_whole_lifetime():
    online = OnlineScheduler(load_scenario("tiny").override({"keys.lifetime_s": 0.3}), "priority")
    levels = []
    for reported in None, None, None, None, 10, None, None:
        online.step(0, {}, reported)
        levels.append(online.store_bits)
    assert levels == [6, 6, 0, 0, 10, 10, 0]  # as the initial key does


def test_a_link_without_a_reported_level_keeps_its_own():
    online = OnlineScheduler("vpp50-sites", "dpp")
    online.step({"North-Hill": 7}, {}, store_bits={"Control-North": 0, "North-Hill": 100})
    assert online.link_store_bits.tolist() == [0, *[500_000] * 7, 107]
    keys = online.metrics().keys
    assert keys.initial_bits + keys.generated_bits == keys.overflow_bits + keys.final_bits


@pytest.mark.parametrize("store_bits", [-1, 0.5, np.nan, "3", [3], 13])
def test_a_bad_level_changes_nothing(store_bits):
    online = OnlineScheduler("tiny", "priority")
    with pytest.raises(InputError, match="store_bits = "):
        online.send(1, store_bits)
    assert (online.step(0, {}).slot, online.store_bits) == (0, 6)


def test_quota_first_keeps_its_quotas_when_the_run_may_end_at_any_time():
    trace = make_trace("vpp50", 1000).window(0, 300)
    online = OnlineScheduler("vpp50", "quota-first")
    for fresh_bits, arrivals in zip(trace.supply_bits, trace.arrivals, strict=True):
        online.step(fresh_bits, arrivals)
        assert online.metrics().quotas_met
    assert simulate(trace, "quota-first").quotas_met
    assert not simulate(trace, "quota-first", borrow=True).quotas_met
    assert simulate("tiny", "quota-first").parameters["borrow"]
