"""Bounds at which an entry of F is infinite, as ``log(x)`` is at zero."""

import numpy as np
from fastvi_kernels.scalars import Vector
from fastvi_kernels.vectors import largest

from .._problem.layout import Layout

_HITS = 3  # steps onto a pole. One or two are often just too long, and better halved.
_KEPT = 0.01  # of its distance from a pole: what a variable keeps after one step
_SIMPLEX_FLOOR = 1e-10  # of the total. The test takes less for zero, and solves would lose it.
_FINEST = 1e-6  # of x: the least size from which a difference can still be taken


class Poles:
    """Learns them from the trial points of a search, and keeps later points off them.

    Halving the whole step instead would let a variable fall by one bit a step.
    """

    def __init__(self, domain: Layout) -> None:
        self._domain = domain
        box = domain.without_sums
        self._lower, self._upper = box.lower, box.upper
        self._hits = np.zeros(domain.size, np.int32)
        self._is_pole = np.zeros(domain.size, bool)

    def learn(self, x: Vector, Fx: Vector) -> bool:
        """Return whether this value of F shows a new one."""
        if largest(Fx) < np.inf:
            return False
        self._hits += ~np.isfinite(Fx) & ((x <= self._lower) | (x >= self._upper))
        found = (self._hits >= _HITS) & ~self._is_pole
        self._is_pole |= found
        return bool(found.any())

    def avoided(self, x: Vector, target: Vector) -> Vector:
        """Return a point of the domain: the target, less the moves from ``x`` onto a pole."""
        if self._is_pole.any():
            floor = np.minimum(_SIMPLEX_FLOOR * self._domain.extents(x), x - self._lower)
            low = self._lower + np.maximum(_KEPT * (x - self._lower), floor)
            high = self._upper - _KEPT * (self._upper - x)
            inside = np.fmin(np.fmax(target, low), high)  # an infinite bound gave NaN
            target = np.where(self._is_pole, inside, target)
        return self._domain.moved(target, 0.0)

    def sizes(self, x: Vector, usual: Vector) -> Vector:
        """Near a pole, F changes over the distance to it."""
        if not self._is_pole.any():
            return usual
        distance = np.maximum(np.minimum(x - self._lower, self._upper - x), _FINEST * np.abs(x))
        return np.where(self._is_pole & (distance > 0.0), np.minimum(distance, usual), usual)
