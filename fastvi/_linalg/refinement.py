"""Accurate solves of ``(K + diagonal) dw = rhs`` from a factorisation that had to be shifted."""

import numpy as np
from fastvi_kernels.refinement import conjugate_residuals
from fastvi_kernels.scalars import Flags, Vector

from .factorisation import SparseSystem

ROUGH, FINE = 1e-5, 1e-8  # accuracies
_FIRST_SHIFT, _LEAST_SHIFT = 1e-10, 1e-16
_MOST_ROUNDS, _MANY_ROUNDS = 20, 6
_REST = 8  # factorisations before a smaller shift that did not help is tried again


class RefinedSystem:
    """Without pivoting a small shift costs accuracy, and a large one costs rounds of refinement.

    ``balance`` is the natural size of each diagonal entry, of which the shift is a share.
    """

    def __init__(self, system: SparseSystem, free: Flags) -> None:
        self._system, self._free, self._shift, self._rest = system, free, _FIRST_SHIFT, 0
        K, pattern = system.K, system.analysis.supernodes.pattern
        self._K, self.balance = (K.indptr, K.indices, K.data), np.ones(len(free))
        self._workspace = pattern, system.factors, *np.empty((2, _MOST_ROUNDS, len(free)))

    def factor(self, diagonal: Vector) -> None:
        self._diagonal, self._rest = diagonal, self._rest - 1
        self._system.factor(diagonal + self._shift * self.balance, self._free)

    def solve(self, rhs: Vector, accuracy: float, *, is_last: bool) -> Vector:
        """The last solve with these factors need not leave them as they were."""
        dw, effort = self._refined(rhs, accuracy)
        if effort[0] <= _MANY_ROUNDS or self._rest > 0 or self._shift <= _LEAST_SHIFT:
            return dw
        self._shift /= 100
        self.factor(self._diagonal)
        other, other_effort = self._refined(rhs, accuracy)
        if other_effort < effort:
            return other
        self._shift, self._rest = 100 * self._shift, _REST
        if not is_last:
            self.factor(self._diagonal)
        return dw

    def _refined(self, rhs: Vector, accuracy: float) -> tuple[Vector, tuple[int, float]]:
        dw, diagonal, balance, free = np.empty(len(rhs)), self._diagonal, self.balance, self._free
        effort = conjugate_residuals(
            dw, rhs, accuracy, self._K, diagonal, balance, free, *self._workspace
        )
        return dw, effort
