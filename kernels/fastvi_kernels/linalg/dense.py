"""Products with dense matrices."""

import numpy as np

from ..compiler.compilation import jit
from ..scalars import Entries, Table, Vector, at, span
from .blas import multiply

_LONG = 400  # columns, from which it is worth looking for zeros


@jit
def product(out: Vector, rows: Table, transposed: bool, x: Vector, offset: Entries) -> None:
    """``out = M x + offset``, where ``rows`` is M, or its transpose."""
    if transposed and len(x) >= _LONG and 2 * np.count_nonzero(x) < len(x):
        out[:] = 0.0
        for j in span(0, len(x)):  # only the columns that count are read
            if x[j]:
                for i in span(0, len(out)):
                    out[i] += x[j] * rows[j, i]
    else:
        multiply(out, rows, transposed, x)
    for i in span(0, len(out)):
        out[i] += at(offset, i)
