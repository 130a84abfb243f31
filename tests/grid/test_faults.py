"""Small files that were once misread or refused, each with the value that its own tool gives."""

from pathlib import Path

import numpy as np
import pandapower as pp
import pytest

from analysis.cli import run
from grid import CannotHostError, feeder_from_net, load_feeder, place_fleet
from grid.feeders.solving import quietly
from lyapunov_qkd import InputError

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
    assert run(["feeder", str(FAULTS / name), "--terminals", "20"]) == 2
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
    assert set(place_fleet(feeder, 12).fleet.bus.tolist()) <= set(range(7, 13))


@pytest.mark.parametrize(("phase_a_kw", "fits"), [(15, True), (60, False)])
def test_a_fleet_leaves_room_for_the_worst_phase_of_asymmetric_loads(phase_a_kw, fits):
    with quietly():
        net = pp.create_empty_network(add_stdtypes=False)
        pp.create_buses(net, 2, 0.4)
        pp.create_ext_grid(net, 0, s_sc_max_mva=1000, rx_max=0.1, x0x_max=1, r0x0_max=0.1)
        zero_sequence = {"r0_ohm_per_km": 0.83, "x0_ohm_per_km": 0.32, "c0_nf_per_km": 0}
        pp.create_line_from_parameters(net, 0, 1, 0.1, 0.208, 0.08, 0, 0.26, **zero_sequence)
        pp.create_asymmetric_load(net, 1, phase_a_kw / 1e3, 0.005, 0.005)
        feeder = feeder_from_net(net)
        pp.runpp_3ph(net, numba=False)
    by_phase = net.res_bus_3ph.filter(like="vm_").to_numpy()[1]
    assert np.abs(by_phase - feeder.base.voltage_pu[1]).max() <= feeder.unbalance_pu[1]
    loading = net.res_line_3ph.loading_percent[0]
    assert feeder.base.loading_percent + feeder.unbalance_percent == pytest.approx(loading, 0.04)
    assert (loading < 100) == fits
    if fits:
        assert place_fleet(feeder, 4, 1).hosting.within_limits
    else:
        with pytest.raises(CannotHostError, match="worst phase under the asymmetric loads"):
            place_fleet(feeder, 4, 1)
