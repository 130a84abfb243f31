"""Key supply and arrivals replayed from a measured log.

Time zero is `start`, or else the first row. A rate holds from its row until the next, and the
last for the median interval. Blocks and counts arrive at once, in the slot that holds their time.
Each slot gets whole units, with the remainder carried over.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TYPE_CHECKING, Annotated, Literal, Self

import numpy as np
from pydantic import Field, StrictInt, model_validator

from lyapunov_qkd import limits
from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.errors import InputError, TooLargeError
from lyapunov_qkd.files.formats import NameOrPosition, SeriesFormat
from lyapunov_qkd.files.readings import Reading
from lyapunov_qkd.files.reporting import Report, warn
from lyapunov_qkd.scenario.process import Frame, Process, Streams, floor_exactly
from lyapunov_qkd.spec import NonNegative, Positive

if TYPE_CHECKING:  # the readers load pyarrow, which a scenario without a log does not need
    from lyapunov_qkd.files.replay import Replay
    from lyapunov_qkd.files.series import TimeSeries

MAX_HISTORY_SLOTS = 10_000_000

_CACHED_LOGS = 16
_CHUNK_SLOTS = 2**17


@dataclass(frozen=True)
class _Parsed:
    series: "TimeSeries"
    replay: "Replay"
    notes: tuple[str, ...]


class _Log(Process, SeriesFormat):
    kind: Literal["log"] = Field("log", description="A measured table.")
    scale: NonNegative = Field(1, description="A factor on every value of the log.")
    rate_column: NameOrPosition | None = Field(
        None, description="The column of rates; each holds from its row until the next."
    )
    cumulative: bool | None = Field(
        None, description="Whether the values are a running total, whose increments arrive."
    )
    counter_bits: Annotated[StrictInt, Field(ge=4, le=64)] | None = Field(
        None, description="The width of a running total that wraps, such as 16."
    )
    counter_digits: Annotated[StrictInt, Field(ge=2, le=19)] | None = Field(
        None, description="That width in decimal digits: 6 for a total that wraps at a million."
    )

    @model_validator(mode="after")
    def _rates_are_no_totals(self) -> Self:
        if self.cumulative and self.rate_column is not None:
            raise ValueError("a rate is no running total; remove cumulative or rate_column")
        if self.counter_bits and self.counter_digits:
            raise ValueError("set counter_bits or counter_digits, not both")
        return self

    @property
    def _wraps_at(self) -> float | None:
        base, width = (2.0, self.counter_bits) if self.counter_bits else (10.0, self.counter_digits)
        return base**width if width else None

    def reading(self) -> Reading:
        """How the file is read: the column, its meaning and unit, the span and the mean."""
        return replace(self._parsed.series.reading, scale=self.scale)

    def stream(self, frame: Frame, streams: Streams) -> Iterator[IntArray]:
        self._total(frame)
        replay, end_ns = self._parsed.replay, self._end_ns
        for start, _ in frame.chunks():
            yield self._fill(replay, frame.slots, frame.slot_s, end_ns, start)

    def repeats_after_s(self, frame: Frame) -> float | None:
        return self._parsed.replay.lap_ns / 1e9 if self.repeat else None

    def lap_mean_per_s(self) -> float:
        """The mean over the whole log, which is the long-run mean if it repeats."""
        replay = self._parsed.replay
        return float(replay.before[-1]) * self.scale / (replay.lap_ns / 1e9)

    def mean(self, frame: Frame) -> float:
        return self._total(frame) / frame.slots

    def peak(self, frame: Frame) -> int:
        self._total(frame)
        chunks = self._chunks(self._parsed.replay, frame.slots, frame.slot_s, self._end_ns)
        return max(int(chunk.max()) for chunk in chunks)

    def check(self, frame: Frame) -> None:
        """Raise `InputError` if the log cannot serve the run; warn of each rule applied to it."""
        for note in self._parsed.notes:
            warn(note)
        self._total(frame)

    def _read(self, report: Report) -> "TimeSeries":
        raise NotImplementedError

    @property
    def _parsed(self) -> _Parsed:
        return _parse(self.model_copy(update={"scale": 1}), *self.file_version())

    @property
    def _end_ns(self) -> int | None:
        return None if self.repeat else self._parsed.series.end_ns

    def _total(self, frame: Frame) -> int:
        """The sum over the run, once the log is known to cover it."""
        series = self._parsed.series
        # Blocks and counts also cover the rest of the slot in which the log ends.
        last_slot_ns = round((frame.slots - 1) * frame.slot_s * 1e9)
        if series.measure.holds or series.end_ns <= last_slot_ns or self.repeat:
            series.require(frame.duration_s)
        last = _edges_ns(frame.slots, frame.slots + 1, frame.slot_s, self._end_ns)
        total = float(self._parsed.replay.total_before(last)[0]) * self.scale
        if total > limits.MAX_BITS:
            raise TooLargeError(
                f"{series.source}: the log adds up to {total:.3g} over the run, past the limit of "
                f"{limits.MAX_BITS:.3g}; check `unit` and `scale`"
            )
        return int(floor_exactly(np.array(total)))

    def _fill(
        self, replay: "Replay", slots: int, slot_s: float, end_ns: int | None, start: int = 0
    ) -> IntArray:
        values = np.empty(slots, np.int64)
        for number, chunk in enumerate(self._chunks(replay, slots, slot_s, end_ns, start)):
            values[number * _CHUNK_SLOTS :][: len(chunk)] = chunk
        return values

    def _chunks(
        self, replay: "Replay", slots: int, slot_s: float, end_ns: int | None, start: int = 0
    ) -> Iterator[IntArray]:
        opening_ns, stop = _edges_ns(start, start + 1, slot_s, end_ns), start + slots
        given = floor_exactly(replay.total_before(opening_ns) * self.scale)[0]
        for first in range(start, stop, _CHUNK_SLOTS):
            edges_ns = _edges_ns(first + 1, min(first + _CHUNK_SLOTS, stop) + 1, slot_s, end_ns)
            totals = floor_exactly(replay.total_before(edges_ns) * self.scale)
            totals = np.maximum.accumulate(np.append(given, totals))  # rounding must not undo a bit
            given = totals[-1]
            yield np.diff(totals)


class LogSupply(_Log):
    """Key from a measured log of rates, or of blocks that arrive at once."""

    bits_column: NameOrPosition | None = Field(
        None, description="The column of key blocks; each arrives in the slot that holds its time."
    )

    count_column: NameOrPosition | None = Field(
        None, description="The column that counts keys; they arrive at their row's time."
    )
    size_column: NameOrPosition | None = Field(
        None, description="The column with the size of each key that is counted."
    )
    key_size_bits: Positive | None = Field(
        None, description="The size of each key that is counted, where no column has it."
    )

    @model_validator(mode="after")
    def _one_column(self) -> Self:
        for group in (
            ("rate_column", "bits_column", "count_column"),
            ("bits_column", "size_column", "key_size_bits"),
        ):
            given = [name for name in group if getattr(self, name) is not None]
            if len(given) > 1:
                raise ValueError(f"set {given[0]} or {given[1]}, not both")
        return self

    @property
    def delivers_blocks(self) -> bool:
        """Whether the key arrives in blocks, and not at a rate."""
        return not self._parsed.series.measure.holds

    def history(self, frame: Frame) -> IntArray:
        """The bits of the whole slots that the log holds before `start`, oldest first.

        The last of them ends at time zero. At most `MAX_HISTORY_SLOTS` are given.
        """
        from lyapunov_qkd.files.replay import Replay

        series = self._parsed.series
        slots = min(int(frame.slot_of(np.array(-series.begin_ns / 1e9))), MAX_HISTORY_SLOTS)
        span_ns = int(_edges_ns(slots, slots + 1, frame.slot_s, -series.begin_ns)[0])
        replay = Replay.of(series, -span_ns)
        if float(replay.total_before(np.array([span_ns]))[0]) * self.scale > limits.MAX_BITS:
            raise TooLargeError(f"{series.source}: too many bits before `start`; check `unit`")
        return self._fill(replay, slots, frame.slot_s, span_ns)

    def _read(self, report: Report) -> "TimeSeries":
        from lyapunov_qkd.files.choosing import Counting
        from lyapunov_qkd.files.measures import KEY_BLOCKS, KEY_COUNT_RATE, KEY_COUNTS, KEY_RATE
        from lyapunov_qkd.files.series import read_series

        every = [KEY_RATE, KEY_BLOCKS, KEY_COUNTS, KEY_COUNT_RATE]
        measures = [m for m in every if getattr(self, m.setting) is not None] or every
        counting = Counting(self.cumulative, self._wraps_at, self.size_column, self.key_size_bits)
        column = getattr(self, measures[0].setting)
        return read_series(self, measures, column, counting=counting, report=report)


class LogArrivals(_Log):
    """Messages from a measured log of counts, of rates, or with one row per message."""

    count_column: NameOrPosition | None = Field(
        None, description="The column of message counts; they arrive at their row's time."
    )
    row_per_message: bool = Field(
        False, description="Whether each row is one message, whatever other columns there are."
    )
    terminal_column: NameOrPosition | None = Field(
        None, description="The column that names the terminal of each row's messages."
    )

    @model_validator(mode="after")
    def _one_column(self) -> Self:
        chosen = [self.rate_column is not None, self.count_column is not None, self.row_per_message]
        if chosen.count(True) > 1:
            raise ValueError("set only one of rate_column, count_column and row_per_message")
        if self.cumulative and self.row_per_message:
            raise ValueError("set cumulative or row_per_message, not both")
        return self

    def check(self, frame: Frame) -> None:
        super().check(frame)
        self._terminal_of_rows(frame)
        most = limits.MAX_MESSAGES_PER_SLOT
        if self._total(frame) > most and self.peak(frame) > most:
            raise TooLargeError(
                f"{self.file}: more than {most:,} messages in one slot; check `unit` and `scale`"
            )

    def senders(self, frame: Frame, streams: Streams, start: int, stop: int) -> IntArray | None:
        terminals = self.terminal_of_messages(frame)
        if terminals is None:
            return None
        counts = self.sample(frame, streams)
        return terminals[counts[:start].sum() : counts[:stop].sum()]

    def terminal_of_messages(self, frame: Frame) -> IntArray | None:
        """Each message's terminal, from 0, in order of arrival; None if the log names none."""
        terminals = self._terminal_of_rows(frame)
        if terminals is None:
            return None
        if not (total := self._total(frame)):
            return np.zeros(0, np.int64)
        # A message belongs to the row that completes it, to within the slots' own tolerance.
        completed: FloatArray = np.arange(1.0, total + 1) * (1 - 2e-15) - 2e-9
        return terminals[self._parsed.replay.source_of(completed / self.scale)]

    def _terminal_of_rows(self, frame: Frame) -> IntArray | None:
        labels = self._parsed.series.labels
        if labels is None:
            return None
        index = _number_terminals(set(labels), frame.terminals)
        if len(set(index.values())) > frame.terminals:
            raise InputError(
                f"{self.file}: the log names {len(index)} terminals, but the scenario has "
                f"{frame.terminals}; set `terminals` to at least {len(index)}"
            )
        return np.fromiter(map(index.__getitem__, labels), np.int64)

    def _read(self, report: Report) -> "TimeSeries":
        from lyapunov_qkd.files.choosing import Counting
        from lyapunov_qkd.files.measures import MESSAGE_COUNTS, MESSAGE_RATE
        from lyapunov_qkd.files.series import read_series

        measures, column = [MESSAGE_RATE, MESSAGE_COUNTS], None
        if self.row_per_message:
            measures = []
        elif self.rate_column is not None:
            measures, column = [MESSAGE_RATE], self.rate_column
        elif self.count_column is not None:
            measures, column = [MESSAGE_COUNTS], self.count_column
        label, counting = self.terminal_column, Counting(self.cumulative, self._wraps_at)
        return read_series(
            self, measures, column, label_column=label, counting=counting, report=report
        )


