"""Key supply described by a rate: constant, or the paper's three regimes."""

import math
from collections.abc import Generator, Iterator, Mapping
from fractions import Fraction
from functools import lru_cache
from itertools import pairwise
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import (
    AfterValidator,
    Field,
    SerializerFunctionWrapHandler,
    model_serializer,
    model_validator,
)

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.errors import InputError, TooLargeError
from lyapunov_qkd.scenario.fibre import Fibre
from lyapunov_qkd.scenario.process import Counts, Frame, MarkovModel, Process, Streams
from lyapunov_qkd.scenario.stochastic import Sequence
from lyapunov_qkd.spec import NonNegative, Positive, Share, Spec

Regime = Literal["normal", "degraded", "outage"]
REGIMES: tuple[Regime, ...] = ("normal", "degraded", "outage")
_DAY_S = 86_400.0
_MOST_CYCLES = 100_000
_RATE_RECORD = "fibre_rate_bps"


class RatedSupply(Process):
    """A supply with a rate, which is given or follows from a fibre.

    A dump holds `fibre` without `rate_bps`, so that a changed fibre changes the rate. It records
    the rate as `fibre_rate_bps`, whose value is never read back. That key tells an overridden
    `rate_bps`, which replaces the fibre, from a file that gives both, which is a mistake.
    """

    kind: str
    rate_bps: NonNegative = Field(description="Key bits a second; or give `fibre`")
    fibre: Fibre | None = Field(None, description="The link and QKD system that set the rate")

    @model_validator(mode="before")
    @classmethod
    def _rate_or_fibre(cls, data: Any) -> Any:
        if not isinstance(data, Mapping):
            return data
        given = {key: value for key, value in data.items() if key != _RATE_RECORD}
        if given.get("fibre") is None:
            return given
        if given.get("rate_bps") is None:
            return given | {"rate_bps": 0.0}  # until the fibre has been validated
        if _RATE_RECORD in data:
            return given | {"fibre": None}
        raise ValueError("give rate_bps or fibre, not both; remove one, or set it to null")

    @model_validator(mode="after")
    def _rate_from_fibre(self) -> Self:
        if self.fibre is not None:
            try:
                vars(self)["rate_bps"] = self.fibre.rate_bps()
            except InputError as error:
                raise ValueError(f"fibre: {error}") from None
        return self

    @model_serializer(mode="wrap")
    def _dump(self, handler: SerializerFunctionWrapHandler) -> dict[str, Any]:
        data: dict[str, Any] = handler(self)
        if self.fibre is None:
            data.pop("fibre", None)
        elif "rate_bps" in data:
            data[_RATE_RECORD] = data.pop("rate_bps")
        return data

    def __iter__(self) -> Generator[tuple[str, Any], None, None]:
        """The fields that describe the supply: the rate or the fibre."""
        unused = "fibre" if self.fibre is None else "rate_bps"
        yield from (field for field in super().__iter__() if field[0] != unused)

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        """A copy. One with a new rate has no fibre."""
        if update and "rate_bps" in update:
            update = {"fibre": None, **update}
        return super().model_copy(update=update, deep=deep)


class Constant(RatedSupply):
    """A steady rate: whole bits go to each slot, with the remainder carried over."""

    kind: Literal["constant"] = "constant"

    def stream(self, frame: Frame, streams: Streams) -> Iterator[Counts]:
        for start, stop in frame.chunks():
            totals = np.arange(start, stop + 1, dtype=np.float64) * self.mean(frame)
            yield whole_per_slot(totals[1:], totals[0])

    def mean(self, frame: Frame) -> float:
        return self.rate_bps * frame.slot_s

    def peak(self, frame: Frame) -> int:
        return math.ceil(self.mean(frame) - 1e-9)

    def markov_model(self, frame: Frame) -> MarkovModel | None:
        """The cycle of the carried remainder, where that is short."""
        per_slot = Fraction(self.mean(frame)).limit_denominator(100)
        if not math.isclose(per_slot, self.mean(frame), rel_tol=1e-12):
            return None
        totals = [math.floor(per_slot * t) for t in range(per_slot.denominator + 1)]
        return Sequence(values=tuple(b - a for a, b in pairwise(totals))).markov_model(frame)


class RegimeSpan(NamedTuple):
    """Slots [start, stop) spent in one regime."""

    regime: Regime
    start: int
    stop: int


class Switch(Spec):
    """The link enters `regime` at `at_s`."""

    at_s: NonNegative = Field(description="Time from the start of the run")
    regime: Regime = Field(description="The regime from then on")


