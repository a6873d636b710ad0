"""Keeps a factorisation while a few unknowns enter or leave the free set.

Each such unknown borders the factorised matrix with a row and a column, at the cost of one solve.
A small Schur complement then gives the solution (Gill, Murray, Saunders and Wright, 1990).
"""

import numpy as np
from fastvi_kernels.scalars import Flags, Vector
from scipy.linalg.lapack import dgesv

from .matrices import Dense, norm
from .system import System

WORTH_BORDERING = 1e6  # a factorisation that costs less runs compiled, and gains nothing from this
_WIDEST = 64  # the most unknowns in the border
_MOST_ENTRIES = 2**23  # in the border's rows: 64 MB, and as much again for its columns
_NEW_SHARE = 0.5  # one step may spend this share of a factorisation's cost on the border instead
_TRUSTED = 1e-6  # the relative residual up to which a solve with fresh factors is accepted


class BorderedSystem(System):
    """The solution is that of ``base``, plus a multiple of a *direction* for each changed unknown.

    A direction leaves the other equations of ``base`` as they are. Its multiple follows from a
    *condition*: an unknown that has entered must meet its equation, and one that has left be zero.
    """

    def __init__(self, base: System) -> None:
        super().__init__(base.K, base.cost)
        self._base = base
        size = len(self.free)
        self._widest = min(_WIDEST, _MOST_ENTRIES // size)
        self._places: dict[int, int] = {}  # the slot of each unknown changed since ``base``
        self._border = np.empty(0, np.intp)  # the unknowns that differ from ``base`` now
        self._directions = self._conditions = np.empty((0, size))
        self._complement = np.zeros((self._widest, self._widest))

    def factor(self, diagonal: Vector, free: Flags, reuse: bool = False) -> None:
        base = self._base
        self.diagonal[:] = diagonal
        self.free[:] = free
        self._border = np.flatnonzero(free != base.free)
        if reuse and base.is_reusable and len(self._border) <= self._widest:
            new = [i for i in self._border.tolist() if i not in self._places]
            is_cheaper = len(new) <= _NEW_SHARE * base.solves_per_factorisation
            if is_cheaper and len(self._places) + len(new) <= self._widest:
                for unknown in new:
                    self._extend(unknown)
                self.may_pivot = base.may_pivot or bool(len(self._border))
                return
        self._factor(reuse)

    def _factor(self, is_update: bool) -> None:
        self._places.clear()
        self._border = self._border[:0]
        self._base.factor(self.diagonal, self.free, is_update)
        self.may_pivot = self._base.may_pivot

    def _extend(self, unknown: int) -> None:
        """Add the direction and the condition of a changed unknown to the Schur complement."""
        base = self._base
        place = len(self._places)
        if not len(self._directions):
            self._directions, self._conditions = np.zeros((2, self._widest, len(self.free)))
        if base.free[unknown]:
            condition = np.zeros(len(self.free))
            condition[unknown] = 1.0
            direction = base.solve(condition)
        else:
            condition = self.K.row(unknown)
            condition[unknown] += self.diagonal[unknown]
            direction = -base.solve(self.K.T.row(unknown))
            direction[unknown] = 1.0
        self._conditions[place] = condition
        self._directions[place] = direction
        used = slice(place + 1)
        self._complement[place, used] = Dense(self._directions[used]) @ condition
        self._complement[used, place] = Dense(self._conditions[used]) @ direction
        self._places[unknown] = place

    def solve_into(self, out: Vector, rhs: Vector) -> None:
        if not len(self._border):
            return self._base.solve_into(out, rhs)
        rhs = rhs * self.free
        self._base.solve_into(out, rhs)
        used = slice(len(self._places))
        places = [self._places[i] for i in self._border.tolist()]
        errors = rhs[self._border] - (Dense(self._conditions[used]) @ out)[places]
        *_, found, is_singular = dgesv(self._complement[np.ix_(places, places)], errors)
        multiples = np.zeros(used.stop)
        multiples[places] = np.nan if is_singular else found
        out += Dense(self._directions[used]).T @ multiples
        out *= self.free

    def pivoted_solve(self, rhs: Vector) -> Vector:
        """Try fresh factors first, since the border magnifies the rounding errors of old ones."""
        if len(self._border):
            self._factor(True)
            out = self._base.solve(rhs)
            error = (self.K @ out + self.diagonal * out - rhs) * self.free
            if not self._base.may_pivot or norm(error) <= _TRUSTED * norm(rhs * self.free):
                return out
        return self._base.pivoted_solve(rhs)
