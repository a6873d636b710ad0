"""Routes and their flows, stored end to end in flat arrays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from fastvi_kernels.scalars import Links, Offsets, Vector
from fastvi_kernels.traffic.routes import copy_routes, load_links, sum_along

from .._inputs.caching import cached_property
from .._linalg.assembly import slices
from .._linalg.entries import offsets


@dataclass
class Routes:
    """A list of routes, sorted by OD pair.

    Route ``r`` belongs to the pair ``pairs[r]`` and carries ``flows[r]``. Its links, in the order
    of travel, are ``links[starts[r] : starts[r + 1]]``.
    """

    pairs: Offsets
    starts: Offsets
    links: Links
    flows: Vector

    @staticmethod
    def from_slices(
        links: Links, begins: Offsets, ends: Offsets, pairs: Offsets, flows: Vector
    ) -> Routes:
        """Return the routes ``links[begins[r] : ends[r]]``, copied into an array of their own."""
        starts = offsets(ends - begins)
        out = np.empty(starts[-1], links.dtype)
        copy_routes(starts[:-1], out, begins, ends, links)
        return Routes(pairs, starts, out, flows)

    @staticmethod
    def merged(parts: Sequence[Routes]) -> Routes:
        """Join one or more lists of routes into one that is sorted by pair."""
        pairs = np.concatenate([part.pairs for part in parts])
        flows = np.concatenate([part.flows for part in parts])
        lengths = np.concatenate([np.diff(part.starts) for part in parts])
        order = np.argsort(pairs, kind="stable")
        starts = offsets(lengths[order])
        new_starts = np.empty_like(order)  # of each route, in the order of ``parts``
        new_starts[order] = starts[:-1]
        links = np.empty(starts[-1], parts[0].links.dtype)
        for part, rows in zip(parts, slices([len(part.pairs) for part in parts]), strict=True):
            copy_routes(new_starts[rows], links, part.starts[:-1], part.starts[1:], part.links)
        return Routes(pairs[order], starts, links, flows[order])

    @cached_property
    def firsts(self) -> Offsets:
        """Pair ``p`` has the routes from ``firsts[p]`` up to ``firsts[p + 1]``."""
        return offsets(np.bincount(self.pairs))

    def subset(self, rows: Offsets) -> Routes:
        """Return a copy of the routes at these positions."""
        begins = self.starts[rows]
        ends = self.starts[rows + 1]
        return Routes.from_slices(self.links, begins, ends, self.pairs[rows], self.flows[rows])

    def view(self, begin: int, end: int) -> Routes:
        """Return the routes from ``begin`` up to ``end``, without a copy."""
        return Routes(
            self.pairs[begin:end], self.starts[begin : end + 1], self.links, self.flows[begin:end]
        )

    def link_flows(self, link_count: int) -> Vector:
        """Load the routes onto the network, and return the flow of each link."""
        out = np.zeros(link_count)
        load_links(out, self.starts, self.links, self.flows)
        return out

    def sums(self, values: Vector) -> Vector:
        """Given a value for each link, return its sum along each route."""
        out = np.empty(len(self.pairs))
        sum_along(out, self.starts, self.links, values)
        return out
