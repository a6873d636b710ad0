"""Reads numba's types from annotations, so that every signature is known before any call."""

import functools
import inspect
import typing
from collections.abc import Callable
from types import NoneType, UnionType
from typing import Annotated, Any, get_args, get_origin

import numba
import numpy as np
from numba import types
from numba.core.typing import Signature
from numba.extending import NativeValue, models, register_model, unbox

from .entries import ENTRIES, is_entries

MOST_SIGNATURES = 2  # of one function
_SCALARS = {float: types.float64, int: types.int64, bool: types.boolean, NoneType: types.none}


class State:
    """A plain Python object that compiled code can use too. The module ``states`` says how."""

    __slots__ = ()


class StateType(types.Type):
    """In compiled code a state is the address of a mirror of its attributes."""

    def __init__(self, owner: type) -> None:
        self.owner = owner
        super().__init__(f"{owner.__module__}.{owner.__qualname__}")

    def can_convert_to(self, context: Any, other: Any) -> Any:
        is_base = isinstance(other, StateType) and issubclass(self.owner, other.owner)
        return numba.core.typeconv.Conversion.safe if is_base else None


register_model(StateType)(models.OpaqueModel)


@unbox(StateType)
def _from_address(kind: Any, address: Any, c: Any) -> Any:
    return NativeValue(c.pyapi.long_as_voidptr(address))


def numba_type(hint: Any, choice: int = 0) -> Any:
    """Return None for an annotation that compiled code cannot hold.

    An array has one axis, unless it is ``Annotated`` with another number. Where it allows two types
    of entry, ``choice`` picks one.
    """
    origin, parts = get_origin(hint), get_args(hint)
    if hint is None or (origin is None and hint in _SCALARS):
        return _SCALARS[hint or NoneType]
    if origin is Annotated:
        return numba_type(parts[0], choice).copy(ndim=parts[1])
    if origin is np.ndarray:
        (entry,) = get_args(parts[1])
        entries = get_args(entry) or (entry,)
        return numba.from_dtype(np.dtype(entries[choice % len(entries)]))[::1]
    if origin is None:
        return StateType(hint) if isinstance(hint, type) and issubclass(hint, State) else None

    kinds = [numba_type(part, choice) for part in parts if part is not ...]
    if any(kind is None for kind in kinds):
        return None
    if origin in (UnionType, typing.Union):
        if kinds == [types.float64, types.float64[::1]]:
            return ENTRIES
        is_optional = isinstance(kinds[0], StateType) and kinds[1:] == [types.none]
        return types.Optional(kinds[0]) if is_optional else None
    if origin is list or (origin is tuple and ... in parts):
        return kinds[0][::1] if isinstance(kinds[0], StateType) else None
    return types.Tuple(kinds) if origin is tuple else None


@functools.cache
def _hints(function: Callable[..., Any]) -> list[Any]:
    """Return the annotation of each parameter, and then that of the result."""
    hints = typing.get_type_hints(function, include_extras=True)
    hints["self"] = getattr(function, "owner", None)
    return [hints.get(name, Any) for name in (*inspect.signature(function).parameters, "return")]


@functools.cache
def signatures(function: Callable[..., Any]) -> tuple[Signature, ...]:
    """Return one, or two if an array allows two types of entry, or none if a type is unknown."""
    found: list[Signature] = []
    for choice in range(MOST_SIGNATURES):
        *arguments, result = kinds = [numba_type(hint, choice) for hint in _hints(function)]
        if all(kind is not None for kind in kinds):
            found.append(result(*arguments).replace(pysig=inspect.signature(function)))
    return tuple(found[:1] if found[:1] == found[1:] else found)


def fitted(function: Callable[..., Any], given: tuple[Any, ...]) -> Signature | tuple[Any, ...]:
    """Return the annotated signature that takes these types of argument, or else the types."""
    wanted = (numba_type(hint) for hint in _hints(function))
    widened = tuple(map(_widened, given, wanted))
    return next((known for known in signatures(function) if known.args == widened), widened)


def _widened(given: Any, wanted: Any) -> Any:
    """Return the wanted type if a value from Python converts to it, and otherwise the given one."""
    if wanted == ENTRIES:
        converts = is_entries(given)
    elif wanted == types.float64:
        converts = isinstance(given, types.Integer | types.Float)
    else:
        converts = wanted == types.int64 and isinstance(given, types.Integer)
    return wanted if converts else given
