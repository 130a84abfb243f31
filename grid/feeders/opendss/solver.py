"""AC power flow by phase: OpenDSS's own fixed-point iteration, with the DERs' currents added.

The engine keeps its models of loads and generators, so a solution is the one that it would find
with the DERs written into the script. Its controls do not act.
"""

import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from grid.feeders.model import UNSCALED, PowerFlow, Regulators, Scales, Solver
from grid.feeders.opendss.circuit import as_complex
from grid.feeders.opendss.wiring import Wiring
from grid.feeders.solving import COLLAPSED_PU, ComplexArray
from lyapunov_qkd.arrays import FloatArray, read_only

_SWITCHES = ("AllowChangeDir", "AllowDOScmd", "AllowEditor", "AllowForms")
_MOST_ITERATIONS = 200
_AIM_PU, _ENOUGH_PU = 1e-10, 1e-6  # rounding error can keep a step above the first
_WHOLE_MATRIX = 2


@contextmanager
def own_engine() -> Iterator[Any]:
    """An engine that leaves the caller's circuit alone. Its switches are shared by all engines."""
    import opendssdirect  # slow to import, and a balanced feeder does not need it

    before = {name: getattr(opendssdirect.Basic, name)() for name in _SWITCHES}
    try:
        for name in _SWITCHES:
            getattr(opendssdirect.Basic, name)(False)
        yield opendssdirect.NewContext()
    finally:
        for name, value in before.items():
            getattr(opendssdirect.Basic, name)(value)


class PhaseSolver(Solver):
    """`commands` build and solve the circuit that `wiring` was read from."""

    def __init__(self, commands: Sequence[str], wiring: Wiring) -> None:
        with own_engine() as dss:
            weakref.finalize(self, dss.Basic.ClearAll).atexit = False
            for command in commands:
                dss.Text.Command(command)
        self._dss, self._wiring = dss, wiring
        self.regulators = Regulators.of([changer.settings for changer in wiring.changers])
        self.node_kv, self._from_ports = wiring.node_kv, wiring.to_ports.T.tocsr()
        self._places = np.array([gauge.place for gauge in wiring.gauges], np.int64)
        self._amps = np.array([gauge.amps for gauge in wiring.gauges])
        self._taps = self._base_taps = np.array([c.base_tap for c in wiring.changers], float)
        self._base_load = dss.Solution.LoadMult()
        self._irradiances = [unit.Irradiance() for unit in dss.PVsystems]
        self._copies = 3 if dss.Settings.CktModel() else 1
        self._base_voltage = np.nan_to_num(self._array(dss.YMatrix.VVector()))

    def solve(
        self, injection: ComplexArray, scales: Scales = UNSCALED, taps: FloatArray | None = None
    ) -> PowerFlow | None:
        engine, wiring = self._dss.YMatrix, self._wiring
        self._dss.Solution.LoadMult(scales.load * self._base_load)
        for unit, irradiance in zip(self._dss.PVsystems, self._irradiances, strict=True):
            unit.Irradiance(scales.sun * irradiance)
        self._move_taps(self._base_taps if taps is None else taps)
        if engine.SystemYChanged():
            engine.BuildYMatrixD(_WHOLE_MATRIX, False)
        voltage, current = self._array(engine.VVector()), self._array(engine.IVector())
        drawn_va, now_pu = 1e3 * np.conj(injection) / self._copies, wiring.to_pu @ voltage
        with np.errstate(all="ignore"):  # without a solution it diverges
            for iteration in range(_MOST_ITERATIONS):
                engine.LoadsNeedUpdating(iteration == 0)
                engine.ZeroInjCurr()
                engine.GetSourceInjCurrents()
                engine.GetPCInjCurr()
                current += self._from_ports @ (drawn_va / np.conj(wiring.to_ports @ voltage))
                engine.SolveSystem()
                before_pu, now_pu = now_pu, wiring.to_pu @ voltage
                if not (step_pu := np.abs(now_pu - before_pu).max()) > _AIM_PU:
                    break
        if step_pu < _ENOUGH_PU and np.abs(now_pu[injection != 0]).min(initial=1) > COLLAPSED_PU:
            return self._read(voltage, np.abs(now_pu))
        voltage[:] = self._base_voltage
        return None

    def _array(self, pointer: Any) -> ComplexArray:
        """The engine's own memory, with a number for the earth and then one for each node."""
        size = 16 * self._wiring.to_pu.shape[1]
        return np.frombuffer(self._dss.dss_ffi.buffer(pointer, size), complex)

    def _move_taps(self, taps: FloatArray) -> None:
        units = self._dss.Transformers
        for changer, tap, now in zip(self._wiring.changers, taps, self._taps, strict=True):
            if tap != now:
                units.Name(changer.transformer)
                units.Wdg(changer.winding)
                units.Tap(changer.base_ratio + (tap - changer.base_tap) * changer.ratio_per_tap)
        self._taps = taps.astype(float)

    def _read(self, voltage: ComplexArray, voltage_pu: FloatArray) -> PowerFlow:
        dss, wiring = self._dss, self._wiring
        amps, input_kva = as_complex(dss.PDElements.AllCurrents()), 0j
        for _ in dss.Vsources:
            volts = voltage[dss.CktElement.NodeRef()]
            input_kva -= self._copies * np.vdot(as_complex(dss.CktElement.Currents()), volts) / 1e3
        current = amps[self._places] / self._amps
        relay_v = [
            (voltage[c.plus] - voltage[c.minus]) / c.pt_ratio + c.ohm * amps[c.place]
            for c in wiring.changers
        ]
        loss_va = np.vdot(amps, np.nan_to_num(voltage)[wiring.conductor_node])
        return PowerFlow(
            input_kw=float(input_kva.real),
            input_kvar=float(input_kva.imag),
            loss_kw=self._copies * float(loss_va.real) / 1e3,
            voltage_pu=read_only(wiring.nodes.mean_by_bus(voltage_pu)),
            loading_percent=read_only(100 * np.abs(current)),
            phase_voltage_pu=read_only(voltage_pu),
            current=current,
            taps=read_only(self._taps),
            relay_v=np.abs(relay_v),
        )
