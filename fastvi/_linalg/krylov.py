"""Krylov methods in the place of a factorisation: conjugate gradients, or else GMRES."""

import numpy as np
from fastvi_kernels.corrections import accumulate
from fastvi_kernels.linalg.subsets import restrict
from fastvi_kernels.norms import inner
from fastvi_kernels.scalars import Entries, Vector
from fastvi_kernels.vectors import weighted_sum
from scipy.sparse.linalg import LinearOperator, gmres

from .matrices import Matrix, norm
from .system import System

_MEMORY = 2**25  # entries of the basis
_LONGEST_BASIS, _SHORTEST_BASIS = 100, 10


class KrylovSystem(System):
    """Each solve cuts the residual by ``accuracy``. All share ``products``, and then give NaN.

    ``reciprocals`` are those of an estimate of the diagonal, which preconditions the steps.
    """

    def __init__(
        self,
        K: Matrix,
        accuracy: float,
        products: int,
        *,
        is_symmetric: bool = False,
        reciprocals: Entries = 1.0,
    ) -> None:
        super().__init__(K, 0.0)
        self._accuracy = accuracy
        self._products = products
        self._is_definite = is_symmetric  # until a direction shows that it is not
        self._reciprocals = reciprocals

    def _factor(self, is_update: bool) -> None:
        return

    def _preconditioned(self, rhs: Vector) -> Vector:
        return self._reciprocals * rhs

    def _product(self, v: Vector) -> Vector:
        self._products -= 1
        image = self.K @ v
        accumulate(image, self.diagonal, v)
        restrict(image, image, self.free)
        return image

    def solve_into(self, out: Vector, rhs: Vector) -> None:
        rhs = rhs * self.free
        if self._products > 0 and np.isfinite(rhs).all():
            self._is_definite = self._is_definite and self._by_conjugate_gradients(out, rhs.copy())
            if self._is_definite:
                return
            if self._products > 0:
                out[:] = self._by_gmres(rhs)
                return
        out.fill(np.nan)

    def _by_conjugate_gradients(self, out: Vector, left: Vector) -> bool:
        """Return False at a direction without positive curvature, which SciPy's would miss."""
        out.fill(0.0)
        enough = self._accuracy * norm(left)
        direction = np.zeros(len(out))
        size = np.inf
        while norm(left) > enough and self._products > 0:
            step = self._preconditioned(left)
            earlier_size, size = size, inner(left, 1.0, step)
            weighted_sum(direction, 1.0, step, size / earlier_size, direction)
            image = self._product(direction)
            curvature = inner(direction, 1.0, image)
            if not (curvature > 0.0 and size > 0.0):
                return False
            accumulate(out, size / curvature, direction)
            accumulate(left, -size / curvature, image)
        return True

    def _by_gmres(self, rhs: Vector) -> Vector:
        """The preconditioner stands on the right, so that the residual is the true one."""
        restart = min(self._products, _LONGEST_BASIS, max(_MEMORY // len(rhs), _SHORTEST_BASIS))
        operator = LinearOperator(
            self.K.shape, lambda v: self._product(self._preconditioned(v.ravel())), dtype=float
        )
        cycles = self._products // restart
        found = gmres(operator, rhs, rtol=self._accuracy, restart=restart, maxiter=cycles)[0]
        return self._preconditioned(found)
