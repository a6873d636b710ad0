"""PSD cones in the interior method: the slack ``S = G w + h`` of each, and its dual.

``inequalities`` finds G and h, and ``fastvi_kernels.newton.semidefinite`` describes the scaling.
With H for its Hessian, the cones add the Schur complement ``Gᵀ H G`` to the Newton matrix.
"""

import numpy as np
from fastvi_kernels import corrections, norms, vectors
from fastvi_kernels.compiler.states import jitable
from fastvi_kernels.linalg import refinement
from fastvi_kernels.linalg.refinement import Rows
from fastvi_kernels.newton import semidefinite
from fastvi_kernels.newton.interior import products_after
from fastvi_kernels.newton.semidefinite import Shapes, Terms
from fastvi_kernels.scalars import Flags, Table, Vector

from .._linalg.matrices import Matrix
from .._linalg.refinement import RefinedSystem
from .._problem.transformation import Point
from .barrier import Barrier
from .inequalities import InequalityKKT

_START_MARGIN = 100.0  # times the data: steps are short while the solution is larger than the start
_LEAST_START = 1.0  # the problem is equilibrated
_GROWTH = 1e3  # of the largest slack and the largest dual, in a recentring
# Of the Schur complement's diagonal. It hides the rounding of that matrix, which on a degenerate
# problem would make it indefinite. With 3e-14, some bounded-real inequalities failed.
_FIRST_SHIFT = 3e-13
_BROKEN_SOLVE = 1e-3  # the relative residual at which the shift has proved too small
_SHIFT_GROWTH = 10.0
_MOST_SHIFT = 1e-9
_LONG_ENOUGH = 2.0  # no step is longer than 1, so a boundary beyond this does not matter
_MOST_ROUNDS = 8  # of refinement
_NEGLIGIBLE = 1e-11  # a remainder that needs none
_ROUND_TOLERANCE = 1e-3  # the relative residual of the solve in each


