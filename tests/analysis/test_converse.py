"""The limit on every scheduler's gap, against the exact oracle."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import lyapunov_qkd as lq
from analysis.sweeps.converse import converse_of
from analysis.sweeps.plots import plot_sweep_store
from analysis.sweeps.runner import sweep
from analysis.sweeps.section import sweep_section
from oracle.exact.solve import exact_bound
from oracle.fluid.solve import fluid_bound
from tests.verification.known import FAULTS, pmf

TINY, BALANCED = lq.load_scenario("tiny"), lq.load_scenario("tiny-balanced")
DPP = lq.get_scheduler("dpp", sigma=4)
WITH_AES = {"classes.Bulk.aes_key_bits": 1, "classes.Bulk.aes_penalty": 0.4}
AT_BALANCE = {
    "all is sent": {},
    "a slack quota": {"classes.Urgent.quota": 0.65},
    "Bulk is refused": {"keys.supply": pmf([0, 2], [0.6, 0.4])},
    "Bulk takes AES": WITH_AES | {"keys.supply": pmf([0, 3], [0.5, 0.5])},
    "waiting is free": {"classes.Bulk.delay_weight": 0, "keys.reserve_bits": 2},
}


def best_gap(scenario, capacity_bits):
    stored = scenario.override({"keys.capacity_bits": capacity_bits, "keys.initial_bits": 0})
    return exact_bound(stored).cost - fluid_bound(scenario).cost


def test_the_constant_is_half_the_range_of_prices_times_the_variance():
    assert converse_of(BALANCED).constant == pytest.approx(0.65 * 7.74 / 2)


@pytest.mark.parametrize("changes", AT_BALANCE.values(), ids=AT_BALANCE)
def test_the_optimum_lies_above_the_limit_and_approaches_it(changes):
    scenario = BALANCED.override(changes)
    converse, stores = converse_of(scenario), np.array([8, 40, 900])
    gaps = np.array([best_gap(scenario, int(bits)) for bits in stores])
    assert (gaps >= converse.least_gap(stores)).all()
    assert stores[-1] * gaps[-1] == pytest.approx(converse.constant, rel=0.03)


@pytest.mark.parametrize(
    "changes",
    [{}, {"classes.Bulk.quota": 0.75}, {"keys.supply": pmf([0, 2, 5], [0.2, 0.2, 0.6])}],
    ids=["short of key", "a high quota", "key to spare"],
)
def test_with_one_price_the_optimum_decays_at_the_stated_rate(changes):
    scenario = TINY.override(changes)
    converse = converse_of(scenario)
    assert converse.constant is None
    fall = np.log(best_gap(scenario, 60) / best_gap(scenario, 80))
    assert 20 / fall == pytest.approx(converse.decay_bits, rel=0.02)


def test_a_binding_quota_gives_an_exponential_decay_despite_a_range_of_prices():
    half = {"classes.Bulk.quota": 0.5, "keys.supply": pmf([0, 5], [0.63, 0.37])}
    scenario = BALANCED.override(half)
    converse = converse_of(scenario)
    assert converse.constant is None
    fall = np.log(best_gap(scenario, 30) / best_gap(scenario, 50))
    assert 20 / fall == pytest.approx(converse.decay_bits, rel=0.1)


def test_poisson_traffic_has_a_limit_but_no_margin():
    converse = converse_of(BALANCED.override({"classes.Bulk.arrivals": POISSON}))
    assert converse.constant == pytest.approx(0.65 * (4.89 + 4 * 0.24 + 9 * 0.7) / 2)
    assert converse.margin_bits is None


POISSON = {"kind": "poisson", "rate_per_s": 7}


def test_processes_with_memory_get_no_limit():
    assert converse_of(lq.load_scenario("vpp50")) is None


def test_a_sweep_reports_and_draws_the_limit():
    found = sweep(BALANCED, DPP, V=[4, 64], store="80*V+16")
    assert found.to_dict()["converse_constant"] == pytest.approx(2.5155)
    assert "5,136 bits is 7.68 times" in sweep_section(found).headline
    ax = plot_sweep_store(found, Figure().add_subplot())
    (limit,) = (line for line in ax.lines if line.get_label() == "limit for any scheduler")
    assert limit.get_xydata()[-1] == pytest.approx([5136, 2.5155 / (5136 + 16)])


def test_near_balance_the_law_has_its_range_and_its_end():
    found = sweep(FAULTS / "near-balance.yaml", V=[2, 4, 8, 16, 32], grow_store=True)
    headline = sweep_section(found).headline
    assert found.converse_constant is None
    assert "from V = 2 to 32" in headline and "exponentially" in headline
    assert found.converse.decay_bits == pytest.approx(7.74 / (2 * 0.0005), rel=0.01)


def test_the_rate_of_an_exponential_fall_is_measured():
    """The exact gaps at V = 4 and 8 are 1.598e-4 and 9.966e-8."""
    found = sweep(
        BALANCED.override({"keys.supply": TINY.keys.supply}), DPP, V=[1, 2, 4, 8], store="80*V+16"
    )
    assert found.law.rate == pytest.approx(np.log(1.598e-4 / 9.966e-8) / 4, rel=1e-3)
