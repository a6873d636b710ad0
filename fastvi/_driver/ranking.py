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

    Variables and values of F are measured relative to the largest of each that it has seen.
    """

    def __init__(self, residual: Residual, weigh: Callable[[Vector], Weights]) -> None:
        self._residual = residual
        self._weigh = weigh
        self._weights: Weights | None = None
        self._x_size = self._F_size = 0.0

    def merit(self) -> float:
        """Rank the point that was measured last."""
        point = self._residual
        self._weights = weights = self._weights or self._weigh(point.x)
        d, e = weights.d, weights.e
        self._x_size = max(self._x_size, largest(point.x / d))
        self._F_size = max(self._F_size, largest(point.Fx * d))
        x_size = self._x_size or 1.0
        F_size = self._F_size or 1.0
        if point.in_units(Units(x_size * d, F_size / d, x_size / e, F_size * e)) == math.inf:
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
