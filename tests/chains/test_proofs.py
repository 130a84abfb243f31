"""Claims whose truth is known by construction, and the theorem for a capped debt."""

import numpy as np
import pytest
from hypothesis import assume, given, strategies as st

import lyapunov_qkd as lq
from analysis.bounds.drift import dpp_constant
from analysis.chains.capped_debt import capped_debt_guarantee, never_short_capacity
from analysis.chains.chain import build_chain
from analysis.chains.proofs import (
    known_digits,
    prove_drift_bound,
    prove_fluid_gap,
    prove_no_timeout,
    prove_quotas,
    rounded_up,
)
from analysis.chains.values import chain_values, values_of
from analysis.verification.constants import arrival_peaks, drift_constant
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.schedulers.dpp import Dpp
from oracle.fluid.solve import fluid_bound
from tests.chains.cases import TINY, TINY_BALANCED, Gated, markov, one_class, pmf, sequence
from tests.strategies import scenarios, seeded

READS_DEBT = TINY.override({"classes.Urgent.quota": 0, "classes.Bulk.quota": 0.5})
OUT_OF_STEP = one_class(sequence(1, 0), markov([0, 1], [[0, 1], [1, 0]]), quota=0.4)


def test_the_shortest_path_to_a_timeout_replays():
    # Forty bits pay for slots 1 to 40. A run has this drought once in 10^123 tries.
    scenario = one_class(sequence(1), pmf([0, 2], [0.001, 0.999]), 40, 40)
    proof = prove_no_timeout(build_chain(scenario, "priority"))
    assert (proof.holds, len(proof.counterexample)) == (False, 42)
    assert lq.simulate(proof.counterexample.trace, "priority").classes["A"].expired == 1


def test_no_timeout_is_proved_where_the_key_always_suffices():
    assert prove_no_timeout(build_chain(one_class(pmf([0, 1]), pmf([1, 2])), "priority")).holds


def test_a_proof_of_no_timeout_tells_of_refusals():
    chain = build_chain(TINY_BALANCED.override({"keys.capacity_bits": 96}), Dpp(V=0.1, sigma=1))
    assert prove_no_timeout(chain).holds

    class Refuses(Gated):
        def admit(self, slot):
            slot.refuse[0] = slot.arrivals[0]

    proof = prove_no_timeout(build_chain(one_class(pmf([0, 1]), pmf([0, 1])), Refuses))
    assert proof.holds
    assert "refused" in proof.reason


def test_a_truncated_chain_proves_nothing_but_can_refute():
    chain = build_chain(READS_DEBT, Dpp(V=1, sigma=2), debt_limit=3)
    open_claims = prove_quotas(chain), prove_drift_bound(chain, 1e6), prove_fluid_gap(chain, 1e6)
    assert [proof.holds for proof in (*open_claims, prove_fluid_gap(chain, 0))] == [None] * 4
    path = prove_no_timeout(chain).counterexample
    assert lq.simulate(path.trace, Dpp(V=1, sigma=2)).classes["Urgent"].expired == 1


def test_a_timeout_beyond_the_edge_is_left_open():
    class GivesUp(Gated):
        def admit(self, slot):
            slot.refuse[0] = slot.arrivals[0] * (slot.fresh_bits == 1)

        def opens(self, slot):
            return slot.virtual_queue[0] < 6

    scenario = one_class(sequence(1), pmf([1, 2], [0.1, 0.9]), quota=0.5)
    assert prove_no_timeout(build_chain(scenario, GivesUp, debt_limit=4)).holds is None
    assert prove_no_timeout(build_chain(scenario, GivesUp, debt_limit=8)).holds is False


def test_the_least_drift_constant_has_its_closed_form():
    # All is sent at once. With one waiting and U = 1/2, and A = 0 or 1, Q gives (1/2 + 0) / 2.
    # U gives ((1 - 1/4) / 2 + (1/4) / 2) / 2, or (1/2 + 1/8) / 2 if it could be large.
    scenario = one_class(pmf([0, 1]), sequence(1), quota=0.5)
    with_debts = build_chain(scenario, "priority", with_debts=True)
    assert prove_drift_bound(with_debts).numbers["least_B"] == pytest.approx(0.5)
    chain = build_chain(scenario, "priority")
    assert prove_drift_bound(chain).numbers["least_B"] == pytest.approx(0.5625)
    assert [prove_drift_bound(chain, B).holds for B in (0.49, 0.55, 0.5625)] == [False, None, True]


@seeded(15)
@given(scenarios(classes=2, horizon=2, arrivals=2, capacity=8))
def test_the_papers_constant_is_enough_in_every_state(scenario):
    B = drift_constant(scenario, arrival_peaks(scenario))
    assert prove_drift_bound(build_chain(scenario, "fifo"), B).holds


@pytest.mark.parametrize(
    ("scenario", "holds"),
    [
        (one_class(sequence(1), pmf([0, 1]), quota=0.499999), True),
        (one_class(sequence(1), pmf([0, 1]), quota=0.500001), False),
        (one_class(sequence(1), sequence(0, 1), quota=0.5), True),  # equality, with U bounded
        (one_class(sequence(1), pmf([0, 1]), quota=0.5), None),  # equality, with U a random walk
        (one_class(sequence(1), sequence(1), quota=1), True),
        (one_class(sequence(1), pmf([0, 2], [0.1, 0.9]), 40, quota=1), False),  # it loses 1e-39
        (OUT_OF_STEP, False),  # half of the runs deliver all, and half nothing
    ],
)
def test_quotas(scenario, holds):
    assert prove_quotas(build_chain(scenario, "priority")).holds is holds


