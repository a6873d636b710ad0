"""Mirrors a state's attributes for compiled code, and afterwards copies changed numbers back.

Arrays are shared, never copied. Each value's type is checked, since compiled code trusts it. The
loops use Python's C interface, with an integer for each object, and so they hold the GIL.

They share a ``pool`` of Python objects: the ``layouts`` by class; the ``known`` mirrors by
state; a ``queue`` with a state, its layout and its mirror in turn; a list of all that must be
``kept`` alive until the call ends; and ``numpy.ndarray`` and ``None``, to compare with.
"""

from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, register_jitable

from .classes import WORD
from .compilation import Compiled, Dispatcher
from .layouts import (
    ARRAY,
    AXES,
    BOOL,
    CLASS,
    FLOAT,
    HEADER,
    INT,
    ITEM,
    KIND,
    LAYOUTS,
    METHODS,
    NAME,
    NUMBER_OR_VECTOR,
    OPTIONAL,
    PLACE,
    ROWS,
    STATE,
    STATES,
    WHOLE,
    WIDTH,
    WORDS,
)
from .signatures import signatures

# Words in the structures of CPython and NumPy, and in numba's array.
_BODY = object.__basicsize__ // WORD
_TYPE, _DATA, _NDIM, _DTYPE, _FLAGS = _BODY - 1, _BODY, _BODY + 1, _BODY + 5, _BODY + 6
_CONTIGUOUS_AND_ALIGNED = 0x101
_COUNT, _ITEM_SIZE, _ITEMS, _LENGTH, _STRIDE = range(2, 7)

# The words before a mirror. They chain all mirrors in a queue, and in a hash table by their owners.
_PREFIX = 4
_OWNER, _LAYOUT, _NEXT, _NEXT_IN_BUCKET = range(-_PREFIX, 0)
_BUCKETS = _LAST = 127  # after the buckets comes the end of the queue
_ALIGNMENT = 16  # bytes, of Python's objects


def _python(name: str, count: int, result: Any = types.intp) -> Any:
    return types.ExternalFunction(name, result(*[types.intp] * count))


_get_attribute = _python("PyObject_GetAttr", 2)
_set_attribute = _python("PyObject_SetAttr", 3, types.intc)
_get_item = _python("PyObject_GetItem", 2)
_item_at = _python("PySequence_GetItem", 2)
_length = _python("PySequence_Size", 1)
_append = _python("PyList_Append", 2, types.intc)
_new_bytes = _python("PyBytes_FromStringAndSize", 2)
_contents = _python("PyBytes_AsString", 1)
_is_subclass = _python("PyType_IsSubtype", 2, types.intc)
_is_true = _python("PyObject_IsTrue", 1, types.intc)
_to_float = _python("PyFloat_AsDouble", 1, types.float64)
_to_int = _python("PyLong_AsLongLong", 1)
_new_float = types.ExternalFunction("PyFloat_FromDouble", types.intp(types.float64))
_new_int = _python("PyLong_FromLongLong", 1)
_new_bool = _python("PyBool_FromLong", 1)
_release = _python("Py_DecRef", 1, types.void)
_error = _python("PyErr_Occurred", 0)
_describe_array = _python("numba_adapt_ndarray", 2, types.intc)


@intrinsic
def _memory(_: Any, address: Any) -> Any:
    """View an address as words."""
    pointer = types.CPointer(types.int64)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], cgutils.intp_t.as_pointer())

    return pointer(types.intp), generate


@register_jitable
def _keep(kept: int, value: int) -> int:
    """Hand a new reference over to a list, so that the value outlasts the compiled call."""
    if value:
        _append(kept, value)
        _release(value)
    return value


@register_jitable
def _zeros(kept: int, count: int) -> int:
    address = _contents(_keep(kept, _new_bytes(0, WORD * count)))
    for i in range(count):
        _memory(address)[i] = 0
    return int(address)


@register_jitable
def _mirror_of(state: int, required: int, pool: Any) -> int:
    """Find or make a state's mirror, and queue a new one to be filled. Zero if it can have none."""
    layouts, table, kept, _, _ = pool
    if not (state and _is_subclass(_memory(state)[_TYPE], required)):
        return 0
    buckets, bucket = _memory(table), state // _ALIGNMENT % _BUCKETS
    mirror = buckets[bucket]
    while mirror:
        if _memory(mirror)[_OWNER] == state:
            return int(mirror)
        mirror = _memory(mirror)[_NEXT_IN_BUCKET]

    found = _keep(kept, _get_item(layouts, _memory(state)[_TYPE]))
    layout = _to_int(found) if found else 0
    if not layout:
        return 0
    size = 2 * _memory(layout)[WORDS]  # the second half remembers the numbers as they were
    mirror = _zeros(kept, _PREFIX + size) + WORD * _PREFIX
    words = _memory(mirror)
    words[0] = _memory(layout)[METHODS]
    words[_OWNER] = state
    words[_LAYOUT] = layout
    words[_NEXT_IN_BUCKET] = buckets[bucket]
    if buckets[_LAST]:
        _memory(buckets[_LAST])[_NEXT] = mirror
    buckets[bucket] = buckets[_LAST] = mirror
    return int(mirror)


