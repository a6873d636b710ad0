"""Eliminates the short columns of a symmetric factor from lists that are made beforehand.

A loop over a column of a few entries spends its time on mispredicted branches. So the columns at
the bottom of the elimination tree go first, by *levels* of equal height. Those of one level are
independent, and one long loop serves them all. Each is a supernode of its own in the pattern of
the module ``factors``, without a diagonal entry, so that entry ``e`` of L lies in ``rows[e]``.
"""

from typing import Annotated

import numpy as np

from ..compiler.compilation import jit
from ..scalars import Flags, Indices, Vector, span
from .factors import Factors, Graph, Pattern, guarded_pivot
from .substitution import substitute_supernodes

# For each level and the end, its first column and its first product; the column of each entry; and
# for each product, its place in L and its two entries.
Lists = tuple[Annotated[Indices, 2], Indices, Annotated[Indices, 2]]
# For each entry of the matrix below the diagonal: its place in L, its place in the matrix's data,
# and its column in the matrix.
Loads = Annotated[Indices, 2]
_u = np.uint32


@jit
def sort_by_level(
    new: tuple[Indices, Indices, Indices],
    levels: Annotated[Indices, 2],
    old: tuple[Indices, Indices, Indices],
    longest: int,
) -> int:
    """Reorder a tree, given as ``(order, parent, counts)``. Fill ``levels`` and return how many.

    A column is short if neither it nor a descendant has more than ``longest`` entries. The others
    come last, and keep their order. ``levels`` arrives as zeros.
    """
    order, parent, counts = old
    n = len(order)
    height = np.zeros(n + 1, np.int32)  # n for a long column; a root's parent is the last entry
    count = 0
    for j in range(n):
        if counts[j] > longest or height[j] >= n:
            height[j] = n
        else:
            count = max(count, height[j] + 1)
            levels[height[j] + 1, 0] += 1
            levels[height[j] + 1, 1] += counts[j] * (counts[j] - 1) // 2
        height[parent[j]] = max(height[parent[j]], height[j] + 1)
    ends = np.zeros(count + 1, np.int32)
    for level in range(1, count + 1):
        levels[level, 0] += levels[level - 1, 0]
        levels[level, 1] += levels[level - 1, 1]
        ends[level] = levels[level, 0]
    place = height
    for j in range(n):
        level = min(height[j], count)
        place[j] = ends[level]
        ends[level] += 1
    place[n] = -1
    for j in range(n):
        new[0][place[j]] = order[j]
        new[1][place[j]] = place[parent[j]]
        new[2][place[j]] = counts[j]
    return count


@jit
def make_lists(lists: Lists, loads: Loads, pattern: Pattern, graph: Graph, owner: Indices) -> None:
    """Fill the columns of the entries, the products and the loads."""
    levels, columns, products = lists
    firsts, offsets, row_starts, rows, order = pattern
    starts, neighbours, across, _, _, place = graph
    short = levels[-1, 0]

    # Chain the entries whose rows lie in each supernode, and note where their products begin.
    head = np.full(len(firsts), -1, np.int32)
    following = np.empty(len(columns), np.int32)
    first_product = np.empty(len(columns), np.int32)
    total = 0
    for j in span(0, short):
        end = row_starts[j + _u(1)]
        for e in span(row_starts[j], end):
            columns[e] = j
            target = _u(owner[_u(rows[e])])
            following[e] = head[target]
            head[target] = e
            first_product[e] = total
            total += end - np.int64(e) - 1

    row_place = np.empty(len(order), np.int32)  # in L, less the number of a column of the panel
    loaded = 0
    for s in range(len(firsts) - 1):
        first = firsts[s]
        width = firsts[s + 1] - first
        at = offsets[s] - first
        for k in range(0 if s < short else width):
            row_place[first + k] = at
            at += width
        for p in span(row_starts[s], row_starts[s + 1]):
            row_place[_u(rows[p])] = at
            at += width
        for k in range(first, first + width):
            j = order[k]
            for p in span(starts[j], starts[j + 1]):
                i = place[_u(neighbours[p])]
                if i > k:
                    loads[0, loaded] = row_place[_u(i)] + k
                    loads[1, loaded] = across[p]
                    loads[2, loaded] = j
                    loaded += 1
        right = head[s]
        while right >= 0:
            t = _u(first_product[right])
            left, end = right + 1, row_starts[columns[right] + 1]
            while left < end:
                products[t, 0] = row_place[_u(rows[_u(left)])] + rows[right]
                products[t, 1] = left
                products[t, 2] = right
                t += _u(1)
                left += 1
            right = following[right]


