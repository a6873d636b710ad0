"""GMRES in the place of a factorisation, for matrices that are known only by their products."""

import numpy as np
from fastvi_kernels.scalars import Vector
from scipy.sparse.linalg import LinearOperator, gmres

from .factorisation import System
from .matrices import Matrix

_MEMORY = 2**25  # entries of the basis


class KrylovSystem(System):
    """Each solve cuts the residual by ``accuracy``. All share ``products``, and then give NaN."""

    def __init__(self, K: Matrix, accuracy: float, products: int) -> None:
        super().__init__(K, 0.0)
        self._accuracy = accuracy
        self._products = products

    def _factor(self, is_update: bool) -> None:
        return

    def _product(self, v: Vector) -> Vector:
        self._products, z = self._products - 1, v.ravel()
        return (self.K @ z + self.diagonal * z) * self.free

    def solve_into(self, out: Vector, rhs: Vector) -> None:
        rhs = rhs * self.free
        if self._products <= 0 or not np.isfinite(rhs).all():
            out[:] = np.nan
            return
        restart = min(self._products, 100, max(_MEMORY // len(rhs), 10))
        operator = LinearOperator(self.K.shape, self._product, dtype=float)
        cycles = self._products // restart
        out[:] = gmres(operator, rhs, rtol=self._accuracy, restart=restart, maxiter=cycles)[0]
