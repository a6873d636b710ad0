"""Keeps BLAS on one thread where more gain little.

Its threads spin, so on a busy machine a small factorisation can take tens of times longer.
"""

import threading
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

_SIZES = range(101, 2001)  # BLAS stays serial below these, and its threads pay above them


@cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


class _OneThread:
    """The limit is global, so the last solve to leave lifts it."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit = _libraries().limit(limits=1)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


_one_thread, _unchanged = _OneThread(), nullcontext()


def threads_for(unknowns: int) -> AbstractContextManager[None]:
    return _one_thread if unknowns in _SIZES else _unchanged
