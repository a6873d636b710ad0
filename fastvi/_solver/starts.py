"""Finds a start at which F has a value, where it has none at the given one."""

from collections.abc import Iterator

import numpy as np
from fastvi_kernels.scalars import Vector

from .._problem.model import Model

# A unit comes first: beside a pole F is finite but huge, and Newton's steps leave it slowly.
_DISTANCES = (1.0, 1e-2, 1e-5, 1e2)


def defined_start(model: Model, x: Vector) -> Vector | None:
    """Return a point of the domain at which F is finite, or None if the few that it tries fail."""
    tried = [x]
    for point in _candidates(model, x):
        model.domain.project(point)
        if any(np.array_equal(point, other) for other in tried):
            continue
        if np.isfinite(model.F(point)).all():
            return point
        tried.append(point)
    return None


def _candidates(model: Model, x: Vector) -> Iterator[Vector]:
    """Yield points, beginning with those that keep the most of ``x``.

    Modelling systems write zero where the user gave no start. So the entries on a bound move
    first, and then the other zeros.
    """
    domain = model.domain
    lower, upper = domain.bounding_box()
    may_stay = (lower < x) & (x < upper) & ~np.asarray(domain.outside_boxes, bool)
    even = np.ones(model.n)
    uneven = np.linspace(1.0, 0.5, model.n)  # for a pole where two variables are equal
    for shape in (even, uneven):
        for distance in _DISTANCES:
            reach = shape * np.minimum(distance, (upper - lower) / 2)
            inside = domain.inside(x, reach, boxes=True)
            yield np.where(may_stay, x, inside)
            off_zero = domain.inside(np.where(x == 0.0, reach, x), reach, boxes=True)
            yield np.where(may_stay & (x != 0.0), x, off_zero)
    yield model.default_start()
    yield domain.inside(even, even, boxes=True)
    yield domain.inside(-even, even, boxes=True)
