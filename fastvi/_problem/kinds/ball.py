"""Euclidean balls: ``norm(x - center) <= radius``."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from fastvi_kernels.compiler.states import jitable
from fastvi_kernels.measures.sets import fill
from fastvi_kernels.projections import project_balls
from fastvi_kernels.scalars import Entries, Vector, at

from ..._inputs.labels import Order
from ..._linalg.entries import compact, divided
from .family import ConicForm, Family


@dataclass(eq=False)
class Balls(Family):
    """A family of balls, whose parameters are the radii."""

    center: Entries = 0.0  # the centres of all the balls, indexed as x is

    has_barrier = True
    has_support = True

    @jitable
    def project(self, x: Vector) -> None:
        project_balls(self.firsts, self.ends, self.parameters, x, self.center)

    def scaled(self, d: Vector) -> Self:
        radii = self.parameters / d[self.firsts]
        return type(self)(self.firsts, self.ends, radii, divided(self.center, d))

    def support(self, direction: Vector, terms: Vector) -> None:
        own = direction[self.members]
        terms[self.members] = own * at(self.center, self.members)
        terms[self.firsts] += self.parameters * np.sqrt(np.add.reduceat(own**2, self.heads))

    def bounding_box(self, lower: Vector, upper: Vector) -> None:
        center = at(self.center, self.members)
        radii = self.parameters[self.owners]
        lower[self.members] = center - radii
        upper[self.members] = center + radii

    @jitable
    def extents(self, x: Vector, out: Vector) -> None:
        fill(self.firsts, self.ends, out, self.parameters, self.center)

    def move_inside(self, x: Vector, reach: Vector) -> None:
        clearances = self.clearances(reach)
        shares = clearances / np.maximum(self.parameters, clearances)
        to_center = at(self.center, self.members) - x[self.members]
        x[self.members] += shares[self.owners] * to_center

    def impose_bounds(self, lower: Vector, upper: Vector) -> None:
        """Fix the variables of balls of radius zero, which have no interior for a barrier."""
        if not self.parameters.all():
            self.chosen(self.parameters == 0).bounding_box(lower, upper)

    def conic_form(self) -> ConicForm | None:
        """State each ball as the cone of ``(radius, x - center)``, whose head is a constant."""
        if not self.parameters.any():
            return None
        balls = self.chosen(self.parameters > 0)
        entries = np.zeros(len(balls.members))
        return ConicForm(
            sizes=balls.ends - balls.firsts + 1,
            columns=np.insert(balls.members, balls.heads, balls.firsts),
            gain=np.insert(entries + 1.0, balls.heads, 0.0),
            shift=np.insert(
                entries - at(self.center, balls.members), balls.heads, balls.parameters
            ),
        )

    @classmethod
    def joined(cls, families: Sequence[Self], begins: Sequence[int], size: int) -> Self:
        balls = super().joined(families, begins, size)
        for family, begin in zip(families, begins, strict=True):
            if isinstance(family.center, np.ndarray) or family.center:
                if not isinstance(balls.center, np.ndarray):
                    balls.center = np.zeros(size)
                length = family.ends.item(-1)
                balls.center[begin : begin + length] = at(family.center, slice(length))
        return balls

    def part(self, block: slice) -> Self:
        balls = super().part(block)
        balls.center = compact(at(self.center, block))
        return balls

    def reordered(self, order: Order) -> Self:
        return replace(self, center=at(self.center, order))
