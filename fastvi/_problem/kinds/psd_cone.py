"""Cones of symmetric positive semidefinite matrices, each stored whole and by rows."""

from collections.abc import Iterator
from typing import Self

import numpy as np
from fastvi_kernels.linalg.eigenvalues import project_matrices
from fastvi_kernels.scalars import Indices, Vector

from ..._inputs.caching import cached_property
from ..._linalg.spectral import THREADS_LOSE, spectral
from .family import Family


class PSDCones(Family):
    """A family of PSD cones, whose parameters are the sides of the matrices."""

    has_barrier = True
    has_support = True  # a cone's support function is zero wherever it is finite
    is_cone = True

    def project(self, x: Vector) -> None:
        small_firsts, small_sides, large = self._by_size
        if len(small_sides):
            project_matrices(small_firsts, small_sides, x)
        for first, side in large:
            matrix = x[first : first + side * side].reshape(side, side)
            matrix[:] = spectral(matrix, lambda eigenvalues: eigenvalues)

    def scaled(self, d: Vector) -> Self:
        return self

    def bounding_box(self, lower: Vector, upper: Vector) -> None:
        for matrix in self._matrices(lower):
            matrix.flat[:: len(matrix) + 1] = 0.0  # the diagonal

    def move_inside(self, x: Vector, reach: Vector) -> None:
        for matrix, clearance in zip(self._matrices(x), self.clearances(reach), strict=True):
            matrix.flat[:: len(matrix) + 1] += clearance

    def matrix_indices(self) -> tuple[Indices, Indices]:
        """Return the row and the column of each of the ``members``, within its own matrix."""
        sides = self.parameters[self.owners].astype(np.int64)
        return np.divmod(self.members - self.firsts[self.owners], sides)

    @property
    def psd_sides(self) -> tuple[int, ...]:
        return tuple(side for _, side in self._places)

    @cached_property
    def _places(self) -> list[tuple[int, int]]:
        """The first entry and the side of each matrix, as Python's integers, which index faster."""
        return list(zip(self.firsts.tolist(), map(int, self.parameters), strict=True))

    @cached_property
    def _by_size(self) -> tuple[Indices, Indices, list[tuple[int, int]]]:
        """The first entries and the sides of the small matrices, and the places of the large.

        One kernel call projects all the small ones. The large need their BLAS threads limited.
        """
        is_small = self.parameters < THREADS_LOSE.start
        large = [(first, side) for first, side in self._places if side >= THREADS_LOSE.start]
        return self.firsts[is_small], self.parameters[is_small].astype(np.int32), large

    def _matrices(self, x: Vector) -> Iterator[Vector]:
        """Yield a view of each matrix in ``x``."""
        for first, side in self._places:
            yield x[first : first + side * side].reshape(side, side)