@jit
def load(
    factors: Factors,
    loads: Loads,
    order: Indices,
    on_diagonal: Indices,
    data: Vector,
    diagonal: Vector,
) -> None:
    """Put the matrix in L, and its diagonal in the pivots.

    Until a column is eliminated, its inverse pivot holds the size of what was taken from its pivot.
    """
    L, _, pivots, cancelled, signs = factors
    for e in span(0, len(L)):
        L[e] = 0.0
    for e in span(0, loads.shape[1]):
        L[_u(loads[0, e])] = data[_u(loads[1, e])] * signs[_u(loads[2, e])]
    for k in span(0, len(order)):
        j = _u(order[k])
        own = data[_u(on_diagonal[j])] if on_diagonal[j] >= 0 else 0.0
        pivots[k] = signs[j] * (own + diagonal[j])
        cancelled[k] = 0.0


@jit
def eliminate(
    factors: Factors, unscaled: Vector, lists: Lists, pattern: Pattern, free: Flags
) -> None:
    """Eliminate the short columns of the loaded matrix. ``unscaled`` is room for their entries."""
    L, _, pivots, inverses, signs = factors
    levels, columns, products = lists
    _, _, row_starts, rows, order = pattern
    cancelled = inverses
    for level in span(0, len(levels) - 1):
        after = level + _u(1)
        k, end = _u(levels[level, 0]), _u(levels[after, 0])
        e, last = _u(row_starts[k]), _u(row_starts[end])
        while k < end:
            j = _u(order[k])
            pivot = guarded_pivot(pivots[k], signs[j], cancelled[k])
            pivots[k] = pivot if free[j] else 0.0
            inverses[k] = 1.0 / pivot if free[j] else 0.0
            k += _u(1)
        while e < last:
            entry, row = L[e], _u(rows[e])
            scaled = entry * inverses[_u(columns[e])]
            unscaled[e] = entry
            L[e] = scaled
            pivots[row] -= entry * scaled
            cancelled[row] += abs(entry * scaled)
            e += _u(1)
        for t in span(levels[level, 1], levels[after, 1]):
            L[_u(products[t, 0])] -= L[_u(products[t, 1])] * unscaled[_u(products[t, 2])]


@jit
def substitute(out: Vector, rhs: Vector, lists: Lists, pattern: Pattern, factors: Factors) -> None:
    """Solve for ``out``."""
    levels, columns, _ = lists
    _, _, _, rows, order = pattern
    L, _, _, inverses, signs = factors
    short, entries = levels[-1, 0], len(columns)
    x = np.empty(len(out))
    for k in span(0, len(x)):
        x[k] = signs[_u(order[k])] * rhs[_u(order[k])]
    for e in span(0, entries):
        x[_u(rows[e])] -= L[e] * x[_u(columns[e])]
    substitute_supernodes(x, short, pattern, factors)
    for k in span(0, short):
        x[k] *= inverses[k]
    for back in range(entries - 1, -1, -1):
        e = np.uint64(back)
        x[_u(columns[e])] -= L[e] * x[_u(rows[e])]
    for k in span(0, len(x)):
        out[_u(order[k])] = x[k]
