"""Factorises only the structurally symmetric part of a matrix, if the rest is small.

An entry (i, j) is *mirrored* if there is an entry (j, i) too. A few entries that are not, such as
the lags in a dynamic model, can join otherwise separate parts, and so multiply the fill. The
factors of the mirrored entries are then a good preconditioner for the whole matrix.
"""

import numpy as np
from fastvi_kernels.linalg.symmetry import mark_mirrored
from fastvi_kernels.scalars import Vector

from .analysis import Analysis
from .entries import offsets
from .factorisation import sparse_system
from .krylov import KrylovSystem
from .matrices import Matrix, Sparse
from .sparse_systems import SparseSystem

_LARGE = 2000  # unknowns; a smaller matrix has too little fill to save
_SLIGHT = 0.25  # the largest share of a row's absolute sum that may be left out
_WORTH_REFINING = 4.0  # the factor by which leaving them out must cut the cost
_ACCURACY = 1e-8  # the relative residual of a solve
_MOST_ROUNDS = 30  # of GMRES in one solve


class NearlySymmetricSystem(KrylovSystem):
    """GMRES on the whole matrix, preconditioned by the factors of its mirrored ``part``."""

    def __init__(self, K: Sparse, part: SparseSystem) -> None:
        super().__init__(K, _ACCURACY, 0)
        self.part = part
        self.cost = part.cost

    def solve_into(self, out: Vector, rhs: Vector) -> None:
        self.part.factor(self.diagonal, self.free, True)
        self._products = _MOST_ROUNDS
        super().solve_into(out, rhs)

    def _preconditioned(self, rhs: Vector) -> Vector:
        return self.part.solve(rhs)


def nearly_symmetric_system(
    K: Matrix, budget: float, known: Analysis | None
) -> NearlySymmetricSystem | SparseSystem | None:
    """Return a system within the budget, or None if K is not nearly symmetric in pattern.

    If the whole matrix proves nearly as cheap to factorise as its part, return its own system.
    """
    if not isinstance(K, Sparse) or K.shape[0] < _LARGE or (known and known.fits(K)):
        return None
    mirrored = _mirrored_part(K)
    part = mirrored and sparse_system(mirrored, budget, known)
    if not part:
        return None
    if part.analysis is known:
        return NearlySymmetricSystem(K, part)
    whole = sparse_system(K, min(_WORTH_REFINING * part.cost, budget))
    return whole or NearlySymmetricSystem(K, part)


def _mirrored_part(K: Sparse) -> Sparse | None:
    """Return the mirrored entries, or None if that is all of them or the others are too large."""
    is_kept = np.empty(K.work, bool)
    lengths = np.empty(K.shape[0], np.int32)
    share = mark_mirrored(is_kept, lengths, K.indptr, K.indices, K.data, _SLIGHT)
    if not 0.0 < share <= _SLIGHT:
        return None
    return Sparse(offsets(lengths, np.int32), K.indices[is_kept], K.data[is_kept], K.shape[1])
