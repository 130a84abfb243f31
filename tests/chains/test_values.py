"""Exact long-run values against published ones, closed forms and long simulations."""

import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import sparse

import lyapunov_qkd as lq
from analysis.chains import solving
from analysis.chains.chain import build_chain
from analysis.chains.errors import NoFiniteChain
from analysis.chains.values import chain_values
from lyapunov_qkd.schedulers.dpp import Dpp
from tests.chains.cases import TINY, TINY_BALANCED, Gated, markov, one_class, pmf, sequence
from tests.strategies import scenarios, seeded


def test_priority_on_tiny():
    values = chain_values(TINY, "priority")
    assert values.cost == pytest.approx(0.798941245, abs=1e-9)
    assert not values.truncated
    assert values.debt_limits is None
    assert np.isnan(values.mean_debt).all()


@pytest.mark.parametrize(
    ("V", "cost"), [(1, 0.262231556), (4, 0.131597258), (16, 0.089845471), (64, 0.078763208)]
)
def test_dpp_on_tiny_balanced(V, cost):
    scenario = TINY_BALANCED.override({"keys.capacity_bits": 80 * V + 16})
    values = chain_values(scenario, Dpp(V=V, sigma=4))
    assert values.cost == pytest.approx(cost, abs=1e-9)
    assert values.cost_error < 1e-10
    assert values.short_share == 0


@pytest.mark.parametrize(("V", "gap"), [(1, 4.097e-2), (2, 6.501e-3), (4, 1.598e-4), (8, 9.966e-8)])
def test_the_gap_falls_exponentially_where_the_key_price_is_unique(V, gap):
    changes = {"keys.capacity_bits": 80 * V + 16, "keys.supply": TINY.to_dict()["keys"]["supply"]}
    values = chain_values(TINY_BALANCED.override(changes), Dpp(V=V, sigma=4))
    assert values.cost - 0.465 == pytest.approx(gap, rel=3e-4)


def assert_agrees_with_a_run(scenario, policy, values, batches=20, slots=10_000):
    """Within five standard errors of batch means, after one batch of warm-up."""
    marks = [slots * k for k in range(1, batches + 2)]
    run = lq.simulate(scenario.override({"duration_s": marks[-1] / 10}), policy, marks=marks)
    table, tallies = scenario.table, [run.checkpoints[mark].tally for mark in marks]
    rows = []
    for later, earlier in zip(tallies[1:], tallies, strict=False):
        t = later.plus(earlier, -1)
        lost = t.dropped + t.expired + t.refused
        cost = table.delay_weight @ t.waiting + table.drop_weight @ lost + table.aes_penalty @ t.aes
        rows.append([cost, t.store_bits, t.short_slots, *t.waiting, *t.aes, *t.dropped, *t.refused])
        if values.debt_limits is not None:
            rows[-1] += list(t.virtual)
    exact = [values.cost, values.mean_store_bits, values.short_share, *values.mean_queue]
    exact += [*values.served_aes, *values.dropped, *values.refused]
    exact += [] if values.debt_limits is None else list(values.mean_debt)
    means = np.array(rows) / slots
    errors = means.std(axis=0, ddof=1) / np.sqrt(batches)
    np.testing.assert_array_less(np.abs(means.mean(axis=0) - exact), 5 * errors + 2e-4)


SUPPLIES = [None, sequence(0, 7, 1), markov([0, 6], [[0.7, 0.3], [0.2, 0.8]])]
POLICIES = ["priority", "fifo", "priority-aes", Dpp(V=0.5, sigma=2, debt_cap_per_V=1)]


def test_chains_agree_with_long_simulations():
    compared = []

    @seeded(40)
    @given(
        scenarios(classes=2, horizon=3, arrivals=2, capacity=12),
        st.sampled_from(SUPPLIES),
        st.sampled_from(POLICIES),
    )
    def check(scenario, supply, policy):
        scenario = scenario.override({"keys.supply": supply}) if supply else scenario
        values = chain_values(scenario, policy)
        assert values.store_shares @ values.store_bits == pytest.approx(values.mean_store_bits)
        gone = values.served + values.dropped + values.expired + values.refused
        assert gone == pytest.approx(scenario.mean_arrivals, abs=1e-10)
        if values.recurrent_classes == 1:
            assert_agrees_with_a_run(scenario, policy, values)
            compared.append(policy)

    check()
    assert len(compared) >= 30


