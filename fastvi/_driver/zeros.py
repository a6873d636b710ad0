"""Makes true zeros exact. An entry whose terms all tend to zero passes only once they are zero."""

from collections.abc import Iterator

import numpy as np
from fastvi_kernels.norms import largest
from fastvi_kernels.scalars import Entries, Flags, Vector

from .._problem.model import Model, Point

# Of the largest entry so far. The first suits a multiple root, which is neared slowly, and the last
# the rounding that a direct solve leaves.
_NEGLIGIBLE = 1e-2, 1e-6, 1e-10, 1e-14
_UNSETTLED = 1e-2  # of its distance from zero: a last change that shows an entry to be on its way


class Zeros:
    """Follows the measured points, to tell which entries are negligible in any units."""

    def __init__(self, model: Model, start: Point, x_size: float) -> None:
        self._model = model
        self._before = self._last = start
        self._largest_x = x_size
        self._largest_multiplier = largest(start[1])

    def observe(self, point: Point, x_size: float) -> None:
        """``x_size`` is the largest magnitude in its ``x``."""
        self._before, self._last = self._last, point
        self._largest_x = max(self._largest_x, x_size)
        self._largest_multiplier = max(self._largest_multiplier, largest(point[1]))

    def candidates(self, failing: Flags) -> Iterator[Point]:
        """Yield the last point with ever fewer of its small entries moved to a bound or to zero.

        Only those move that fail the test or have not settled.
        """
        domain, n = self._model.domain, self._model.n
        last, target = np.concatenate(self._last), np.zeros(len(failing))
        target[:n] = _nearest_zero_or_bound(last[:n], domain.lower, domain.upper)
        distance = np.abs(last - target)
        is_unsettled = np.abs(last - np.concatenate(self._before)) >= _UNSETTLED * distance
        may_move = (distance > 0.0) & (failing | is_unsettled)
        size = np.repeat([self._largest_x, self._largest_multiplier], [n, self._model.m])
        count = 0
        for share in _NEGLIGIBLE:
            moves = may_move & (distance <= share * size)
            if np.count_nonzero(moves) not in (0, count):
                count = int(np.count_nonzero(moves))
                exact = np.where(moves, target, last)
                yield domain.moved(exact[:n], 0.0), exact[n:]


def _nearest_zero_or_bound(x: Vector, lower: Entries, upper: Entries) -> Entries:
    target: Entries = np.clip(0.0, lower, upper)
    for bound in (lower, upper):
        target = np.where(np.abs(x - bound) < np.abs(x - target), bound, target)
    return target