@lru_cache(maxsize=_CACHED_LOGS)
def _parse(log: _Log, *version_of_file: int) -> _Parsed:
    from lyapunov_qkd.files.replay import Replay

    notes: list[str] = []
    series = log._read(notes.append)
    return _Parsed(series, Replay.of(series), tuple(dict.fromkeys(notes)))


def _edges_ns(first: int, stop: int, slot_s: float, end_ns: int | None) -> IntArray:
    """When each of these slots opens, but no later than `end_ns`."""
    slots, whole_ns = np.arange(first, stop), round(slot_s * 1e9)
    edges_ns = slots * whole_ns
    if abs(rest_ns := slot_s * 1e9 - whole_ns) > whole_ns * 1e-15:  # such as a slot of 1/60 s
        edges_ns += np.rint(slots * rest_ns).astype(np.int64)
    return edges_ns if end_ns is None else np.minimum(edges_ns, end_ns)


def _number_terminals(names: set[str], terminals: int) -> dict[str, int]:
    """Numbers that fit the fleet keep their place; other names are counted in natural order."""
    if all(re.fullmatch(r"[0-9]{1,9}", name) for name in names):
        first = min(1, *map(int, names))
        if max(map(int, names)) - first < terminals:
            return {name: int(name) - first for name in names}
    natural = sorted(names, key=lambda name: (re.sub(r"\d+", lambda n: n[0].zfill(20), name), name))
    return {name: index for index, name in enumerate(natural)}
