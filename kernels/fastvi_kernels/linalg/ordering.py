"""An approximate minimum degree ordering that gives up when the factorisation would cost too much.

It follows Amestoy, Davis and Duff. An eliminated node becomes an *element*: the clique of its
neighbours. Nodes with the same neighbours merge into one, whose *weight* counts them.
"""

import numpy as np

from ..compiler.compilation import jit
from ..scalars import Flags, Indices, span

_VARIABLE, _ELEMENT, _GONE = 0, 1, 2
_LOW_BITS = 2**32 - 1
_u = np.uint32


@jit
def minimum_degree(
    order: Indices, aside: Flags, starts: Indices, neighbours: Indices, budget: float
) -> bool:
    """Order the nodes that are not ``aside``. False once squared column counts pass ``budget``."""
    n, last, edges = len(aside), len(order), starts[len(aside)]
    # What is read from the pool is an index, which needs no check for wrapping round if unsigned.
    pool = np.empty(3 * (np.int64(edges) + n), np.uint32)
    scratch = np.zeros((15, n + 1), np.int32)
    first = scratch[0]
    length = scratch[1]
    degree = scratch[2]
    state = scratch[3]
    weight = scratch[4]
    head, after, before, member, seen = scratch[5], scratch[6], scratch[7], scratch[8], scratch[9]
    outside = scratch[10]
    merged = scratch[11]
    tail = scratch[12]
    bucket = scratch[13]
    pivots = scratch[14]
    # Neighbours that were set aside still count, or their fill would spread unseen.
    hidden = np.zeros(n, np.int32)
    for i in range(n):
        for k in span(starts[i], starts[i + 1]):
            pool[k] = neighbours[k]
            hidden[i] += aside[pool[k]]
    for i in range(n + 1):
        head[i] = bucket[i] = merged[i] = -1
    for i in range(n):
        first[i], length[i], weight[i], tail[i] = starts[i], starts[i + 1] - starts[i], 1, i
        degree[i], state[i] = length[i], _GONE if aside[i] else _VARIABLE
        if not aside[i]:
            after[i], before[i] = head[degree[i]], -1
            before[head[degree[i]]], head[degree[i]] = i, i
    cost, lowest, free, placed, stamp, mark = 0.0, 0, np.int64(edges), 0, 0, n + 1
    while placed < last:
        while head[lowest] < 0:
            lowest += 1
        pivot = head[lowest]
        head[lowest], before[after[pivot]] = after[pivot], -1  # index -1 is a spare entry
        pivots[stamp], stamp = pivot, stamp + 1
        if free + n > len(pool):  # move the live elements down over the dead ones
            free = np.int64(edges)
            for earlier in range(stamp - 1):
                e = pivots[earlier]
                if state[e] == _ELEMENT:
                    for k in range(length[e]):
                        pool[free + k] = pool[first[e] + k]
                    first[e], free = free, free + length[e]

        # The new element joins the pivot's variables and those of its elements, which it absorbs.
        begin, member[pivot], size = free, stamp, 0
        for k in span(first[pivot], first[pivot] + length[pivot]):
            e = pool[k]
            is_element = state[e] == _ELEMENT
            low = np.int64(first[e]) if is_element else np.int64(k)
            for j in span(low, low + (length[e] if is_element else 1)):
                i = pool[j]
                if state[i] == _VARIABLE and member[i] != stamp:
                    member[i], pool[np.uint64(free)], free, size = (
                        stamp,
                        i,
                        free + 1,
                        size + weight[i],
                    )
                    before[after[i]] = before[i]
                    if before[i] >= 0:
                        after[before[i]] = after[i]
                    else:
                        head[degree[i]] = after[i]
            if is_element:
                state[e] = _GONE
        state[pivot] = _ELEMENT
        if cost + size**3 / 3.0 > budget:  # the clique has yet to be eliminated
            return False

        # How much of each neighbouring element lies outside the new one.
        for k in span(begin, free):
            i = pool[k]
            own_weight = weight[i]
            for j in span(first[i], first[i] + length[i]):
                e = pool[j]
                if state[e] == _ELEMENT and e != pivot:
                    outside[e] = (outside[e] if seen[e] == stamp else degree[e]) - own_weight
                    seen[e] = stamp

        # Prune each member's list, which frees a place for the new element, and bound its degree.
        for k in span(begin, free):
            i = pool[k]
            kept, bound, key = first[i], np.int64(hidden[i]), np.int64(0)
            for j in span(first[i], first[i] + length[i]):
                e = pool[j]
                if state[e] == _GONE or member[e] == stamp:
                    continue
                if state[e] == _ELEMENT and outside[e] == 0:
                    state[e] = _GONE
                    continue
                bound += outside[e] if state[e] == _ELEMENT else weight[e]
                pool[_u(kept)], kept, key = e, kept + 1, key + e
            if kept == first[i] and hidden[i] <= hidden[pivot]:  # so it goes with the pivot
                size, state[i], weight[pivot] = size - weight[i], _GONE, weight[pivot] + weight[i]
                merged[tail[pivot]], tail[pivot] = i, tail[i]
                continue
            pool[_u(kept)], length[i] = pivot, kept + 1 - first[i]
            degree[i] = min(degree[i], bound)
            slot = _u(key & _LOW_BITS) % _u(n)
            before[i], after[i], bucket[slot] = slot, bucket[slot], i

        # Merge the members whose lists are equal. Their sums have brought them into one bucket.
        for k in span(begin, free):
            i = pool[k]
            if state[i] == _VARIABLE:
                key = before[i]
                i, bucket[key] = bucket[key], -1
                while i >= 0 and after[i] >= 0:
                    mark, other = n + 1 if mark == 2**31 - 1 else mark + 1, after[i]
                    for j in span(first[i], first[i] + length[i] * (state[i] == _VARIABLE)):
                        seen[pool[j]] = mark
                    while other >= 0 and state[i] == _VARIABLE:
                        j, end = first[other], first[other] + length[other]
                        if state[other] == _VARIABLE and length[other] == length[i]:
                            while j < end and seen[pool[_u(j)]] == mark:
                                j += 1
                        if j == end:
                            state[other], weight[i] = _GONE, weight[i] + weight[other]
                            merged[tail[i]], tail[i] = other, tail[other]
                        other = after[other]
                    i = after[i]

        i = pivot
        while i >= 0:
            order[placed], placed, i = i, placed + 1, merged[i]
        cost += weight[pivot] * (size + weight[pivot] / 2.0) ** 2
        end, free = free, begin
        for k in span(begin, end):
            i = pool[k]
            if state[i] == _VARIABLE:
                degree[i] = d = min(degree[i] + size, last - placed + hidden[i]) - weight[i]
                after[i], before[i] = head[d], -1
                before[head[d]], head[d] = i, i
                pool[np.uint64(free)], free, lowest = i, free + 1, min(lowest, d)
        first[pivot], length[pivot], degree[pivot] = begin, free - begin, size
    return True
