"""Finds *faint* rows of A: those so small that they are probably rounding error.

Scaling turns such a row into a constraint like any other, so the caller is warned of it.
"""

import numpy as np
from fastvi_kernels.linalg.rows import has_row_below
from fastvi_kernels.scalars import Vector

from .._linalg.matrices import Dense, Matrix

_ROUNDING = 1e-14  # times A's largest entry: what a few dozen roundings leave of a zero
_SMALLEST_UNITS = 1e-11  # a larger row may be intended, and merely in very different units


def faint_rows(A: Matrix, lb: Vector, ub: Vector) -> list[int]:
    """Return the indices of the faint rows, except those whose bounds leave room around zero."""
    if len(lb) < 2 or not A.explicit:
        return []
    if isinstance(A, Dense) and not has_row_below(np.ascontiguousarray(A.array), _SMALLEST_UNITS):
        return []
    sizes = A.row_sizes()
    if sizes[sizes.argmin()] >= _SMALLEST_UNITS:
        return []
    is_faint = (sizes > 0.0) & (sizes < min(_ROUNDING * sizes.max(), _SMALLEST_UNITS))
    has_room = (lb < -_SMALLEST_UNITS) & (ub > _SMALLEST_UNITS)
    return np.flatnonzero(is_faint & ~has_room).tolist()
