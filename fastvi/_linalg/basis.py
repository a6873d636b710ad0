"""A factorised basis whose columns are replaced one at a time, as in the simplex method."""

import numpy as np
from fastvi_kernels.compiler.states import State, jitable
from fastvi_kernels.linalg import markowitz
from fastvi_kernels.linalg.markowitz import Lines, Pivots
from fastvi_kernels.norms import largest
from fastvi_kernels.scalars import Indices, Offsets, Table, Vector
from scipy.linalg.lapack import dgetrf

from .blas import threads_for
from .system import MAX_DENSE

_MOST_UPDATES = 100  # between factorisations
_MOST_GROWTH = 1e9  # of rounding errors in one update
_MOST_FALL = 1e3  # a column this much smaller than a huge update has lost as much to cancellation
_FIRST_ROOM = 3  # entries to allocate for each factor at first, per entry of the pool
_MOST_ROOM = 5 * 10**7  # entries of L; the factorisation then takes 3 GB
# The work of a factorisation, in entries of a solve: per entry of its factors, and per Python call.
_FACTOR_ENTRY = 30
_FACTOR_CALL = 30_000
_NO_SWAPS = np.empty(0, np.int32)


def _lines(count: int, room: int) -> Lines:
    """Allocate ``count`` empty sparse rows or columns, with ``room`` entries between them."""
    return np.zeros(count + 1, np.int64), np.empty(room, np.int32), np.empty(room)


class Basis(State):
    """LU factors of some columns of a pool, with updates in product form.

    SuperLU takes longer to call than to factorise a small basis, and compiled code cannot call it.
    """

    _pivots: Pivots
    _diagonal: Vector
    _L: Lines
    _U: Lines
    _core: Table  # the dense block that sparse elimination leaves, which LAPACK factorises
    _swaps: Indices
    _updates: Lines
    _count: int  # of the updates
    _largest: float  # the largest entry of any update
    factor_work: int
    _update_work: int  # in all solves since the factorisation
    work: int  # of a solve
    is_stale: bool  # whether it is time to factorise afresh

    def __init__(self, pool: Lines, size: int) -> None:
        self._pool = pool
        self.is_too_large = False
        self._pivots = np.empty((2, size), np.int32)
        self._diagonal = np.empty(size)
        self._updates = _lines(_MOST_UPDATES, _MOST_UPDATES * size)
        self._allocate(min(_FIRST_ROOM * len(pool[2]), _MOST_ROOM))

    def _allocate(self, room: int) -> None:
        self._L = _lines(len(self._diagonal), room)
        self._U = _lines(len(self._diagonal), room)

    def factorise(self, columns: Offsets) -> bool:
        """Factorise these columns of the pool.

        Return False if they are dependent, or if the factors need too much memory. The second case
        also sets ``is_too_large``.
        """
        while True:
            factors = self._pivots, self._diagonal, self._L, self._U
            steps, self._core = markowitz.eliminate(*factors, self._pool, columns)
            room = 2 * len(self._L[2])
            if steps != markowitz.OUT_OF_ROOM or room > _MOST_ROOM:
                break
            self._allocate(room)
        self.is_too_large = steps == markowitz.OUT_OF_ROOM or len(self._core) > MAX_DENSE
        if steps < 0 or self.is_too_large:
            return False

        self._swaps = _NO_SWAPS
        zero_pivot = 0
        if len(self._core):
            with threads_for(len(self._core)):
                _, self._swaps, zero_pivot = dgetrf(self._core.T, overwrite_a=True)
        self.work = int(self._L[0][steps] + self._U[0][steps]) + self._core.size + len(columns)
        self.factor_work = _FACTOR_ENTRY * self.work + _FACTOR_CALL
        self._count = self._update_work = 0
        self._largest = 0.0
        self.is_stale = False
        return not zero_pivot

    @jitable
    def solve(self, out: Vector, rhs: Vector) -> None:
        """Set ``out = B⁻¹ rhs``, and overwrite ``rhs``."""
        markowitz.substitute(
            out, rhs, self._pivots, self._diagonal, self._L, self._U, self._core, self._swaps
        )
        markowitz.apply_updates(out, self._updates, self._count)
        self._update_work += int(self._updates[0][self._count])

    @jitable
    def check(self, solved_column: Vector) -> None:
        """Set ``is_stale`` if cancellation may have spoilt this result of a solve.

        The updates of a nearly singular basis are huge. Their rounding errors are harmless to
        columns that are as huge, so a run of such columns needs only one factorisation, at its end.
        """
        if self._largest > _MOST_GROWTH and self._largest > _MOST_FALL * largest(solved_column):
            self.is_stale = True

    @jitable
    def replace(self, place: int, solved_column: Vector) -> None:
        """Replace the basis column at ``place`` by a column ``a``, given ``B⁻¹ a``."""
        top = markowitz.add_update(self._updates, self._count, place, solved_column)
        self._count += 1
        self._largest = max(self._largest, top)
        is_inaccurate = top > _MOST_GROWTH * abs(solved_column[place])
        is_slow = self._update_work > self.factor_work
        self.is_stale = bool(is_inaccurate or is_slow or self._count == _MOST_UPDATES)
