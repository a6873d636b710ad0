"""What a sparse factorisation settles from the pattern alone: its order, fill and cost."""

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
_PER_FILL, _PER_UNKNOWN, _PER_ENTRY = 14.0, 150.0, 3.0  # further work, fitted to times
_WORTH_DISSECTING = 400  # multiplications for each entry of the matrix
_LARGE = 200_000  # unknowns, from which a mesh is not worth a second ordering
_MESH = 40  # times n^1.5: the multiplications of a good dissection in the plane
_LARGE_PANEL = MOST_IN_PIECES // symbolic.WIDEST  # entries; smaller ones start no BLAS threads
_WORTH_THREADS, _TASKS = 4e7, 8
_SHORT_COLUMN = 20  # entries; longer columns gain more from being joined in supernodes
_MOST_LISTED = 1 << 20  # unknowns; beyond, the lists take too much memory


class Graph(NamedTuple):
    """See ``fastvi_kernels.linalg.graph.symmetrise``."""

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
        """For the rows, which make K symmetric."""
        signs = np.zeros(K.shape[0])
        return signs if graph.find_signs(signs, *self[:4], K.data) else None


class Tree(NamedTuple):
    """An order's elimination tree. ``counts`` are the entries below each pivot."""

    squares: float
    order: Indices
    parent: Indices
    counts: Indices


class Schedule(NamedTuple):
    """Ranges of supernodes, whose ``chosen`` ones can be factorised side by side."""

    begins: Indices
    ends: Indices
    chosen: Flags


def _best_tree(edges: Graph, multiplications: float) -> Tree | None:
    n, best = len(edges.diagonal), None
    tail, aside = np.empty(n, np.int32), np.empty(n, bool)
    left, rest = graph.set_aside_full_rows(tail, aside, *edges[:2])
    orderings = (
        (nested_dissection, minimum_degree) if n >= _LARGE else (minimum_degree, nested_dissection)
    )
    for ordering in orderings if rest**3 / 3 <= multiplications else ():
        order, (parent, counts) = tail.copy(), np.empty((2, n), np.int32)
        if ordering(order[:left], aside, *edges[:2], float(multiplications)):
            most = min(MAX_FILL, math.sqrt(n * multiplications))
            squares = symbolic.count_columns(order, parent, counts, *edges[:2], float(most))
            if squares <= multiplications:
                best, multiplications = Tree(squares, order, parent, counts), squares
        if multiplications <= (
            _MESH * n**1.5 if best and n >= _LARGE else _WORTH_DISSECTING * (n + edges.starts[n])
        ):
            break
    return best


def _cost(K: Sparse, sides: int, squares: float, fill: float) -> float:
    of_each_side = squares / 2 / _PER_WORK + _PER_FILL * fill
    return sides * of_each_side + _PER_UNKNOWN * K.shape[0] + _PER_ENTRY * K.work


class Analysis:
    """``cost`` is that of one factorisation, in the unit of ``Matrix.work``."""

    def __init__(self, K: Sparse, edges: Graph, tree: Tree, signs: Vector | None) -> None:
        self._signed = K, signs
        sides = 2 if signs is None else 1
        self.graph, self._tree, self._of = edges, tree, (K.indptr, K.indices)
        self.fill = int(tree.counts.sum(dtype=np.int64))
        self.cost = _cost(K, sides, tree.squares, self.fill)

    @staticmethod
    def within(K: Sparse, budget: float) -> "Analysis | None":
        if 6 * K.work + 3 * K.shape[0] >= 2**31:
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
        return all(map(np.array_equal, self._of, (K.indptr, K.indices)))

    @cached_property
    def supernodes(self) -> "Supernodes":
        return Supernodes(self.graph, self._tree)

    @cached_property
    def short_columns(self) -> "ShortColumns | None":
        """None where few columns are short. Only a matrix with signs may use them."""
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
        n, order = len(tree.order), tree.order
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
        panels, work = np.empty(count + 1, np.int64), np.empty(count)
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
        widths, heights = np.diff(firsts[self.short :]), np.diff(row_starts[self.short :])
        per_entry = np.maximum(np.minimum(heights, symbolic.WIDEST), widths / 2)
        return float((per_entry * widths * heights).max(initial=0.0))

    def _split(self, work: Vector, owner: Indices) -> None:
        """Light subtrees go to tasks of equal work. The rest is left to BLAS's threads."""
        _, _, row_starts, rows, _ = self.pattern
        symbolic.sum_subtrees(subtrees := work.copy(), row_starts, rows, owner)
        is_top, has_parent = subtrees > work.sum() / _TASKS, np.diff(row_starts) > 0
        is_root = ~has_parent
        is_root[has_parent] = is_top[owner[rows[row_starts[:-1][has_parent]]]]
        # A task may end only after a whole subtree.
        done, ends = np.cumsum(work * ~is_top), np.flatnonzero(is_root)
        shares = done[-1] * np.arange(1, _TASKS) / _TASKS
        cuts = ends[np.abs(done[ends] - shares[:, None]).argmin(axis=1)] + 1
        edges = np.r_[0, cuts, len(work)].clip(self.short).astype(np.int32)
        self.subtrees = Schedule(edges[:-1], edges[1:], ~is_top)
