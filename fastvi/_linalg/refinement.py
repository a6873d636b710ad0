"""Accurate solves of ``(K + diagonal) dw = rhs`` from a factorisation that had to be shifted."""

import math

import numpy as np
from fastvi_kernels import vectors
from fastvi_kernels.scalars import Flags, Vector

from .factorisation import System
from .matrices import Matrix

_FIRST_SHIFT, _LEAST_SHIFT = 1e-10, 1e-16
_ACCURACY = 1e-8
_MOST_ROUNDS, _MANY_ROUNDS = 20, 6
_REST = 8  # factorisations before a smaller shift that did not help is tried again


class RefinedSystem:
    """Without pivoting a small shift costs accuracy, and a large one costs rounds of refinement."""

    def __init__(self, K: Matrix, system: System, free: Flags) -> None:
        self._K, self._system, self._free = K, system, free
        self._shift, self._rest = _FIRST_SHIFT, 0

    def factor_and_solve(self, diagonal: Vector, rhs: Vector) -> Vector:
        self._diagonal, self._weights = diagonal, self._free / (1.0 + diagonal)
        self._system.factor(diagonal + self._shift, self._free)
        dw, effort = self._conjugate_residuals(rhs)
        self._rest -= 1
        if effort[0] <= _MANY_ROUNDS or self._rest > 0 or self._shift <= _LEAST_SHIFT:
            return dw
        self._system.factor(diagonal + self._shift / 100, self._free)
        other, other_effort = self._conjugate_residuals(rhs)
        if other_effort < effort:
            self._shift /= 100
            return other
        self._system.factor(diagonal + self._shift, self._free)
        self._rest = _REST
        return dw

    def solve(self, rhs: Vector) -> Vector:
        return self._conjugate_residuals(rhs)[0]

    def _conjugate_residuals(self, rhs: Vector) -> tuple[Vector, tuple[int, float]]:
        """Plain refinement crawls along every eigenvalue below the shift; this removes one a round.

        Also returns the rounds taken and the squared error left.
        """
        weights, remainder, dw = self._weights, rhs * self._free, np.zeros(len(rhs))
        error = vectors.inner(remainder, weights, remainder)
        enough, found = _ACCURACY**2 * error, list[tuple[Vector, Vector, float]]()
        while error > enough and len(found) < _MOST_ROUNDS:
            step = self._system.solve(remainder)
            image = self._K @ step
            vectors.accumulate(image, self._diagonal, step)
            for earlier_step, earlier_image, squares in found:
                overlap = vectors.inner(image, weights, earlier_image) / squares
                vectors.accumulate(image, -overlap, earlier_image)
                vectors.accumulate(step, -overlap, earlier_step)
            squares = vectors.inner(image, weights, image)
            if not 0.0 < squares < math.inf:
                return dw, (_MOST_ROUNDS, error)
            found.append((step, image, squares))
            length = vectors.inner(remainder, weights, image) / squares
            vectors.accumulate(dw, length, step)
            vectors.accumulate(remainder, -length, image)
            error = vectors.inner(remainder, weights, remainder)
        return dw, (len(found), error)
