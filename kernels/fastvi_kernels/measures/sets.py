"""The stopping test's loops over sets that are no boxes. Set ``k`` is ``x[firsts[k]:ends[k]]``."""

import numpy as np

from ..compiler.compilation import jit
from ..scalars import Entries, Indices, Table, Vector, at, clamp, span

_ORIGIN = 1e-8  # the length of the step that tests a set where its part of x is zero
_LONGEST_STEP = 1e100


@jit
def fill(firsts: Indices, ends: Indices, out: Vector, values: Entries, center: Entries) -> None:
    """Give each entry the value of its set, plus the magnitude of its entry of ``center``."""
    for k in range(len(firsts)):
        for i in span(firsts[k], ends[k]):
            out[i] = at(values, k) + abs(at(center, i))


@jit
def level(firsts: Indices, ends: Indices, values: Vector, skipped: int) -> None:
    """Make each entry the largest one of its set, or NaN, leaving out the first ``skipped``."""
    for k in range(len(firsts)):
        top = -np.inf
        for i in span(firsts[k] + skipped, ends[k]):
            if values[i] > top or values[i] != values[i]:
                top = values[i]
        for i in span(firsts[k] + skipped, ends[k]):
            values[i] = top


@jit
def weighted_means(
    firsts: Indices, ends: Indices, totals: Vector, x: Vector, values: Vector, out: Vector
) -> None:
    """Give each entry the mean of ``values`` on its set, whose weights ``x`` have that total."""
    for k in range(len(firsts)):
        total = 0.0
        for i in span(firsts[k], ends[k]):
            total += x[i] * values[i]
        mean = total / (totals[k] or 1.0)
        for i in span(firsts[k], ends[k]):
            out[i] = mean


@jit
def sized_step(
    firsts: Indices,
    ends: Indices,
    out: Vector,
    steps: Vector,
    x: Vector,
    force: Vector,
    sizes: Table,
) -> None:
    """``out = x - steps * force``, for the steps that take the size of the force to that of x."""
    for k in range(len(firsts)):
        for i in span(firsts[k], ends[k]):
            length = sizes[0, i] or _ORIGIN
            steps[i] = min(length / sizes[1, i], _LONGEST_STEP) if sizes[1, i] else _LONGEST_STEP
            out[i] = x[i] - length * (force[i] / (sizes[1, i] or np.inf))


@jit
def sized_distance(
    firsts: Indices, ends: Indices, image: Vector, x: Vector, sizes: Table, noise: Entries
) -> None:
    """Replace ``image`` by its distance from ``x`` less the noise, each over its size."""
    for k in range(len(firsts)):
        for i in span(firsts[k], ends[k]):
            distance = abs(x[i] - image[i]) / (sizes[0, i] or _ORIGIN)
            image[i] = clamp(distance - at(noise, i) / (sizes[1, i] or np.inf), 0.0, 1.0)
