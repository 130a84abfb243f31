from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import sparse
from scipy.optimize import linprog

import oracle
from analysis.explanations.split import explain
from analysis.explanations.terms import terms_of
from lyapunov_qkd import load_scenario, simulate
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.scenario.trace import make_trace
from oracle import average_condition, check_certificate, fluid_bound, hindsight_bound
from oracle.feasibility import Bottlenecks
from oracle.hindsight.cuts import deepest_cut
from oracle.hindsight.feasibility import quota_feasibility
from oracle.hindsight.problem import Problem
from tests.reference_network import simple_paths
from tests.strategies import networks, seeded

TRIANGLE = load_scenario(Path(__file__).parents[1] / "cases/triangle.yaml")
STAR = load_scenario(TRIANGLE.to_dict() | {"links": TRIANGLE.to_dict()["links"][:2]})
NETWORKS = networks(slots=20, lifetimes=(None, 0.1, 0.4), key_sizes=(None, 2))


def allowed_routes(scenario, c):
    if scenario.max_routes:
        return [route.links for route in scenario.network.by_class[c]]
    return simple_paths(scenario.links, *scenario.ends_of(scenario.classes[c]))


def plain_hindsight(trace, quotas):
    """The LP with a column for each batch, age, mode and route, and key kept by its age."""
    scenario, slots = trace.scenario, trace.slots
    table, network = scenario.table, scenario.network
    costs, limits, entries, equal = [], {}, [], set()

    def column(cost, uses):
        entries.extend((row, len(costs), amount) for row, amount in uses)
        costs.append(cost)

    for link in range(len(network)):
        lifetime = network.lifetime_slots[link] or slots
        for made in range(-1, slots):  # key of slot `made` that is spent in slot t
            fresh = trace.link_supply_bits[made, link] if made >= 0 else network.initial_bits[link]
            limits["made", link, made], limits["spent", link, made] = fresh, 0
            limits["held", link, made] = network.capacity_bits[link]
            for t in range(max(made, 0), min(slots, made + lifetime + 1)):
                held = [(("held", link, s), 1) for s in range(made, t)]
                column(0, [(("made", link, made), 1), (("spent", link, t), -1), *held])
    for c, wait in enumerate(table.delay_weight):
        limits["quota", c] = (1 - quotas * table.quota[c]) * trace.arrivals[:, c].sum()
        for t in range(slots):
            limits[batch := ("batch", c, t)] = trace.arrivals[t, c]
            equal.add(batch)
            column(table.drop_weight[c], [(batch, 1), (("quota", c), 1)])
            if t + table.horizon[c] >= slots:
                column(wait * (slots - 1 - t), [(batch, 1)])
            for sent in range(t + 1, min(slots, t + table.horizon[c] + 1)):
                for aes in range(1 + (table.aes_bits[c] > 0)):
                    for route in allowed_routes(scenario, c):
                        key = [(("spent", n, sent), network.link_bits(c, aes)[n]) for n in route]
                        column(wait * (sent - t) + aes * table.aes_penalty[c], [(batch, 1), *key])
    number = {row: n for n, row in enumerate(limits)}
    rows, columns, amounts = zip(*entries, strict=True)
    matrix = sparse.csr_array((amounts, ([number[row] for row in rows], columns)))
    sides, fixed = np.array(list(limits.values())), np.array([row in equal for row in limits])
    found = linprog(costs, matrix[~fixed], sides[~fixed], matrix[fixed], sides[fixed])
    return found.fun / slots if found.success else None


def test_the_worked_values():
    assert fluid_bound(TRIANGLE).cost == pytest.approx(0.939333, abs=1e-6)
    assert hindsight_bound(TRIANGLE, tolerance=0).cost == pytest.approx(0.784111, abs=1e-6)
    assert hindsight_bound(STAR, tolerance=0).cost == pytest.approx(3.5635, abs=1e-6)
    starved = fluid_bound(STAR)
    assert (starved.feasible, starved.conflict.classes) == (False, ("Trip", "Archive"))
    assert check_certificate(starved.certificate, STAR).valid


def test_a_coarse_plan_brackets_the_lp_of_a_ring():
    scenario = load_scenario("vpp50-sites").override({"duration_s": 6, "max_routes": 3})
    scenario = scenario.with_stores(capacity_bits=20_000, initial_bits=5000)
    best, loose = (hindsight_bound(scenario, tolerance=tolerance) for tolerance in (1e-6, 0.02))
    assert best.lp_gap <= 1e-6
    assert loose.cost <= best.relaxed_cost
    assert best.cost <= loose.relaxed_cost <= loose.cost / 0.98


