"""A square matrix as an undirected graph, which is how orderings and factorisations see it."""

import numpy as np

from ..compiler.compilation import jit
from ..scalars import Flags, Indices, Vector, helper, span

_LONG_ROW = 48.0  # entries
_LONG_PER_MEAN = 2.5
_MOST_EDGES = 0.8
_FEW_STRAGGLERS = 0.05  # of the dense rest


@jit
def symmetrise(
    starts: Indices,
    neighbours: Indices,
    across: Indices,
    down: Indices,
    diagonal: Indices,
    indptr: Indices,
    indices: Indices,
) -> None:
    """The graph of a pattern in sorted compressed rows, and where its values are.

    For an edge from i to j, ``across`` is the place of entry (i, j) and ``down`` that of (j, i).
    Places are -1 where there is no entry.
    """
    n = len(diagonal)
    ends, rows, places = np.zeros(n + 2, np.int32), np.empty_like(indices), np.empty_like(indices)
    for k in range(len(indices)):
        ends[indices[k] + 2] += 1
    for j in range(n):
        ends[j + 2] += ends[j + 1]
    for i in range(n):
        for k in span(indptr[i], indptr[i + 1]):
            p = ends[indices[k] + 1]
            rows[p], places[p], ends[indices[k] + 1] = i, k, p + 1
    count = 0
    for i in range(n):
        starts[i], diagonal[i], a, b = count, -1, indptr[i], ends[i]
        while a < indptr[i + 1] or b < ends[i + 1]:
            in_row = indices[a] if a < indptr[i + 1] else n
            in_column = rows[b] if b < ends[i + 1] else n
            j = min(in_row, in_column)
            if j == i:
                diagonal[i] = a
            else:
                neighbours[count], across[count] = j, a if in_row == j else -1
                down[count] = places[b] if in_column == j else -1
                count += 1
            a, b = a + (in_row == j), b + (in_column == j)
    starts[n] = count


@jit
def find_signs(
    signs: Vector,
    starts: Indices,
    neighbours: Indices,
    across: Indices,
    down: Indices,
    data: Vector,
) -> bool:
    """Signs for the rows that make the matrix symmetric, if there are any. They arrive as zeros."""
    queue = np.empty(len(signs), np.int32)
    for root in range(len(signs)):
        if signs[root]:
            continue
        signs[root], queue[0], head, tail = 1.0, root, 0, 1
        while head < tail:
            i = queue[head]
            head += 1
            for p in span(starts[i], starts[i + 1]):
                if across[p] < 0 or down[p] < 0:
                    return False
                j, one, other = neighbours[p], data[across[p]], data[down[p]]
                if not signs[j]:
                    signs[j], queue[tail] = signs[i] if (one > 0) == (other > 0) else -signs[i], j
                    tail += 1
                if not abs(signs[i] * one - signs[j] * other) <= 1e-14 * abs(one):
                    return False
    return True


@helper
def _borders_the_rest(long: float, starts: Indices, neighbours: Indices) -> bool:
    """Whether the longer rows are few, and their edges to the other rows are most of all edges.

    Even if they fill their own block, it is then no larger than the matrix.
    """
    count = edges = 0
    for i in range(len(starts) - 1):
        if starts[i + 1] - starts[i] > long:
            count += 1
            for p in span(starts[i], starts[i + 1]):
                edges += starts[neighbours[p] + 1] - starts[neighbours[p]] <= long
    return bool(count * count <= starts[-1] and 2 * edges >= _MOST_EDGES * starts[-1])


@helper
def _defer_stragglers(aside: Flags, is_rest: Flags) -> None:
    """Add to the dense rest the few rows that follow it, which costs next to nothing.

    They are likely to be equations, whose tiny pivots would swamp the rest if they went first.
    """
    rest = stragglers = 0
    for i in range(len(aside)):
        rest += aside[i] and is_rest[i]
        stragglers += aside[i] and not is_rest[i] and rest > 0
    if stragglers > _FEW_STRAGGLERS * rest:
        return
    has_begun = False
    for i in range(len(aside)):
        has_begun |= aside[i] and is_rest[i]
        is_rest[i] |= has_begun


@jit
def set_aside_full_rows(
    order: Indices, aside: Flags, starts: Indices, neighbours: Indices
) -> tuple[int, int]:
    """They would slow an ordering down, and belong last in any case.

    Those that do not touch each other go first, so a diagonal block is eliminated before the dense
    rest. Returns how many nodes are left to order, and the size of that rest.
    """
    n = len(order)
    last, rest, touched = n, 0, np.zeros(n, np.bool_)
    full = 16 + 10 * n**0.5
    long = max(_LONG_ROW, _LONG_PER_MEAN * starts[n] / max(n, 1))
    if _borders_the_rest(long, starts, neighbours):
        full = min(full, long)
    for i in range(n):
        aside[i] = starts[i + 1] - starts[i] > full
        if aside[i] and not touched[i]:
            for p in span(starts[i], starts[i + 1]):
                touched[neighbours[p]] = True
    _defer_stragglers(aside, touched)
    for is_rest in (True, False):
        for i in range(n - 1, -1, -1):
            if aside[i] and touched[i] == is_rest:
                last, rest = last - 1, rest + is_rest
                order[last] = i
    return last, rest
