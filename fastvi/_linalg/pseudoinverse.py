"""Solves with a matrix or its transpose from one factorisation, even where it is singular."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.scalars import Vector
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse.linalg import splu

from .matrices import norm

_SHIFT = 1e-13  # of an equilibrated matrix: singular values below it count as zero
_ROUNDS, _MOST_REFINEMENTS = 4, 30


class Pseudoinverse:
    """From ``S = (K + shift I)⁻¹``. Powers of ``shift S`` project on the null space.

    A monotone K shares that space with its transpose, so the answer is the one of least norm.
    """

    def __init__(self, K: Any) -> None:
        size = K.shape[0]
        shifted, self._is_dense = K + _SHIFT * sp.eye_array(size), 4 * K.nnz >= size**2
        self._factors = lu_factor(shifted.toarray()) if self._is_dense else splu(shifted.tocsc())
        self._K, probe = K, np.random.default_rng(0).standard_normal(size)
        self.null_vector = self._null_part(probe, False)
        self.is_singular = norm(self.null_vector) > 1e-3

    def _solve(self, rhs: Vector, transposed: bool) -> Vector:
        if not len(rhs):
            return rhs
        if self._is_dense:
            return np.asarray(lu_solve(self._factors, rhs, int(transposed)))
        return np.asarray(self._factors.solve(rhs, "T" if transposed else "N"))

    def _null_part(self, z: Vector, transposed: bool) -> Vector:
        for _ in range(_ROUNDS):
            z = _SHIFT * self._solve(z, transposed)
        return z

    def solve(self, rhs: Vector, *, transposed: bool = False) -> Vector:
        K, out = self._K.T if transposed else self._K, np.zeros(len(rhs))
        last = np.inf
        for _ in range(_MOST_REFINEMENTS):
            step = self._solve(self._off_null(rhs - K @ out, transposed), transposed)
            out += step
            if not 1e-12 * norm(out) < (size := norm(step)) < 0.7 * last:
                break
            last = size
        return self._off_null(out, transposed)

    def _off_null(self, z: Vector, transposed: bool) -> Vector:
        """The projection is right only to the rounding over the shift, so it is repeated."""
        for _ in range(_ROUNDS if self.is_singular else 0):
            z = z - self._null_part(z, transposed)
        return z
