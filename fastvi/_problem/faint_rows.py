"""Finds rows that are only rounding. Scaling would blow them up into constraints like any other."""

import numpy as np
from fastvi_kernels.linalg.rows import has_row_below
from fastvi_kernels.scalars import Vector

from .._linalg.matrices import Dense, Matrix

_ROUNDING = 1e-14  # of the largest entry of all rows: what a few dozen roundings leave of a zero
_SMALLEST_UNITS = 1e-11  # a larger row may be meant, in units far from those of the others


def faint_rows(A: Matrix, lb: Vector, ub: Vector) -> list[int]:
    """The rows that are rounding beside the others, unless their bounds leave room around zero."""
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