class MatrixCones(Barrier):
    """Steps are scaled, and so are ``_scaled_s`` and ``_scaled_z``, which between steps are Λ."""

    _s: Vector
    _z: Vector
    _shapes: Shapes
    _terms: Terms
    _G: Matrix
    _minus_GT: Matrix
    _h: Vector
    _K: Rows  # the Newton matrix without the Schur complements
    _newton_K: Rows
    _free: Flags
    _shift: float
    _negligible: float
    _size: int  # of w
    _P: Vector
    _R: Vector
    _scaled_s: Vector
    _scaled_z: Vector
    _ds: Vector
    _dz: Vector
    _targets: Vector  # of ds + dz
    _errors: Vector  # G w + h - s, scaled
    _spare: Vector
    _spare_terms: Vector
    # Refinement works on dw followed by ds. Its remainders and images are zero on the second part.
    _both_steps: Vector
    _remainder: Vector
    _weights: Vector
    _rounds: tuple[Table, Table, Vector]  # each one's step, its image, and that one's squared norm

    def __init__(self, kkt: InequalityKKT, free: Flags, *, careful: bool) -> None:
        """Until the ``start``, the scaling is the identity."""
        self._kkt = kkt
        self._shapes = kkt.shapes
        self._terms = kkt.terms
        self._G = kkt.G
        self._minus_GT = kkt.minus_GT
        self._h = kkt.h
        plain, whole = kkt.bordered_K, kkt.newton_K
        self._K = plain.indptr, plain.indices, plain.data
        self._newton_K = whole.indptr, whole.indices, whole.data
        self._free = free
        self._shift = _FIRST_SHIFT
        self._negligible = 0.0 if careful else _NEGLIGIBLE
        self._size = kkt.size
        self.count = int(kkt.shapes[1].sum())

        entries = len(kkt.h)
        self._s, self._z, self._P, self._R, self._scaled_s, self._scaled_z = np.zeros((6, entries))
        self._dz, self._targets, self._errors, self._spare = np.zeros((4, entries))
        self._spare_terms = np.zeros(kkt.size)
        length = len(free) + entries
        self._both_steps, self._remainder, self._weights = np.zeros((3, length))
        self._ds = self._both_steps[len(free) :]
        self._weights[: len(free)] = free
        shape = _MOST_ROUNDS, length
        self._rounds = np.zeros(shape), np.zeros(shape), np.zeros(_MOST_ROUNDS)
        self._P[kkt.diagonals] = self._R[kkt.diagonals] = 1.0

    def add_penalty(self, diagonal: Vector, rhs: Vector, w: Vector) -> None:
        """Add to the system of the start a quadratic penalty on the slacks."""
        self.scale(diagonal, w)
        rhs[: self._size] += self._minus_GT @ self._errors

    def start(self, w: Vector, Q: Vector) -> tuple[float, float]:
        """Begin with multiples of the identity, larger than the data suggest for the solution.

        Return the size that this gives the variables, and that of their reduced costs.
        """
        kkt = self._kkt
        side = float(kkt.shapes[1].max())
        slack = side**0.5 * norms.largest(self._G @ w + self._h)
        reach = self._minus_GT.row_sums
        demand = np.where(np.arange(kkt.size) < kkt.n, Q, Q - np.clip(Q, kkt.lower, kkt.upper))
        dual = side * norms.largest(demand[reach > 0] / reach[reach > 0])
        slack = _START_MARGIN * max(slack, _LEAST_START)
        dual = _START_MARGIN * max(dual, _LEAST_START)
        self._scaled_s[kkt.diagonals] = slack
        self._scaled_z[kkt.diagonals] = dual
        self._rescale()
        return (dual, slack) if kkt.is_standard_form else (slack, dual)

    def point(self, w: Vector) -> Point:
        return self._kkt.whole_point(w, self._s, self._z)

    @jitable
    def _rescale(self) -> None:
        """S and Z come from Λ, so rounding can cost them feasibility, but never definiteness."""
        shapes = self._shapes
        semidefinite.rescale(self._P, self._R, self._scaled_s, self._scaled_z, shapes)
        semidefinite.congruence(self._s, self._R, False, self._scaled_s, shapes)
        semidefinite.congruence(self._z, self._P, True, self._scaled_z, shapes)

    @jitable
    def recentre(self) -> None:
        vectors.affine(self._scaled_s, 1.0, self._s, 0.0)
        vectors.affine(self._scaled_z, 1.0, self._z, 0.0)
        semidefinite.shift_inside(self._scaled_s, _GROWTH, self._P, self._shapes)
        semidefinite.shift_inside(self._scaled_z, _GROWTH, self._R, self._shapes)
        self._rescale()

    @jitable
    def add_dual_terms(self, Q: Vector) -> None:
        self._add_dual_terms(Q, 1.0, self._z)

    @jitable
    def _add_dual_terms(self, out: Vector, factor: float, duals: Vector) -> None:
        terms = self._spare_terms
        self._minus_GT.apply(terms, duals)
        corrections.accumulate(out[: self._size], factor, terms)

    @jitable
    def _add_scaled_dual_terms(self, out: Vector, factor: float, duals: Vector) -> None:
        semidefinite.congruence(self._spare, self._P, True, duals, self._shapes)
        self._add_dual_terms(out, factor, self._spare)

    @jitable
    def _write_scaled_step(self, out: Vector, dw: Vector) -> None:
        self._G.apply(out, dw[: self._size])
        semidefinite.congruence(out, self._P, False, out, self._shapes)

    @jitable
    def scale(self, diagonal: Vector, w: Vector) -> None:
        """It copies the border of second-order cones, so those must be scaled first."""
        vectors.affine(self._newton_K[2], 1.0, self._K[2], 0.0)
        semidefinite.add_schur_complements(
            self._newton_K, self._P, self._shift, self._terms, self._shapes
        )
        errors = self._errors
        self._G.apply(errors, w, self._h)
        corrections.accumulate(errors, -1.0, self._s)
        semidefinite.congruence(errors, self._P, False, errors, self._shapes)

    @jitable
    def aim(self, mu: float, share: float) -> None:
        ds, dz = self._ds, self._dz
        semidefinite.matrix_targets(self._targets, mu, share, ds, dz, self._scaled_s, self._shapes)

    @jitable
    def add_to_rhs(self, rhs: Vector) -> None:
        vectors.affine(self._dz, -1.0, self._errors, self._targets)  # the step if dw were zero
        self._add_scaled_dual_terms(rhs, -1.0, self._dz)

    @jitable
    def refine(self, dw: Vector, rhs: Vector, system: RefinedSystem, tolerance: float) -> None:
        """Find ``ds``, and refine by conjugate residuals on the ``Gᵀ dz`` that it really gives.

        The Schur complement squares the condition of the scaling, so its rounding and its shift
        would leave the duals infeasible. ``ds`` is corrected with ``dw``, and never found afresh.
        """
        self._write_scaled_step(self._ds, dw)
        unknowns = len(dw)
        steps, images, squares = self._rounds
        both, weights = self._both_steps, self._weights
        remainder = self._remainder[:unknowns]
        self._write_image(remainder, dw, self._ds, system.diagonal)
        vectors.affine(remainder, -1.0, remainder, rhs)
        error = norms.inner(remainder, weights[:unknowns], remainder)
        size = norms.largest(rhs)
        enough = max(tolerance * size, self._negligible) ** 2
        if error <= enough:
            return

        vectors.affine(both[:unknowns], 1.0, dw, 0.0)
        for k in range(_MOST_ROUNDS):
            correction, change = steps[k][:unknowns], steps[k][unknowns:]
            system.solve(correction, remainder, _ROUND_TOLERANCE, False)
            self._write_scaled_step(change, correction)
            self._write_image(images[k][:unknowns], correction, change, system.diagonal)
            error = refinement.conjugate_step(
                both, self._remainder, k, steps, images, squares, weights
            )
            if error <= enough:
                break
        vectors.affine(dw, 1.0, both[:unknowns], 0.0)
        if error > max(_BROKEN_SOLVE * size, _NEGLIGIBLE) ** 2:
            self._shift = min(_SHIFT_GROWTH * self._shift, _MOST_SHIFT)

    @jitable
    def _write_image(self, out: Vector, dw: Vector, ds: Vector, diagonal: Vector) -> None:
        """Multiply ``dw`` by the exact Newton matrix, given its scaled step ``ds``."""
        refinement.find_image(out, dw, self._K, diagonal, self._free)
        self._add_scaled_dual_terms(out, -1.0, ds)

    @jitable
    def complete_step(self, w: Vector, dw: Vector) -> float:
        ds, dz, point, shapes = self._ds, self._dz, self._scaled_s, self._shapes
        corrections.accumulate(ds, 1.0, self._errors)
        vectors.affine(dz, -1.0, ds, self._targets)
        length = semidefinite.length_to_boundary(point, ds, _LONG_ENOUGH, shapes)
        return float(semidefinite.length_to_boundary(point, dz, length, shapes))

    @jitable
    def products_after(self, length: float, keep: bool) -> float:
        s, z = self._scaled_s, self._scaled_z
        total = products_after(s, z, self._ds, self._dz, length, length, keep)
        if keep:
            self._rescale()
        return float(total)
