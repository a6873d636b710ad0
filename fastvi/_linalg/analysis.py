"""The symbolic analysis of a sparse factorisation: its ordering, fill and cost."""

import math
from typing import NamedTuple

import numpy as np
from fastvi_kernels.linalg import graph, short_columns, symbolic
from fastvi_kernels.linalg.blas import MOST_IN_PIECES
from fastvi_kernels.linalg.dissection import nested_dissection
from fastvi_kernels.linalg.factors import Pattern
from fastvi_kernels.linalg.ordering import minimum_degree
from fastvi_kernels.scalars import Flags, Indices, Vector

from .._inputs.caching import cached_property
from .entries import offsets
from .matrices import Sparse

MAX_FILL = 2 * 10**8  # entries of L: 1.6 GB, and as much again for U
_PER_WORK = 8.0  # multiplications by BLAS in the time of one entry of a sparse product
# The further work of a factorisation, fitted to times: per entry of L, unknown and entry of K.
_PER_FILL = 14.0
_PER_UNKNOWN = 150.0
_PER_ENTRY = 3.0
_WORTH_DISSECTING = 400  # multiplications per entry of K, above which a second ordering is tried
_LARGE = 200_000  # unknowns, from which nested dissection goes first
_MESH = 40  # a good dissection of a planar mesh needs this many multiplications, times n^1.5
_LARGE_PANEL = MOST_IN_PIECES // symbolic.WIDEST  # entries; smaller ones start no BLAS threads
_WORTH_THREADS = 4e7  # the work from which subtrees are factorised in parallel
_TASKS = 8  # the number of parallel tasks
_SHORT_COLUMN = 20  # entries; longer columns gain more from being joined in supernodes
_MOST_LISTED = 1 << 20  # unknowns; beyond, the lists take too much memory


class Graph(NamedTuple):
    """The adjacency graph of ``K + Kᵀ``, with the position of each edge's entries in ``K.data``.

    ``fastvi_kernels.linalg.graph.symmetrise`` describes the fields.
    """

    starts: Indices
    neighbours: Indices
    across: Indices
    down: Indices
    diagonal: Indices

    @staticmethod
    def of(K: Sparse) -> "Graph":
        n = K.shape[0]
        starts = np.empty(n + 1, np.int32)
        edges = [np.empty(2 * K.work, np.int32) for _ in range(3)]
        diagonal = np.empty(n, np.int32)
        graph.symmetrise(starts, *edges, diagonal, K.indptr, K.indices)
        return Graph(starts, edges[0], edges[1], edges[2], diagonal)

    def signs(self, K: Sparse) -> Vector | None:
        """Return a sign for each row that makes K symmetric, or None if there are no such signs."""
        signs = np.zeros(K.shape[0])
        return signs if graph.find_signs(signs, *self[:4], K.data) else None


class Tree(NamedTuple):
    """An elimination order and its elimination tree.

    ``counts`` has the number of entries below each pivot. ``squares`` is the sum of their squares,
    which measures the multiplications in a factorisation.
    """

    squares: float
    order: Indices
    parent: Indices
    counts: Indices


class Schedule(NamedTuple):
    """Ranges of supernodes, one for each task. The ``chosen`` supernodes can run in parallel."""

    begins: Indices
    ends: Indices
    chosen: Flags


def _best_tree(edges: Graph, multiplications: float) -> Tree | None:
    """Try minimum degree and nested dissection, and return the tree of the cheaper order.

    Return None if both need more than these ``multiplications``. The second is skipped if the first
    is good enough.
    """
    n = len(edges.diagonal)
    adjacency = edges.starts, edges.neighbours
    # Nearly full rows go last in any order, and ``tail`` ends with them.
    tail = np.empty(n, np.int32)
    aside = np.empty(n, bool)
    left, rest = graph.set_aside_full_rows(tail, aside, *adjacency)
    if not rest**3 / 3 <= multiplications:
        return None
    orderings = [minimum_degree, nested_dissection]
    if n >= _LARGE:
        orderings.reverse()

    best = None
    for ordering in orderings:
        order = tail.copy()
        parent, counts = np.empty((2, n), np.int32)
        if ordering(order[:left], aside, *adjacency, float(multiplications)):
            most_fill = min(MAX_FILL, math.sqrt(n * multiplications))
            squares = symbolic.count_columns(order, parent, counts, *adjacency, float(most_fill))
            if squares <= multiplications:
                best = Tree(squares, order, parent, counts)
                multiplications = squares
        if best and n >= _LARGE:
            good_enough = _MESH * n**1.5
        else:
            good_enough = _WORTH_DISSECTING * (n + edges.starts[n])
        if multiplications <= good_enough:
            break
    return best


