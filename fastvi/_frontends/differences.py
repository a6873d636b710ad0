"""Gradients by finite differences that stay within bounds, and their noise."""

from typing import Any

import numpy as np
from fastvi_kernels.scalars import Flags, Vector

from .._inputs.values import flat
from .._problem.evaluators import UserFunction
from .._problem.stencils import EPSILON, Derivatives, differentiate, relative_step

_SINGLE = 2.0**-23
_SMALL = 1e-2  # a variable below this may be in small units, or only near zero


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
            was_single = self._is_single
            slopes, noise = self._gradient(x)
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

    def _gradient(self, x: Vector) -> tuple[Vector, Vector]:
        """Return the gradient and its noise, at the precision that the values so far have shown."""
        value = self._value(x.copy())
        precision = _SINGLE if self._is_single else EPSILON
        is_small = np.abs(x[self._first : self._first + len(self._lower)]) < _SMALL
        # Where the cost is too large to show it, the curvature in a small variable does not matter.
        allowed = relative_step(precision) * abs(value)

        def is_too_long(found: Derivatives) -> Flags:
            return is_small & ~(np.abs(found.second_differences) <= allowed)

        box = self._lower, self._upper
        found = differentiate(
            self._value, x, value, box, is_too_long, precision=precision, first=self._first
        )
        return found.gradients, precision * found.rounding
