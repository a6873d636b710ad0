"""The stopping test's loops over sets other than boxes.

Set ``k`` holds ``x[firsts[k]:ends[k]]``. The two rows of ``sizes`` are the primal sizes V and the
dual sizes S of ``docs/stopping-test.md``.
"""

import numpy as np

from ..compiler.compilation import jit
from ..scalars import Entries, Indices, Table, Vector, at, clamp, span

_SIZE_AT_ORIGIN = 1e-8  # stands in for a primal size of zero
_LONGEST_STEP = 1e100


@jit
def fill(firsts: Indices, ends: Indices, out: Vector, values: Entries, center: Entries) -> None:
    """Give each entry the value of its set, plus the magnitude of its entry of ``center``."""
    for k in range(len(firsts)):
        for i in span(firsts[k], ends[k]):
            out[i] = at(values, k) + abs(at(center, i))


@jit
def level(firsts: Indices, ends: Indices, values: Vector, skipped: int) -> None:
    """Replace each entry by the largest one of its set, or by NaN if the set has one.

    The first ``skipped`` entries of each set take no part.
    """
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
    """Give each entry the mean of ``values`` on its set, with weights ``x`` of that total."""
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
    reduced_costs: Vector,
    sizes: Table,
) -> None:
    """Write the steps ``V / S``, and ``out = x - steps * reduced_costs``."""
    for k in range(len(firsts)):
        for i in span(firsts[k], ends[k]):
            primal_size = sizes[0, i] or _SIZE_AT_ORIGIN
            dual_size = sizes[1, i]
            steps[i] = min(primal_size / dual_size, _LONGEST_STEP) if dual_size else _LONGEST_STEP
            out[i] = x[i] - primal_size * (reduced_costs[i] / (dual_size or np.inf))


@jit
def sized_distance(
    firsts: Indices, ends: Indices, image: Vector, x: Vector, sizes: Table, noise: Entries
) -> None:
    """Replace ``image`` by ``|x - image| / V - noise / S``, clipped to [0, 1]."""
    for k in range(len(firsts)):
        for i in span(firsts[k], ends[k]):
            distance = abs(x[i] - image[i]) / (sizes[0, i] or _SIZE_AT_ORIGIN)
            image[i] = clamp(distance - at(noise, i) / (sizes[1, i] or np.inf), 0.0, 1.0)
