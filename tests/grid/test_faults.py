"""Small files that were once misread or refused, each with the value that its own tool gives."""

from pathlib import Path

import numpy as np
import pandapower as pp
import pytest

from analysis.cli import run
from grid import feeder_from_net, load_feeder, place_fleet
from grid.feeders.solving import quietly
from grid.placement.clusters import host_buses
from lyapunov_qkd import InputError
from lyapunov_qkd.scenario.grid import FleetSpec, LimitsSpec

FAULTS = Path(__file__).parent / "faults"
INPUT_KW = {
    "append.m": 502.12,
    "dead_if.m": 1008.84,
    "expr.m": 1008.84,
    "lv_tap.m": 1008.64,
    "tiny_z.m": 1003.24,
    "set_object.dss": 1015.68,
    "jumper.dss": 803.68,
    "open_delta.dss": 803.75,
    "neutral.dss": 702.88,
    "three_winding.dss": 804.01,
    "dead_section.dss": 601.99,
    "nul.dss": 601.99,
    "characteristic.json": 202.80,
}


@pytest.mark.parametrize("name", INPUT_KW)
def test_input_at_the_head(name):
    assert load_feeder(FAULTS / name).base.input_kw == pytest.approx(INPUT_KW[name], abs=0.006)


@pytest.mark.parametrize("name", ["ratio0999.m", "ratio1.m", "three_winding.json"])
def test_an_overloaded_transformer_refuses_the_fleet(name, capsys):
    placed = "--terminals", "20", "--set", "grid.fleet.placement=random"
    assert run(["feeder", str(FAULTS / name), *placed]) == 2
    said = " ".join(capsys.readouterr().err.split())
    assert "cannot host 20 DERs" in said
    assert "either way: transformer" in said


def test_a_loop_is_refused_at_its_line():
    with pytest.raises(InputError, match=r"loop.m, line 16: cannot read 'for k.*savecase"):
        load_feeder(FAULTS / "loop.m")


def test_a_fault_that_is_left_on_is_named():
    with pytest.raises(InputError, match=r"short circuit on: Fault.f\b"):
        load_feeder(FAULTS / "fault-left-on.dss")


def test_a_power_factor_is_applied_to_the_loads():
    assert load_feeder(FAULTS / "pf.m").load_kw.sum() == pytest.approx(900)


def test_a_shunt_reactor_draws_its_reactive_power():
    assert load_feeder(FAULTS / "reactor.dss").base.input_kvar == pytest.approx(495.8, abs=0.05)


def test_asymmetric_loads_count_and_host_the_ders():
    feeder = load_feeder(FAULTS / "asym.json")
    assert feeder.load_kw.tolist() == pytest.approx([0] * 7 + [150] * 6)
    assert host_buses(feeder, 5).tolist() == list(range(7, 13))


def street(phase_a_kw, with_zero_sequence=True):
    """A Dyn transformer, and a cable to a house with most of its load on phase A."""
    with quietly():
        net = pp.create_empty_network(add_stdtypes=False)
        pp.create_buses(net, 3, [10, 0.4, 0.4])
        pp.create_ext_grid(net, 0)
        pp.create_transformer_from_parameters(net, 0, 1, 0.4, 10, 0.4, 1, 4, 0, 0, 150)
        pp.create_line_from_parameters(net, 1, 2, 0.1, 0.208, 0.08, 0, 0.26)
        pp.create_asymmetric_load(net, 2, phase_a_kw / 1e3, 0.005, 0.005)
    if with_zero_sequence:
        net.ext_grid[["s_sc_max_mva", "rx_max", "x0x_max", "r0x0_max"]] = 1e5, 0.1, 1, 0.1
        net.line[["r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"]] = 0.832, 0.32, 0
        net.trafo[["vector_group", "vk0_percent", "vkr0_percent"]] = "Dyn", 4.0, 1.0
        net.trafo[["mag0_percent", "mag0_rx", "si0_hv_partial"]] = 1e4, 0.0, 0.9
    return net


@pytest.mark.parametrize("with_zero_sequence", [True, False])
def test_asymmetric_loads_and_a_der_on_one_phase_are_solved_by_phase(with_zero_sequence):
    net, plain = street(40, with_zero_sequence), street(40 - 10)
    with quietly():
        pp.create_sgen(net, 2, 0.006, type="PV")
        pp.create_storage(net, 2, 0.003, 1)
        pp.create_motor(net, 2, 0.003, 1)
        pp.runpp_3ph(plain, numba=False)  # the three above cancel
    feeder = feeder_from_net(net)
    assert any("zero-sequence" in note for note in feeder.notes) != with_zero_sequence
    flow = feeder.solver().solve(np.where(np.arange(9) == 6, 10 + 0j, 0))
    voltages = plain.res_bus_3ph.filter(like="vm_").to_numpy()
    assert flow.phase_voltage_pu == pytest.approx(voltages.ravel(), abs=1e-6)
    loadings = [plain[f"res_{kind}_3ph"].filter(regex="loading_._") for kind in ("line", "trafo")]
    assert flow.loading_percent == pytest.approx(np.ravel(loadings), rel=1e-4)
    assert flow.input_kw - flow.loss_kw == pytest.approx(40, abs=0.01)
    amps = 30e3 / (400 / np.sqrt(3) * flow.phase_voltage_pu[6])
    assert flow.loading_percent[0] == pytest.approx(100 * amps / 260, rel=1e-4)


def test_the_input_by_phase_counts_the_head_and_passes_an_impedance():
    net = street(40)
    with quietly():
        pp.create_load(net, 0, 0.03)
        pp.create_impedance(net, 2, beyond := pp.create_bus(net, 0.4), 1e-4, 1e-4, 1)
        pp.create_load(net, beyond, 0.006)
    flow = feeder_from_net(net).solver().solve(np.where(np.arange(12) == 0, 10 + 0j, 0))
    assert flow.input_kw - flow.loss_kw == pytest.approx(50 + 30 + 6 - 10, abs=0.01)


def test_the_worst_phase_of_asymmetric_loads_limits_the_fleet():
    spec = FleetSpec(placement="random")
    for phase_a_kw, fits in (15, True), (55, False):
        placed = place_fleet(
            feeder_from_net(street(phase_a_kw)), 4, 1, spec, LimitsSpec(enforce=False)
        )
        assert placed.hosting.within_limits == fits
    assert "(phase A) reaches" in placed.hosting.tightest
    net = street(15)
    with quietly():
        pp.create_gen(net, 2, 0.001)
    with pytest.raises(InputError, match="cannot solve its phases with a 'gen'"):
        feeder_from_net(net)
