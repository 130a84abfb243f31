"""A vendor's table of secret key rate against loss."""

import re
from dataclasses import replace

import numpy as np
import pyarrow.compute as pc

from lyapunov_qkd.arrays import FloatArray, IntArray
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.files import selection
from lyapunov_qkd.files.formats import CurveFormat
from lyapunov_qkd.files.reporting import Report, quoted, row_list
from lyapunov_qkd.files.table import DataColumn, DataTable, read_table

_IN_DB = re.compile(r"(?<![a-z])db(?![a-z])|loss|attenuat|voa", re.IGNORECASE)
_ADDED = re.compile(r"voa|attenuator|(?<![a-z])att(?![a-z])|add|extra|excess|variable", re.I)
_WHOLE = re.compile(r"total|overall|whole", re.I)
_OF_LINK = re.compile(r"(?:channel|link)[\W_]*(?:loss|attenuation)", re.I)
_LENGTH = re.compile(
    r"^(?!.*(?:db|key|block|wave))(?:.*(?:km|distance|spool|fib[er]|length))", re.I
)
_LENGTH_IN_NOTE = re.compile(
    r"^(?!.*(?:reach|range|up to|equival)).*?(\d+(?:\.\d+)?)[ -]?km\b.*", re.I | re.M
)
_NOT_A_LOSS = re.compile(r"km|mile|met(er|re)|dbm|%|percent|power|gain|margin", re.IGNORECASE)
_NOT_SECRET = re.compile(r"\b(raw|sifted|detections?|counts?|clicks?|clock|error)\b")
_PER_PULSE = re.compile(r"(/|per\b)\s*(pulse|signal|symbol|use)", re.IGNORECASE)
_LOGARITHM = re.compile(r"\b(log|lg|ln)\d*\b")
_LEAST_DB_PER_KM = 0.14
_PLAUSIBLE_RISE = 2.0  # detectors saturate at low loss, and measured rates are noisy
_WIDEST_SPREAD = 0.34  # of the samples' logarithms; two that differ by a factor of 2 pass it


def read_rate_curve(source: CurveFormat, report: Report) -> tuple[FloatArray, FloatArray]:
    """Rising losses in dB, and the mean rate in bit/s at each, up to the last row with key."""
    table = selection.picked(read_table(source, report), source.where or {})
    losses = _loss_column(table, source.loss_column)
    rates = _rate_column(table, source.rate_column, losses)
    bare = pc.replace_substring_regex(losses.cells, r"(?i)\s*db$", "")
    loss_db = table.numbers(replace(losses, cells=bare))
    rate_bps = _rates_bps(table, rates, source.unit)
    for column, values in (losses, loss_db), (rates, rate_bps):
        if (values < 0).any():
            raise table.bad_cells(column, values < 0, "is negative", "give it without the sign")
    filled = ~np.isnan(loss_db + rate_bps)
    if (half_filled := np.isnan(loss_db) != np.isnan(rate_bps)).any():
        report(
            f"{table.source}: left out {row_list(table.rows[half_filled])}, "
            "where the loss or the rate is missing"
        )
    if not (with_key := filled & (rate_bps > 0)).any():
        raise InputError(f"{table.source}: no row has both a loss and a rate above zero; add one")
    points_db, point = np.unique(np.where(filled, loss_db, np.inf), return_inverse=True)
    picking = [table.column(name, "where") for name in source.where or {}]
    others = [column for column in table.columns if column not in (losses, rates, *picking)]
    by_loss = rate_bps[np.argsort(point, kind="stable")]
    selection.require_one_series(table, others, point, by_loss, source.where or {})
    if selection.ALL not in (source.where or {}).values():
        _require_samples(table, losses, point[with_key], rate_bps[with_key])
    if source.loss_column is None and source.added_loss_db is None:
        _require_whole_loss(table, losses, loss_db)
    mean_bps = np.bincount(point, np.where(filled, rate_bps, 0)) / np.bincount(point)
    if (gaps := (mean_bps[point] == 0) & (loss_db <= loss_db[with_key].max()) & filled).any():
        raise table.bad_cells(rates, gaps, "is no key, but a greater loss has some", "correct it")
    curve = np.column_stack([points_db + (source.added_loss_db or 0), mean_bps])[mean_bps > 0]
    if (rises := curve[1:, 1] > _PLAUSIBLE_RISE * curve[:-1, 1]).any():
        before, after = curve[rises.argmax() :][:2]
        report(
            f"{table.source}: the rate rises with loss, from {before[1]:,g} bit/s at {before[0]:g} "
            f"dB to {after[1]:,g} at {after[0]:g} dB; check that these rows are in the same unit"
        )
    return curve[:, 0], curve[:, 1]


