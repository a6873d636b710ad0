"""Flat tails: regions in which an entry of F only tends to zero, as ``exp(-x)`` does.

Far enough out such an entry is exactly zero in floating point, and no test of one point can refuse
it. The way there gives it away.
"""

import numpy as np
from fastvi_kernels.norms import largest
from fastvi_kernels.scalars import Vector

from .._problem.model import Model
from .._problem.stencils import EPSILON
from .result import Status, Verdict

IN_TAIL = Verdict(
    Status.diverged, "They followed a flat tail, where an entry of F only tends to zero."
)
_OUTWARD = 1e-3  # of itself: the growth of a variable that shows a walk
_STEEPEST_FALL = 0.1  # that one step counts for: an entry at a true zero drops many digits at once
_TELLING_FALL = 1e-4  # from which a solve that fails blames a tail
_JUST_BEFORE = 1.0 - 1e-6  # of the way from the start
_BEYOND = 1e-2  # of x: the least by which that way is prolonged
_MOST_TRACED = 4  # entries that are traced back to where they vanished, at 30 values of F each
_MOST_BISECTIONS = 80
_BRACKET = 1e-9  # of x: how closely that place is found
_FURTHER_BACK = 1e3  # brackets. Over that distance a kink grows manyfold, and a tail hardly at all.


class Tails:
    def __init__(self, model: Model, start: Vector, F_at_start: Vector) -> None:
        self._model = model
        self._start = start
        self._at_start = np.abs(F_at_start)
        self._last: tuple[Vector, Vector, Vector] | None = None
        self._fall = np.ones(model.n)
        self.were_seen = False  # enough to explain a failure, if not to stop the steps

    def is_walking_out(self, x: Vector, errors: Vector, relative: Vector) -> bool:
        """Whether an entry has lost all its digits while x grew, and is no nearer to passing.

        ``errors`` are zero for the entries that pass.
        """
        last, self._last = self._last, (np.abs(x), errors, relative)
        if last is None:
            return False
        last_x, last_errors, last_relative = last
        is_growing = (np.abs(x) > (1.0 + _OUTWARD) * last_x).any()
        is_fading = (errors > 0.0) & (errors < last_errors) & (relative > last_relative / 2)
        fall = np.maximum(errors / last_errors, _STEEPEST_FALL)
        self._fall = np.where(is_growing & is_fading, self._fall * fall, 1.0)
        self.were_seen |= bool(self._fall.min() < _TELLING_FALL)
        return bool(self._fall.min() < EPSILON)

    def has_vanished(self, x: Vector, Fx: Vector, noise: Vector) -> bool:
        """Whether an entry that is zero at ``x``, to within its noise, is so only by rounding."""
        box = self._model.domain.without_sums
        is_inside = (box.lower < x) & (x < box.upper)
        suspects = is_inside & (np.abs(Fx) <= noise) & (self._at_start > noise)
        # However flat a root is, F has values on both sides of it.
        if suspects.any():
            suspects &= self._size_at(x, _JUST_BEFORE) <= noise
        if not suspects.any():
            return False
        way = largest(x - self._start) / (largest(x) or 1.0)
        beyond = self._point_at(x, 1.0 + max(1.0, _BEYOND / (way or 1.0)))
        suspects &= self._model.F(beyond) == 0.0
        traced = np.flatnonzero(suspects)[:_MOST_TRACED]
        is_tail = any(self._ends_in_a_jump(beyond, entry) for entry in traced)
        self.were_seen |= is_tail
        return is_tail

    def _point_at(self, x: Vector, share: float) -> Vector:
        """Return the point at this share of the way from the start to ``x``."""
        return self._model.domain.moved(self._start, share * (x - self._start))

    def _size_at(self, x: Vector, share: float) -> Vector:
        return np.abs(self._model.F(self._point_at(x, share)))

    def _ends_in_a_jump(self, x: Vector, entry: int) -> bool:
        """A kink, as in ``max(x, 0)``, comes down to zero. A tail drops from its last digit."""
        way = x - self._start
        moving = way != 0.0
        alive, vanished, last_size = 0.0, 1.0, self._at_start[entry]
        for _ in range(_MOST_BISECTIONS):
            middle = (alive + vanished) / 2
            if size := self._size_at(x, middle)[entry]:
                alive, last_size = middle, size
            else:
                vanished = middle
            place = (self._start + middle * way)[moving]
            if (vanished - alive) * largest(way[moving] / place) < _BRACKET:
                break
        further = max(alive - _FURTHER_BACK * (vanished - alive), 0.0)
        is_level = self._size_at(x, further)[entry] < 2.0 * last_size
        return bool(is_level and last_size < self._at_start[entry] / 2)
