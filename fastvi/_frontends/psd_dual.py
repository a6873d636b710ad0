"""The projection onto PSD matrices with prescribed entries, as a VI on their multipliers.

With ``E y`` the symmetric matrix that has ``y`` at those entries, the projection of ``G`` is
``(G + E y)₊`` at a zero of the monotone ``F(y) = Eᵀ (G + E y)₊ - b``. The Jacobian is that of Qi
and Sun. Both use only the smaller side of the spectrum.
"""

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.scalars import Flags, Vector
from scipy.linalg import eigh
from scipy.linalg.blas import dgemm, dsymv, dsyrk

from .._linalg.matrices import Implicit, Matrix
from .._linalg.spectral import gram_of_positive

_LEAST_SLOPE = 1e-8
_SHIFT_SHARE = 0.5  # all of it takes too much from the rows that need little, and costs a step


def _times(left: Vector, right: Vector) -> Vector:
    """By SciPy's BLAS, as ``eigh`` is: NumPy's threads would compete with it."""
    return np.asarray(dgemm(1.0, left, right))


class PsdDual:
    _side: slice  # of the spectrum, the smaller one
    _other_side: slice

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
        """Shift the diagonal towards the right trace. That keeps the eigenvectors."""
        on_diagonal, y = self._rows == self._columns, np.zeros(self.size)
        if on_diagonal.sum() == len(self._G):
            self._decompose(y)
            sums = np.cumsum(self._values[::-1]) - self._b[on_diagonal].sum()
            shift = -_SHIFT_SHARE * (sums / np.arange(1, len(sums) + 1)).max()
            self._values += shift
            self._shifted[np.diag_indices(len(sums))] += shift
            self._choose_side(y := shift * on_diagonal)
        return y

    def _choose_side(self, y: Vector) -> None:
        self._y, cut = y, int(np.searchsorted(self._values, 0.0))
        # Z₊ is the positive part itself, or Z less the negative part.
        self._by_negative = 2 * cut < len(self._values)
        sides = slice(0, cut), slice(cut, None)
        self._side, self._other_side = sides if self._by_negative else sides[::-1]

    def __call__(self, y: Vector) -> Vector:
        if not np.isfinite(y).all():
            return y
        self._decompose(y)
        basis = self._basis[:, self._side]
        part = self._entries(basis * self._values[self._side], basis) if basis.size else 0.0 * y
        if self._by_negative:
            part = self._weights * self._shifted[self._rows, self._columns] - part
        return part - self._b

    def _split(self) -> tuple[Vector, Vector, Vector]:
        """Return the eigenvectors of the side and of the other, and twice the ratios between them.

        Those are the divided differences of the side's part. Within the side they are all 1.
        """
        own, others = self._values[self._side], self._values[self._other_side]
        ratios = 2.0 * own / (own - others[:, None])
        return self._basis[:, self._side], self._basis[:, self._other_side], ratios

    def jacobian(self, y: Vector) -> Matrix:
        self._decompose(y)
        chosen, others, ratios = self._split()
        by_negative = self._by_negative
        # For the diagonal, one matrix does the work of half of each product.
        squares = dsyrk(1.0, chosen) ** 2 if self._is_diagonal and chosen.size else None

        def product(h: Vector) -> Vector:
            if not chosen.size:
                return h * by_negative
            moved = h[:, None] * chosen if self._is_diagonal else self.embed(h) @ chosen
            left = _times(others, ratios * dgemm(1.0, others, moved, trans_a=True))
            if squares is None:
                left += _times(chosen, dgemm(1.0, chosen, moved, trans_a=True))
            part = self._entries(left, chosen)
            if squares is not None:
                part += dsymv(1.0, squares, h)
            return h - part if by_negative else part

        J = Implicit((self.size, self.size), product, product)
        J.looks_symmetric = True  # which saves the two products of a probe
        return J

    def diagonal(self, y: Vector) -> Vector:
        """Estimate that of the Jacobian. It is exact for the entries on the matrix's diagonal."""
        self._decompose(y)
        chosen, others, ratios = self._split()
        part = np.zeros(self.size)
        if chosen.size:
            squares = chosen**2
            left = _times(others**2, ratios) + squares.sum(axis=1)[:, None]
            part = self._entries(left, squares) / self._weights
        return np.clip(1.0 - part if self._by_negative else part, _LEAST_SLOPE, 1.0)

    def matrix(self, y: Vector) -> Vector:
        """As a Gram matrix, so that it is semidefinite to rounding."""
        self._decompose(y)
        return gram_of_positive(self._basis, self._values)
