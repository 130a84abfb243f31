"""The `grid:` section of a scenario: a feeder, a fleet of DERs on it, and a power reference.

This is data only. The `grid` package gives it meaning.
"""

import datetime
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Discriminator, Field, Tag, model_validator

from lyapunov_qkd.files.dss import circuit_files
from lyapunov_qkd.files.formats import NameOrPosition, SeriesFormat, TableFormat, Text
from lyapunov_qkd.files.readings import Reading
from lyapunov_qkd.files.reporting import Report, warn
from lyapunov_qkd.spec import FrozenMapping, InputFile, NonNegative, Positive, Share, Spec, Whole

if TYPE_CHECKING:  # the readers load pyarrow, which a scenario without a log does not need
    from lyapunov_qkd.files.series import TimeSeries

FeederName = Literal["ieee33", "ieee123"]
FeederFormat = Literal["pandapower", "matpower", "opendss"]
PositiveShare = Annotated[Positive, Field(le=1)]


class FeederFile(Spec):
    """The user's own feeder."""

    file: InputFile = Field(description="A pandapower .json, MATPOWER .m or .mat, or OpenDSS .dss")
    format: FeederFormat | None = Field(None, description="Needed only for an unusual suffix")

    def files(self) -> list[Path]:
        """The file itself, and every file that an OpenDSS circuit reads in its turn."""
        by_suffix = self.format is None and self.file.suffix.lower() == ".dss"
        return circuit_files(self.file) if by_suffix or self.format == "opendss" else [self.file]


class DerTable(TableFormat):
    """The user's own fleet: one row per terminal, in the terminals' order."""

    bus_column: NameOrPosition | None = Field(None, description="The column of bus names")
    kind_column: NameOrPosition | None = Field(
        None, description="The column that says pv, wind, storage or load"
    )
    rating_column: NameOrPosition | None = Field(None, description="The column of power ratings")
    unit: Literal["W", "kW", "MW"] | None = Field(
        None, description="The unit of the ratings, where the header has none"
    )
    phase_column: NameOrPosition | None = Field(None, description="The column that says A, BC, ...")
    energy_column: NameOrPosition | None = Field(None, description="The column of energies")
    kinds: FrozenMapping[Literal["storage", "pv", "load", "wind"]] | None = Field(
        None, description="The kind for each of the table's own names, as in {Biomass: wind}"
    )


class Mix(Spec):
    """Each kind's weight in the number of terminals and in the regulation."""

    storage: NonNegative = Field(1, description="Batteries")
    pv: NonNegative = Field(1, description="Curtailable solar generation")
    load: NonNegative = Field(1, description="Flexible load")
    wind: NonNegative = Field(1, description="Curtailable wind generation")

    @model_validator(mode="after")
    def _not_empty(self) -> Self:
        if not self.storage + self.pv + self.load + self.wind:
            raise ValueError("needs a positive weight for at least one kind")
        return self


def _name_or_file(value: Any) -> str:
    return "named" if isinstance(value, str) else "own"


def _not_a_path(value: Any) -> Any:
    if isinstance(value, str) and "." in value:
        raise ValueError(f"to name a file, write {{file: {value}}}")
    return value


class FleetSpec(Spec):
    """The DERs, one per terminal."""

    placement: Annotated[
        Annotated[Literal["optimal", "random"], Tag("named")] | Annotated[DerTable, Tag("own")],
        Discriminator(_name_or_file),
        BeforeValidator(_not_a_path),
    ] = Field("optimal", description="optimal, random, or {file: ...} for your own table")
    regulation_kw: Positive | None = Field(
        None,
        description="What it offers either way; by default 11 kW a terminal, to 1,100 on ieee123",
    )
    mix: Mix = Field(Mix(), description="The weights of storage, pv, load and wind")
    seed: Annotated[Whole, Field(ge=0)] = Field(0, description="The seed of a random placement")
    power_factor: Annotated[PositiveShare, Field(ge=0.5)] = Field(
        0.92, description="Inverters absorb reactive power as they export, which steadies voltage"
    )
    storage_hours: Positive = Field(2, description="A battery's energy over its rating")
    load_hours: Positive = Field(1, description="The energy a load can shift, over its rating")
    efficiency: PositiveShare = Field(0.95, description="A battery's efficiency, one way")
    initial_charge: Share = Field(0.5, description="The state of charge when tracking starts")


class LimitsSpec(Spec):
    """What the feeder must stay within."""

    min_voltage_pu: PositiveShare = Field(0.95, description="The bottom of the voltage band")
    max_voltage_pu: Annotated[Positive, Field(ge=1)] = Field(1.05, description="Its top")
    voltage_allowance_pu: Positive = Field(
        0.01, description="How far any bus may move from its base case, even outside the band"
    )
    max_loading_percent: Positive = Field(100, description="Of a line's or transformer's rating")
    loading_allowance_percent: Positive = Field(
        5, description="How far any branch's loading may rise from its base case"
    )
    enforce: bool = Field(True, description="Whether to refuse a fleet that can break a limit")


class SyntheticReference(Spec):
    """A reference drawn from the run's seed."""

    kind: Literal["mixed", "steps", "ramps", "regulation"] = Field(
        "mixed", description="Steps, ramps, a regulation-like signal, or the sum of all three"
    )
    amplitude: NonNegative = Field(0.8, description="The peak, as a share of the regulation")
    period_s: Annotated[Positive, Field(ge=1)] = Field(
        120, description="The length of a step or ramp; regulation turns about twice as often"
    )


