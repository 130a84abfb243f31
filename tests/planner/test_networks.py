"""The planner on several links and with a key lifetime, against optima that are found apart."""

from itertools import product

import numpy as np
import pytest

from lyapunov_qkd import compare, key_values, load_scenario, make_trace, simulate
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.schedulers.planner import Planner
from lyapunov_qkd.schedulers.shares import Shares
from lyapunov_qkd.schedulers.store.phases import Phases
from oracle.hindsight.solve import hindsight_bound
from tests.planner.cases import DEAR_AND_CHEAP, message_class, scenario_of
from tests.schedulers.runs import assert_same_decisions


def link(ends, supply, capacity_bits=1000, **keys):
    supply = supply if isinstance(supply, dict) else {"kind": "constant", "rate_bps": supply}
    return {"between": list(ends), "capacity_bits": capacity_bits, "supply": supply} | keys


def network_of(links, classes, duration_s=600):
    return load_scenario({"duration_s": duration_s, "classes": classes, "links": links})


def coin(chance, value=1):
    return {"kind": "pmf", "values": [0, value], "probs": [1 - chance, chance]}


def substations(cut_at_s):
    """vpp50's traffic at four sites. Site A's link is cut for ten minutes, and B can relay."""
    links = [link(("Hub", site), 11_000, 10**6) for site in "ABCD"]
    links += [link(pair, 2200, 500_000) for pair in ("AB", "CD")]
    links[0]["cut_off_s"] = [cut_at_s, cut_at_s + 600]
    fleet = {"clusters": 4, "terminals": 40, "hub": "Hub", "sites": list("ABCD")}
    return load_scenario({"extends": "vpp50", "keys": None, "grid": None, "links": links} | fleet)


def exact_cost(top, key_chances, flows):
    """Relative value iteration on the levels of the links. A flow is its chance of a message in a
    slot, its drop weight and its routes; a message takes one bit on each link of its route."""
    links = len(key_chances)
    levels = np.array(list(product(range(top + 1), repeat=links)))
    place, value = (top + 1) ** np.arange(links)[::-1], np.zeros(len(levels))
    events = []
    for fresh, came in product(product((0, 1), repeat=links), product((0, 1), repeat=len(flows))):
        chances = np.array([*key_chances, *(flow[0] for flow in flows)])
        options = [[None, *routes] if n else [()] for n, (_, _, routes) in zip(came, flows)]  # noqa: B905
        costs, successors = [], []
        for choice in product(*options):
            used = [n for route in choice for n in route or ()]
            left = levels + fresh - np.bincount(np.array(used, int), minlength=links)
            lost = sum(flow[1] for flow, route in zip(flows, choice, strict=True) if route is None)
            costs.append(np.where(left.min(axis=1) < 0, np.inf, lost))
            successors.append(left.clip(0, top) @ place)
        chance = np.where([*fresh, *came], chances, 1 - chances).prod()
        events.append((chance, np.array(costs), np.array(successors)))
    while True:
        better = sum(chance * (cost + value[after]).min(axis=0) for chance, cost, after in events)
        if np.ptp(better - value) < 1e-4:
            return (better - value).mean()
        value = better - better[0]


@pytest.mark.parametrize(
    ("key_chances", "flows"),
    [
        # Two links in a row, which the dear flow needs both of.
        ([0.7, 0.5], [("AC", 0.3, 10, [(0, 1)]), ("AB", 0.7, 1, [(0,)]), ("BC", 0.4, 2, [(1,)])]),
        # A triangle, whose weak side is topped up through the third node.
        ([0.8, 0.6, 0.2], [("AC", 0.5, 6, [(2,), (0, 1)]), ("AB", 0.8, 1, [(0,), (2, 1)])]),
    ],
)
def test_on_two_or_three_links_it_is_near_the_exact_optimum(key_chances, flows):
    ends = zip(("AB", "BC", "AC"), key_chances, strict=False)
    classes = [
        message_class(pair, between=list(pair), key_bits=1, drop_weight=mu, arrivals=coin(chance))
        for pair, chance, mu, _ in flows
    ]
    scenario = network_of([link(pair, coin(p), 8) for pair, p in ends], classes, 20_000)
    optimum = exact_cost(8, key_chances, [flow[1:] for flow in flows])
    assert simulate(scenario, "planner", seed=1000).cost == pytest.approx(optimum, rel=0.05)


