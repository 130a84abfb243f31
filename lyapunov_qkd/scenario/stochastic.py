"""Processes that give a total per slot: pmf, sequence, Markov-modulated, Poisson and MMPP."""

from collections.abc import Iterator
from typing import Annotated, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.limits import MAX_BITS
from lyapunov_qkd.scenario.process import (
    Counts,
    Frame,
    MarkovModel,
    Process,
    Streams,
    stationary_distribution,
)
from lyapunov_qkd.spec import NonNegative, Share, Spec, Whole

_FEW_VALUES = 32  # up to here, comparing with each edge is faster than a search
_UNLIKELY = 1e-30
_LONGEST_CHAIN = 2_000  # phases; a longer sequence is not offered as a dense chain


def _sums_to_one(probs: tuple[float, ...]) -> tuple[float, ...]:
    if abs(sum(probs) - 1) > 1e-6:
        raise ValueError(f"the probabilities sum to {sum(probs):.7g}; make them sum to 1")
    return probs


def _few_enough(rows: object) -> object:
    """Counted before any of their numbers is checked."""
    if isinstance(rows, list | tuple) and len(rows) > _LONGEST_CHAIN:
        raise ValueError(
            f"{len(rows):,} states are over the limit of {_LONGEST_CHAIN:,}; merge some"
        )
    return rows


def _irreducible(rows: tuple[tuple[float, ...], ...]) -> tuple[tuple[float, ...], ...]:
    if any(len(row) != len(rows) for row in rows):
        raise ValueError(f"there are {len(rows)} rows, so each needs {len(rows)} probabilities")
    reach = (np.array(rows) > 0) | np.eye(len(rows), dtype=bool)
    for _ in range(len(rows).bit_length()):
        reach = reach.astype(np.float32) @ reach.astype(np.float32) > 0
    if not reach.all():
        source, target = np.argwhere(~reach)[0] + 1
        raise ValueError(
            f"state {source} never leads to state {target}, so there is no single long run; "
            "give that move some probability or remove a state"
        )
    return rows


Values = Annotated[tuple[Annotated[Whole, Field(ge=0, le=MAX_BITS)], ...], Field(min_length=1)]
Probabilities = Annotated[tuple[Share, ...], AfterValidator(_sums_to_one)]
Transitions = Annotated[
    tuple[Probabilities, ...],
    Field(
        min_length=1,
        max_length=_LONGEST_CHAIN,
        description="Row i: the probability, per slot, of moving from state i to each state",
    ),
    AfterValidator(_irreducible),
    BeforeValidator(_few_enough),
]


def _normalised(probs: ArrayLike) -> FloatArray:
    array = np.array(probs, dtype=np.float64)
    return np.asarray(array / array.sum(axis=-1, keepdims=True))


def _draw_phases(transitions: FloatArray, frame: Frame, streams: Streams) -> Iterator[IntArray]:
    """A path that starts in the chain's long-run distribution, a frame at a time."""
    from lyapunov_qkd.scenario.kernels import walk

    first, onward = stationary_distribution(transitions).cumsum(), transitions.cumsum(axis=1)
    draws = streams("phase")
    while True:
        phases = walk(first, onward, draws.random(frame.slots))
        first = onward[phases[-1]]
        yield phases


class Distribution(Spec):
    """Whole values with their probabilities."""

    values: Values = Field(description="Messages or bits in one slot")
    probs: Probabilities = Field(description="The probability of each value")

    @model_validator(mode="after")
    def _one_probability_each(self) -> Self:
        if len(self.values) != len(self.probs):
            raise ValueError(
                f"{len(self.values)} values but {len(self.probs)} probs; give one for each value"
            )
        return self

    def quantiles(self, draws: FloatArray) -> IntArray:
        edges = _normalised(self.probs).cumsum()[:-1]
        if len(edges) > _FEW_VALUES:
            return np.take(self.values, np.searchsorted(edges, draws, side="right"))
        passed = np.zeros(len(draws), np.uint8)
        for edge in edges:
            passed += draws >= edge
        return np.take(np.array(self.values, np.int64), passed)


class _FiniteProcess(Process):
    """A process whose statistics follow from its Markov model."""

    def markov_model(self, frame: Frame) -> MarkovModel:
        raise NotImplementedError

    def mean(self, frame: Frame) -> float:
        model = self.markov_model(frame)
        return float(model.value_shares @ model.values)

    def peak(self, frame: Frame) -> int:
        return int(self.markov_model(frame).values.max())


def _model_of(states: tuple[Distribution, ...], transitions: FloatArray) -> MarkovModel:
    values = sorted({v for s in states for v, p in zip(s.values, s.probs, strict=True) if p > 0})
    column = {value: index for index, value in enumerate(values)}
    probs = np.zeros((len(states), len(values)))
    for row, state in zip(probs, states, strict=True):
        for value, prob in zip(state.values, _normalised(state.probs), strict=True):
            if prob > 0:
                row[column[value]] += prob
    return MarkovModel(np.array(values, dtype=np.int64), probs, transitions)


class Pmf(_FiniteProcess, Distribution):
    """Independent draws, one each slot."""

    kind: Literal["pmf"] = "pmf"

    def stream(self, frame: Frame, streams: Streams) -> Iterator[Counts]:
        draws = streams("value")
        while True:
            yield self.quantiles(draws.random(frame.slots))

    def markov_model(self, frame: Frame) -> MarkovModel:
        return _model_of((self,), np.ones((1, 1)))


