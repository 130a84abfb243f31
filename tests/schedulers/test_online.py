"""Driving a scheduler from one's own loop."""

import numpy as np
import pandas as pd
import pytest

from lyapunov_qkd import IllegalDecisionError, InputError, Scheduler, load_scenario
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
