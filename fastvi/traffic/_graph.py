"""Shortest routes for pairs of nodes."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.network import shortest_trees, trace_paths
from fastvi_kernels.scalars import Vector

from ._network import Network, Nodes

_TREE_ENTRIES = 2**22  # origins times nodes in memory at once


class NoRouteError(ValueError):
    """Its arguments are an origin and a destination."""

    def __str__(self) -> str:
        return "there is demand from {} to {}, but no route".format(*self.args)


class Graph:
    def __init__(self, network: Network, pairs: tuple[Nodes, Nodes]) -> None:
        """``pairs`` are origins and destinations, sorted by origin."""
        self._pairs, ends = pairs, (network.tails, network.heads, *pairs)
        numbers = np.unique(np.concatenate(ends))
        self._tails, heads, origins, self._destinations = (
            np.searchsorted(numbers, nodes).astype(np.int32) for nodes in ends
        )
        self._links = np.argsort(self._tails, kind="stable").astype(np.int32)
        self._heads, self._size = heads[self._links], len(numbers)
        first_out = np.searchsorted(self._tails[self._links], np.arange(len(numbers) + 1))
        self._first_out = first_out.astype(np.int32)
        through = network.first_thru_node
        self._first_through = 0 if through is None else int(np.searchsorted(numbers, through))
        self._origins, self._trees = np.unique(origins, return_inverse=True)

    def search(self, costs: Vector, to_beat: Vector | float = 0.0) -> tuple[Vector, Any, Any]:
        """Each pair's least cost; the pairs where that is below ``to_beat``; and their routes.

        Routes are the rows of a matrix of ones whose indices are in the order of travel.
        """
        least, to_beat = np.empty(len(self._trees)), np.broadcast_to(to_beat, self._trees.shape)
        graph = self._first_out, self._links, self._heads, costs[self._links], self._first_through
        batch = max(_TREE_ENTRIES // self._size, 2)
        better, lengths, links = ([np.empty(0, np.int32)] for _ in range(3))
        for first in range(0, len(self._origins), batch):
            origins = self._origins[first : first + batch]
            entering = np.empty((len(origins), self._size), np.int32)
            distances = np.empty(entering.shape)
            shortest_trees(origins, entering, distances, *graph)
            begin, end = np.searchsorted(self._trees, [first, first + batch])
            least[begin:end] = distances[
                self._trees[begin:end] - first, self._destinations[begin:end]
            ]
            pairs = begin + np.flatnonzero(least[begin:end] < to_beat[begin:end])
            trees = self._trees[pairs] - first, self._destinations[pairs], origins, entering
            better.append(pairs)
            lengths.append(np.empty(len(pairs), np.int32))
            trace_paths(lengths[-1], links[0], *trees, self._tails)
            links.append(np.empty(lengths[-1].sum(), np.int32))
            trace_paths(lengths[-1], links[-1], *trees, self._tails)
        if len(cut_off := np.flatnonzero(np.isinf(least))):
            raise NoRouteError(*(int(nodes[cut_off[0]]) for nodes in self._pairs))
        indices, indptr = np.concatenate(links), np.cumsum(np.concatenate([[0], *lengths]))
        shape = len(indptr) - 1, len(costs)
        routes = sp.csr_array(sp.csr_matrix((np.ones(len(indices)), indices, indptr), shape))
        return least, np.concatenate(better), routes
