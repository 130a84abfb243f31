"""Follow the statements of a MATPOWER case file. One that is not listed here is refused."""

from dataclasses import dataclass

import numpy as np

from grid.feeders.matlab.expressions import Expressions, Matrix, NotUnderstoodError, scalar
from grid.feeders.matlab.tokens import tokens
from lyapunov_qkd.errors import InputError


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


# MATPOWER's names for columns, in the order in which its functions return them.
_INDEX_FUNCTIONS = {
    "idx_bus": _numbered("PQ PV REF NONE")
    | _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN")
    | _numbered("LAM_P LAM_Q MU_VMAX MU_VMIN", 14),
    "idx_brch": _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "idx_gen": _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL") | _numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
}
_SEPARATORS = (";", ",", "\n")
_BLOCK_OPENERS = ("if", "for", "parfor", "while", "switch", "try")
_BLOCK_ENDS = ("end", "endif", "endfor", "endwhile", "endswitch", "end_try_catch")
_FIRST_VERSION_OUTPUTS = ("baseMVA", "bus", "gen", "branch")


@dataclass(frozen=True)
class CaseFile:
    """The case's numeric fields by name, and the statements that changed a table once written."""

    fields: dict[str, Matrix]
    changes: tuple[str, ...]


def read_case_file(text: str, name: str) -> CaseFile:
    """What MATLAB would return for `text`, which errors call `name`."""
    reader = _Statements(text)
    try:
        with np.errstate(all="ignore"):
            return reader.read()
    except (NotUnderstoodError, RecursionError) as error:
        line = reader.next.line
        cause = error if isinstance(error, NotUnderstoodError) else "it is nested too deeply"
        raise InputError(
            f"{name}, line {line}: cannot read '{reader.quote(line)}': {cause}. Only tables, "
            "arithmetic on them and 'if' are understood, and code is never run. If MATPOWER can "
            "load the case, save the result with savecase."
        ) from None


