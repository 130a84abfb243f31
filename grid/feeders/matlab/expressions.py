"""Work out MATLAB expressions. Every value is a matrix, and a number is one of 1 by 1."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from grid.feeders.matlab.tokens import Token

Matrix = NDArray[Any]

_MAX_CELLS = 20_000_000
_LEVELS: tuple[dict[str, Any], ...] = (  # from the loosest binding to the tightest
    {"||": np.logical_or},
    {"&&": np.logical_and},
    {"|": np.logical_or},
    {"&": np.logical_and},
    {"==": np.equal, "~=": np.not_equal, "!=": np.not_equal}
    | {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal},
    {":": None},
    {"+": np.add, "-": np.subtract},
    {"*": np.multiply, ".*": np.multiply, "/": np.divide, "./": np.divide},
)
_SIGNS: dict[str, Any] = {"-": np.negative, "+": np.positive, "~": np.logical_not}
_ELEMENTWISE = {
    name: getattr(np, name)
    for name in (
        *("sqrt", "abs", "exp", "log", "log10", "sin", "cos", "tan", "asin", "acos", "atan"),
        *("isinf", "isnan"),
    )
}
_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}


class NotUnderstoodError(Exception):
    """What stands at the reader's position is outside the part of MATLAB that is read."""


def scalar(number: float) -> Matrix:
    return np.array([[number]])


class Expressions:
    """Reads tokens from left to right, and looks names up in `variables`."""

    def __init__(self, tokens: list[Token]) -> None:
        self.tokens, self.position = tokens, 0
        self.variables = {name: scalar(value) for name, value in _CONSTANTS.items()}
        self.variables |= {"true": scalar(True), "false": scalar(False)}
        self._in_brackets = False
        self._last_index: int | None = None

    @property
    def next(self) -> Token:
        return self.tokens[self.position]

    def take(self) -> Token:
        if not self.next.text:
            raise NotUnderstoodError("the file ends too soon")
        self.position += 1
        return self.tokens[self.position - 1]

    def accept(self, *texts: str) -> bool:
        found = self.next.text in texts
        self.position += found
        return found

    def expect(self, text: str) -> None:
        if not self.accept(text):
            raise self.unexpected()

    def unexpected(self) -> NotUnderstoodError:
        word = self.next.text.strip()[:30]
        return NotUnderstoodError(f"'{word}' is not understood here" if word else "it is cut short")

    def variable(self, name: str) -> Matrix:
        if name not in self.variables:
            if any(known.startswith(f"{name}.") for known in self.variables):
                raise NotUnderstoodError(f"'{name}' is understood only field by field")
            raise NotUnderstoodError(f"'{name}' is neither defined above nor a known function")
        return self.variables[name]

    def expression(self, level: int = 0) -> Matrix:
        if level == len(_LEVELS):
            return self._signed(self._power)
        left = self.expression(level + 1)
        while self.next.text in _LEVELS[level] and not self._starts_cell():
            symbol = self.take().text
            right = self.expression(level + 1)
            if symbol != ":":
                left = _combined(symbol, _LEVELS[level][symbol], left, right)
            elif self.accept(":"):
                left = _range(left, right, self.expression(level + 1))
            else:
                left = _range(left, scalar(1), right)
        return left

    def subscripts(self, matrix: Matrix, spare_rows: int = 0) -> tuple[Any, ...]:
        """Read `(rows, columns)`, or one subscript that counts down the columns, as an index.

        A whole row may lie up to `spare_rows` past the last.
        """
        self.expect("(")
        start = self.position
        rows = self._subscript(matrix.shape[0])
        if self.accept(","):
            height = len(matrix) + spare_rows * (self.next.text == ":")
            columns = _positions(self._subscript(matrix.shape[1]), matrix.shape[1])
            index = np.ix_(_positions(rows, height), columns)
        else:
            self.position = start  # again, since `end` and `:` now run through the whole matrix
            whole, wanted = self.next.text == ":", self._subscript(matrix.size)
            shape = (-1, 1) if wanted.dtype == bool or whole else wanted.shape
            if 1 in matrix.shape and 1 in shape and matrix.size > 1 and not whole:
                shape = (1, -1) if matrix.shape[0] == 1 else (-1, 1)
            cells = _positions(wanted, matrix.size).reshape(shape, order="F")
            index = cells % max(1, len(matrix)), cells // max(1, len(matrix))
        self.expect(")")
        return index

    def _subscript(self, last: int) -> Matrix:
        if self.accept(":"):
            return np.arange(1, last + 1)[None]
        outer, self._last_index = self._last_index, last
        value = self._within(brackets=False)
        self._last_index = outer
        return value

    def _within(self, brackets: bool) -> Matrix:
        outer, self._in_brackets = self._in_brackets, brackets
        value = self.expression()
        self._in_brackets = outer
        return value

    def _starts_cell(self) -> bool:
        """In brackets, `a -b` and `a (b)` are two cells, but `a - b` and `a(b)` are one."""
        if not (self._in_brackets and self.next.after_space):
            return False
        glued = not self.tokens[self.position + 1].after_space
        return self.next.text == "(" or (self.next.text in ("+", "-") and glued)

    def _signed(self, operand: Callable[[], Matrix]) -> Matrix:
        if self.next.text in _SIGNS:
            return np.asarray(_SIGNS[self.take().text](self._signed(operand).astype(float)))
        return operand()

    def _power(self) -> Matrix:
        value = self._operand()
        while self.next.text in ("^", ".^", "'", ".'"):
            symbol = self.take().text
            if symbol.endswith("'"):
                value = value.T
            else:
                value = _combined(symbol, np.power, value, self._signed(self._operand))
        return value

    def _operand(self) -> Matrix:
        if self.accept("("):
            value = self._within(brackets=False)
            self.expect(")")
            return value
        if self.accept("["):
            return self._matrix()
        if self._last_index is not None and self.accept("end"):
            return scalar(self._last_index)
        if self.next.kind not in ("number", "name"):
            raise self.unexpected()
        token = self.take()
        if token.value is not None:
            return token.value
        called = self.next.text == "(" and not self._starts_cell()
        if called and token.text not in self.variables and token.text in FUNCTIONS:
            return self._call(token.text)
        value = self.variable(token.text)
        return np.asarray(value[self.subscripts(value)]) if called else value

    def _call(self, name: str) -> Matrix:
        self.expect("(")
        arguments = [self._within(brackets=False)]
        while self.accept(","):
            arguments.append(self._within(brackets=False))
        self.expect(")")
        try:
            return np.asarray(FUNCTIONS[name](*(value.astype(float) for value in arguments)))
        except (TypeError, ValueError, KeyError, OverflowError) as error:
            raise NotUnderstoodError(f"{name} is not understood with these arguments") from error

    def _matrix(self) -> Matrix:
        rows: list[Matrix] = []
        while not self.accept("]"):
            cells: list[Matrix] = []
            while self.next.text not in (";", "\n", "]"):
                if cells and not (self.accept(",") or self.next.after_space):
                    raise self.unexpected()
                if self.next.text not in (";", "\n", "]"):
                    cells.append(self._within(brackets=True))
            if (row := _joined(cells, axis=1)).size:
                if rows and row.shape[1] != rows[0].shape[1]:
                    raise NotUnderstoodError(
                        f"this row has {row.shape[1]} numbers, and the first {rows[0].shape[1]}"
                    )
                rows.append(row)
            self.accept(";", "\n")
        return _joined(rows, axis=0)


