"""Attributes of a Python object, readable from compiled code through one pointer.

A `Struct` lays numbers and array addresses out in 64-bit words. A `PointerType` tells numba which
attribute sits in which word and whether it may be written. So `slot.queue[c]` or
`self.tokens[c]` is the same source in Python and compiled, a call passes one machine word, and
the compiled code does not depend on any array's size.
"""

import hashlib
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import extending, from_dtype, types
from numba.core import cgutils, ir as numba_ir, rewrites
from numba.core.errors import TypingError
from numba.core.typing.templates import AttributeTemplate

from lyapunov_qkd.jit import PART_OPTIONS, require_compiler

_WORD = ir.IntType(64)
# Numba's disk cache is keyed by type name and cannot see that this file has changed.
_LAYOUT_CODE = hashlib.sha256(Path(__file__).read_bytes()).hexdigest()
_methods: dict[str, Mapping[str, Any]] = {}
_method_names: set[str] = set()


class Member(NamedTuple):
    """A number (`ndim` 0) or an array, whose address is followed by its shape."""

    name: str
    word: int
    dtype: str
    ndim: int
    writable: bool = True
    read_flag: int | None = None  # a word that compiled code sets to 1 when it reads the member
    fixed: bool | None = None  # a value that is part of the type


@cache
def _member(name: str, word: int, dtype: Any, ndim: int, writable: bool) -> Member:
    """Every run makes the same members, and NumPy works out the name of a dtype slowly."""
    of_number = {"b": "bool", "f": "float64"}.get(dtype.kind, "int64")
    return Member(name, word, dtype.name if ndim else of_number, ndim, writable)


class Struct:
    """Named members, as in C. It holds numbers, and points to arrays that Python shares."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self.members: dict[str, Member] = {}
        self.arrays: dict[str, Any] = {}
        words: list[int] = []
        for name, value in values.items():
            array = np.asarray(value, order="C")
            writable = not array.ndim or array.flags.writeable
            self.members[name] = _member(name, len(words), array.dtype, array.ndim, writable)
            if array.ndim:
                self.arrays[name] = array
            words += (array.ctypes.data, *array.shape) if array.ndim else (0,)
        self.words = np.array([*words, 0], np.int64)
        self._reals = self.words.view(np.float64)
        self.address: int = self.words.ctypes.data
        for name in values.keys() - self.arrays.keys():
            self[name] = values[name]

    def alias(self, name: str, target: str) -> None:
        """Make the array `name` another name for the member `target`, a number or an array."""
        member = self.members[target]
        words = self._reals if member.dtype == "float64" else self.words
        array = self.arrays[target] if member.ndim else words[member.word : member.word + 1]
        assert (array.shape, array.dtype) == (self[name].shape, self[name].dtype)
        self.arrays[name], self.words[self.members[name].word] = array, array.ctypes.data

    def fix(self, name: str) -> None:
        """Compile code for this value of a boolean member alone."""
        self.members[name] = self.members[name]._replace(fixed=self[name], writable=False)

    def __getitem__(self, name: str) -> Any:
        if name in self.arrays:
            return self.arrays[name]
        member = self.members[name]
        if member.dtype == "float64":
            return self._reals.item(member.word)
        value = self.words.item(member.word)
        return bool(value) if member.dtype == "bool" else value

    def __setitem__(self, name: str, value: float) -> None:
        member = self.members[name]
        (self._reals if member.dtype == "float64" else self.words)[member.word] = value


@cache
def _digest(*identity: str | Member) -> str:
    return hashlib.sha256(repr((_LAYOUT_CODE, *identity)).encode()).hexdigest()[:16]


class PointerType(types.Type):  # type: ignore[misc]
    """The numba type of a pointer to a struct. `code` identifies all that its methods reach."""

    def __init__(self, label: str, members: Iterable[Member], code: str = "") -> None:
        self.members = {member.name: member for member in members}
        super().__init__(f"{label}_{_digest(code, *self.members.values())}")

    def attach(self, methods: Mapping[str, Any]) -> None:
        """Make compiled functions callable as methods of the struct."""
        _methods[self.name] = methods
        for name in methods.keys() - _method_names:
            _method_names.add(name)
            extending.overload_method(PointerType, name, jit_options=PART_OPTIONS)(
                _method_lookup(name)
            )


class Pointer:
    """A struct as an argument of a compiled function."""

    def __init__(self, struct: Struct, pointer_type: PointerType) -> None:
        require_compiler()
        self.struct, self.address, self._numba_type_ = struct, struct.address, pointer_type


def _method_lookup(name: str) -> Callable[..., Any]:
    def lookup(pointer: Any, *args: Any) -> Any:
        method = _methods.get(pointer.name, {}).get(name)
        if method is None:
            return None

        def call(pointer: Any, *args: Any) -> Any:
            return method(pointer, *args)

        return call

    return lookup


def _type_of(member: Member) -> Any:
    element = from_dtype(np.dtype(member.dtype))
    if not member.ndim:
        return element
    return types.Array(element, member.ndim, "C", readonly=not member.writable)


@extending.register_model(PointerType)
class _PointerModel(extending.models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, pointer_type: PointerType) -> None:
        super().__init__(manager, pointer_type, _WORD.as_pointer())


@extending.infer_getattr
class _PointerAttributes(AttributeTemplate):  # type: ignore[misc]
    key = PointerType

    def generic_resolve(self, pointer_type: PointerType, name: str) -> Any:
        return _type_of(pointer_type.members[name]) if name in pointer_type.members else None


@rewrites.register_rewrite("before-inference")
class _FixedMembers(rewrites.Rewrite):  # type: ignore[misc]
    """Puts an argument's fixed members in as constants, so that numba prunes the dead branches."""

    def __init__(self, state: Any) -> None:
        names = state.func_ir.arg_names
        self.fixed = {
            (name, member.name): member.fixed
            for name, kind in zip(names, state.args or (), strict=False)
            if isinstance(kind, PointerType) and len(state.func_ir._definitions[name]) == 1
            for member in kind.members.values()
            if member.fixed is not None
        }

    def match(self, function_ir: Any, block: Any, *_: Any) -> bool:
        self.block = block
        self.reads = [
            (step, self.fixed[key])
            for step in (block.find_insts(numba_ir.Assign) if self.fixed else ())
            if getattr(step.value, "op", None) == "getattr"
            and (key := (step.value.value.name, step.value.attr)) in self.fixed
        ]
        return bool(self.reads)

    def apply(self) -> Any:
        for step, value in self.reads:
            step.value = numba_ir.Const(value, step.loc)
        return self.block


