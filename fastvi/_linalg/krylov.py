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

# GMRES restarts when its basis has ``_MEMORY`` entries, within these limits on its vectors.
_MEMORY = 2**25
_SHORTEST_BASIS = 10
_LONGEST_BASIS = 100


class KrylovSystem(System):
    """Solves by conjugate gradients if the matrix is symmetric and definite, and else by GMRES.

    Each solve reduces the residual by the factor ``accuracy``. All solves share one budget of
    ``products`` with the matrix, and give NaN once it is spent. The preconditioner multiplies by
    ``reciprocals``, which estimate the inverse of the diagonal, unless a subclass overrides it.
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

    def _by_conjugate_gradients(self, out: Vector, residual: Vector) -> bool:
        """Solve for ``out``, starting from zero. This overwrites ``residual``.

        Return False at a direction without positive curvature, which SciPy's ``cg`` would miss.
        """
        out.fill(0.0)
        enough = self._accuracy * norm(residual)
        direction = np.zeros(len(out))
        rho = np.inf
        while norm(residual) > enough and self._products > 0:
            step = self._preconditioned(residual)
            last_rho = rho
            rho = inner(residual, 1.0, step)
            weighted_sum(direction, 1.0, step, rho / last_rho, direction)
            image = self._product(direction)
            curvature = inner(direction, 1.0, image)
            if not (curvature > 0.0 and rho > 0.0):
                return False
            accumulate(out, rho / curvature, direction)
            accumulate(residual, -rho / curvature, image)
        return True

    def _by_gmres(self, rhs: Vector) -> Vector:
        """Solve with a right preconditioner, so that GMRES measures the true residual."""
        restart = min(self._products, _LONGEST_BASIS, max(_MEMORY // len(rhs), _SHORTEST_BASIS))
        operator = LinearOperator(
            self.K.shape, lambda v: self._product(self._preconditioned(v.ravel())), dtype=float
        )
        cycles = self._products // restart
        found = gmres(operator, rhs, rtol=self._accuracy, restart=restart, maxiter=cycles)[0]
        return self._preconditioned(found)
