"""Shortest routes between origins and destinations."""

import numpy as np
from fastvi_kernels.scalars import IndexTable, Indices, Offsets, Vector
from fastvi_kernels.traffic.shortest_paths import shortest_trees, trace_paths

from .._linalg.entries import offsets
from ._network import Network, Nodes
from ._routes import Routes

# Limits on origins times nodes: for the shortest path trees that are in memory at once, and for the
# node orders that a class keeps to speed up its next search.
_TREE_ENTRIES = 2**20
_KEPT_ENTRIES = 2**25


class NoRouteError(ValueError):
    """An OD pair has no route.

    The arguments are the origin, the destination, and then any of the two that no link touches.
    """

    def __str__(self) -> str:
        origin, destination, *unknown = self.args
        cause = f": no link touches node {unknown[0]}" if unknown else ""
        return f"there is demand from {origin} to {destination}, but no route{cause}"


class Graph:
    """A network in forward star form, with its nodes renumbered from 0, and a list of OD pairs."""

    def __init__(self, network: Network, pairs: tuple[Nodes, Nodes]) -> None:
        """``pairs`` holds the origins and the destinations, sorted by origin."""
        self._pairs = pairs
        self._link_ends = network.tails, network.heads
        node_numbers = np.unique(np.concatenate([*self._link_ends, *pairs]))
        self._node_count = len(node_numbers)

        def renumbered(nodes: Nodes) -> Indices:
            return np.searchsorted(node_numbers, nodes).astype(np.int32)

        self._tails = renumbered(network.tails)
        self._links = np.argsort(self._tails, kind="stable").astype(np.int32)
        self._heads = renumbered(network.heads)[self._links]
        first_out = np.searchsorted(self._tails[self._links], np.arange(self._node_count + 1))
        self._first_out = first_out.astype(np.int32)
        self._first_through = 0
        if network.first_thru_node is not None:
            self._first_through = int(np.searchsorted(node_numbers, network.first_thru_node))
        # The links of the routes take most of the memory, so use 16 bits where they suffice.
        self._link_type = np.uint16 if len(self._links) <= 2**16 else np.int32

        self._origins, self._origin_of_pair = np.unique(renumbered(pairs[0]), return_inverse=True)
        self._destinations = renumbered(pairs[1])
        kept = min(len(self._origins), _KEPT_ENTRIES // self._node_count)
        self._orders = np.full((kept, self._node_count - self._first_through), -1, np.int32)

    def shortest_routes(
        self, costs: Vector, cutoffs: Vector | float = 0.0
    ) -> tuple[Vector, list[Routes]]:
        """Return each pair's least cost, and the shortest routes that cost less than ``cutoffs``.

        The routes have zero flow, and come in one batch for each group of origins.
        """
        od_costs = np.empty(len(self._destinations))
        cutoffs = np.broadcast_to(cutoffs, od_costs.shape)
        star = self._first_out, self._links, self._heads, costs[self._links], self._first_through
        batch_size = max(_TREE_ENTRIES // self._node_count, 2)
        predecessors = np.empty((min(batch_size, len(self._origins)), self._node_count), np.int32)
        distances = np.empty(predecessors.shape)
        batches = []
        # Even without origins there is one batch, since ``Routes.merged`` needs one.
        for first in range(0, len(self._origins) or 1, batch_size):
            end = first + batch_size
            origins = self._origins[first:end]
            shortest_trees(origins, predecessors, distances, self._orders[first:end], *star)
            span = slice(*np.searchsorted(self._origin_of_pair, [first, end]))
            od_costs[span] = distances[self._origin_of_pair[span] - first, self._destinations[span]]
            pairs = span.start + np.flatnonzero(od_costs[span] < cutoffs[span])
            batches.append(self._traced(pairs, first, origins, predecessors))
        if len(unreachable := np.flatnonzero(np.isinf(od_costs))):
            pair = [int(nodes[unreachable[0]]) for nodes in self._pairs]
            raise NoRouteError(*pair, *np.setdiff1d(pair, self._link_ends).tolist())
        return od_costs, batches

    def _traced(
        self, pairs: Offsets, first: int, origins: Indices, predecessors: IndexTable
    ) -> Routes:
        """Read these pairs' routes off the trees of a batch that begins at origin ``first``."""
        trees = self._origin_of_pair[pairs] - first
        inputs = trees, self._destinations[pairs], origins, predecessors, self._tails
        lengths = np.empty(len(pairs), np.int64)
        trace_paths(lengths, np.empty(0, self._link_type), *inputs)  # only counts the links
        starts = offsets(lengths)
        links = np.empty(starts[-1], self._link_type)
        trace_paths(starts[1:], links, *inputs)
        return Routes(pairs, starts, links, np.zeros(len(pairs)))