class _Statements(Expressions):
    def __init__(self, text: str) -> None:
        super().__init__(list(tokens(text)))
        self._lines = text.split("\n")
        self._changes: list[tuple[str, int]] = []
        self._returned = False
        for columns in _INDEX_FUNCTIONS.values():
            self.variables |= {name: scalar(number) for name, number in columns.items()}

    def quote(self, line: int) -> str:
        words = self._lines[min(line, len(self._lines)) - 1].partition("%")[0].split()
        return " ".join(words).rstrip(";")[:80]

    def read(self) -> CaseFile:
        while self.accept(*_SEPARATORS):
            pass
        outputs = self._header() if self.accept("function") else ["mpc"]
        self._block(until=("", "end", "endfunction", "function"))
        if not self._returned:
            self.accept("end", "endfunction")
            while self.accept(*_SEPARATORS):
                pass
            if self.next.text:  # a further function could stand in for one that is known here
                raise self.unexpected()
        if len(outputs) == 1:
            prefix = f"{outputs[0]}."
            field_of = {n: n.removeprefix(prefix) for n in self.variables if n.startswith(prefix)}
        else:
            field_of = dict(zip(outputs, _FIRST_VERSION_OUTPUTS, strict=False))
        lines = [n for name, n in self._changes if field_of.get(name) in _FIRST_VERSION_OUTPUTS]
        return CaseFile(
            {field: self.variables[n] for n, field in field_of.items() if n in self.variables},
            tuple(self.quote(line) for line in dict.fromkeys(lines)),
        )

    def _header(self) -> list[str]:
        outputs = self._names() if self.accept("[") else [self._name()]
        self.expect("=")
        while self.next.text not in ("(", "", *_SEPARATORS):  # a case is called by its file's name
            self.take()
        if self.accept("("):
            self._names(closer=")")
        return outputs

    def _name(self) -> str:
        if self.next.kind != "name":
            raise self.unexpected()
        return self.take().text

    def _names(self, closer: str = "]") -> list[str]:
        names = []
        while not self.accept(closer):
            names.append("~" if self.accept("~") else self._name())
            self.accept(",")
        return names

    def _block(self, until: tuple[str, ...]) -> None:
        while not self._returned and self.next.text not in until:
            if self.accept(*_SEPARATORS, "define_constants", "clc"):
                continue
            if self.accept("return"):
                self._returned = True
            elif self.accept("if"):
                self._choose()
            elif self.accept("disp", "fprintf"):
                self._pass_over_message()
            elif self.accept("["):
                self._name_columns()
            else:
                self._assign()
            if not self._returned and self.next.text not in (*_SEPARATORS, *until):
                raise self.unexpected()

    def _choose(self) -> None:
        chosen, keyword = False, "if"
        while keyword not in _BLOCK_ENDS and not self._returned:
            if not chosen and (keyword == "else" or self._condition()):
                chosen = True
                self._block(until=("else", "elseif", *_BLOCK_ENDS))
            else:
                self._pass_over()
            keyword = "" if self._returned else self.take().text

    def _condition(self) -> bool:
        value = self.expression()
        return bool(value.size and value.all())

    def _pass_over(self) -> None:
        """Go to the end of a branch that is not taken. In a subscript, `end` closes no block."""
        blocks = brackets = 0
        while blocks or brackets or self.next.text not in ("else", "elseif", *_BLOCK_ENDS):
            word = self.take().text
            brackets += (word in ("(", "[", "{")) - (word in (")", "]", "}"))
            if not brackets:
                blocks += (word in _BLOCK_OPENERS) - (word in _BLOCK_ENDS)

    def _pass_over_message(self) -> None:
        self.expect("(")
        while not self.accept(")"):
            if not self._pass_over_labels():
                self.expression()
            self.accept(",")

    def _name_columns(self) -> None:
        names = self._names()
        self.expect("=")
        if self.next.text not in _INDEX_FUNCTIONS:
            raise self.unexpected()
        numbers = _INDEX_FUNCTIONS[self.take().text].values()
        self.variables |= {name: scalar(n) for name, n in zip(names, numbers, strict=False)}
        if self.accept("("):
            self.expect(")")

    def _assign(self) -> None:
        if self.next.text in _BLOCK_OPENERS:
            raise self.unexpected()
        line, name = self.next.line, self._name()
        if name in self.variables:
            self._changes.append((name, line))
        if self.next.text == "(":
            self._assign_part(name)
            return
        if not self.accept("="):
            raise NotUnderstoodError("it is not an assignment")
        value = None if self._pass_over_labels() else self.expression()
        for replaced in [n for n in self.variables if n == name or n.startswith(f"{name}.")]:
            del self.variables[replaced]
        if value is not None:
            self.variables[name] = value

    def _pass_over_labels(self) -> bool:
        """Text, a list of texts and an empty struct hold no number."""
        if self.accept("struct"):
            if self.accept("("):
                self.expect(")")
        elif self.accept("{"):
            while not self.accept("}"):
                if self.next.kind not in ("text", "number") and self.next.text not in _SEPARATORS:
                    raise self.unexpected()
                self.take()
        elif self.next.kind == "text":
            self.take()
        else:
            return False
        return True

    def _assign_part(self, name: str) -> None:
        table = self.variable(name).astype(float)
        rows, columns = self.subscripts(table, spare_rows=1)
        self.expect("=")
        if len(table) in rows:  # as in mpc.bus(end + 1, :) = [...]
            table = np.pad(table, ((0, 1), (0, 0)))
        value, shape = self.expression(), np.broadcast_shapes(rows.shape, columns.shape)
        if value.size == 0 and rows.shape[1] == 1 and columns.shape == (1, table.shape[1]):
            table = np.delete(table, rows.ravel(), axis=0)
        elif value.size == 1:
            table[rows, columns] = value
        elif [n for n in value.shape if n != 1] == [n for n in shape if n != 1]:
            table[rows, columns] = value.reshape(shape)
        else:
            raise NotUnderstoodError("the sizes on both sides of '=' do not agree")
        self.variables[name] = table
