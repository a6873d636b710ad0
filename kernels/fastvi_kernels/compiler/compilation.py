"""Compiles a function on first use, for the types that its annotations give."""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numba
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from .cache import Cache
from .linking import FunctionType, Link
from .signatures import fitted

Compiled = Callable[..., Any]

# Never nnan or ninf: bounds are infinite, and NaN has to reach the residual.
_ORDERED = frozenset({"contract", "nsz"})
_REORDERED = _ORDERED | {"reassoc"}


@contextmanager
def _ctrl_c_deferred() -> Iterator[None]:
    """LLVM calls back into Python, where a KeyboardInterrupt would be lost or corrupt the code."""
    handler, frames = signal.getsignal(signal.SIGINT), list[Any]()
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, lambda _, frame: frames.append(frame))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if frames:
            handler(signal.SIGINT, frames[0])


class Dispatcher(CPUDispatcher):
    """It runs without the GIL, and is cached on disk where a folder is writable.

    Compiled code calls it through its ``link``.
    """

    seconds = 0.0  # that this process has spent compiling and loading

    def __init__(self, function: Compiled, **options: Any) -> None:
        shared = {"nopython": True, "error_model": "numpy", "no_cfunc_wrapper": True}
        super().__init__(function, targetoptions={"nogil": True, **shared, **options})
        self.link: Link | None = None
        with suppress(RuntimeError, OSError):  # no folder, or no source file
            self._cache = Cache(function)

    @property
    def _numba_type_(self) -> Any:
        return FunctionType(self.link) if self.link else super()._numba_type_

    @property
    def is_cached(self) -> bool:
        return isinstance(self._cache, Cache) and self._cache.has_code()

    def compile(self, arguments: Any) -> Any:
        """One compilation serves both a scalar and an array as ``Entries``."""
        signature = fitted(self.py_func, arguments)
        began = time.perf_counter()
        with _ctrl_c_deferred():
            entry_point = super().compile(signature)
            if isinstance(arguments, tuple) and arguments not in self.overloads:
                self._insert([kind._code for kind in arguments], entry_point, False)
        Dispatcher.seconds += time.perf_counter() - began
        return entry_point


def jit(function: Compiled, *, reorder: bool = False) -> Compiled:
    """Compile a loop on first use. Python and other compiled code can both call it."""
    if numba.config.DISABLE_JIT:
        return function
    flags = set(_REORDERED if reorder else _ORDERED)
    dispatcher = Dispatcher(function, fastmath=flags)
    dispatcher.link = Link(function, lambda: dispatcher)
    return dispatcher


def reordered(function: Compiled) -> Compiled:
    """``jit``, with sums that may be reordered, and so vectorise."""
    return jit(function, reorder=True)


if hasattr(os, "register_at_fork"):
    # A child forked while another thread compiles would wait for that thread for ever.
    os.register_at_fork(
        before=global_compiler_lock.acquire,
        after_in_parent=global_compiler_lock.release,
        after_in_child=global_compiler_lock.release,
    )
