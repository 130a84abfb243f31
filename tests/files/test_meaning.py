"""Which column is taken and as what: each log is read rightly, or refused with a way out."""

import numpy as np
import pytest
from pydantic import ValidationError

from lyapunov_qkd.errors import InputError
from lyapunov_qkd.scenario.grid import LogReference
from lyapunov_qkd.scenario.logs import LogArrivals, LogSupply
from tests.files.reading import refusal, taken

BITS = [5000, 5200, 4800, 5100]
KEYS = [80, 90, 70, 85]
KEY_BITS = [256 * n for n in KEYS]
TOTAL = [905_000, 910_200, 915_000, 920_100]
RISES = [0, 5200, 4800, 5100]
QBER = [0.02, 0.03, 0.021, 0.025]
KW = [60, -80, 70, 40]
PU = [0.6, -0.8, 0.7, 0.4]
VOLTS = [1.01, 1.02, 0.99, 1.0]


@pytest.fixture
def log(write):
    """A file from columns by header, a row every 10 s. A single value fills its column."""

    def save(columns):
        rows = max([len(cells) for cells in columns.values() if isinstance(cells, list)] or [4])
        columns = {"t_s": list(range(0, 10 * rows, 10))} | columns
        filled = [c if isinstance(c, list) else [c] * rows for c in columns.values()]
        lines = [columns, *zip(*filled, strict=True)]
        return write("".join(",".join(map(str, line)) + "\n" for line in lines))

    return save


def values(kind, path, **settings):
    series, notes = taken(kind, path, **settings)
    assert not notes
    return series.values.tolist()


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"SKR (bps)": 5000}, [5000] * 4),
        ({"Key rate (kbit/s)": 5, "qber": QBER, "visibility": PU, "laser": BITS}, [5000] * 4),
        ({"rate_bps": 5000, "foo": BITS}, [5000] * 4),
        ({"key_size": 256, "SKR (bps)": 5000, "stored_key_count": KEYS}, [5000] * 4),
        ({"secure_key_length": 5000, "detections": BITS, "buffer_bits": TOTAL}, [5000] * 4),
        ({"key length (bit)": 5000, "qber": QBER, "temperature": KW}, [5000] * 4),
        ({"key_id": list("abcd"), "key_size": 256}, [256] * 4),
        ({"keys_generated": KEYS, "SKR (bps)": BITS}, BITS),
        ({"keys_generated": KEYS, "new_key_bits": KEY_BITS}, KEY_BITS),
        ({"max rate (bps)": 9000, "rate (bps)": BITS}, BITS),
        ({"distilled_bits": BITS, "cumulative_bits": TOTAL}, BITS),
        ({"block_size": 10**6, "final_key_bits": BITS}, BITS),
        ({"total_generated_bits": BITS}, BITS),
        ({"total_key_bits": TOTAL, "SKR (bps)": BITS}, BITS),
        ({"key added to store (bits)": BITS}, BITS),
        ({"current key rate (bps)": BITS}, BITS),
        ({"SKR (bps)": TOTAL}, TOTAL),
        ({"key bits per block": [1000, 1100, 1200, 1300]}, [1000, 1100, 1200, 1300]),
        ({"Schl\xfcssell\xe4nge": BITS}, BITS),
        ({"link": "north", "status": ["ok", "warn", "ok", "warn"], "SKR (bps)": BITS}, BITS),
        ({"status": ["in service"] * 3 + ["out of service"], "new bits": BITS}, BITS),
        ({"link": ["north", "NORTH", "north", "north"], "SKR (bps)": BITS}, BITS),
        ({"raw_bps": KEY_BITS, "secret_bps": BITS}, BITS),
        ({"SKR 1 min mean (bps)": 5}, [5] * 4),
        ({"uuid": list("abcd"), "link loss": [1, 2, 1, 2], "SKR (bps)": BITS}, BITS),
    ],
)
def test_ordinary_key_logs_are_read_without_a_word(log, columns, expected):
    assert values(LogSupply, log(columns)) == expected


