"""Shortest paths on a road network."""

import numpy as np
from numba import prange

from ..compiler.launch import TASK, kernel
from ..scalars import (
    TASK_SHARDS,
    IndexTable,
    Indices,
    Links,
    Offsets,
    Table,
    Vector,
    helper,
    shard_ends,
    span,
)

_TINY = 1e-290  # dividing a number of nodes by this does not overflow


@helper
def _sift_up(
    keys: Vector, nodes: Indices, places: Indices, place: int, key: float, node: int
) -> None:
    """Put a node at ``place`` in a binary heap, and move it up until its key is in order.

    The heap is ``keys`` and ``nodes``, and ``places`` holds the position of each node in it.
    """
    while place > 0 and keys[(place - 1) >> 1] > key:
        parent = (place - 1) >> 1
        keys[place] = keys[parent]
        nodes[place] = nodes[parent]
        places[nodes[place]] = place
        place = parent
    keys[place] = key
    nodes[place] = node
    places[node] = place


@helper
def _pop(keys: Vector, nodes: Indices, places: Indices, last: int) -> None:
    """Remove the top of a binary heap whose final entry is at ``last``."""
    place = 0
    child = 1
    while child < last:
        child += (child + 1 < last) & (keys[child + 1] < keys[child])
        keys[place] = keys[child]
        nodes[place] = nodes[child]
        places[nodes[place]] = place
        place = child
        child = 2 * child + 1
    _sift_up(keys, nodes, places, place, keys[last], nodes[last])


@helper
def _sort_roughly(order: Indices, distance: Vector, first: int, counts: Indices) -> None:
    """Sort the nodes from ``first`` on by distance, into as many buckets as there are nodes."""
    last = len(counts) - 1
    farthest = 0.0
    for i in span(first, len(distance)):
        farthest = max(farthest, distance[i] if distance[i] < np.inf else 0.0)
    scale = last / max(farthest, _TINY)
    counts[:] = 0
    for i in span(first, len(distance)):
        counts[np.uint32(min(distance[i] * scale, last))] += 1
    total = 0
    for bucket in span(0, len(counts)):
        size = counts[bucket]
        counts[bucket] = total
        total += size
    for i in span(first, len(distance)):
        bucket = np.uint32(min(distance[i] * scale, last))
        order[np.uint32(counts[bucket])] = i
        counts[bucket] += 1


@kernel(work=1, cost=100)
def shortest_trees(
    origins: Indices,
    predecessors: IndexTable,
    distances: Table,
    orders: IndexTable,
    first_out: Indices,
    links: Indices,
    heads: Indices,
    costs: Vector,
    first_through: int,
) -> None:
    """Find the tree of shortest paths from each origin.

    Costs change little between calls. So one pass over the nodes, in the order of their last
    distances, gives most of them their final label. Dijkstra's method corrects the rest.

    Parameters
    ----------
    origins : int32 array, shape (m,)
    predecessors : int32 array, shape (m, nodes)
        Receives the link by which each node is reached.
    distances : array, shape (m, nodes)
        Receives each node's distance.
    orders : int32 array, shape (at most m, nodes - first_through)
        Each row lists the nodes by their distance in the last call, or begins with -1 if there was
        none. It is updated.
    first_out : int32 array, shape (nodes + 1,)
        Where the links that leave each node begin in ``links``, ``heads`` and ``costs``.
    links, heads, costs : array, shape (links,)
        The number, the head and the cost of each link, sorted by tail.
    first_through : int
        Routes pass through no node below this one.
    """
    count = len(first_out) - 1
    shards = min(len(origins), TASK_SHARDS)
    for part in prange(shards):
        start, stop = shard_ends(part, shards, len(origins))
        keys = np.empty(count)  # this and the next two are the heap
        nodes = np.empty(count, np.int32)
        places = np.empty(count, np.int32)
        scanned_at = np.empty(count)  # the distance that a node had when its links were followed
        for k in range(start, stop):
            distance = distances[k]
            tree = predecessors[k]
            for i in span(0, count):
                distance[i] = np.inf
                scanned_at[i] = np.inf
                places[i] = -1
            distance[origins[k]] = 0.0

            # Scan the origin, and then the nodes in their last order.
            has_order = k < len(orders) and orders.shape[1] > 0 and orders[k, 0] >= 0
            for step in range(-1, orders.shape[1] if has_order else 0):
                node = np.uint32(origins[k] if step < 0 else orders[k, step])
                reached = distance[node]
                scanned_at[node] = reached
                for j in span(first_out[node], first_out[node + 1]):
                    head = np.uint32(heads[j])
                    trial = reached + costs[j]
                    # All three are read first, so that the choice needs no branch.
                    best = distance[head]
                    old_link = tree[head]
                    new_link = links[j]
                    distance[head] = min(trial, best)
                    tree[head] = new_link if trial < best else old_link

            # Dijkstra's method starts from the nodes whose label fell after they were scanned.
            size = 0
            for i in range(first_through, count):
                if distance[i] < scanned_at[i]:
                    _sift_up(keys, nodes, places, size, distance[i], i)
                    size += 1
            while size:
                node = np.uint32(nodes[0])
                reached = keys[0]
                size -= 1
                _pop(keys, nodes, places, size)
                for j in span(first_out[node], first_out[node + 1]):
                    head = np.uint32(heads[j])
                    trial = reached + costs[j]
                    if trial < distance[head]:
                        if head >= first_through:
                            is_new = places[head] < 0
                            place = size if is_new else places[head]
                            _sift_up(keys, nodes, places, place, trial, head)
                            size += is_new
                        distance[head] = trial
                        tree[head] = links[j]
            if k < len(orders):
                _sort_roughly(orders[k], distance, first_through, places)


@kernel(cost=TASK)
def trace_paths(
    ends: Offsets,
    out: Links,
    trees: Offsets,
    destinations: Indices,
    origins: Indices,
    predecessors: IndexTable,
    tails: Indices,
) -> None:
    """Follow each pair's tree back from its destination, and write the route into ``out``.

    Pair ``p`` uses row ``trees[p]`` of ``predecessors``, and its route ends just before
    ``out[ends[p]]``. If ``out`` is empty, ``ends`` receives the lengths of the routes instead.
    """
    for p in prange(len(ends)):
        node = destinations[p]
        origin = origins[trees[p]]
        tree = predecessors[trees[p]]
        count = 0
        while node != origin:
            link = np.uint32(tree[np.uint32(node)])
            count += 1
            if len(out):
                out[ends[p] - count] = link
            node = tails[link]
        if not len(out):
            ends[p] = count
