"""A vendor's table of secret key rate against loss."""

import re
from dataclasses import replace

import numpy as np

from lyapunov_qkd.arrays import FloatArray
from lyapunov_qkd.files import selection
from lyapunov_qkd.files.cells import replaced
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
    where = source.where or {}
    table = selection.picked(read_table(source, report), where)
    losses, rates = _columns(table, source)
    loss_db = table.numbers(replace(losses, cells=replaced(losses.cells, r"(?i)\s*db$")))
    rate_bps = table.in_unit(rates, "bit/s", source.unit)
    for column, values in (losses, loss_db), (rates, rate_bps):
        table.refuse(column, values < 0, "is negative", "give it without the sign")
    filled = ~np.isnan(loss_db + rate_bps)
    if (half := np.isnan(loss_db) != np.isnan(rate_bps)).any():
        table.warn(f"left out {row_list(table.rows[half])}, where the loss or the rate is missing")
    if not (with_key := filled & (rate_bps > 0)).any():
        raise table.error("no row has both a loss and a rate above zero; add one")
    points_db, point = np.unique(np.where(filled, loss_db, np.inf), return_inverse=True)
    selection.require_one_series(table.taking(losses, rates), point, rate_bps, where)
    repeated = np.flatnonzero(np.bincount(point[with_key]) > 1)
    spreads = [np.log(rate_bps[with_key & (point == each)]).std() for each in repeated]
    if spreads and np.median(spreads) > _WIDEST_SPREAD and selection.ALL not in where.values():
        raise table.error(
            "rows with the same loss have very different rates, as several systems would; for "
            f'their mean, set `where: {{{table.key_of(losses)}: "*"}}`, or else pick one'
        )
    if source.loss_column is None and source.added_loss_db is None:
        _require_whole_loss(table, losses, loss_db)
    mean_bps = np.bincount(point, np.where(filled, rate_bps, 0)) / np.bincount(point)
    gaps = (mean_bps[point] == 0) & (loss_db <= loss_db[with_key].max()) & filled
    table.refuse(rates, gaps, "is no key, but a greater loss has some", "correct it")
    curve = np.column_stack([points_db + (source.added_loss_db or 0), mean_bps])[mean_bps > 0]
    if (rises := curve[1:, 1] > _PLAUSIBLE_RISE * curve[:-1, 1]).any():
        before, after = curve[rises.argmax() :][:2]
        table.warn(
            f"the rate rises with loss, from {before[1]:,g} bit/s at {before[0]:g} dB to "
            f"{after[1]:,g} at {after[0]:g} dB; check that these rows are in the same unit"
        )
    return curve[:, 0], curve[:, 1]


def _columns(table: DataTable, source: CurveFormat) -> tuple[DataColumn, DataColumn]:
    """Those of the losses and of the rates."""
    found = [
        column
        for column in table.columns
        if (_IN_DB.search(column.header) and not _NOT_A_LOSS.search(column.header))
        or (len(column.sample) and str(column.sample[0]).lower().endswith("db"))
    ]
    found = [table.column(source.loss_column, "loss_column")] if source.loss_column else found
    losses = table.only(found, "the loss in dB", "loss_column")
    others = [c for c in table.columns if c is not losses and not _NOT_SECRET.search(c.name)]
    found = [column for column in others if column.dimension == "bit/s"]
    found = found or [c for c in others if len(table.columns) == 2 or "rate" in c.name.split()]
    found = [table.column(source.rate_column, "rate_column")] if source.rate_column else found
    rates = table.only(found, "the secret key rate", "rate_column")
    if _LOGARITHM.search(rates.name):
        raise table.error(f"{rates} holds logarithms; give the rates themselves")
    if _PER_PULSE.search(rates.header):
        raise table.error(f"{rates} is key per pulse; multiply it by the pulses a second")
    return losses, rates


def _require_whole_loss(table: DataTable, losses: DataColumn, loss_db: FloatArray) -> None:
    """Stop where the loss may be that of an attenuator alone, beside a length of fibre."""
    notes = _LENGTH_IN_NOTE.finditer(table.preamble)
    lengths = {f"the note {quoted(note[0].strip())}": np.array([float(note[1])]) for note in notes}
    for column in table.columns:
        bare = replace(column, cells=replaced(column.cells, r"\s*k?m$"))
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
            table.ask(
                f"{losses} may not be the whole loss, since {fibre} gives fibre too; if it is, "
                f"set {named}; if not, {'add a column of the whole loss' if varies else added}"
            )
