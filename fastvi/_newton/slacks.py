"""Bounds in the interior method: a slack and a dual for each, as ``cones`` has for each cone."""

import numpy as np
from fastvi_kernels.newton import interior
from fastvi_kernels.scalars import Vector

from .kkt import KKT

_PROXIMAL = 1e-17  # keeps the steps finite where the solutions are unbounded
_LEAST_SLACK = 1e-2  # at the start; the problem is equilibrated
_DUAL_GROWTH = 1e3  # of the largest dual, in recentring


class Slacks:
    """Each array has a row for the lower bounds and a row for the upper ones.

    Where a bound is infinite, or the two are equal, the slack and the dual stay zero.
    """

    def __init__(self, kkt: KKT) -> None:
        self._kkt = kkt
        self.has_barrier = np.isfinite(kkt.bounds) & (kkt.lower < kkt.upper)
        self.count = int(np.count_nonzero(self.has_barrier))
        arrays = np.zeros((5, 2, kkt.size))
        self.s, self.z, self.ds, self.dz, self._targets = arrays
        self._flat = tuple(arrays[:4].reshape(4, -1))

    def start(self, values: Vector, dual: float) -> None:
        """Shift the slacks of these values inside, by Mehrotra's rule."""
        if not self.count:
            return
        signs = np.array([[1.0], [-1.0]])
        slacks = (signs * (values - self._kkt.bounds))[self.has_barrier]
        slacks += max(-1.5 * slacks.min(), 0.0) + _LEAST_SLACK
        self.s[self.has_barrier] = slacks + 0.5 * slacks.mean()
        self.z[self.has_barrier] = dual

    def recentre(self) -> None:
        self.s[self.has_barrier] += self.s.max()
        self.z[self.has_barrier] += _DUAL_GROWTH * self.z.max()

    def aim(self, mu: float, second_order: float) -> None:
        """Aim each product at ``mu``, less that share of the last direction's ``ds dz``."""
        interior.barrier_targets(self._targets, mu, second_order, self.ds, self.dz)

    def eliminate(self, diagonal: Vector, rhs: Vector, w: Vector, Q: Vector) -> None:
        """Write the Newton system ``(K + diagonal) dw = rhs``, which has no slacks or duals."""
        kkt = self._kkt
        interior.barrier_system(
            diagonal, rhs, w, Q, _PROXIMAL, kkt.bounds, self.s, self.z, self._targets, kkt.n
        )

    def complete_step(
        self, diagonal: Vector, rhs: Vector, w: Vector, Q: Vector, dw: Vector
    ) -> float:
        """Recover ``ds`` and ``dz`` from ``dw``, and return the step length to the boundary."""
        kkt = self._kkt
        dQ = kkt.row_changes(dw)
        pairs = self.s, self.z, self._targets
        return float(
            interior.barrier_step(
                self.ds, self.dz, w, Q, dw, dQ, diagonal, rhs, kkt.bounds, *pairs, kkt.n
            )
        )

    def lengths_to_boundary(self) -> tuple[float, float]:
        """Return the longest step for the slacks, and the longest for the duals."""
        s, z, ds, dz = self._flat
        return interior.length_to_boundary(s, ds), interior.length_to_boundary(z, dz)

    def products_after(self, length: float, keep: bool) -> float:
        """Return ``s·z`` after a step of this length, which with ``keep`` is taken."""
        return float(interior.products_after(*self._flat, length, keep))
