import copy
import re
from pathlib import Path

import networkx as nx
import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from grid import CannotHostError, feeder_from_net, load_feeder, place_fleet
from grid.feeders.model import Scales
from grid.feeders.solving import quietly
from grid.placement import siting
from lyapunov_qkd import InputError, InputWarning
from lyapunov_qkd.display.progress import reporting_to
from lyapunov_qkd.scenario.grid import FleetSpec, LimitsSpec
from tests.grid.samples import chain, solver_at


@pytest.fixture(scope="module")
def placement():
    return place_fleet(load_feeder("ieee33"), 50)


def points_in_range(placement, count):
    """The ends of the fleet's range, and random corners of it."""
    fleet, generator = placement.fleet, np.random.default_rng(0)
    up = generator.random((count, len(fleet))) < np.linspace(0, 1, count)[:, None]
    by_cluster = fleet.cluster % 2 == 0
    return np.where([*up, by_cluster, ~by_cluster], fleet.rating_kw, fleet.lowest_kw)


def test_default_fleet(placement):
    fleet = placement.fleet
    assert fleet.regulation_kw == pytest.approx(550 * len(fleet) / 50)
    assert np.ptp(np.bincount(fleet.kind, minlength=4)) <= 1
    assert (placement.cluster_of_bus[fleet.bus] == fleet.cluster).all()
    for cluster in range(5):
        buses = np.flatnonzero(placement.cluster_of_bus == cluster).tolist()
        assert nx.is_connected(placement.feeder.graph.subgraph(buses))


def test_whole_range_is_within_limits_and_near_its_linearisation(placement):
    feeder, fleet, limits = placement.feeder, placement.fleet, placement.limits
    solver, sources = solver_at(feeder, fleet.bus, fleet.direction)
    model = solver.linearise(sources, fleet.schedule_kw)
    net = copy.deepcopy(feeder.net)
    with quietly():
        pp.create_sgens(net, feeder.bus_index[fleet.bus], 0.0)
    for point_kw in points_in_range(placement, 5):
        injection = point_kw * fleet.direction / 1e3
        net.sgen["p_mw"], net.sgen["q_mvar"] = injection.real, injection.imag
        with quietly():
            pp.runpp(net, numba=False, init="results")
        voltage = net.res_bus.vm_pu[feeder.bus_index].to_numpy()
        assert (limits.min_voltage_pu <= voltage).all()
        assert (voltage <= limits.max_voltage_pu).all()
        assert (net.res_trafo.loading_percent <= 100).all()
        linear = model.point.voltage_pu + model.voltage_per_kw @ (point_kw - fleet.schedule_kw)
        assert np.abs(linear - voltage).max() < 0.003


def test_sensitivities_are_the_derivatives_of_the_power_flow():
    net = chain(5)
    with quietly():
        pp.create_gen(net, 2, 0.1, vm_pu=0.998)
        pp.create_line_from_parameters(net, 0, 4, 1, 1, 1, 0, 1, in_service=False)
        low = pp.create_bus(net, 0.4)
        pp.create_transformer_from_parameters(net, 4, low, 0.4, 10.0, 0.41, 1.0, 4.0, 0.0, 0.0)
        pp.create_load(net, low, 0.1, 0.02)
    feeder = feeder_from_net(net)
    for bus in (0, 1, 2, 5):
        solver, sources = solver_at(feeder, [bus], 1 - 0.4j)
        model = solver.linearise(sources, np.array([20.0]))
        below, above = (solver.solve(sources @ [kw]) for kw in (18.0, 22.0))
        slope = (above.voltage_pu - below.voltage_pu) / 4
        assert model.voltage_per_kw[:, 0] == pytest.approx(slope, rel=2e-3, abs=1e-9)
        assert model.input_per_kw[0] == pytest.approx((above.input_kw - below.input_kw) / 4, 1e-3)
        loading = 100 * np.abs(model.point.current + 2 * model.current_per_kw[:, 0])
        assert loading[:4] == pytest.approx(above.loading_percent[:4], rel=1e-3)
        assert loading[5] == pytest.approx(above.loading_percent[5], rel=0.03)


def test_a_factor_on_the_load_gives_the_feeder_with_that_load():
    solver, sources = solver_at(feeder_from_net(chain(load_mw=0.2)), [3], 1)
    for load in (2.5, 1.0):
        expected = feeder_from_net(chain(load_mw=0.2 * load)).base
        assert solver.solve(sources @ [0], Scales(load, 1)).loading_percent == pytest.approx(
            expected.loading_percent
        )


