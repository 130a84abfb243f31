"""The commands of an OpenDSS script, and the files that it reads. Nothing is run here."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from lyapunov_qkd.errors import InputError, TooLargeError
from lyapunov_qkd.files.text import read_feeder_text

Argument = tuple[str, str]  # a name, empty where the value stands by position, and the value

_MAX_DEPTH = 32
_MAX_FILES = 20_000
_QUOTES = ('""', "''", "()", "[]", "{}")
_WORD = r""""[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?|(?:(?!//)[^\s,=!])+"""
_ARGUMENT = re.compile(rf"([\s,]*)(?:(!|//).*|({_WORD})(?:\s*(=)\s*({_WORD})?)?)")
_FILE_IN_VALUE = re.compile(rf"(\s*\w+\s*=\s*)({_WORD})(.*)")  # as in mult=(file=day.csv col=2)
_FILE_PROPERTIES = ("csv", "sng", "dbl", "pqcsv")


@dataclass(frozen=True)
class Command:
    """One line's arguments, the verb among them. `folder` is where its file names start from."""

    arguments: list[Argument]
    where: str
    folder: Path


@dataclass
class ScriptReader:
    """Follows redirects, folders and variables. `files` lists every file met so far."""

    files: list[Path] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    _variables: dict[str, str] = field(default_factory=dict)

    def commands(self, path: Path, depth: int = 0) -> Iterator[Command]:
        """The other commands of `path`, and of the files that it redirects to, in order."""
        self.files.append(path)
        if depth > _MAX_DEPTH or len(self.files) > _MAX_FILES:
            raise TooLargeError(
                f"{path.name}: redirects go more than {_MAX_DEPTH} deep or to more than "
                f"{_MAX_FILES} files. Does a file redirect to itself?"
            )
        folder = path.parent
        for number, line in _lines(read_feeder_text(path)):
            where = f"{path.name}, line {number}"
            if not (arguments := self._arguments(line, where)):
                continue
            (name, value), rest = arguments[0], arguments[1:]
            verb = "" if name else value.lower()
            compiles = _abbreviates(verb, "compile", 1)
            if rest and (compiles or _abbreviates(verb, "redirect", 3)):
                target = _required(folder, rest[0][1], where, want_folder=False)
                yield from self.commands(target, depth + 1)
                folder = target.parent if compiles else folder
            elif rest and verb == "cd":
                folder = _required(folder, rest[0][1], where, want_folder=True)
            elif verb == "var":
                self._variables.update(rest)
            else:
                if verb == "set" or _abbreviates(verb, "solve", 2):
                    folder = self._data_path(folder, rest, where)
                yield Command([self._located(folder, *pair) for pair in arguments], where, folder)

    def _arguments(self, line: str, where: str) -> list[Argument]:
        arguments = [(name, self._expand(value)) for name, value in _arguments(line)]
        filled = next((i for i, (_, value) in enumerate(arguments) if not value), len(arguments))
        if any(value for _, value in arguments[filled:]):
            self.remarks.append(
                f"{where}: like OpenDSS, this reads no further than an empty value."
            )
        return arguments[:filled]

    def _expand(self, value: str) -> str:
        return re.sub(r"^@[^.^\s]+", lambda m: self._variables.get(m[0].lower(), m[0]), value)

    def _data_path(self, folder: Path, options: list[Argument], where: str) -> Path:
        for name, value in options:
            if _abbreviates(name, "datapath", 2):
                if (found := _find(folder, value)).is_dir():
                    folder = found
                else:  # usually a folder for results, on the author's machine
                    self.remarks.append(
                        f"{where}: there is no folder '{value}', so it is not used."
                    )
        return folder

    def _located(self, folder: Path, name: str, value: str) -> Argument:
        """The argument, with any data file in it spelt as on this disk."""
        inner = _FILE_IN_VALUE.fullmatch(value) if "=" in value else None
        if inner or name.rpartition(".")[2].startswith(_FILE_PROPERTIES):
            path = _find(folder, _bare(inner[2]) if inner else value)
            if path.is_file():
                if path not in self.files:
                    self.files.append(path)
                spelt = os.path.relpath(path, folder)
                return name, f'{inner[1]}"{spelt}"{inner[3]}' if inner else spelt
        return name, value


def circuit_files(path: Path) -> list[Path]:
    """The script, and the scripts and data files that it reads, as far as it can be followed."""
    reader = ScriptReader()
    with suppress(InputError):  # loading the feeder reports it, where the feeder is needed
        for _ in reader.commands(path):
            pass
    return list(dict.fromkeys([path, *(file.resolve() for file in reader.files[1:])]))


def quoted(value: str, where: str) -> str:
    """`value` as one word of a command."""
    if re.fullmatch(r"[\w.+-]+", value):
        return value
    pair = next((pair for pair in _QUOTES if pair[1] not in value), None)
    if pair is None or value.startswith("@") or re.search(r"[\r\n]", value):
        raise InputError(f"{where}: cannot read '{value[:40]}'. Is it an undefined variable?")
    return pair[0] + value + pair[1]


def _abbreviates(word: str, name: str, least: int) -> bool:
    """With fewer than `least` letters, OpenDSS takes another name first."""
    return len(word) >= least and name.startswith(word)


def _lines(text: str) -> Iterator[tuple[int, str]]:
    in_comment = False
    for number, line in enumerate(text.split("\n"), 1):
        in_comment = in_comment or line.lstrip().startswith("/*")
        if not in_comment:
            yield number, re.sub(r"^\s*~", "~ ", re.sub(r"[\x00-\x1f]", " ", line))
        in_comment = in_comment and "*/" not in line


def _arguments(line: str) -> Iterator[Argument]:
    for match in _ARGUMENT.finditer(line.rstrip(" ,")):
        gap, comment, first, equals, second = match.groups()
        if gap.count(",") > 1:
            yield "", ""
        if not comment:
            yield (first.lower(), _bare(second or "")) if equals else ("", _bare(first))


def _bare(word: str) -> str:
    closer = next((pair[1] for pair in _QUOTES if word.startswith(pair[0])), None)
    return word if closer is None else word[1:].removesuffix(closer)


def _find(folder: Path, name: str) -> Path:
    """Find a file as Windows would, where most scripts are written: any case, either slash."""
    path = folder
    for part in Path(name.replace("\\", "/")).parts:
        try:
            if not (path / part).exists() and path.is_dir():
                wanted = (part.lower(), f"{part.lower()}.dss")
                names = sorted(entry.name for entry in path.iterdir())
                part = next((name for name in names if name.lower() in wanted), part)
        except OSError:  # such as a name that is too long
            return Path(os.devnull)
        path = path / part
    return path


def _required(folder: Path, name: str, where: str, want_folder: bool) -> Path:
    path = _find(folder, name)
    if not (path.is_dir() if want_folder else path.is_file()):
        raise InputError(f"{where}: cannot find '{name}' in {folder}.")
    return path