def _loss_column(table: DataTable, named: str | int | None) -> DataColumn:
    if named is not None:
        return table.column(named, "loss_column")
    found = [
        column
        for column in table.columns
        if (_IN_DB.search(column.header) and not _NOT_A_LOSS.search(column.header))
        or (len(column.sample) and column.sample[0].as_py().lower().endswith("db"))
    ]
    if len(found) > 1:
        examples = " or ".join(f"`loss_column: {table.key_of(column)}`" for column in found)
        raise table.ambiguous(found, "the loss in dB", examples)
    return table.only(found, "the loss in dB", "loss_column")


def _require_samples(
    table: DataTable, losses: DataColumn, point: IntArray, rate_bps: FloatArray
) -> None:
    """Stop where the rows with one loss are too far apart to be samples of one system."""
    repeated = np.flatnonzero(np.bincount(point) > 1)
    spreads = [np.log(rate_bps[point == each]).std() for each in repeated]
    if spreads and np.median(spreads) > _WIDEST_SPREAD:
        raise InputError(
            f"{table.source}: rows with the same loss have very different rates, as several "
            "systems would; pick one with `where` or `last_row`, or set "
            f'`where: {{{table.key_of(losses)}: "*"}}` for their mean'
        )


def _require_whole_loss(table: DataTable, losses: DataColumn, loss_db: FloatArray) -> None:
    """Stop where the loss may be that of an attenuator alone, beside a length of fibre."""
    notes = _LENGTH_IN_NOTE.finditer(table.preamble)
    lengths = {f"the note {quoted(note[0].strip())}": np.array([float(note[1])]) for note in notes}
    for column in table.columns:
        bare = replace(column, cells=pc.replace_substring_regex(column.cells, r"\s*k?m$", ""))
        if column is not losses and bare.shape == "number" and _LENGTH.search(column.header):
            unit = f"{column.header} {column.sample[0]}"
            in_metres = re.search(r"(?i)(?<![a-z])m(?![a-z])|(?<!kilo)met(?:er|re)", unit)
            lengths[str(column)] = table.numbers(bare) / (1_000 if in_metres else 1)
    for fibre, km in lengths.items():
        varies = np.nanmin(km) < np.nanmax(km)
        possible = not (_ADDED.search(losses.header) or (loss_db < _LEAST_DB_PER_KM * km).any())
        of_link = varies or _OF_LINK.search(losses.header)
        whole = _WHOLE.search(losses.header) or (possible and of_link)
        if (km > 0).any() and not whole:
            named = f"`loss_column: {table.key_of(losses)}`"
            added = f"set {named} and `added_loss_db: {0.2 * np.nanmax(km):g}` (at 0.2 dB/km)"
            raise InputError(
                f"{table.source}: {losses} may not be the whole loss, since {fibre} gives fibre "
                f"too; if it is, set {named}; if not, "
                + ("add a column of the whole loss" if varies else added)
            )


def _rate_column(table: DataTable, named: str | int | None, losses: DataColumn) -> DataColumn:
    if named is not None:
        return table.column(named, "rate_column")
    others = [c for c in table.columns if c is not losses and not _NOT_SECRET.search(c.name)]
    in_bps = [column for column in others if column.unit and column.unit.dimension == "bit/s"]
    found = in_bps or [c for c in others if len(table.columns) == 2 or "rate" in c.name.split()]
    return table.only(found, "the secret key rate", "rate_column")


def _rates_bps(table: DataTable, column: DataColumn, stated: str | None) -> FloatArray:
    if _LOGARITHM.search(column.name):
        raise InputError(f"{table.source}: {column} holds logarithms; give the rates themselves")
    if _PER_PULSE.search(column.header):
        raise InputError(
            f"{table.source}: {column} is key per pulse; "
            "multiply it by the pulses a second, and give it in bit/s"
        )
    return table.in_unit(column, "bit/s", stated)