def test_solver_reports_no_solution_and_recovers():
    feeder = feeder_from_net(chain())
    solver, sources = solver_at(feeder, [3], 1)
    assert solver.solve(sources @ [-1e6]) is None
    assert solver.solve(sources @ [0]).input_kw == pytest.approx(feeder.base.input_kw)


def test_the_low_voltage_of_ieee33_is_stated():
    placement = place_fleet(load_feeder("ieee33"), 5, fleet=FleetSpec(placement="random"))
    assert "21 of 33 buses" in placement.notes[0]
    assert "'18' is at 0.9131" in placement.notes[0]
    assert placement.limits.min_voltage_pu[[0, 17]] == pytest.approx([0.95, 0.9031], abs=5e-5)


def test_lp_avoids_a_weak_line_that_random_placement_overloads():
    net = chain(6)
    net.line.loc[3, "max_i_ka"] = 0.03
    feeder, spec = feeder_from_net(net), FleetSpec(regulation_kw=900)
    with pytest.raises(CannotHostError, match="line b3-b4 reaches"):
        place_fleet(feeder, 20, 1, spec.model_copy(update={"placement": "random"}))
    placement = place_fleet(feeder, 20, 1, spec)
    assert placement.fleet.regulation_kw == pytest.approx(900)
    assert placement.hosting.max_loading_percent[3] <= 100


def test_too_large_a_fleet_is_refused_with_a_size_that_fits():
    feeder = feeder_from_net(chain(6, max_i_ka=9))
    with pytest.raises(CannotHostError, match=r"bus 'b5' reaches") as refusal:
        place_fleet(feeder, 8, 2, FleetSpec(regulation_kw=30_000))
    fits_kw = float(re.search(r"about (\d+) kW", str(refusal.value))[1])
    assert place_fleet(feeder, 8, 2, FleetSpec(regulation_kw=fits_kw)).hosting.usage > 0.8
    anyway = place_fleet(feeder, 8, 2, FleetSpec(regulation_kw=30_000), LimitsSpec(enforce=False))
    assert "cannot host" in anyway.notes[-1]


def test_random_placement_follows_its_seed():
    def buses(seed):
        spec = FleetSpec(placement="random", seed=seed)
        return place_fleet(load_feeder("ieee33"), 20, fleet=spec).fleet.bus.tolist()

    assert buses(1) == buses(1) != buses(2)


def test_more_clusters_than_buses():
    with pytest.raises(InputError, match="too few for 5 clusters"):
        place_fleet(feeder_from_net(chain()), 10)


def place_table(tmp_path, text, feeder="ieee33", **settings):
    (tmp_path / "ders.csv").write_text(text, encoding="utf-8")
    spec = FleetSpec(placement={"file": tmp_path / "ders.csv", **settings})
    return place_fleet(load_feeder(feeder), 2, 1, spec)


@pytest.mark.parametrize(
    "text",
    [
        "bus,kind,rating_kw\n18,pv,12.5\n7,storage,30\n",
        "bus,kind,Capacity (kWh),Inverter (kW)\n18,pv,,12.5\n7,storage,60,30\n",
        "My fleet\n\nType;Note;Node;Power (MW)\nSolar;roof;18,0;0,0125\nBattery;;07;0,03\n",
    ],
)
def test_users_table(tmp_path, text):
    fleet = place_table(tmp_path, text).fleet
    assert (fleet.bus.tolist(), fleet.kind.tolist()) == ([17, 6], [1, 0])
    assert fleet.rating_kw == pytest.approx([12.5, 30])


