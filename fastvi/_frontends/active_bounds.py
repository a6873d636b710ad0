"""Identifies the bounds and rows that are active at a solution, each on its own scale.

The errors that a solve leaves may be larger than the small entries of its answer. So the active
set that the answer suggests is only a guess. A Newton step on that set removes those errors, and
the guess is then revised wherever a slack or a multiplier contradicts it by more than rounding.

The *terms* of an equation of ``Q = K w + p`` are its entry of ``|K| |w| + |p|``. They give the
scale against which it is judged.
"""

from collections.abc import Callable

import numpy as np
from fastvi_kernels.norms import largest
from fastvi_kernels.scalars import Flags, Vector

from .._linalg.factorisation import plan
from .._linalg.pseudoinverse import Pseudoinverse
from .._linalg.system import MAX_COST, MAX_DENSE
from .._newton.kkt import KKT
from .._problem.stencils import EPSILON

NEAR = 1e-6  # a slack or multiplier below this fraction of its terms is nearly zero
_ROUNDING = 16 * EPSILON  # the rounding error of an equation, as a fraction of its terms
# The safety factor on the error of the linearisation. It is enough for a double or triple root.
_LINEARISATION_SAFETY = 10.0
# An entry below this multiple of the natural residual may be nothing but the error of the solve.
_SOLVE_ERROR = 1e3
_SAMPLES = 4  # the random perturbations that estimate how errors in the equations propagate
_MOST_GUESSES = 8


