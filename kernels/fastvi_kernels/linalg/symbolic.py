"""The pattern of a factor, as *supernodes*: runs of columns that share their rows."""

from typing import Annotated

import numpy as np

from ..compiler.compilation import jit
from ..scalars import Indices, Offsets, Vector, span

WIDEST = 128  # columns of a supernode


@jit
def count_columns(
    order: Indices,
    parent: Indices,
    counts: Indices,
    starts: Indices,
    neighbours: Indices,
    most: float,
) -> float:
    """The elimination tree and the entries below each pivot, with ``order`` put in postorder.

    Returns the sum of their squares, or infinity once the entries pass ``most``.
    """
    n = len(order)
    scratch = np.zeros((5, n + 1), np.int32)
    place, visited, up, below, size = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    for k in range(n):
        place[order[k]] = k
    fill = 0
    for k in range(n):
        up[k], visited[k] = n, k
        for p in span(starts[order[k]], starts[order[k] + 1]):
            i = np.uint32(place[np.uint32(neighbours[p])])
            while i < k and visited[i] != k:
                up[i], visited[i], fill = min(up[i], k), k, fill + 1
                below[i] += 1
                i = np.uint32(up[i])
        if fill > most:
            return np.inf
    for k in range(n):
        size[k] += 1
        size[up[k]] += size[k]
    # Each subtree takes the last free places of its parent's, with its root at the end.
    free, old, squares = visited, order.copy(), 0.0
    free[n], place[n] = n, -1
    for k in range(n - 1, -1, -1):
        place[k] = free[k] = new = free[up[k]] - 1
        free[up[k]] -= size[k]
        order[new], parent[new], counts[new] = old[k], place[up[k]], below[k]
        squares += float(below[k]) ** 2
    return squares


@jit
def find_supernodes(
    firsts: Indices, owner: Indices, parent: Indices, counts: Indices, short: int
) -> int:
    """A column joins its child, or its sibling, where that stores few zeros. Returns how many.

    The first ``short`` columns stay alone.
    """
    total, width, entries = 0, 0, 0
    for j in range(len(parent)):
        joins = False
        has_room = j > short and width < WIDEST
        if has_room and (parent[j - 1] == j or parent[j - 1] == parent[j] >= 0):
            below = counts[j] if parent[j - 1] == j else counts[parent[j]] + 1
            stored = (width + 1) * below + width * (width + 1) // 2
            share = 0.3 if width < 8 else 0.2 if width < 32 else 0.08
            joins = stored - entries - counts[j] <= share * stored
        if not joins:
            firsts[total], total, width, entries = j, total + 1, 0, 0
        owner[j], width, entries = total - 1, width + 1, entries + counts[j]
    firsts[total] = len(parent)
    return total


@jit
def reserve_rows(row_starts: Indices, firsts: Indices, parent: Indices, counts: Indices) -> None:
    """Leave room for each supernode's rows. Siblings have at most their parent's, and its own."""
    row_starts[0] = 0
    for s in range(len(firsts) - 1):
        last = firsts[s + 1] - 1
        has_siblings = last > firsts[s] and parent[last - 1] != last
        height = counts[parent[last]] + 1 if has_siblings else counts[last]
        row_starts[s + 1] = row_starts[s] + height


@jit
def list_rows(
    ends: Indices,
    rows: Indices,
    firsts: Indices,
    owner: Indices,
    parent: Indices,
    order: Indices,
    place: Indices,
    starts: Indices,
    neighbours: Indices,
) -> None:
    """Append to each supernode, at ``ends``, its rows below the diagonal block, in order."""
    visited = np.full(len(ends), -1, np.int32)
    for k in range(len(order)):
        visited[owner[k]] = k
        for p in span(starts[order[k]], starts[order[k] + 1]):
            i = np.uint32(place[np.uint32(neighbours[p])])
            while i < k and visited[np.uint32(owner[i])] != k:
                s = np.uint32(owner[i])
                rows[np.uint32(ends[s])] = k
                ends[s] += 1
                visited[s] = k
                i = np.uint32(parent[np.uint32(firsts[s + np.uint32(1)] - 1)])


@jit
def lay_out(
    offsets: Offsets,
    row_starts: Indices,
    rows: Indices,
    work: Vector,
    ends: Indices,
    firsts: Indices,
    short: int,
) -> float:
    """Close the gaps in ``rows``. Find where each panel begins, and the multiplications within it.

    The ``short`` ones store no diagonal entry. Returns the size of the largest panel.
    """
    entries = count = largest = 0
    for s in range(len(work)):
        begin = row_starts[s]
        width, height = np.int64(firsts[s + 1] - firsts[s]), ends[s] - begin
        for k in range(height if begin > count else 0):
            rows[count + k] = rows[begin + k]
        offsets[s] = entries
        row_starts[s] = count
        size = height if s < short else width * (width + height)
        work[s] = 0.0 if s < short else width * size
        entries += size
        count += height
        largest = max(largest, size)
    offsets[-1] = entries
    row_starts[-1] = count
    return float(largest)


@jit
def list_updates(
    ends: Indices,
    updates: Annotated[Indices, 2],
    work: Vector,
    row_starts: Indices,
    rows: Indices,
    firsts: Indices,
    owner: Indices,
    short: int,
) -> None:
    """Append to each supernode, at ``ends``, those that update it: (supernode, first row, end row).

    With an empty ``updates`` it only counts them, and adds up their multiplications in ``work``.
    The first ``short`` supernodes are left out.
    """
    for s in range(short, len(ends)):
        p, last = row_starts[s], row_starts[s + 1]
        while p < last:
            target, q = owner[rows[p]], p + 1
            while q < last and owner[rows[q]] == target:
                q += 1
            if len(updates):
                updates[ends[target], 0] = s
                updates[ends[target], 1] = p
                updates[ends[target], 2] = q
            else:
                work[target] += (last - p) * float(q - p) * (firsts[s + 1] - firsts[s] + 8) + 300.0
            ends[target] += 1
            p = q


@jit
def sum_subtrees(work: Vector, row_starts: Indices, rows: Indices, owner: Indices) -> None:
    for s in range(len(work)):
        if row_starts[s] < row_starts[s + 1]:
            work[owner[rows[row_starts[s]]]] += work[s]