@extending.unbox(PointerType)  # type: ignore[untyped-decorator]
def _unbox(pointer_type: PointerType, boxed: Any, c: Any) -> Any:
    address = c.pyapi.object_getattr_string(boxed, "address")
    pointer = c.builder.bitcast(c.pyapi.long_as_voidptr(address), _WORD.as_pointer())
    c.pyapi.decref(address)
    return extending.NativeValue(pointer)


def _word(builder: Any, pointer: Any, index: int) -> Any:
    return builder.gep(pointer, [_WORD(index)], inbounds=True)


def _number_pointer(context: Any, builder: Any, pointer: Any, member: Member) -> Any:
    stored_as = context.get_data_type(_type_of(member))
    return builder.bitcast(_word(builder, pointer, member.word), stored_as.as_pointer())


@extending.lower_getattr_generic(PointerType)  # type: ignore[untyped-decorator]
def _get(context: Any, builder: Any, pointer_type: PointerType, pointer: Any, name: str) -> Any:
    member = pointer_type.members[name]
    member_type = _type_of(member)
    if member.read_flag is not None:
        builder.store(_WORD(1), _word(builder, pointer, member.read_flag))
    if not member.ndim:
        field = _number_pointer(context, builder, pointer, member)
        return context.unpack_value(builder, member_type, field)
    words = [builder.load(_word(builder, pointer, member.word + i)) for i in range(1 + member.ndim)]
    for load in words:  # addresses and shapes never change, so loops may keep them in registers
        load.set_metadata("invariant.load", builder.module.add_metadata([]))
    address, *shape = words
    itemsize = _WORD(np.dtype(member.dtype).itemsize)
    strides = [itemsize]
    for extent in reversed(shape[1:]):
        strides.insert(0, builder.mul(strides[0], extent))
    array = context.make_array(member_type)(context, builder)
    data = builder.inttoptr(address, array.data.type)
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=itemsize, meminfo=None
    )
    return array._getvalue()


@extending.lower_setattr_generic(PointerType)  # type: ignore[untyped-decorator]
def _set(context: Any, builder: Any, signature: Any, args: Any, name: str) -> None:
    member = signature.args[0].members[name]
    if member.ndim or not member.writable:
        raise TypingError(assignment_problem(member))
    field = _number_pointer(context, builder, args[0], member)
    context.pack_value(builder, _type_of(member), args[1], field)


def assignment_problem(member: Member) -> str:
    if member.writable:
        return f"`{member.name}` is an array: set its elements, as in `{member.name}[c] = ...`"
    return f"`{member.name}` is read-only"


def address_of(function: Any, *argument_types: PointerType) -> int:
    """Compile `function` for two pointers, and return what `call_address` takes."""
    function.compile(argument_types)
    result = function.overloads[argument_types]
    if result.signature.return_type != types.none:
        raise TypingError(f"`{function.__name__}` must return nothing; write decisions to the slot")
    return int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))


@extending.intrinsic  # type: ignore[untyped-decorator]
def call_address(typing_context: Any, function: Any, first: Any, second: Any) -> Any:
    """Call compiled code on two structs, all given by address. Its exceptions pass through."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointers = [types.voidptr, types.voidptr]
        function_type = context.call_conv.get_function_type(types.none, pointers)
        callee = builder.inttoptr(args[0], function_type.as_pointer())
        structs = [builder.inttoptr(arg, cgutils.voidptr_t) for arg in args[1:]]
        status, _ = context.call_conv.call_function(builder, callee, types.none, pointers, structs)
        with cgutils.if_unlikely(builder, status.is_error):
            context.call_conv.return_status_propagate(builder, status)
        return context.get_dummy_value()

    return types.none(types.int64, types.int64, types.int64), generate
