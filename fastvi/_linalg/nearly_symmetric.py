"""Keeps a few small entries without a mirror image out of a factorisation.

Such entries, as a lag in a model over time has, can join parts that are otherwise apart, and so
multiply the fill. The factors of the rest are a close preconditioner for the whole.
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
_SLIGHT = 0.25  # of the magnitudes in its row: the most that may be left out
_WORTH_REFINING = 4.0  # the factor by which leaving them out must cut the cost
_ACCURACY, _MOST_ROUNDS = 1e-8, 30


class NearlySymmetricSystem(KrylovSystem):
    """GMRES on the whole matrix, with the factors of its mirrored ``part``."""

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
    """Return one within the budget, or the whole matrix's if that proves nearly as cheap."""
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
    """Return None if all entries have a mirror image, or if the others are not slight."""
    is_kept, lengths = np.empty(K.work, bool), np.empty(K.shape[0], np.int32)
    share = mark_mirrored(is_kept, lengths, K.indptr, K.indices, K.data, _SLIGHT)
    if not 0.0 < share <= _SLIGHT:
        return None
    return Sparse(offsets(lengths, np.int32), K.indices[is_kept], K.data[is_kept], K.shape[1])
