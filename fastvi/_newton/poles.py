"""Bounds at which an entry of F is infinite, as ``log(x)`` is at zero."""

import numpy as np
from fastvi_kernels.norms import largest
from fastvi_kernels.scalars import Vector

from .._problem.layout import Layout

_KEPT = 0.01  # of its distance from a pole: what a variable keeps after one step
_SIMPLEX_FLOOR = 1e-10  # of the total. The test takes less for zero, and solves would lose it.
_ROUNDING = 1e-14  # of the size of a set
_FINEST = 1e-6  # of x: the least size from which a difference can still be taken


class Poles:
    """Learns them from the trial points of a search, and keeps later points off them.

    Halving the whole step instead would let a variable fall by one bit a step.
    """

    def __init__(self, domain: Layout) -> None:
        self._domain = domain
        box = domain.without_sums
        self._lower, self._upper = box.lower, box.upper
        self._first_distance = np.zeros(domain.size)  # the furthest from which a step has met one
        self._is_pole = np.zeros(domain.size, bool)
        self._has_any = False

    def learn(self, x: Vector, trial: Vector, F_at_trial: Vector) -> bool:
        """Return whether the step from ``x`` shows a new one.

        A step onto a pole is often just too long. It counts once halving has brought the variable
        most of the way there, and the steps still lead on.
        """
        if largest(F_at_trial) < np.inf:
            return False
        is_met = ~np.isfinite(F_at_trial) & ((trial <= self._lower) | (trial >= self._upper))
        distance = is_met * np.abs(trial - x)
        np.maximum(self._first_distance, distance, out=self._first_distance)
        found = is_met & (distance < _KEPT * self._first_distance) & ~self._is_pole
        self._is_pole |= found
        self._has_any = bool(self._is_pole.any())
        return bool(found.any())

    def avoided(self, x: Vector, target: Vector) -> Vector:
        """Return a point of the domain: the target, less the moves from ``x`` onto a pole.

        The target must be within the bounds.
        """
        if self._domain.is_box and not self._has_any:
            return target
        if not self._domain.is_box:  # a projection leaves rounding where it means zero
            is_rounding = np.abs(target) < np.minimum(
                _ROUNDING * self._domain.extents(x), _KEPT * x
            )
            target = np.where(is_rounding, 0.0, target)
        if self._has_any:
            floor = np.minimum(_SIMPLEX_FLOOR * self._domain.extents(x), x - self._lower)
            low = self._lower + np.maximum(_KEPT * (x - self._lower), floor)
            high = self._upper - _KEPT * (self._upper - x)
            inside = np.fmin(np.fmax(target, low), high)  # an infinite bound gave NaN
            target = np.where(self._is_pole, inside, target)
        return self._domain.moved(target, 0.0)

    def sizes(self, x: Vector, usual: Vector) -> Vector:
        """Near a pole, F changes over the distance to it."""
        if not self._has_any:
            return usual
        distance = np.maximum(np.minimum(x - self._lower, self._upper - x), _FINEST * np.abs(x))
        return np.where(self._is_pole & (distance > 0.0), np.minimum(distance, usual), usual)
