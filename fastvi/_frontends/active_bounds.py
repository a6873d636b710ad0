"""Which bounds and rows are active at a solution, each judged by its own terms.

A solve leaves errors that may exceed the small entries of its answer. So the guess that they give
is checked by a Newton step, after which only rounding is left to blur a slack or a multiplier.
"""

from collections.abc import Callable

import numpy as np
from fastvi_kernels.norms import largest
from fastvi_kernels.scalars import Flags, Vector

from .._linalg.factorisation import plan
from .._linalg.pseudoinverse import Pseudoinverse
from .._linalg.system import MAX_COST, MAX_DENSE
from .._newton.kkt import KKT

NEAR = 1e-6  # of its own terms: a smaller slack or multiplier is nearly zero
_ROUNDING = 16 * 2.0**-52  # of an equation's terms
_DEFECT = 10.0  # times what a Newton step leaves of F: enough for a double or triple root
_UNSOLVED = 1e3  # times the natural residual: an entry below it may be the solve's error alone
_SAMPLES = 4  # random changes of the equations, which estimate how far their errors spread
_MOST_GUESSES = 8


class ActiveBounds:
    """The active set of the system ``Q = K w + p``, with its matrix factorised.

    A *value* is a variable or a row's ``A x``. Its *dual* is the reduced cost or the multiplier.

    Attributes:
        sides: -1 at a lower bound, 1 at an upper one, and 0 between.
        moves: The entries of ``w`` that the active set leaves free.
        inverse: That of K on those entries.
        is_degenerate: Where slack and dual are both zero. Such a bound counts as active.
        is_near: Where both are within ``NEAR`` of their terms.
    """

    sides: Vector
    is_degenerate: Flags

    def __init__(self, kkt: KKT, w: Vector, defect: Callable[[Vector], Vector]) -> None:
        """``defect(w)`` is how far the true ``Q`` is from the linear one."""
        self._kkt = kkt
        self._K = kkt.K.to_sparse()
        self._absolute = abs(self._K).tocoo()
        self._is_variable = np.arange(kkt.size) < kkt.n
        self._is_fixed = kkt.lower == kkt.upper
        sides = self._guess(w)
        for _ in range(_MOST_GUESSES):
            self._factorise(sides)
            exact = self._newton_step(w)
            errors = _ROUNDING * self._terms(exact) + _DEFECT * np.abs(defect(exact))
            sides = self._revised(exact, errors)
            if np.array_equal(sides, self.sides):
                break
        self.is_degenerate |= sides != self.sides
        self.is_near = self._near(exact)
        duals = self._values_and_duals(exact)[1]
        self.sides = np.where(self._is_fixed, np.where(duals >= 0.0, -1.0, 1.0), self.sides)

    def _swapped(self, of_w: Vector, of_Q: Vector) -> tuple[Vector, Vector]:
        """What belongs to the values, and what to the duals."""
        return np.where(self._is_variable, of_w, of_Q), np.where(self._is_variable, of_Q, of_w)

    def _values_and_duals(self, w: Vector) -> tuple[Vector, Vector]:
        return self._swapped(w, self._K @ w + self._kkt.p)

    def _nearest(self, values: Vector) -> tuple[Vector, Vector]:
        """The side of the nearer bound, and the slack to it."""
        below = values - self._kkt.lower
        above = self._kkt.upper - values
        return np.where(below <= above, -1.0, 1.0), np.minimum(below, above)

    def _terms(self, w: Vector) -> Vector:
        return np.asarray(self._absolute @ np.abs(w) + np.abs(self._kkt.p))

    def _sizes_of_w(self, terms: Vector) -> Vector:
        """The least change in each entry that would equal the terms of one of its equations."""
        K = self._absolute
        sizes = np.full(len(terms), np.inf)
        used = K.data > 0.0
        np.minimum.at(sizes, K.col[used], terms[K.row[used]] / K.data[used])
        return np.where(np.isfinite(sizes), sizes, 0.0)

    def _guess(self, w: Vector) -> Vector:
        """Active where the slack is a smaller share of its terms than the dual is of its own."""
        values, duals = self._values_and_duals(w)
        sides, slacks = self._nearest(values)
        residual = largest(np.minimum(slacks, np.abs(duals)))
        terms = self._terms(w)
        of_w = self._sizes_of_w(terms) + _UNSOLVED * residual
        is_active = self._is_fixed | (slacks <= 0.0)
        value_sizes, dual_sizes = self._swapped(of_w, terms + _UNSOLVED * residual)
        with np.errstate(invalid="ignore"):  # an infinite slack, of no size
            is_active |= slacks * dual_sizes < -sides * duals * value_sizes
        return np.where(is_active, sides, 0.0)

    def _factorise(self, sides: Vector) -> None:
        self.sides = sides
        self.moves = (sides == 0) == self._is_variable
        K = self._K[self.moves][:, self.moves]
        if K.shape[0] > MAX_DENSE and not plan(self._kkt.K, MAX_COST):
            raise ValueError("this problem is past the limits of a factorisation")
        self.inverse = Pseudoinverse(K)

    def _response(self, change: Vector) -> Vector:
        """How ``w`` moves to cancel a change in the equations of the active set."""
        step = np.zeros(len(change))
        step[self.moves] = -self.inverse.solve(change[self.moves])
        return step

    def _newton_step(self, w: Vector) -> Vector:
        bounds = np.where(self.sides < 0, self._kkt.lower, self._kkt.upper)
        w_targets, Q_targets = self._swapped(bounds, np.zeros(len(w)))
        w = np.where(self.moves, w, w_targets)
        for _ in range(2):  # the second removes the rounding of the first
            w = w + self._response(self._K @ w + self._kkt.p - Q_targets)
        return w

    def _uncertainties(self, errors: Vector) -> tuple[Vector, Vector]:
        """Those of the values and of the duals, from these errors in the equations."""
        shares = np.random.default_rng(0).standard_normal((_SAMPLES, len(errors)))
        steps = np.array([self._response(share * errors) for share in shares])
        of_Q = errors + np.abs(self._K @ steps.T).max(axis=1)
        return self._swapped(np.abs(steps).max(axis=0), of_Q)

    def _revised(self, w: Vector, errors: Vector) -> Vector:
        """Frees the bounds whose duals have the wrong sign, and adds those that are reached."""
        values, duals = self._values_and_duals(w)
        of_values, of_duals = self._uncertainties(errors)
        nearest, slacks = self._nearest(values)
        is_active = self.sides != 0
        is_freed = is_active & ~self._is_fixed & (self.sides * duals > of_duals)
        is_reached = ~is_active & (slacks <= of_values)
        self.is_degenerate = is_active & ~self._is_fixed & (np.abs(duals) <= of_duals)
        return np.where(is_reached, nearest, np.where(is_freed, 0.0, self.sides))

    def _near(self, w: Vector) -> Flags:
        values, duals = self._values_and_duals(w)
        n = self._kkt.n
        terms = self._terms(w)
        # M x counts as one term: on a fine mesh its parts dwarf every reduced cost.
        in_x = np.abs(self._K @ np.where(self._is_variable, w, 0.0))
        terms[:n] = (in_x + self._terms(np.where(self._is_variable, 0.0, w)))[:n]
        value_sizes, dual_sizes = self._swapped(self._sizes_of_w(terms), terms)
        is_slack_small = self._nearest(values)[1] <= NEAR * value_sizes
        is_dual_small = np.abs(duals) <= NEAR * dual_sizes
        is_near = np.where(self.sides == 0, is_slack_small, is_dual_small)
        return np.asarray(is_near & ~self._is_fixed)
