"""Solves ``(K + diag(d)) z = r`` on a subset of the unknowns, at a cost known beforehand.

Costs are in the unit of ``Matrix.work``: one entry of a sparse product.
"""

from abc import ABC, abstractmethod

import numpy as np
from fastvi_kernels.compiler.states import State, jitable
from fastvi_kernels.linalg import subsets
from fastvi_kernels.scalars import Flags, Vector

from .matrices import Matrix

MAX_DENSE = 8000  # unknowns: 0.5 GB a copy
MAX_COST = 2e10  # about ten seconds, during which Ctrl-C has to wait


class System(State, ABC):
    """The interface of a linear solver for ``K + diag(diagonal)``, on the ``free`` unknowns.

    Call ``factor``, and then solve any number of times. The attributes ``diagonal`` and ``free``
    are copies of the last arguments of ``factor``.
    """

    K: Matrix
    cost: float
    may_pivot: bool  # whether ``pivoted_solve`` can do better than ``solve``
    diagonal: Vector
    free: Flags
    _changed: Flags
    is_reusable: bool

    def __init__(self, K: Matrix, cost: float) -> None:
        size = K.shape[0]
        self.K = K
        self.cost = cost
        self.may_pivot = False
        self.diagonal = np.empty(size)
        self.free = np.zeros(size, bool)
        self._changed = np.empty(size, bool)
        self.is_reusable = False

    @jitable
    def factor(self, diagonal: Vector, free: Flags, reuse: bool = False) -> None:
        """Factorise the rows and columns of the free unknowns.

        Consecutive calls with ``reuse`` must pass the same diagonal. They redo only the work that a
        change of ``free`` requires.
        """
        is_update = reuse and self.is_reusable
        self.is_reusable = False  # in case this is interrupted
        has_changed = subsets.note_subset(self.diagonal, self.free, self._changed, diagonal, free)
        if has_changed or not is_update:
            self._factor(is_update)
        self.is_reusable = reuse

    @abstractmethod
    @jitable
    def _factor(self, is_update: bool) -> None: ...

    @abstractmethod
    @jitable
    def solve_into(self, out: Vector, rhs: Vector) -> None:
        """Write the solution to ``out``, which must not be ``rhs``.

        It is zero on the unknowns that are not free, and is not finite if the system is singular.
        """

    def solve(self, rhs: Vector) -> Vector:
        out = np.empty(len(rhs))
        self.solve_into(out, np.ascontiguousarray(rhs))
        return out

    def pivoted_solve(self, rhs: Vector) -> Vector:
        """Solve by a slower and more stable factorisation, if the system has one."""
        return self.solve(rhs)

    @property
    def solves_per_factorisation(self) -> float:
        """How many solves with the present factors cost as much as new ones."""
        return 0.0