@pytest.mark.parametrize(
    ("columns", "settings"),
    [
        ({"key_size": 256, "keys_generated": KEYS}, {}),
        ({"NumKeys": KEYS, "KeyLength": 256, "qber": QBER}, {}),
        ({"Number of keys": KEYS, "Key size (bytes)": 32}, {}),
        ({"new keys": KEYS, "size": 32}, {"unit": "byte"}),
        ({"new keys": KEYS, "size": 32, "unit": "byte"}, {}),
        ({"key_count": KEYS, "bits per key": 256}, {}),
        ({"keys": KEYS, "key_bits": 256}, {}),
        ({"keys_generated": KEYS, "keys_consumed": BITS, "keys_stored": BITS, "key_size": 256}, {}),
        ({"keys_generated": KEYS, "key_size": 256, "max_key_size": 1024, "block_size": 10**6}, {}),
        ({"keys": [80, 45, 140, 85], "key_size": [256, 512, 128, 256]}, {}),
        ({"256-bit keys": KEYS}, {}),
        ({"Keys (32 bytes each)": KEYS}, {}),
        ({"Anzahl Schl\xfcssel": KEYS, "Schl\xfcssell\xe4nge (Bit)": 256}, {}),
        ({"Cl\xe9s g\xe9n\xe9r\xe9es": KEYS, "Taille de cl\xe9": 256}, {}),
        ({"claves generadas": KEYS, "tama\xf1o de clave": 256}, {}),
        ({"\u5bc6\u94a5\u6570\u91cf": KEYS, "\u5bc6\u94a5\u957f\u5ea6": 256}, {}),
        ({"keys": KEYS}, {"key_size_bits": 256}),
        ({"a": KEYS, "b": 256}, {"count_column": "a", "size_column": "b"}),
        ({"Key rate (keys/s)": KEYS, "key_size": 256}, {}),
        ({"256-bit keys per second": KEYS}, {}),
        ({"keys per minute": [60 * n for n in KEYS]}, {"key_size_bits": 256}),
    ],
)
def test_counts_of_keys_times_their_size(log, columns, settings):
    found = values(LogSupply, log(columns), cumulative=False, **settings)
    assert found == pytest.approx(KEY_BITS)


@pytest.mark.parametrize(
    ("header", "unit"),
    [
        ("generated (kkeys)", "kkeys"),
        ("new_kKeys", "kkeys"),
        ("Generated [k keys]", "kkeys"),
        ("rate (kkeys/s)", "kkeys/s"),
    ],
)
def test_thousands_of_keys(log, header, unit):
    series, notes = taken(LogSupply, log({header: [n / 1000 for n in KEYS], "key_size": 256}))
    assert (series.values.tolist(), notes) == (pytest.approx(KEY_BITS), "")
    assert series.reading.unit == unit


@pytest.mark.parametrize(
    "header", ["new keys (k)", "new keys (thousands)", "new_keys_k", "256-bit keys (thousands)"]
)
def test_a_bare_multiplier_is_asked_about(log, header):
    path = log({header: [n / 1000 for n in KEYS]})
    with pytest.raises(InputError, match=r"no usable unit.*kkeys"):
        taken(LogSupply, path, key_size_bits=256)
    found = values(LogSupply, path, key_size_bits=256, unit="kkeys", cumulative=False)
    assert found == pytest.approx(KEY_BITS)


