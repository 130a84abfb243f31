"""Run those commands of an OpenDSS script that describe and solve a circuit.

A script can also run shell commands, load libraries and write files. So the engine never sees
the user's text: each kept command is written out again with every name in full, which leaves no
abbreviation, position or variable to mean something else. Only the engine knows which element is
the active one, so it is told of every command that names one, and is asked before each `more`.
"""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from grid.feeders.opendss.circuit import DEFAULT_AMPS
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.files.dss import Argument, Command, ScriptReader, quoted

_ITERATIONS = 1000
_DEFINING = {"new", "edit", "batchedit"}
_CONTINUING = {"more", "m", "~"}
_RUN = {
    *("clear", "clearall", "select", "enable", "disable", "open", "close", "remove", "reduce"),
    *("calcvoltagebases", "setkvbase", "makebuslist", "reprocessbuses", "setloadandgenkv"),
    *("allocateloads", "reconductor", "makeposseq", "init", "buildy", "reset", "capacity"),
    *("_initsnap", "_solvenocontrol", "_samplecontrols", "_docontrolactions", "_solvepflow"),
}
_STANDS_FOR = {"estimate": "allocateloads", "solveall": "solve"}
_REFUSED = {"obfuscate": "renames every element", "newactor": "starts a second circuit"}
# Any other command is skipped. These leave the active element as it is, and the rest may not.
_KEEP_ACTIVE = {
    *("show", "plot", "summary", "totals", "get", "help", "about", "doscmd", "quit"),
    *("voltages", "currents", "powers", "losses", "seqvoltages", "seqcurrents", "seqpowers"),
    *("buscoords", "latlongcoords", "setbusxy", "addbusmarker", "clearbusmarkers", "sample"),
}
_PLAIN_EXPORTS = ("voltages", "currents", "powers", "losses", "loads", "meters", "monitors")
_RUN_OPTIONS = {
    *("object", "element", "class", "type", "bus", "terminal", "pricesignal"),
    *("voltagebases", "defaultbasefrequency", "basefrequency", "frequency", "earthmodel"),
    *("loadmult", "genmult", "loadmodel", "year", "%growth", "cktmodel", "longlinecorrection"),
    *("controlmode", "maxcontroliter", "maxiterations", "miniterations", "tolerance"),
    *("algorithm", "allocationfactors", "cfactors", "numallociterations", "allowduplicates"),
    *("normvminpu", "normvmaxpu", "emergvminpu", "emergvmaxpu", "%normal", "neglectloady"),
    *("reduceoption", "keeplist", "keepload", "zmag"),
}
_LOADS_CODE = {"usermodel", "shaftmodel", "dynadll"}
_SAVING_CLASSES = {"loadshape", "tshape", "priceshape", "monitor", "energymeter"}


def run_script(dss: Any, path: Path) -> tuple[list[str], list[str]]:
    """Leave the circuit solved in `dss`. Return the commands run, and notes on what was not."""
    reader, runner = ScriptReader(), _Runner(dss)
    for command in reader.commands(path):
        runner.run(command)
    # A master file often leaves the limit on iterations to the script that calls it.
    solve = [("", "solve"), ("maxiterations", str(_ITERATIONS))]
    runner.run(Command(solve, path.name, path.parent))
    if not dss.Solution.Converged():
        voltages = zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusVMag(), strict=True)
        loose = next((node.partition(".")[0] for node, volts in voltages if math.isnan(volts)), "")
        hint = f" It finds no voltage at bus '{loose}': is that joined to anything?" * bool(loose)
        raise InputError(f"{path.name}: the power flow does not converge in OpenDSS itself.{hint}")
    notes = list(dict.fromkeys(reader.remarks))[:5]
    if runner.modes:
        notes.append(
            f"The script solves in mode {', '.join(sorted(runner.modes))}. This is its snapshot, "
            "in which no load shape applies."
        )
    if runner.skipped:
        notes.append(f"Not run: {', '.join(sorted(runner.skipped))}.")
    return runner.sent, notes


