"""A vendor's table of secret key rate against loss."""

import re
from dataclasses import replace

import numpy as np
import pyarrow.compute as pc

from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.files.formats import TableFormat
from lyapunov_qkd.files.reporting import Report, row_list
from lyapunov_qkd.files.table import DataColumn, DataTable, read_table

_IN_DB = re.compile(r"(?<![a-z])db(?![a-z])|loss|attenuation", re.IGNORECASE)
_NOT_A_LOSS = re.compile(r"km|mile|met(er|re)|dbm|%|percent|power|gain|margin", re.IGNORECASE)
_NOT_SECRET = re.compile(r"\b(raw|sifted|detections?|counts?|clicks?|clock|error)\b")
_PER_PULSE = re.compile(r"(/|per\b)\s*(pulse|signal|symbol|use)", re.IGNORECASE)
_LOGARITHM = re.compile(r"\b(log|lg|ln)\d*\b")
_PLAUSIBLE_RISE = 2.0  # detectors saturate at low loss, and measured rates are noisy


def read_rate_curve(
    source: TableFormat,
    loss_column: str | int | None,
    rate_column: str | int | None,
    unit: str | None,
    report: Report,
) -> tuple[FloatArray, FloatArray]:
    """Rising losses in dB, and the rate in bit/s at each, up to the last row with key."""
    table = read_table(source, report)
    losses = _loss_column(table, loss_column)
    rates = _rate_column(table, rate_column, losses)
    bare = pc.replace_substring_regex(losses.cells, r"(?i)\s*db$", "")
    loss_db, rate_bps = table.numbers(replace(losses, cells=bare)), _rates_bps(table, rates, unit)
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
    if (gaps := filled & ~with_key & (loss_db <= loss_db[with_key].max())).any():
        raise table.bad_cells(rates, gaps, "is no key, but a greater loss has some", "correct it")
    curve = np.unique(np.column_stack([loss_db, rate_bps])[with_key], axis=0)
    if (twice := np.isin(loss_db, curve[1:, 0][np.diff(curve[:, 0]) == 0])).any():
        raise table.bad_cells(losses, twice, "comes with different rates", "keep one row for it")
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
    return table.only(found, "the loss in dB", "loss_column")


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
