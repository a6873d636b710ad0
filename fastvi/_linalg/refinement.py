"""Accurate solves of ``(K + diagonal) dw = rhs`` from a factorisation that had to be shifted."""

from typing import NamedTuple

import numpy as np
from fastvi_kernels.linalg.refinement import conjugate_residuals
from fastvi_kernels.scalars import Flags, Vector

from .factorisation import SparseSystem

_FIRST_SHIFTS = 1e-12, 1e-11  # of the variables, and of the other unknowns
_LEAST_SHIFT = 0.5e-16
_MOST_SHIFT = 2e-6
_SHIFT_FACTORS = (1e-2, 1e-2), (1e-2, 1e2), (1e2, 1e-2), (1e2, 1e2)  # to try on the two shifts
_MOST_ROUNDS = 20
_MANY_ROUNDS = 4  # more than this, and better factors are sought
_PAUSE = 4  # factorisations before shifts that did not help are tried again


class _Effort(NamedTuple):
    rounds: int
    squared_error: float


class RefinedSystem:
    """Without pivoting a small shift costs accuracy, and a large one costs rounds of refinement.

    When refinement is slow, it tries other shifts. The ``n`` variables and the other unknowns have
    a shift each, since either kind may be the one that is nearly undetermined.
    """

    def __init__(self, system: SparseSystem, free: Flags, n: int) -> None:
        self._system = system
        self._free = free
        self._is_variable = np.arange(len(free)) < n
        self._shift = np.where(self._is_variable, *_FIRST_SHIFTS)
        self._scratch = tuple(np.empty((2, _MOST_ROUNDS, len(free))))
        self._pause = 0

    def factor(self, diagonal: Vector) -> None:
        self._diagonal = diagonal
        self._pause -= 1
        self._factor(self._shift)

    def solve(self, rhs: Vector, tolerance: float, *, is_last: bool) -> Vector:
        """The last solve with these factors need not leave them as they were."""
        dw, effort = self._refined(rhs, tolerance)
        if effort.rounds <= _MANY_ROUNDS or self._pause > 0:
            return dw

        for factors in _SHIFT_FACTORS:
            shift = self._shift * np.where(self._is_variable, *factors)
            if _LEAST_SHIFT < shift.min() <= shift.max() < _MOST_SHIFT:
                self._factor(shift)
                other, other_effort = self._refined(rhs, tolerance)
                if other_effort < effort:
                    self._shift = shift
                    return other
        self._pause = _PAUSE
        if not is_last:
            self._factor(self._shift)
        return dw

    def _factor(self, shift: Vector) -> None:
        self._system.factor(self._diagonal + shift, self._free)

    def _refined(self, rhs: Vector, tolerance: float) -> tuple[Vector, _Effort]:
        system = self._system
        K = system.K.indptr, system.K.indices, system.K.data
        factors = system.analysis.supernodes.pattern, system.factors
        dw = np.empty(len(rhs))
        effort = conjugate_residuals(
            dw, rhs, tolerance, K, self._diagonal, self._free, *factors, *self._scratch
        )
        return dw, _Effort(*effort)