def _cost(K: Sparse, sides: int, squares: float, fill: float) -> float:
    """Estimate the work of a factorisation. ``sides`` is 1 for ``L D Lᵀ``, and 2 for ``L D Uᵀ``."""
    of_each_side = squares / 2 / _PER_WORK + _PER_FILL * fill
    return sides * of_each_side + _PER_UNKNOWN * K.shape[0] + _PER_ENTRY * K.work


class Analysis:
    """The symbolic analysis of one sparsity pattern, which any matrix of that pattern can use.

    ``cost`` is that of one factorisation, in the unit of ``Matrix.work``.
    """

    def __init__(self, K: Sparse, edges: Graph, tree: Tree, signs: Vector | None) -> None:
        self._signed = K, signs
        sides = 2 if signs is None else 1
        self.graph = edges
        self._tree = tree
        self._pattern = (K.indptr, K.indices)
        self.fill = int(tree.counts.sum(dtype=np.int64))
        self.cost = _cost(K, sides, tree.squares, self.fill)

    @staticmethod
    def within(K: Sparse, budget: float) -> "Analysis | None":
        """Analyse K, or return None as soon as a factorisation is seen to exceed the budget."""
        if 6 * K.work + 3 * K.shape[0] >= 2**31:  # 32-bit indices would overflow
            return None
        if _cost(K, 1, 0.0, (K.work - K.shape[0]) / 2) > budget:  # even without fill
            return None
        edges = Graph.of(K)
        signs = edges.signs(K)
        sides = 2 if signs is None else 1
        tree = _best_tree(edges, 2 * _PER_WORK * budget / sides)
        return Analysis(K, edges, tree, signs) if tree else None

    def signs_of(self, K: Sparse) -> Vector | None:
        """Return signs for the rows that make K symmetric, if there are any."""
        analysed, signs = self._signed
        return signs if K is analysed else self.graph.signs(K)

    def fits(self, K: Sparse) -> bool:
        """Return whether K has the pattern that was analysed."""
        return all(map(np.array_equal, self._pattern, (K.indptr, K.indices)))

    @cached_property
    def supernodes(self) -> "Supernodes":
        return Supernodes(self.graph, self._tree)

    @cached_property
    def short_columns(self) -> "ShortColumns | None":
        """The lists for eliminating short columns, or None if few columns are short.

        Only a matrix that row signs make symmetric may use them.
        """
        n = len(self.order)
        if n > _MOST_LISTED or 2 * np.count_nonzero(self._tree.counts <= _SHORT_COLUMN) < n:
            return None
        return ShortColumns(self.graph, self._tree)

    @property
    def order(self) -> Indices:
        return self._tree.order


