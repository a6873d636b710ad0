"""Costs on a road network."""

from .launch import kernel
from .scalars import Indices, Vector, span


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