class Markov(_FiniteProcess):
    """Draws from the distribution of the state that a Markov chain is in."""

    kind: Literal["markov"] = "markov"
    states: tuple[Distribution, ...] = Field(description="Each state's `values` and `probs`")
    transitions: Transitions

    @model_validator(mode="after")
    def _one_row_each(self) -> Self:
        _require_rows(len(self.states), len(self.transitions))
        return self

    def phases(self, frame: Frame, streams: Streams) -> Iterator[IntArray]:
        """The chain's state in each slot, a frame at a time."""
        return _draw_phases(_normalised(self.transitions), frame, streams)

    def stream(self, frame: Frame, streams: Streams) -> Iterator[Counts]:
        draws = streams("value")
        for phases in self.phases(frame, streams):
            uniform, values = draws.random(frame.slots), np.empty(frame.slots, np.int64)
            for phase, state in enumerate(self.states):
                here = phases == phase
                values[here] = state.quantiles(uniform[here])
            yield values

    def markov_model(self, frame: Frame) -> MarkovModel:
        return _model_of(self.states, _normalised(self.transitions))


def _require_rows(states: int, rows: int) -> None:
    if states != rows:
        raise ValueError(f"{states} states but {rows} rows of transitions; give one row each")


class Sequence(Process):
    """Given values, one a slot, repeated."""

    kind: Literal["sequence"] = "sequence"
    values: Values = Field(description="Messages or bits in each slot")

    def stream(self, frame: Frame, streams: Streams) -> Iterator[Counts]:
        values, repeats = np.array(self.values, np.int64), -(-frame.slots // len(self.values))
        for start, _ in frame.chunks():
            yield np.tile(np.roll(values, -start), repeats)[: frame.slots]

    def repeats_after_s(self, frame: Frame) -> float:
        return len(self.values) * frame.slot_s

    def mean(self, frame: Frame) -> float:
        return sum(self.values) / len(self.values)

    def peak(self, frame: Frame) -> int:
        return max(self.values)

    def markov_model(self, frame: Frame) -> MarkovModel | None:
        """A cycle that a run enters at phase 0."""
        if len(self.values) > _LONGEST_CHAIN:
            return None
        states = tuple(Distribution(values=(value,), probs=(1.0,)) for value in self.values)
        return _model_of(states, np.roll(np.eye(len(states)), 1, axis=1))


def poisson_model(means: ArrayLike, transitions: FloatArray) -> MarkovModel:
    """Poisson counts with a mean for each phase, less those too unlikely for any run to hold."""
    from scipy.special import gammaln, xlogy

    rates = np.asarray(means, np.float64)[:, None]
    reach = 12 * np.sqrt(rates) + 40
    values = np.arange(max(0, int((rates - reach).min())), int((rates + reach).max()))
    probs = np.exp(xlogy(values, rates) - rates - gammaln(values + 1))
    likely = probs.max(axis=0) > _UNLIKELY
    return MarkovModel(values[likely], _normalised(probs[:, likely]), transitions)


class _PoissonFamily(Process):
    per_terminal: bool = Field(False, description="Whether a rate is each terminal's or the total")

    @property
    def follows_terminals(self) -> bool:
        return self.per_terminal

    def _per_slot(self, frame: Frame) -> float:
        return frame.slot_s * (frame.terminals if self.per_terminal else 1)

    def peak(self, frame: Frame) -> int | None:
        return None if self.mean(frame) > 0 else 0


class Poisson(_PoissonFamily):
    """Poisson arrivals at a constant rate."""

    kind: Literal["poisson"] = "poisson"
    rate_per_s: NonNegative = Field(description="Messages a second")

    def stream(self, frame: Frame, streams: Streams) -> Iterator[Counts]:
        draws = streams("value")
        while True:
            yield draws.poisson(self.mean(frame), frame.slots)

    def mean(self, frame: Frame) -> float:
        return self.rate_per_s * self._per_slot(frame)


class Mmpp(_PoissonFamily):
    """Poisson arrivals whose rate follows a Markov chain."""

    kind: Literal["mmpp"] = "mmpp"
    rates_per_s: tuple[NonNegative, ...] = Field(description="Messages a second in each state")
    transitions: Transitions

    @model_validator(mode="after")
    def _one_row_each(self) -> Self:
        _require_rows(len(self.rates_per_s), len(self.transitions))
        return self

    def stream(self, frame: Frame, streams: Streams) -> Iterator[Counts]:
        draws, means = streams("value"), np.array(self.rates_per_s) * self._per_slot(frame)
        for phases in _draw_phases(_normalised(self.transitions), frame, streams):
            yield draws.poisson(means[phases])

    def mean(self, frame: Frame) -> float:
        shares = stationary_distribution(_normalised(self.transitions))
        return float(shares @ self.rates_per_s) * self._per_slot(frame)

    def cut_model(self, frame: Frame) -> MarkovModel:
        """As `poisson_model` cuts it off, which an exact result may not rest on."""
        means = np.array(self.rates_per_s) * self._per_slot(frame)
        return poisson_model(means, _normalised(self.transitions))

    def usual_peak(self, frame: Frame) -> float:
        busiest = Poisson(rate_per_s=max(self.rates_per_s), per_terminal=self.per_terminal)
        return busiest.usual_peak(frame)
