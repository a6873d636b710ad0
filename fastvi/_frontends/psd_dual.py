"""The projection onto PSD matrices with prescribed entries, as a VI on their multipliers.

With ``E y`` the symmetric matrix that has ``y`` at those entries, the projection of ``G`` is
``(G + E y)₊`` at a zero of the monotone ``F(y) = Eᵀ (G + E y)₊ - b``. The Jacobian is that of Qi
and Sun. Both use only the smaller side of the spectrum.
"""

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.scalars import Flags, Vector
from scipy.linalg import eigh
from scipy.linalg.blas import dgemm

from .._linalg.matrices import Implicit, Matrix


def _times(left: Vector, right: Vector) -> Vector:
    """By SciPy's BLAS, as ``eigh`` is: NumPy's threads would compete with it."""
    return np.asarray(dgemm(1.0, left, right))


class PsdDual:
    def __init__(self, G: Vector, targets: Vector, prescribed: Flags) -> None:
        self._G, (self._rows, self._columns) = G, np.nonzero(np.triu(prescribed))
        # An entry off the diagonal stands twice; this weight keeps Eᵀ E the identity.
        self._weights = np.where(self._rows == self._columns, 1.0, 2**0.5)
        self._b = self._weights * targets[self._rows, self._columns]
        self._is_diagonal = np.array_equal(prescribed, np.eye(len(G), dtype=bool))
        self.size, self._y = len(self._b), np.empty(0)

    def at_entries(self, matrix: Vector) -> Vector:
        return matrix[self._rows, self._columns]

    def embed(self, y: Vector) -> sp.csr_array:
        half = sp.csr_array((y * self._weights / 2, (self._rows, self._columns)), self._G.shape)
        return half + half.T

    def _entries(self, left: Vector, right: Vector) -> Vector:
        """``Eᵀ`` of the symmetric part of ``left @ right.T``."""
        i, j, n = self._rows, self._columns, len(left)
        if self.size > 4 * n:
            whole = _times(left, right.T)
            return self._weights * (whole[i, j] + whole[j, i]) / 2
        sums = np.einsum("ik,ik->i", left, right)[i]
        off = i != j
        i, j = i[off], j[off]
        sums[off] = (left[i] * right[j] + left[j] * right[i]).sum(axis=1) / 2
        return self._weights * sums

    def _decompose(self, y: Vector) -> None:
        if np.array_equal(y, self._y):
            return
        self._shifted = self._G + self.embed(y)
        self._values, self._basis = eigh(self._shifted, check_finite=False, driver="evd")
        self._choose_side(y)

    def start(self) -> Vector:
        """The shift of the diagonal that gives the right trace. It keeps the eigenvectors."""
        on_diagonal, y = self._rows == self._columns, np.zeros(self.size)
        if on_diagonal.sum() == len(self._G):
            self._decompose(y)
            sums = np.cumsum(self._values[::-1]) - self._b[on_diagonal].sum()
            shift = -(sums / np.arange(1, len(sums) + 1)).max()
            self._values += shift
            self._shifted[np.diag_indices(len(sums))] += shift
            self._choose_side(y := shift * on_diagonal)
        return y

    def _choose_side(self, y: Vector) -> None:
        self._y, cut = y, int(np.searchsorted(self._values, 0.0))
        # Z₊ is the positive part itself, or Z less the negative part.
        self._by_negative = 2 * cut < len(self._values)
        self._side = slice(0, cut) if self._by_negative else slice(cut, None)

    def __call__(self, y: Vector) -> Vector:
        if not np.isfinite(y).all():
            return y
        self._decompose(y)
        basis = self._basis[:, self._side]
        part = self._entries(basis * self._values[self._side], basis) if basis.size else 0.0 * y
        if self._by_negative:
            part = self._weights * self._shifted[self._rows, self._columns] - part
        return part - self._b

    def jacobian(self, y: Vector) -> Matrix:
        self._decompose(y)
        basis, side, by_negative = self._basis, self._side, self._by_negative
        own, others = self._values[side], self._values.copy()
        others[side] = 0.0
        # Divided differences of the side's part. Those across the cut stand twice.
        ratios = 2.0 * own / np.where(own == others[:, None], 1.0, own - others[:, None])
        ratios[side] = 1.0
        chosen = basis[:, side]

        def product(h: Vector) -> Vector:
            part = 0.0 * h
            if chosen.size:
                moved = h[:, None] * chosen if self._is_diagonal else self.embed(h) @ chosen
                inner = ratios * dgemm(1.0, basis, moved, trans_a=True)
                part = self._entries(_times(basis, inner), chosen)
            return h - part if by_negative else part

        return Implicit((self.size, self.size), product, product)

    def matrix(self, y: Vector) -> Vector:
        """As a Gram matrix, so that it is semidefinite to rounding."""
        self._decompose(y)
        factor = self._basis * np.sqrt(np.maximum(self._values, 0.0))
        return _times(factor, factor.T)
