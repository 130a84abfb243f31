"""The arguments that commands share, and how their answers reach the terminal."""

import io
import re
import sys
import time
import traceback
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from contextvars import ContextVar
from functools import wraps
from typing import TYPE_CHECKING, Annotated, Any, TextIO

import typer

from lyapunov_qkd.display.progress import reporting_to
from lyapunov_qkd.errors import InputError, InputWarning, LqkdError

if TYPE_CHECKING:
    from analysis.report.content import Plot, Section
    from lyapunov_qkd.display.tables import Table
    from lyapunov_qkd.scenario.model import Scenario
    from lyapunov_qkd.schedulers.base import Scheduler

ScenarioArgument = Annotated[
    str,
    typer.Argument(
        metavar="SCENARIO", help="A YAML file, or a preset such as vpp50, tiny or balanced."
    ),
]
SetOption = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Change the scenario, as in keys.capacity_bits=8e6."
    ),
]
ParamOption = Annotated[
    list[str] | None,
    typer.Option(
        "--param", metavar="NAME=VALUE", help="A scheduler parameter, as in V=50 or dpp.V=50."
    ),
]
POLICY_HELP = "A scheduler's name, such as dpp, planner or key-aware, or FILE.py:CLASS."
WorkersOption = Annotated[
    int | None,
    typer.Option(min=1, max=1024, metavar="N", help="Local processes.", show_default="all cores"),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON document instead.")]
SeedsOption = Annotated[
    int | None, typer.Option(min=1, max=1_000_000, metavar="N", help="Use seeds 0 to N - 1.")
]
VOption = Annotated[float | None, typer.Option("--V", help="V, for each scheduler that has one.")]
SimulateOption = Annotated[
    bool, typer.Option("--simulate", help="Use runs even where the Markov chain could be solved.")
]
BudgetOption = Annotated[
    int | None,
    typer.Option(min=1, metavar="SLOTS", help="The longest that each long run may grow."),
]
ForceOption = Annotated[bool, typer.Option("--force", help="Replace a file that exists.")]

_answers: ContextVar[TextIO] = ContextVar("answers")
_files_read: ContextVar[list[dict[str, Any]]] = ContextVar("files_read")
_caveats: ContextVar[list[str]] = ContextVar("caveats")  # of the whole answer, until they are said
_SPELLED_OUT = "namereplace"  # for a character that the console's encoding lacks
_SECONDS_BEFORE_PROGRESS = 1.0
_SECONDS_BETWEEN_LINES = 5.0


def pairs(settings: Sequence[str] | None, flag: str) -> dict[str, Any]:
    """`KEY=VALUE` arguments, with each value read as in a YAML file."""
    from lyapunov_qkd.files.yaml_text import parse_yaml

    parsed = {}
    for setting in settings or ():
        # An = straight after a dot opens a name, as in classes.=Total.quota=0.5.
        key, text = [*re.split(r"(?<!\.)=", setting, maxsplit=1), ""][:2]
        if not (key.strip() and text.strip()):
            raise InputError(f"{flag} {setting}: write it as KEY=VALUE")
        parsed[key.strip()] = parse_yaml(text, f"{flag} {key}")
    return parsed


def read_values(texts: Sequence[str] | None) -> list[float] | None:
    """The numbers of `--V`, which may be repeated or list several."""
    try:
        return [float(value) for text in texts or [] for value in text.split(",")] or None
    except ValueError:
        raise InputError(f"--V {' '.join(texts or [])}: give numbers, as in --V 1,4,16") from None


def read_scenario(source: str, settings: Sequence[str] | None) -> "Scenario":
    """The scenario with `--set` applied. Read the schedulers first: it may name them."""
    from lyapunov_qkd.files.readings import files_read
    from lyapunov_qkd.scenario.loading import load_with_changes

    scenario = load_with_changes(source, pairs(settings, "--set"))
    if scenario.schedulers:
        from lyapunov_qkd.schedulers.registry import check_scheduler_settings

        check_scheduler_settings(scenario)
    tell_files_read(files_read(scenario))
    add_caveats(scenario.route_caveats)
    return scenario


def add_caveats(caveats: Iterable[str]) -> None:
    """The command's answer will say them once, in text or under `caveats` in its JSON."""
    _caveats.get([]).extend(caveats)


def tell_files_read(readings: Iterable[Any]) -> None:
    """Say how each log was read, now and in the command's JSON. Takes `Reading`s or their dicts."""
    from analysis.report.output import jsonable

    for reading in jsonable(list(readings)):
        tell(f"read: {reading['text']}")
        _files_read.get([]).append(reading)


def read_policies(
    names: Sequence[str], settings: Sequence[str] | None, V: float | None = None
) -> list["Scheduler"]:
    """Schedulers with `--param` applied: `NAME=` to all that have it, `POLICY.NAME=` to one."""
    from lyapunov_qkd.schedulers.registry import get_scheduler

    schedulers = [get_scheduler(name) for name in names]
    for key, value in pairs(settings, "--param").items():
        owner, _, name = key.rpartition(".")
        meant = [i for i, s in enumerate(schedulers) if owner in ("", s.name)]
        if not meant:
            raise InputError(f"--param {key}: add --policy {owner or 'NAME'} to say whose it is")
        # Where none has the parameter, the first one's error lists what it does have.
        for index in [i for i in meant if name in schedulers[i].parameter_names()] or meant[:1]:
            schedulers[index] = schedulers[index].with_parameters(**{name: value})
    for index, scheduler in enumerate(schedulers if V is not None else []):
        if "V" in scheduler.parameter_names():
            schedulers[index] = scheduler.with_parameters(V=V)
        else:
            tell(f"note: {scheduler.name} has no V, so --V has no effect on it")
    return schedulers


def print_json(document: Any) -> None:
    """The answer for `--json`. Anything with `to_dict` may be part of it."""
    from analysis.report.output import jsonable, to_json

    if readings := _files_read.get([]):
        document = jsonable(document) | {"files_read": readings}
    if caveats := _caveats.get([]):
        document = jsonable(document)
        document["caveats"] = list(dict.fromkeys([*document.get("caveats", ()), *caveats]))
    print(to_json(document), file=_answers.get(sys.stdout), flush=True)


def say(*parts: "str | Table | Plot") -> None:
    """The answer for a person: paragraphs and tables. Plots are passed over."""
    from rich import box
    from rich.console import Console
    from rich.table import Table as Grid
    from rich.text import Text

    from lyapunov_qkd.display.tables import Table

    console = Console(file=_answers.get(sys.stdout), highlight=False, markup=False, emoji=False)
    unsaid = [caveat for caveat in _caveats.get([]) if caveat not in parts]
    _caveats.get([]).clear()
    for part in (*parts[:1], *unsaid, *parts[1:]):
        if isinstance(part, str):
            console.print(part, soft_wrap=not console.is_terminal)
        elif isinstance(part, Table):
            headings, *cells = (
                [
                    cell.encode(console.encoding, _SPELLED_OUT).decode(console.encoding)
                    for cell in row
                ]
                for row in (part.columns, *part.cells())
            )
            grid, needed = Grid(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True), 2
            for column, heading, *texts in zip(part.columns, headings, *cells, strict=True):
                width = max(min(max(map(len, texts)), 44), *map(len, heading.split() or [""]))
                side: Any = "left" if part.is_prose(column) else "right"
                grid.add_column(Text(heading), justify=side, width=width)
                needed += width + 2
            for row in cells:
                grid.add_row(*map(Text, row))
            console.print(f"\n{part.caption}", style="bold")
            # A table that is too wide runs over the edge: a number cut short would mislead.
            Console(file=console.file, width=max(console.width, needed)).print(grid)


def say_section(section: "Section") -> None:
    say(*section.conclusions, *section.body)


def tell(message: str) -> None:
    """A message that is no part of the answer."""
    print(message, file=sys.stderr, flush=True)


def warning_printer() -> Callable[..., None]:
    """A `warnings.showwarning` that shows each message once, without a source line."""
    shown: set[str] = set()

    def show(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            tell(f"{'note' if issubclass(category, InputWarning) else 'warning'}: {message}")

    return show


@contextmanager
def terminal() -> Iterator[None]:
    """While a command runs, progress goes to standard error."""
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_SPELLED_OUT)
    token, read, caveats = _answers.set(sys.stdout), _files_read.set([]), _caveats.set([])
    try:
        with reporting_to(_ProgressLine().update):
            yield
    finally:
        _answers.reset(token)
        _files_read.reset(read)
        _caveats.reset(caveats)


def guarded(command: Callable[..., None]) -> Callable[..., None]:
    """Send whatever a user's scheduler or a library prints to standard error, and do not let
    it choose the exit status."""

    @wraps(command)
    def run(*args: Any, **kwargs: Any) -> None:
        try:
            with redirect_stdout(sys.stderr):
                command(*args, **kwargs)
        except SystemExit as stop:
            call = traceback.extract_tb(stop.__traceback__)[-1]
            raise LqkdError(
                f"{call.filename}, line {call.lineno}: `{call.name}` called "
                f"sys.exit({stop.code!r}) before the command had its answer"
            ) from stop

    return run


class _ProgressLine:
    """One line that is rewritten on a terminal; elsewhere, a new line every few seconds."""

    def __init__(self) -> None:
        self.tasks: dict[str, str] = {}
        self.next_at = time.monotonic() + _SECONDS_BEFORE_PROGRESS
        self.width = 0

    def update(self, task: str, done: int, total: int) -> None:
        if done < total:
            self.tasks[task] = f"{task} {done + 1}/{total}"
        else:
            self.tasks.pop(task, None)
        line, now = " > ".join(self.tasks.values()), time.monotonic()
        if sys.stderr.isatty():
            if now >= self.next_at or (self.width and not line):
                print(f"\r{line[:78]:<{self.width}}\r", end="", file=sys.stderr, flush=True)
                self.width, self.next_at = len(line[:78]), now + 0.1
        elif line and now >= self.next_at:
            tell(line)
            self.next_at = now + _SECONDS_BETWEEN_LINES
