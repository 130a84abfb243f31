import numpy as np
import pytest

from lyapunov_qkd.errors import InputError, InputWarning
from lyapunov_qkd.files.measures import KEY_BLOCKS, KEY_RATE, POWER, SIGNAL
from tests.files.reading import read, read_noting


@pytest.mark.parametrize(
    ("text", "settings"),
    [
        ("t_s,rate_bps\n0,1500\n10,2500\n", {}),
        ("t_s,rate_bps,\n0,1500,\n10,2500,\n", {}),
        ("Time (s);Key rate (kbit/s)\n0;1,5\n10;2,5\n", {}),
        ("t_s,rate_kbps\ns,kbit/s\n0,1.5\n10,2.5\n", {}),
        ("time,rate\ns,kbit/s\n0,1.5\n10,2.5\n", {}),
        ("# t_s rate_bps\n0.0e+00 1.5e+03\n1.0e+01 2.5e+03\n", {}),
        ("When,Link\nt_s,kbps\n0,1.5\n10,2.5\n", {}),
        ("time,rate\nhh:mm:ss,kbps\n0:00:00,1.5\n0:00:10,2.5\n", {}),
        ("t_s,rate_bps\n0,1500\n10,2500\n,\n", {}),
        ("Saved,2025-07-02T10:00:00\nt_s\tbps\n0\t1 500\n10\t2 500\n", {}),
        ("t_s rate_bps\n0 1500\n10 2500\n", {}),
        ("t_s,rate\n0,1500 bps\n10,2.5 kbit/s\n", {}),
        ("n,Mbps,bit error rate,seconds\n1,0.0015,0.02,0\n2,0.0025,0.03,10\n", {}),
        ("t_s,rate_bps\n10,2500\n0,1500\n", {}),
        ("t_s,link 1\n0,1.5\n10,2.5\n", {"unit": "kbps"}),
        ("t_s,key_length,key_rate\n0,9,1500\n10,9,2500\n", {"unit": "bps"}),
        ("0,1500\n10,2500\n", {"unit": "bit/s", "time_unit": "s"}),
        ("Link 7\n0,1.5\n10,2.5\n", {"unit": "kbit/s", "time_unit": "s"}),
        ("12:00:00,1500\n12:00:10,2500\n", {"unit": "bit/s"}),
        ("2025-07-02 12:00:00 1500\n2025-07-02 12:00:10 2500\n", {"unit": "bit/s"}),
        ("7,1500,0\n7,2500,10\n", {"unit": "bps", "column": 2, "time_column": 3, "time_unit": "s"}),
        ("rate_kbps\n1,5\n2,5\n", {"interval_s": 10, "decimal": ","}),
    ],
)
def test_forms_of_one_log(write, text, settings):
    series = read(write(text), **settings)
    assert series.measure == KEY_RATE
    assert (series.time_s.tolist(), series.values.tolist()) == ([0, 10], [1500, 2500])
    assert series.end_s == 20


@pytest.mark.parametrize(
    ("header", "bits"),
    [("new_key_bits", 5), ("bits added", 5), ("secure_key_length", 5), ("Block size (kB)", 40_000)],
)
def test_blocks_are_recognised(write, header, bits):
    series = read(write(f"t_s,qber,{header}\n0,0.1,5\n10,0.1,5\n"))
    assert (series.measure, series.values[0]) == (KEY_BLOCKS, bits)


@pytest.mark.parametrize(
    ("header", "settings", "message"),
    [
        ("t_s,qber,key_rate", {}, "'key_rate' states no usable unit; set `unit`"),
        ("t_s,qber,key_rate_bits", {}, "set `unit`"),
        ("t_s,qber,value", {}, "set `unit`"),
        ("t_s,qber,KEY LENGTH (KB)", {}, "set `unit`"),
        ("t_s,qber,rate_bps", {"unit": "kW"}, "`unit` cannot be 'kW'"),
        (
            "t_s,final_bps,secret_bps",
            {},
            r"'final_bps' \(2\) and 'secret_bps' \(3\).*`rate_column`",
        ),
        ("t_s,key_length,key_rate", {}, "`rate_column` or `bits_column`"),
        ("t_s,qber,buffer_bits", {}, "a store's level"),
        ("t_s,qber,key rate (Bps)", {}, "set `unit`"),
        ("t_s,qber,sifted_bps", {}, "not yet secret.*`rate_column: sifted_bps`"),
        ("t_s,qber,loss", {}, "no column was recognised"),
        ("t_s,time_ms,rate_bps", {}, "could each be the time; set `time_column`"),
        ("a,b,rate_bps", {}, "set `time_column`"),
        ("t_s,a,b", {"column": 1, "unit": "bps"}, "both the time and"),
    ],
)
def test_ambiguity_stops_and_names_the_setting(write, header, settings, message):
    with pytest.raises(InputError, match=message):
        read(write(f"{header}\n0,1,2\n10,3,4\n"), **settings)


