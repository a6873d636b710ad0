"""Gradients by finite differences that stay within bounds, and their noise."""

from typing import Any

import numpy as np
from fastvi_kernels.scalars import Vector

from .._inputs.values import flat
from .._problem.evaluators import UserFunction
from .._problem.stencils import EPSILON, stencil

_SINGLE = 2.0**-23
_SMALL = 1e-2  # a variable below this may be in small units, or only near zero
_TOO_BENT = 1e-6  # a second difference, over the cost, at which the step is too long


def scalar(value: Any, name: str) -> float:
    return float(value) if isinstance(value, float) else float(flat(value, name, 1)[0])


class DifferencedCost:
    """The gradient of ``cost`` in the variables from ``first`` on that have these bounds."""

    def __init__(self, cost: UserFunction, first: int, lower: Vector, upper: Vector) -> None:
        self._cost, self._first, self._lower, self._upper = cost, first, lower, upper
        self._is_single, self._seen = True, set[float]()  # until a value shows more digits

    def __call__(self, x: Vector) -> tuple[Vector, Vector]:
        """Also the error that the rounding of the cost puts in slopes that no bound settles."""
        while True:
            was_single, center = self._is_single, self._value(x.copy())
            slopes, noise = np.array([self._slope(x, k, center) for k in range(len(self._lower))]).T
            if was_single == self._is_single:
                break
        own = x[self._first : self._first + len(slopes)]
        settled = ((own <= self._lower) & (slopes > noise)) | (
            (own >= self._upper) & (slopes < -noise)
        )
        is_constant = self._is_single and len(self._seen) < 2
        return slopes, np.where(settled | is_constant | ~np.isfinite(slopes), 0.0, noise)

    def _value(self, x: Vector) -> float:
        """Single precision is told by the digits, since ``float(...)`` hides the type."""
        returned = self._cost(x)
        value = scalar(returned, "the value of the cost")
        if self._is_single and abs(value) < 1e38:
            self._is_single = float(np.float32(value)) == value
            if len(self._seen) < 2:
                self._seen.add(value)
            if getattr(returned, "itemsize", 8) < 8:
                self._seen.add(np.inf)
        return value

    def _slope(self, x: Vector, k: int, center: float) -> tuple[float, float]:
        i, low, high = self._first + k, float(self._lower[k]), float(self._upper[k])
        t, epsilon = float(x[i]), _SINGLE if self._is_single else EPSILON
        share = epsilon ** (1 / 3)  # balances rounding against a second-order formula's error

        def at(position: float) -> float:
            moved = x.copy()
            moved[i] = position
            return self._value(moved)

        h, shortest = min(share * max(abs(t), 1.0), (high - low) / 4), share * max(abs(t), 1e-10)
        while h:
            slope, bend, rounding = stencil(at, center, t, h, low, high)
            # Where the cost is too large to show it, the bend of a small variable does not matter.
            too_long = not abs(bend) <= max(_TOO_BENT, share) * abs(center)
            if abs(t) >= _SMALL or h <= shortest or not too_long:
                return slope, epsilon * rounding
            h = max(1e-3 * h, shortest)
        return 0.0, 0.0
