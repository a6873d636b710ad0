"""The BPR cost function of links, and the centring of route costs."""

from numba import prange

from ..compiler.launch import kernel
from ..scalars import Indices, Vector, span


@kernel(cost=8)
def link_costs(
    out: Vector,
    flows: Vector,
    constant: Vector,
    factor: Vector,
    capacity: Vector,
    power: Vector,
) -> None:
    """Set ``out = constant + factor (flows / capacity) ** power``. A negative flow counts as 0."""
    for i in prange(len(out)):
        ratio = max(flows[i], 0.0) / capacity[i]
        if power[i] == 4.0 or factor[i] == 0.0:  # nearly every link, and far quicker than pow
            out[i] = constant[i] + factor[i] * (ratio * ratio) * (ratio * ratio)
        else:
            out[i] = constant[i] + factor[i] * ratio ** power[i]


@kernel(work=2, cost=4)
def remove_means(firsts: Indices, ends: Indices, x: Vector) -> None:
    """Subtract from each slice ``x[firsts[k]:ends[k]]`` its own mean."""
    for k in prange(len(firsts)):
        total = 0.0
        for i in span(firsts[k], ends[k]):
            total += x[i]
        mean = total / (ends[k] - firsts[k])
        for i in span(firsts[k], ends[k]):
            x[i] -= mean