class ActiveBounds:
    """The active set of the system ``Q = K w + p``, with its matrix factorised.

    A *value* is what has bounds: a variable, or a row's ``A x``. Its *dual* is the variable's
    reduced cost, or the row's multiplier.

    Attributes
    ----------
    sides : ndarray
        For each value, -1 at its lower bound, 1 at its upper bound, and 0 between them.
    is_free : ndarray of bool
        The entries of ``w`` that the active set leaves free: the variables between their bounds,
        and the multipliers of the active rows.
    inverse : Pseudoinverse
        The pseudoinverse of ``K`` on those entries.
    is_degenerate : ndarray of bool
        Where the slack and the dual are both zero. Such a bound counts as active.
    is_nearly_degenerate : ndarray of bool
        Where both are below ``NEAR`` times their terms.
    """

    sides: Vector
    is_degenerate: Flags

    def __init__(
        self, kkt: KKT, w: Vector, linearisation_error: Callable[[Vector], Vector]
    ) -> None:
        """``linearisation_error(w)`` estimates how far the true ``Q`` is from ``K w + p``."""
        self._kkt = kkt
        self._K = kkt.K.to_sparse()
        self._abs_K = abs(self._K).tocoo()
        self._is_variable = np.arange(kkt.size) < kkt.n
        self._is_fixed = kkt.lower == kkt.upper
        sides = self._guess(w)
        for _ in range(_MOST_GUESSES):
            self._factorise(sides)
            exact = self._newton_step(w)
            errors = _ROUNDING * self._terms(exact) + _LINEARISATION_SAFETY * np.abs(
                linearisation_error(exact)
            )
            sides = self._revised(exact, errors)
            if np.array_equal(sides, self.sides):
                break
        self.is_degenerate |= sides != self.sides  # where the guesses never settled
        self.is_nearly_degenerate = self._nearly_degenerate(exact)
        duals = self._values_and_duals(exact)[1]
        # An equality is at both of its bounds, so the sign of its dual picks the side.
        self.sides = np.where(self._is_fixed, np.where(duals >= 0.0, -1.0, 1.0), self.sides)

    def _as_values_and_duals(self, of_w: Vector, of_Q: Vector) -> tuple[Vector, Vector]:
        """Regroup quantities for ``w = (x, λ)`` and for ``Q`` into those for values and duals."""
        of_values = np.where(self._is_variable, of_w, of_Q)
        of_duals = np.where(self._is_variable, of_Q, of_w)
        return of_values, of_duals

    def _values_and_duals(self, w: Vector) -> tuple[Vector, Vector]:
        return self._as_values_and_duals(w, self._K @ w + self._kkt.p)

    def _nearest_bounds(self, values: Vector) -> tuple[Vector, Vector]:
        """Return the side of each value's nearer bound, and the slack to that bound."""
        below = values - self._kkt.lower
        above = self._kkt.upper - values
        return np.where(below <= above, -1.0, 1.0), np.minimum(below, above)

    def _terms(self, w: Vector) -> Vector:
        return np.asarray(self._abs_K @ np.abs(w) + np.abs(self._kkt.p))

    def _sizes_of_w(self, terms: Vector) -> Vector:
        """Return the least change in each entry that moves some equation by all its terms."""
        K = self._abs_K
        sizes = np.full(len(terms), np.inf)
        used = K.data > 0.0
        np.minimum.at(sizes, K.col[used], terms[K.row[used]] / K.data[used])
        return np.where(np.isfinite(sizes), sizes, 0.0)

    def _guess(self, w: Vector) -> Vector:
        """Guess that a bound is active where its relative slack is below its relative dual."""
        values, duals = self._values_and_duals(w)
        sides, slacks = self._nearest_bounds(values)
        residual = largest(np.minimum(slacks, np.abs(duals)))
        terms = self._terms(w)
        of_w = self._sizes_of_w(terms) + _SOLVE_ERROR * residual
        is_active = self._is_fixed | (slacks <= 0.0)
        value_sizes, dual_sizes = self._as_values_and_duals(of_w, terms + _SOLVE_ERROR * residual)
        with np.errstate(invalid="ignore"):  # an infinite slack may meet a size of zero
            is_active |= slacks * dual_sizes < -sides * duals * value_sizes
        return np.where(is_active, sides, 0.0)

    def _factorise(self, sides: Vector) -> None:
        self.sides = sides
        self.is_free = (sides == 0) == self._is_variable
        K = self._K[self.is_free][:, self.is_free]
        if K.shape[0] > MAX_DENSE and not plan(self._kkt.K, MAX_COST):
            raise ValueError("this problem is past the limits of a factorisation")
        self.inverse = Pseudoinverse(K)

    def _correction(self, change: Vector) -> Vector:
        """Return the step in ``w`` that cancels a change in the active set's equations."""
        step = np.zeros(len(change))
        step[self.is_free] = -self.inverse.solve(change[self.is_free])
        return step

    def _newton_step(self, w: Vector) -> Vector:
        """Return the solution of the linear system on the present active set."""
        bounds = np.where(self.sides < 0, self._kkt.lower, self._kkt.upper)
        w_targets, Q_targets = self._as_values_and_duals(bounds, np.zeros(len(w)))
        w = np.where(self.is_free, w, w_targets)
        for _ in range(2):  # the second step is iterative refinement
            w = w + self._correction(self._K @ w + self._kkt.p - Q_targets)
        return w

    def _uncertainties(self, errors: Vector) -> tuple[Vector, Vector]:
        """Estimate the errors in the values and the duals, from those in the equations."""
        samples = np.random.default_rng(0).standard_normal((_SAMPLES, len(errors)))
        steps = np.array([self._correction(sample * errors) for sample in samples])
        of_Q = errors + np.abs(self._K @ steps.T).max(axis=1)
        return self._as_values_and_duals(np.abs(steps).max(axis=0), of_Q)

    def _revised(self, w: Vector, errors: Vector) -> Vector:
        """Free the bounds whose duals have the wrong sign, and add those that are reached."""
        values, duals = self._values_and_duals(w)
        value_errors, dual_errors = self._uncertainties(errors)
        nearest, slacks = self._nearest_bounds(values)
        is_active = self.sides != 0
        is_freed = is_active & ~self._is_fixed & (self.sides * duals > dual_errors)
        is_reached = ~is_active & (slacks <= value_errors)
        self.is_degenerate = is_active & ~self._is_fixed & (np.abs(duals) <= dual_errors)
        return np.where(is_reached, nearest, np.where(is_freed, 0.0, self.sides))

    def _nearly_degenerate(self, w: Vector) -> Flags:
        values, duals = self._values_and_duals(w)
        n = self._kkt.n
        terms = self._terms(w)
        # M x counts as one term, since on a fine mesh |M| |x| dwarfs every reduced cost.
        in_x = np.abs(self._K @ np.where(self._is_variable, w, 0.0))
        terms[:n] = (in_x + self._terms(np.where(self._is_variable, 0.0, w)))[:n]
        value_sizes, dual_sizes = self._as_values_and_duals(self._sizes_of_w(terms), terms)
        is_slack_small = self._nearest_bounds(values)[1] <= NEAR * value_sizes
        is_dual_small = np.abs(duals) <= NEAR * dual_sizes
        is_small = np.where(self.sides == 0, is_slack_small, is_dual_small)
        return np.asarray(is_small & ~self._is_fixed)
