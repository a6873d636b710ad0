"""Gradients by finite differences that stay within bounds."""

from typing import Any

import numpy as np
from fastvi_kernels.scalars import Vector

from .._driver.result import Result, Status
from .._inputs.values import flat
from .._problem.evaluators import UserFunction

_STEP = 6e-6  # the cube root of the rounding unit suits second-order formulas


def scalar(value: Any, name: str) -> float:
    return float(value) if isinstance(value, float) else float(flat(value, name, 1)[0])


def gradient(f: UserFunction, x: Vector, first: int, lower: Vector, upper: Vector) -> Vector:
    """Of ``f`` in the variables from ``first`` on that have these bounds."""

    def value(i: int, position: float) -> float:
        moved = x.copy()
        moved[i] = position
        return scalar(f(moved), "the value of the cost")

    slopes = np.zeros(len(lower))
    for k, (low, high) in enumerate(zip(lower.tolist(), upper.tolist(), strict=True)):
        i, t = first + k, float(x[first + k])
        h = min(_STEP * max(abs(t), 1.0), (high - low) / 4)
        if low <= t - h < t + h <= high:
            slopes[k] = (value(i, t + h) - value(i, t - h)) / (2 * h)
        elif h:
            h = h if t - h < low else -h
            slopes[k] = (4 * value(i, t + h) - value(i, t + 2 * h) - 3 * value(i, t)) / (2 * h)
    return slopes


def rounding(f: UserFunction, x: Vector, first: int, lower: Vector, upper: Vector) -> float:
    """The error that the rounding of ``f`` puts in those slopes which a bound does not settle."""
    own = x[first : first + len(lower)]
    errors = (
        0.5
        * np.spacing(abs(scalar(f(x.copy()), "the cost")))
        / (_STEP * np.maximum(np.abs(own), 1.0))
    )
    slopes = gradient(f, x, first, lower, upper)
    settled = ((own <= lower) & (slopes > errors)) | ((own >= upper) & (slopes < -errors))
    return float(errors[~settled & (lower < upper)].max(initial=0.0))


def demote_if_noisy(result: Result, error: float, tol: float | None) -> None:
    """Differences of a large cost can round to a zero residual, which proves nothing."""
    if error > (tol or 1e-6) and result.status in (Status.solved, Status.stalled):
        result.status, result.residual = Status.stalled, max(result.residual, error)
        result.message = (
            f"The cost is too large for its differences to be finer than {error:.1e}. "
            "Give a gradient, drop constants from the cost, or loosen tol."
        )
