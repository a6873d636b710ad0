"""Compiles a function on first use, for the types that its annotations give."""

import gc
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, ClassVar

import numba
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.core.typing import Signature

from .cache import Cache
from .linking import FunctionType, Link
from .signatures import fitted

Compiled = Callable[..., Any]

# Never nnan or ninf: bounds are infinite, and NaN has to reach the residual.
_ORDERED = frozenset({"contract", "nsz"})
REORDERED = _ORDERED | {"reassoc"}
_NOTICE = "fastvi is compiling kernels for its cache. `fastvi compile` does them all at once."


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


@contextmanager
def _collection_paused() -> Iterator[None]:
    """numba makes so many objects that the collector would search the whole heap many times."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _announce() -> None:
    """Explain the wait to a person at a terminal. Worker processes would all say the same."""
    with suppress(AttributeError, OSError, ValueError):  # there is no stream, or it is closed
        if sys.stderr.isatty() and multiprocessing.parent_process() is None:
            print(_NOTICE, file=sys.stderr, flush=True)


class Dispatcher(CPUDispatcher):
    """A compiled function. It runs without the GIL, and is cached on disk where that is possible.

    Compiled code calls it through its ``link``. A call from Python with types that the annotations
    do not allow still works, but no compilation ahead of time can foresee it.
    """

    instances: ClassVar[list["Dispatcher"]] = []
    unforeseen: ClassVar[list[str]] = []  # the calls with such types
    seconds = 0.0  # that this process has spent compiling and loading
    _has_compiled = False  # in this process

    def __init__(self, function: Compiled, *, is_linked: bool = False, **options: Any) -> None:
        shared = {"nopython": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
        super().__init__(function, targetoptions=shared | options)
        self.name = f"{function.__module__}.{function.__qualname__}"
        self.link = Link(self) if is_linked else None
        self._cache = Cache(function)
        self._aliases: set[tuple[Any, ...]] = set()
        Dispatcher.instances.append(self)

    def __reduce__(self) -> str:
        """Pickle it by name, as a function is."""
        return str(self.py_func.__qualname__)

    @property
    def _numba_type_(self) -> Any:
        return FunctionType(self.link) if self.link else super()._numba_type_

    def is_cached(self, signature: Any) -> bool:
        """Say whether any process has compiled today's source for this signature."""
        return self._cache.has(signature, self.targetctx)

    def compile(self, wanted: Any) -> Any:
        """Compile or load the code for a signature, or for the types of a call's arguments."""
        signature = wanted if isinstance(wanted, Signature) else fitted(self.py_func, wanted)
        if not isinstance(signature, Signature):
            Dispatcher.unforeseen.append(f"{self.name}{signature}")
        began = time.perf_counter()
        with global_compiler_lock, _ctrl_c_deferred(), _collection_paused():
            if not (Dispatcher._has_compiled or self.is_cached(signature)):
                Dispatcher._has_compiled = True
                _announce()
            entry_point = super().compile(signature)
            if not isinstance(wanted, Signature):
                self._add_alias(tuple(wanted), entry_point)
        Dispatcher.seconds += time.perf_counter() - began
        return entry_point

    def _add_alias(self, arguments: tuple[Any, ...], entry_point: Any) -> None:
        """Send later calls with these types to this code. A second alias would be ambiguous."""
        if arguments not in self.overloads and arguments not in self._aliases:
            self._aliases.add(arguments)
            self._insert([kind._code for kind in arguments], entry_point, False)


def jit(function: Compiled, *, reorder: bool = False) -> Compiled:
    """Compile a loop on first use. Python and other compiled code can both call it."""
    if numba.config.DISABLE_JIT:
        return function
    return Dispatcher(function, is_linked=True, fastmath=set(REORDERED if reorder else _ORDERED))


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
