"""Reduces the choice between whole routes to choices between alternative segments.

The routes of an OD pair share most of their links. A *fork* is a stretch where they diverge and
merge again, and its *segments* are the distinct ways across it. A fork with two segments is a pair
of alternative segments (PAS) in Bar-Gera's sense, but a fork may have more. The choice at one fork
does not restrict the choice at another.

Many OD pairs face the same fork. Those of one class form a *pool*, whose trips are summed, so the
master problem has one variable for each segment of each pool.
"""

import numpy as np
from fastvi_kernels.scalars import Indices, Offsets, Vector
from fastvi_kernels.traffic import forks as kernels
from fastvi_kernels.traffic.forks import BEGIN, END, ROW, SIZE

from .._linalg.entries import offsets
from ._routes import Routes


class Forks:
    """The forks of a set of routes, pooled over the OD pairs.

    Attributes
    ----------
    segments : Routes
        The segments of each pool in turn, with their pooled flows. Their ``pairs`` name one OD pair
        of the pool, which gives its class.
    sizes : ndarray of int
        The number of segments in each pool.
    """

    def __init__(self, routes: Routes, classes: Offsets, heads: Indices) -> None:
        """``classes`` holds each pair's class, and ``heads`` each link's head, numbered from 0."""
        self._links = routes.links
        self._route_arrays = routes.firsts, routes.starts, routes.links

        # Find where each pair's routes diverge and merge.
        fork_counts = np.empty(len(classes), np.int64)
        opens = np.zeros(len(routes.links), bool)
        closes = np.zeros(len(routes.links), bool)
        node_count = int(heads.max()) + 1
        kernels.mark_forks(fork_counts, opens, closes, *self._route_arrays, heads, node_count)

        # List the distinct segments of each fork.
        fork_firsts = offsets(fork_counts)
        row_firsts = offsets(fork_counts * np.diff(routes.firsts))
        forks = np.empty((fork_firsts[-1], kernels.FORK_COLUMNS), np.int64)
        segments = np.empty((row_firsts[-1], kernels.SEGMENT_COLUMNS), np.int64)
        segment_flows = np.empty(row_firsts[-1])
        kernels.list_segments(
            classes,
            fork_firsts,
            row_firsts,
            forks,
            segments,
            segment_flows,
            opens,
            closes,
            *self._route_arrays,
            routes.flows,
            _link_hashes(len(heads)),
        )
        del opens, closes  # to lower the peak of memory
        self._tables = fork_firsts, forks, segments

        # Pool the equal forks. The first fork of each pool represents it.
        representatives = np.empty(len(forks), np.int64)
        pooled_flows = np.zeros(len(segment_flows))
        hash_table = np.full(2 << len(forks).bit_length(), -1, np.int64)
        count = kernels.pool_forks(representatives, pooled_flows, forks, segment_flows, hash_table)
        representatives = representatives[:count]
        self.sizes = forks[representatives, SIZE]
        self._pool_firsts = offsets(self.sizes)

        # Copy out the segments of the representatives.
        total = self._pool_firsts[-1]
        row_shifts = forks[representatives, ROW] - self._pool_firsts[:-1]
        rows = np.repeat(row_shifts, self.sizes) + np.arange(total)
        pairs = np.repeat(np.searchsorted(fork_firsts, representatives, "right") - 1, self.sizes)
        self.segments = Routes.from_slices(
            routes.links, segments[rows, BEGIN], segments[rows, END], pairs, pooled_flows[:total]
        )

    def routes(self, flows: Vector, trips: Vector) -> Routes:
        """Rebuild whole routes that put these flows on the segments.

        Every OD pair of a pool splits its trips in the same proportions, which is Bar-Gera's
        condition of proportionality. A segment without flow is on no route.
        """
        shares = flows.copy()
        kernels.cumulative_shares(self._pool_firsts[:-1], self._pool_firsts[1:], shares)
        inputs = (shares, *self._tables, *self._route_arrays)

        # With empty outputs, the first pass counts the routes and the links of each pair.
        route_counts = np.empty(len(trips), np.int64)
        link_counts = np.empty(len(trips), np.int64)
        no_outputs = route_counts[:0], self._links[:0], shares[:0]
        kernels.join_segments(trips, route_counts, link_counts, *no_outputs, *inputs)

        route_firsts = offsets(route_counts)
        link_firsts = offsets(link_counts)
        starts = np.zeros(route_firsts[-1] + 1, np.int64)
        links = np.empty(link_firsts[-1], self._links.dtype)
        route_flows = np.empty(route_firsts[-1])
        kernels.join_segments(trips, route_firsts, link_firsts, starts, links, route_flows, *inputs)
        return Routes(np.repeat(np.arange(len(trips)), route_counts), starts, links, route_flows)


def _link_hashes(count: int) -> Offsets:
    """Return 64 random bits for each link. Two different sets almost surely differ in their sum."""
    return np.random.PCG64(0).random_raw(count).view(np.int64)
