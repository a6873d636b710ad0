"""Shortest routes for pairs of nodes."""

import numpy as np
from fastvi_kernels.scalars import Vector
from fastvi_kernels.traffic.shortest_paths import shortest_trees, trace_paths

from .._linalg.entries import offsets
from ._network import Network, Nodes
from ._routes import Routes

_TREE_ENTRIES = 2**20  # origins times nodes in memory at once
_KEPT_ENTRIES = 2**25  # and of the orders that a class keeps from one search to the next


class NoRouteError(ValueError):
    """Its arguments are an origin and a destination, and any of the two that no link touches."""

    def __str__(self) -> str:
        origin, destination, *unknown = self.args
        cause = f": no link touches node {unknown[0]}" if unknown else ""
        return f"there is demand from {origin} to {destination}, but no route{cause}"


class Graph:
    def __init__(self, network: Network, pairs: tuple[Nodes, Nodes]) -> None:
        """``pairs`` are origins and destinations, sorted by origin."""
        self._pairs, ends = pairs, (network.tails, network.heads, *pairs)
        self._link_ends = ends[:2]
        numbers = np.unique(np.concatenate(ends))
        self._tails, heads, origins, self._destinations = (
            np.searchsorted(numbers, nodes).astype(np.int32) for nodes in ends
        )
        self._links = np.argsort(self._tails, kind="stable").astype(np.int32)
        self._heads, self._size = heads[self._links], len(numbers)
        first_out = np.searchsorted(self._tails[self._links], np.arange(len(numbers) + 1))
        self._first_out = first_out.astype(np.int32)
        self._link_type = np.uint16 if len(heads) <= 2**16 else np.int32  # routes fill the memory
        through = network.first_thru_node
        self._first_through = 0 if through is None else int(np.searchsorted(numbers, through))
        self._origins, self._trees = np.unique(origins, return_inverse=True)
        kept = min(len(self._origins), _KEPT_ENTRIES // self._size)
        self._orders = np.full((kept, self._size - self._first_through), -1, np.int32)

    def search(self, costs: Vector, to_beat: Vector | float = 0.0) -> tuple[Vector, list[Routes]]:
        """Each pair's least cost; and, in batches, the routes of those below ``to_beat``."""
        least, to_beat = np.empty(len(self._trees)), np.broadcast_to(to_beat, self._trees.shape)
        graph = self._first_out, self._links, self._heads, costs[self._links], self._first_through
        batch, found = max(_TREE_ENTRIES // self._size, 2), []
        entering = np.empty((min(batch, len(self._origins)), self._size), np.int32)
        distances = np.empty(entering.shape)
        for first in range(0, len(self._origins) or 1, batch):  # one batch at least, to merge
            origins = self._origins[first : first + batch]
            orders = self._orders[first : first + batch]
            shortest_trees(origins, entering, distances, orders, *graph)
            span = slice(*np.searchsorted(self._trees, [first, first + batch]))
            least[span] = distances[self._trees[span] - first, self._destinations[span]]
            pairs = span.start + np.flatnonzero(least[span] < to_beat[span])
            trees = self._trees[pairs] - first, self._destinations[pairs], origins, entering
            lengths = np.empty(len(pairs), np.int64)
            trace_paths(lengths, np.empty(0, self._link_type), *trees, self._tails)
            starts = offsets(lengths)
            found.append(
                Routes(pairs, starts, np.empty(starts[-1], self._link_type), np.zeros(len(pairs)))
            )
            trace_paths(starts[1:], found[-1].links, *trees, self._tails)
        if len(cut_off := np.flatnonzero(np.isinf(least))):
            pair = [int(nodes[cut_off[0]]) for nodes in self._pairs]
            raise NoRouteError(*pair, *np.setdiff1d(pair, self._link_ends).tolist())
        return least, found
