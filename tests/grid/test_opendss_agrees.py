"""Generated circuits, held to what OpenDSS finds on the untouched script."""

import numpy as np
import opendssdirect
import pytest

from grid import load_feeder
from grid.flow import AcSolver
from tests.grid.random_circuits import RandomCircuit

INJECTED_KVA = 100 + 50j


def solved(engine, buses):
    """The input, and the positive-sequence voltages."""
    assert engine.Solution.Converged()
    voltages = []
    for bus in buses:
        engine.Circuit.SetActiveBus(bus)
        voltages.append(engine.Bus.SeqVoltages()[1] / 1e3 / engine.Bus.kVBase())
    return -complex(*engine.Circuit.TotalPower()), np.array(voltages)


def highest_line_loading(engine):
    loadings = [0.0]
    for line in engine.Lines:
        if line.NormAmps() == 150:
            loadings.append(100 * max(engine.CktElement.CurrentsMagAng()[::2]) / 150)
    return max(loadings)


def check(seed, balanced, folder):
    circuit = RandomCircuit(seed, balanced)
    path = folder / "circuit.dss"
    path.write_text(circuit.text())
    feeder = load_feeder(path)
    engine, buses = opendssdirect.NewContext(), list(circuit.kv)
    for line in circuit.text().splitlines():
        engine.Text.Command(line)
    input_kva, voltage_pu = solved(engine, buses)
    rows = [feeder.bus_names.index(bus) for bus in buses]
    share, pu = (1e-4, 2e-5) if balanced else (5e-3, 2e-3)
    ours = complex(feeder.base.input_kw, feeder.base.input_kvar)
    assert ours == pytest.approx(input_kva, rel=share)
    assert feeder.base.voltage_pu[rows] == pytest.approx(voltage_pu, abs=pu)
    if balanced:
        is_line = np.char.startswith(feeder.branch_names, "line")
        highest = feeder.base.loading_percent[is_line].max()
        assert highest == pytest.approx(highest_line_loading(engine), rel=0.02)

    # A DER must move the voltages alike, which tries impedances that the loads hardly use.
    engine.Text.Commands(["vsource.source.r1=0 x1=1e-5 r0=0 x0=1e-5", "solve"])
    _, before_pu = solved(engine, buses)
    power = f"kw={INJECTED_KVA.real} kvar={INJECTED_KVA.imag} vminpu=0.5 vmaxpu=1.5"
    der = f"new generator.der bus1={buses[-1]} kv={circuit.kv[buses[-1]]} conn=delta {power}"
    engine.Text.Commands([der, "solve"])
    rise_pu = solved(engine, buses)[1] - before_pu
    flow = AcSolver(feeder).solve(np.array(rows[-1:]), np.array([INJECTED_KVA]))
    ours_pu = (flow.voltage_pu - feeder.base.voltage_pu)[rows]
    assert ours_pu == pytest.approx(rise_pu, abs=1e-6 + 0.06 * np.abs(rise_pu).max())


@pytest.mark.parametrize("balanced", [True, False])
@pytest.mark.parametrize("seed", range(1000, 1004))
def test_a_generated_circuit_agrees_with_opendss(seed, balanced, tmp_path):
    check(seed, balanced, tmp_path)
