import itertools
import math
import zipfile

import pytest
from numpy.testing import assert_array_equal
from pydantic import ValidationError

from lyapunov_qkd.errors import InputError, InputWarning, TooLargeError
from lyapunov_qkd.files import limits
from lyapunov_qkd.files.cells import gather
from lyapunov_qkd.files.formats import TableFormat
from lyapunov_qkd.files.table import read_table
from lyapunov_qkd.files.units import Unit, split_header
from tests.files.reading import workbook

CLEAN = "Name,Bus,Rated power (kW)\nPV 1,12,1250.5\nCaf\xe9,7,80\n"
ROWS = [["Name", "Bus", "Rated power (kW)"], ["PV 1", 12, 1250.5], ["Caf\xe9", 7, 80]]


def table_of(path, **settings):
    return read_table(TableFormat(file=path, **settings))


def second_column(path, **settings):
    table = table_of(path, **settings)
    return table.numbers(table.columns[1]).tolist()


def assert_clean(table):
    power = table.named("rated_power")[0]
    assert table.texts(table.named("name")[0]) == ["PV 1", "Caf\xe9"]
    assert table.texts(table.named("bus", "node")[0]) == ["12", "7"]
    assert table.quantities(power, power.unit).tolist() == [1250.5, 80]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", ",\n", "\n\n", "\n,,\n")),
        *(CLEAN.replace(",", mark) for mark in ("\t", ";", "|", " , ")),
        CLEAN.replace(",", ";").replace("1250.5", "1.250,5"),
        CLEAN.replace(",", ";").replace("1250.5", "1\u202f250,5"),
        CLEAN.replace("1250.5", '"1,250.5"'),
        CLEAN.replace("1250.5", "1'250.5"),
        CLEAN.replace("1250.5", "+1.2505E+03"),
        CLEAN.replace("1250.5", "1.2505 MW"),
        CLEAN.replace(" (kW)", "").replace("1250.5", "1250.5 kW").replace("80", "80000W"),
        CLEAN.replace("Rated power (kW)", " RATED_POWER_KW "),
        CLEAN.replace("Rated power (kW)", '"Rated power\n[kW]"'),
        CLEAN.replace(" (kW)\n", "\n,,kW\n"),
        CLEAN.replace("\xe9", "e\u0301").replace("PV 1", "PV\xa01"),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Plant list, spring\n\nVersion,2\nSite,North\n\n" + CLEAN,
        "# exported\n" + CLEAN + "# end\n\x1a",
        "," + CLEAN.replace("\nP", "\n0,P").replace("\nC", "\n1,C"),
        CLEAN.replace("80\n", "80,to be checked\n"),
        'Name  Bus  rated_power_kw\n"PV 1"  12  1250.5\nCaf\xe9   7   80\n',
    ],
)
def test_saved_forms_give_the_same_table(write, content):
    assert_clean(table_of(write(content)))


def test_workbooks(write):
    notes, titled = [["Read me"], ["Made in", 2025]], [["Plant"], [], *([None, *r] for r in ROWS)]
    assert_clean(table_of(write(workbook(DERs=ROWS))))
    table = table_of(write(workbook(Notes=notes, DERs=titled)))
    assert_clean(table)
    assert table.rows.tolist() == [4, 5]


def test_two_sheets_need_a_choice(write):
    path = write(workbook(Old=[["a"], [1], [2]], New=ROWS))
    with pytest.raises(InputError, match="set `sheet` to one of 'Old' and 'New'"):
        table_of(path)
    with pytest.raises(InputError, match="no sheet '3'"):
        table_of(path, sheet=3)
    assert_clean(table_of(path, sheet="new"))
    assert_clean(table_of(path, sheet=2))


def test_stored_numbers_ignore_the_decimal_mark_of_text_cells(write):
    path = write(workbook(S=[["a", "b"], [1, 1.234], [2, "2,5"], [3, None]]))
    assert_array_equal(second_column(path), [1.234, 2.5, math.nan])


