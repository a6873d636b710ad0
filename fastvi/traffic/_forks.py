"""The choices that the routes hold, each stated once however many pairs face it."""

import numpy as np
from fastvi_kernels.scalars import Indices, Offsets, Vector
from fastvi_kernels.traffic import forks as kernels
from fastvi_kernels.traffic.forks import BEGIN, END, ROW, SIZE

from .._linalg.entries import offsets
from ._routes import Routes


class Forks:
    """A pair's routes share most links, and part only at forks, each of which is a free choice.

    The pairs of a class that have the same segments across a fork pool their trips there.

    Attributes:
        segments: Those of each pool in turn, with the pooled flows, and a pair that uses them.
        sizes: How many each pool has.
    """

    def __init__(self, routes: Routes, classes: Offsets, heads: Indices) -> None:
        """``classes`` are those of the pairs, and ``heads`` the links' nodes, numbered from 0."""
        self._routes = arrays = routes.firsts, routes.starts, routes.links
        counts, marks = np.empty(len(classes), np.int64), np.zeros((2, len(routes.links)), bool)
        kernels.mark_forks(counts, *marks, *arrays, heads, int(heads.max()) + 1)
        firsts, rows = offsets(counts), offsets(counts * np.diff(routes.firsts))
        forks = np.empty((firsts[-1], kernels.FORK_COLUMNS), np.int64)
        segments = np.empty((rows[-1], kernels.SEGMENT_COLUMNS), np.int64)
        carried, keys = np.empty(rows[-1]), _link_keys(len(heads))
        kernels.list_segments(
            classes, firsts, rows, forks, segments, carried, *marks, *arrays, routes.flows, keys
        )
        del marks
        self._tables = firsts, forks, segments
        leaders, pooled = np.empty(len(forks), np.int64), np.zeros(len(carried))
        table = np.full(2 << len(forks).bit_length(), -1, np.int64)
        leaders = leaders[: kernels.pool_forks(leaders, pooled, forks, carried, table)]
        self.sizes = forks[leaders, SIZE]
        self._pools = pools = offsets(self.sizes)
        chosen = np.repeat(forks[leaders, ROW] - pools[:-1], self.sizes) + np.arange(pools[-1])
        pairs = np.repeat(np.searchsorted(firsts, leaders, "right") - 1, self.sizes)
        ends = segments[chosen, BEGIN], segments[chosen, END]
        self.segments = Routes.cut_from(routes.links, *ends, pairs, pooled[: pools[-1]])

    def routes(self, flows: Vector, trips: Vector) -> Routes:
        """With these flows on the segments. Every pair of a pool splits in the same proportions."""
        shares = flows.copy()
        kernels.running_shares(self._pools[:-1], self._pools[1:], shares)
        given, links = (shares, *self._tables, *self._routes), self._routes[-1]
        # The first pass counts, and the second fills.
        counts, lengths = np.empty((2, len(trips)), np.int64)
        kernels.join_segments(trips, counts, lengths, counts[:0], links[:0], shares[:0], *given)
        firsts, places = offsets(counts), offsets(lengths)
        new = (
            np.zeros(firsts[-1] + 1, np.int64),
            np.empty(places[-1], links.dtype),
            np.empty(firsts[-1]),
        )
        kernels.join_segments(trips, firsts, places, *new, *given)
        return Routes(np.repeat(np.arange(len(trips)), counts), *new)


def _link_keys(count: int) -> Offsets:
    """Random, so that the sums over two different sets of links all but surely differ."""
    return np.random.PCG64(0).random_raw(count).view(np.int64)
