"""Safeguarded Anderson acceleration around the step of any method."""

from contextlib import suppress

import numpy as np
from fastvi_kernels import anderson, norms
from fastvi_kernels.scalars import Entries

from .._driver.result import Breakdown
from .._linalg.entries import compact, spread
from .base import Method

MEMORY = 10
_LONG = 200  # steps, after which twice the memory pays
_LARGE = 30_000  # entries, from which the history is kept in single precision
_LENGTH = 1.5  # of the fixed correction, until the method shows that it is too long
_RIDGE = 1e-10
_FLOOR = 1e-12  # of ‖f‖²; bounds the extrapolation where f has stopped changing
_ALLOWED_GROWTH = 1.5


class Anderson:
    """Replaces a method's correction.

    The correction of fixed length is a fixed map ``w -> g``. Each new iterate is the combination of
    recent ``g`` whose ``g - w`` is least in the norm of G. If that makes the gap grow, the plain
    step is taken instead and the memory is cleared.
    """

    def __init__(self, method: Method, steps: int) -> None:
        """``steps`` have been taken before."""
        self._method, size = method, len(method.w)
        method.steady = True
        self._w, self._last_f, self._last_g = np.zeros((3, size))
        self._weight: Entries = 1.0
        self._length, self._revision = _LENGTH, -1
        self._steps = min(steps, _LONG - 1)
        self._allocate(MEMORY)

    def _allocate(self, memory: int) -> None:
        """Changes are rounded relative to their own size, so that limits no accuracy."""
        size, self._memory = len(self._w), memory
        width, kind = min(size, anderson.CHUNK), np.float32 if size >= _LARGE else np.float64
        chunks = -(-size // width)
        self._f_changes, self._g_changes = np.empty((2, chunks, memory, width), kind)
        self._products = np.empty((chunks, 2, memory))
        self._gram, self._factor = np.empty((2, memory, memory))
        self._coefficients = np.empty(memory)
        self._count = -1  # of changes stored; -1 until there is a last f and g

    def advance(self) -> None:
        """Correct the method's iterate, and predict again."""
        method, self._steps = self._method, self._steps + 1
        if self._steps == _LONG:
            self._allocate(2 * MEMORY)
        if method.length and self._length > 1.9 * method.length:  # past 2 it may move away
            self._length, self._count = 1.5 * method.length, -1
        if method.revision != self._revision:
            self._reweigh()
        self._w[:] = method.w
        method.correct(self._length)
        allowed = _ALLOWED_GROWTH * method.gap
        if self._extrapolate():
            with suppress(Breakdown):  # a wild point may overflow
                method.predict()
                if method.gap <= allowed:
                    return
            method.w[:], self._count = self._last_g, -1
        method.predict()

    def _reweigh(self) -> None:
        method = self._method
        self._revision, self._count = method.revision, -1
        primal, dual = method.metric()
        if method.model.m or isinstance(primal, np.ndarray):
            G = np.concatenate([spread(primal, method.model.n), spread(dual, method.model.m)])
            self._weight = compact(np.sqrt(G / G[0]))

    def _extrapolate(self) -> bool:
        method, w = self._method, self._method.w
        slot, used = max(self._count, 0) % self._memory, min(self._count + 1, self._memory)
        histories = self._f_changes, self._g_changes
        last = self._last_f, self._last_g
        anderson.record(self._products, *histories, slot, used, self._w, w, self._weight, *last)
        self._count += 1
        if not used:
            return False
        floor = _FLOOR * norms.inner(self._last_f, 1.0, self._last_f)
        workspace = self._gram, self._factor, self._products
        if not anderson.fit(self._coefficients, *workspace, slot, used, _RIDGE, floor):
            self._count = 0
            return False
        anderson.extrapolate(self._g_changes, self._coefficients, used, w)
        method.restore()
        return True
