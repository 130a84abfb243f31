"""A worked example for each equation of the paper's Method section."""

import numpy as np
import pytest

from lyapunov_qkd.scenario.supply import RegimeSpan
from lyapunov_qkd.schedulers.key_aware import (
    arbiter,
    degradation,
    drops,
    foreknowledge,
    reserve,
    tokens,
)


def test_forecast():
    assert tokens.ewma(100.0, 200, 0.6) == pytest.approx(160)
    assert tokens.ewma(160.0, 0, 0.6) == pytest.approx(64)
    assert tokens.ewma(160.0, 7, 1.0) == 7


def test_available_key():
    assert tokens.available_bits(1000, 160.0, 100) == 1060
    assert tokens.available_bits(10, 5.0, 100) == -85


def test_token_rates_spend_the_guarded_key_exactly():
    weight, bits, forecast = np.array([3, 1]), np.array([10, 20]), np.array([2.0, 7.0])
    rates = tokens.tokens_per_demand(1000.0, 0.85, weight * bits @ forecast) * weight * forecast
    assert rates == pytest.approx([850 * 60 / 200 / 10, 850 * 140 / 200 / 20])
    assert rates @ bits == pytest.approx(850)


def test_no_key_or_no_demand_gives_no_tokens():
    assert tokens.tokens_per_demand(-85.0, 0.85, 200.0) == 0
    assert tokens.tokens_per_demand(1000.0, 0.85, 0.0) == 0


def test_bucket():
    assert tokens.refill(1.5, 2.25, 10.0) == 3.75
    assert tokens.refill(9.0, 2.25, 10.0) == 10


def test_regular_key():
    assert arbiter.regular_bits(1000, 100) == 900
    assert arbiter.regular_bits(50, 100) == 0


def test_priority_passes_over_a_class_that_cannot_pay():
    sent, ready, bits = np.zeros(3, int), np.array([2, 5, 5]), np.array([10, 8, 3])
    assert arbiter.serve_in_order(np.arange(3), ready, bits, 27, sent) == 1
    assert sent.tolist() == [2, 0, 2]


def rounds(bits, weight, key_bits, slots, by_bits, ready=1000):
    """Messages sent by two backlogged classes, with unspent key carried over."""
    total, deficit, turn, left = np.zeros(2, int), np.zeros(2), 0, 0
    fixed = np.arange(2), np.full(2, ready), np.array(bits)
    for _ in range(slots):
        sent = np.zeros(2, int)
        left, turn = arbiter.serve_in_rounds(
            *fixed, left + key_bits, sent, np.array(weight, float), deficit, turn, by_bits
        )
        total += sent
    return total


def test_one_slot_of_rounds():
    # DRR quanta are 20 and 10 bits: 5 + 1 messages a round. WRR quanta are 2 and 1 messages.
    assert rounds([4, 10], [2, 1], 68, 1, True).tolist() == [12, 2]
    assert rounds([4, 10], [2, 1], 68, 1, False).tolist() == [9, 3]
    assert rounds([4, 10], [2, 1], 68, 1, True, ready=3).tolist() == [3, 3]


def test_drr_shares_bits_and_wrr_shares_messages_across_slots():
    by_bits = rounds([4, 8], [3, 1], 8, 4000, True) * [4, 8]
    by_messages = rounds([4, 4], [3, 1], 4, 4000, False)
    assert by_bits[0] / by_bits[1] == pytest.approx(3, rel=0.01)
    assert by_messages.tolist() == [3000, 1000]


def test_preemption():
    assert reserve.preempt(5, 30, 100) == (3, 10)
    assert reserve.preempt(2, 30, 100) == (2, 40)


@pytest.mark.parametrize(("budget", "target"), [(100, 20), (555, 55), (5000, 80)])
def test_reserve_rule(budget, target):
    assert reserve.reserve_target(0.1, budget, 20, 80) == target


def test_only_a_poorer_regime_is_foreseen():
    names = "normal", "degraded", "outage", "degraded", "normal", "outage"
    spans = [RegimeSpan(name, 10 * i, 10 * i + 10) for i, name in enumerate(names)]
    assert foreknowledge.worsening_slots(spans)[:-1].tolist() == [10, 20, 50]


def test_hysteresis():
    modes = [False]
    for key_bits in 25, 11, 10, 11, 19, 20, 11:
        modes.append(degradation.uses_aes(modes[-1], key_bits, 10.0, 20.0))
    assert modes[1:] == [False, False, True, True, True, False, False]


def test_downsampling_factor():
    factors = [1.0]
    for key_bits in 10, 5, 5, 15, 20, 30, 30:
        factors.append(
            degradation.next_downsampling(factors[-1], key_bits, 10.0, 20.0, 2.0, 3.0, 6)
        )
    assert factors[1:] == [2, 4, 6, 6, 2, 1, 1]


def test_downsampling_keeps_every_mth_message_across_slots():
    kept, skipped = [], 0
    for arrivals in 1, 1, 1, 7, 2:
        count, skipped = degradation.downsample(arrivals, 3, skipped)
        kept.append(count)
    assert kept == [0, 0, 1, 2, 1]
    assert degradation.downsample(1, 2, 7) == (1, 0)  # after m has shrunk


def test_soft_drop():
    assert [degradation.within_cap(5, queue, 10.0) for queue in (0, 8, 12)] == [5, 2, 0]
    assert degradation.within_cap(5, 8, np.inf) == 5


def test_serviceability():
    assert drops.serviceable(1.0, 10, 10, 0)
    assert drops.serviceable(1.0, 10, 9, 10)
    assert not drops.serviceable(0.99, 10, 50, 50)
    assert not drops.serviceable(5.0, 10, 9, 9)


def test_the_window_sums_the_last_h_indicators():
    window, past, oldest, chances = (
        np.array([3]),
        np.ones((1, 4), bool),
        np.array([0]),
        np.array([3]),
    )
    sums = []
    for phi in False, False, True, False, False, False, True:
        drops.remember(0, phi, window, past, oldest, chances)
        sums.append(chances[0])
    assert sums == [2, 1, 1, 1, 1, 0, 1]


def test_active_drops():
    assert drops.hopeless(10, 2, 0.5) == 6
    assert drops.hopeless(4, 2, 0.5) == 0
    assert drops.hopeless(10, 0, 0.0) == 0
