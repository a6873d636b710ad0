"""Where the routes of a pair part and meet again.

A *fork* is such a stretch, and its *segments* are the distinct ways across it. Pair ``p`` has the
routes from ``firsts[p]`` up to ``firsts[p + 1]``, and likewise its forks in ``fork_firsts``. Each
fork has a row of ``segments`` for each of the pair's routes, of which it may fill fewer.
"""

import numpy as np
from numba import prange

from ..compiler.compilation import jit
from ..compiler.launch import TASK, kernel
from ..scalars import (
    TASK_SHARDS,
    Flags,
    Indices,
    Links,
    Offsets,
    OffsetTable,
    Vector,
    borrowing_helper,
    helper,
    shard_ends,
    span,
)
from .routes import copy_links

# Columns of both tables. BEGIN and END are places in ``links``: for a fork, on the first route.
# Equal KEYs, which are hashes, mean the same links.
KEY, BEGIN, END = 0, 1, 2
SEGMENT_COLUMNS = 3
# Those of forks alone: their first row in ``segments``, how many they fill, and their first flow
# among the pooled ones.
ROW, SIZE, POOL = 3, 4, 5
FORK_COLUMNS = 6


@helper
def _scrambled(key: int) -> np.int64:
    """Mix the bits, one to one. The multiplier is 2⁶⁴ over the golden ratio."""
    bits = np.uint64(key)
    for _ in range(2):
        bits = (bits ^ (bits >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
    return np.int64(bits ^ (bits >> np.uint64(29)))


@borrowing_helper
def _cross_fork(
    cursors: Offsets, routes: int, links: Links, heads: Indices, visits: Indices, left: Indices
) -> None:
    """Move each route's cursor to where all meet, with no node behind one and ahead of another.

    Any choice of segments then makes a route without a loop. It clears the nodes' ``visits``.
    """
    pending = 0
    met = False
    while pending or not met:
        met = True
        for r in range(routes):
            e = cursors[r]
            visitors = 0
            while visitors < routes:
                node = np.uint32(heads[np.uint32(links[np.uint64(e)])])
                e += 1
                visitors = visits[node]
                to_come = left[node]
                pending += (0 if to_come else visitors) - 1
                left[node] = to_come = (to_come if to_come else visitors) - 1
                visits[node] = visitors if to_come else 0
            cursors[r] = e
            met &= heads[links[e - 1]] == heads[links[cursors[0] - 1]]


@kernel(cost=TASK)
def mark_forks(
    counts: Offsets,
    opens: Flags,
    closes: Flags,
    firsts: Offsets,
    starts: Offsets,
    links: Links,
    heads: Indices,
    node_count: int,
) -> None:
    """Count each pair's forks, and flag the first and the last link of each route across each."""
    shards = min(len(counts), TASK_SHARDS)
    for part in prange(shards):
        start, stop = shard_ends(part, shards, len(counts))
        visits = np.zeros(node_count, np.int32)
        left = np.zeros(node_count, np.int32)
        cursors = np.empty(2, np.int64)
        for p in range(start, stop):
            first = firsts[p]
            routes = firsts[p + 1] - first
            counts[p] = 0
            if routes < 2:
                continue
            if routes > len(cursors):
                cursors = np.empty(2 * routes, np.int64)
            for e in span(starts[first], starts[first + routes]):
                visits[np.uint32(heads[np.uint32(links[e])])] += 1
            for r in range(routes):
                cursors[r] = starts[first + r]
            while cursors[0] < starts[first + 1]:
                link = links[cursors[0]]
                together = True
                for r in range(1, routes):
                    together &= links[cursors[r]] == link
                if together:
                    visits[heads[link]] = 0
                    for r in range(routes):
                        cursors[r] += 1
                    continue
                for r in range(routes):
                    opens[cursors[r]] = True
                _cross_fork(cursors, routes, links, heads, visits, left)
                for r in range(routes):
                    closes[cursors[r] - 1] = True
                counts[p] += 1


@borrowing_helper
def _add_segment(
    forks: OffsetTable,
    f: int,
    segments: OffsetTable,
    carried: Vector,
    new: tuple[int, ...],
    flow: float,
) -> None:
    """A fork's segments stay sorted by key, so that equal forks list theirs alike."""
    row = forks[f, ROW]
    end = row + forks[f, SIZE]
    while row < end and segments[row, KEY] < new[KEY]:
        row += 1
    if row < end and segments[row, KEY] == new[KEY]:
        carried[row] += flow
        return
    for i in range(end, row, -1):
        carried[i] = carried[i - 1]
        for column in range(SEGMENT_COLUMNS):
            segments[i, column] = segments[i - 1, column]
    for column in range(SEGMENT_COLUMNS):
        segments[row, column] = new[column]
    carried[row] = flow
    forks[f, KEY] += _scrambled(new[KEY])
    forks[f, SIZE] += 1


@kernel(cost=TASK)
def list_segments(
    classes: Offsets,
    fork_firsts: Offsets,
    row_firsts: Offsets,
    forks: OffsetTable,
    segments: OffsetTable,
    carried: Vector,
    opens: Flags,
    closes: Flags,
    firsts: Offsets,
    starts: Offsets,
    links: Links,
    flows: Vector,
    link_keys: Offsets,
) -> None:
    """Fill the tables, and the flow ``carried`` by each segment. A fork's key holds its class."""
    for p in prange(len(classes)):
        routes = firsts[p + 1] - firsts[p]
        for r in range(firsts[p], firsts[p + 1]):
            e = starts[r]
            for f in range(fork_firsts[p], fork_firsts[p + 1]):
                while not opens[np.uint64(e)]:
                    e += 1
                begin = e
                key = 0
                while e == begin or not closes[np.uint64(e - 1)]:
                    key += link_keys[np.uint32(links[np.uint64(e)])]
                    e += 1
                if r == firsts[p]:
                    forks[f, KEY] = classes[p]
                    forks[f, BEGIN] = begin
                    forks[f, END] = e
                    forks[f, ROW] = row_firsts[p] + (f - fork_firsts[p]) * routes
                    forks[f, SIZE] = 0
                _add_segment(forks, f, segments, carried, (key, begin, e), flows[r])


@jit
def pool_forks(
    leaders: Offsets, pooled: Vector, forks: OffsetTable, carried: Vector, table: Offsets
) -> int:
    """Sum the flows of equal forks in ``pooled``. Return how many differ; ``leaders`` lists them.

    ``table`` is an empty hash table, of -1, whose size is a power of two above that of ``forks``.
    """
    pools = used = 0
    for f in range(len(forks)):
        key = forks[f, KEY]
        size = forks[f, SIZE]
        place = key & (len(table) - 1)
        leader = table[place]
        while leader >= 0 and (forks[leader, KEY] != key or forks[leader, SIZE] != size):
            place = (place + 1) & (len(table) - 1)
            leader = table[place]
        if leader < 0:
            table[place] = leaders[pools] = leader = f
            forks[f, POOL] = used
            pools += 1
            used += size
        forks[f, POOL] = forks[leader, POOL]
        for i in range(size):
            pooled[forks[f, POOL] + i] += carried[forks[f, ROW] + i]
    return pools


@jit
def running_shares(firsts: Offsets, ends: Offsets, x: Vector) -> None:
    """Each segment of ``x`` becomes its cumulative sums over its total, which end at exactly 1."""
    for k in range(len(firsts)):
        for i in range(firsts[k] + 1, ends[k]):
            x[i] += x[i - 1]
        total = x[ends[k] - 1]
        for i in range(firsts[k], ends[k]):
            x[i] /= total


@kernel(cost=TASK)
def join_segments(
    trips: Vector,
    new_firsts: Offsets,
    places: Offsets,
    new_starts: Offsets,
    new_links: Links,
    new_flows: Vector,
    shares: Vector,
    fork_firsts: Offsets,
    forks: OffsetTable,
    segments: OffsetTable,
    firsts: Offsets,
    starts: Offsets,
    links: Links,
) -> None:
    """Build routes that split each pair's trips at each fork by its pool's running ``shares``.

    Trips are lined up from 0 to 1, and a new route begins wherever any fork changes segment. A
    pair's routes and links go to ``new_firsts`` and ``places``; with no ``new_flows``, those get
    their counts instead.
    """
    fill = len(new_flows) > 0
    for p in prange(len(trips)):
        r = new_firsts[p] if fill else 0
        place = places[p] if fill else 0
        done = 0.0
        while done < 1.0:
            e = starts[firsts[p]]
            until = 1.0
            for f in range(fork_firsts[p], fork_firsts[p + 1]):
                i = 0
                while shares[forks[f, POOL] + i] <= done:
                    i += 1
                until = min(until, shares[forks[f, POOL] + i])
                row = forks[f, ROW] + i
                before_fork = e, forks[f, BEGIN]
                across_fork = segments[row, BEGIN], segments[row, END]
                for begin, end in (before_fork, across_fork):
                    if fill:
                        copy_links(new_links, place, links, begin, end)
                    place += end - begin
                e = forks[f, END]
            if fill:
                copy_links(new_links, place, links, e, starts[firsts[p] + 1])
            place += starts[firsts[p] + 1] - e
            if fill:
                new_starts[r + 1] = place
                new_flows[r] = (until - done) * trips[p]
            r += 1
            done = until
        if not fill:
            new_firsts[p] = r
            places[p] = place