def _joined(parts: list[Matrix], axis: int) -> Matrix:
    parts = [part for part in parts if part.size]
    if len({part.shape[1 - axis] for part in parts}) > 1:
        raise NotUnderstoodError("the sizes of its parts do not agree")
    _check_size(sum(part.size for part in parts))
    return np.concatenate(parts, axis) if parts else np.empty((0, 0))


def _combined(symbol: str, operation: Any, left: Matrix, right: Matrix) -> Matrix:
    one_left, one_right = left.size == 1, right.size == 1
    by_cell = {"*": one_left or one_right, "/": one_right, "^": one_left and one_right}
    if not by_cell.get(symbol, True):
        raise NotUnderstoodError(f"'{symbol}' between matrices is not understood")
    try:
        _check_size(math.prod(np.broadcast_shapes(left.shape, right.shape)))
    except ValueError as error:
        raise NotUnderstoodError(f"the sizes on both sides of '{symbol}' do not agree") from error
    return np.asarray(operation(left.astype(float), right.astype(float)))


def _range(*ends: Matrix) -> Matrix:
    if not all(end.size == 1 and end.item() % 1 == 0 for end in ends) or not ends[1].item():
        raise NotUnderstoodError("a range needs whole numbers")
    start, step, stop = (int(end.item()) for end in ends)
    _check_size((stop - start) // step)
    return np.arange(start, stop + (1 if step > 0 else -1), step, dtype=float)[None]


def _positions(subscript: Matrix, count: int) -> Matrix:
    wanted = subscript.ravel(order="F")
    wanted = np.flatnonzero(wanted) + 1 if wanted.dtype == bool else wanted
    for outside in wanted[~np.isin(wanted, np.arange(1, count + 1))][:1]:
        raise NotUnderstoodError(f"the subscript {outside:g} is not one of 1 to {count}")
    return np.asarray(wanted.astype(np.int64) - 1)


def _check_size(cells: int) -> None:
    if cells > _MAX_CELLS:
        raise NotUnderstoodError(f"it makes a matrix of more than {_MAX_CELLS:,} numbers")


def _repeated(value: Matrix, *counts: Matrix) -> Matrix:
    shape = [int(count) for part in counts for count in part.ravel()]
    rows, columns = shape * 2 if len(shape) == 1 else shape
    _check_size(value.size * rows * columns)
    return np.tile(value, (rows, columns))


def _size(value: Matrix, axis: Matrix | None = None) -> Matrix:
    if axis is None:
        return np.array([value.shape], float)
    return scalar(dict(enumerate(value.shape, 1))[axis.item()])


def _found(value: Matrix) -> Matrix:
    found = np.flatnonzero(value.T)[None] + 1.0
    return found if value.shape[0] == 1 else found.T


def _by_cell(function: Any) -> Callable[[Matrix], Matrix]:
    return lambda value: np.asarray(function(value))  # numpy would write into a second argument


FUNCTIONS: dict[str, Callable[..., Matrix]] = {
    **{name: _by_cell(function) for name, function in _ELEMENTWISE.items()},
    "zeros": lambda *counts: _repeated(scalar(0.0), *counts),
    "ones": lambda *counts: _repeated(scalar(1.0), *counts),
    "repmat": _repeated,
    "size": _size,
    "find": _found,
}
