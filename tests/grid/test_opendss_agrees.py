"""Generated circuits, held to what OpenDSS finds on the untouched script."""

from dataclasses import replace
from importlib.resources import files
from pathlib import Path

import numpy as np
import opendssdirect
import pytest

from grid import CannotHostError, load_feeder, place_fleet
from grid.feeders.model import Scales
from grid.placement.hosting import Host
from lyapunov_qkd import load_scenario
from lyapunov_qkd.scenario.grid import FleetSpec, LimitsSpec
from tests.grid.random_circuits import RandomCircuit
from tests.grid.samples import shared_file

IEEE123 = (files("grid.feeders") / "ieee123.dss").read_text()


def engine_with(script):
    engine = opendssdirect.NewContext()
    engine.Basic.AllowChangeDir(False)
    engine.Text.Commands([*script.splitlines(), "set tolerance=1e-8 maxiterations=200", "solve"])
    return engine


def voltages(engine, feeder):
    """Each node's, to the earth; where there is no earth, to the centre of the phases."""
    assert engine.Solution.Converged()
    found = []
    for bus, name in enumerate(feeder.bus_names):
        engine.Circuit.SetActiveBus(name)
        by_node = dict(
            zip(engine.Bus.Nodes(), np.array(engine.Bus.Voltages()).view(complex), strict=True)
        )
        volts = np.array([by_node[" ABC".index(phase)] for phase in feeder.nodes.phases_at(bus)])
        if (feeder.nodes.phase != feeder.nodes.partner)[feeder.nodes.bus == bus].any():
            volts -= volts.mean()
        found += list(np.abs(volts) / 1e3 / engine.Bus.kVBase())
    return np.array(found)


def highest_loading(engine):
    """Of the lines rated at 150 A, and of all transformers' windings."""
    loadings = [0.0]
    for line in engine.Lines:
        if line.NormAmps() == 150:
            loadings.append(max(engine.CktElement.CurrentsMagAng()[::2]) / 150)
    for unit in engine.Transformers:
        phases = engine.CktElement.NumPhases()
        amps = np.reshape(engine.CktElement.CurrentsMagAng()[::2], (unit.NumWindings(), -1))
        for winding, own in enumerate(amps, 1):
            unit.Wdg(winding)
            loadings.append(own[:phases].max() * unit.kV() * np.sqrt(phases) / unit.kVA())
    for name in engine.Circuit.AllElementNames():
        if name.startswith("AutoTrans"):
            engine.Circuit.SetActiveElement(name)
            amps = np.array(engine.CktElement.CurrentsMagAng()[::2])
            loadings += [*amps[:3] * 11 * np.sqrt(3) / 900, *amps[6:9] * 6.6 * np.sqrt(3) / 900]
    return 100 * max(loadings)


def add_ders(engine, placement, output_kw):
    """As generators of constant power, one for each phase of each DER."""
    nodes, fleet, names = placement.feeder.nodes, placement.fleet, placement.feeder.bus_names
    for i, kva in enumerate(output_kw * fleet.direction):
        engine.Circuit.SetActiveBus(names[fleet.bus[i]])
        kv, served = engine.Bus.kVBase(), nodes.serving(fleet.bus[i], fleet.phases[i])
        for node in served:
            a, b = (" ABC".index(phase[node]) for phase in (nodes.phase, nodes.partner))
            ends = f"{a} kv={kv}" if a == b else f"{a}.{b} kv={kv * np.sqrt(3)}"
            power = f"kw={kva.real / len(served)} kvar={kva.imag / len(served)}"
            engine.Text.Command(
                f"new generator.der{i}-{node} phases=1 bus1={names[fleet.bus[i]]}.{ends} {power} "
                "vminpu=0.5 vmaxpu=1.5"
            )


def assert_within_limits(script, placement, seed, controls=("off",)):
    """In the corners that were checked, and in others."""
    fleet, limits = placement.fleet, placement.limits
    up = np.random.default_rng(seed).random((4, len(fleet))) < 0.5
    corners_kw = [
        *placement.hosting.corners_kw[[0, -1]],
        *np.where(up, fleet.rating_kw, fleet.lowest_kw),
    ]
    for output_kw in corners_kw:
        engine = engine_with(script)
        add_ders(engine, placement, output_kw)
        for mode in controls:
            engine.Text.Commands([f"set controlmode={mode}", "solve"])
            voltage_pu = voltages(engine, placement.feeder)
            assert (limits.min_voltage_pu <= voltage_pu).all()
            assert (voltage_pu <= limits.max_voltage_pu).all()
            assert highest_loading(engine) <= limits.max_loading_percent.max(initial=100)


def generated(seed, balanced, folder):
    circuit = RandomCircuit(seed, balanced)
    (folder / "circuit.dss").write_text(circuit.text())
    feeder = load_feeder(folder / "circuit.dss")
    assert three_wire_buses(feeder) == circuit.kv.keys() - circuit.earthed
    return circuit.text(), feeder


def three_wire_buses(feeder):
    nodes = feeder.nodes
    return {feeder.bus_names[bus] for bus in nodes.bus[nodes.phase != nodes.partner]}