class ShortColumns:
    """The arrays that ``fastvi_kernels.linalg.short_columns`` works from."""

    def __init__(self, edges: Graph, tree: Tree) -> None:
        n = len(tree.order)
        order, parent, counts = np.empty((3, n), np.int32)
        levels = np.zeros((n + 1, 2), np.int32)
        height = short_columns.sort_by_level(
            (order, parent, counts), levels, tree[1:], _SHORT_COLUMN
        )
        short, products = levels[height].tolist()
        self.nodes = nodes = Supernodes(edges, Tree(tree.squares, order, parent, counts), short)
        row_starts = nodes.pattern[2]
        columns = np.empty(row_starts[short], np.int32)
        self.lists = levels[: height + 1], columns, np.empty((products, 3), np.int32)
        self.loads = np.empty((3, edges.starts[n] // 2), np.int32)
        short_columns.make_lists(self.lists, self.loads, nodes.pattern, nodes.graph, nodes.owner)


class Supernodes:
    """The arrays that ``fastvi_kernels.linalg.factors`` works from.

    The first ``short`` columns are left to ``ShortColumns``.
    """

    def __init__(self, edges: Graph, tree: Tree, short: int = 0) -> None:
        n = len(tree.order)
        order = tree.order
        self.short = short
        firsts = np.empty(n + 1, np.int32)
        self.owner = owner = np.empty(n, np.int32)
        count = symbolic.find_supernodes(firsts, owner, tree.parent, tree.counts, short)
        firsts = firsts[: count + 1]
        place = np.empty(n, np.int32)
        place[order] = np.arange(n, dtype=np.int32)
        self.graph = *edges, place

        row_starts = np.empty(count + 1, np.int32)
        symbolic.reserve_rows(row_starts, firsts, tree.parent, tree.counts)
        rows = np.empty(row_starts[-1], np.int32)
        ends = row_starts.copy()
        structure = firsts, owner, tree.parent, order, place, edges.starts, edges.neighbours
        symbolic.list_rows(ends, rows, *structure)
        panels = np.empty(count + 1, np.int64)
        work = np.empty(count)
        largest = symbolic.lay_out(panels, row_starts, rows, work, ends, firsts, short)
        self.pattern: Pattern = firsts, panels, row_starts, rows, order

        # The updates are counted first, and then listed.
        lengths = np.zeros(count, np.int32)
        sources = work, row_starts, rows, firsts, owner, short
        symbolic.list_updates(lengths, np.empty((0, 3), np.int32), *sources)
        self.update_starts = offsets(lengths, np.int32)
        self.updates = np.empty((self.update_starts[-1], 3), np.int32)
        symbolic.list_updates(self.update_starts[:-1].copy(), self.updates, *sources)

        self.heaviest = 0.0  # the most work in a supernode, if any call would start BLAS's threads
        if largest > _LARGE_PANEL and self._largest_call() > MOST_IN_PIECES:
            self.heaviest = float(work[np.diff(panels) > _LARGE_PANEL].max())
        self.subtrees: Schedule | None = None
        if work.sum() > _WORTH_THREADS:
            self._split(work, owner)

    def _largest_call(self) -> float:
        """Bound the multiplications in any product with a panel, or division by its triangle."""
        firsts, _, row_starts, _, _ = self.pattern
        widths = np.diff(firsts[self.short :])
        heights = np.diff(row_starts[self.short :])
        per_entry = np.maximum(np.minimum(heights, symbolic.WIDEST), widths / 2)
        return float((per_entry * widths * heights).max(initial=0.0))

    def _split(self, work: Vector, owner: Indices) -> None:
        """Share the small subtrees among parallel tasks of about equal work.

        The top of the tree is factorised afterwards, where BLAS's own threads can help.
        """
        _, _, row_starts, rows, _ = self.pattern
        subtrees = work.copy()
        symbolic.sum_subtrees(subtrees, row_starts, rows, owner)
        is_top = subtrees > work.sum() / _TASKS
        has_parent = np.diff(row_starts) > 0
        is_root = ~has_parent
        # The parent of a supernode owns the first row below its diagonal block.
        parents = owner[rows[row_starts[:-1][has_parent]]]
        is_root[has_parent] = is_top[parents]
        # A task may end only after a whole subtree.
        done = np.cumsum(work * ~is_top)
        ends = np.flatnonzero(is_root)
        shares = done[-1] * np.arange(1, _TASKS) / _TASKS
        cuts = ends[np.abs(done[ends] - shares[:, None]).argmin(axis=1)] + 1
        edges = np.r_[0, cuts, len(work)].clip(self.short).astype(np.int32)
        self.subtrees = Schedule(edges[:-1], edges[1:], ~is_top)
