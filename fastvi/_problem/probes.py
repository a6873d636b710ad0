"""One-sided differences of an operator, from values at points of its domain only."""

from collections.abc import Callable

import numpy as np
from fastvi_kernels.scalars import Flags, Indices, Vector

from .._inputs.caching import cached_property
from .layout import Layout


class Probe:
    """Evaluates ``F`` around a base point, ``self.x``, which is ``x`` moved off curved boundaries.

    Each variable has one of the ``steps``, of length up to its ``reach``. The step goes towards
    the side with more room, or in a tie that of the reach's sign. Any of the steps can be taken
    together without leaving the domain. With ``both_ways`` the base point also moves off the
    bounds of a box, so that steps can be reversed.

    On a simplex the largest entry is basic: it has no step, and makes up for those of the others.
    The Jacobian is then right along the simplex, which is all that a Newton step needs.

    ``Fx`` is the value at ``x``, if that is known.
    """

    def __init__(
        self,
        F: Callable[[Vector], Vector],
        domain: Layout,
        x: Vector,
        reach: Vector,
        *,
        both_ways: bool = False,
        Fx: Vector | None = None,
    ) -> None:
        self._F = F
        self._domain = domain
        self._is_box = domain.is_box
        is_mirrored = reach < 0.0
        reach = np.abs(reach)
        self.x = domain.inside(x, reach, boxes=both_ways)
        ahead = np.minimum(reach, domain.upper - self.x)
        behind = np.minimum(reach, self.x - domain.lower)
        is_forward = (ahead > behind) | ((ahead == behind) & ~is_mirrored)
        steps = np.where(is_forward, ahead, -behind)
        self._simplices = domain.simplices
        if self._simplices:
            members = self._simplices.members
            owners = self._simplices.owners
            counts = np.bincount(owners)
            ascending = members[np.lexsort((x[members], owners))]
            self._basic = ascending[np.cumsum(counts) - 1]
            steps[members] = np.minimum(reach[members], (x[self._basic] / counts)[owners])
            steps[self._basic] = 0.0
        self.steps = (self.x + steps) - self.x  # the steps that remain after rounding
        self.Fx = F(self.x) if Fx is None or (self.x != x).any() else Fx

    def point(self, fractions: Vector | Flags) -> Vector:
        """Return the point of the domain at which each variable took this fraction of its step."""
        steps = fractions * self.steps
        y = self.x + steps
        if self._simplices:
            members = self._simplices.members
            owners = self._simplices.owners
            y[self._basic] -= np.bincount(owners, steps[members])
        return self._domain.moved(y, 0.0)  # rounding, or a reversed step, may have left the domain

    def change(self, fractions: Vector | Flags) -> Vector:
        """Return the change in F from the base point to ``point(fractions)``."""
        return self._F(self.point(fractions)) - self.Fx

    @property
    def divisors(self) -> Vector:
        """The steps, with infinity for a variable that cannot move, whose quotients are then 0."""
        return np.where(self.steps, self.steps, np.inf)

    @cached_property
    def _ahead(self) -> Vector:
        """The point at which every variable has taken its whole step."""
        return self.point(np.ones(len(self.x)))

    def value(self, moved: int | Indices | Flags) -> Vector:
        """Return F at the point where these variables took their whole steps."""
        if self._is_box:
            y = self.x.copy()
            y[moved] = self._ahead[moved]
            return self._F(y)
        fractions = np.zeros(len(self.x))
        fractions[moved] = 1.0
        return self._F(self.point(fractions))

    def along(self, step: Vector) -> tuple[Vector, Vector]:
        """Project a step onto the domain. Return the projected step and the change in F."""
        y = self.x + step
        self._domain.project(y)
        return y - self.x, self._F(y) - self.Fx

    def product(self, v: Vector, length: float) -> Vector:
        """Estimate ``J v`` from the step ``length * v``, projected onto the domain."""
        return self.along(length * v)[1] / length
