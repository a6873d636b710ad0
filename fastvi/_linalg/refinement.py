"""Accurate solves of ``(K + diagonal) dw = rhs`` from a factorisation that had to be shifted."""

import numpy as np
from fastvi_kernels.refinement import conjugate_residuals
from fastvi_kernels.scalars import Flags, Vector

from .factorisation import SparseSystem

_FIRST_SHIFTS, _LEAST_SHIFT, _MOST_SHIFT = (1e-12, 1e-11), 0.5e-16, 2e-6
_CHANGES = (1e-2, 1e-2), (1e-2, 1e2), (1e2, 1e-2), (1e2, 1e2)  # to try on the two shifts
_MOST_ROUNDS, _MANY_ROUNDS = 20, 4
_REST = 4  # factorisations before changes that did not help are tried again


class RefinedSystem:
    """Without pivoting a small shift costs accuracy, and a large one costs rounds of refinement.

    The first ``n`` unknowns and the others have a shift each, since either kind may be the one
    that is nearly undetermined. Accuracy depends on the product of the two.
    """

    def __init__(self, system: SparseSystem, free: Flags, n: int) -> None:
        self._system, self._free, self._n, self._rest = system, free, n, 0
        K, pattern = system.K, system.analysis.supernodes.pattern
        self._K = K.indptr, K.indices, K.data
        self._shift = np.where(np.arange(len(free)) < n, *_FIRST_SHIFTS)
        self._workspace = pattern, system.factors, *np.empty((2, _MOST_ROUNDS, len(free)))

    def factor(self, diagonal: Vector) -> None:
        self._diagonal, self._rest = diagonal, self._rest - 1
        self._system.factor(diagonal + self._shift, self._free)

    def solve(self, rhs: Vector, accuracy: float, *, is_last: bool) -> Vector:
        """The last solve with these factors need not leave them as they were."""
        dw, effort = self._refined(rhs, accuracy)
        if effort[0] <= _MANY_ROUNDS or self._rest > 0:
            return dw
        for first, others in _CHANGES:
            shift = self._shift * np.where(np.arange(len(rhs)) < self._n, first, others)
            if _LEAST_SHIFT < shift.min() <= shift.max() < _MOST_SHIFT:
                self._system.factor(self._diagonal + shift, self._free)
                other, other_effort = self._refined(rhs, accuracy)
                if other_effort < effort:
                    self._shift = shift
                    return other
        self._rest = _REST
        if not is_last:
            self._system.factor(self._diagonal + self._shift, self._free)
        return dw

    def _refined(self, rhs: Vector, accuracy: float) -> tuple[Vector, tuple[int, float]]:
        dw, diagonal, free = np.empty(len(rhs)), self._diagonal, self._free
        return dw, conjugate_residuals(dw, rhs, accuracy, self._K, diagonal, free, *self._workspace)
