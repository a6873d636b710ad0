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
from typing import Any

import numpy as np
from fastvi_kernels.norms import largest
from fastvi_kernels.scalars import Vector

from .._driver.stage import Budget, Ending, Outcome, Steps
from .._linalg.basis import Basis, Columns
from .._linalg.factorisation import System
from .._linalg.matrices import Matrix
from .active_set import ActiveSet
from .kkt import KKT
from .path_starts import AT_LOWER, AT_UPPER, BETWEEN, Start, lemke_howson_start, start_at

_SHIFT = 1e-11  # makes the first basis regular
_MOST_SHIFT_ERROR = 1e-3  # of the data: what the shift may add to the residual of a solution
_SMALLEST_PIVOT = 1e-11  # of the largest entry of its column
_TIE = 1e-12  # of an unknown: how far it may pass its limit in a tie
_TIE_SPREAD = 10.0  # for the rounding that updates of the basis gather
_LEAST_T = -1.0  # here the residual is twice that of the start

# The limit on pivots. Work is in entries of a sparse product.
_FEWEST_PIVOTS = 100
_PIVOTS_PER_UNKNOWN = 20
_PATH_WORK = 5e9  # a few seconds
_PIVOT_INTERPRETER = 1.5e5
_PIVOT_ENTRY = 100.0
_PIVOT_SHARE = 0.25  # of a factorisation's cost


def _columns(K: Matrix, shift: float, covering: Vector) -> Columns:
    """Return ``[K + shift I, r, -I]``: the columns of ``w``, of ``t`` and of ``Q``."""
    size = len(covering)
    indices = np.arange(size)
    rows = K.compressed()
    covered = np.flatnonzero(covering)
    entries = [  # rows, columns and values
        (np.repeat(indices, np.diff(rows.indptr)), rows.indices, rows.data),
        (indices, indices, np.full(size, shift)),
        (covered, np.full(len(covered), size), covering[covered]),
        (indices, size + 1 + indices, np.full(size, -1.0)),
    ]
    return Columns(size, *map(np.concatenate, zip(*entries, strict=True)))


class _Path:
    """Unknown ``i`` is the member of pair ``i`` that may move, and the last unknown is ``t``.

    All are basic but the entering one, which drives the others along an edge.
    """

    def __init__(self, kkt: KKT, start: Start) -> None:
        size = kkt.size
        self._kkt = kkt
        self._is_variable = np.arange(size) < kkt.n
        self._sides = start.sides.copy()
        self._is_shifted = not start.is_regular
        self.t = size  # its index
        self.unknowns = np.append(np.where(start.sides, start.multipliers, start.values), 0.0)

        w = np.where(self._is_variable, start.values, start.multipliers)
        Q = np.where(self._is_variable, start.multipliers, start.values)
        covering = kkt.K @ w + kkt.p - Q
        self._columns = _columns(kkt.K, 0.0 if start.is_regular else _SHIFT, covering)

        self._column_of = np.full(size + 1, self.t)
        self._low = np.full(size + 1, -math.inf)
        self._high = np.full(size + 1, 1.0)
        self._describe(slice(0, size))

        is_nearer_low = self.unknowns - self._low <= self._high - self.unknowns
        sizes = np.random.default_rng(1).uniform(0.5, 1.5, size + 1)
        self._perturbations = np.where(is_nearer_low, sizes, -sizes)
        self._perturbations[self.t] = 0.0

        self._basic = np.arange(size)
        self._basis = self._factorised()
        self.entering = self.t
        self._sign = 1.0  # whether the entering unknown rises or falls

    def pivot(self) -> Ending | None:
        """Move along one edge. Return how the path ended, if it did."""
        entering = self.entering

        # Direction: how the basic unknowns change with the entering one.
        column = self._basis.solve(self._column(entering))
        if not math.isfinite(largest(column)):
            return Ending.stalled
        rates = self._sign * np.append(-column, 1.0)

        # Ratio test. The entering unknown takes part, since it may reach its own other limit.
        moving = np.append(self._basic, entering)
        place = self._ratio_test(moving, rates)
        if place is None:
            return Ending.no_path
        leaving = int(moving[place])
        is_rising = rates[place] > 0

        # Step, in the unknowns and in their perturbations.
        limit = self._high[leaving] if is_rising else self._low[leaving]
        length = max((limit - self.unknowns[leaving]) / rates[place], 0.0)
        self.unknowns[moving] += length * rates
        self._perturbations[moving] -= self._perturbations[leaving] / rates[place] * rates
        if leaving == self.t:
            return Ending.solved

        # Exchange.
        if leaving != entering:
            self._basic[place] = entering
            self._basis.replace(place, column)
        if self._basis.is_stale:
            self._basis = self._factorised()

        # Complementary rule: the partner of the unknown that left enters next.
        self._enter_partner(leaving, is_rising)
        return None

    def w(self) -> Vector:
        bounds = np.where(self._sides == AT_LOWER, self._kkt.lower, self._kkt.upper)
        nonbasic = np.where(self._is_variable, bounds, 0.0)
        w_moves = (self._sides == BETWEEN) == self._is_variable
        return np.where(w_moves, self.unknowns[:-1], nonbasic)

    def vertex(self) -> int:
        """Return a hash of the basis and the entering unknown, which fix the rest of the path."""
        return hash((self._sides.tobytes(), self.entering, self._sign))

    def _ratio_test(self, moving: np.ndarray, rates: Vector) -> int | None:
        """Return the place in ``moving`` of the unknown that first meets a limit, if any does."""
        unknowns = self.unknowns[moving]
        speeds = np.abs(rates)
        room = np.where(rates > 0, self._high[moving] - unknowns, unknowns - self._low[moving])
        is_pivot = speeds > _SMALLEST_PIVOT * largest(rates[:-1])
        is_pivot[-1] = True  # the entering unknown's own limit needs no exchange
        room = np.where(is_pivot, np.maximum(room, 0.0), np.inf)
        # A shift separates ties by little, and those gaps are real. Without it they are rounding.
        sizes = np.abs(unknowns) if self._is_shifted else _TIE_SPREAD * largest(unknowns)
        longest = ((room + _TIE * sizes) / speeds).min()
        if longest == math.inf:
            return None
        # Reaching t = 1 wins any tie, since it ends the path.
        ends = np.flatnonzero((moving == self.t) & (room - _TIE <= longest * speeds))
        if len(ends):
            return int(ends[0])
        tied = np.flatnonzero(room / speeds <= longest)
        if len(tied) == 1:
            return int(tied[0])
        perturbed_lengths = -self._perturbations[moving[tied]] / rates[tied]
        return int(tied[perturbed_lengths.argmin()])

    def _enter_partner(self, i: int, is_rising: bool) -> None:
        """Unknown ``i`` has met a limit, and from now on stands for the other of its pair."""
        side = self._sides[i]
        if side == BETWEEN:
            self._sides[i] = AT_UPPER if is_rising else AT_LOWER
            self.unknowns[i] = 0.0
        else:
            self._sides[i] = BETWEEN
            self.unknowns[i] = self._kkt.lower[i] if side == AT_LOWER else self._kkt.upper[i]
        self._describe(slice(i, i + 1))
        self.entering = i
        self._sign = -1.0 if is_rising else 1.0

    def _describe(self, part: slice) -> None:
        """Set the columns and the limits of these unknowns from their sides."""
        lower, upper = self._kkt.bounds[:, part]
        sides = self._sides[part]
        is_value = sides == BETWEEN
        is_in_Q = is_value != self._is_variable[part]
        self._column_of[part] = np.arange(part.start, part.stop) + is_in_Q * (self.t + 1)
        is_nonnegative = (sides == AT_LOWER) & (lower < upper)  # an equation's has either sign
        self._low[part] = np.where(is_value, lower, np.where(is_nonnegative, 0.0, -np.inf))
        self._high[part] = np.where(is_value, upper, np.where(sides == AT_UPPER, 0.0, np.inf))

    def _column(self, i: int) -> Vector:
        return self._columns.dense(self._column_of[i])

    def _factorised(self) -> Basis:
        return Basis(self._columns.chosen(self._column_of[self._basic]))


