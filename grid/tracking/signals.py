"""The power reference and the weather. Both depend on the seed alone, never on the scheduler."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from grid.fleet import KINDS, MEAN_HIGHEST, PV, WIND
from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.files.series import TimeSeries
from lyapunov_qkd.scenario.grid import LogReference, SyntheticReference
from lyapunov_qkd.scenario.process import Streams

WEATHER_STEP_S = 5.0
_WEATHER_MEMORY_S = {PV: 120.0, WIND: 30.0}
_REGULATION_STEPS = 60  # to a period: 2 s by default, as PJM's signal has


@dataclass(frozen=True, eq=False)
class PowerReference:
    """The power asked of the fleet beyond its schedule; positive means less import."""

    spec: SyntheticReference | LogReference
    regulation_kw: float
    log: TimeSeries | None

    @classmethod
    def of(
        cls, spec: SyntheticReference | LogReference, regulation_kw: float, duration_s: float
    ) -> "PowerReference":
        if isinstance(spec, SyntheticReference):
            return cls(spec, regulation_kw, None)
        log = spec.read()
        log.require(duration_s)
        return cls(spec, regulation_kw, log)

    def at(self, time_s: FloatArray, seed: int) -> FloatArray:
        """The reference in kW at each of these ascending times."""
        peak_kw = self.spec.amplitude * self.regulation_kw
        if self.log is not None:
            return self.log.at(time_s) * (peak_kw if self.log.measure.dimension == "pu" else 1.0)
        assert isinstance(self.spec, SyntheticReference)
        streams, periods = Streams(seed, "power reference"), time_s / self.spec.period_s
        kinds = list(_SHAPES) if self.spec.kind == "mixed" else [self.spec.kind]
        total = np.sum([_SHAPES[kind](periods, streams(kind)) for kind in kinds], axis=0)
        signal: FloatArray = np.clip(total / np.sqrt(len(kinds)), -1, 1)
        return peak_kw * signal


def _steps(periods: FloatArray, generator: np.random.Generator) -> FloatArray:
    return generator.uniform(-1, 1, int(periods[-1]) + 1)[periods.astype(np.int64)]


def _ramps(periods: FloatArray, generator: np.random.Generator) -> FloatArray:
    levels = generator.uniform(-1, 1, int(periods[-1]) + 2)
    return np.interp(periods, np.arange(len(levels)), levels)


def _regulation(periods: FloatArray, generator: np.random.Generator) -> FloatArray:
    """Twice-smoothed noise of mean zero, saturating at either end as a regulation signal does."""
    steps = periods * _REGULATION_STEPS
    memory = _REGULATION_STEPS / 6
    rough = _wander(generator.standard_normal(int(steps[-1]) + 1), memory)
    keep = np.exp(-1 / memory)
    smooth: FloatArray = lfilter([1 - keep], [1, -keep], rough)
    return np.clip(0.8 * smooth, -1, 1)[steps.astype(np.int64)]


_SHAPES: dict[str, Callable[[FloatArray, np.random.Generator], FloatArray]] = {
    "steps": _steps,
    "ramps": _ramps,
    "regulation": _regulation,
}


def _wander(noise: FloatArray, memory_steps: float) -> FloatArray:
    """A stationary first-order autoregression of unit variance, along the first axis."""
    keep = np.exp(-1 / memory_steps)
    shocks = noise * np.sqrt(1 - keep**2)
    shocks[0] = noise[0]
    wandering: FloatArray = lfilter([1], [1, -keep], shocks, axis=0)
    return wandering


def weather(seed: int, until_s: float, clusters: int) -> FloatArray:
    """The share of its rating that a DER can give, by weather step, cluster and kind.

    Half of the variance is common to all clusters. No share passes 1, and its mean is the kind's.
    """
    steps = int(until_s / WEATHER_STEP_S) + 2
    shares = np.ones((steps, clusters, len(KINDS)))
    for kind, memory_s in _WEATHER_MEMORY_S.items():
        noise = Streams(seed, "weather")(KINDS[kind]).standard_normal((steps, clusters + 1))
        level = _wander((noise[:, :1] + noise[:, 1:]) / np.sqrt(2), memory_s / WEATHER_STEP_S)
        shares[:, :, kind] = MEAN_HIGHEST[kind] + (1 - MEAN_HIGHEST[kind]) * np.tanh(level / 2)
    return shares
