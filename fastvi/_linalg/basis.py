"""A factorised basis whose columns are replaced one at a time, as in the simplex method."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.norms import largest
from fastvi_kernels.scalars import Vector

from .factorisation import superlu

_MOST_UPDATES = 40
_MOST_GROWTH = 1e9  # of rounding errors in one update


class Columns:
    """The sparse columns that a basis is chosen from. Entries at the same place add up.

    On a small problem, stacking and slicing them in SciPy would take longer than the pivots.
    """

    def __init__(self, height: int, rows: np.ndarray, columns: np.ndarray, values: Vector) -> None:
        order = np.argsort(columns, kind="stable")
        self._height = height
        self._rows = rows[order].astype(np.int32)
        self._values = values[order]
        self._counts = np.bincount(columns)
        self._starts = np.cumsum(self._counts) - self._counts

    def dense(self, j: int) -> Vector:
        entries = slice(self._starts[j], self._starts[j] + self._counts[j])
        return np.asarray(
            np.bincount(self._rows[entries], self._values[entries], self._height), float
        )

    def chosen(self, columns: np.ndarray) -> sp.csc_array:
        counts = self._counts[columns]
        indptr = np.append(0, np.cumsum(counts)).astype(np.int32)
        entries = np.arange(indptr[-1]) + np.repeat(self._starts[columns] - indptr[:-1], counts)
        parts = self._values[entries], self._rows[entries], indptr
        return sp.csc_array(parts, (self._height, len(columns)))


class Basis:
    """LU factors, with updates in product form."""

    def __init__(self, matrix: Any) -> None:
        self._lu = superlu(matrix)
        self._updates: list[tuple[int, Vector]] = []
        self.is_stale = False  # whether it is time to factorise afresh

    def solve(self, rhs: Vector) -> Vector:
        """Return ``B⁻¹ rhs``, which is not finite if ``B`` is singular."""
        out = self._lu(rhs)
        for place, column in self._updates:
            if multiple := out[place] / column[place]:
                out -= multiple * column
                out[place] = multiple
        return out

    def replace(self, place: int, solved_column: Vector) -> None:
        """Put a column ``a`` at this place, given ``B⁻¹ a``."""
        self._updates.append((place, solved_column))
        growth = largest(solved_column) / min(1.0, abs(solved_column[place]))
        self.is_stale = len(self._updates) >= _MOST_UPDATES or growth > _MOST_GROWTH
