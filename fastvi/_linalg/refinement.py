"""Accurate solves of ``(K + diagonal) dw = rhs`` from a factorisation that had to be shifted."""

import numpy as np
from fastvi_kernels import vectors
from fastvi_kernels.compiler.states import State, jitable
from fastvi_kernels.linalg import refinement
from fastvi_kernels.linalg.refinement import Rows
from fastvi_kernels.scalars import Flags, Table, Vector

from .factors import Factors
from .matrices import Sparse
from .sparse_systems import UnpivotedSystem

_FIRST_SHIFTS = 1e-12, 1e-11  # of the variables, and of the other unknowns
_LEAST_SHIFT = 0.5e-16
_LEAST_LINEAR_SHIFT = 0.5e-14  # with less, linear programs such as Netlib's 80bau3b stall more
_MOST_SHIFT = 2e-6
_SHIFT_FACTORS = (1e-2, 1e-2), (1e-2, 1e2), (1e2, 1e-2), (1e2, 1e2)  # to try on the two shifts
_MOST_ROUNDS = 20
_MANY_ROUNDS = 4  # more than this, and better factors are sought
_PAUSE = 4  # factorisations before shifts that did not help are tried again


class RefinedSystem(State):
    """Factorises ``K + diagonal`` with a small shift, and removes the error by refinement.

    Without pivoting, a small shift makes the factors inaccurate, and a large one needs many rounds
    of refinement. So when refinement is slow, it tries other shifts. The ``n`` variables and the
    other unknowns have a shift each, since either kind may be nearly undetermined.

    Attributes:
        diagonal: The caller fills this before ``factor``.
        remainder: The residual of the last solve.
        is_too_inexact: Whether that solve failed because only a part of ``K`` is factorised.
    """

    diagonal: Vector
    remainder: Vector
    is_too_inexact: bool
    _factors: Factors
    _is_partial: bool
    _K: Rows
    _free: Flags
    _n: int
    _variable_shift: float
    _other_shift: float
    _least_shift: float
    _pause: int
    _is_accurate: bool  # whether every refined solve so far has needed only one round
    _shifted: Vector
    _weights: Vector
    _trial: tuple[Vector, Vector]  # a solution and its remainder, with other shifts
    _rounds: tuple[Table, Table, Vector]  # for each round: the step, its image, and ‖image‖²

    def __init__(
        self, K: Sparse, system: UnpivotedSystem, free: Flags, n: int, *, has_curvature: bool
    ) -> None:
        """Take over the factors of ``system``.

        ``has_curvature`` says whether the variables' block of ``K`` is nonzero. If it is zero, as
        in a linear program, every solve is checked, and the shifts stay larger.

        The factors may be those of only a part of ``K``. The missing part is then what makes
        refinement slow, so other shifts are not tried.
        """
        size = len(free)
        self._factors = system.lend_factors()
        self._K = K.indptr, K.indices, K.data
        self._is_partial = K is not system.K
        self.is_too_inexact = False
        self._free = free
        self._n = n
        self._variable_shift, self._other_shift = _FIRST_SHIFTS
        self._least_shift = _LEAST_SHIFT if has_curvature else _LEAST_LINEAR_SHIFT
        self._pause = 0
        self._is_accurate = has_curvature and not self._is_partial
        self.diagonal = np.zeros(size)
        self.remainder = np.empty(size)
        self._shifted = np.empty(size)
        self._weights = np.empty(size)
        self._trial = np.empty(size), np.empty(size)
        shape = _MOST_ROUNDS, size
        self._rounds = np.empty(shape), np.empty(shape), np.empty(_MOST_ROUNDS)

    @jitable
    def factor(self) -> None:
        self._pause -= 1
        self._factor(self._variable_shift, self._other_shift)

    @jitable
    def solve_roughly(self, dw: Vector, rhs: Vector, tolerance: float) -> None:
        """Solve without checking the residual, unless an earlier solve has needed refinement."""
        if self._is_accurate:
            self._factors.substitute(dw, rhs)
            vectors.affine(self.remainder, 0.0, rhs, 0.0)
        else:
            self.solve(dw, rhs, tolerance, False)

    @jitable
    def solve(self, dw: Vector, rhs: Vector, tolerance: float, is_last: bool) -> None:
        """Solve to the relative ``tolerance``, and try other shifts if refinement is slow.

        Those trials overwrite the factors. If none is better, the old factors are restored, unless
        ``is_last`` says that no further solve needs them.
        """
        rounds, error = self._refine(dw, self.remainder, rhs, tolerance, _MOST_ROUNDS)
        self._is_accurate = self._is_accurate and rounds <= 1
        if self._is_partial:
            self.is_too_inexact = rounds == _MOST_ROUNDS
            return
        if rounds <= _MANY_ROUNDS or self._pause > 0:
            return

        trial, remainder = self._trial
        for variable_factor, other_factor in _SHIFT_FACTORS:
            of_variables = variable_factor * self._variable_shift
            of_others = other_factor * self._other_shift
            has_others = self._n < len(dw)
            if not self._least_shift < of_variables < _MOST_SHIFT:
                continue
            if has_others and not self._least_shift < of_others < _MOST_SHIFT:
                continue
            self._factor(of_variables, of_others)
            trial_rounds, trial_error = self._refine(trial, remainder, rhs, tolerance, rounds)
            if trial_rounds < rounds or (trial_rounds == rounds and trial_error < error):
                self._variable_shift = of_variables
                self._other_shift = of_others
                vectors.affine(dw, 1.0, trial, 0.0)
                vectors.affine(self.remainder, 1.0, remainder, 0.0)
                return
        self._pause = _PAUSE
        if not is_last:
            self._factor(self._variable_shift, self._other_shift)

    @jitable
    def _factor(self, of_variables: float, of_others: float) -> None:
        shifted, free = self._shifted, self._free
        refinement.shift_diagonal(
            shifted, self._weights, self.diagonal, free, self._n, of_variables, of_others
        )
        self._factors.factorise(shifted, free)

    @jitable
    def _refine(
        self, dw: Vector, remainder: Vector, rhs: Vector, tolerance: float, most_rounds: int
    ) -> tuple[int, float]:
        """Solve by conjugate residuals. Return the rounds taken and the squared error left.

        Plain iterative refinement converges slowly along every eigenvalue below the shift, whereas
        this removes one of those in each round. A solve that fails within ``most_rounds`` is
        reported as taking ``_MOST_ROUNDS``.
        """
        steps, images, squares = self._rounds
        weights = self._weights
        error = refinement.start_at_zero(dw, remainder, rhs, weights, self._free)
        enough = tolerance * tolerance * error
        for k in range(_MOST_ROUNDS):
            if error <= enough:
                return k, error
            if k == most_rounds:
                break
            self._factors.substitute(steps[k], remainder)
            refinement.find_image(images[k], steps[k], self._K, self.diagonal, self._free)
            new_error = refinement.conjugate_step(dw, remainder, k, steps, images, squares, weights)
            if new_error < 0.0:
                break
            error = new_error
        return _MOST_ROUNDS, error
