"""A look at the rows of a dense matrix, cheap enough for stating a small problem."""

from ..compiler.compilation import jit
from ..scalars import Vector


@jit
def has_row_below(array: Vector, floor: float) -> bool:
    """Whether some row has no entry of magnitude ``floor`` or more."""
    for i in range(array.shape[0]):
        for j in range(array.shape[1]):
            if abs(array[i, j]) >= floor:
                break
        else:
            return True
    return False
