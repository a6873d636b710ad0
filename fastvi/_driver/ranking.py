"""Ranks unsolved points. In the caller's units a start often beats far better ones."""

import math
from collections.abc import Callable

from fastvi_kernels.norms import largest
from fastvi_kernels.scalars import Vector

from .._linalg.matrices import norm
from .._problem.equilibration import Weights
from .._problem.model import Point, Units
from .._problem.residual import Residual


class Ranking:
    """The merit of a point is the norm of its residual in equilibrated units.

    Variables and forces count against the largest that it has seen.
    """

    def __init__(self, residual: Residual, weigh: Callable[[Vector], Weights]) -> None:
        self._residual = residual
        self._weigh = weigh
        self._weights: Weights | None = None
        self._length = self._force = 0.0

    def merit(self) -> float:
        """Rank the point that was measured last."""
        point = self._residual
        self._weights = weights = self._weights or self._weigh(point.x)
        d, e = weights.d, weights.e
        self._length = max(self._length, largest(point.x / d))
        self._force = max(self._force, largest(point.Fx * d))
        length, force = self._length or 1.0, self._force or 1.0
        if point.in_units(Units(length * d, force / d, length / e, force * e)) == math.inf:
            return math.inf
        return norm(point.entries)

    def best(self, points: list[Point]) -> Point:
        """Return the one of least merit, or the first of those. All must have finite residuals."""

        def merit(point: Point) -> float:
            self._residual(*point)
            return self.merit()

        for point in points:  # so that all are ranked in the same units
            merit(point)
        return min(points, key=merit)
