import copy
from pathlib import Path

import numpy as np
import pytest
import yaml
from hypothesis import given

import lyapunov_qkd as lq
from lyapunov_qkd.schedulers.registry import BUILTIN, NETWORK_POLICIES
from tests import reference_network as reference
from tests.strategies import networks, scenarios, seeded

TRIANGLE = Path(__file__).parents[1] / "cases" / "triangle.yaml"
WRITTEN = yaml.safe_load(TRIANGLE.read_text())
LIFETIMES = (None, 0.1, 0.3, 2)


@pytest.mark.parametrize(
    ("changes", "cost"),
    [
        ({}, 1.0755),
        ({"links": WRITTEN["links"][:2]}, 3.894417),
        ({"links.*.lifetime_s": 0.3}, 1.268583),
    ],
)
def test_worked_values(changes, cost):
    scenario = lq.load_scenario(TRIANGLE).override(changes)
    assert lq.simulate(scenario, "priority").cost == pytest.approx(cost, abs=1e-6)


def assert_agrees(run, plant):
    scenario = run.scenario
    assert run.cost == pytest.approx(plant.cost / scenario.slots)
    books = list(run.links.values()) or [run.keys]
    for found, store in zip(books, plant.stores, strict=True):
        assert (found.spent_bits, found.overflow_bits) == (store.spent, store.lost)
        assert found.final_bits == store.bits
        made = found.initial_bits + found.generated_bits
        assert made == found.spent_bits + found.overflow_bits + found.final_bits
    for c, sent in enumerate(run.routes.values()):
        assert list(sent.values()) == [plant.sent[c, route] for route in plant.routes[c]]


@seeded(150)
@given(networks(lifetimes=LIFETIMES, key_sizes=(None, None, 2, 3)))
def test_priority_and_fifo_agree_with_the_reference(scenario):
    trace = lq.make_trace(scenario, 1)
    for name in ("priority", "fifo"):
        run = lq.simulate(scenario, name, seed=1)
        assert_agrees(run, reference.run(trace, getattr(reference, name)))


@seeded(150)
@given(networks().filter(lambda scenario: scenario.is_network))
def test_dpp_agrees_with_the_reference(scenario):
    trace = lq.make_trace(scenario, 1)
    run = lq.simulate(scenario, lq.get_scheduler("dpp", V=2, sigma=4), seed=1)
    assert_agrees(run, reference.run(trace, *reference.dpp(2, 4)))


@seeded(40)
@given(networks(lifetimes=LIFETIMES, key_sizes=(None, 2)))
def test_history_balances_in_every_slot(scenario):
    for name in ("priority-aes", "dpp"):
        history = lq.simulate(scenario, name, record=True).history
        stored, trace = history.link_store_bits, history.trace
        kept = stored + trace.link_supply_bits - history.link_spent_bits
        assert (kept >= 0).all()
        limit = np.broadcast_to(trace.store_limit_bits(), kept.shape)
        assert np.array_equal(stored[1:], np.minimum(kept, limit)[:-1])


@seeded(25)
@given(scenarios())
def test_a_link_that_no_class_uses_changes_nothing(scenario):
    data, trace = scenario.to_dict(), lq.make_trace(scenario, 1)
    replayed = {"kind": "sequence", "values": trace.supply_bits.tolist()}
    one = data["keys"] | {"supply": replayed}
    alone = lq.load_scenario(data | {"keys": one})
    links = [one | {"between": ["A", "B"]}, one | {"between": ["B", "C"]}]
    classes = [spec | {"between": ["A", "B"]} for spec in data["classes"]]
    wider = lq.load_scenario(data | {"keys": None, "links": links, "classes": classes})
    for policy in ("fifo", "priority", "priority-aes", "ideal", "dpp"):
        assert lq.simulate(wider, policy).cost == pytest.approx(lq.simulate(alone, policy).cost)


class LongWayRound(lq.Scheduler):
    def send(self, slot):
        for c in range(slot.classes):
            waiting = slot.queue[c]
            for route in range(slot.first_route[c + 1] - 1, slot.first_route[c] - 1, -1):
                waiting -= lq.send_on(slot, route, waiting)


@lq.compiled
class CompiledLongWayRound(LongWayRound):
    pass


@pytest.mark.parametrize("kind", [LongWayRound, CompiledLongWayRound])
def test_a_user_chooses_routes(kind):
    def send(plant):
        for c, routes in enumerate(plant.routes):
            for route in reversed(routes):
                while plant.send(c, route):
                    pass

    trace = lq.make_trace(lq.load_scenario(TRIANGLE), 0)
    assert_agrees(lq.simulate(TRIANGLE, kind()), reference.run(trace, send))


