"""The numbers of a sparse ``L D Uᵀ``, and the ways to compute them that suit each size."""

from abc import ABC, abstractmethod
from contextlib import nullcontext

import numpy as np
from fastvi_kernels.compiler.states import State, jitable
from fastvi_kernels.linalg import factors as supernodal
from fastvi_kernels.linalg import substitution
from fastvi_kernels.scalars import Flags, Vector

from . import blas
from .analysis import Analysis, Supernodes

_BLAS_THREADS = 1e6, 3e7  # multiplications in a supernode, between which they start and do not pay


class Factors(State, ABC):
    """They read the matrix's ``data`` afresh each time."""

    @abstractmethod
    @jitable
    def factorise(self, diagonal: Vector, free: Flags) -> None: ...

    @jitable
    def update(self, diagonal: Vector, free: Flags, changed: Flags) -> None:
        """Factorise again, where nothing differs but which of the ``changed`` unknowns are free."""
        self.factorise(diagonal, free)

    @abstractmethod
    @jitable
    def substitute(self, out: Vector, rhs: Vector) -> None:
        """Solve for ``out``, which gets zero on the unknowns that are not free."""


class Supernodal(Factors):
    """See ``fastvi_kernels.linalg.factors``. ``signs`` make the rows symmetric, if any can."""

    _pattern: supernodal.Pattern
    _updates: supernodal.Updates
    _graph: supernodal.Graph
    _arrays: supernodal.Factors
    _data: Vector
    _is_symmetric: bool
    _all: Flags  # of the supernodes
    _stale: Flags

    def __init__(self, nodes: Supernodes, data: Vector, signs: Vector | None) -> None:
        self._pattern = nodes.pattern
        self._updates = nodes.update_starts, nodes.updates
        self._graph = nodes.graph
        self._data = data
        self._is_symmetric = signs is not None
        firsts, offsets, *_, order = nodes.pattern
        n = len(order)
        L = np.empty(offsets[-1])
        if signs is None:
            self._arrays = L, np.empty(len(L)), np.empty(n), np.empty(n), np.ones(n)
        else:
            self._arrays = L, L, np.empty(n), np.empty(n), signs
        self._all = np.ones(len(firsts) - 1, bool)
        self._stale = np.empty(len(firsts) - 1, bool)

    @jitable
    def factorise(self, diagonal: Vector, free: Flags) -> None:
        self._eliminate(self._all, diagonal, free)

    @jitable
    def update(self, diagonal: Vector, free: Flags, changed: Flags) -> None:
        supernodal.mark_stale(self._stale, changed, self._pattern, self._updates)
        self._eliminate(self._stale, diagonal, free)

    @jitable
    def _eliminate(self, chosen: Flags, diagonal: Vector, free: Flags) -> None:
        values = self._data, diagonal, free, self._is_symmetric
        supernodal.factorise_range(
            0, len(chosen), chosen, self._pattern, self._arrays, self._updates, self._graph, values
        )

    @jitable
    def substitute(self, out: Vector, rhs: Vector) -> None:
        substitution.substitute(out, rhs, self._pattern, self._arrays)


class Threaded(Supernodal):
    """Large enough for threads, ours or BLAS's, which only Python can manage."""

    def __init__(self, nodes: Supernodes, data: Vector, signs: Vector | None) -> None:
        super().__init__(nodes, data, signs)
        self._nodes = nodes

    def _eliminate(self, chosen: Flags, diagonal: Vector, free: Flags) -> None:
        nodes = self._nodes
        if nodes.subtrees:
            begins, ends, is_below = nodes.subtrees
            structure = *self._pattern, *self._arrays, *self._updates, *self._graph
            values = self._data, diagonal, free, self._is_symmetric
            with blas.one_thread:
                supernodal.factorise(begins, ends, chosen & is_below, *structure, *values)
            chosen = chosen & ~is_below
        is_middling = _BLAS_THREADS[0] < nodes.heaviest < _BLAS_THREADS[1]
        with blas.one_thread if is_middling else nullcontext():
            super()._eliminate(chosen, diagonal, free)


def factors_for(analysis: Analysis, data: Vector, signs: Vector | None) -> Factors:
    nodes = analysis.supernodes
    is_large = nodes.subtrees or nodes.heaviest > _BLAS_THREADS[0]
    return (Threaded if is_large else Supernodal)(nodes, data, signs)
