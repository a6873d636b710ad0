"""Cones of symmetric positive semidefinite matrices, each stored whole and by rows."""

from collections.abc import Iterator
from typing import Self

from fastvi_kernels.scalars import Vector

from ..._inputs.caching import cached_property
from ..._linalg.spectral import spectral
from .family import Family


class PSDCones(Family):
    """The parameters are the sides of the matrices."""

    has_support = True  # it is zero wherever it is finite

    def project(self, x: Vector) -> None:
        for matrix in self._matrices(x):
            matrix[:] = spectral(matrix, lambda eigenvalues: eigenvalues)

    def scaled(self, d: Vector) -> Self:
        return self

    def bounding_box(self, lower: Vector, upper: Vector) -> None:
        for matrix in self._matrices(lower):
            matrix.flat[:: len(matrix) + 1] = 0.0  # the diagonal

    @property
    def psd_sides(self) -> tuple[int, ...]:
        return tuple(side for _, side in self._places)

    @cached_property
    def _places(self) -> list[tuple[int, int]]:
        """The first entry and the side of each matrix, as Python's integers, which index faster."""
        return list(zip(self.firsts.tolist(), map(int, self.parameters), strict=True))

    def _matrices(self, x: Vector) -> Iterator[Vector]:
        """Yield a view of each matrix in ``x``."""
        for first, side in self._places:
            yield x[first : first + side * side].reshape(side, side)
