"""Classical algebraic multigrid (Ruge and Stüben, 1987), on any subset of the unknowns.

pyamg makes the coarse matrices, once. Its own cycle would need new ones for each subset, so the
cycle is written here: it leaves out a coarse unknown whenever the matching fine one is not free.
"""

import math
from typing import NamedTuple

import numpy as np
from fastvi_kernels.linalg import multigrid
from fastvi_kernels.linalg.refinement import Rows
from fastvi_kernels.scalars import Flags, Vector

from .krylov import KrylovSystem
from .matrices import Matrix, Sparse

_LEAST_MESH = 8000  # unknowns; with fewer, a factorisation is quicker
_WORTH_A_LOOK = 1000  # unknowns from which a matrix is tested for rows like a Laplacian's
_SAMPLES = 0.31, 0.53, 0.77  # where neighbourhoods are measured, as fractions of the unknowns
_RADIUS = 3  # of those neighbourhoods, in edges
_MOST_GROWTH = 12  # of a neighbourhood when its radius doubles; in three dimensions that is 8
_COARSEST = 8  # unknowns, which two sweeps solve well enough
_MOST_ENTRIES = 5.0  # the limit on operator complexity; a mesh in three dimensions needs about 3
_STRONG = 0.25  # a connection is strong from this share of the largest in its row
_ACCURACY = 3e-2  # of the first solve on a new free set
_FINAL_ACCURACY = 1e-4  # of further solves on the same set
_MOST_CYCLES = 30  # in one solve; a matrix that needs more does not suit multigrid


def is_like_laplacian(M: Matrix) -> bool:
    """Return whether a matrix is large, and most rows sum to about zero, as a Laplacian's do."""
    if not isinstance(M, Sparse) or M.shape[0] < _WORTH_A_LOOK:
        return False
    return bool(2 * multigrid.count_balanced_rows(M.indptr, M.indices, M.data) > M.shape[0])


def is_mesh(M: Matrix) -> bool:
    """Return whether a matrix suits multigrid, as a Laplacian on a large mesh does.

    It must join only near neighbours, and not be a narrow band, which is quicker to factorise.
    """
    if M.shape[0] < _LEAST_MESH or M.narrow_width or not is_like_laplacian(M):
        return False
    return all(_is_local(M.compressed(), int(share * M.shape[0])) for share in _SAMPLES)


def _is_local(M: Sparse, centre: int) -> bool:
    """Return whether the neighbourhood of ``centre`` grows as slowly as in a mesh.

    In a random graph neighbourhoods grow fast, and the coarse matrices would fill in.
    """
    near = multigrid.count_within(M.indptr, M.indices, centre, _RADIUS, M.shape[0])
    most = min(_MOST_GROWTH * near, M.shape[0] // 2)
    return bool(multigrid.count_within(M.indptr, M.indices, centre, 2 * _RADIUS, most) <= most)


class Transfer(NamedTuple):
    """The maps between a level and the next coarser one, which has only the ``kept`` unknowns."""

    kept: Flags
    interpolation: Sparse
    restriction: Sparse


class Level:
    """One level of the hierarchy: its matrix, and the transfer to the next coarser level."""

    def __init__(self, A: Sparse) -> None:
        self.A = A
        self.rows = _rows(A)
        self.reciprocals = 1.0 / A.diagonal()
        self.transfer: Transfer | None = None  # None on the coarsest


def _rows(A: Sparse) -> Rows:
    return A.indptr, A.indices, A.data


def coarsened(M: Sparse, known: list[Level] | None = None) -> list[Level] | None:
    """Return the levels, finest first, or None if they fill in or lose their positive diagonal.

    If the levels of a similar matrix are ``known``, their transfers are reused.
    """
    levels = [Level(M)]
    entries = M.work
    while (fine := levels[-1]).A.shape[0] > _COARSEST:
        fine.transfer = known[len(levels) - 1].transfer if known else _transfer(fine.A)
        if not fine.transfer:
            break
        _, P, R = fine.transfer
        coarse = Sparse.from_scipy(R.to_sparse() @ fine.A.to_sparse() @ P.to_sparse())
        entries += coarse.work
        if entries > _MOST_ENTRIES * M.work or not coarse.diagonal().min() > 0.0:
            return None
        levels.append(Level(coarse))
    return levels


def _transfer(A: Sparse) -> Transfer | None:
    from pyamg.classical import interpolate, split  # slow to import
    from pyamg.strength import classical_strength_of_connection

    matrix = A.to_sparse()
    strong = classical_strength_of_connection(matrix, _STRONG, norm="min")
    splitting = split.RS(strong)
    if splitting.all() or not splitting.any():
        return None
    P = Sparse.from_scipy(interpolate.classical_interpolation(matrix, strong, splitting))
    return Transfer(splitting.astype(bool), P, P.T) if math.isfinite(P.largest()) else None


class MultigridSystem(KrylovSystem):
    """A Krylov method that is preconditioned by one V-cycle.

    The first solve on a new free set is rough, since the active set will probably change again.
    """

    def __init__(self, levels: list[Level], *, is_symmetric: bool) -> None:
        super().__init__(levels[0].A, _ACCURACY, 0, is_symmetric=is_symmetric)
        self._levels = levels
        self._subsets: list[Flags] = []

    def _factor(self, is_update: bool) -> None:
        self._accuracy = _ACCURACY
        self._subsets = [self.free]
        for level in self._levels:
            if level.transfer:
                self._subsets.append(self._subsets[-1][level.transfer.kept])

    def solve_into(self, out: Vector, rhs: Vector) -> None:
        self._products = _MOST_CYCLES
        super().solve_into(out, rhs)
        if self._products <= 0:
            out.fill(np.nan)
        self._accuracy = _FINAL_ACCURACY

    def _preconditioned(self, rhs: Vector, depth: int = 0) -> Vector:
        """Run a V-cycle. It sweeps forward and then backward, so that it preserves symmetry."""
        level = self._levels[depth]
        free = self._subsets[depth]
        x = np.zeros(len(rhs))
        sweep = x, level.rows, level.reciprocals, rhs, free, -math.inf, math.inf
        multigrid.relax(*sweep, False)
        if level.transfer:
            _, interpolation, restriction = level.transfer
            residual = np.empty(len(rhs))
            multigrid.remainder(residual, level.rows, x, rhs, free)
            correction = self._preconditioned(restriction @ residual, depth + 1)
            # x += interpolation @ correction, on the free unknowns
            multigrid.remainder(x, _rows(interpolation), -correction, x, free)
        multigrid.relax(*sweep, True)
        return x
