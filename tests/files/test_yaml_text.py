import math

import pytest
import yaml

from lyapunov_qkd.errors import InputError, InputWarning, TooLargeError
from lyapunov_qkd.files import limits
from lyapunov_qkd.files.text import decode, read_feeder_text
from lyapunov_qkd.files.yaml_text import parse_yaml, read_yaml

CLEAN = (
    "name: Caf\xe9\nclasses:\n  - name: A\n    values: [0, 1]\nkeys:\n  supply:\n    kind: log\n"
)
EXPECTED = yaml.safe_load(CLEAN)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("4e6", 4e6),
        ("1.5E-3", 0.0015),
        ("4_000_000", 4_000_000),
        (".5", 0.5),
        ("010", 10),
        ("-08", -8),
        ("True", True),
        ("false", False),
        ("~", None),
        ("", None),
        ("-.inf", -math.inf),
        ("'4e6'", "4e6"),
        ("!!str 12", "12"),
        ("[1,2,10,0,0.5]", [1, 2, 10, 0, 0.5]),
        ("---\na: 1\n---\n", {"a": 1}),
        ('delimiter:\t"\t"', {"delimiter": "\t"}),
    ],
)
def test_values(text, value):
    parsed = parse_yaml(text, "x")
    assert (parsed, type(parsed)) == (value, type(value))


@pytest.mark.parametrize(
    "text",
    ["no", "on", "Y", "12:30:00", "2025-07-02", "2025-07-02T00:00:00Z", "1_", "=", "9" * 5000],
)
def test_text_stays_text(text):
    assert parse_yaml(text, "x") == text


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(write, encoding, newline):
    assert read_yaml(write(CLEAN.replace("\n", newline), encoding)) == EXPECTED


def test_a_code_page_is_reported_only_where_it_matters(write):
    assert read_yaml(write("# gr\xf6\xdfer\na: 1", "cp1252")) == {"a": 1}
    with pytest.warns(InputWarning, match="Windows-1252.*Caf\xe9"):
        assert read_yaml(write(CLEAN, "cp1252")) == EXPECTED


@pytest.mark.parametrize(
    "encoding", ["cp1252", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"]
)
@pytest.mark.parametrize("form", ["a: {}\n", "name: {}\n", "t;{}\n0;1\n", "1,2\n" * 999 + "{}\n"])
def test_a_few_letters_are_enough_to_decode(encoding, form):
    for word in "Caf\xe9", "\xb5s", "\xb0C", "\u20ac", "\u2013", "\xc4\xd6\xdc", "\u201cx\u201d":
        text = form.format(word)
        assert decode(text.encode(encoding), "x") == (text, encoding == "cp1252")


def test_a_stray_byte_does_not_spoil_utf8():
    assert decode("Z\xfcrich \u9375;".encode() + b"20 \xb0C", "x")[0] == "Z\xfcrich \u9375;20 \xb0C"


def test_marks_padding_and_foreign_code_pages(write):
    assert decode("\xe9;1".encode("utf-8-sig"), "x", "cp1250")[0] == "\xe9;1"
    assert decode("\xe9;1".encode("utf-16"), "x", "cp1250")[0] == "\xe9;1"
    assert decode(b"a,1\r\n" + bytes(500), "x")[0] == "a,1\n"
    assert read_feeder_text(write(b"bus1=a\0\0\0\0\r\nkw=1\0")) == "bus1=a\nkw=1"
    assert read_yaml(write("# \u9375\u3001\u6570\na: 1", "shift_jis")) == {"a": 1}
    with pytest.raises(InputError, match="not utf-8 text"):
        decode(b"Caf\xe9", "x", "utf-8")


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace("  ", "\t"),
        CLEAN.replace("    ", "\t"),
        CLEAN.replace(": ", ":\t").replace("\n", "\t\n"),
        CLEAN.replace(" ", "\xa0"),
    ],
)
def test_tabs_and_pasted_spaces(text):
    assert parse_yaml(text, "x") == EXPECTED


def test_aliases_are_copies_and_merges_yield_to_own_keys():
    text = "a: &a {x: [1], y: 2}\nb: &b {y: 5, z: 6}\nc: {y: 3, <<: *a}\nd: {<<: [*a, *b]}"
    document = parse_yaml(text, "x")
    assert document == yaml.safe_load(text)
    assert document["a"]["x"] is not document["c"]["x"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: 1\nb: 2\na: 3", "line 3: the key 'a' is also on line 1"),
        ("a:\n  b:\n\tc: 1", "line 3: tabs and spaces"),
        ("a: !!python/object/apply:os.getcwd []", "line 1: .*the tag"),
        ("a: 1\n---\nb: 2", "line 3: a second document"),
        ("a: &a [*a]", "recursive"),
        ("a: [1,000, 2,000]", "comma before 000"),
        ("[1]: 2", "unhashable key.*in quotes"),
        ("<<: 3", "expected a mapping"),
        ('a: 1\nfile: "C:\\data\\x.csv"', "line 2.*forward slashes"),
        ("a: 1\n  b: 2", "line 2.*indentation"),
        ("a: [1, 2\nb: 3", "close the bracket"),
        ("a: 1\nb: \x07", "line 2: remove the control character"),
        ('a: "\\UFFFFFFFF"', "line 1"),
    ],
)
def test_errors_name_the_line_and_the_mend(text, message):
    with pytest.raises(InputError, match=f"(?=^s.yaml).*{message}"):
        parse_yaml(text, "s.yaml")


def test_nesting_limit():
    depth = limits.MAX_YAML_DEPTH
    assert parse_yaml("[" * depth + "1" + "]" * depth, "x")
    with pytest.raises(TooLargeError, match="nested"):
        parse_yaml("- " * 100_000, "x")
    chain = "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(depth + 1))
    with pytest.raises(TooLargeError, match="nested"):
        parse_yaml("a0: &a0 1\n" + chain, "x")


def test_alias_limit(monkeypatch):
    monkeypatch.setattr(limits, "MAX_YAML_VALUES", 5_000)
    levels = "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(12))
    with pytest.raises(TooLargeError, match="more than 5,000 values"):
        parse_yaml("a0: &a0 x\n" + levels, "x")


def test_size_limits(write, monkeypatch):
    monkeypatch.setattr(limits, "MAX_YAML_BYTES", 100)
    monkeypatch.setattr(limits, "MAX_YAML_VALUES", 5)
    with pytest.raises(TooLargeError, match="larger than the limit"):
        read_yaml(write("#" * 101))
    with pytest.raises(TooLargeError, match="more than 5 values"):
        parse_yaml("[1, 2, 3, 4, 5]", "x")


def test_what_is_not_a_text_file(write, tmp_path):
    for path, message in [
        (tmp_path, "folder"),
        (tmp_path / "absent.yaml", "no such file"),
        (write(b"\x89PNG\0\0\0\rIHDR\1\2\3\4\5"), "binary data"),
    ]:
        with pytest.raises(InputError, match=message):
            read_yaml(path)
