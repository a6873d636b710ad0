"""Complementary pivoting, as in Lemke's method and PATH. It needs no monotonicity.

Each index has a *value* between bounds and a *multiplier*: ``(w, Q)`` for a variable and
``(Q, w)`` for a row. One of the pair is nonbasic: the value at a bound, or the multiplier at zero.
A start leaves a residual ``r``, the covering vector, and the pivots follow the solutions of

    K w + p - Q = (1 - t) r

from ``t = 0`` to ``t = 1``. See Cottle, Pang and Stone, The Linear Complementarity Problem, 4.4.

Ties are broken lexicographically. Each unknown is ``y + ε δ`` for an infinitesimal ``ε``, and the
``δ`` begin as random moves away from the limits. One random vector does the work of the textbook's
powers of ``ε``: with probability one no two perturbed ratios are equal, so degeneracy cannot cycle.
"""

import math
from collections.abc import Generator

import numpy as np
from fastvi_kernels.compiler.states import State, entry, jitable
from fastvi_kernels.linalg.markowitz import Lines
from fastvi_kernels.newton import pivoting
from fastvi_kernels.newton.pivoting import Sides
from fastvi_kernels.norms import largest
from fastvi_kernels.scalars import Offsets, Table, Vector

from .._driver.stage import Budget, Ending, Outcome, Steps, Stride
from .._linalg.basis import Basis
from .._linalg.system import System
from .active_set import ActiveSet
from .kkt import KKT
from .path_starts import Start, lemke_howson_start, start_at

_SHIFT = 1e-11  # makes the first basis regular; larger ones lose degenerate games
_MOST_SHIFT_ERROR = 1e-3  # of the data: what the shift may add to the residual of a solution
_NEARLY_ONE = 1.0 - 1e-8  # a t that only the shift has kept from 1
_LEAST_T = -1.0  # here the residual is twice that of the start

# The limit on pivots. Work is in entries of a sparse product.
_FEWEST_PIVOTS = 100
_PIVOTS_PER_UNKNOWN = 20
_PATH_WORK = 2e9  # about two seconds
_WORK_PER_UNKNOWN = 10  # of a pivot, beside its solve

_GOES_ON, _SOLVED, _RAY, _TURNED_BACK, _SINGULAR = range(5)
_ENDINGS = None, Ending.solved, Ending.no_path, Ending.turned_back, Ending.stalled


