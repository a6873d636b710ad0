"""Solves with a matrix or its transpose from one factorisation, even where it is singular."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.scalars import Vector
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse.linalg import splu

from .matrices import norm

_SHIFT = 1e-13  # K is equilibrated, and its singular values below this count as zero
_ROUNDS = 4  # of a projection onto the null space
_DENSE_SHARE = 0.25  # the density from which K is factorised as a dense matrix
_LEAST_NULL_PART = 1e-3  # of a random vector; a longer one shows that K is singular
_MOST_REFINEMENTS = 30
_NEGLIGIBLE = 1e-12  # refinement ends at a correction this small beside the solution
_CONTRACTION = 0.7  # or at one that is not below this share of the one before


class Pseudoinverse:
    """Applies the pseudoinverse of K, from the factors of ``K + shift I``.

    With ``S = (K + shift I)⁻¹``, powers of ``shift S`` tend to the projection onto the null space.
    A monotone K shares that space with its transpose, so the solution is the one of least norm.
    """

    def __init__(self, K: Any) -> None:
        size = K.shape[0]
        shifted = K + _SHIFT * sp.eye_array(size)
        self._is_dense = K.nnz >= _DENSE_SHARE * size**2
        self._factors = lu_factor(shifted.toarray()) if self._is_dense else splu(shifted.tocsc())
        self._K = K
        probe = np.random.default_rng(0).standard_normal(size)
        self.null_vector = self._null_part(probe, False)
        self.is_singular = norm(self.null_vector) > _LEAST_NULL_PART

    def _solve(self, rhs: Vector, transposed: bool) -> Vector:
        if not len(rhs):
            return rhs
        if self._is_dense:
            return np.asarray(lu_solve(self._factors, rhs, int(transposed)))
        return np.asarray(self._factors.solve(rhs, "T" if transposed else "N"))

    def _null_part(self, z: Vector, transposed: bool) -> Vector:
        """Project ``z`` onto the null space."""
        for _ in range(_ROUNDS):
            z = _SHIFT * self._solve(z, transposed)
        return z

    def solve(self, rhs: Vector, *, transposed: bool = False) -> Vector:
        """Solve by iterative refinement, until the corrections are negligible or stop shrinking."""
        K = self._K.T if transposed else self._K
        out = np.zeros(len(rhs))
        last = np.inf
        for _ in range(_MOST_REFINEMENTS):
            step = self._solve(self._off_null(rhs - K @ out, transposed), transposed)
            out += step
            size = norm(step)
            if not _NEGLIGIBLE * norm(out) < size < _CONTRACTION * last:
                break
            last = size
        return self._off_null(out, transposed)

    def _off_null(self, z: Vector, transposed: bool) -> Vector:
        """Remove the part of ``z`` in the null space.

        One projection has an error of about the rounding divided by the shift, so it is repeated.
        """
        if not self.is_singular:
            return z
        for _ in range(_ROUNDS):
            z = z - self._null_part(z, transposed)
        return z
