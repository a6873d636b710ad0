"""Keeps OpenBLAS on one thread where more gain little.

Its threads spin, so on a busy machine a small factorisation can take tens of times longer.
"""

import os
import threading
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

MOST_SERIAL = 100  # unknowns of a factorisation for which BLAS starts no threads
_SIZES = range(MOST_SERIAL + 1, 2001)  # its threads pay above these


@cache
def _libraries() -> Any:
    """Only those with one setting for the process. Others have one a thread, and are left alone."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(threading_layer="pthreads").select(internal_api="openblas")


@cache
def _no_libraries() -> Any:
    """A ``with`` block on these is quick, since it has no settings to read and restore."""
    return _libraries().select(internal_api=[])


def _set_threads(counts: list[int]) -> None:
    for library, count in zip(_libraries().lib_controllers, counts, strict=True):
        library.set_num_threads(count)
    # threadpoolctl now ignores every other thread, until this one leaves a ``with`` block.
    with _no_libraries().limit(limits=None):
        pass


def _threads() -> list[int]:
    return [library.num_threads for library in _libraries().lib_controllers]


class _OneThread:
    """The limit is global, so the last solve to leave lifts it."""

    def __init__(self) -> None:
        self._lock, self._holders, self._found = threading.Lock(), list[int](), list[int]()
        if hasattr(os, "register_at_fork"):
            lock = self._lock
            os.register_at_fork(
                before=lock.acquire, after_in_parent=lock.release, after_in_child=self._in_child
            )

    def __enter__(self) -> None:
        with self._lock:
            if not self._holders:
                self._found = _threads()
                _set_threads([1] * len(self._found))
            self._holders.append(threading.get_ident())

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holders.remove(threading.get_ident())
            self._lift_if_unheld()

    def _lift_if_unheld(self) -> None:
        """A count that someone else has set meanwhile stands."""
        if self._found and not self._holders:
            pairs, self._found = zip(self._found, _threads(), strict=True), []
            _set_threads([found if now == 1 else now for found, now in pairs])

    def _in_child(self) -> None:
        """Only the thread that forked lives on."""
        self._holders = [holder for holder in self._holders if holder == threading.get_ident()]
        self._lift_if_unheld()
        self._lock.release()


one_thread, _unchanged = _OneThread(), nullcontext()


def threads_for(unknowns: int) -> AbstractContextManager[None]:
    return one_thread if unknowns in _SIZES else _unchanged
