import math
import pickle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, strategies as st

import lyapunov_qkd as lq
from tests import reference
from tests.strategies import scenarios, seeded

WALKTHROUGH = Path(__file__).parents[1] / "cases" / "walkthrough.yaml"


@pytest.mark.parametrize(
    ("policy", "cost", "served", "expired", "final_bits"),
    [("fifo", 10.104167, [2, 9], [5, 2], 7), ("priority", 8.8125, [3, 8], [4, 3], 6)],
)
def test_walkthrough(policy, cost, served, expired, final_bits):
    run = lq.simulate(WALKTHROUGH, policy)
    assert run.cost == pytest.approx(cost, abs=1e-6)
    assert [c.served for c in run.classes.values()] == served
    assert [c.expired for c in run.classes.values()] == expired
    assert run.keys.final_bits == final_bits


def assert_agrees(run, expected):
    assert run.cost == pytest.approx(expected["cost"])
    assert run.backlog == pytest.approx(expected["backlog"])
    assert (run.keys.spent_bits, run.keys.overflow_bits, run.keys.final_bits) == expected["keys"]
    for found, counts, delays in zip(
        run.classes.values(), expected["counts"], expected["delays"], strict=True
    ):
        assert {name: getattr(found, name) for name in counts} == counts
        for ages, percentiles in (
            (delays, found.delay_served),
            (delays + [math.inf] * found.discarded, found.delay_all),
        ):
            ranks = [math.ceil(round(q * len(ages), 9)) for q in (0.5, 0.95, 0.99)]
            wanted = [sorted(ages)[rank - 1] / 10 if ages else math.nan for rank in ranks]
            assert list(vars(percentiles).values()) == pytest.approx(wanted, nan_ok=True)


@seeded(120)
@given(scenarios(classes=4, horizon=9), st.integers(0, 99))
def test_loop_matches_the_message_by_message_reference(scenario, seed):
    trace = lq.make_trace(scenario, seed)
    assert_agrees(lq.simulate(trace, "priority"), reference.run(trace, reference.priority))
    assert_agrees(lq.simulate(trace, "fifo"), reference.run(trace, reference.fifo))
    for V in 0.37, 5.13:  # off the grid of the weights, so that no decision is a tie
        run = lq.simulate(trace, "dpp", V=V, sigma=1.7)
        assert_agrees(run, reference.run(trace, *reference.dpp(V, 1.7)))


def replayed(history):
    """The reference's `send` and `admit` for the decisions of a recorded run."""
    clock = iter(range(history.trace.slots))
    now = [0]

    def send(state):
        t = now[0] = next(clock)
        by_mode = enumerate(zip(history.sent_otp[t], history.sent_aes[t], strict=True))
        sent = [(c, aes) for c, (otp, n) in by_mode for aes in [False] * otp + [True] * n]
        return sent, history.dropped[t].tolist()

    return send, lambda state, c, count: count - int(history.refused[now[0], c])


@seeded(60)
@given(scenarios(classes=3, horizon=3, slots=30), st.sampled_from([0.2, 1.0, 30.0]))
def test_dpp_literal_minimises_the_papers_bound_in_every_slot(scenario, V):
    run = lq.simulate(scenario, "dpp-literal", V=V, record=True)
    send, admit = replayed(run.history)

    def checked(state):
        sent, drops = send(state)
        counts = [sum(which == c for which, _ in sent) for c in range(len(drops))]
        achieved = reference.drift_bound(state, V, counts, drops)
        assert achieved == pytest.approx(reference.least_drift_bound(state, V), abs=1e-9)
        return sent, drops

    assert_agrees(run, reference.run(run.history.trace, checked, admit))


class Erratic(lq.Scheduler):
    """Uses every kind of decision, and checks the slot's age queries against each other."""

    def setup(self, scenario):
        self.rng = np.random.default_rng(5)

    def send(self, slot):
        budget = slot.noncritical_budget_bits
        for c in range(slot.classes):
            ages = [slot.age_of(c, position) for position in range(slot.queue[c])]
            assert slot.oldest_age(c) == max(ages, default=0)
            assert slot.expiring(c) == ages.count(slot.horizon[c])
            assert slot.aged_at_least(c, 2) == sum(age >= 2 for age in ages)
            otp, aes, drop, _ = self.rng.multinomial(slot.queue[c], [0.2, 0.2, 0.1, 0.5])
            aes *= slot.aes_bits[c] > 0
            if (bits := otp * slot.otp_bits[c] + aes * slot.aes_bits[c]) <= budget:
                slot.send_otp[c], slot.send_aes[c] = otp, aes
                budget -= bits
            slot.drop[c] = drop

    def admit(self, slot):
        slot.refuse[:] = self.rng.binomial(slot.arrivals, 0.2)


