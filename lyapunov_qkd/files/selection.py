"""One table for several series: picking rows, and noticing that they need picking."""

import re
from collections.abc import Iterable, Mapping
from itertools import compress
from unicodedata import normalize

import numpy as np

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.display.tables import listing
from lyapunov_qkd.files import vocabulary as words
from lyapunov_qkd.files.cells import distinct, is_missing, matches
from lyapunov_qkd.files.reporting import as_yaml, quoted
from lyapunov_qkd.files.table import DataColumn, DataTable
from lyapunov_qkd.files.units import parse_unit
from lyapunov_qkd.files.vocabulary import folded

Where = Mapping[str, str | tuple[str, ...]]

ALL = "*"
_MEASURED = r"^(?:[<>~] ?[\d.,]+ ?\D{0,3}|[-+]?\d+(?:[.,]\d+ ?| )\D{1,3})$"  # <0.01, 21.5 C
_MOST_POLLED = 4  # a longer cycle may be that of the clock or the calendar


def picked(table: DataTable, where: Where) -> DataTable:
    """The rows that have the wanted value in each of the columns."""
    for name, wanted in where.items():
        column = table.column(name, "where")
        labels, index = distinct(column.cells)
        keep = np.full(len(labels), wanted == ALL)
        for value in () if wanted == ALL else (wanted,) if isinstance(wanted, str) else wanted:
            found = [_spelling(label) == _spelling(value) for label in labels]
            if sum(found) > 1:
                table.warn(f"in {column}, {_listed(compress(labels, found))} are read as one name")
            if not any(found):
                garbled = table.file.encoding_assumed and not "".join(labels).isascii()
                raise table.error(
                    f"`where` asks for {quoted(value)}, but {column} has {_listed(labels)}; set, "
                    f"say, `where: {described({**where, name: labels[0]})}`"
                    + " (if these look wrong, set `encoding`)"
                    * garbled
                )
            keep |= found
        if not keep.any():
            raise table.error(f"`where` lists no value for {column}; give one")
        table = table.where(keep[index]).taking(column)
    return table


def require_one_series(table: DataTable, keys: IntArray, values: FloatArray, where: Where) -> None:
    """Ask if a spare column tells several series apart. `keys` are the rows' times or losses."""
    order = np.argsort(keys, kind="stable")
    suspects = [c for c in table.spare if c.shape in (None, "number") and not c.unit and c.varies]
    for column in sorted(suspects, key=lambda column: not _names_sources(column)):
        labels, index = distinct(column.cells)
        if column.shape is None:  # `North` and `north` are one name
            index = np.unique(list(map(_spelling, labels)), return_inverse=True)[1][index]
        rows = order[~is_missing(column.cells)[order]]
        of_units = column.says(words.UNIT) and all(parse_unit(name) for name in labels if name)
        if not of_units and _tells_apart(column, index[rows], keys[rows], values[rows]):
            labels = sorted(filter(None, labels), key=_is_spent)
            name = column.header if table.key_of(column) != str(column.position) else ""
            one, every = ({**where, name or str(column.position): v} for v in (labels[0], ALL))
            table.ask(
                f"{column} names {len(labels)} series, {_listed(labels)}; pick the rows of one, as "
                f"in `where: {described(one)}`, or set `where: {described(every)}` if they are one"
            )


def described(where: Where) -> str:
    """The setting's value as it is typed."""

    def value(wanted: str | tuple[str, ...]) -> str:
        return as_yaml(wanted) if isinstance(wanted, str) else f"[{', '.join(map(value, wanted))}]"

    return "{" + ", ".join(f"{as_yaml(name)}: {value(v)}" for name, v in where.items()) + "}"


def _listed(labels: Iterable[str]) -> str:
    return listing([quoted(label) for label in labels], 8)


def _spelling(label: str) -> str:
    """A label without what YAML or a spreadsheet changes: case, and a whole number's zeros."""
    whole = re.fullmatch(r"0*(\d+)(?:\.0+)?", label)
    return whole[1] if whole else " ".join(folded(normalize("NFKC", label)).split()).rstrip(".")


def _names_sources(column: DataColumn) -> bool:
    if column.shape == "number":  # `link 2` is an id, but `link loss` is a measurement
        name = re.sub(r"\b(?:no|nr|num|number|index|qkd)\b", "", folded(column.name))
        return bool(column.name) and not column.unit and not re.sub(words.SOURCE, "", name).strip()
    return column.says(words.SOURCE)


def _is_spent(label: str) -> bool:
    """In a ledger of key that comes and goes, whether this labels what goes."""
    return bool(re.search(words.SPENT_CELLS, re.sub(r"[\W_]+", " ", folded(label))))


def _take_turns(labels: IntArray, kinds: int, values: FloatArray) -> bool:
    """Whether a few labels come in turn, one always with over twice the value of another."""
    laps = len(labels) // kinds
    if kinds > _MOST_POLLED or laps < 3 or (labels[kinds:] != labels[:-kinds]).any():
        return False
    turns = values[: laps * kinds].reshape(laps, kinds)
    return bool(np.fmin.reduce(turns).max() > 2 * np.fmax.reduce(turns).min() > 0)


def _tells_apart(
    column: DataColumn, labels: IntArray, time_ns: IntArray, values: FloatArray
) -> bool:
    """Whether the labels of rows in time order are those of series, and not states of one."""
    kinds, changes = len(np.unique(labels)), np.diff(labels) != 0
    share_times = np.count_nonzero(changes & (np.diff(time_ns) == 0)) >= len(labels) / 3
    named = _names_sources(column)
    of_systems = named and re.search(words.SOURCE, re.sub(words.OF_ROWS, "", folded(column.name)))
    if kinds < 2 or kinds > (max(2, len(labels) - 1) if of_systems else 2 * len(labels) / 3):
        return False  # a name for each row
    polled = _take_turns(labels, kinds, values)
    if column.shape == "number" or matches(column.sample, _MEASURED).all():
        cycles = polled or (share_times and (labels[kinds:] == labels[:-kinds]).all())
        return named or bool(cycles and not column.says(words.OF_ONE_SERIES))
    states = matches(column.sample, rf"(?i)^(?:\w+ )?(?:{words.REMARK_CELLS})$").mean() >= 0.5
    remarks = column.says(words.REMARK) or (states and not column.says("direction"))
    sparse = 2 * len(labels) < len(column.cells) and not named
    ledger = any(map(_is_spent, column.sample.to_pylist()))
    return bool(share_times or ledger or (polled and not states) or not (remarks or sparse))
