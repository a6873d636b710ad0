"""Simplices: ``x >= 0`` with ``sum(x) == total``."""

from typing import Self

import numpy as np
from fastvi_kernels.compiler.states import jitable
from fastvi_kernels.measures.sets import fill, weighted_means
from fastvi_kernels.projections import project_simplices
from fastvi_kernels.scalars import Vector

from ..._linalg.matrices import Sparse
from .family import Family


class Simplices(Family):
    """A family of simplices, whose parameters are the totals."""

    is_polyhedral = True
    has_barrier = True
    has_support = True
    has_sums = True

    @jitable
    def project(self, x: Vector) -> None:
        project_simplices(self.firsts, self.ends, self.parameters, x)

    def scaled(self, d: Vector) -> Self:
        return type(self)(self.firsts, self.ends, self.parameters / d[self.firsts])

    def support(self, direction: Vector, terms: Vector) -> None:
        own = direction[self.members]
        terms[self.members] = 0.0 * own  # a NaN must survive
        terms[self.firsts] += self.parameters * np.maximum.reduceat(own, self.heads)

    def bounding_box(self, lower: Vector, upper: Vector) -> None:
        lower[self.members] = 0.0

    @jitable
    def extents(self, x: Vector, out: Vector) -> None:
        fill(self.firsts, self.ends, out, self.parameters, 0.0)

    def drop_sums(self, lower: Vector, upper: Vector) -> None:
        lower[self.members] = 0.0
        upper[self.members] = np.where(self.parameters, np.inf, 0.0)[self.owners]

    def restore_sums(self, x: Vector) -> None:
        """Rescale each set, since a projection would shift its tiny entries to zero."""
        own = x[self.members]
        own += (self.sums(own) == 0.0)[self.owners]  # a set of zeros gets equal shares
        x[self.members] = own * (self.parameters / self.sums(own))[self.owners]

    @jitable
    def means(self, x: Vector, values: Vector, out: Vector) -> None:
        weighted_means(self.firsts, self.ends, self.parameters, x, values, out)

    def impose_bounds(self, lower: Vector, upper: Vector) -> None:
        lower[self.members] = 0.0

    def rows(self, size: int) -> Sparse:
        return Sparse(self.edges, self.members, np.ones(len(self.members)), size)

    def row_bounds(self) -> tuple[Vector, Vector]:
        return self.parameters, self.parameters

    def row_multipliers(self, reduced_costs: Vector) -> Vector:
        """Return each simplex's least reduced cost, which at a solution is its multiplier."""
        return np.minimum.reduceat(reduced_costs[self.members], self.heads)
