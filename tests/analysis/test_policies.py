"""The policy object against J*, the planner, and runs under another supply."""

import numpy as np
import pytest

from analysis import draw_policy, optimal_policy
from lyapunov_qkd import Scheduler, Trace, make_trace, simulate
from lyapunov_qkd.display.style import new_figure
from lyapunov_qkd.errors import InputError
from oracle import ExactOracle, exact_bound, program
from tests.oracle.shared import AES, markov, pmf, tiny

SLOW = [[0.99, 0.01], [0.03, 0.97]]
FADES = tiny(
    {"keys.supply": markov(SLOW, {4: 1}, {0: 1}), "keys.capacity_bits": 100},
    {"classes.Bulk.deadline_ms": 100, "classes.Bulk.critical": True, "duration_s": 6000},
    {"classes.Bulk.delay_weight": 0, "classes.Urgent.delay_weight": 0, "classes.Bulk.quota": 0.84},
)


class ByThresholds(Scheduler):
    levels: list[list[float]]

    def send(self, slot):
        left = slot.budget_bits
        for c, level in enumerate(self.levels[slot.fresh_bits == 0]):
            if slot.queue[c] and left - slot.otp_bits[c] >= level:
                slot.send_otp[c], left = 1, left - slot.otp_bits[c]


def priced_cost(run, multipliers):
    return run.cost + sum(y * run.classes[c].discarded for c, y in multipliers.items()) / run.slots


def test_the_thresholds_alone_are_as_good_as_the_exact_policy():
    best = optimal_policy(FADES)
    assert best.quota_multipliers == pytest.approx(exact_bound(FADES).quota_multipliers)
    assert best.quota_multipliers["Bulk"] > 0
    assert list(best.prices) == ["state 1, at 40 bit/s", "state 2, at 0 bit/s"]
    levels = [list(by_use.values()) for by_use in best.thresholds_bits.values()]
    assert levels[0][1] < levels[1][1]  # Bulk stops sooner in a fade
    rule, exact, plain = (
        priced_cost(simulate(FADES, each), best.quota_multipliers)
        for each in (ByThresholds(levels=levels), best.scheduler, "priority")
    )
    assert rule == pytest.approx(exact, rel=0.003)
    assert plain > 1.01 * exact


def test_the_planners_policy_has_the_same_form_and_nearly_the_same_prices():
    exact, planned = optimal_policy(FADES), optimal_policy(FADES, "planner")
    assert (type(planned), list(planned.prices)) == (type(exact), list(exact.prices))
    assert planned.uses == pytest.approx(exact.uses, rel=0.2)
    assert len(draw_policy(planned, new_figure()).axes) == 2


@pytest.mark.parametrize("policy", ["exact-oracle", "planner"])
def test_a_class_that_is_not_critical_leaves_the_reserve(policy):
    levels = optimal_policy(tiny({"keys.reserve_bits": 8}), policy).thresholds_bits["any time"]
    assert levels == {"send Urgent": 0, "send Bulk": 8}


@pytest.mark.parametrize("policy", ["exact-oracle", "planner"])
def test_a_class_that_only_its_quota_sends_has_a_threshold(policy):
    scenario = tiny({"classes.Bulk.delay_weight": 3})
    assert optimal_policy(scenario, policy).thresholds_bits["any time"]["send Bulk"] <= 12


def test_a_program_with_a_hidden_phase_is_a_bound_without_a_scheduler():
    supply = markov(SLOW, {0: 0.2, 4: 0.8}, {0: 0.7, 4: 0.3})
    found = program(tiny({"keys.supply": supply}), "exact").solve()
    assert "only a bound" in str(found)
    with pytest.raises(InputError, match="hidden"):
        optimal_policy(FADES, found.scheduler)


def test_under_a_supply_that_is_nearly_its_own_the_exact_policy_costs_the_same():
    """No slot's key is in the policy's tables, and a phase gives the same key on average."""
    fine = {"classes.Urgent.key_bits": 200, "classes.Bulk.key_bits": 300, "keys.reserve_bits": 500}
    fine |= {"keys.capacity_bits": 10_000, "keys.supply": markov(SLOW, {400: 1}, {100: 1})}
    own = tiny(AES, fine, {"classes.Bulk.aes_key_bits": 100, "duration_s": 6000})
    noisy = markov(SLOW, {399: 0.5, 401: 0.5}, {99: 0.5, 101: 0.5})
    trace = make_trace(own)
    bits = trace.supply_bits + np.resize([1, -1], trace.slots)
    other = Trace.from_arrays(own.override({"keys.supply": noisy}), trace.arrivals, bits)
    scheduler = optimal_policy(own).scheduler
    cost = simulate(trace, scheduler).cost
    assert simulate(other, scheduler).cost == pytest.approx(cost, rel=0.01)
    assert simulate(other, "priority").cost > 1.2 * cost


def test_a_programs_solution_has_a_policy_too():
    lp = program(FADES, "exact", quotas=False)
    found = lp.solve(lp.discarded[1] <= 0.16 * 0.7)
    by_hand, built_in = optimal_policy(FADES, found.scheduler), optimal_policy(FADES)
    assert by_hand.uses == pytest.approx(built_in.uses, rel=1e-2)


def test_without_any_key_there_is_still_a_policy():
    best = optimal_policy(tiny({"keys.supply": pmf({0: 1})}), ExactOracle(quotas=False))
    assert best.thresholds_bits == {"any time": {"send Urgent": 0, "send Bulk": 0}}


def test_mistakes_are_named():
    with pytest.raises(InputError, match="other capacity_bits"):
        simulate(tiny({"keys.capacity_bits": 20}), optimal_policy("tiny").scheduler)
    with pytest.raises(InputError, match="fifo puts no price on key"):
        optimal_policy("tiny", "fifo")


def test_a_quota_written_on_the_messages_sent_has_the_quotas_multiplier():
    scenario = tiny({"classes.Bulk.quota": 0.79})
    lp = program(scenario, "exact", quotas=False)
    found = optimal_policy(scenario, lp.solve(lp.served[1] >= 0.79 * lp.arrivals[1]).scheduler)
    assert found.quota_multipliers == pytest.approx(
        exact_bound(scenario).quota_multipliers, abs=1e-3
    )
