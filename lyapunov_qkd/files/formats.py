"""Where a table is, and the settings that settle whatever its content leaves open."""

import datetime
from typing import Annotated, Any, Literal
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, BeforeValidator, Field, StrictInt

from lyapunov_qkd.errors import InputError
from lyapunov_qkd.spec import FrozenMapping, InputFile, NonNegative, Positive, Spec

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "space": " "}


def _known_encoding(name: str) -> str:
    try:
        b"0000".decode(name, errors="ignore")
        if "escape" in name.lower():  # Python's own codecs, which no program saves in
            raise LookupError
    except (LookupError, ValueError):
        raise ValueError("is not an encoding; try utf-8, cp1252, cp1250 or gbk") from None
    return name


def _one_character(delimiter: str) -> str:
    delimiter = _DELIMITER_NAMES.get(delimiter.lower(), delimiter)
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n\0':
        raise ValueError("should be one character, or tab, comma, semicolon or space")
    return delimiter


def _known_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (LookupError, ValueError, OSError):
        raise ValueError("is not a time zone; use a name such as UTC or Europe/Madrid") from None
    return name


def _from_one(position: int | str) -> int | str:
    if isinstance(position, int) and position < 1:
        raise ValueError("should be a name, or a position counted from 1")
    return position


def _as_text(value: Any) -> Any:
    if isinstance(value, bool):
        return str(value).lower()
    return value.isoformat() if isinstance(value, datetime.date | datetime.time) else value


_Encoding = Annotated[str, AfterValidator(_known_encoding)]
_Delimiter = Annotated[str, AfterValidator(_one_character)]
_Zone = Annotated[str, AfterValidator(_known_zone)]
NameOrPosition = Annotated[StrictInt | str, AfterValidator(_from_one)]
Text = Annotated[str, BeforeValidator(_as_text)]
Where = FrozenMapping[Text | tuple[Text, ...]]
TimeUnit = Literal["d", "h", "min", "s", "ms", "us", "ns", "hhmm", "hhmmss", "mm:ss"]


class TableFormat(Spec):
    """A CSV, TSV or xlsx file. Every setting but `file` is detected where that leaves no doubt."""

    file: InputFile = Field(description="The table: CSV, TSV or xlsx.")
    encoding: _Encoding | None = Field(None, description="The code page, if it is not Unicode.")
    delimiter: _Delimiter | None = Field(None, description="The character between columns.")
    decimal: Literal[".", ","] | None = Field(None, description="The decimal mark.")
    sheet: NameOrPosition | None = Field(None, description="The workbook's sheet.")
    header_row: StrictInt | None = Field(None, ge=0, description="The row of names; 0 for none.")
    last_row: StrictInt | None = Field(None, ge=1, description="The row with which the table ends.")
    day_first: bool | None = Field(None, description="Whether 01/02/2025 is 1 February.")
    time_zone: _Zone | None = Field(None, description="The zone of times that state none.")
    ask: bool = Field(True, description="Where two readings fit: stop, or warn and read as 0.2.0.")

    def file_version(self) -> tuple[int, int]:
        """Changes when the file does, and so can key a cache of what was read."""
        try:
            status = self.file.stat()
        except OSError as error:
            raise InputError(f"{self.file}: {error.strerror}; check the path") from None
        return status.st_mtime_ns, status.st_size


class TopologyFormat(TableFormat):
    """A GML or GraphML file, or a table with a row for each link."""

    columns: FrozenMapping[Text] = Field({}, description="What headers mean: {length_km: dist}.")
    both_directions: Literal["one", "two"] | None = Field(
        None, description="How many links A to B and B to A make."
    )


class _Values(TableFormat):
    unit: str | None = Field(None, description="The unit of the values, such as kbit/s or MW.")
    where: Where | None = Field(None, description="The rows to read, as in {link: north}.")


class CurveFormat(_Values):
    """A table of key rate against loss."""

    loss_column: NameOrPosition | None = Field(None, description="The column of losses in dB")
    rate_column: NameOrPosition | None = Field(None, description="The column of secret key rates")
    added_loss_db: NonNegative | None = Field(None, description="Loss that the column leaves out")


class SeriesFormat(_Values):
    """A table with a time in each row."""

    start: Text | None = Field(None, description="Time zero; by default the first row's time.")
    time_column: NameOrPosition | None = Field(None, description="The column of times.")
    time_unit: TimeUnit | None = Field(None, description="The unit or form of the times.")
    interval_s: Positive | None = Field(None, description="The time between rows that have none.")
    repeat: bool = Field(False, description="Whether the log starts again when it ends.")
