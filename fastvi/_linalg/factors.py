"""The numerical factorisation ``L D Uᵀ`` of a sparse matrix, in variants for different sizes."""

import math
from abc import abstractmethod
from contextlib import nullcontext

import numpy as np
from fastvi_kernels.compiler.states import State, jitable
from fastvi_kernels.linalg import band, short_columns, subsets, substitution
from fastvi_kernels.linalg import factors as supernodal
from fastvi_kernels.linalg.short_columns import Lists, Loads
from fastvi_kernels.scalars import Flags, Table, Vector

from . import blas
from .analysis import ShortColumns, Supernodes
from .matrices import Sparse

_WORTH_BLAS_THREADS = 1e8  # multiplications in a supernode, from which BLAS's threads gain


class _Panels(State):
    """The supernodes of the factors, as ``fastvi_kernels.linalg.factors`` describes them."""

    pattern: supernodal.Pattern
    updates: supernodal.Updates
    graph: supernodal.Graph
    arrays: supernodal.Factors
    data: Vector
    _is_symmetric: bool
    _short: int

    def __init__(self, nodes: Supernodes, data: Vector, signs: Vector | None) -> None:
        self._nodes = nodes
        self.pattern = nodes.pattern
        self.updates = nodes.update_starts, nodes.updates
        self.graph = nodes.graph
        self.data = data
        self._is_symmetric = signs is not None
        self._short = nodes.short
        _, offsets, *_, order = nodes.pattern
        n = len(order)
        L = np.empty(offsets[-1])
        if signs is None:
            self.arrays = L, np.empty(len(L)), np.empty(n), np.empty(n), np.ones(n)
        else:
            self.arrays = L, L, np.empty(n), np.empty(n), signs

    @jitable
    def eliminate(self, chosen: Flags, diagonal: Vector, free: Flags, is_loaded: bool) -> None:
        """Factorise the chosen supernodes. With ``is_loaded``, they already hold K's entries."""
        values = self.data, diagonal, free, self._is_symmetric, is_loaded
        low = self._short
        high = len(chosen)
        supernodal.factorise_range(
            low, high, chosen, self.pattern, self.arrays, self.updates, self.graph, values
        )


class _ThreadedPanels(_Panels):
    """Panels large enough for numba's or BLAS's threads, which only Python code can manage."""

    def eliminate(self, chosen: Flags, diagonal: Vector, free: Flags, is_loaded: bool) -> None:
        nodes = self._nodes
        if nodes.subtrees:
            begins, ends, is_below = nodes.subtrees
            structure = *self.pattern, *self.arrays, *self.updates, *self.graph
            values = self.data, diagonal, free, self._is_symmetric, is_loaded
            with blas.one_thread:
                supernodal.factorise(begins, ends, chosen & is_below, *structure, *values)
            chosen = chosen & ~is_below
        is_middling = 0 < nodes.heaviest < _WORTH_BLAS_THREADS
        with blas.one_thread if is_middling else nullcontext():
            super().eliminate(chosen, diagonal, free, is_loaded)


class Factors(State):
    """The factors of ``K + diag(diagonal)`` on the free unknowns.

    Each factorisation reads ``K.data`` afresh, so its values may change in between.
    """

    @abstractmethod
    @jitable
    def factorise(self, diagonal: Vector, free: Flags) -> None: ...

    @jitable
    def update(self, diagonal: Vector, free: Flags, changed: Flags) -> None:
        """Factorise again, when only the ``changed`` unknowns have become free or fixed."""
        self.factorise(diagonal, free)

    @abstractmethod
    @jitable
    def substitute(self, out: Vector, rhs: Vector) -> None:
        """Solve for ``out``, which gets zero on the unknowns that are not free."""


class BandFactors(Factors):
    """The LU factors of a narrow band, without pivoting or reordering."""

    lu: Table
    _K: Sparse
    free: Flags  # as they were factorised last

    def __init__(self, K: Sparse, width: int) -> None:
        self.lu = np.zeros((K.shape[0], 2 * width + 1))
        self._K = K
        self.free = np.zeros(K.shape[0], bool)

    @jitable
    def factorise(self, diagonal: Vector, free: Flags) -> None:
        K = self._K
        band.factorise(self.lu, self.free, K.indptr, K.indices, K.data, diagonal, free)

    @jitable
    def substitute(self, out: Vector, rhs: Vector) -> None:
        subsets.restrict(out, rhs, self.free)
        band.substitute(out, self.lu, -math.inf, math.inf)


class SupernodalFactors(Factors):
    """Supernodal factors. Given row ``signs`` that make the matrix symmetric, U is not stored."""

    _panels: _Panels
    _all: Flags  # of the supernodes
    _stale: Flags

    def __init__(self, nodes: Supernodes, data: Vector, signs: Vector | None) -> None:
        is_large = nodes.subtrees or nodes.heaviest
        self._panels = (_ThreadedPanels if is_large else _Panels)(nodes, data, signs)
        count = len(nodes.update_starts) - 1
        self._all = np.ones(count, bool)
        self._stale = np.empty(count, bool)

    @jitable
    def factorise(self, diagonal: Vector, free: Flags) -> None:
        self._panels.eliminate(self._all, diagonal, free, False)

    @jitable
    def update(self, diagonal: Vector, free: Flags, changed: Flags) -> None:
        panels = self._panels
        supernodal.mark_stale(self._stale, changed, panels.pattern, panels.updates)
        panels.eliminate(self._stale, diagonal, free, False)

    @jitable
    def substitute(self, out: Vector, rhs: Vector) -> None:
        substitution.substitute(out, rhs, self._panels.pattern, self._panels.arrays)


class ListedFactors(SupernodalFactors):
    """Symmetric factors whose short columns are eliminated from precomputed lists of products.

    An update cannot skip any columns, so it is a whole factorisation.
    """

    _lists: Lists
    _loads: Loads
    _unscaled: Vector

    def __init__(self, short: ShortColumns, data: Vector, signs: Vector) -> None:
        super().__init__(short.nodes, data, signs)
        self._lists = short.lists
        self._loads = short.loads
        self._unscaled = np.empty(len(short.lists[1]))

    @jitable
    def factorise(self, diagonal: Vector, free: Flags) -> None:
        panels = self._panels
        order = panels.pattern[4]
        on_diagonal = panels.graph[4]
        short_columns.load(panels.arrays, self._loads, order, on_diagonal, panels.data, diagonal)
        short_columns.eliminate(panels.arrays, self._unscaled, self._lists, panels.pattern, free)
        panels.eliminate(self._all, diagonal, free, True)

    @jitable
    def update(self, diagonal: Vector, free: Flags, changed: Flags) -> None:
        self.factorise(diagonal, free)

    @jitable
    def substitute(self, out: Vector, rhs: Vector) -> None:
        short_columns.substitute(out, rhs, self._lists, self._panels.pattern, self._panels.arrays)
