"""Safeguarded Anderson acceleration around the step of any method."""

from typing import Annotated

import numpy as np
from fastvi_kernels import anderson, metrics, norms
from fastvi_kernels.compiler.states import jitable
from fastvi_kernels.scalars import Table, Vector

from .base import Method
from .iteration import Iteration

LONG_RUN = 200  # steps, after which twice the memory is worthwhile
_MEMORY = 10
_LARGE = 30_000  # entries, from which the history is kept in single precision
_LENGTH = 1.5  # of the fixed correction, until the method shows that it is too long
_LONGEST = 1.9  # of the method's own length; past 2 a correction may move away
_RIDGE = 1e-10
_FLOOR = 1e-12  # of ‖f‖²; bounds the extrapolation where f has stopped changing
_ALLOWED_GROWTH = 1.5
_NO_HISTORY = -1  # as a count: not even a last f and g


class Anderson(Iteration):
    """The correction of fixed length is a fixed map ``w -> g``.

    Each new iterate is the combination of recent ``g`` whose ``f = g - w`` is least in the norm of
    G. If that makes the step grow, the plain step is taken instead and the memory is cleared.
    """

    _w: Vector
    _last_f: Vector
    _last_g: Vector
    _weights: Vector
    _f_changes: Annotated[Vector, 3]
    _g_changes: Annotated[Vector, 3]
    _products: Annotated[Vector, 3]
    _gram: Table
    _factor: Table
    _coefficients: Vector
    _count: int  # of the changes that are stored
    _length: float
    _revision: int

    def __init__(self, method: Method, steps: int, epoch_end: float, work: int) -> None:
        super().__init__(method, steps, epoch_end, work)
        method.steady = True
        self._w, self._last_f, self._last_g, self._weights = np.zeros((4, len(method.w)))
        self._length = _LENGTH
        self._revision = -1
        self.is_long = False
        self._allocate(_MEMORY)

    def lengthen(self) -> None:
        """Begin again with twice the memory."""
        self.is_long = True
        self._allocate(2 * _MEMORY)

    def _allocate(self, memory: int) -> None:
        """Changes are rounded relative to their own size, so that limits no accuracy."""
        size = len(self._w)
        width = min(size, anderson.CHUNK)
        chunks = -(-size // width)
        kind = np.float32 if size >= _LARGE else np.float64
        self._f_changes = np.empty((chunks, memory, width), kind)
        self._g_changes = np.empty((chunks, memory, width), kind)
        self._products = np.empty((chunks, 2, memory))
        self._gram = np.empty((memory, memory))
        self._factor = np.empty((memory, memory))
        self._coefficients = np.empty(memory)
        self._count = _NO_HISTORY
        self.work = max(self.work, self._f_changes.size)

    @jitable
    def _step(self) -> bool:
        method = self.method
        if method.length and self._length > _LONGEST * method.length:
            self._length = _LENGTH * method.length
            self._count = _NO_HISTORY
        if method.revision != self._revision:
            self._revision = method.revision
            self._count = _NO_HISTORY
            method.write_metric(self._weights)
            metrics.take_relative_roots(self._weights)

        metrics.assign(self._w, method.w)
        method.correct(self._length)
        allowed = _ALLOWED_GROWTH * method.step_norm
        if self._extrapolate():
            if method.predict() and method.step_norm <= allowed:  # a wild point may overflow
                return True
            metrics.assign(method.w, self._last_g)
            self._count = _NO_HISTORY
        return method.predict()

    @jitable
    def _extrapolate(self) -> bool:
        g, f, memory = self.method.w, self._last_f, len(self._coefficients)
        slot = max(self._count, 0) % memory
        used = min(self._count + 1, memory)
        products, f_changes, g_changes = self._products, self._f_changes, self._g_changes
        anderson.record(
            products, f_changes, g_changes, slot, used, self._w, g, self._weights, f, self._last_g
        )
        self._count += 1
        if not used:
            return False
        floor = _FLOOR * norms.inner(f, 1.0, f)
        gram, factor = self._gram, self._factor
        if not anderson.fit(self._coefficients, gram, factor, products, slot, used, _RIDGE, floor):
            self._count = 0
            return False
        anderson.extrapolate(g_changes, self._coefficients, used, g)
        self.method.restore()
        return True
