"""Nested dissection by George's level structures, which suits meshes."""

import numpy as np

from ..compiler.compilation import jit
from ..scalars import Flags, Indices, helper, span

_LEAF = 8  # nodes that are not worth cutting
_UNSEEN, _OUT = -1, -2


@helper
def _search(
    queue: Indices, first: int, root: int, level: Indices, starts: Indices, neighbours: Indices
) -> int:
    """Breadth first through the unseen nodes, into ``queue`` from ``first``. Returns its end."""
    queue[first], level[root], end = root, 0, first + 1
    while first < end:
        i, first = np.uint32(queue[first]), first + 1
        for p in span(starts[i], starts[i + 1]):
            j = np.uint32(neighbours[p])
            if level[j] == _UNSEEN:
                level[j], queue[end], end = level[i] + 1, j, end + 1
    return end


@helper
def _narrowest_level(queue: Indices, first: int, end: int, level: Indices) -> tuple[int, int]:
    """Where it begins and ends in ``queue``. Its size counts against the balance of its sides."""
    best, chosen, begin = np.inf, (end, end), first
    for k in range(first + 1, end):
        if level[queue[k]] != level[queue[begin]]:
            score = (k - begin) / ((begin - first) * float(end - k))
            # Slivers would take a search each, so the middle level is the only unbalanced choice.
            is_fair = (
                6 * min(begin - first, end - k) >= end - first or 2 * begin <= first + end < 2 * k
            )
            if is_fair and score < best:
                best, chosen = score, (begin, k)
            begin = k
    return chosen


@jit
def nested_dissection(
    order: Indices, aside: Flags, starts: Indices, neighbours: Indices, budget: float
) -> bool:
    """Order the nodes that are not ``aside``. False once squared column counts pass ``budget``."""
    level, queue = np.empty(len(aside), np.int32), np.empty_like(order)
    pending, count, cost = np.empty((len(order) + 1, 2), np.int32), 0, 0.0
    for i in range(len(aside)):
        level[i] = _OUT if aside[i] else _UNSEEN
        if not aside[i]:
            order[count], count = i, count + 1
    pending[0, 0], pending[0, 1], waiting = 0, count, 1
    while waiting:
        waiting -= 1
        low, high = pending[waiting, 0], pending[waiting, 1]
        first = np.int64(low)
        for k in range(low, high):
            if level[order[k]] != _UNSEEN:
                continue
            end = _search(queue, first, np.int64(order[k]), level, starts, neighbours)
            if end - first > _LEAF:
                # A second search, from the far end of this connected piece, gives thin levels.
                for p in range(first, end):
                    level[queue[p]] = _UNSEEN
                _search(queue, first, np.int64(queue[end - 1]), level, starts, neighbours)
                begin, stop = _narrowest_level(queue, first, end, level)
                cut = end
                for p in range(stop - 1, begin - 1, -1):
                    i = queue[p]
                    for q in span(starts[i], starts[i + 1]):
                        if level[neighbours[q]] > level[i]:
                            cut -= 1
                            queue[p], queue[cut], level[i] = queue[cut], i, _OUT
                            break
                cost += float(end - cut) ** 3 / 3.0
                if cost > budget:
                    return False
                if cut < end:
                    pending[waiting, 0], pending[waiting, 1], waiting = first, cut, waiting + 1
            first = end
        for k in range(low, high):
            order[k], level[queue[k]] = queue[k], _OUT
        if waiting:
            for k in range(pending[waiting - 1, 0], pending[waiting - 1, 1]):
                level[order[k]] = _UNSEEN
    return True
