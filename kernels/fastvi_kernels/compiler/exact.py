"""Functions that the interpreter can stand in for, to the last bit, until they are compiled.

They round every operation as IEEE 754 does, and so as Python does.
"""

import functools
import time
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.extending import register_jitable

from . import states
from .compilation import REORDERED, Compiled, Dispatcher
from .signatures import signatures

# Inlined in compiled code, where it must allocate nothing. Python calls it as it is written.
exact_helper: Callable[[Compiled], Compiled] = register_jitable(
    error_model="numpy", fastmath=False, _nrt=False, forceinline=True
)


def borrowing(function: Compiled, *, reorder: bool = False) -> Compiled:
    """``jit``, for a function that allocates nothing, and so need not count references."""
    if numba.config.DISABLE_JIT:
        return function
    return Dispatcher(function, is_linked=True, fastmath=reorder and set(REORDERED), _nrt=False)


def borrowing_reordered(function: Compiled) -> Compiled:
    """``borrowing``, with sums that vectorise. The interpreter cannot stand in for it."""
    return borrowing(function, reorder=True)


class _Patience:
    """Says whether one function should still be interpreted, and interprets it."""

    _interpreted = 0.0  # seconds, in all such functions together

    def __init__(self, dispatcher: Dispatcher) -> None:
        self._dispatcher = dispatcher
        self._was_cached: bool | None = None

    def has_run_out(self) -> bool:
        if self._was_cached is None:
            self._was_cached = self._dispatcher.is_cached(signatures(self._dispatcher.py_func)[0])
        is_compiled = bool(self._dispatcher.overloads) or self._was_cached
        return is_compiled or _Patience._interpreted >= states.PATIENCE

    def interpret(self, arguments: tuple[Any, ...]) -> Any:
        before = _Patience._interpreted  # so that a call within a call counts once
        began = time.perf_counter() - Dispatcher.seconds
        with np.errstate(all="ignore"):
            result = self._dispatcher.py_func(*arguments)
        _Patience._interpreted = before + time.perf_counter() - Dispatcher.seconds - began
        return result


def patient(dispatcher: Any) -> Compiled:
    """Interpret calls from Python until the code is in the cache, or they have taken too long."""
    if numba.config.DISABLE_JIT:
        return np.errstate(all="ignore")(dispatcher)
    patience = _Patience(dispatcher)
    is_compiled = False

    @functools.wraps(dispatcher.py_func)
    def call(*arguments: Any) -> Any:
        nonlocal is_compiled
        is_compiled = is_compiled or patience.has_run_out()
        return dispatcher(*arguments) if is_compiled else patience.interpret(arguments)

    vars(call).update(link=dispatcher.link, _numba_type_=dispatcher._numba_type_)
    return call