def test_a_header_in_title_case_may_mean_bits_or_bytes(write):
    path = write("t_s,Key Rate Bps\n0,2\n10,4\n")
    with pytest.raises(InputError, match="bits or bytes; set `unit`"):
        read(path)
    assert read(path, unit="bit/s").values[0] == 2


def test_a_unit_that_overrides_the_header_is_reported(write):
    with pytest.warns(InputWarning, match="as `unit` says"):
        assert read(write("t_s,rate_bps\n0,2\n10,4\n"), unit="kbps").values[0] == 2000


FAULTY = "\n0,\n10,5\n20,-1\n30,7\n30,8\n40,#DIV/0!\n50,9\n,3\n100,2\n110,1\nTotal,99\n"


def test_rules_for_rates(write):
    series, notes = read_noting(write("t_s,rate_bps" + FAULTY))
    assert series.time_s.tolist() == [0, 10, 20, 30, 40, 50, 100, 110]
    assert series.values.tolist() == [5, 5, 0, 8, 8, 9, 2, 1]
    for note in (
        "missing values in rows 2 and 7; the value before holds",
        "negative values in row 4; read as zero",
        "duplicate times in rows 5 and 6; the last",
        "a gap of 50 s after row 8; the value before holds",
        "no time in rows 9 and 12; skipped",
    ):
        assert note in notes


def test_rules_for_blocks(write):
    series, notes = read_noting(write("t_s,new_bits" + FAULTY))
    assert series.values.tolist() == [0, 5, 0, 7, 8, 0, 9, 2, 1]
    for note in ("rows 2 and 7; read as zero", "rows 5 and 6; their values are added", "nothing"):
        assert note in notes


def test_a_last_row_cut_short_is_skipped(write):
    text = "time,rate_bps\n2025-07-02T10:00,1\n2025-07-02T10:01,2\n2025-07-02T1"
    series, notes = read_noting(write(text))
    assert series.end_s == 120
    assert "no time in row 4" in notes


def test_a_named_column_that_looks_like_a_running_total_is_pointed_out(write):
    path = write("t_s,key_bits\n" + "".join(f"{n},{256 * n}\n" for n in range(20)))
    with pytest.warns(InputWarning, match="running total"):
        assert read(path, column="key_bits").values[-1] == 256 * 19


def test_power_references(write):
    def reference(header, values):
        return read(write(f"t_s,{header}\n0,{values[0]}\n2,{values[1]}\n"), (POWER, SIGNAL))

    power = reference("Setpoint [MW]", [-1.5, 2])
    assert (power.measure, power.values.tolist()) == (POWER, [-1500, 2000])
    for header, values in ("regd", [-0.5, 1]), ("x", [-0.5, 1]), ("x (%)", [-50, 100]):
        signal = reference(header, values)
        assert (signal.measure, signal.values.tolist()) == (SIGNAL, [-0.5, 1])
    for header, values in ("power", [-0.5, 1]), ("x", [-5, 1]):
        with pytest.raises(InputError, match="set `unit`"):
            reference(header, values)


def test_levels_hold_and_repeat(write):
    path = write("t_s,kW\n0,1\n2,2\n4,3\n")
    series = read(path, [POWER], start=3, repeat=True)
    series.require(1e6)
    assert series.at(np.arange(8.0)).tolist() == [2, 3, 3, 1, 1, 2, 2, 3]
    with pytest.raises(InputError, match=r"at most 3, choose an earlier `start`, or set `repeat"):
        read(path, [POWER], start=3).require(3.1)
