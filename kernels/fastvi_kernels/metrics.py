"""The set-up of a diagonal metric G, which a method repeats whenever its parameters change."""

import math

from numba import prange

from .compiler.compilation import jit
from .compiler.launch import kernel
from .scalars import Entries, Vector, at, span


@kernel()
def assign(out: Vector, x: Entries) -> None:
    """``out = x``."""
    for i in prange(len(out)):
        out[i] = at(x, i)


@jit
def set_diagonal(G: Vector, penalty: float, K: Entries, weight: Entries) -> None:
    """``G = penalty K + weight``."""
    for i in span(0, len(G)):
        G[i] = penalty * at(K, i) + at(weight, i)


@jit
def set_inverse(inverse: Vector, K: Entries, factor: float, r: Entries) -> None:
    """``inverse = 1 / (K + factor r)``."""
    for i in span(0, len(inverse)):
        inverse[i] = 1.0 / (at(K, i) + factor * at(r, i))


@jit
def take_relative_roots(G: Vector) -> None:
    """In place, ``sqrt(G / G[0])``: the weights that make a G-norm Euclidean, up to a factor."""
    first = G[0]
    for i in span(0, len(G)):
        G[i] = math.sqrt(G[i] / first)


@jit
def move_off_bounds(x: Vector, lower: Entries, upper: Entries, distance: float) -> None:
    """Move in by ``distance`` from the bound that the LQP term measures from, but not past half."""
    for i in span(0, len(x)):
        low, high = at(lower, i), at(upper, i)
        step = min(distance, (high - low) / 2)
        if x[i] <= low:
            x[i] += step
        elif x[i] >= high and low == -math.inf:
            x[i] -= step
