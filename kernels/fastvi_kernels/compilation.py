"""Compiles on first use, with a disk cache that can be neither stale nor in the way."""

import functools
import hashlib
import os
import pickle
import re
import secrets
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock
from numba.core.serialize import dumps

Compiled = Callable[..., Any]

# Never nnan or ninf: bounds are infinite, and NaN has to reach the residual.
_ORDERED = frozenset({"contract", "nsz"})
_REORDERED = _ORDERED | {"reassoc"}


@functools.cache
def _fingerprint(source: Path) -> str:
    """Of a file and of all that it imports from beside it. numba looks at the one file alone."""
    text = source.read_bytes()
    names = re.findall(rb"^from \.(\w+) import", text, re.MULTILINE)
    imported = (_fingerprint(source.with_name(f"{name.decode()}.py")) for name in names)
    return hashlib.sha256(text + " ".join([numba.__version__, *imported]).encode()).hexdigest()[:16]


class _CacheFiles:
    """One checksummed file for each signature, named by the source that it came from.

    numba's own index numbers its files, so after a failed write, or when two processes compile at
    once, it can point at other code.
    """

    def __init__(self, folder: str, function: Compiled, python: str) -> None:
        source = Path(function.__code__.co_filename)
        self._folder, self._stem = Path(folder), f"{source.stem}.{function.__name__}-{python}-"
        self._current = self._stem + _fingerprint(source)

    def _path(self, key: Any) -> Path:
        digest = hashlib.sha256(repr(key).encode()).hexdigest()[:16]
        return self._folder / f"{self._current}-{digest}.nbc"

    def load(self, key: Any) -> Any:
        with suppress(OSError):
            stored = self._path(key).read_bytes()
            if stored[:32] == hashlib.sha256(stored[32:]).digest():
                return pickle.loads(stored[32:])
        return None

    def save(self, key: Any, compiled: Any) -> None:
        for old in self._folder.glob(f"{self._stem}*.nbc"):
            if not old.name.startswith(self._current):
                old.unlink(missing_ok=True)
        partial, content = self._folder / f"{secrets.token_hex(8)}.tmp", dumps(compiled)
        try:
            partial.write_bytes(hashlib.sha256(content).digest() + content)
            partial.replace(self._path(key))
        finally:
            partial.unlink(missing_ok=True)


class _Cache(FunctionCache):
    def __init__(self, function: Compiled) -> None:
        super().__init__(function)
        python = self._impl.filename_base.rpartition(".")[2]
        self._cache_file = _CacheFiles(self.cache_path, function, python)

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):  # a full disk costs only another compilation
            super().save_overload(sig, data)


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


def jit(function: Compiled, *, reorder: bool = False, parallel: bool = False) -> Compiled:
    """Compile on first use, without the GIL, cached on disk where a folder is writable."""
    dispatcher = numba.njit(
        function,
        nogil=True,
        error_model="numpy",
        fastmath=set(_REORDERED if reorder else _ORDERED),
        parallel=parallel,
        no_cfunc_wrapper=True,
    )
    with suppress(RuntimeError, OSError):  # no folder, or no source file
        dispatcher._cache = _Cache(function)
    with suppress(AttributeError):  # NUMBA_DISABLE_JIT leaves a plain function
        dispatcher.compile = _ctrl_c_deferred()(dispatcher.compile)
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
