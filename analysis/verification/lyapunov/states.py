"""A state as a Lyapunov function sees it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from analysis.chains.chain import Chain, queues
from analysis.chains.stepper import MEMORY, PHASE, Stepper
from lyapunov_qkd.arrays import FloatArray, IntArray, read_only
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.scenario.model import Scenario
from lyapunov_qkd.schedulers.base import Scheduler


class DebtsLeftOut(InputError):
    """U was asked of a state that does not hold it."""

    def __init__(self) -> None:
        super().__init__("U is not part of this state, since nothing has read it")


class StateTable:
    """Rows of a `Stepper`, read as states."""

    def __init__(
        self, scenario: Scenario, stepper: Stepper, phase_shape: tuple[int, ...], rows: IntArray
    ) -> None:
        self.scenario, self.stepper, self.phase_shape = scenario, stepper, phase_shape
        self.rows, horizon = read_only(rows.view()), scenario.table.horizon
        self.age_cells = [slice(a - b, a) for a, b in zip(horizon.cumsum(), horizon, strict=True)]
        self.queue = read_only(queues(scenario, rows))
        self.store_bits = stepper.part(self.rows, "store_bits")[:, 0]
        self.debts = stepper.debts(self.rows) if "virtual_queue" in stepper.kept else None

    @classmethod
    def of(cls, chain: Chain) -> "StateTable":
        return cls(chain.scenario, chain.stepper, chain.outcomes.phase_shape, chain.rows)

    def only(self, row: int) -> "StateTable":
        return StateTable(self.scenario, self.stepper, self.phase_shape, self.rows[[row]])

    def variables(self, by_age: bool = True) -> dict[str, FloatArray]:
        """Each number in the state by name, with its value in every row."""
        stepper, names = self.stepper, self.stepper.names
        found: dict[str, Any] = {"Z": self.scenario.keys.capacity_bits - self.store_bits}
        for c, (name, cells) in enumerate(zip(names, self.age_cells, strict=True)):
            if by_age and cells.stop - cells.start > 1:
                ages = enumerate(self.rows[:, cells].T, 1)
                found |= {f"Q[{name}, age {age}]": counts for age, counts in ages}
            else:
                found[f"Q[{name}]"] = self.queue[:, c]
        for part in sorted(stepper.columns.keys() - {"store_bits", "gauges"}):
            values, label = stepper.part(self.rows, part), {"virtual_queue": "U"}.get(part, part)
            if values.dtype.kind in "biuf":
                found |= _elements(label, values, () if part.startswith("self.") else names)
        if stepper.memory:
            found |= self._attributes()
        places = np.unravel_index(self.rows[:, PHASE], self.phase_shape)
        processes = "cycle", *names, "supply"
        for name, size, place in zip(processes, self.phase_shape, places, strict=True):
            found |= {f"phase[{name}] = {k}": place == k for k in range(1, min(size, 100))}
        return {name: np.asarray(values, np.float64) for name, values in found.items()}

    def _attributes(self) -> dict[str, FloatArray]:
        """A plain scheduler's numbers and flat lists of numbers; 0 where one is not set."""
        assert self.stepper.memory is not None
        numbers, which = np.unique(self.rows[:, MEMORY], return_inverse=True)
        found: dict[str, FloatArray] = {}
        for index, number in enumerate(numbers.tolist()):
            for name, value in self.stepper.memory.changing_attributes(number).items():
                items = list(value) if isinstance(value, list | tuple | np.ndarray) else [value]
                if all(isinstance(item, int | float | np.number | np.bool_) for item in items):
                    for label, item in _elements(f"self.{name}", np.array([items]), ()).items():
                        found.setdefault(label, np.zeros(len(numbers)))[index] = item[0]
        return {name: values[which] for name, values in found.items()}


def _elements(label: str, values: NDArray[Any], names: tuple[str, ...]) -> dict[str, Any]:
    if values.shape[1] == 1 and not names:
        return {label: values[:, 0]}
    return {f"{label}[{names[i] if names else i}]": column for i, column in enumerate(values.T)}


class ChainState:
    """The system at the start of a slot, before its fresh key appears. Arrays are by class."""

    __slots__ = ("_index", "_table")

    def __init__(self, table: StateTable, index: int) -> None:
        self._table, self._index = table, index

    @property
    def scenario(self) -> Scenario:
        return self._table.scenario

    @property
    def store_bits(self) -> int:
        """K."""
        return int(self._table.store_bits[self._index])

    @property
    def empty_bits(self) -> int:
        """Z = K_max - K."""
        return self.scenario.keys.capacity_bits - self.store_bits

    @property
    def queue(self) -> IntArray:
        """Q."""
        return np.asarray(self._table.queue[self._index])

    @property
    def ages(self) -> tuple[IntArray, ...]:
        """`ages[c][a - 1]` messages of class c have age a."""
        return tuple(self._table.rows[self._index, cells] for cells in self._table.age_cells)

    @property
    def virtual_queue(self) -> FloatArray:
        """U. Reading it adds U to the chain."""
        if self._table.debts is None:
            raise DebtsLeftOut
        return np.asarray(self._table.debts[self._index])

    @property
    def phases(self) -> tuple[int, ...]:
        """The slot's place in the sequences' common cycle, and then the Markov state that each
        class's arrivals and the supply had in the slot before; 0 for any other process."""
        phase = self._table.rows[self._index, PHASE]
        return tuple(int(place) for place in np.unravel_index(phase, self._table.phase_shape))

    @property
    def scheduler(self) -> Scheduler:
        """The scheduler, with its parameters and its attributes as they are in this state."""
        return self._table.stepper.scheduler_in(self._table.rows[self._index])

    def variables(self, by_age: bool = True) -> dict[str, float]:
        """Each number in the state by name, such as `Z` and `Q[Bulk, age 2]`."""
        alone = self._table.only(self._index).variables(by_age)
        return {name: float(values[0]) for name, values in alone.items()}

    def to_dict(self) -> dict[str, float]:
        """K, and each variable that is not 0."""
        shown = {name: value for name, value in self.variables().items() if value and name != "Z"}
        return {"K": self.store_bits, **shown}

    def __repr__(self) -> str:
        shown = self.to_dict().items()
        return ", ".join(k if k.startswith("phase") else f"{k} = {v:,.10g}" for k, v in shown)
