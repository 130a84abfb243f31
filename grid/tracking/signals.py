"""The power reference, the day and the weather. None depends on the scheduler."""

import datetime
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.signal import lfilter

from grid.feeders.model import Scales
from grid.fleet import KINDS, LOWEST, MEAN_HIGHEST, PV, WIND
from grid.placement.hosting import Moment
from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.files.dates import DAY_NS, SECOND_NS
from lyapunov_qkd.files.series import TimeSeries
from lyapunov_qkd.scenario.grid import GridSpec, LogReference, Profile, SyntheticReference
from lyapunov_qkd.scenario.process import Streams

WEATHER_STEP_S = 5.0
DAY_S = 86_400.0
_INSTANTS = 100_000
_MOST_LOAD = 5.0  # a larger factor is a percentage or a power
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


@dataclass(frozen=True, eq=False)
class Day:
    """Load, sun and wind by the time since the run began, which was `start_s` after midnight.

    `tables` has the user's profiles. One of PV or wind takes the place of its random weather too.
    """

    start_s: float
    tables: dict[str, TimeSeries]

    @classmethod
    def of(cls, spec: GridSpec, duration_s: float) -> "Day":
        profiles = {name: profile for name, profile in spec.profiles if profile}
        tables = {name: _with_clock(profile.read()) for name, profile in profiles.items()}
        clocks_s = [table.clock_s for table in tables.values() if table.clock_s is not None]
        start_s = clocks_s[0] if clocks_s else max(0.0, DAY_S - duration_s) / 2
        if spec.start_time:
            clock = datetime.time.fromisoformat(spec.start_time)
            start_s = 3600 * clock.hour + 60 * clock.minute + clock.second
        for name, profile in profiles.items():
            table = tables[name] = _from_time_of_day(profile, tables[name], start_s)
            table.require(duration_s)
            most = _MOST_LOAD if name == "load" else 1.0
            if (bad := (table.values < 0) | (table.values > most)).any():
                raise InputError(
                    f"{table.source}, row {table.rows[bad][0]}: {table.values[bad][0]:g} is not a "
                    f"factor of {name}, from 0 to {most:g}; for percentages, set `unit: percent`"
                )
        return cls(start_s, tables)

    def scales(self, time_s: FloatArray) -> FloatArray:
        """By time, the factors on the base case's load and on the feeder's own PV."""
        load = self.tables["load"].at(time_s) if "load" in self.tables else np.ones(len(time_s))
        return np.column_stack([load, self.factors(time_s)[:, PV]])

    def factors(self, time_s: FloatArray) -> FloatArray:
        """By time and kind, the factor on what the weather allows. The sun is up from 6 to 18."""
        factors = np.ones((len(time_s), len(KINDS)))
        clock_s = self.start_s + time_s // WEATHER_STEP_S * WEATHER_STEP_S
        factors[:, PV] = np.maximum(0.0, -np.cos(2 * np.pi * clock_s / DAY_S))
        for kind in self.measured:
            factors[:, kind] = self.tables[KINDS[kind]].at(time_s)
        return factors

    def extremes(self, duration_s: float) -> list[Moment]:
        """The instants of the most and the least load, by itself and less the sun and wind."""
        time_s = np.linspace(0, duration_s, _INSTANTS, endpoint=False)
        scales, factors = self.scales(time_s), self.factors(time_s)
        load, supply = scales[:, 0], factors[:, [PV, WIND]].mean(axis=1)
        # Of equal loads, the one with the most sun and wind gives the fleet its widest range.
        ranks = [load + 1e-9 * supply, -load + 1e-9 * supply, load - supply, supply - load]
        # A fleet may be of one kind, and as large as the load or far larger.
        ranks += [size * factors[:, kind] - load for kind in (PV, WIND) for size in (1, 3, 100)]
        chosen = sorted({int(rank.argmax()) for rank in ranks})
        return [Moment(Scales(*scales[i].tolist()), factors[i]) for i in chosen]

    @property
    def measured(self) -> list[int]:
        return [kind for kind in (PV, WIND) if KINDS[kind] in self.tables]

    @property
    def schedule(self) -> FloatArray:
        """By kind, the middle of its mean range as a share of its rating, where its factor is 1."""
        highest = MEAN_HIGHEST.copy()
        highest[self.measured] = 1.0
        return np.asarray((LOWEST + highest) / 2)


def _with_clock(table: TimeSeries) -> TimeSeries:
    """Plain numbers that span whole days, such as the hours 0 to 23, count from midnight."""
    if table.clock_s is not None or (table.end_ns - table.begin_ns) % DAY_NS:
        return table
    return replace(table, clock_s=-table.begin_ns % DAY_NS / SECOND_NS)


def _from_time_of_day(profile: Profile, table: TimeSeries, start_s: float) -> TimeSeries:
    """A table that has a clock and no `start` of its own begins when the run does."""
    if profile.start or table.clock_s in (None, start_s):
        return table
    start = str(datetime.timedelta(seconds=round(start_s))).zfill(8)
    later_ns = round((start_s - (table.clock_s or 0)) * SECOND_NS) % DAY_NS
    if later_ns >= table.end_ns:
        raise InputError(
            f"{table.source} does not cover {start}, when the run begins; change "
            "grid.start_time, or give the profile a `start` of its own"
        )
    time_ns, end_ns = table.time_ns - later_ns, table.end_ns - later_ns
    return replace(table, time_ns=time_ns, end_ns=end_ns, clock_s=start_s)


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
