"""How a log was read, for the terminal, the JSON and the report."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from typing import Any

from pydantic import BaseModel

from lyapunov_qkd.errors import InputError


@dataclass(frozen=True)
class Reading:
    """What was taken from a file, so that its user can see whether that is what it means.

    `span_s` and `mean` cover all the rows that were read, whatever part of them a run uses.
    """

    file: str
    column: str | None  # its header, or else its position; None where each row is one message
    meaning: str
    unit: str  # of the values as the file has them
    times: str  # where they come from
    rows: int
    where: str | None
    span_s: float
    mean: float  # over time, before `scale`
    mean_unit: str
    scale: float = 1.0
    used_for: str = ""  # the place in the scenario, such as keys.supply

    def to_dict(self) -> dict[str, Any]:
        """The fields, and under `text` the sentence."""
        return asdict(self) | {"text": str(self)}

    def __str__(self) -> str:
        values = f"column {self.column!r} is read as " if self.column else ""
        unit = f", in {self.unit}" if self.unit not in ("keys", "messages") else ""
        place = f"{self.file} ({self.used_for})" if self.used_for else self.file
        return (
            f"{place}: {values}{self.meaning}{unit}. "
            f"Times: {self.times}. {self.rows:,} rows{f' with {self.where}' * bool(self.where)} "
            f"span {_duration(self.span_s)}, with a mean of {_number(self.mean)} {self.mean_unit}"
            f"{f', which is scaled by {self.scale:g}' * (self.scale != 1)}."
        )


def files_read(scenario: BaseModel) -> tuple[Reading, ...]:
    """How each log that `scenario` names is read."""
    return tuple(_readings_in(scenario, ()))


def _readings_in(part: Any, path: tuple[str, ...]) -> Iterator[Reading]:
    if isinstance(part, BaseModel) and hasattr(part, "reading"):
        # A power reference is refused where it is used, and stops no other question.
        with suppress(InputError):
            yield replace(part.reading(), used_for=".".join(path))
    elif isinstance(part, BaseModel | Mapping):
        for name, inner in (part if isinstance(part, Mapping) else vars(part)).items():
            yield from _readings_in(inner, (*path, name))
    elif isinstance(part, tuple) and part and isinstance(part[0], BaseModel):
        for index, inner in enumerate(part):
            yield from _readings_in(inner, (*path, getattr(inner, "name", None) or str(index)))


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1_000 else f"{value:.4g}"


def _duration(seconds: float) -> str:
    for name, size in ("days", 86_400), ("h", 3_600), ("min", 60):
        if seconds >= 2 * size:
            return f"{_number(seconds / size)} {name}"
    return f"{_number(seconds)} s"
