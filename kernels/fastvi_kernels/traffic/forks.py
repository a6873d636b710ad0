"""Finds the alternative segments in the routes of each OD pair, and joins them into routes again.

A *fork* is a stretch where a pair's routes diverge and merge again, and its *segments* are the
distinct ways across it. With two segments, it is one of Bar-Gera's pairs of alternative segments.
A *pool* is the set of equal forks of all pairs in one class.

Pair ``p`` has the routes from ``firsts[p]`` up to ``firsts[p + 1]``, and likewise its forks in
``fork_firsts``. Route ``r`` is ``links[starts[r] : starts[r + 1]]``. Each fork reserves a row of
``segments`` for each route of its pair, and fills fewer if some routes share a segment.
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

# The columns of both ``segments`` and ``forks``.
KEY = 0  # a hash; equal keys are taken to mean the same links
BEGIN = 1  # where it begins in ``links``; for a fork, on the pair's first route
END = 2  # and where it ends
SEGMENT_COLUMNS = 3
# The further columns of ``forks``.
ROW = 3  # its first row in ``segments``
SIZE = 4  # its number of segments
POOL = 5  # where the segments of its pool begin among the pooled flows
FORK_COLUMNS = 6


@helper
def _mix_bits(key: int) -> np.int64:
    """Mix the bits of a hash, one to one. The multiplier is 2⁶⁴ over the golden ratio."""
    bits = np.uint64(key)
    for _ in range(2):
        bits = (bits ^ (bits >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
    return np.int64(bits ^ (bits >> np.uint64(29)))


@borrowing_helper
def _cross_fork(
    cursors: Offsets, routes: int, links: Links, heads: Indices, visits: Indices, remaining: Indices
) -> None:
    """Advance each route's cursor to the end of the fork, where all routes merge.

    That is the first common node at which no node lies behind one cursor and ahead of another, so
    that any choice of segments gives a route without a cycle. ``visits`` counts the routes through
    each node, and is cleared once all have passed. ``remaining`` counts those yet to pass a node
    that some have passed.
    """
    pending = 0  # the sum of ``remaining``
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
                to_come = remaining[node]
                # The first route to reach a node finds 0 there, and starts the count.
                pending += (0 if to_come else visitors) - 1
                to_come = (to_come if to_come else visitors) - 1
                remaining[node] = to_come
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
    """Count the forks of each pair, and mark them on its routes.

    ``opens`` and ``closes`` run parallel to ``links``. They flag the first and the last link of
    each route within each fork.
    """
    shards = min(len(counts), TASK_SHARDS)
    for part in prange(shards):
        start, stop = shard_ends(part, shards, len(counts))
        visits = np.zeros(node_count, np.int32)
        remaining = np.zeros(node_count, np.int32)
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
                _cross_fork(cursors, routes, links, heads, visits, remaining)
                for r in range(routes):
                    closes[cursors[r] - 1] = True
                counts[p] += 1


@borrowing_helper
def _add_segment(
    forks: OffsetTable,
    f: int,
    segments: OffsetTable,
    segment_flows: Vector,
    new: tuple[int, ...],
    flow: float,
) -> None:
    """Add flow to a segment of fork ``f``, and insert the segment if it is new.

    The segments stay sorted by key, so that equal forks list theirs in the same order.
    """
    row = forks[f, ROW]
    end = row + forks[f, SIZE]
    while row < end and segments[row, KEY] < new[KEY]:
        row += 1
    if row < end and segments[row, KEY] == new[KEY]:
        segment_flows[row] += flow
        return
    for i in range(end, row, -1):
        segment_flows[i] = segment_flows[i - 1]
        for column in range(SEGMENT_COLUMNS):
            segments[i, column] = segments[i - 1, column]
    for column in range(SEGMENT_COLUMNS):
        segments[row, column] = new[column]
    segment_flows[row] = flow
    forks[f, KEY] += _mix_bits(new[KEY])
    forks[f, SIZE] += 1


@kernel(cost=TASK)
def list_segments(
    classes: Offsets,
    fork_firsts: Offsets,
    row_firsts: Offsets,
    forks: OffsetTable,
    segments: OffsetTable,
    segment_flows: Vector,
    opens: Flags,
    closes: Flags,
    firsts: Offsets,
    starts: Offsets,
    links: Links,
    flows: Vector,
    link_hashes: Offsets,
) -> None:
    """Fill ``forks``, ``segments`` and ``segment_flows`` from the marks of ``mark_forks``.

    The key of a fork includes its class, so that different classes are never pooled.
    """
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
                    key += link_hashes[np.uint32(links[np.uint64(e)])]
                    e += 1
                if r == firsts[p]:
                    forks[f, KEY] = classes[p]
                    forks[f, BEGIN] = begin
                    forks[f, END] = e
                    forks[f, ROW] = row_firsts[p] + (f - fork_firsts[p]) * routes
                    forks[f, SIZE] = 0
                _add_segment(forks, f, segments, segment_flows, (key, begin, e), flows[r])


@jit
def pool_forks(
    representatives: Offsets,
    pooled_flows: Vector,
    forks: OffsetTable,
    segment_flows: Vector,
    hash_table: Offsets,
) -> int:
    """Sum the segment flows of equal forks into ``pooled_flows``, and return the number of pools.

    ``representatives`` receives the first fork of each pool. ``hash_table`` must be filled with -1,
    and its size must be a power of two above the number of forks. It uses linear probing.
    """
    pools = 0
    used = 0
    for f in range(len(forks)):
        key = forks[f, KEY]
        size = forks[f, SIZE]
        place = key & (len(hash_table) - 1)
        match = hash_table[place]
        while match >= 0 and (forks[match, KEY] != key or forks[match, SIZE] != size):
            place = (place + 1) & (len(hash_table) - 1)
            match = hash_table[place]
        if match < 0:
            match = f
            hash_table[place] = f
            representatives[pools] = f
            forks[f, POOL] = used
            pools += 1
            used += size
        forks[f, POOL] = forks[match, POOL]
        for i in range(size):
            pooled_flows[forks[f, POOL] + i] += segment_flows[forks[f, ROW] + i]
    return pools


@jit
def cumulative_shares(firsts: Offsets, ends: Offsets, x: Vector) -> None:
    """Replace each ``x[firsts[k]:ends[k]]`` by its cumulative shares, which end at exactly 1."""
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
    """Build routes that split each pair's trips at each fork by the cumulative ``shares``.

    Line up a pair's trips from 0 to 1. At each fork, the shares divide that interval among the
    segments, and a new route begins wherever any fork changes segment. The routes of pair ``p`` are
    written from ``new_firsts[p]`` on, and their links from ``places[p]`` on. If ``new_flows`` is
    empty, those two arrays receive the pair's numbers of routes and of links instead.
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