@pytest.mark.parametrize(
    ("columns", "settings"),
    [
        ({"cumulative key (bits)": TOTAL}, {}),
        ({"qkd_key_bits_total": TOTAL}, {}),
        ({"TotalBytes": [n / 8 for n in TOTAL]}, {}),
        ({"bits since boot": TOTAL}, {}),
        ({"Schl\xfcssel gesamt (kbit)": [n / 1000 for n in TOTAL]}, {}),
        ({"total keys generated": [n // 100 for n in TOTAL], "key size": 100}, {}),
        ({"key_counter": [n // 100 for n in TOTAL]}, {"key_size_bits": 100}),
        ({"key_bits": TOTAL}, {"cumulative": True}),
        ({"total_key_bits": TOTAL}, {"bits_column": 2}),
        ({"total_key_bits": TOTAL[::-1], "t_s": [30, 20, 10, 0]}, {}),
    ],
)
def test_running_totals_give_their_increments(log, columns, settings):
    assert values(LogSupply, log(columns), **settings) == pytest.approx(RISES)


@pytest.mark.parametrize(
    ("total", "increments", "note"),
    [
        ([520, 570, 620, 20, 70], [0, 50, 50, 20, 50], "reset in row 5"),
        ([550, 600, 20, 70], [0, 50, 20, 50], "reset in row 4"),
        ([600, 610, 680, 0, 0, 25], [0, 10, 70, 0, 0, 25], "reset in row 5"),
        ([900, 950, "", 1050, 1100], [0, 50, 0, 100, 50], "no total in row 4"),
        ([900, 950, 0, 0, 1100, 1150], [0, 50, 0, 0, 150, 50], "no total in rows 4 and 5"),
        ([2**32 - 80, 2**32 - 30, 20, 70], [0, 50, 50, 50], "passes 2^32 in row 4"),
    ],
)
def test_resets_and_failed_readings(log, total, increments, note):
    series, notes = taken(LogSupply, log({"total_key_bits": total}))
    assert series.values.tolist() == increments
    assert note in notes


def test_a_counter_gives_back_the_amounts_it_was_made_from(log):
    for seed in range(6):
        rng = np.random.default_rng(seed)
        amounts, total = rng.poisson(rng.choice([3, 500]), 200).tolist(), [10**6]
        for row, amount in enumerate(amounts, 1):
            total.append(amount + total[-1] * (row % 47 != 0))
        assert taken(LogSupply, log({"total_bits": total}))[0].values.tolist() == [0, *amounts]
        assert values(LogSupply, log({"key_bits": amounts})) == amounts
        assert "running total" in refusal(LogSupply, log({"key_bits": total}))


def test_each_terminal_has_its_own_counter(log):
    path = log({"rtu": list("ababab"), "total messages": [100, 7, 103, 8, 104, 12]})
    assert values(LogArrivals, path, terminal_column="rtu") == [0, 0, 3, 1, 1, 4]
    assert values(LogArrivals, path, where={"rtu": "b"}) == [0, 1, 4]
    with pytest.raises(InputError, match="names 2 series"):
        taken(LogArrivals, path)
    assert values(LogArrivals, log({"rtu": list("abab"), "count": KEYS})) == KEYS
    assert values(LogArrivals, log({"total messages": TOTAL, "count": KEYS})) == KEYS


@pytest.mark.parametrize(
    ("limit", "setting", "width"),
    [*((2**bits, "counter_bits", bits) for bits in (16, 20, 24, 40)), (10**6, "counter_digits", 6)],
)
def test_a_counter_may_wrap_or_be_reset(log, limit, setting, width):
    path = log({"total_key_bits": [limit - 8000, limit - 3000, 2000, 7000]})
    assert f"`{setting}: {width}`" in refusal(LogSupply, path)
    assert values(LogSupply, path, **{setting: width}) == [0, 5000, 5000, 5000]
    assert taken(LogSupply, path, counter_bits=64)[0].values.tolist() == [0, 5000, 2000, 5000]
    with pytest.raises(InputError, match="too large to wrap at 256"):
        taken(LogSupply, path, counter_bits=8)


@pytest.mark.parametrize(
    ("limit", "setting", "width"),
    [(2**8, "counter_bits", 8), (2**9, "counter_bits", 9), (100, "counter_digits", 2)],
)
def test_no_counter_is_too_narrow_to_wrap(log, limit, setting, width):
    path = log({"total messages": [n % limit for n in range(limit - 50, limit + 50, 20)]})
    assert f"`{setting}: {width}`" in refusal(LogArrivals, path)
    assert values(LogArrivals, path, **{setting: width}) == [0, 20, 20, 20, 20]


@pytest.mark.parametrize(
    ("kind", "header", "amounts"),
    [
        (LogArrivals, "count", [10, 21, 33]),
        (LogArrivals, "count", [0, 1, 1, 2, 5, 9]),
        (LogSupply, "generated_bits", [5000, 10_200, 15_000]),
        (LogSupply, "secure key (bits)", [5000, 10_200]),
        (LogSupply, "block_bits", [1000 * n for n in range(1, 9)]),
        (LogSupply, "bits", [1000, 2000, 3000] * 9),
        (LogSupply, "key length", [5000, 10_200, 15_000]),
        (LogSupply, "secure_key_length", [5000, 10_200]),
        (LogSupply, "new_bits", [50, 100, 150, 20, 70, 120]),
        (LogSupply, "generated_bits", np.cumsum([90, 70, 100, 85] * 4).astype("u1").tolist()),
        (LogArrivals, "total messages", np.cumsum([90, 120, 100] * 5).astype("u1").tolist()),
        (LogSupply, "key length", [900_000 + 5000 * n for n in range(14)]),
    ],
)
def test_a_climb_may_be_a_running_total(log, kind, header, amounts):
    assert "running total" in refusal(kind, log({header: amounts}))
    assert values(kind, log({header: amounts}), cumulative=False) == amounts


DRIFTING = (5000 + np.random.default_rng(1000).integers(-50, 51, 200).cumsum()).tolist()
MOSTLY_FULL = np.random.default_rng(1001).integers(1000, 9000, 200).clip(max=6000).tolist()


@pytest.mark.parametrize("level", [BITS, BITS[::-1], [9000] * 4, DRIFTING, MOSTLY_FULL])
@pytest.mark.parametrize(
    "header", ["key_bits", "secret_key_bits", "total key bits", "256-bit secure keys", "x (bit)"]
)
def test_a_plain_header_may_be_that_of_a_stores_level(log, header, level):
    assert "`cumulative: false`" in refusal(LogSupply, log({header: level}))
    size = 256 if "keys" in header else 1
    assert values(LogSupply, log({header: level}), cumulative=False) == [size * n for n in level]


def test_new_key_may_drift(log):
    assert values(LogSupply, log({"generated key (bits)": DRIFTING})) == DRIFTING


def test_each_row_may_have_its_own_unit(log, write):
    path = log({"key rate": [500, 1.25, 700], "unit": ["kbps", "Mbps", "kbps"]})
    assert values(LogSupply, path) == [5e5, 1.25e6, 7e5]
    assert values(LogSupply, log({"unit": "bps", "key rate": BITS})) == BITS
    assert values(LogReference, log({"value": [1, 2], "unit": ["W", "MW"]})) == [0.001, 2000]
    assert values(LogReference, log({"kW": [1, "2. MW"]})) == [1, 2000]
    path = write("t_s;Wert;Einheit\n0;500;kW\n10;1,25;MW\n20;700,5;kW\n")
    assert values(LogReference, path) == [500, 1250, 700.5]


DIPPING = [900_000 + 5000 * n - 7000 * (n == 15) for n in range(30)]
SAWTOOTH = [9000 - 300 * (n % 8) for n in range(30)]


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        *(
            ({header: BITS}, "store's level")
            for header in (
                "key_buffer_bits",
                "Available key (kbit)",
                "KMS fill (bytes)",
                "keys in stock",
                "key_inventory_bits",
                "unused key bits",
                "key reservoir (bit)",
                "total stored bits",
                "level per link (bits)",
                "F\xfcllstand (Bit)",
                "Schl\xfcsselvorrat [kbit]",
                "niveau (bits)",
                "claves disponibles",
                "\u5269\u4f59\u5bc6\u94a5 (bit)",
            )
        ),
        ({"key_size": 256, "stored_key_count": 9000, "max_key_count": 9000}, "store's level"),
        (
            {"source_KME_ID": "A", "key_size": 352, "stored_key_count": KEYS}
            | {"max_key_count": 10**5, "max_key_per_request": 128, "max_key_size": 1024}
            | {"min_key_size": 64, "max_SAE_ID_count": 0},
            "store's level",
        ),
        ({"key_count": KEYS, "capacity": 9000, "key_size": 256}, "store's level"),
        ({"key_bits": SAWTOOTH}, "store's level"),
        ({"key_size": 256}, "is constant"),
        ({"block size (bits)": 10**6, "qber": QBER}, "is constant"),
        ({"block_length": 10**6, "output": BITS}, "is constant"),
        ({"key_size": 256, "count": KEYS}, "size of each key"),
        ({"key_length": 256, "keys_consumed": KEYS}, "is constant"),
        ({"line rate (Mbps)": 100, "yield": BITS}, "could each be"),
        ({"nominal key rate (bps)": 9000}, "is constant"),
        ({"throughput (Mbps)": BITS, "secure_key": BITS}, "could each be"),
        ({"sifted_bits": KEY_BITS, "secret": BITS}, "'secret' states no usable unit"),
        ({"n_keys": KEYS, "key_length": [256, 128, 256, 512]}, "could each be"),
        ({"key demand (bps)": BITS}, "no column was recognised"),
        ({"keys_generated": KEYS}, "size is not known"),
        ({"keys_generated": KEYS, "block_size": 10**6}, "size is not known"),
        ({"keys in KMS": KEYS, "key_size": 256}, "store's level"),
        ({"keys": KEYS, "KEY SIZE (KB)": 1}, "no usable unit"),
        ({"key_bits": TOTAL}, "running total"),
        ({"generated_bits": [50, 100, 150, 20, 70, 120]}, "running total"),
        ({"generated_bits": [1000, 2000, 3000, 4000]}, "running total"),
        ({"bits": [1000 * n for n in range(7)]}, "running total"),
        ({"generated_bits": DIPPING}, "seldom fall"),
        ({"cumulative_bits": DIPPING}, "falls in row 17"),
        ({"secret key size (bits)": 256, "count": KEYS}, "size of each key"),
        ({"bits": 256, "n": KEYS}, "size of each key"),
        ({"key_size": [256, 128, 256, 512], "quantity": KEYS}, "size of each key"),
        ({"n_blocks": 2, "block length": 1024}, "size of each key"),
        ({"event": ["KEY_USED", "KEY_ADDED"] * 2, "bits": BITS}, "`where: {event: KEY_ADDED}`"),
        ({"op": ["add", "add", "add", "get"], "bits": BITS}, "`where: {op: add}`"),
        ({"total_key_bits": 5000}, "running total"),
        ({"cumulative_bits": [9000, 9100, 9200, 8900, 9000]}, "falls in row 5"),
    ],
)
def test_doubtful_key_logs_stop_and_ask(log, columns, cause):
    assert cause in refusal(LogSupply, log(columns))


def test_an_empty_column_is_no_constant(log):
    with pytest.raises(InputError, match="there are no values"):
        taken(LogSupply, log({"max_bps": "", "qber": QBER}))


def test_a_table_of_names_values_and_units(log):
    names, units = ["skr", "qber"] * 2, ["kbit/s", "%"] * 2
    path = log({"link": 1, "metric": names, "value": [5, 2, 6, 3], "unit": units})
    assert values(LogSupply, path, where={"metric": "skr", "link": 1}) == [5000, 6000]


@pytest.mark.parametrize(
    ("header", "note"), [("buffer_bits", "store's level"), ("keys_generated", "count of keys")]
)
def test_a_named_column_is_read_as_told_but_not_in_silence(log, header, note):
    series, notes = taken(LogSupply, log({header: BITS}), bits_column=header)
    assert series.values.tolist() == BITS
    assert note in notes
    assert values(LogSupply, log({header: BITS}), bits_column=header, cumulative=False) == BITS


@pytest.mark.parametrize(
    ("header", "labels", "times"),
    [
        ("link", "ababab", [0, 5, 10, 15, 20, 25]),
        ("Strecke", "aabbab", [0, 5, 10, 15, 20, 25]),
        ("link_id", "121212", [0, 5, 10, 15, 20, 25]),
        ("whatever", "ababab", [0, 5, 10, 15, 20, 25]),
        ("whatever", "aaabbb", [0, 10, 20, 0, 10, 20]),
        ("whatever", "aaabaaabaaab", [0, 1, 2, 2.5, 3, 4, 5, 5.5, 6, 7, 8, 8.5]),
        ("whatever", "787878", [0, 0, 10, 10, 20, 20]),
        ("link", "aaabbb" * 3, list(range(18))),
        ("fibre", "121212", [0, 5, 10, 15, 20, 25]),
        ("whatever", "aabbbaabbaaabbabbbaa", list(range(20))),
        ("link", "aaabbb", list(range(6))),
        ("Vendor", "aaabbb", list(range(6))),
        ("link_id", "111222", list(range(6))),
        ("path", "aaabbbaa", list(range(8))),
        ("whatever", "aaabbb", list(range(6))),
        ("type", "abcabc", [0, 0, 0, 10, 10, 10]),
    ],
)
@pytest.mark.parametrize(("kind", "unit"), [(LogSupply, "bps"), (LogReference, "kW")])
def test_several_series_in_one_table(log, kind, unit, header, labels, times):
    path = log({"t_s": times, header: list(labels), unit: [ord(n[-1]) for n in labels]})
    assert f"{header!r} names {len(set(labels))} series" in refusal(kind, path)
    for label in set(labels):
        expected = [ord(label[-1])] * labels.count(label)
        assert taken(kind, path, where={header.upper(): label})[0].values.tolist() == expected


def test_no_row_is_lost_to_the_spelling_of_its_link(log):
    path = log({"link": ["North", "south", "north", "south"], "new_bits": BITS})
    series, notes = taken(LogSupply, path, where={"link": "north"})
    assert series.values.tolist() == BITS[::2]
    assert "'North' and 'north' are read as one name" in notes


def test_rows_are_picked_by_several_columns_and_values(log):
    path = log({"from": list("AABAAB"), "to": list("BCCBCC"), "bps": [1, 2, 3, 6, 5, 4]})
    assert "`where: {from: A, to: B}`" in refusal(LogSupply, path, where={"from": "A"})
    assert values(LogSupply, path, where={"from": "a", 3: "C"}) == [2, 5]
    series, _ = taken(LogSupply, path, where={"from": ["A", "B"], "to": "C"})
    assert series.values.tolist() == [2, 3, 5, 4]
    assert "has 'A' and 'B'" in refusal(LogSupply, path, where={"from": "Z"})


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"AGC signal": PU, "frequency": [50, 50.1, 49.9, 50]}, PU),
        ({"voltage (pu)": VOLTS, "setpoint (kW)": KW}, KW),
        ({"voltage (pu)": VOLTS, "SoC (%)": KEYS, "setpoint": PU}, PU),
        ({"frequency regulation signal": PU}, PU),
        ({"Low voltage feeder (kW)": KW}, KW),
        ({"storage setpoint (kW)": 50, "price": BITS}, [50] * 4),
        ({"rated power (kW)": 100, "target (kW)": KW}, KW),
        ({"Preis [EUR/MW]": KEYS, "Leistung [kW]": KW}, KW),
        ({"RegD": [1.02, -1, 0, 0.5]}, [1.02, -1, 0, 0.5]),
    ],
)
def test_ordinary_references(log, columns, expected):
    assert values(LogReference, log(columns)) == expected


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"RegD": [6, -8, 7, 4]}, "far outside"),
        ({"signal (pu)": KW}, "far outside"),
        ({"Spannung [pu]": VOLTS}, "no column was recognised"),
        ({"SoC (%)": KEYS}, "no column was recognised"),
        ({"power factor": [0.9, 0.95, 0.8, 0.9]}, "no column was recognised"),
        ({"aFRR price (EUR/MW)": KEYS}, "no column was recognised"),
        ({"RegD ($/MW)": KEYS}, "no column was recognised"),
        ({"price signal": PU}, "no column was recognised"),
        ({"bus 7 (pu)": VOLTS}, "stays near 1 pu"),
        ({"duty (%)": KEYS, "x": KW}, "could each be"),
        ({"load (kW)": BITS, "Sollwert": KW}, "could each be"),
        ({"rated power (kW)": 100, "x": KW}, "is constant"),
        ({"reg": 1, "x": KW}, "could each be"),
    ],
)
def test_doubtful_references_stop_and_ask(log, columns, cause):
    assert cause in refusal(LogReference, log(columns))


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        (LogSupply, {"bits_column": 2, "count_column": 3}),
        (LogSupply, {"bits_column": 2, "key_size_bits": 256}),
        (LogSupply, {"size_column": 2, "key_size_bits": 256}),
        (LogSupply, {"rate_column": 2, "cumulative": True}),
        (LogSupply, {"counter_bits": 16, "counter_digits": 6}),
        (LogArrivals, {"row_per_message": True, "cumulative": True}),
    ],
)
def test_settings_that_exclude_each_other(write, kind, settings):
    with pytest.raises(ValidationError, match=next(iter(settings))):
        kind(file=write("x"), **settings)


@pytest.mark.parametrize(("header", "labels"), [("link", "abcda"), ("link_id", "12341")])
def test_four_links_in_five_rows(log, header, labels):
    assert "names 4 series" in refusal(LogSupply, log({header: list(labels), "bps": 5}))
    assert values(LogSupply, log({"key id": list(labels), "bps": 5})) == [5] * 5