def test_users_table_without_a_header(tmp_path):
    with pytest.warns(InputWarning, match="no header"):
        fleet = place_table(tmp_path, "18,pv,12.5\n7,storage,30\n", unit="kW").fleet
    assert fleet.bus.tolist() == [17, 6]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("bus,kind,kw\n18,pv,1\n77,pv,1\n", "row 3.*'77' is not a bus of ieee33"),
        ("bus,kind,kw\n18,pv,1\n7,diesel,1\n", "row 3.*'diesel' is not a kind"),
        ("bus,kind,kw\n18,pv,1\n7,pv,-1\n", "row 3.*not a positive rating"),
        ("bus,kind,kw\n18,pv,1\n7,pv,\n", "row 3.*not a positive rating"),
        ("bus,kind,rating\n18,pv,1\n7,pv,1\n", "set `unit`"),
        ("bus,kind,kw\n18,pv,1\n", "lists 1 DERs, and there are 2 terminals"),
        ("bus,kind,kw\n18,storage,900\n7,pv,1\n", "cannot host.*bus '18'"),
    ],
)
def test_a_bad_table_names_the_row(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        place_table(tmp_path, text)


def test_a_table_s_phases_and_energies_are_used_and_written_back(tmp_path):
    text = "Bus,Phase,Kind,Rating (kW),Energy (MWh),Owner\n47,c-b,storage,20,0.005,x\n48,,load,9,,y"
    placed = place_table(tmp_path, text, "ieee123")
    assert placed.fleet.energy_kwh == pytest.approx([5, 9])
    assert re.fullmatch("Not used in .*ders.csv: column 'Owner'.", placed.notes[0])
    sources = placed.fleet.sources(placed.feeder.nodes).real.toarray()
    shares = {placed.feeder.node_name(node): sources[node].sum() for node in sources.nonzero()[0]}
    expected = {f"bus '47' (phase {phase})": 1 / 2 for phase in "BC"}
    assert shares == pytest.approx(expected | {f"bus '48' (phase {p})": 1 / 3 for p in "ABC"})
    again = place_table(tmp_path, pd.DataFrame(placed.der_rows()).to_csv(index=False), "ieee123")
    assert (again.der_rows(), again.table_notes) == (placed.der_rows(), ())


def test_phases_on_a_balanced_feeder_and_the_energy_of_pv_are_said_to_be_unused(tmp_path):
    notes = place_table(tmp_path, "bus,phase,kind,kw,kwh\n18,A,pv,5,3\n7,B,load,5,3").notes
    assert "ieee33 is balanced, so column 'phase'" in notes[0]
    assert "PV and wind store nothing" in notes[1]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("2,A,pv,5,\n47,A,pv,5,", "row 2.*'A' is not a phase of its bus; bus '2' has B"),
        ("1,1,pv,5,\n47,3,pv,5,", "row 3.*may be phase C, or three phases"),
        ("2,B,storage,5,0\n47,A,pv,5,0", "row 2.*not a positive energy"),
        ("2,B,PV+battery,5,\n47,A,pv,5,", "row 2.*not a kind"),
    ],
)
def test_a_bad_phase_or_energy_names_the_row(tmp_path, rows, message):
    with pytest.raises(InputError, match=message):
        place_table(tmp_path, f"bus,phase,kind,kw,energy_kwh\n{rows}", "ieee123")


def test_kinds_are_known_by_their_words_or_else_from_a_setting():
    table, feeder = {"file": Path(__file__).parent / "faults" / "kinds.csv"}, load_feeder("ieee33")
    with pytest.raises(InputError, match=r"row 4.*`kinds: \{Biomass_MV: storage\}`"):
        place_fleet(feeder, 3, 1, FleetSpec(placement=table))
    placed = place_fleet(
        feeder, 3, 1, FleetSpec(placement=table | {"kinds": {"Biomass_MV": "load"}})
    )
    assert [row["kind"] for row in placed.der_rows()] == ["pv", "wind", "load"]
    assert placed.fleet.rating_kw == pytest.approx([20, 30, 10])


def test_limits_that_join_the_lp_as_they_are_broken_give_the_same_optimum(monkeypatch):
    fleet = place_fleet(load_feeder("ieee33"), 20).fleet
    per_kw = np.random.default_rng(1000).random((60, 20)) ** 4 / 60
    found = []
    for all_up_to in (60, 0):
        monkeypatch.setattr(siting, "_ALL_LIMITS_UP_TO", all_up_to)
        monkeypatch.setattr(siting, "_LIMITS_PER_ROUND", 1)
        found.append(siting._spread(fleet, per_kw, np.arange(20), room=0.1)[1])
    assert found[0] > 0.1
    assert found[1] == pytest.approx(found[0], rel=1e-5)


def test_placing_reports_its_progress_and_ends_every_task():
    heard = []
    with reporting_to(lambda *step: heard.append(step)):
        place_fleet(feeder_from_net(chain(6)), 8, clusters=2)
    assert ("Placing DERs, attempt", 0, 3) in heard
    last = {task: done == total for task, done, total in heard}
    assert len(last) == 4
    assert all(last.values())
