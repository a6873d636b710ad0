"""Decides whether a launch may use threads. Results are the same either way."""

import multiprocessing
import os
import threading
import time
from collections.abc import Callable

import numba

_WINDOW = 0.01  # seconds of threaded work behind each verdict on the machine
_LEAST_CORES = 1.25  # threads must get this many cores' worth of time to be worth launching
_SHORTEST_REST, _LONGEST_REST = 0.05, 1.0


def _pool_started() -> bool:
    try:
        numba.threading_layer()
    except ValueError:
        return False
    return True


def _start_pool() -> None:
    """Load the thread pool with waits that sleep: a spinning wait stalls on a busy machine."""
    if "OMP_WAIT_POLICY" in os.environ:
        numba.get_num_threads()
        return
    os.environ["OMP_WAIT_POLICY"] = "passive"  # read once, when OpenMP loads
    try:
        numba.get_num_threads()
    finally:
        del os.environ["OMP_WAIT_POLICY"]


class Gate:
    """Lets one launch through at a time, and none while other processes hold the cores."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        # GNU OpenMP kills a forked child that uses the pool of its parent.
        self._usable = multiprocessing.parent_process() is None or not _pool_started()
        self._wall = self._cpu = self._rest_until = 0.0
        self._rest = _SHORTEST_REST

    def after_fork(self) -> None:
        self._lock = threading.Lock()
        self._usable = not _pool_started()

    def run(self, threaded: Callable[..., None], *args: object) -> bool:
        """Call ``threaded(*args)`` if threads are safe and likely to pay; say whether it ran."""
        if not self._usable or time.perf_counter() < self._rest_until:
            return False
        if not self._lock.acquire(blocking=False):
            return False
        try:
            if not self._pool_ready():
                return False
            known = len(getattr(threaded, "overloads", ()))
            wall, cpu = time.perf_counter(), time.process_time()
            threaded(*args)
            if known == len(getattr(threaded, "overloads", ())):  # compiling is serial
                self._record(time.perf_counter() - wall, time.process_time() - cpu)
            return True
        finally:
            self._lock.release()

    @staticmethod
    def _pool_ready() -> bool:
        if not _pool_started():
            _start_pool()
        # The workqueue layer aborts if any other Python thread launches at the same moment.
        if numba.threading_layer() == "workqueue" and threading.active_count() > 1:
            return False
        return bool(numba.get_num_threads() > 1)

    def _record(self, wall: float, cpu: float) -> None:
        self._wall += wall
        self._cpu += cpu
        if self._wall < _WINDOW:
            return
        if self._cpu < _LEAST_CORES * self._wall:
            self._rest_until = time.perf_counter() + self._rest
            self._rest = min(2 * self._rest, _LONGEST_REST)
        else:
            self._rest = _SHORTEST_REST
        self._wall = self._cpu = 0.0


gate = Gate()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=gate.after_fork)
