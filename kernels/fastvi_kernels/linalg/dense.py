"""Products with dense matrices."""

from ..compiler.compilation import jit
from ..scalars import Entries, Table, Vector, at, span
from .blas import multiply


@jit
def product(out: Vector, rows: Table, transposed: bool, x: Vector, offset: Entries) -> None:
    """``out = M x + offset``, where ``rows`` is M, or its transpose."""
    multiply(out, rows, transposed, x)
    for i in span(0, len(out)):
        out[i] += at(offset, i)
