"""Teaches numba the attributes and the methods of a ``State``.

A mirror begins with the address of its class's table of methods, and then has the attributes, each
in whole words. Those of a base class come first, so its code can serve every subclass.
"""

import functools
import inspect
import typing
from typing import Any, NamedTuple

from numba import types
from numba.core import cgutils
from numba.core.errors import TypingError
from numba.core.typing import Signature
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    lower_builtin,
    lower_cast,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
)

from .entries import ENTRIES
from .linking import ADDRESS, FunctionType, Link, call_through
from .signatures import State, StateType, numba_type, signatures

WORD = 8  # bytes
NUMBERS = types.float64, types.int64, types.boolean
_ARRAY_HEADER = 5  # words of a numba array before its shape and its strides


class Attribute(NamedTuple):
    kind: Any
    place: int  # in words


def words(kind: Any) -> int:
    if isinstance(kind, types.Array):
        return int(_ARRAY_HEADER + 2 * kind.ndim)
    if isinstance(kind, types.BaseTuple):
        return sum(map(words, kind))
    return 2 if kind == ENTRIES else 1


def _lineage(owner: type) -> list[type]:
    lineage = [base for base in reversed(owner.__mro__) if issubclass(base, State)]
    if not all(map(issubclass, lineage[1:], lineage)):
        raise TypeError(f"{owner.__name__} may have only one base that is a State")
    return lineage


@functools.cache
def attributes(owner: type) -> dict[str, Attribute]:
    """Return those that the class annotates, with a type that compiled code can hold."""
    found: dict[str, Attribute] = {}
    place = 1
    for base in _lineage(owner):
        hints = typing.get_type_hints(base, include_extras=True)
        for name in inspect.get_annotations(base):
            if (kind := numba_type(hints[name])) is not None and name not in found:
                found[name] = Attribute(kind, place)
                place += words(kind)
    return found


@functools.cache
def methods(owner: type) -> dict[str, Link]:
    """Return the first declaration of each compiled method, in the order of the table."""
    found: dict[str, Link] = {}
    for base in _lineage(owner):
        for name, value in vars(base).items():
            if isinstance(link := getattr(value, "link", None), Link):
                found.setdefault(name, link)
    return found


class _MethodType(FunctionType):
    """A bound method. Its value is the mirror, whose table says which code to call."""

    def __init__(self, link: Link, slot: int) -> None:
        super().__init__(link)
        self.name = f"method {link.name}"
        self.slot = slot

    def get_call_signatures(self) -> tuple[tuple[Signature, ...], bool]:
        unbound = signatures(self.link.function)
        return tuple(signature.as_method().replace(recvr=self) for signature in unbound), False

    def get_impl_key(self, signature: Signature) -> Any:
        return _MethodType


register_model(_MethodType)(models.OpaqueModel)


@lower_builtin(_MethodType, types.VarArg(types.Any))
def _call_method(context: Any, builder: Any, signature: Signature, values: Any) -> Any:
    table = builder.load(builder.bitcast(values[0], ADDRESS.as_pointer().as_pointer().as_pointer()))
    cell = builder.load(builder.gep(table, [cgutils.intp_t(signature.args[0].slot)]))
    return call_through(context, builder, cell, signature, values)


@infer_getattr
class _Attributes(AttributeTemplate):
    key = StateType

    def generic_resolve(self, state: StateType, name: str) -> Any:
        if name in attributes(state.owner):
            return attributes(state.owner)[name].kind
        if name in (known := methods(state.owner)):
            return _MethodType(known[name], list(known).index(name))
        raise TypingError(f"{state} has no annotated attribute or compiled method {name!r}")


def _pointer(context: Any, builder: Any, mirror: Any, kind: Any, place: int) -> Any:
    address = builder.gep(mirror, [cgutils.intp_t(WORD * place)])
    return builder.bitcast(address, context.get_data_type(kind).as_pointer())


@lower_getattr_generic(StateType)
def _get(context: Any, builder: Any, state: StateType, mirror: Any, name: str) -> Any:
    if name not in attributes(state.owner):
        return mirror
    kind, place = attributes(state.owner)[name]
    if not isinstance(kind, types.Optional):
        return context.unpack_value(builder, kind, _pointer(context, builder, mirror, kind, place))
    optional = context.make_helper(builder, kind)
    optional.data = builder.load(_pointer(context, builder, mirror, kind.type, place))
    optional.valid = cgutils.is_not_null(builder, optional.data)
    return optional._getvalue()


@lower_setattr_generic(StateType)
def _set(context: Any, builder: Any, signature: Signature, values: Any, name: str) -> None:
    state, given = signature.args
    kind, place = attributes(state.owner)[name]
    if kind not in NUMBERS:
        raise TypingError(f"compiled code can assign only numbers, and {state}.{name} is {kind}")
    value = context.cast(builder, values[1], given, kind)
    context.pack_value(builder, kind, value, _pointer(context, builder, values[0], kind, place))


@lower_cast(StateType, StateType)
def _as_base(context: Any, builder: Any, state: Any, base: Any, mirror: Any) -> Any:
    return mirror
