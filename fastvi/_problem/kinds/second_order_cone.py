"""Second-order cones: ``norm(x[1:]) <= slope * x[0]`` with ``x[0] >= 0``."""

from typing import Self

import numpy as np
from fastvi_kernels.compiler.states import jitable
from fastvi_kernels.measures.sets import level
from fastvi_kernels.projections import project_cones
from fastvi_kernels.scalars import Vector

from .family import ConicForm, Family

_LEAST_APERTURE = 1e-3  # a narrower cone would send a point far along its axis to find room


class SecondOrderCones(Family):
    """A family of cones, whose parameters are the apertures: the public ``slope``."""

    has_barrier = True
    has_support = True
    is_cone = True

    @jitable
    def project(self, x: Vector) -> None:
        project_cones(self.firsts, self.ends, self.parameters, x)

    def scaled(self, d: Vector) -> Self:
        tails = np.minimum(self.firsts + 1, self.ends - 1)
        return type(self)(self.firsts, self.ends, self.parameters * (d[self.firsts] / d[tails]))

    @jitable
    def level_units(self, values: Vector) -> None:
        """Level each cone's tail. A different unit for the head changes only the aperture."""
        level(self.firsts, self.ends, values, 1)

    def support(self, direction: Vector, terms: Vector) -> None:
        """Write the support function, which is zero on the polar cone and infinite elsewhere."""
        tails = direction[self.members]
        terms[self.members] = 0.0 * tails  # a NaN must survive
        tails[self.heads] = 0.0
        lengths = np.sqrt(np.add.reduceat(tails**2, self.heads))
        is_unbounded = self.parameters * lengths + direction[self.firsts] > 0.0
        terms[self.firsts] += np.where(is_unbounded, np.inf, 0.0)

    def bounding_box(self, lower: Vector, upper: Vector) -> None:
        lower[self.firsts] = 0.0

    def move_inside(self, x: Vector, reach: Vector) -> None:
        apertures = np.maximum(self.parameters, _LEAST_APERTURE)
        x[self.firsts] += self.clearances(reach) * (1.0 + 1.0 / apertures)

    def impose_bounds(self, lower: Vector, upper: Vector) -> None:
        """State cones of aperture zero as bounds, since a half-line has no interior."""
        if not self.parameters.all():
            half_lines = self.chosen(self.parameters == 0)
            lower[half_lines.members] = 0.0
            upper[half_lines.members] = 0.0
            upper[half_lines.firsts] = np.inf

    def conic_form(self) -> ConicForm | None:
        if not self.parameters.any():
            return None
        cones = self.chosen(self.parameters > 0)
        gain = np.ones(len(cones.members))
        gain[cones.heads] = cones.parameters
        return ConicForm(cones.ends - cones.firsts, cones.members, gain, np.zeros(len(gain)))
