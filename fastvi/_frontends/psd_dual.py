"""The dual of the projection onto the PSD matrices that have some prescribed entries.

Let ``E y`` be the symmetric matrix that has the multipliers ``y`` at those entries, and let ``Z₊``
be the projection of ``Z`` onto the PSD cone. The projection of ``G`` is ``(G + E y)₊``, where ``y``
is a zero of the monotone map ``F(y) = Eᵀ (G + E y)₊ - b``. The generalised Jacobian of ``F`` is
that of Qi and Sun.

``Z₊`` is the part of ``Z`` with positive eigenvalues, and also ``Z`` less its negative part. ``F``
and its Jacobian use whichever *side* of the spectrum has fewer eigenvalues.
"""

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.scalars import Flags, Vector
from scipy.linalg import eigh
from scipy.linalg.blas import dgemm, dsymv, dsyrk

from .._linalg.matrices import Implicit, Matrix
from .._linalg.spectral import gram_of_positive

_LEAST_DIAGONAL = 1e-8  # keeps the estimate of the Jacobian's diagonal positive
# The start takes this fraction of the shift that would give the right trace. The whole shift
# overshoots in the rows that need little of it, which costs a Newton step.
_SHIFT_FRACTION = 0.5
# Above this many prescribed entries a row, it is cheaper to form a whole product and pick from it.
_MANY_PER_ROW = 4


def _times(left: Vector, right: Vector) -> Vector:
    """Multiply by SciPy's BLAS, which ``eigh`` uses. NumPy's own threads would compete with it."""
    return np.asarray(dgemm(1.0, left, right))


class PsdDual:
    """The map ``F`` and its Jacobian. It keeps the eigendecomposition at the last ``y``."""

    _side: slice  # the negative eigenvalues or the rest, whichever are fewer
    _other_side: slice

    def __init__(self, G: Vector, targets: Vector, prescribed: Flags) -> None:
        self._G = G
        self._rows, self._columns = np.nonzero(np.triu(prescribed))
        # An entry off the diagonal occurs twice. This weight keeps Eᵀ E the identity.
        self._weights = np.where(self._rows == self._columns, 1.0, 2**0.5)
        self._b = self._weights * targets[self._rows, self._columns]
        self._is_diagonal = np.array_equal(prescribed, np.eye(len(G), dtype=bool))
        self.size = len(self._b)
        self._y = np.empty(0)

    def at_entries(self, matrix: Vector) -> Vector:
        """Return the entries of ``matrix`` at the prescribed places of the upper triangle."""
        return matrix[self._rows, self._columns]

    def embed(self, y: Vector) -> sp.csr_array:
        """Return the symmetric matrix ``E y``."""
        half = sp.csr_array((y * self._weights / 2, (self._rows, self._columns)), self._G.shape)
        return half + half.T

    def _entries(self, left: Vector, right: Vector) -> Vector:
        """Apply ``Eᵀ`` to the symmetric part of ``left @ right.T``."""
        i, j = self._rows, self._columns
        n = len(left)
        if self.size > _MANY_PER_ROW * n:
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
        self._eigenvalues, self._eigenvectors = eigh(
            self._shifted, check_finite=False, driver="evd"
        )
        self._choose_side(y)

    def start(self) -> Vector:
        """Return multipliers that shift the diagonal towards the prescribed trace.

        Such a shift keeps the eigenvectors, so it needs no new decomposition.
        """
        on_diagonal = self._rows == self._columns
        y = np.zeros(self.size)
        if on_diagonal.sum() == len(self._G):
            self._decompose(y)
            # The threshold of a projection of the eigenvalues onto a simplex gives that trace.
            sums = np.cumsum(self._eigenvalues[::-1]) - self._b[on_diagonal].sum()
            shift = -_SHIFT_FRACTION * (sums / np.arange(1, len(sums) + 1)).max()
            self._eigenvalues += shift
            self._shifted[np.diag_indices(len(sums))] += shift
            y = shift * on_diagonal
            self._choose_side(y)
        return y

    def _choose_side(self, y: Vector) -> None:
        self._y = y
        negatives = int(np.searchsorted(self._eigenvalues, 0.0))
        self._uses_negative = 2 * negatives < len(self._eigenvalues)
        sides = slice(0, negatives), slice(negatives, None)
        self._side, self._other_side = sides if self._uses_negative else sides[::-1]

    def __call__(self, y: Vector) -> Vector:
        if not np.isfinite(y).all():
            return y
        self._decompose(y)
        basis = self._eigenvectors[:, self._side]
        values = self._eigenvalues[self._side]
        part = self._entries(basis * values, basis) if basis.size else 0.0 * y
        if self._uses_negative:
            part = self._weights * self._shifted[self._rows, self._columns] - part
        return part - self._b

    def _split(self) -> tuple[Vector, Vector, Vector]:
        """Return the eigenvectors of the chosen side, those of the other, and divided differences.

        For ``λ`` on the chosen side and ``μ`` on the other, the last has ``2 λ / (λ - μ)``. The 2
        counts both blocks off the diagonal. Within the chosen side, all divided differences are 1.
        """
        own = self._eigenvalues[self._side]
        others = self._eigenvalues[self._other_side]
        divided = 2.0 * own / (own - others[:, None])
        return self._eigenvectors[:, self._side], self._eigenvectors[:, self._other_side], divided

    def jacobian(self, y: Vector) -> Matrix:
        self._decompose(y)
        chosen, others, divided = self._split()
        uses_negative = self._uses_negative
        # If just the diagonal is prescribed, the term of the chosen side alone is a fixed matrix
        # times h. Forming that matrix once saves much of the work of each product.
        squares = dsyrk(1.0, chosen) ** 2 if self._is_diagonal and chosen.size else None

        def product(h: Vector) -> Vector:
            if not chosen.size:
                return h * uses_negative
            moved = h[:, None] * chosen if self._is_diagonal else self.embed(h) @ chosen
            left = _times(others, divided * dgemm(1.0, others, moved, trans_a=True))
            if squares is None:
                left += _times(chosen, dgemm(1.0, chosen, moved, trans_a=True))
            part = self._entries(left, chosen)
            if squares is not None:
                part += dsymv(1.0, squares, h)
            return h - part if uses_negative else part

        J = Implicit((self.size, self.size), product, product)
        J.looks_symmetric = True  # this saves the two products that would test it
        return J

    def diagonal(self, y: Vector) -> Vector:
        """Estimate the Jacobian's diagonal. It is exact for multipliers of diagonal entries."""
        self._decompose(y)
        chosen, others, divided = self._split()
        part = np.zeros(self.size)
        if chosen.size:
            squares = chosen**2
            left = _times(others**2, divided) + squares.sum(axis=1)[:, None]
            part = self._entries(left, squares) / self._weights
        return np.clip(1.0 - part if self._uses_negative else part, _LEAST_DIAGONAL, 1.0)

    def matrix(self, y: Vector) -> Vector:
        """Return ``(G + E y)₊``, formed as a Gram matrix so that it is semidefinite to rounding."""
        self._decompose(y)
        return gram_of_positive(self._eigenvectors, self._eigenvalues)
