"""A scenario: the message classes, the key store and its supply, and the clock.

Notation: class c has key cost k, horizon tau, delay weight lambda, drop weight mu, quota theta
and AES penalty nu. The store holds K <= K_max bits, of which R are kept for critical classes.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from lyapunov_qkd import limits
from lyapunov_qkd.arrays import BoolArray, FloatArray, IntArray, read_only
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.files.hashing import sha256_of
from lyapunov_qkd.scenario.checks import check_scenario
from lyapunov_qkd.scenario.components import KeyStore, MessageClass
from lyapunov_qkd.scenario.components import Name as Name
from lyapunov_qkd.scenario.grid import GridSpec
from lyapunov_qkd.scenario.process import Frame
from lyapunov_qkd.scenario.validation import overridden, warn_of_fixed_traffic
from lyapunov_qkd.spec import FrozenMapping, Positive, Spec, Whole

FormatVersion = Annotated[Literal[1], BeforeValidator(lambda v: 1 if v == "1" else v)]
_FEWEST_USUAL_SEEDS, _MOST_USUAL_SEEDS, _SLOTS_OVER_SEEDS = 10, 100, 3_600_000
FleetSize = Annotated[Whole, Field(ge=1, le=limits.MAX_TERMINALS)]


@dataclass(frozen=True, eq=False)
class ClassTable:
    """The classes as arrays: the one source of costs for the simulator and every oracle."""

    names: tuple[str, ...]
    critical: BoolArray
    horizon: IntArray
    otp_bits: IntArray
    aes_bits: IntArray  # after session merging; 0 where the class has no AES mode
    aes_penalty: FloatArray
    delay_weight: FloatArray
    drop_weight: FloatArray
    quota: FloatArray

    def __len__(self) -> int:
        return len(self.names)

    @property
    def cheapest_bits(self) -> IntArray:
        return np.where(self.aes_bits > 0, self.aes_bits, self.otp_bits)

    def index(self, name: str) -> int:
        if name not in self.names:
            raise InputError(f"no class is named {name!r}; choose from {', '.join(self.names)}")
        return self.names.index(name)


class Scenario(Spec):
    """Everything that defines a problem, apart from the seed and the scheduler."""

    format: FormatVersion = Field(1, description="Version of the file format")
    name: Name = Field("scenario", description="Shown in results; a file's name if left out")
    slot_ms: Annotated[Positive, Field(ge=1e-6, le=1e9)] = Field(100, description="Slot length")
    duration_s: Positive = Field(description="Length of a run, rounded down to whole slots")
    seeds: Annotated[Whole, Field(ge=1, le=1_000_000)] = Field(
        _MOST_USUAL_SEEDS,
        description="Runs behind each interval; by default fewer if they are long",
    )
    terminals: FleetSize = Field(1, description="Scales the traffic that is given per terminal")
    clusters: Annotated[Whole, Field(ge=1, le=limits.MAX_CLUSTERS)] = Field(
        1, description="Terminals fill them in order, evenly"
    )
    merging_scale: FleetSize = Field(
        1, description="g: terminals of a cluster that share one AES session"
    )
    classes: tuple[MessageClass, ...] = Field(
        min_length=1, max_length=limits.MAX_CLASSES, description="In priority order"
    )
    keys: KeyStore = Field(description="The key store and its supply")
    schedulers: FrozenMapping[FrozenMapping[Any]] = Field(
        default_factory=dict, validate_default=True, description="Parameters by scheduler name"
    )
    grid: GridSpec | None = Field(None, description="The feeder case study")

    @model_validator(mode="after")
    def _parts_agree(self) -> Self:
        horizons = [self.horizon_of(c) for c in self.classes]
        check_scenario(self.frame, self.slot_ms, self.keys, self.classes, horizons)
        if "seeds" not in self.model_fields_set:
            vars(self)["seeds"] = self.usual_seeds
        return self

    @property
    def usual_seeds(self) -> int:
        """A short run holds few outages or faults, so its costs are skewed and need many runs."""
        return min(_MOST_USUAL_SEEDS, max(_FEWEST_USUAL_SEEDS, _SLOTS_OVER_SEEDS // self.slots))

    @property
    def slot_s(self) -> float:
        return self.slot_ms / 1000

    @property
    def slots(self) -> int:
        return as_written(self.duration_s) * 1000 // as_written(self.slot_ms)

    @property
    def frame(self) -> Frame:
        return Frame(self.slots, self.slot_s, self.terminals, self.clusters)

    def horizon_of(self, message_class: MessageClass) -> int:
        """tau, in exact arithmetic."""
        return as_written(message_class.deadline_ms) // as_written(self.slot_ms)

    def aes_bits_of(self, message_class: MessageClass) -> int:
        """The AES key cost with the handshake shared by merged sessions; 0 without AES."""
        if message_class.aes_key_bits is None:
            return 0
        sharing = min(self.merging_scale, max(1, self.terminals // self.clusters))
        handshake = message_class.aes_handshake_bits
        return message_class.aes_key_bits - handshake + -(-handshake // sharing)

    @property
    def table(self) -> ClassTable:
        def column(field: str, dtype: type) -> Any:
            return read_only(np.array([getattr(c, field) for c in self.classes], dtype))

        return ClassTable(
            names=tuple(c.name for c in self.classes),
            critical=column("critical", np.bool_),
            horizon=read_only(np.array([self.horizon_of(c) for c in self.classes], np.int64)),
            otp_bits=column("key_bits", np.int64),
            aes_bits=read_only(np.array([self.aes_bits_of(c) for c in self.classes], np.int64)),
            aes_penalty=column("aes_penalty", np.float64),
            delay_weight=column("delay_weight", np.float64),
            drop_weight=column("drop_weight", np.float64),
            quota=column("quota", np.float64),
        )

    @property
    def mean_arrivals(self) -> FloatArray:
        """Mean A_c, in messages per slot."""
        frame = self.frame
        return np.array([c.arrivals.mean(frame) for c in self.classes])

    @property
    def mean_supply_bits(self) -> float:
        """Mean G, in bits per slot."""
        return self.keys.supply.mean(self.frame)

    def override(self, changes: Mapping[str, Any]) -> "Scenario":
        """A validated copy, e.g. `{"keys.capacity_bits": 48, "classes.Bulk.quota": 0.79}`."""
        data = self.to_dict()
        if "seeds" not in self.model_fields_set:
            del data["seeds"]  # the usual number follows the run's length
        changed = overridden(Scenario, self.name, data, changes)
        if changed.terminals != self.terminals:
            warn_of_fixed_traffic(changed.terminals, changed.classes)
        return changed

    def to_dict(self) -> dict[str, Any]:
        """Plain data with every default filled in, which `load_scenario` reads back."""
        data: dict[str, Any] = self.model_dump(mode="json")
        return data

    def input_hashes(self) -> dict[Path, str]:
        """The SHA-256 of each file that the scenario reads."""
        paths = list(_paths_in(self.model_dump()))
        if self.grid is not None and not isinstance(self.grid.feeder, str):
            paths += self.grid.feeder.files()
        return {path: sha256_of(path) for path in dict.fromkeys(paths)}


def as_written(number: float) -> Fraction:
    """The decimal that the user wrote, so that 0.3 // 0.1 is 3."""
    return Fraction(f"{number:.15g}")


def _paths_in(data: Any) -> Iterator[Path]:
    if isinstance(data, Path):
        yield data
    elif isinstance(data, dict | list | tuple):
        for part in data.values() if isinstance(data, dict) else data:
            yield from _paths_in(part)