@register_jitable
def _fill(place: int, value: int, row: Any, pool: Any) -> bool:
    """Write one value at its place in a mirror, if it has the type that its row asks for."""
    _, _, kept, ndarray, none = pool
    kind, out, header = row[KIND], _memory(place), _memory(value)
    if kind in (ARRAY, NUMBER_OR_VECTOR) and header[_TYPE] == ndarray:
        is_plain = header[_FLAGS] & _CONTIGUOUS_AND_ALIGNED == _CONTIGUOUS_AND_ALIGNED
        has_entries = _memory(header[_DTYPE])[_TYPE] == row[CLASS]
        if not (is_plain and has_entries and np.int32(header[_NDIM]) == row[AXES]):
            return False
        if kind == NUMBER_OR_VECTOR:
            out[1] = header[_DATA]
        return kind == NUMBER_OR_VECTOR or not _describe_array(value, place)
    if kind in (FLOAT, NUMBER_OR_VECTOR):
        out[0] = np.float64(_to_float(value)).view(np.int64)
    elif kind == INT:
        out[0] = _to_int(value)
    elif kind == BOOL:
        out[0] = _is_true(value)
    elif kind == STATES:
        count = max(_length(value), 0)
        out[_COUNT] = out[_LENGTH] = count
        out[_ITEM_SIZE] = out[_STRIDE] = WORD
        out[_ITEMS] = items = _zeros(kept, count)
        for i in range(count):
            _memory(items)[i] = _mirror_of(_keep(kept, _item_at(value, i)), row[CLASS], pool)
            if not _memory(items)[i]:
                return False
    elif kind == STATE or (kind == OPTIONAL and value != none):
        out[0] = _mirror_of(value, row[CLASS], pool)
        return bool(out[0])
    return bool(kind != ARRAY and not _error())


def _holding_the_gil(function: Compiled) -> Any:
    return function if numba.config.DISABLE_JIT else Dispatcher(function, nogil=False)


@intrinsic
def _raise_pending(_: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        with cgutils.if_unlikely(builder, context.get_python_api(builder).c_api_error()):
            context.call_conv.return_exc(builder)
        return context.get_dummy_value()

    return types.none(), generate


@_holding_the_gil
def copy_in(state: int, layouts: int, kept: int, ndarray: int, none: int) -> int:
    """Mirror a state and all that it refers to. Return the address, or zero if that fails."""
    pool = layouts, _zeros(kept, _BUCKETS + 1), kept, ndarray, none
    root = mirror = _mirror_of(state, _memory(state)[_TYPE], pool)
    while root and mirror:
        owner, layout = _memory(mirror)[_OWNER], _memory(mirror)[_LAYOUT]
        size = _memory(layout)[WORDS]
        for k in range(_memory(layout)[ROWS]):
            row = _memory(layout + WORD * (HEADER + k * WIDTH))
            value = _keep(kept, _get_attribute(owner, row[NAME]))
            if value and row[ITEM] != WHOLE:
                value = _keep(kept, _item_at(value, row[ITEM]))
            if not (value and _fill(mirror + WORD * row[PLACE], value, row, pool)):
                root = 0
                break
            _memory(mirror)[size + row[PLACE]] = _memory(mirror)[row[PLACE]]
        mirror = _memory(mirror)[_NEXT]
    _raise_pending()
    return root


@_holding_the_gil
def copy_out(root: int) -> None:
    """Assign the numbers that have changed in the queued mirrors to their states."""
    address = root
    while address:
        mirror = _memory(address)
        owner, layout, address = mirror[_OWNER], mirror[_LAYOUT], mirror[_NEXT]
        size = _memory(layout)[WORDS]
        for k in range(_memory(layout)[ROWS]):
            row = _memory(layout + WORD * (HEADER + k * WIDTH))
            word = mirror[row[PLACE]]
            if word == mirror[size + row[PLACE]]:
                continue
            if row[KIND] == FLOAT:
                value = _new_float(np.int64(word).view(np.float64))
            else:
                value = _new_bool(word) if row[KIND] == BOOL else _new_int(word)
            _set_attribute(owner, row[NAME], value)
            _release(value)
            _raise_pending()


_NDARRAY, _NONE = id(np.ndarray), id(None)


def load_copiers() -> None:
    """Compile both loops first. Ctrl-C while ``copy_out`` compiled would lose a call's numbers."""
    for loop in (copy_in, copy_out):
        loop.compile(signatures(loop.py_func)[0])


def call_on_mirror(code: Compiled, state: Any, arguments: tuple[Any, ...]) -> Any:
    """Run compiled code on a state. Return ``NotImplemented`` if a part of it needs Python."""
    kept: list[Any] = []
    mirror = copy_in(id(state), id(LAYOUTS), id(kept), _NDARRAY, _NONE)
    if not mirror:
        return NotImplemented
    try:
        return code(mirror, *arguments)
    finally:
        copy_out(mirror)
