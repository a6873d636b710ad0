"""Classical algebraic multigrid (Ruge and Stüben, 1987), on any subset of the unknowns.

pyamg makes the coarse matrices, once. The cycle is ours, since pyamg's would need new ones for each
subset: here a coarse unknown is simply left out where its fine one is.
"""

import math
from typing import NamedTuple

import numpy as np
from fastvi_kernels.linalg import multigrid
from fastvi_kernels.linalg.refinement import Rows
from fastvi_kernels.scalars import Flags, Vector

from .krylov import KrylovSystem
from .matrices import Matrix, Sparse

_LEAST_MESH = 8000  # unknowns; below, factorisations are quicker
_WORTH_A_LOOK = 1000  # unknowns
_SAMPLES = 0.31, 0.53, 0.77  # places among the unknowns
_RADIUS = 3
_MOST_GROWTH = 12  # of a neighbourhood, when its radius doubles; in space that is 8
_COARSEST = 8  # unknowns, which two sweeps solve well enough
_MOST_ENTRIES = 5.0  # of all levels, over those of the first; a mesh in space needs about 3
_STRONG = 0.25  # of the largest coupling in its row
_ACCURACY, _FINAL_ACCURACY = 3e-2, 1e-4  # of a solve on a new subset, and on the same again
_MOST_CYCLES = 30  # in one solve; a matrix that needs more does not suit multigrid


def has_balanced_rows(M: Matrix) -> bool:
    """Whether a matrix is large, and most of its rows are like a Laplacian's."""
    if not isinstance(M, Sparse) or M.shape[0] < _WORTH_A_LOOK:
        return False
    return bool(2 * multigrid.count_balanced_rows(M.indptr, M.indices, M.data) > M.shape[0])


def is_mesh(M: Matrix) -> bool:
    """Whether it is larger still, joins only near neighbours, and is no mere band."""
    if M.shape[0] < _LEAST_MESH or M.narrow_width or not has_balanced_rows(M):
        return False
    return all(_is_local(M.compressed(), int(share * M.shape[0])) for share in _SAMPLES)


def _is_local(M: Sparse, centre: int) -> bool:
    """In a random graph neighbourhoods grow fast, and coarse matrices would fill in."""
    near = multigrid.count_within(M.indptr, M.indices, centre, _RADIUS, M.shape[0])
    most = min(_MOST_GROWTH * near, M.shape[0] // 2)
    return bool(multigrid.count_within(M.indptr, M.indices, centre, 2 * _RADIUS, most) <= most)


class Transfer(NamedTuple):
    """Between a level and the next coarser one, whose unknowns are those that are ``kept``."""

    kept: Flags
    interpolation: Sparse
    restriction: Sparse


class Level:
    def __init__(self, A: Sparse) -> None:
        self.A = A
        self.rows = _rows(A)
        self.reciprocals = 1.0 / A.diagonal()
        self.transfer: Transfer | None = None  # None on the coarsest


def _rows(A: Sparse) -> Rows:
    return A.indptr, A.indices, A.data


def coarsened(M: Sparse, known: list[Level] | None = None) -> list[Level] | None:
    """Return the levels, finest first, or None if they fill in or lose their diagonal.

    The transfers of ``known`` levels, of a similar matrix, serve again.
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
    """Krylov steps with one V-cycle each. The active set changes, so most solves are rough."""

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
        """A forward sweep, a coarse correction and a backward sweep, which keeps any symmetry."""
        level, free = self._levels[depth], self._subsets[depth]
        x = np.zeros(len(rhs))
        sweep = x, level.rows, level.reciprocals, rhs, free, -math.inf, math.inf
        multigrid.relax(*sweep, False)
        if level.transfer:
            _, interpolation, restriction = level.transfer
            left = np.empty(len(rhs))
            multigrid.remainder(left, level.rows, x, rhs, free)
            correction = self._preconditioned(restriction @ left, depth + 1)
            multigrid.remainder(x, _rows(interpolation), -correction, x, free)
        multigrid.relax(*sweep, True)
        return x