def test_a_shortage_names_its_link_and_the_missing_key():
    conflict = oracle.quota_feasibility(STAR).conflict
    assert (conflict.links, conflict.classes) == (("Hub-South",), ("Trip", "Archive"))
    # Of 72 Trip and 60 Archive messages, 4 arrive late enough to be left pending.
    needed, available = 4 * 0.8 * 72 + 6 * (0.1 * 60 - 4), 8 + 180
    assert conflict.shortfall_bits == pytest.approx(needed - available)


@seeded(30)
@given(NETWORKS, st.booleans())
def test_hindsight_agrees_with_a_plain_lp(scenario, quotas):
    bound = hindsight_bound(scenario, quotas=quotas, tolerance=0)
    value = plain_hindsight(make_trace(scenario), quotas)
    assert bound.status == ("infeasible" if value is None else "optimal")
    assert bound.cost == pytest.approx(value, abs=1e-7)
    assert check_certificate(bound.certificate, scenario).valid


@seeded(8)
@given(NETWORKS, st.sampled_from(["hindsight", "fluid"]))
def test_a_program_has_the_value_of_its_bound(scenario, kind):
    lp = oracle.program(scenario, kind)
    found = lp.solve()
    assert found.certified
    if found.feasible:
        assert lp.link_bits.value.sum() == pytest.approx(lp.key_bits.value.sum())


@seeded(20)
@given(NETWORKS, st.sampled_from(["fifo", "priority", "priority-aes", "dpp"]))
def test_no_scheduler_beats_the_bound_and_its_gap_adds_up(scenario, policy):
    run, found = simulate(scenario, policy), explain(scenario, policy)
    assert hindsight_bound(scenario, quotas=run.quotas_met, tolerance=0).cost <= run.cost + 1e-9
    assert sum(found.parts.values()) == pytest.approx(run.cost - found.bound, abs=1e-9)
    assert min(found.parts.values()) >= 0


def test_a_dear_route_is_charged_the_difference_in_price():
    supplies = {"scarce": [1], "rich": [99]}
    links = [
        {"name": name, "between": ["A", "B"], "capacity_bits": 99, "initial_bits": 0}
        | {"supply": {"kind": "sequence", "values": values}}
        for name, values in supplies.items()
    ]
    flow = TRIANGLE.to_dict()["classes"][0] | {"between": ["A", "B"]}
    run = simulate({"duration_s": 4, "links": links, "classes": [flow]}, "priority", record=True)
    terms = terms_of(run, np.tile([0.5, 0.0], (run.slots, 1)))
    (route,) = (term for term in terms if term.cause == "route")
    assert route.amounts.sum() == 0.5 * run.links["scarce"].spent_bits > 0


@pytest.mark.parametrize("seed", range(8))
def test_one_flow_can_have_the_maximum_flow_and_no_more(seed):
    graph, rng = nx.gnm_random_graph(5, 8, seed=seed), np.random.default_rng(seed)
    links = []
    for a, b in graph.edges:
        graph[a][b]["capacity"] = rate = int(rng.integers(1, 100))
        supply = {"kind": "constant", "rate_bps": 10 * rate}
        links.append({"between": [f"n{a}", f"n{b}"], "capacity_bits": 100, "supply": supply})
    most = nx.maximum_flow_value(graph, 0, 4)

    def with_bits(bits):
        flow = TRIANGLE.to_dict()["classes"][0] | {"between": ["n0", "n4"], "quota": 1}
        flow |= {"key_bits": 1, "arrivals": {"kind": "sequence", "values": [bits]}}
        return load_scenario({"duration_s": 1, "links": links, "classes": [flow]})

    assert average_condition(with_bits(1)).otp.cover == pytest.approx(most)
    assert fluid_bound(with_bits(most)).feasible
    assert fluid_bound(with_bits(most + 1)).feasible is False


def test_a_bottleneck_need_not_be_a_cut():
    """Okamura and Seymour's example: every cut has enough key, yet only 3/4 can be routed."""
    supply = {"kind": "constant", "rate_bps": 10}
    links = [{"between": [a, b], "capacity_bits": 9, "supply": supply} for a in "AB" for b in "XYZ"]
    each = TRIANGLE.to_dict()["classes"][0] | {"key_bits": 1, "quota": 1}
    each["arrivals"] = {"kind": "sequence", "values": [1]}
    flows = [each | {"name": ends, "between": list(ends)} for ends in ("AB", "XY", "YZ", "ZX")]
    scenario = load_scenario({"duration_s": 20, "links": links, "classes": flows})
    assert average_condition(scenario).otp.cover == pytest.approx(0.75)
    for found in fluid_bound(scenario), oracle.quota_feasibility(scenario):
        assert found.feasible is False
        assert check_certificate(found.certificate, scenario).valid


@pytest.mark.parametrize("link", range(3))
def test_a_links_price_is_the_slope_of_the_bound(link):
    name, bound = TRIANGLE.link_names[link], fluid_bound(TRIANGLE)
    supply = {"kind": "constant", "rate_bps": bound.links[name].supply_bps + 0.1}
    richer = fluid_bound(TRIANGLE.override({f"links.{name}.supply": supply}))
    assert bound.cost - richer.cost == pytest.approx(0.01 * bound.link_prices[link])