def test_code_pages(write):
    with pytest.warns(InputWarning, match="set `encoding`"):
        assert_clean(table_of(write(CLEAN, "cp1252")))
    table = table_of(write("\u540d\u79f0,kW\n\u5149\u4f0f,5\n", "gbk"), encoding="gbk")
    assert table.texts(table.named("\u540d\u79f0")[0]) == ["\u5149\u4f0f"]


def test_rows_are_numbered_as_in_an_editor(write):
    table = table_of(write('Title\n\na,b\n1,"two\nlines"\n\n2,x\n'))
    assert table.rows.tolist() == [4, 7]


def test_columns_by_name_or_position(write):
    table = table_of(write("t,Key Rate (bps),x,x\n1,2,3,4\n"))
    for wanted in ("key_rate", "KEY RATE (BPS)", 2, "2"):
        assert table.column(wanted, "rate_column").position == 2
    assert not table.named("bus")
    with pytest.raises(InputError, match=r"`rate_column` is 'skr'.*'Key Rate \(bps\)' \(2\)"):
        table.column("skr", "rate_column")
    with pytest.raises(InputError, match="set `rate_column` to its position"):
        table.column("x", "rate_column")


def test_header_row(write):
    path = write("2024,2025\n1,2\n")
    assert second_column(path) == second_column(path, header_row=0) == [2025, 2]
    assert second_column(path, header_row=1) == [2]


def test_a_note_among_the_first_rows_is_not_the_header(write):
    table = table_of(write("t,rate\n0,\nlink down,restarted\n2,5\n3,6\n"), last_row=5)
    assert table.rows.tolist() == [2, 3, 4, 5]


def test_no_first_row_of_a_headerless_table_vanishes(write):
    assert table_of(write("source,pv,50\n2,pv,60\n3,wind,70\n")).rows.tolist() == [1, 2, 3]
    with pytest.warns(InputWarning, match="row 1 is read as a title"):
        assert second_column(write("zero,5\n1,6\n2,7\n")) == [6, 7]


def test_notes_and_repeated_headers_are_reported(write):
    with pytest.warns(InputWarning, match="rows 3, 5 and 7; skipped"):
        assert second_column(write("a,b\n1,2\na,b\n3,4\n#5,6\n7,8\nEnd of report\n")) == [2, 4, 8]


@pytest.mark.parametrize(
    ("text", "settings", "values"),
    [
        ("a,b\n1,1.234\n", {}, [1.234]),
        ("a;b\n0,5;1.234\n", {}, [1234]),
        ("a;b\n0.5;1.234\n", {}, [1.234]),
        ("a;b\n1;1.234\n2;1.234.567\n", {}, [1234, 1234567]),
        ("a;b\n1;0,234\n2;1,234\n", {}, [0.234, 1.234]),
        ("a\tb\n1\t1,234\n", {"decimal": "."}, [1234]),
        ("a\tb\n1\t1,234\n", {"decimal": ","}, [1.234]),
        ('a,b\n1,"12,34,567"\n2,\u22123\n', {}, [1234567, -3]),
    ],
)
def test_decimal_marks_that_the_file_or_a_setting_settles(write, text, settings, values):
    assert second_column(write(text), **settings) == values


@pytest.mark.parametrize(
    ("text", "value"),
    [('a,b\n1,"1,234"', 1234), ("a;b\n1;1,234", 1.234), ("a\tb\n1\t1.234", 1.234)],
)
def test_the_custom_of_a_delimiter_does_not_decide(write, text, value):
    with pytest.raises(InputError, match="decimal mark or thousands; set `decimal"):
        second_column(write(text))
    with pytest.warns(InputWarning, match="decimal mark or thousands"):
        assert second_column(write(text), ask=False) == [value]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a;b\n1;1.234\n", "row 2.*'1.234' may have a decimal mark or thousands.*`decimal"),
        ("a\tb\n1\t1,234\n", "`decimal"),
        ('channels,b\n"1,2",1.234\n', "`decimal"),
        (
            "a;b\n1;1,5\n2;2.5\n3;3,5\n",
            "row 3.*'2.5' is not a number where the decimal mark is ','",
        ),
        ("a,b\n1,2\n2,about 5\n", "row 3, column 'b': 'about 5' is not a number"),
        ("a,b\n1,2\n2,1e999\n", "row 3.*too large"),
        ("a,b\n1,2\n2,1,500\n3,4\n", "more cells in row 3"),
        ('a,b,c\n1,2,"x\n2,3,y\n3,4,z"\n', "row 2: a quote"),
        ("rate\n1,5\n2,5\n", "two columns or one value"),
        ("a,b\n", "no rows of data"),
        ("\n\n", "nothing in it"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "save it as xlsx"),
        (b"PK\x03\x04 cut short", "not a readable xlsx"),
    ],
)
def test_refusals(write, content, message):
    with pytest.raises(InputError, match=message):
        second_column(write(content))


