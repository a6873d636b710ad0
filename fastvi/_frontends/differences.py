"""Finite-difference gradients of a cost, taken within bounds, and their rounding errors."""

from typing import Any

import numpy as np
from fastvi_kernels.scalars import Flags, Vector

from .._inputs.values import flat
from .._problem.evaluators import UserFunction
from .._problem.stencils import EPSILON, SINGLE_EPSILON, Derivatives, differentiate, relative_step

_SINGLE_MAX = 1e38  # a larger value might overflow in single precision
_SMALL = 1e-2  # a variable below this may be in small units, or only near zero


def scalar(value: Any, name: str) -> float:
    return float(value) if isinstance(value, float) else float(flat(value, name, 1)[0])


class DifferencedCost:
    """The gradient of ``cost`` with respect to a block of variables, by finite differences.

    The block begins at the index ``first``, and has the bounds ``lower`` and ``upper``. Errors
    call the function ``name``.
    """

    def __init__(
        self, cost: UserFunction, first: int, lower: Vector, upper: Vector, name: str
    ) -> None:
        self._cost = cost
        self._name = name
        self._first = first
        self._lower = lower
        self._upper = upper
        self._is_single = True  # single precision is assumed until a value shows more digits
        self._seen: set[float] = set()  # enough distinct values to show that the cost varies

    def __call__(self, x: Vector) -> tuple[Vector, Vector]:
        """Return the gradient, and the error in each entry from the rounding of the cost.

        The error is given as zero where it cannot matter: at a bound that the gradient keeps
        active whatever its error.
        """
        # Start again with shorter steps if the cost turns out to be in double precision.
        while True:
            was_single = self._is_single
            gradient, noise = self._gradient(x)
            if was_single == self._is_single:
                break
        own = x[self._first : self._first + len(gradient)]
        stays_at_lower = (own <= self._lower) & (gradient > noise)
        stays_at_upper = (own >= self._upper) & (gradient < -noise)
        is_constant = self._is_single and len(self._seen) < 2
        is_ignored = stays_at_lower | stays_at_upper | is_constant | ~np.isfinite(gradient)
        return gradient, np.where(is_ignored, 0.0, noise)

    def _value(self, x: Vector) -> float:
        """Evaluate the cost, and note its precision.

        That is judged from the digits, since a cost that ends in ``float(...)`` hides its type.
        """
        returned = self._cost(x)
        value = scalar(returned, self._name)
        if self._is_single and abs(value) < _SINGLE_MAX:
            self._is_single = float(np.float32(value)) == value
            if len(self._seen) < 2:
                self._seen.add(value)
            if getattr(returned, "itemsize", 8) < 8:
                self._seen.add(np.inf)  # a short type may hide changes, so it is never constant
        return value

    def _gradient(self, x: Vector) -> tuple[Vector, Vector]:
        """Return the gradient and its noise, at the precision that the values so far have shown."""
        value = self._value(x.copy())
        precision = SINGLE_EPSILON if self._is_single else EPSILON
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