@pytest.mark.parametrize(
    ("solve", "prices"), [(fluid_bound, "key_price"), (hindsight_bound, "key_prices")]
)
def test_a_networks_certificate_is_saved_and_cannot_be_stretched(solve, prices, tmp_path):
    solve(TRIANGLE).certificate.save(tmp_path / "proof.json")
    saved = oracle.Certificate.load(tmp_path / "proof.json")
    assert check_certificate(saved, TRIANGLE).valid
    richer = TRIANGLE.override({"links.North-South.supply.values": [9]})
    assert not any(check_certificate(saved, other).valid for other in (richer, STAR))
    swapped = {**saved.evidence, prices: np.flip(saved.evidence[prices], -1)}
    assert not check_certificate(saved.model_copy(update={"evidence": swapped}), TRIANGLE).valid


def test_a_certificate_for_expiring_key_fails_where_key_keeps():
    keeping = load_scenario("tiny").override({"duration_s": 20})
    expiring = keeping.override({"keys.lifetime_s": 0.1})
    proof = hindsight_bound(expiring).certificate
    assert check_certificate(proof, expiring).valid
    assert not check_certificate(proof, keeping).valid


@pytest.mark.parametrize("kind", ["static", "exact"])
def test_oracles_of_one_store_refuse_by_name(kind):
    expiring = load_scenario("tiny").override({"keys.lifetime_s": 0.3})
    for scenario, cause in (TRIANGLE, "3 links"), (expiring, "lifetime"):
        with pytest.raises(InputError, match=f"no {kind} bound.*{cause}"):
            getattr(oracle, f"{kind}_bound")(scenario)
        with pytest.raises(InputError, match=cause):
            oracle.program(scenario, kind)


def one_flow(*links):
    """A message of 10 bits in each of 100 slots. Sending it saves 2, which is 0.2 a bit."""
    flow = {"name": "M", "between": ["A", "B"], "deadline_ms": 100, "key_bits": 10}
    flow |= {"delay_weight": 1, "drop_weight": 3, "arrivals": {"kind": "sequence", "values": [1]}}
    named = [{"name": str(n), "between": ["A", "B"]} | link for n, link in enumerate(links)]
    return {"duration_s": 10, "classes": [flow], "links": named}


def steady(rate_bps, **more):
    return {"capacity_bits": 100, "supply": {"kind": "constant", "rate_bps": rate_bps}} | more


@pytest.mark.parametrize("dry", [{"capacity_bits": 0}, {"initial_bits": 0}, {"lifetime_s": 0.2}])
def test_where_a_link_has_no_key_its_price_is_what_a_message_would_pay(dry):
    scenario = one_flow(steady(30, initial_bits=0), steady(0, **dry))
    bound = hindsight_bound(scenario, tolerance=0)
    assert bound.key_price_per_bit.max() == pytest.approx(0.2, rel=1e-4)
    assert bound.link_prices["1"] == pytest.approx(0.2, rel=0.03)  # but for the first slots
    assert bound.status == "optimal"


def test_one_link_serves_both_directions():
    one_way = one_flow(steady(30))
    flows = [one_way["classes"][0] | {"name": ends, "between": list(ends)} for ends in ("AB", "BA")]
    scenario = load_scenario(one_way | {"classes": flows})
    plain = plain_hindsight(make_trace(scenario), False)
    assert hindsight_bound(scenario, tolerance=0).cost == pytest.approx(plain)


def test_spare_key_has_no_price():
    bound = hindsight_bound(one_flow(steady(300), steady(200)))
    assert bound.link_prices == {"0": 0, "1": 0}


@seeded(25)
@given(NETWORKS, st.data())
def test_a_cut_on_weighted_links_is_certified_and_no_deeper_than_the_lps(scenario, data):
    trace, links = make_trace(scenario), len(scenario.stores)
    weights = data.draw(st.lists(st.sampled_from([1, 0.5, 0]), min_size=links, max_size=links))
    if cut := deepest_cut(Problem.least_shortfall(trace), np.array(weights, float)):
        assert check_certificate(cut, trace).valid
        assert cut.value <= 1.05 * quota_feasibility(trace).certificate.value + 1e-6


@seeded(15)
@given(NETWORKS, st.booleans())
def test_a_lost_link_leaves_the_cover_of_a_network_in_which_it_gives_no_key(scenario, cheapest):
    warm, dark = Bottlenecks(scenario, cheapest), {"kind": "constant", "rate_bps": 0}
    for lost, path in enumerate(scenario.link_paths):
        cold = Bottlenecks(scenario.override({f"{path}.supply": dark}), cheapest)
        assert warm.tightest(lost).cover == pytest.approx(cold.tightest().cover)
