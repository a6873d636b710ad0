"""Routes end to end in one array: route ``r`` is ``links[starts[r] : starts[r + 1]]``."""

import numpy as np
from numba import prange

from ..compiler.compilation import jit
from ..compiler.launch import TASK, kernel
from ..scalars import Indices, Links, Offsets, Vector, borrowing_helper, span


@borrowing_helper
def copy_links(out: Links, place: int, links: Links, begin: int, end: int) -> int:
    """Copy ``links[begin:end]`` to ``out`` at ``place``, and return the place after them."""
    for i in span(0, end - begin):
        out[np.uint64(place) + i] = links[np.uint64(begin) + i]
    return place + end - begin


@kernel(cost=TASK)
def copy_routes(
    places: Offsets,
    out: Links,
    begins: Offsets,
    ends: Offsets,
    links: Links,
) -> None:
    """Copy each ``links[begins[r]:ends[r]]`` to ``out`` at ``places[r]``."""
    for r in prange(len(places)):
        copy_links(out, places[r], links, begins[r], ends[r])


@kernel(cost=TASK)
def sum_along(out: Vector, starts: Offsets, links: Links, values: Vector) -> None:
    """Set ``out`` to the sum of the ``values`` of each route's links."""
    for r in prange(len(out)):
        total = 0.0
        for e in span(starts[r], starts[r + 1]):
            total += values[np.uint32(links[e])]
        out[r] = total


@jit
def load_links(out: Vector, starts: Offsets, links: Links, flows: Vector) -> None:
    """Add each route's flow to its links."""
    for r in range(len(flows)):
        flow = flows[r]
        for e in span(starts[r], starts[r + 1]):
            out[np.uint32(links[e])] += flow


@jit
def subtract_routes(
    indptr: Indices,
    indices: Indices,
    data: Vector,
    others: Offsets,
    starts: Offsets,
    links: Links,
    link_count: int,
) -> None:
    """Fill a CSR matrix whose row ``r`` is the link incidence of route ``r`` less that of another.

    The entry is 1 for a link that only ``r`` uses, and -1 for one that only ``others[r]`` uses.
    """
    signs = np.zeros(link_count)
    count = 0
    for r in range(len(others)):
        indptr[r] = count
        if others[r] == r:
            continue
        for route, sign in ((r, 1.0), (others[r], -1.0)):
            for e in span(starts[route], starts[route + 1]):
                signs[np.uint32(links[e])] += sign
        for route in (r, others[r]):
            for e in span(starts[route], starts[route + 1]):
                link = np.uint32(links[e])
                if signs[link]:
                    indices[count] = link
                    data[count] = signs[link]
                    signs[link] = 0.0
                    count += 1
    indptr[len(others)] = count