@pytest.mark.parametrize("policy", [Dpp(V=1, sigma=2), "dpp-literal"], ids=["dpp", "dpp-literal"])
def test_a_truncated_chain_agrees_with_a_long_simulation(policy):
    scenario = TINY.override({"classes.Urgent.quota": 0, "classes.Bulk.quota": 0.5})
    values = chain_values(scenario, policy)
    assert values.truncated
    assert 0 < values.edge_mass <= 1e-6
    assert_agrees_with_a_run(scenario, policy, values)


def test_a_low_limit_shows_as_mass_at_the_edge():
    scenario = TINY.override({"classes.Urgent.quota": 0, "classes.Bulk.quota": 0.75})
    low, high = (chain_values(scenario, Dpp(V=1, sigma=2), debt_limit=u) for u in (1, 8))
    assert low.edge_mass > 0.1 > high.edge_mass > 0


def test_a_debt_that_grows_without_end_is_refused_or_infinite():
    scenario = one_class(pmf([0, 1]), pmf([0, 1]), quota=0.75)  # only half can be sent
    assert chain_values(scenario, "priority").mean_debt[0] == np.inf
    with pytest.raises(NoFiniteChain, match="too many states"):
        chain_values(scenario, "dpp", max_states=5_000)


def test_the_store_of_a_birth_and_death_chain_is_geometric():
    # With a message always waiting, K falls with G = 0 and rises with G = 2.
    values = chain_values(one_class(sequence(1), pmf([0, 2], [0.75, 0.25]), 30), "priority")
    law = 3.0 ** -np.arange(31)
    assert values.store_shares == pytest.approx(law / law.sum(), abs=1e-13)
    assert values.cost == pytest.approx(0.75 / law.sum(), abs=1e-13)
    assert values.short_share == pytest.approx(values.cost, abs=1e-13)


def test_shares_too_small_for_a_float_do_no_harm():
    values = chain_values(one_class(sequence(1), pmf([0, 2], [0.1, 0.9]), 2_000), "priority")
    assert values.cost == pytest.approx(0, abs=1e-15)
    assert values.mean_store_bits == pytest.approx(2_000 - 1 / 8, abs=1e-9)


@pytest.mark.parametrize(("supply", "cost"), [((0, 1), 0.0), ((1, 0), 0.5), ((1, 0, 0), 1 / 3)])
def test_sequences_start_together(supply, cost):
    # A message of slot 0 is sent in slot 1, and there is no store.
    scenario = one_class(sequence(1, 0), sequence(*supply))
    assert chain_values(scenario, "priority").cost == pytest.approx(cost, abs=1e-12)


def test_a_constant_rate_is_a_cycle():
    scenario = one_class(sequence(1), {"kind": "constant", "rate_bps": 2.5}, 5)
    assert chain_values(scenario, "priority").cost == pytest.approx(0.75, abs=1e-12)


def test_a_periodic_process_that_starts_at_random_gives_two_recurrent_classes():
    values = chain_values(one_class(sequence(1, 0), markov([0, 1], [[0, 1], [1, 0]])), "priority")
    assert values.recurrent_classes == 2
    assert values.cost_range == pytest.approx((0, 0.5))
    assert values.cost == pytest.approx(0.25)


class Latch(Gated):
    """Sends for ever if the first key that it sees is 1 bit, and never if it is 2."""

    first_bits = 0

    def opens(self, slot):
        self.first_bits = self.first_bits or slot.fresh_bits
        return self.first_bits == 1


def test_recurrent_classes_are_weighted_by_the_chance_of_reaching_them():
    values = chain_values(one_class(sequence(1), pmf([0, 1, 2], [0.6, 0.1, 0.3]), quota=0.2), Latch)
    assert values.cost == pytest.approx(0.25 * 0.6 + 0.75 * 1, abs=1e-12)
    assert values.mean_debt[0] == np.inf


def test_a_chain_that_rounding_would_spoil_is_refused():
    rare = 1e-18  # its two states have shares 3/4 and 1/4
    transitions = sparse.csr_array([[1 - rare, rare], [3 * rare, 1 - 3 * rare]])
    with pytest.raises(NoFiniteChain, match="mixes too slowly"):
        solving.recurrent_classes(transitions, np.array([1.0, 0.0]), np.array([[0.0], [1.0]]))


@pytest.mark.parametrize("method", [solving._by_iteration, solving._by_factors])
def test_both_solvers_agree_with_dense_algebra_on_a_periodic_chain(method):
    chain = build_chain(TINY.override({"keys.supply": sequence(0, 5, 2)}), "priority")
    states = chain.classes[0].states
    inner = chain.transitions[states][:, states]
    roots, vectors = np.linalg.eig(inner.toarray().T)
    law = vectors[:, np.abs(roots - 1).argmin()].real
    assert method(inner)[0] == pytest.approx(law / law.sum(), abs=1e-11)