def _ascending(bounds: tuple[float, float]) -> tuple[float, float]:
    if bounds[0] > bounds[1]:
        raise ValueError("give the range as [least, greatest]")
    return bounds


Range = Annotated[tuple[NonNegative, NonNegative], AfterValidator(_ascending)]


class Regimes(RatedSupply):
    """Normal, degraded, outage and normal again in each cycle, or at given switch times."""

    kind: Literal["regimes"] = "regimes"
    rate_bps: NonNegative = Field(
        description="Key bits a second in the normal regime; or give `fibre`"
    )
    degraded_share: Share = Field(0.5, description="The degraded rate over the normal one")
    outage_share: Share = Field(0.02, description="The outage rate over the normal one")
    noise: Share = Field(0.1, description="Uniform noise in each slot, either way")
    swing: Share = Field(0.05, description="Amplitude of a slow sine of random phase")
    swing_period_s: Positive = Field(600.0, description="Period of the swing")
    drift: Share = Field(0.1, description="Amplitude of a slower sine that acts when degraded")
    drift_period_s: Positive = Field(1800.0, description="Period of the drift")
    diurnal: Share = Field(0.0, description="Amplitude of a 24-hour sine that starts at its mean")
    cycle_s: Positive = Field(3600.0, description="One degradation and outage come in each cycle")
    degraded_start_s: Range = Field((900.0, 1500.0), description="Uniform start within the cycle")
    degraded_length_s: Range = Field((600.0, 1200.0), description="Uniform length")
    outage_length_s: Range = Field((60.0, 180.0), description="Uniform length")
    switches: tuple[Switch, ...] | None = Field(
        None, description="Given `{at_s, regime}` switches instead of the cycle; normal before them"
    )

    @model_validator(mode="after")
    def _switches_fit(self) -> Self:
        if self.switches is not None:
            if any(a.at_s >= b.at_s for a, b in pairwise(self.switches)):
                raise ValueError("list the switches by rising at_s")
        elif (latest := sum(bounds[1] for bounds in self.ranges_s)) > self.cycle_s:
            raise ValueError(
                f"the outage can end at {latest:g} s, after the cycle of {self.cycle_s:g} s; "
                "raise cycle_s or shorten the ranges"
            )
        return self

    @property
    def ranges_s(self) -> tuple[tuple[float, float], ...]:
        """The uniform ranges of a cycle's three stages, in order."""
        return self.degraded_start_s, self.degraded_length_s, self.outage_length_s

    def rate_in(self, regime: Regime) -> float:
        """The mean rate of a regime in bit/s."""
        shares = {"normal": 1.0, "degraded": self.degraded_share, "outage": self.outage_share}
        return self.rate_bps * shares[regime]

    def time_shares(self, frame: Frame) -> dict[Regime, float]:
        """The expected share of time in each regime: of a cycle, or of the run if given."""
        if self.switches is None:
            degraded, outage = (sum(bounds) / 2 / self.cycle_s for bounds in self.ranges_s[1:])
            return {"normal": 1 - degraded - outage, "degraded": degraded, "outage": outage}
        shares = dict.fromkeys(REGIMES, 0.0)
        for span in self.spans(frame, Streams(0, "")):
            shares[span.regime] += (span.stop - span.start) / frame.slots
        return shares

    def cycle_switches_s(self, streams: Streams, begin_s: float, end_s: float) -> FloatArray:
        """The times of the three switches of each cycle that this stretch touches."""
        cycles = np.arange(int(begin_s / self.cycle_s), math.ceil(end_s / self.cycle_s))
        least, greatest = np.array(self.ranges_s).T
        draws = streams("switches", skip=3 * int(begin_s / self.cycle_s))
        lengths_s = draws.uniform(least, greatest, (len(cycles), 3))
        return np.asarray(lengths_s.cumsum(axis=1) + cycles[:, None] * self.cycle_s).ravel()

    @lru_cache(maxsize=8)  # noqa: B019
    def spans(self, frame: Frame, streams: Streams, first_slot: int = 0) -> tuple[RegimeSpan, ...]:
        """The regimes of a frame that begins at `first_slot`, in order; neighbours differ."""
        regimes: list[Regime] = ["normal"]
        begin_s, end_s = first_slot * frame.slot_s, (first_slot + frame.slots) * frame.slot_s
        if self.switches is None:
            times_s = self.cycle_switches_s(streams, begin_s, end_s)
            regimes += [*REGIMES[1:], REGIMES[0]] * (len(times_s) // 3)
        else:
            times_s = np.array([switch.at_s for switch in self.switches], dtype=np.float64)
            regimes += [switch.regime for switch in self.switches]
        switches = frame.slot_of(times_s.clip(begin_s, end_s)) - first_slot
        edges = [0, *switches.tolist(), frame.slots]
        spans: list[RegimeSpan] = []
        for regime, (start, stop) in zip(regimes, pairwise(edges), strict=True):
            if start < stop:
                same = bool(spans) and spans[-1].regime == regime
                spans.append(RegimeSpan(regime, spans.pop().start if same else start, stop))
        return tuple(spans)

    def stream(self, frame: Frame, streams: Streams) -> Iterator[Counts]:
        before = 0.0
        for totals in self.running_totals(frame, streams):
            yield whole_per_slot(totals, before)
            before = totals[-1]

    def running_totals(self, frame: Frame, streams: Streams) -> Iterator[FloatArray]:
        """The key made by each slot's end, before whole bits are dealt out, a frame at a time."""
        from lyapunov_qkd.scenario.kernels import add_up_waves

        swing_phase, drift_phase = streams("phases").random(2).tolist()
        always = [(self.swing, self.swing_period_s, swing_phase), (self.diurnal, _DAY_S, 0.0)]
        noise, total, slot_s = streams("noise"), 0.0, frame.slot_s
        for first, _ in frame.chunks():
            totals = noise.uniform(1 - self.noise, 1 + self.noise, frame.slots)
            for regime, start, stop in self.spans(frame, streams, first):
                drift = self.drift * (regime == "degraded"), self.drift_period_s, drift_phase
                shape = self.rate_in(regime) * slot_s, (*always, drift)
                total = add_up_waves(totals[start:stop], total, first + start, slot_s, *shape)
            yield totals

    def expected_bits(self, frame: Frame, streams: Streams) -> FloatArray:
        """Each slot's mean key given the run's regimes, over noise, swing and drift."""
        bits = np.full(frame.slots, frame.slot_s, np.float64)
        if self.diurnal:
            bits *= 1 + self.diurnal * np.sin(np.arange(frame.slots) * 2 * np.pi * bits / _DAY_S)
        for span in self.spans(frame, streams):
            bits[span.start : span.stop] *= self.rate_in(span.regime)
        return bits

    def repeats_after_s(self, frame: Frame) -> float | None:
        if self.switches is not None:
            return None
        return max(self.cycle_s, _DAY_S) if self.diurnal else self.cycle_s

    def mean(self, frame: Frame) -> float:
        shares = self.time_shares(frame)
        rate_bps = sum(self.rate_in(regime) * shares[regime] for regime in REGIMES)
        if self.diurnal and self.switches is None and self.cycle_s % _DAY_S == 0:
            rate_bps += self._diurnal_shift_bps()
        given = self.diurnal and self.switches is not None
        for span in self.spans(frame, Streams(0, "")) if given else ():
            start, stop = 2 * np.pi * frame.slot_s / _DAY_S * np.array([span.start, span.stop])
            share = (math.cos(start) - math.cos(stop)) * _DAY_S / (2 * np.pi * frame.duration_s)
            rate_bps += self.diurnal * self.rate_in(span.regime) * share
        return rate_bps * frame.slot_s

    def _diurnal_shift_bps(self) -> float:
        """In a cycle of whole days each regime keeps its time of day, so the sine adds up."""
        least, greatest = np.array(self.ranges_s).T / _DAY_S
        # The mean cosine of the time of each switch, a sum of uniform draws.
        cosines = (np.exp(1j * np.pi * (least + greatest)) * np.sinc(greatest - least)).cumprod()
        lost_bps = self.rate_bps - np.array([self.rate_in("degraded"), self.rate_in("outage")])
        days = self.cycle_s / _DAY_S
        return float(self.diurnal * lost_bps @ np.diff(cosines.real) / (2 * np.pi * days))

    def peak(self, frame: Frame) -> int:
        highest_bps = max(
            self.rate_bps, self.rate_in("degraded") * (1 + self.drift), self.rate_in("outage")
        )
        waves = (1 + self.noise) * (1 + self.swing) * (1 + self.diurnal)
        return math.ceil(highest_bps * waves * frame.slot_s)

    def check(self, frame: Frame) -> None:
        if self.switches is None and frame.duration_s / self.cycle_s > _MOST_CYCLES:
            raise TooLargeError(f"the run holds over {_MOST_CYCLES:,} cycles; raise cycle_s")


def whole_per_slot(cumulative: FloatArray, before: float = 0.0) -> IntArray:
    """Whole units per slot from the real total at each slot's end, the remainder carried over."""
    from lyapunov_qkd.scenario.kernels import whole_steps

    return whole_steps(np.ascontiguousarray(cumulative, np.float64), float(before))