class OneStore(lq.Scheduler):
    def send(self, slot):
        slot.send_otp[0] = min(slot.queue[0], slot.budget_bits // 1000)


@lq.compiled
class CompiledOneStore(OneStore):
    pass


@pytest.mark.parametrize("kind", [OneStore, CompiledOneStore])
def test_a_users_scheduler_of_one_store_is_refused_by_name(kind):
    with pytest.raises(lq.OneLinkOnlyError, match=rf"{kind().name} reads a single key store"):
        lq.simulate(TRIANGLE, kind())


@pytest.mark.parametrize("name", sorted(set(BUILTIN) - {*NETWORK_POLICIES, "ideal"}))
def test_a_built_in_scheduler_of_one_store_is_refused_by_name(name):
    with pytest.raises(lq.InputError, match="single key store"):
        lq.simulate(TRIANGLE, name)


def test_overdrawing_a_relay_names_the_link():
    class Careless(lq.Scheduler):
        def send(self, slot):
            slot.route_otp[1] = slot.queue[0]

    with pytest.raises(lq.IllegalDecisionError, match="on link North-South"):
        lq.simulate(TRIANGLE, Careless())


def test_aes_for_a_class_without_it_is_refused():
    class Cheap(lq.Scheduler):
        def send(self, slot):
            lq.send_on(slot, 0, slot.queue[0], True)

    with pytest.raises(lq.IllegalDecisionError, match="no AES mode"):
        lq.simulate(TRIANGLE, Cheap())


def test_online_steps_give_the_simulated_cost():
    scenario = lq.load_scenario(TRIANGLE)
    trace, online = lq.make_trace(scenario, 0), lq.OnlineScheduler(scenario, "dpp")
    for fresh, arrivals in zip(trace.supply_bits, trace.arrivals, strict=True):
        online.step(fresh, arrivals)
    assert online.metrics().to_dict() == lq.Metrics.to_dict(lq.simulate(scenario, "dpp"))


def test_sites_share_out_the_traffic_of_one_link():
    short = {"duration_s": 300}
    whole, sited = (lq.load_scenario(name).override(short) for name in ("vpp50", "vpp50-sites"))
    by_site = lq.make_trace(sited, 3).arrivals.reshape(-1, 5, 5)
    assert np.array_equal(by_site.sum(axis=2)[:, 2:], lq.make_trace(whole, 3).arrivals[:, 2:])
    assert sited.mean_arrivals.reshape(5, 5).sum(axis=1) == pytest.approx(whole.mean_arrivals)
    assert lq.load_scenario(yaml.safe_load(lq.scenario_to_yaml(sited))) == sited


def test_links_draw_their_own_key():
    twin = {"capacity_bits": 9, "supply": {"kind": "pmf", "values": [0, 1], "probs": [0.5, 0.5]}}
    links = [twin | {"between": link["between"]} for link in WRITTEN["links"]]
    scenario = lq.load_scenario(WRITTEN | {"links": links, "duration_s": 1000})
    supply = lq.make_trace(scenario, 0).supply_bits
    assert np.abs(np.corrcoef(supply.T) - np.eye(3)).max() < 0.04
    fewer = lq.make_trace(scenario.override({"links": links[1:]}), 0).supply_bits
    assert np.array_equal(fewer, supply[:, 1:])


def changed(path, value):
    data = copy.deepcopy(WRITTEN)
    *steps, last = path
    place = data
    for step in steps:
        place = place[step]
    place[last] = value
    return data


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (changed(("classes", 0, "between"), ["Hub", "Suoth"]), ["between", "Suoth", "South"]),
        (changed(("links", 0, "between"), ["Hub", "Hub"]), ["between", "itself"]),
        (changed(("keys",), WRITTEN["links"][0] | {"between": None}), ["keys"]),
        (changed(("max_routes",), 10**6), ["max_routes"]),
        (changed(("links",), WRITTEN["links"] * 2000), ["links"]),
        (
            changed(
                ("links",), [WRITTEN["links"][0], WRITTEN["links"][1] | {"between": ["X", "South"]}]
            ),
            ["no route", "add a link"],
        ),
    ],
)
def test_bad_networks_name_the_field(lqkd, tmp_path, data, words):
    (tmp_path / "bad.yaml").write_text(yaml.safe_dump(data))
    outcome = lqkd("simulate", "bad.yaml", "--policy", "priority")
    assert outcome.status == 2
    assert all(word in outcome.err for word in words), outcome.err


def test_changing_the_one_store_of_a_network_points_to_the_links():
    mend = r"links\.\*\.capacity_bits for all"
    with pytest.raises(lq.InputError, match=mend):
        lq.load_scenario(TRIANGLE).override({"keys.capacity_bits": 5})
    with pytest.raises(lq.InputError, match=mend):
        lq.load_scenario({"extends": str(TRIANGLE), "keys": {"capacity_bits": 5}})


def test_keys_changes_the_only_link_of_an_extended_file(tmp_path):
    tiny = lq.load_scenario("tiny").to_dict()
    one = tiny | {"keys": None, "links": [tiny["keys"] | {"between": ["A", "B"]}]}
    (file := tmp_path / "one.yaml").write_text(lq.scenario_to_yaml(lq.load_scenario(one)))
    (link,) = lq.load_scenario({"extends": str(file), "keys": {"capacity_bits": 48}}).links
    assert (link.name, link.capacity_bits) == ("A-B", 48)


def test_an_override_removes_a_link():
    fewer = lq.load_scenario(TRIANGLE).override({"links.North-South": None})
    assert fewer.link_names == ("Hub-North", "Hub-South")


@pytest.mark.parametrize(("count", "mend"), [(0, "at least one entry"), (1001, "use fewer")])
def test_a_wrong_number_of_links_is_told_in_a_line(count, mend):
    data = lq.load_scenario(TRIANGLE).to_dict()
    with pytest.raises(lq.InputError, match=rf"^.{{1,80}}{mend}$"):
        lq.load_scenario(data | {"links": data["links"][:1] * count})


def test_every_one_of_many_routes_is_counted():
    scenario = lq.load_scenario("vpp50-sites").override({"duration_s": 60})
    sent = np.zeros(len(scenario.network.routes), int)

    class InTurn(lq.Scheduler):
        def send(self, slot):
            for c in np.flatnonzero(slot.queue):
                first, stop = slot.first_route[c : c + 2]
                route = first + sent[first:stop].argmin()
                sent[route] += lq.send_on(slot, route, 1)

    run = lq.simulate(scenario, InTurn)
    assert [count for flow in run.routes.values() for count in flow.values()] == sent.tolist()
    assert sent[[63, 64, 127, 128, -1]].all()  # the loop marks routes 64 to a word