@pytest.mark.parametrize(
    ("header", "name", "unit"),
    [
        ("SecureKeyRate(bps)", "secure key rate", Unit("bit/s")),
        ("SECUREKEYRATEKBPS", "securekeyrate", Unit("bit/s", 1e3)),
        ("rate [kbit/s]", "rate", Unit("bit/s", 1e3)),
        ("rate_kbit_s", "rate", Unit("bit/s", 1e3)),
        ("rate (kbit s-1)", "rate", Unit("bit/s", 1e3)),
        ("rate_bits_per_minute", "rate", Unit("bit/s", 1 / 60)),
        ("rate_kbps_min", "rate min", Unit("bit/s", 1e3)),
        ("rate mbps", "rate", Unit("bit/s", 1e6)),
        ("rate (kB/s)", "rate", Unit("bit/s", 8e3)),
        ("rate (Kb/S)", "rate", Unit("bit/s", 1e3)),
        ("RATE (KB/S)", "rate", None),
        ("rate (1000 bps)", "rate 1000", None),
        ("rate (bits/pulse)", "rate bits pulse", None),
        ("QKD9000 rate (bps)", "qkd9000 rate", Unit("bit/s")),
        ("rate B", "rate b", None),
        ("key_bits", "key", Unit("bit")),
        ("key (bytes)", "key", Unit("bit", 8)),
        ("p_mw", "p", Unit("kW", 1e3)),
        ("P (mW)", "p", Unit("kW", 1e-6)),
        ("Energy (MWh)", "energy", Unit("kWh", 1e3)),
        ("arrival_s", "arrival", Unit("s")),
        ("messages", "messages", None),
        ("messages/min", "", Unit("1/s", 1 / 60)),
        ("rate (1/s)", "rate", Unit("1/s")),
    ],
)
def test_units_in_headers(header, name, unit):
    assert split_header(header) == (name, unit)


@pytest.mark.parametrize(
    ("limit", "size"),
    [
        ("MAX_TABLE_BYTES", 10),
        ("MAX_TABLE_ROWS", 2),
        ("MAX_TABLE_COLUMNS", 2),
        ("MAX_TABLE_CELLS", 8),
        ("MAX_LINE_CHARACTERS", 20),
    ],
)
def test_limits(write, monkeypatch, limit, size):
    monkeypatch.setattr(limits, limit, size)
    with pytest.raises(TooLargeError):
        table_of(write(CLEAN))


def test_text_is_measured_as_it_is_gathered(monkeypatch):
    monkeypatch.setattr(limits, "MAX_TABLE_BYTES", 100_000)
    with pytest.raises(TooLargeError, match="bytes of text"):
        gather(enumerate(itertools.repeat(["x" * 100])), "shared strings")


def test_a_workbook_is_measured_unpacked(write, monkeypatch):
    path = write(workbook(DERs=ROWS))
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("padding", bytes(200_000))
    monkeypatch.setattr(limits, "MAX_TABLE_BYTES", 100_000)
    with pytest.raises(TooLargeError, match="unpacked"):
        table_of(path)


@pytest.mark.parametrize(
    "setting",
    [
        {"encoding": "hex"},
        {"encoding": "unicode_escape"},
        {"delimiter": ";;"},
        {"time_zone": "Mars"},
        {"time_zone": "../x"},
        {"sheet": 0},
    ],
)
def test_bad_settings(write, setting):
    with pytest.raises(ValidationError, match=next(iter(setting))):
        TableFormat(file=write(CLEAN), **setting)