class _Runner:
    def __init__(self, dss: Any) -> None:
        self.skipped: set[str] = set()
        self.sent: list[str] = []
        self.modes: set[str] = set()
        self._dss, self._probe = dss, dss.NewContext()
        self._probe.Text.Command("new circuit.probe")
        executive = self._probe.Executive
        self._verbs = [executive.Command(i + 1).lower() for i in range(executive.NumCommands())]
        self._options = [executive.Option(i + 1).lower() for i in range(executive.NumOptions())]
        self._classes = {name.lower() for name in self._probe.Basic.Classes()}
        self._properties: dict[str, list[str]] = {}
        self._where = ""
        self._folder: Path | None = None
        self._active_lost_by = ""

    def run(self, command: Command) -> None:
        self._where = command.where
        (name, value), rest = command.arguments[0], command.arguments[1:]
        try:
            if command.folder != self._folder:  # lets the engine find the data files
                self._folder = command.folder
                self._send("cd", [("", str(command.folder.resolve()))])
            if name:  # the short form of an edit: class.element.property=value
                element, _, prop = name.rpartition(".")
                self._activate(element)
                self._continue([(prop, value), *rest])
            else:
                self._command(_in_full(value, self._verbs) or value, rest)
        except self._dss.DSSException as error:
            said = " ".join(str(error).split())
            raise InputError(f"{self._where}: OpenDSS says: {said}") from error

    def _command(self, verb: str, arguments: list[Argument]) -> None:
        verb = _STANDS_FOR.get(verb, verb)
        if verb in _DEFINING and arguments:
            self._define(verb, arguments[0][1], arguments[1:])
        elif verb in _CONTINUING:
            self._continue(arguments)
        elif verb in ("set", "solve"):
            self._set(verb, list(self._named(arguments, self._options)))
        elif verb in _RUN:
            self._send(verb, arguments)
            self._active_lost_by = "" if verb == "select" else self._active_lost_by
        elif verb in _REFUSED:
            raise InputError(f"{self._where}: '{verb}' {_REFUSED[verb]}. Remove the command.")
        elif verb in self._verbs:
            self._skip(verb, arguments[0][1] if arguments else "")
        else:
            raise InputError(f"{self._where}: '{verb[:40]}' is not an OpenDSS command.")

    def _skip(self, verb: str, subject: str) -> None:
        self.skipped.add(verb)
        if verb not in _KEEP_ACTIVE and not (
            verb == "export" and _in_full(subject, _PLAIN_EXPORTS)
        ):
            self._active_lost_by = verb
        if verb in ("?", "dump") and "." in subject and "*" not in subject:
            with suppress(self._dss.DSSException):  # a question about nothing does no harm
                self._activate(subject.rpartition(".")[0] if verb == "?" else subject)

    def _set(self, verb: str, options: list[Argument]) -> None:
        for name, value in options:
            if name in ("object", "element"):
                self._active_lost_by = ""
            elif name == "mode" and not value.lower().startswith("s"):
                self.modes.add(value.lower())
            elif name not in (*_RUN_OPTIONS, "mode", "datapath"):
                self.skipped.add(f"set {name}")
        self._send(verb, [pair for pair in options if pair[0] in _RUN_OPTIONS])

    def _activate(self, element: str) -> None:
        if element:
            self._set("set", [("object", element)])

    def _define(self, verb: str, element: str, arguments: list[Argument]) -> None:
        kind, _, name = element.partition(".")
        kind = "vsource" if kind.lower() == "circuit" else kind.lower()
        if kind not in self._classes or not name:
            raise InputError(
                f"{self._where}: '{element[:40]}' is not of a class that OpenDSS knows. "
                "Write the class and the name, as in Load.house."
            )
        self._send(verb, [("", element), *self._safe(kind, arguments)])
        self._active_lost_by = ""

    def _continue(self, arguments: list[Argument]) -> None:
        if self._active_lost_by:
            raise InputError(
                f"{self._where}: this edits the active element, which '{self._active_lost_by}' "
                "may change and is not run here. Name the element, as in 'Edit Load.house kW=5'."
            )
        kind = self._dss.ActiveClass.ActiveClassName().lower()
        self._send("more", list(self._safe(kind, arguments)))

    def _safe(self, kind: str, arguments: list[Argument]) -> Iterator[Argument]:
        """The properties that neither load code nor write a file."""
        for prop, value in self._named(arguments, self._properties_of(kind)):
            if prop in _LOADS_CODE:
                raise InputError(
                    f"{self._where}: {prop} of a {kind} loads a library, and code is never "
                    "loaded from a feeder. Remove it and use one of OpenDSS's own models."
                )
            saves = prop == "action" and kind in _SAVING_CLASSES and value[:1].lower() != "n"
            if saves or prop == "debugtrace":
                self.skipped.add(f"{kind} {prop}")
            elif prop in DEFAULT_AMPS and re.fullmatch(
                rf" *{DEFAULT_AMPS[prop]:g}(\.0*)? *", value
            ):
                # The last digit tells a written rating from the default, wherever it is copied to.
                yield prop, repr(DEFAULT_AMPS[prop] + 1e-9)
            else:
                yield prop, value

    def _properties_of(self, kind: str) -> list[str]:
        if kind not in self._properties:
            with suppress(self._dss.DSSException):  # a control objects to having no target
                self._probe.Text.Command(f"new {kind}.probe")
            self._probe.Basic.SetActiveClass(kind)
            self._probe.ActiveClass.Name("probe")
            self._properties[kind] = [p.lower() for p in self._probe.Element.AllPropertyNames()]
        return self._properties[kind]

    def _named(self, arguments: list[Argument], names: list[str]) -> Iterator[Argument]:
        """Name every argument. One without a name takes the name after its predecessor's."""
        position = -1
        for name, value in arguments:
            full = _in_full(name, names) if name else "".join(names[position + 1 : position + 2])
            if not full:
                unknown = (name or value)[:40]
                raise InputError(f"{self._where}: OpenDSS has no property for '{unknown}'.")
            position = names.index(full)
            yield full, value

    def _send(self, verb: str, arguments: list[Argument]) -> None:
        words = [(f"{name}=" if name else "") + quoted(v, self._where) for name, v in arguments]
        self._dss.Text.Command(command := " ".join([verb, *words]))
        self.sent.append(command)


def _in_full(word: str, names: Sequence[str]) -> str:
    """The name that `word` abbreviates, or nothing."""
    word = word.lower()
    return word if word in names else next((n for n in names if word and n.startswith(word)), "")