@pytest.mark.parametrize(
    ("winding", "three_wire"),
    [
        ("bus=a", set()),
        ("bus=a.1.2.3.4 rneut=0.5", set()),
        ("bus=a.1.2.3.4\nnew reactor.earth phases=1 bus1=a.4 bus2=a.0 r=0.01 x=0.01", set()),
        ("bus=a.1.2.3.4", {"a", "b"}),
        ("bus=a conn=delta", {"a", "b"}),
    ],
)
def test_an_earthed_star_behind_a_delta_has_its_voltages_to_earth(winding, three_wire, tmp_path):
    script = f"""new circuit.c basekv=11 bus1=head
new transformer.t xhl=4 wdg=1 bus=head conn=delta kv=11 kva=400 wdg=2 kv=0.4 kva=400 {winding}
new line.l a b r1=0.02 x1=0.008 r0=0.08 x0=0.03
new load.l phases=1 kw=20 {"bus1=b.1.2 kv=0.4" if three_wire else "bus1=b.1 kv=0.23"}
set voltagebases=[11 0.4]
calcv
"""
    (tmp_path / "a.dss").write_text(script)
    feeder = load_feeder(tmp_path / "a.dss")
    assert three_wire_buses(feeder) == three_wire
    expected = voltages(engine_with(script), feeder)
    assert feeder.base.phase_voltage_pu == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("balanced", [True, False])
@pytest.mark.parametrize("seed", range(1000, 1004))
def test_a_generated_circuit_agrees_with_opendss(seed, balanced, tmp_path):
    script, feeder = generated(seed, balanced, tmp_path)
    engine = engine_with(script)
    input_kva = -complex(*engine.Circuit.TotalPower())
    assert complex(feeder.base.input_kw, feeder.base.input_kvar) == pytest.approx(input_kva, 1e-5)
    head = feeder.net.res_ext_grid.sum()
    equivalent_kva = 1e3 * complex(head.p_mw, head.q_mvar)
    assert equivalent_kva == pytest.approx(input_kva, rel=1e-4 if balanced else 5e-3)

    spec = FleetSpec(placement="random", regulation_kw=60)
    placement = place_fleet(feeder, 12, 1, spec, LimitsSpec(enforce=False))
    fleet = placement.fleet
    add_ders(engine, placement, fleet.rating_kw)
    sun = "batchedit pvsystem..* irradiance=0.6"
    engine.Text.Commands([f"set loadmult={0.7 * engine.Solution.LoadMult()}", sun, "solve"])
    injection = fleet.sources(feeder.nodes) @ fleet.by_site(fleet.rating_kw)
    flow = feeder.solver().solve(injection, Scales(0.7, 0.6))
    assert flow.phase_voltage_pu == pytest.approx(voltages(engine, feeder), abs=1e-6)
    assert flow.input_kw == pytest.approx(-engine.Circuit.TotalPower()[0], abs=0.01)
    assert flow.loss_kw == pytest.approx(engine.Circuit.Losses()[0] / 1e3, abs=0.01)
    assert flow.loading_percent.max() == pytest.approx(highest_loading(engine), rel=1e-4)


@pytest.mark.parametrize("seed", range(1004, 1010))
def test_the_largest_fleet_that_is_accepted_is_within_its_limits_in_opendss(seed, tmp_path):
    script, feeder = generated(seed, False, tmp_path)
    spec = FleetSpec(placement="optimal" if seed % 2 else "random", regulation_kw=10_000)
    placement = place_fleet(feeder, 12, 2, spec, LimitsSpec(enforce=False))
    host, fleet, fits, too_much = Host(feeder, placement.limits), placement.fleet, 0.0, 1.0
    for _ in range(14):  # shrink it to the very edge
        share = (fits + too_much) / 2
        tried = replace(fleet, rating_kw=share * fleet.rating_kw)
        if (hosting := host.check(tried)).within_limits:
            fits, placement = share, replace(placement, fleet=tried, hosting=hosting)
        else:
            too_much = share
    assert 0.95 < placement.hosting.usage <= 1
    assert_within_limits(script, placement, seed)


def test_the_fleet_of_vpp200_is_within_its_limits_before_and_after_opendss_moves_the_taps():
    placement = place_fleet(load_feeder("ieee123"), 200, 5, load_scenario("vpp200").grid.fleet)
    assert_within_limits(IEEE123, placement, 1000, ("off", "static"))


@pytest.mark.parametrize(
    "more",
    [
        "",
        "regcontrol.rg4b.bus=83.2 vreg=122",
        "regcontrol.rg1.ptphase=2",
        "regcontrol.rg1.delay=10\ntransformer.rg1.wdg=2 maxtap=1.05 mintap=0.95 numtaps=16",
    ],
)
def test_regulators_settle_on_the_taps_that_opendss_finds(more, tmp_path):
    (tmp_path / "a.dss").write_text(IEEE123 + more)
    feeder = load_feeder(tmp_path / "a.dss")
    for load in (0.3, 1.3):
        engine = engine_with(IEEE123 + more)
        engine.Text.Commands([f"set loadmult={load}", "solve"])
        flow = feeder.solver().settle(np.zeros(len(feeder.nodes.bus), complex), Scales(load, 1))
        assert flow.taps.tolist() == [control.TapNumber() for control in engine.RegControls]
        assert flow.taps.tolist() != feeder.base.taps.tolist()
        assert flow.phase_voltage_pu == pytest.approx(voltages(engine, feeder), abs=1e-6)


def test_an_overload_of_one_phase_refuses_the_fleet():
    master = shared_file("ieee123/opendss/IEEE123Master.dss")
    feeder = load_feeder(master)
    spec = FleetSpec(placement={"file": Path(__file__).parent / "faults" / "ders.csv"})
    with pytest.raises(
        CannotHostError, match=r"transformer reg1a \(phase A at 150\) reaches 1[12]"
    ):
        place_fleet(feeder, 48, 4, spec)
    fleet = place_fleet(feeder, 48, 4, spec, LimitsSpec(enforce=False)).fleet
    down = feeder.solver().solve(fleet.sources(feeder.nodes) @ fleet.by_site(fleet.lowest_kw))
    assert down.loading_percent[:3] == pytest.approx([118, 71, 91], abs=0.6)
