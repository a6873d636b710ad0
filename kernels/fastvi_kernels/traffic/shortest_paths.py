"""Shortest paths on a road network."""

import numpy as np
from numba import prange

from ..compiler.launch import TASK, kernel
from ..scalars import (
    TASK_SHARDS,
    Indices,
    Links,
    Offsets,
    Vector,
    helper,
    shard_ends,
    span,
)


@helper
def _rise(keys: Vector, nodes: Indices, places: Indices, place: int, key: float, node: int) -> None:
    while place > 0 and keys[(place - 1) >> 1] > key:
        parent = (place - 1) >> 1
        keys[place], nodes[place] = keys[parent], nodes[parent]
        places[nodes[place]], place = place, parent
    keys[place], nodes[place], places[node] = key, node, place


@helper
def _pop(keys: Vector, nodes: Indices, places: Indices, last: int) -> None:
    """Remove the top of a binary heap whose final entry is at ``last``."""
    place, child = 0, 1
    while child < last:
        child += (child + 1 < last) & (keys[child + 1] < keys[child])
        keys[place], nodes[place] = keys[child], nodes[child]
        places[nodes[place]], place, child = place, child, 2 * child + 1
    _rise(keys, nodes, places, place, keys[last], nodes[last])


@helper
def _sort_roughly(order: Indices, distance: Vector, first: int, counts: Indices) -> None:
    """The nodes from ``first`` on, by a counting sort with as many buckets as nodes."""
    last, farthest = len(counts) - 1, 0.0
    for i in span(first, len(distance)):
        farthest = max(farthest, distance[i] if distance[i] < np.inf else 0.0)
    scale = last / max(farthest, 1e-290)
    counts[:] = 0
    for i in span(first, len(distance)):
        counts[np.uint32(min(distance[i] * scale, last))] += 1
    total = 0
    for bucket in span(0, len(counts)):
        counts[bucket], total = total, total + counts[bucket]
    for i in span(first, len(distance)):
        bucket = np.uint32(min(distance[i] * scale, last))
        order[np.uint32(counts[bucket])] = i
        counts[bucket] += 1


@kernel(work=1, cost=100)
def shortest_trees(
    origins: Indices,
    entering: Indices,
    distances: Vector,
    orders: Indices,
    first_out: Indices,
    links: Indices,
    heads: Indices,
    costs: Vector,
    first_through: int,
) -> None:
    """From each origin: every node's distance, and the link that leads to it.

    ``links``, ``heads`` and ``costs`` are sorted by tail, as ``first_out`` divides them. Routes
    pass through no node below ``first_through``.

    A row of ``orders`` lists the other nodes by their distances of the last call, or begins with
    -1. One sweep in that order settles most of them, and Dijkstra's method does the rest.
    """
    count = len(first_out) - 1
    shards = min(len(origins), TASK_SHARDS)
    for part in prange(shards):
        start, stop = shard_ends(part, shards, len(origins))
        keys, nodes, places = np.empty(count), np.empty(count, np.int32), np.empty(count, np.int32)
        scanned_at = np.empty(count)
        for k in range(start, stop):
            origin, distance, tree = origins[k], distances[k], entering[k]
            for i in span(0, count):
                distance[i], scanned_at[i], places[i] = np.inf, np.inf, -1
            distance[origin] = 0.0
            known = k < len(orders) and orders.shape[1] > 0 and orders[k, 0] >= 0
            for step in range(-1, orders.shape[1] if known else 0):
                node = np.uint32(origin if step < 0 else orders[k, step])
                reached = scanned_at[node] = distance[node]
                for j in span(first_out[node], first_out[node + 1]):
                    head, trial = np.uint32(heads[j]), reached + costs[j]
                    best, link, via = distance[head], tree[head], links[j]
                    distance[head], tree[head] = min(trial, best), via if trial < best else link
            size = 0
            for i in range(first_through, count):
                if distance[i] < scanned_at[i]:
                    _rise(keys, nodes, places, size, distance[i], i)
                    size += 1
            while size:
                node, reached = np.uint32(nodes[0]), keys[0]
                size -= 1
                _pop(keys, nodes, places, size)
                for j in span(first_out[node], first_out[node + 1]):
                    head, trial = np.uint32(heads[j]), reached + costs[j]
                    if trial < distance[head]:
                        if head >= first_through:
                            is_new = places[head] < 0
                            _rise(
                                keys, nodes, places, size if is_new else places[head], trial, head
                            )
                            size += is_new
                        distance[head], tree[head] = trial, links[j]
            if k < len(orders):
                _sort_roughly(orders[k], distance, first_through, places)


@kernel(cost=TASK)
def trace_paths(
    ends: Offsets,
    out: Links,
    trees: Indices,
    destinations: Indices,
    origins: Indices,
    entering: Indices,
    tails: Indices,
) -> None:
    """The links of each route, in order. With an empty ``out``, ``ends`` gets their lengths."""
    for item in prange(len(ends)):
        p = np.int64(item)
        node, origin, tree, count = destinations[p], origins[trees[p]], entering[trees[p]], 0
        while node != origin:
            link = np.uint32(tree[np.uint32(node)])
            count += 1
            if len(out):
                out[ends[p] - count] = link
            node = tails[link]
        if not len(out):
            ends[p] = count
