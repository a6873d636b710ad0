"""An approximate minimum degree ordering that gives up when the factorisation would be too dear.

It follows the quotient graph and the degree bound of Amestoy, Davis and Duff, without
supervariables. An eliminated node becomes an *element*: the clique of its neighbours.
"""

import numpy as np

from .compilation import jit
from .scalars import Indices, helper

_VARIABLE, _ELEMENT, _GONE = 0, 1, 2


@helper
def _link(i: int, degree: int, head: Indices, after: Indices, before: Indices) -> None:
    after[i], before[i] = head[degree], -1
    if head[degree] >= 0:
        before[head[degree]] = i
    head[degree] = i


@helper
def _unlink(i: int, degree: int, head: Indices, after: Indices, before: Indices) -> None:
    if before[i] >= 0:
        after[before[i]] = after[i]
    else:
        head[degree] = after[i]
    if after[i] >= 0:
        before[after[i]] = before[i]


@jit
def minimum_degree(
    order: Indices, indptr: Indices, pool: Indices, scratch: Indices, budget: float
) -> float:
    """Fill ``order``; return the sum of squared column counts, or inf once it passes ``budget``.

    ``pool`` starts with the neighbours, as ``indptr`` divides them, of a symmetric graph without
    loops, and is at least twice that long, plus n. ``scratch`` is zeros of shape (10, n + 1).
    """
    n = len(order)
    first, length, degree, state = scratch[0], scratch[1], scratch[2], scratch[3]
    head, after, before = scratch[4], scratch[5], scratch[6]
    member, seen, outside = scratch[7], scratch[8], scratch[9]
    for i in range(n + 1):
        head[i] = -1
    # Nearly full rows would make every step slow, and belong last in any case.
    last = n
    for i in range(n):
        first[i], length[i] = indptr[i], indptr[i + 1] - indptr[i]
        degree[i] = length[i]
        if length[i] > 16 + 10 * n**0.5:
            last -= 1
            order[last], state[i] = i, _GONE
        else:
            _link(i, degree[i], head, after, before)
    full = n - last
    cost, lowest, free = full**3 / 3.0, 0, np.int64(indptr[n])
    for step in range(last):
        while head[lowest] < 0:
            lowest += 1
        pivot = head[lowest]
        _unlink(pivot, lowest, head, after, before)
        order[step], stamp = pivot, step + 1
        if free + n > len(pool):  # move the live elements down over the dead ones
            free = np.int64(indptr[n])
            for earlier in range(step):
                e = order[earlier]
                if state[e] == _ELEMENT:
                    for k in range(length[e]):
                        pool[free + k] = pool[first[e] + k]
                    first[e] = free
                    free += length[e]

        # The new element joins the pivot's variables and those of its elements, which it absorbs.
        begin, member[pivot] = free, stamp
        for k in range(first[pivot], first[pivot] + length[pivot]):
            e = pool[k]
            low, high = (first[e], first[e] + length[e]) if state[e] == _ELEMENT else (k, k + 1)
            for j in range(low, high):
                i = pool[j]
                if state[i] == _VARIABLE and member[i] != stamp:
                    member[i], pool[free] = stamp, i
                    free += 1
            if state[e] == _ELEMENT:
                state[e] = _GONE
        size = free - begin
        first[pivot], length[pivot], state[pivot] = begin, size, _ELEMENT
        cost += float(size + full) ** 2
        if cost + size**3 / 3.0 > budget:  # the clique has yet to be eliminated
            return np.inf

        # How much of each neighbouring element lies outside the new one.
        for k in range(begin, free):
            i = pool[k]
            for j in range(first[i], first[i] + length[i]):
                e = pool[j]
                if state[e] == _ELEMENT and e != pivot:
                    if seen[e] != stamp:
                        seen[e], outside[e] = stamp, length[e]
                    outside[e] -= 1

        # Prune each member's list, which frees a place for the new element, and bound its degree.
        for k in range(begin, free):
            i = pool[k]
            kept, bound = first[i], size - 1
            for j in range(first[i], first[i] + length[i]):
                e = pool[j]
                if state[e] == _GONE or member[e] == stamp:
                    continue
                if state[e] == _ELEMENT and outside[e] == 0:
                    state[e] = _GONE
                    continue
                bound += outside[e] if state[e] == _ELEMENT else 1
                pool[kept] = e
                kept += 1
            pool[kept] = pivot
            length[i] = kept + 1 - first[i]
            _unlink(i, degree[i], head, after, before)
            degree[i] = min(bound, degree[i] + size - 1, last - stamp - 1)
            _link(i, degree[i], head, after, before)
            lowest = min(lowest, degree[i])
    return cost