class Pivoting(ActiveSet):
    """Follows the path from ``w`` or from a ray, and polishes its end by active-set steps.

    The ray is Lemke and Howson's where the data have one, and otherwise Lemke's.
    """

    name = "pivoting"

    def __init__(self, kkt: KKT, system: System, w: Vector, tol: float, *, from_ray: bool) -> None:
        super().__init__(kkt, system, w, tol)
        if from_ray:
            self._start = lemke_howson_start(kkt) or start_at(kkt, w, on_ray=True)
        else:
            self._start = start_at(kkt, w, on_ray=False)
        self._least_t = -math.inf if from_ray else _LEAST_T  # a ray's path never turns for good

    def run(self, budget: Budget) -> Steps:
        kkt = self.kkt
        path = _Path(kkt, self._start)
        ending = yield from self._follow(path)
        if ending is not Ending.solved:
            return Outcome(ending)

        # The shift bends a ray, so that it ends in a huge point that solves nothing.
        w = path.w()
        scale = max(largest(kkt.p), largest(self._start.values)) or 1.0
        if _SHIFT * largest(w) > _MOST_SHIFT_ERROR * scale:
            return Outcome(Ending.no_path)
        self.w[:] = w
        self.evaluate()
        yield True
        return (yield from super().run(budget))

    def _follow(self, path: _Path) -> Generator[bool, Any, Ending]:
        """The pivots count as no steps, since only the path's end is a candidate."""
        size = self.kkt.size
        pivot_work = _PIVOT_INTERPRETER + _PIVOT_ENTRY * size + _PIVOT_SHARE * self._system.cost
        affordable = max(_PATH_WORK / pivot_work, _FEWEST_PIVOTS)
        visited = set()
        for _ in range(int(min(_FEWEST_PIVOTS + _PIVOTS_PER_UNKNOWN * size, affordable))):
            if ending := path.pivot():
                return ending
            vertex = path.vertex()
            if path.unknowns[path.t] < self._least_t or vertex in visited:
                return Ending.turned_back
            visited.add(vertex)
            yield False
        return Ending.stalled
