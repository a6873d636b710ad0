"""Describes each class of state in a table of integers, which the loops of ``mirrors`` follow."""

import ctypes
import inspect
from collections.abc import Iterator
from typing import Any

import numpy as np
from numba import types
from numba.np.numpy_support import as_dtype

from .classes import NUMBERS, attributes, methods, words
from .entries import ENTRIES
from .linking import Link
from .signatures import State, StateType, signatures

# A layout begins with the address of its methods, the size of a mirror and a count of rows.
METHODS, WORDS, ROWS, HEADER = range(4)
# Then comes a row for each attribute, or for each item of one that is a tuple.
NAME, ITEM, KIND, PLACE, CLASS, AXES, WIDTH = range(7)
WHOLE = -1  # the ITEM of an attribute that is no tuple
# The values of KIND. The first three are in the order of NUMBERS.
FLOAT, INT, BOOL, NUMBER_OR_VECTOR, ARRAY, STATE, OPTIONAL, STATES = range(8)


class _Layouts(dict[type, int]):
    """The address of each class's layout, or zero if Python overrides a compiled method."""

    def __init__(self) -> None:
        self._kept: list[Any] = []  # the arrays behind the addresses

    def __missing__(self, owner: type) -> int:
        self[owner] = self._layout(owner) if _is_compilable(owner) else 0
        return self[owner]

    def _layout(self, owner: type) -> int:
        cells = (inspect.getattr_static(owner, name).link.cells for name in methods(owner))
        table = np.array([*map(ctypes.addressof, cells)], np.int64)
        size = 1 + sum(words(kind) for kind, _ in attributes(owner).values())
        rows = list(_rows(owner))
        layout = np.concatenate([[table.ctypes.data, size, len(rows)], *rows])
        self._kept += table, layout
        return int(layout.ctypes.data)


LAYOUTS = _Layouts()


def needs_python(state: State) -> bool:
    """Say whether a state, or any that it refers to, overrides a compiled method in Python."""
    pending: list[Any] = [state]
    seen = {id(state)}
    while pending:
        own = pending.pop()
        owner: type = type(own)
        if not LAYOUTS[owner]:
            return True
        for name in attributes(owner):
            value = getattr(own, name, None)
            for part in value if isinstance(value, list | tuple) else [value]:
                if isinstance(part, State) and id(part) not in seen:
                    seen.add(id(part))
                    pending.append(part)
    return False


def _is_compilable(owner: type) -> bool:
    for name, declared in methods(owner).items():
        if not (link := getattr(inspect.getattr_static(owner, name), "link", None)):
            return False
        if _types_of(link) != _types_of(declared):
            raise TypeError(f"{link.name} must have the annotations of {declared.name}")
    return True


def _types_of(method: Link) -> list[Any]:
    return [(known.return_type, known.args[1:]) for known in signatures(method.function)]


def _rows(owner: type) -> Iterator[tuple[int, ...]]:
    for name, (kind, place) in attributes(owner).items():
        items = enumerate(kind) if isinstance(kind, types.BaseTuple) else [(WHOLE, kind)]
        for item, part in items:
            code, required, axes = _description(part)
            yield id(name), item, code, place, id(required), axes
            place += words(part)


def _description(kind: Any) -> tuple[int, type | None, int]:
    """Return the code of a type, the class that a value or its entries need, and its axes."""
    if kind in NUMBERS:
        return NUMBERS.index(kind), None, 0
    if kind == ENTRIES:
        return NUMBER_OR_VECTOR, np.dtypes.Float64DType, 1
    if isinstance(kind, StateType):
        return STATE, kind.owner, 0
    if isinstance(kind, types.Optional):
        return OPTIONAL, kind.type.owner, 0
    if isinstance(kind.dtype, StateType):
        return STATES, kind.dtype.owner, 1
    return ARRAY, type(as_dtype(kind.dtype)), kind.ndim
