"""The routes in use."""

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
    """Sorted by pair. Route ``r`` is ``links[starts[r] : starts[r + 1]]``, in order of travel."""

    pairs: Offsets
    starts: Offsets
    links: Links
    flows: Vector

    @staticmethod
    def cut_from(
        links: Links, begins: Offsets, ends: Offsets, pairs: Offsets, flows: Vector
    ) -> Routes:
        starts = offsets(ends - begins)
        out = np.empty(starts[-1], links.dtype)
        copy_routes(starts[:-1], out, begins, ends, links)
        return Routes(pairs, starts, out, flows)

    @staticmethod
    def merged(parts: Sequence[Routes]) -> Routes:
        pairs, flows, lengths = (
            np.concatenate(column)
            for column in zip(*((r.pairs, r.flows, np.diff(r.starts)) for r in parts), strict=True)
        )
        order = np.argsort(pairs, kind="stable")
        starts, places = offsets(lengths[order]), np.empty_like(order)
        links, places[order] = np.empty(starts[-1], parts[0].links.dtype), starts[:-1]
        for part, rows in zip(parts, slices([len(r.pairs) for r in parts]), strict=True):
            copy_routes(places[rows], links, part.starts[:-1], part.starts[1:], part.links)
        return Routes(pairs[order], starts, links, flows[order])

    @cached_property
    def firsts(self) -> Offsets:
        """Where each pair's routes begin, and where the last one's end."""
        return offsets(np.bincount(self.pairs))

    def chosen(self, rows: Offsets) -> Routes:
        ends = self.starts[rows], self.starts[rows + 1]
        return Routes.cut_from(self.links, *ends, self.pairs[rows], self.flows[rows])

    def view(self, begin: int, end: int) -> Routes:
        """Those routes, without a copy."""
        return Routes(
            self.pairs[begin:end], self.starts[begin : end + 1], self.links, self.flows[begin:end]
        )

    def link_flows(self, link_count: int) -> Vector:
        out = np.zeros(link_count)
        load_links(out, self.starts, self.links, self.flows)
        return out

    def sums(self, values: Vector) -> Vector:
        """Of a value for each link, along each route."""
        out = np.empty(len(self.pairs))
        sum_along(out, self.starts, self.links, values)
        return out
