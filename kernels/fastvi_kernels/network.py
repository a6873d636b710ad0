"""Shortest paths and link costs on a road network."""

import numpy as np

from .compilation import jit
from .launch import kernel
from .scalars import Indices, Vector, helper, span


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


@kernel(work=1, cost=100)
def shortest_trees(
    start: int,
    stop: int,
    origins: Indices,
    entering: Indices,
    distances: Vector,
    first_out: Indices,
    links: Indices,
    heads: Indices,
    costs: Vector,
    first_through: int,
) -> None:
    """Dijkstra's method from each origin: every node's distance, and the link that leads to it.

    ``links``, ``heads`` and ``costs`` are sorted by tail, as ``first_out`` divides them. Routes
    pass through no node below ``first_through``.
    """
    count = len(first_out) - 1
    keys, nodes, places = np.empty(count), np.empty(count, np.int32), np.empty(count, np.int32)
    for k in range(start, stop):
        origin, distance = origins[k], distances[k]
        for i in range(count):
            distance[i] = np.inf
        distance[origin], keys[0], nodes[0], size = 0.0, 0.0, origin, 1
        while size:
            node, reached = nodes[0], keys[0]
            size -= 1
            _pop(keys, nodes, places, size)
            for j in span(first_out[node], first_out[node + 1]):
                head, trial = heads[j], reached + costs[j]
                if trial < distance[head]:
                    if head >= first_through:
                        is_new = distance[head] == np.inf
                        _rise(keys, nodes, places, size if is_new else places[head], trial, head)
                        size += is_new
                    distance[head], entering[k, head] = trial, links[j]


@jit
def trace_paths(
    lengths: Indices,
    out: Indices,
    trees: Indices,
    destinations: Indices,
    origins: Indices,
    entering: Indices,
    tails: Indices,
) -> None:
    """The links of each route, in order. With an empty ``out``, it fills ``lengths`` instead."""
    end = 0
    for p in range(len(trees)):
        node, count = destinations[p], 0
        end += lengths[p] if len(out) else 0
        while node != origins[trees[p]]:
            link = entering[trees[p], node]
            count += 1
            if len(out):
                out[end - count] = link
            node = tails[link]
        lengths[p] = count


@kernel(cost=8)
def link_costs(
    start: int,
    stop: int,
    out: Vector,
    flows: Vector,
    constant: Vector,
    factor: Vector,
    capacity: Vector,
    power: Vector,
) -> None:
    """``constant + factor (flows / capacity) ** power``, with rounding below zero flow ignored."""
    for i in span(start, stop):
        load = max(flows[i], 0.0) / capacity[i]
        if power[i] == 4.0 or factor[i] == 0.0:  # nearly every link, and far quicker than pow
            out[i] = constant[i] + factor[i] * (load * load) * (load * load)
        else:
            out[i] = constant[i] + factor[i] * load ** power[i]


@kernel(work=2, cost=4)
def remove_means(start: int, stop: int, firsts: Indices, ends: Indices, x: Vector) -> None:
    for k in span(start, stop):
        total = 0.0
        for i in span(firsts[k], ends[k]):
            total += x[i]
        mean = total / (ends[k] - firsts[k])
        for i in span(firsts[k], ends[k]):
            x[i] -= mean