@seeded(40)
@given(scenarios(horizon=6))
def test_any_legal_decisions_are_booked_as_the_reference_books_them(scenario):
    run = lq.simulate(scenario, Erratic, record=True)
    assert_agrees(run, reference.run(run.history.trace, *replayed(run.history)))
    assert run.history.cost.mean() == pytest.approx(run.cost)
    assert run.history.spent_bits.sum() == run.keys.spent_bits
    for name, found in run.classes.items():
        messages = run.messages(name)
        assert np.bincount(messages.outcome, minlength=6).tolist() == [
            *(found.served - found.served_aes, found.served_aes, found.dropped),
            *(found.expired, found.refused, found.pending),
        ]
        ages = (messages.delivery_slot - messages.arrival_slot)[messages.delivery_slot >= 0]
        assert (
            np.bincount(ages - 1, minlength=len(found.delay_counts)) == found.delay_counts
        ).all()
        later = run.messages(name, 20, 45)
        inside = (messages.arrival_slot >= 20) & (messages.arrival_slot < 45)
        for field in "terminal", "outcome", "delivery_slot":
            assert (getattr(later, field) == getattr(messages, field)[inside]).all()


@seeded(60)
@given(scenarios(classes=4, slots=200), st.sampled_from(["fifo", "priority", "dpp", "dpp-literal"]))
def test_messages_and_key_are_conserved(scenario, policy):
    trace = lq.make_trace(scenario, 1)
    run = lq.simulate(trace, policy)
    for c, found in enumerate(run.classes.values()):
        lost = found.dropped + found.expired + found.refused
        assert trace.arrivals[:, c].sum() == found.arrived == found.served + lost + found.pending
    keys = run.keys
    assert keys.generated_bits == trace.supply_bits.sum()
    assert (
        keys.initial_bits + keys.generated_bits
        == keys.spent_bits + keys.overflow_bits + keys.final_bits
    )


def test_parts_of_a_run_add_up_and_marks_change_nothing():
    whole = lq.simulate("vpp50", "priority", record=True)
    run = lq.simulate("vpp50", "priority", marks=[500, 20_000])
    assert run.cost == whole.cost
    assert run.between(500, 20_000).cost == pytest.approx(whole.history.cost[500:20_000].mean())
    regimes = run.by_regime()
    assert sum(part.cost * part.slots for part in regimes.values()) == pytest.approx(
        run.cost * run.slots
    )
    assert regimes["outage"].delivered_share < regimes["degraded"].delivered_share
    with pytest.raises(lq.InputError, match="marks"):
        run.between(3, 500)
    assert pickle.loads(pickle.dumps(run)).cost == run.cost


def test_the_ideal_run_sends_everything_in_the_next_slot():
    run = lq.simulate("vpp50", "ideal")
    assert (run.delivered_share, run.delay_all.p99_s, run.discard_cost) == (1, 0.1, 0)


def test_a_quota_met_exactly_counts_as_met():
    # (1 - 0.9) * 10 is below 1 in floating point.
    scenario = lq.load_scenario("tiny").override(
        {"classes.Urgent.quota": 0.9, "keys.initial_bits": 0}
    )
    trace = lq.Trace.from_arrays(scenario, [[10, 0], [0, 0]], [0, 18])
    urgent = lq.simulate(trace, "priority").classes["Urgent"]
    assert (urgent.expired, urgent.quota_met) == (1, True)


def test_the_ccdf_levels_off_at_the_share_lost():
    run = lq.simulate(WALKTHROUGH, "priority")
    delay_s, later = run.delay_ccdf("Urgent")
    assert (delay_s.tolist(), later.tolist()) == ([0, 0.1], [1, 4 / 7])
    assert run.delay_ccdf("Urgent", count_lost=False)[1].tolist() == [1, 0]


@pytest.mark.parametrize(
    ("t", "field", "c", "count", "words"),
    [
        (1, "send_otp", 1, -1, "slot 1, class Bulk.*negative"),
        (1, "drop", 0, 2, "slot 1, class Urgent.*the queue holds 1"),
        (1, "send_aes", 0, 1, "class Urgent.*no AES mode"),
        (1, "send_otp", 1, 3, r"class Bulk.*spend 9 bits.*max\(0, K - R\) is 8"),
        (0, "refuse", 1, 4, "slot 0, class Bulk.*3 arrivals"),
        (0, "refuse", 1, -1, "slot 0, class Bulk.*refuse = -1"),
    ],
)
def test_an_illegal_decision_names_slot_class_and_rule(t, field, c, count, words):
    class Lawless(lq.Scheduler):
        def send(self, slot):
            if slot.t == t:
                getattr(slot, field)[c] = count

    with pytest.raises(lq.IllegalDecisionError, match=words):
        lq.simulate(WALKTHROUGH, Lawless)


def test_overspending_the_total_budget_is_illegal():
    class Spendthrift(lq.Scheduler):
        def send(self, slot):
            slot.send_otp[0] = slot.queue[0]

    trace = lq.Trace.from_arrays("tiny", [[4, 0], [0, 0]], [0, 1])
    with pytest.raises(lq.IllegalDecisionError, match=r"spend 8 bits.*K \+ G is 7"):
        lq.simulate(trace, Spendthrift)