def test_the_cost_gap_is_settled_on_either_side_of_the_least_constant():
    scenario = TINY_BALANCED.override({"keys.capacity_bits": 336})
    chain = build_chain(scenario, Dpp(V=4, sigma=4))
    assert prove_fluid_gap(chain).numbers["least_B"] == pytest.approx(4 * (0.131597258 - 0.075))
    constants = 0.226, 0.227, dpp_constant(scenario, 4)
    assert [prove_fluid_gap(chain, B).holds for B in constants] == [False, True, True]


def test_the_cost_gap_must_hold_in_every_recurrent_class():
    assert prove_fluid_gap(build_chain(OUT_OF_STEP, "priority"), 0.3).holds is False


@pytest.mark.parametrize(
    ("value", "shown"), [(0.1234561, 0.123457), (-0.1234569, -0.123456), (0.5, 0.5), (0, 0)]
)
def test_a_printed_bound_is_rounded_up(value, shown):
    assert float(rounded_up(value)) == shown


def with_its_store(scenario, scheduler):
    capacity_bits = never_short_capacity(scenario, scheduler)
    return scenario.override({"keys.capacity_bits": capacity_bits, "keys.initial_bits": 0})


@seeded(20)
@given(
    scenarios(classes=2, horizon=2, arrivals=2, capacity=4),
    st.sampled_from([0.3, 1]),
    st.sampled_from([0.5, 2]),
)
def test_the_theorem_for_a_capped_debt(scenario, V, margin):
    fluid = fluid_bound(scenario)
    assume(fluid.feasible)
    price = max(c.quota_multiplier for c in fluid.classes.values())
    assume(price < 5)
    scheduler = Dpp(V=V, sigma=1.5, debt_cap_per_V=price + margin)
    scenario = with_its_store(scenario, scheduler)
    promise = capped_debt_guarantee(scenario, scheduler)
    chain = build_chain(scenario, scheduler)
    assert not chain.truncated
    assert not chain.counts[:, -1].any()  # no slot is short, even on the way from an empty store
    values = values_of(chain)
    assert promise.least_cost - 1e-12 <= values.cost <= promise.most_cost
    assert np.all(values.delivered_share >= scenario.table.quota - promise.most_shortfall - 1e-12)


def test_the_shortfall_needs_a_cap_above_the_quotas_price():
    # Sending costs 1 and losing costs nothing, so the quota's price is 1.
    scenario = one_class(pmf([0, 1]), sequence(2), quota=0.5, delay_weight=1, drop_weight=0)

    def share(V, cap):
        scheduler = Dpp(V=V, sigma=1, debt_cap_per_V=cap)
        return chain_values(with_its_store(scenario, scheduler), scheduler).delivered_share[0]

    assert share(64, 0.9) == 0
    assert share(64, 1.1) == pytest.approx(0.5, abs=1e-12)
    with pytest.raises(InputError, match="above 1,"):
        capped_debt_guarantee(scenario, Dpp(V=64, sigma=1, debt_cap_per_V=0.9))


def test_a_cap_that_is_never_reached_changes_no_decision():
    scenario = READS_DEBT.override({"classes.Bulk.quota": 0.75})
    capped = lq.simulate(scenario, Dpp(V=1, sigma=2, debt_cap_per_V=1e6))
    assert capped.cost == lq.simulate(scenario, Dpp(V=1, sigma=2)).cost
    assert capped.cost != lq.simulate(scenario, Dpp(V=1, sigma=2, debt_cap_per_V=0.5)).cost


def test_a_rare_loss_has_its_closed_form_and_only_proved_digits_are_printed():
    chain = build_chain(one_class(sequence(1), pmf([0, 2], [0.1, 0.9]), 60), "priority")
    assert values_of(chain).cost == pytest.approx(0.8 / (9**61 - 1), rel=1e-8, abs=0)
    reason = prove_fluid_gap(chain).reason
    assert reason.startswith("J is at most")
    assert prove_fluid_gap(chain, float(reason.split()[-1].rstrip("."))).holds
    assert known_digits(2.5493084e-11, 1.25e-13) == "2.5e-11"


def test_the_store_that_is_never_short_counts_the_rounding_of_the_cap():
    scenario = one_class(pmf([0, 1]), pmf([0, 2], [0.7, 0.3]), 5, quota=1)
    scheduler = Dpp(V=0.01, sigma=10, debt_cap_per_V=2)  # p V is 0.02, and the cap is 1
    assert chain_values(scenario, scheduler).short_share > 0.01
    assert never_short_capacity(scenario, scheduler) == 1 + 100 * (0.01 + 1)
    assert chain_values(with_its_store(scenario, scheduler), scheduler).short_share == 0


def test_no_guarantee_is_given_for_a_scheduler_that_will_act_on_other_numbers():
    with pytest.raises(InputError, match="give dpp its V"):
        never_short_capacity(READS_DEBT, Dpp(debt_cap_per_V=100))
    fine = READS_DEBT.override({"classes.Bulk.quota": 0.5000001})
    with pytest.raises(InputError, match="six decimals"):
        capped_debt_guarantee(fine, Dpp(V=1, debt_cap_per_V=100))
