"""YAML as people type it, read into plain dicts, lists, text and numbers.

PyYAML reads it, without YAML 1.1's surprises: `no` as false, `010` as 8, `12:30` as 750 and `4e6`
as text. No tag can build an object.
"""

import re
from itertools import pairwise
from pathlib import Path
from typing import Any

import yaml

from lyapunov_qkd.errors import InputError, TooLargeError
from lyapunov_qkd.files import limits
from lyapunov_qkd.files.reporting import quoted, warn
from lyapunov_qkd.files.text import decode, read_bytes

_PARSER: Any = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_TAG = "tag:yaml.org,2002:"
_DIGITS = r"[0-9]+(?:_[0-9]+)*"
_PLAIN_VALUES = {
    "null": "|~|null|Null|NULL",
    "bool": "true|True|TRUE|false|False|FALSE",
    "int": rf"(?!.{{301}})[-+]?{_DIGITS}",
    "float": rf"(?!.{{301}})[-+]?(?:{_DIGITS}(?:\.(?:{_DIGITS})?)?|\.{_DIGITS})(?:[eE][-+]?[0-9]+)?"
    r"|[-+]?\.(?:inf|Inf|INF)|\.(?:nan|NaN|NAN)",
    "merge": "<<",
}
_QUOTED_OR_TAB = re.compile(r"""(?<![^\s\[{,])("[^"]*"|'[^']*')|\t""")
_MENDS = {
    "escape|hexdecimal": "write a path with forward slashes, or in 'single quotes'",
    "mapping values": "check the indentation, and put a value that holds ': ' in quotes",
    "expected ':'": "write `key: value`, with a space after the colon",
    "cannot start any token|alias|unhashable|the tag": "put the value in quotes",
    "end of stream|',' or": "close the bracket or quote, and put a comma between items",
    "": "check the indentation, quotes and brackets there",
}


def read_yaml(path: Path) -> Any:
    """The one document of a YAML file; None if it is empty."""
    text, assumed = decode(read_bytes(path, limits.MAX_YAML_BYTES), str(path))
    document = parse_yaml(text, str(path))
    if assumed and (doubt := re.search(r"\w{0,30}[^\0-\x7f]\w*", repr(document))):
        warn(
            f"{path}: not UTF-8, so read as Windows-1252, which gives {quoted(doubt[0])}; "
            "if that is wrong, save the file as UTF-8"
        )
    return document


def parse_yaml(text: str, source: str) -> Any:
    """The value of a YAML document, or of one value such as `4e6`. Errors name `source`.

    Tabs are accepted where every usual tab width that parses gives the same document.
    """
    lines = text.replace("\xa0", " ").split("\n")  # pasted from a web page or a word processor
    readings, errors = [], []
    for spaced in dict.fromkeys("\n".join(_spaced(line, n) for line in lines) for n in (2, 4, 8)):
        try:
            readings.append(_Loader(spaced, source).document())
        except InputError as error:
            errors.append(error)
    if not readings:
        raise errors[0]
    if any(repr(other) != repr(readings[0]) for other in readings[1:]):
        indented = (n for n, line in enumerate(lines, 1) if line.lstrip(" -").startswith("\t"))
        raise InputError(
            f"{source}, line {next(indented, 1)}: tabs and spaces are mixed, and the meaning "
            "depends on the width of a tab; indent with spaces"
        )
    return readings[0]


def _spaced(line: str, tab_width: int) -> str:
    if "\t" not in line:
        return line
    body = line.lstrip(" \t-")
    indent = line.removesuffix(body).expandtabs(tab_width)
    return indent + _QUOTED_OR_TAB.sub(lambda match: match[1] or " ", body)