class LogReference(SeriesFormat):
    """A reference from a table, in kW, MW, or pu (a signal from -1 to 1)."""

    kind: Literal["log"] = Field("log", description="A measured table")
    power_column: NameOrPosition | None = Field(
        None, description="The column of values; each holds from its row until the next"
    )
    amplitude: NonNegative = Field(
        0.8, description="What 1 pu asks for, as a share of the regulation"
    )

    def read(self, report: Report = warn) -> "TimeSeries":
        """The values in kW or pu. Each rule that had to be applied goes to `report`."""
        from lyapunov_qkd.files.measures import POWER, SIGNAL
        from lyapunov_qkd.files.series import read_series

        return read_series(self, [POWER, SIGNAL], self.power_column, report=report)

    def reading(self) -> Reading:
        """How the file is read: the column, its meaning and unit, the span and the mean."""
        return self.read(lambda _: None).reading


class Profile(SeriesFormat):
    """Factors over time, from a table. Each holds from its row until the next."""

    headers: ClassVar[str]
    kind: Literal["log"] = Field("log", description="A measured table")
    factor_column: NameOrPosition | None = Field(
        None, description="By default the one that names its kind"
    )

    def read(self, report: Report = warn) -> "TimeSeries":
        """The factors. Each rule that had to be applied goes to `report`."""
        from lyapunov_qkd.files.measures import FACTOR
        from lyapunov_qkd.files.series import read_series
        from lyapunov_qkd.files.table import read_table

        columns = read_table(self, lambda _: None).columns
        own = [column.position for column in columns if re.search(self.headers, column.name)]
        column = self.factor_column or (own[0] if len(own) == 1 else None)
        return read_series(self, [FACTOR], column, report=report)

    def reading(self) -> Reading:
        """How the file is read: the column, its meaning and unit, the span and the mean."""
        return self.read(lambda _: None).reading


class LoadProfile(Profile):
    """Multiples of the base case's load."""

    headers = "load|demand"


class PvProfile(Profile):
    """The share of its rating that PV can give."""

    headers = "pv|solar|sun"


class WindProfile(Profile):
    """The share of its rating that wind can give."""

    headers = "wind"


class Profiles(Spec):
    """How load and weather move through the run."""

    load: LoadProfile | None = Field(None, description="Of the base case's load; 1 if left out")
    pv: PvProfile | None = Field(None, description="Of the rating; by default, the sun and clouds")
    wind: WindProfile | None = Field(None, description="Of the rating; by default, random gusts")


def _time_of_day(text: str) -> str:
    try:
        return datetime.time.fromisoformat(re.sub(r"^(?=\d:)", "0", text)).strftime("%H:%M:%S")
    except ValueError:
        raise ValueError("should be a time of day, such as 06:30") from None


def _reference_form(value: Any) -> str:
    if isinstance(value, dict):
        return "log" if value.get("kind") == "log" or "file" in value else "synthetic"
    return "log" if isinstance(value, LogReference) else "synthetic"


class TrackingSpec(Spec):
    """How a terminal acts, and how tracking is judged."""

    delay_s: NonNegative = Field(0.2, description="From a message's delivery to its effect")
    lag_s: NonNegative = Field(0.5, description="The time constant of a DER's response")
    ramp_per_s: Positive = Field(0.5, description="The ramp limit, in ratings per second")
    backup_s: NonNegative = Field(
        10, description="How long a tripped DER stays out if no protection message gets through"
    )
    timeout_s: Positive | None = Field(
        None, description="A DER without a set-point for this long returns to its schedule"
    )
    tolerance_kw: Positive | None = Field(
        None, description="epsilon; 10% of the regulation if left out"
    )
    window_s: Positive = Field(
        86_400, description="A longer run is tracked for this long, around its scarcest stretch"
    )


class Roles(Spec):
    """Which traffic classes act on the power. A role set to null never fails."""

    protection: str | None = Field("Prot", description="The class that ends a DER's trip")
    dispatch: str | None = Field("Disp", description="The class that carries set-points")
    measurement: str | None = Field("Meas", description="The class that reports headroom")


class GridSpec(Spec):
    """A case study of power tracking on a distribution feeder."""

    feeder: Annotated[
        Annotated[FeederName, Tag("named")] | Annotated[FeederFile, Tag("own")],
        Discriminator(_name_or_file),
        BeforeValidator(_not_a_path),
    ] = Field("ieee33", description="ieee33, ieee123, or {file: ...} for your own")
    fleet: FleetSpec = Field(FleetSpec(), description="The DERs, one per terminal")
    limits: LimitsSpec = Field(LimitsSpec(), description="What the feeder must stay within")
    reference: Annotated[
        Annotated[SyntheticReference, Tag("synthetic")] | Annotated[LogReference, Tag("log")],
        Discriminator(_reference_form),
    ] = Field(SyntheticReference(), description="The power that the fleet is asked for")
    profiles: Profiles = Field(Profiles(), description="Tables of load, PV and wind over time")
    start_time: Annotated[Text, AfterValidator(_time_of_day)] | None = Field(
        None, description="The time of day at which a run begins; by default noon is its middle"
    )
    tracking: TrackingSpec = Field(TrackingSpec(), description="The response and its tolerance")
    roles: Roles = Field(Roles(), description="The traffic classes that act on the power")