class _Path(State):
    """Unknown ``i`` is the member of pair ``i`` that may move, and the last unknown is ``t``.

    All are basic but the entering one, which drives the others along an edge.
    """

    _table: Table
    _sides: Sides
    _bounds: Table
    _n: int
    _pool: Lines  # the columns of w, of t and of Q
    _columns: Offsets  # of each unknown, in the pool
    _moving: Offsets  # the basic unknowns, and then the entering one
    _sign: float  # whether that rises or falls
    basis: Basis
    _rhs: Vector
    _column: Vector
    _is_shifted: bool
    _least_t: float
    pivots: int
    # A vertex to compare later ones with, as in Brent's search for a cycle.
    _noted_sides: Sides
    _noted_entering: float  # with its sign
    work = 0  # no kernel of a pivot has threads

    def __init__(self, kkt: KKT, start: Start, least_t: float) -> None:
        size = kkt.size
        self._table = np.empty((4, size + 1))
        self._sides = start.sides.copy()
        self._bounds = kkt.bounds
        self._n = kkt.n
        self._columns = np.empty(size + 1, np.int64)
        self._rhs = w = np.empty(size)
        self._column = Q = np.empty(size)
        pivoting.begin_path(self._table, self._columns, w, Q, start[:3], kkt.bounds, kkt.n)

        covering = kkt.K @ w + kkt.p - Q
        K = kkt.K.compressed().T
        self._is_shifted = not start.is_regular
        shift = _SHIFT if self._is_shifted else 0.0
        self._pool = pivoting.pool_columns(K.indptr, K.indices, K.data, shift, covering)
        self.basis = Basis(self._pool, size)
        self._moving = np.arange(size + 1)
        self._sign = 1.0
        self._least_t = least_t
        self.pivots = 0
        self._noted_sides = self._sides.copy()
        self._noted_entering = math.nan

    def factorise(self) -> bool:
        return self.basis.factorise(self._columns[self._moving[:-1]])

    @entry
    def follow(self, last_pivot: int) -> int:
        """Pivot until the path ends or the basis is stale."""
        while self.pivots < last_pivot and not self.basis.is_stale:
            # Direction: how the basic unknowns change with the entering one.
            pivoting.scatter_column(self._rhs, self._pool, self._columns[self._moving[-1]])
            self.basis.solve(self._column, self._rhs)
            self.basis.check(self._column)
            if self.basis.is_stale:
                break

            ending = self._pivot()
            if ending != _GOES_ON:
                return ending
            self.pivots += 1
            if self._table[pivoting.VALUE, -1] < self._least_t or self._has_cycled():
                return _TURNED_BACK
        return _GOES_ON

    @jitable
    def _pivot(self) -> int:
        """Move along one edge, whose direction is known."""
        table, moving, column = self._table, self._moving, self._column
        entering, t = moving[-1], len(column)

        # Ratio test. The entering unknown takes part, since it may reach its own other limit.
        place = pivoting.ratio_test(table, moving, column, self._sign, self._is_shifted)
        if place == pivoting.UNBLOCKED:
            return _SOLVED if table[pivoting.VALUE, t] > _NEARLY_ONE else _RAY
        if place == pivoting.NOT_FINITE:
            return _SINGULAR
        leaving = moving[place]

        # Step, in the unknowns and in their perturbations.
        is_rising = pivoting.move_along_edge(table, moving, column, self._sign, place)
        if leaving == t:
            return _SOLVED

        # Exchange.
        if leaving != entering:
            moving[place] = entering
            self.basis.replace(place, column)

        # Complementary rule: the partner of the unknown that left enters next.
        sides, bounds = self._sides, self._bounds
        pivoting.swap_pair(table, self._columns, sides, bounds, self._n, leaving, is_rising)
        moving[-1] = leaving
        self._sign = -1.0 if is_rising else 1.0
        return _GOES_ON

    @jitable
    def _has_cycled(self) -> bool:
        """The sides and the entering unknown fix the rest of the path."""
        entering = self._sign * (1 + self._moving[-1])
        is_noted = self.pivots & (self.pivots - 1) == 0  # at each power of two
        is_repeated = entering == self._noted_entering
        if is_noted or is_repeated:
            is_repeated &= pivoting.note_sides(self._noted_sides, self._sides, is_noted)
        if is_noted:
            self._noted_entering = entering
        return bool(is_repeated)

    def end(self) -> Vector:
        """Return its ``w``."""
        w = np.empty(len(self._sides))
        pivoting.end_of_path(w, self._table, self._sides, self._bounds, self._n)
        return w


class Pivoting(ActiveSet):
    """Follows the path from ``w`` or from a ray, and polishes its end by active-set steps.

    The ray is Lemke and Howson's where the data have one, and otherwise Lemke's.
    """

    name = "pivoting"

    def __init__(self, kkt: KKT, system: System, w: Vector, tol: float, *, from_ray: bool) -> None:
        super().__init__(kkt, system, w, tol)
        if from_ray:
            self._start = lemke_howson_start(kkt) or start_at(kkt, w, self.Q, on_ray=True)
        else:
            self._start = start_at(kkt, w, self.Q, on_ray=False)
        self._least_t = -math.inf if from_ray else _LEAST_T  # a ray's path never turns for good

    def run(self, budget: Budget) -> Steps:
        kkt = self.kkt
        path = _Path(kkt, self._start, self._least_t)
        ending = yield from self._follow(path)
        if ending is not Ending.solved:
            return Outcome(ending)

        # The shift bends a ray, so that it ends in a huge point that solves nothing.
        w = path.end()
        scale = max(largest(kkt.p), largest(self._start.values)) or 1.0
        if _SHIFT * largest(w) > _MOST_SHIFT_ERROR * scale:
            return Outcome(Ending.no_path)
        self.w[:] = w
        self.evaluate()
        yield True
        return (yield from super().run(budget))

    def _follow(self, path: _Path) -> Generator[int, Stride, Ending]:
        """The pivots count as no steps, since only the path's end is a candidate."""
        size = self.kkt.size
        most = _FEWEST_PIVOTS + _PIVOTS_PER_UNKNOWN * size
        work = 0.0
        while path.pivots < most and (work < _PATH_WORK or path.pivots < _FEWEST_PIVOTS):
            if not path.factorise():
                break
            before = path.pivots
            if ending := _ENDINGS[path.follow(most)]:
                return ending
            pivot_work = _WORK_PER_UNKNOWN * size + path.basis.work
            work += (path.pivots - before) * pivot_work + path.basis.factor_work
            yield 0
        return Ending.stalled
