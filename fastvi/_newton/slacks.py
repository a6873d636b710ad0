"""Bounds in the interior method: a slack and a dual for each, as ``cones`` has for each cone."""

import numpy as np
from fastvi_kernels import vectors
from fastvi_kernels.compiler.states import State, jitable
from fastvi_kernels.newton import interior
from fastvi_kernels.newton.interior import Barriers
from fastvi_kernels.scalars import Flags, Indices, Vector

from .kkt import KKT

_DUAL_GROWTH = 1e3  # of the largest dual, in recentring


class Slacks(State):
    """The slacks ``s`` and the duals ``z`` of the finite bounds that are not equal.

    Attributes:
        primal_limit: The length at which the last direction brings a slack to zero.
        dual_limit: The same for the duals.
    """

    primal_limit: float
    dual_limit: float
    _kkt: KKT
    _barriers: Barriers
    _all: Indices
    _s: Vector
    _z: Vector
    _ds: Vector
    _dz: Vector
    _targets: Vector  # of the products s z
    _infeasibilities: Vector
    _weights: Vector
    _saved: tuple[Vector, Vector]

    def __init__(self, kkt: KKT, w: Vector, free: Flags) -> None:
        """Put ``w`` within the bounds, and mark the unknowns that are ``free`` to move."""
        self._kkt = kkt
        most = 2 * kkt.size
        index, signs, limits = np.empty(most, np.int32), np.empty(most), np.empty(most)
        count = interior.list_barriers((index, signs, limits), free, w, kkt.bounds, kkt.n)
        self.count = count
        self._barriers = index[:count], signs[:count], limits[:count]
        self._all = np.arange(count, dtype=np.int32)
        self._s, self._z, self._ds, self._dz = np.zeros((4, count))
        self._targets = np.empty(count)
        self._infeasibilities = np.empty(count)
        self._saved = np.empty(count), np.empty(count)
        self._weights = np.empty(kkt.size)
        self.primal_limit = self.dual_limit = 0.0

    def start(self, w: Vector, Q: Vector, dual: float, room: float) -> None:
        interior.start_barriers(self._s, self._z, dual, self._barriers, w, Q, self._kkt.n)
        if room:
            self._s += room

    @jitable
    def recentre(self) -> None:
        interior.shift_by_largest(self._s, self._all, 1.0)
        interior.shift_by_largest(self._z, self._all, _DUAL_GROWTH)

    @jitable
    def aim(self, mu: float, second_order: float) -> None:
        """Aim each product at ``mu``, less that share of the last direction's ``ds dz``."""
        interior.barrier_targets(self._targets, mu, second_order, self._ds, self._dz)

    @jitable
    def correct_outliers(self, mu: float, length: float) -> None:
        """Also aim nearer ``mu`` the products that would be far from it after this length."""
        interior.correct_outliers(self._targets, mu, length, self._s, self._z, self._ds, self._dz)

    @jitable
    def save_direction(self) -> None:
        vectors.affine(self._saved[0], 1.0, self._ds, 0.0)
        vectors.affine(self._saved[1], 1.0, self._dz, 0.0)

    @jitable
    def restore_direction(self) -> None:
        vectors.affine(self._ds, 1.0, self._saved[0], 0.0)
        vectors.affine(self._dz, 1.0, self._saved[1], 0.0)

    @jitable
    def write_diagonal(self, diagonal: Vector, w: Vector, Q: Vector) -> None:
        """Write that of ``(K + diagonal) dw = rhs``, which has no slacks or duals."""
        s, z, n = self._s, self._z, self._kkt.n
        interior.barrier_diagonal(
            diagonal, self._weights, self._infeasibilities, s, z, self._barriers, w, Q, n
        )

    @jitable
    def write_rhs(self, rhs: Vector, w: Vector, Q: Vector) -> None:
        s, z, errors = self._s, self._z, self._infeasibilities
        lower, n = self._kkt.lower, self._kkt.n
        interior.barrier_rhs(
            rhs, self._weights, errors, s, z, self._targets, self._barriers, w, Q, lower, n
        )

    @jitable
    def complete_step(self, dw: Vector, diagonal: Vector, rhs: Vector, remainder: Vector) -> float:
        """Recover ``ds`` and ``dz`` from ``dw``, and return the step length to the boundary."""
        s, z, ds, dz = self._s, self._z, self._ds, self._dz
        errors, targets, n = self._infeasibilities, self._targets, self._kkt.n
        self.primal_limit, self.dual_limit = interior.barrier_step(
            ds, dz, errors, s, z, targets, self._barriers, dw, diagonal, rhs, remainder, n
        )
        return min(self.primal_limit, self.dual_limit)

    @jitable
    def dual_residual(self, out: Vector, Q: Vector, free: Flags) -> None:
        interior.dual_residual(out, self._z, self._barriers, Q, free)

    @jitable
    def products_after(self, primal: float, dual: float, keep: bool) -> float:
        """Return ``s·z`` after steps of these lengths, which with ``keep`` are taken."""
        s, z, ds, dz = self._s, self._z, self._ds, self._dz
        return float(interior.products_after(s, z, ds, dz, primal, dual, keep))