def test_a_link_answers_for_what_no_detour_can_carry_and_its_route_can():
    classes = [each | {"between": ["A", "C"]} for each in DEAR_AND_CHEAP]
    scenario = network_of([link("AC", 30), link("AB", 500), link("BC", 120)], classes, 3600)
    shares = Shares.of(scenario, scenario.mean_arrivals, [k.supply for k in scenario.stores])
    # The detour carries 12 of the 20 bits a slot. Without A-B only the 3 of A-C are left.
    sends = [[0, 0.8], [0.7, 0.5], [0.7, 1]]
    np.testing.assert_allclose(shares.dependent[:, 0, ::2], sends, atol=1e-6)
    assert simulate(scenario, "planner").cost == pytest.approx(0.5, rel=0.03)


def test_the_fluid_price_of_a_quota_is_shared_by_the_links():
    classes = [each | {"between": ["A", "C"], "quota": 0.7} for each in DEAR_AND_CHEAP]
    scenario = network_of([link("AB", 150), link("BC", 300)], classes, 3600)
    assert key_values(scenario).quota_multipliers == pytest.approx({"Dear": 0, "Cheap": 9}, abs=0.1)
    run = simulate(scenario, "planner")
    assert run.classes["Cheap"].delivered_share == pytest.approx(0.7, abs=0.01)
    assert run.cost == pytest.approx(0.2 * 10 + 0.3, rel=0.03)


def test_on_vpp50_sites_it_is_near_the_hindsight_bound():
    run = simulate("vpp50-sites", "planner", seed=2000)
    bound = hindsight_bound("vpp50-sites", seed=2000, tolerance=0.01).cost
    assert run.quotas_met and bound <= run.cost <= 1.08 * bound


def test_through_a_cut_it_meets_the_quotas_at_half_the_cost_of_quota_first():
    runs = compare(substations(1500), ["planner", "quota-first"], range(2000, 2003))
    assert runs.values("planner", "quotas_met").all()
    assert runs.estimate("planner").mean < 0.5 * runs.estimate("quota-first").mean


def test_the_time_of_a_cut_is_not_read():
    runs = [simulate(substations(at_s), "planner", record=True) for at_s in (900, 2500)]
    assert_same_decisions(*runs, 9000)


def test_it_learns_recorded_supplies_and_which_links_the_traffic_needs():
    links = [
        link(ends, {"kind": "sequence", "values": bits})
        for ends, bits in (("AC", [6, 0]), ("AB", [50]), ("BC", [0, 24]))
    ]
    classes = [each | {"between": ["A", "C"]} for each in DEAR_AND_CHEAP]
    run = simulate(network_of(links, classes, 3600), "planner")
    assert run.cost == pytest.approx(0.5, rel=0.05)  # 15 bits a slot: Dear, and half of Cheap


def test_a_model_with_other_links_is_refused():
    with pytest.raises(InputError, match="needs the links"):
        Planner(model={"links.Control-North.name": "Other"}).prepared(load_scenario("vpp50-sites"))


def test_a_lifetime_leaves_the_key_of_its_last_slots():
    supply = {"kind": "regimes", "rate_bps": 100, "outage_share": 0, "outage_length_s": [200, 200]}
    scenario = scenario_of(DEAR_AND_CHEAP, supply)
    phases = Phases.of_regimes(scenario.keys.supply, scenario.frame)
    recent, outage = phases.recent_bits(1000), phases.stage_start[2]
    assert recent[10] == pytest.approx(10_000, rel=0.01)
    ages_s = 5 * np.arange(1, 31)  # at the ends of the outage's steps; half the rate came before
    np.testing.assert_allclose(recent[outage:][:30], 50 * (100 - ages_s).clip(0), atol=50)


@pytest.mark.parametrize("lifetime_s", [5, 60])
def test_with_a_lifetime_it_is_near_the_hindsight_bound(lifetime_s):
    scenario = load_scenario("vpp50").override({"keys.lifetime_s": lifetime_s})
    bound = hindsight_bound(scenario, seed=2000).cost
    assert bound <= simulate(make_trace(scenario, 2000), "planner").cost <= 1.1 * bound