class _Composer(yaml.composer.Composer):
    """Refuses what PyYAML would misread in silence. Its composer in C crashes on deep nesting."""

    source: str

    def error(self, node: Any, problem: str, kind: type[InputError] = InputError) -> InputError:
        return kind(f"{self.source}, line {node.start_mark.line + 1}: {problem}")

    def compose_sequence_node(self, anchor: Any) -> Any:
        node = super().compose_sequence_node(anchor)
        for left, right in pairwise(node.value):
            scalars = left.id == right.id == "scalar"
            glued = scalars and right.start_mark.index == left.end_mark.index + 1
            if glued and left.value[-1:].isdigit() and re.fullmatch(r"0\d+", right.value):
                raise self.error(
                    right,
                    f"a comma before {right.value} starts a new item of the list; "
                    "write thousands as 1000 or 1_000, and decimals with a point",
                )
        return node

    def compose_mapping_node(self, anchor: Any) -> Any:
        node, seen = super().compose_mapping_node(anchor), dict[str, Any]()
        for key, _ in node.value:
            if key.id == "scalar" and (first := seen.setdefault(key.value, key)) is not key:
                also = f"is also on line {first.start_mark.line + 1}"
                raise self.error(key, f"the key {quoted(key.value)} {also}; keep one")
        return node


class _Loader(_Composer, _PARSER):  # type: ignore[misc]
    def __init__(self, text: str, source: str) -> None:
        self.text, self.source, self.values, self.anchors = text, source, 0, {}

    def document(self) -> Any:
        document = None
        try:
            _PARSER.__init__(self, self.text)
            while self.check_node():
                node = self.get_node()
                if (value := self.construct_document(node)) is not None and document is not None:
                    raise self.error(node, "a second document starts here; remove the `---`")
                document = document if value is None else value
        except RecursionError:
            raise TooLargeError(f"{self.source}: nested too deeply; flatten it") from None
        except yaml.MarkedYAMLError as error:
            raise self._syntax_error(error) from None
        except (yaml.YAMLError, ValueError, OverflowError, KeyError) as error:
            found = yaml.reader.Reader.NON_PRINTABLE.search(self.text)
            line = self.text.count("\n", 0, found.start() if found else 0) + 1
            problem = f"remove the control character {found[0]!r}" if found else error
            raise InputError(f"{self.source}, line {line}: {problem}") from None
        return document

    def construct_object(self, node: Any, deep: bool = False) -> Any:
        self.constructed_objects.clear()  # so that an alias gives a copy, and is counted
        self.values += 1
        depth = len(self.recursive_objects)
        if self.values > limits.MAX_YAML_VALUES or depth > limits.MAX_YAML_DEPTH:
            problem = (
                f"more than {limits.MAX_YAML_VALUES:,} values, or nested more than "
                f"{limits.MAX_YAML_DEPTH} levels deep; put long series in a log"
            )
            raise self.error(node, problem, TooLargeError)
        return super().construct_object(node, deep=True)

    def _syntax_error(self, error: yaml.MarkedYAMLError) -> InputError:
        lines = self.text.rstrip("\n").split("\n")
        line = min(error.problem_mark.line if error.problem_mark else 0, len(lines) - 1)
        problem = error.problem or "not valid YAML"
        mend = next(mend for sign, mend in _MENDS.items() if re.search(sign, problem))
        if error.context and error.context_mark and error.context_mark.line < line:
            problem += f" ({error.context} from line {error.context_mark.line + 1})"
        return InputError(
            f"{self.source}, line {line + 1}: {problem}, at {quoted(lines[line].strip())}; {mend}"
        )


_Loader.yaml_implicit_resolvers = {
    None: [(_TAG + name, re.compile(rf"(?:{form})\Z")) for name, form in _PLAIN_VALUES.items()]
}
_Loader.yaml_constructors = {
    tag: build
    for tag, build in _PARSER.yaml_constructors.items()
    if tag is None or tag.removeprefix(_TAG) in ("null", "bool", "float", "str", "seq", "map")
}
_Loader.add_constructor(_TAG + "int", lambda loader, node: int(loader.construct_scalar(node)))
