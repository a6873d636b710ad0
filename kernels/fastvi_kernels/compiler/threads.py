"""Decides whether a launch may use threads. Results are the same either way."""

import math
import multiprocessing
import os
import threading
import time
from collections.abc import Callable
from typing import TypeVar

import numba
from numba.core.compiler_lock import global_compiler_lock

T = TypeVar("T")
_WINDOW = 0.02  # seconds of threaded work behind each verdict on the machine
_RETIME = 64  # launches of one job between timings of its serial form
# A long spin stalls a busy machine, and none makes every launch wait for a core to wake.
_WAITING = {"OMP_WAIT_POLICY": "passive", "GOMP_SPINCOUNT": "20000"}
_SHORTEST_REST, _LONGEST_REST = 0.02, 1.0


def _pool_started() -> bool:
    try:
        numba.threading_layer()
    except ValueError:
        return False
    return True


def _start_pool() -> None:
    """OpenMP reads its settings once, as it loads. Any that the user has made stand."""
    ours = {} if _WAITING.keys() & os.environ.keys() else _WAITING
    os.environ.update(ours)
    unsettled = multiprocessing.get_start_method(allow_none=True) is None
    try:
        with global_compiler_lock:  # which a fork waits for
            numba.get_num_threads()
    finally:
        if unsettled:  # numba asks for the start method, and asking settles it
            multiprocessing.set_start_method(None, force=True)
        for name in ours:
            del os.environ[name]


class Job:
    """One kernel at one size: how often it has run, and how long its serial form takes."""

    def __init__(self) -> None:
        self.launches, self.serial_seconds = 0, math.inf


class Gate:
    """Lets one threaded launch through at a time, and none for a while after they lose."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        # GNU OpenMP kills a forked child that uses the pool of its parent.
        self._usable = multiprocessing.parent_process() is None or not _pool_started()
        self._spent = self._saved = self._rest_until = 0.0
        self._rest = _SHORTEST_REST

    def after_fork(self) -> None:
        self._lock = threading.Lock()
        self._usable = not _pool_started()

    def run(self, job: Job, threaded: Callable[[], T], serial: Callable[[], T]) -> T:
        """Call one of the two."""
        job.launches += 1
        began = time.perf_counter()
        wanted = began >= self._rest_until and job.launches % _RETIME not in (2, 3)
        if wanted and self._lock.acquire(blocking=False):
            try:
                if self._is_pool_ready() and numba.get_num_threads() > 1:
                    result = threaded()
                    self._record(time.perf_counter() - began, job.serial_seconds)
                    return result
            finally:
                self._lock.release()
        result = serial()
        # Noise only adds time, so the estimate falls at once and rises slowly.
        job.serial_seconds = min(time.perf_counter() - began, 1.2 * job.serial_seconds)
        return result

    def on_one_thread(self, threaded: Callable[[], T], serial: Callable[[], T]) -> T:
        """Run the parallel form without other threads, or the serial one where it is unsafe."""
        if not self._is_pool_ready():
            return serial()
        count = numba.get_num_threads()  # each Python thread has its own
        if count == 1:
            return threaded()
        numba.set_num_threads(1)
        try:
            return threaded()
        finally:
            numba.set_num_threads(count)

    def _is_pool_ready(self) -> bool:
        if not self._usable:
            return False
        if not _pool_started():
            _start_pool()
        # The workqueue layer aborts if any other Python thread launches at the same moment.
        return numba.threading_layer() != "workqueue" or threading.active_count() == 1

    def _record(self, seconds: float, serial_seconds: float) -> None:
        if serial_seconds == math.inf:
            return
        self._spent += seconds
        self._saved += serial_seconds - seconds
        if self._spent < _WINDOW:
            return
        if self._saved < 0.0:
            self._rest_until = time.perf_counter() + self._rest
            self._rest = min(2 * self._rest, _LONGEST_REST)
        else:
            self._rest = max(self._rest / 2, _SHORTEST_REST)
        self._spent = self._saved = 0.0


gate = Gate()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=gate.after_fork)
