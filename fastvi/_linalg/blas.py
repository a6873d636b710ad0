"""Limits OpenBLAS to one thread where more threads gain little.

Its threads wait by spinning, so on a busy machine they can slow a small factorisation tens of
times.
"""

import os
import threading
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

MOST_SERIAL = 100  # unknowns of a factorisation for which BLAS starts no threads
_LIMITED_SIZES = range(MOST_SERIAL + 1, 2001)  # on larger matrices its threads are worthwhile


@cache
def _libraries() -> Any:
    """Find the BLAS libraries whose thread count is one setting for the whole process.

    Other libraries have a setting for each thread, and are left alone.
    """
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(threading_layer="pthreads").select(internal_api="openblas")


@cache
def _no_libraries() -> Any:
    """Return an empty selection of libraries, whose ``limit`` has nothing to read or restore."""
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
    """A context manager that limits BLAS to one thread.

    The limit holds for the whole process, so it is lifted only when the last solve leaves.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders: list[int] = []  # the thread of each open ``with`` block
        self._saved_counts: list[int] = []
        if hasattr(os, "register_at_fork"):
            lock = self._lock
            os.register_at_fork(
                before=lock.acquire, after_in_parent=lock.release, after_in_child=self._in_child
            )

    def __enter__(self) -> None:
        with self._lock:
            if not self._holders:
                self._saved_counts = _threads()
                _set_threads([1] * len(self._saved_counts))
            self._holders.append(threading.get_ident())

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holders.remove(threading.get_ident())
            self._lift_if_unheld()

    def _lift_if_unheld(self) -> None:
        """Restore the thread counts after the last holder, unless other code has changed them."""
        if self._saved_counts and not self._holders:
            pairs = zip(self._saved_counts, _threads(), strict=True)
            self._saved_counts = []
            _set_threads([saved if now == 1 else now for saved, now in pairs])

    def _in_child(self) -> None:
        """After a fork, forget the other threads, since only the one that forked lives on."""
        self._holders = [holder for holder in self._holders if holder == threading.get_ident()]
        self._lift_if_unheld()
        self._lock.release()


one_thread = _OneThread()
_unchanged = nullcontext()


def threads_for(unknowns: int) -> AbstractContextManager[None]:
    """Return a context that limits BLAS to one thread, if that suits a matrix of this size."""
    return one_thread if unknowns in _LIMITED_SIZES else _unchanged
