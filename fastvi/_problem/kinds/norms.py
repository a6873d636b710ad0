"""Weighted norms as terms. The parameters are the weights."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from fastvi_kernels.compiler.states import jitable
from fastvi_kernels.measures.sets import fill
from fastvi_kernels.proximal import shrink_groups, shrink_matrices, soft_threshold
from fastvi_kernels.scalars import Entries, Indices, Vector
from scipy.linalg import svdvals

from ..._inputs.labels import Order
from .family import Family


class Norms(Family):
    """A family of weighted norms. A norm is finite everywhere, so its set is the whole space."""

    is_term = True
    has_support = True

    @jitable
    def project(self, x: Vector) -> None:
        return

    def scaled(self, d: Vector) -> Self:
        return replace(self, parameters=self.parameters * d[self.firsts])

    def weighted(self, factor: float) -> Self:
        return replace(self, parameters=factor * self.parameters)

    def subgradient_sizes(self, x: Vector, out: Vector) -> None:
        """Write the weights, but zero for a norm at the origin, where a subgradient is zero."""
        is_nonzero = np.logical_or.reduceat(x[self.members] != 0.0, self.heads)
        fill(self.firsts, self.ends, out, self.parameters * is_nonzero, 0.0)


class L1Norms(Norms):
    """A family of absolute values. Each entry is a term, with its own weight and its own unit.

    Newton's methods write each variable as the difference of two nonnegative parts.
    """

    is_polyhedral = True
    has_barrier = True

    @classmethod
    def of(cls, places: Indices, weights: Vector) -> Self:
        """Return the family with these weights on the variables at ``places``."""
        return cls(places, places + 1, weights)

    @jitable
    def prox(self, x: Vector, steps: Entries) -> None:
        soft_threshold(self.firsts, self.parameters, x, steps)

    def values(self, x: Vector) -> Vector | None:
        return self.parameters * np.abs(x[self.firsts])

    def reordered(self, order: Order) -> Self:
        """Return the terms of ``x[order]``. They may exchange places with entries of a box."""
        places = np.argsort(order).astype(np.int32)[self.firsts]
        ascending = np.argsort(places)
        return self.of(places[ascending], self.parameters[ascending])


class L2Norms(Norms):
    """A family of Euclidean norms."""

    @jitable
    def prox(self, x: Vector, steps: Entries) -> None:
        shrink_groups(self.firsts, self.ends, self.parameters, x, steps)

    def values(self, x: Vector) -> Vector | None:
        return self.parameters * np.sqrt(self.sums(x[self.members] ** 2))


@dataclass(eq=False)
class NuclearNorms(Norms):
    """A family of nuclear norms, of matrices that are stored by rows."""

    heights: Indices  # the number of rows of each matrix

    @jitable
    def prox(self, x: Vector, steps: Entries) -> None:
        shrink_matrices(self.firsts, self.ends, self.heights, self.parameters, x, steps)

    def values(self, x: Vector) -> Vector | None:
        sums = [svdvals(M).sum() if np.isfinite(M).all() else np.nan for M in self._matrices(x)]
        return self.parameters * sums

    @property
    def spectral_sides(self) -> tuple[int, ...]:
        widths = (self.ends - self.firsts) // self.heights
        return tuple(np.minimum(widths, self.heights).tolist())

    @classmethod
    def joined(cls, families: Sequence[Self], begins: Sequence[int], size: int) -> Self:
        heights = np.concatenate([family.heights for family in families])
        return cls(*cls._joined_fields(families, begins), heights)

    def part(self, block: slice) -> Self:
        return replace(super().part(block), heights=self.heights[self.sets_in(block)])

    def _matrices(self, x: Vector) -> Iterator[Vector]:
        for first, end, height in zip(self.firsts, self.ends, self.heights, strict=True):
            yield x[first:end].reshape(height, -1)
