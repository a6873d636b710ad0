"""Groups of columns that share no row, so that one difference of F measures a whole group."""

import numpy as np

from ..compiler.compilation import jit
from ..scalars import Indices, span


@jit
def colour_columns(
    colours: Indices, indptr: Indices, columns: Indices, column_indptr: Indices, rows: Indices
) -> int:
    """Colour the columns greedily, as Curtis, Powell and Reid did, and return the count of colours.

    The pattern is given twice, in compressed rows and in compressed columns.
    """
    taken_by = np.full(len(colours) + 1, -1, np.int32)
    count = 0
    for j in range(len(colours)):
        for p in span(column_indptr[j], column_indptr[j + 1]):
            for k in span(indptr[rows[p]], indptr[rows[p] + 1]):
                if columns[k] >= j:
                    break
                taken_by[colours[columns[k]]] = j
        colour = 0
        while taken_by[colour] == j:
            colour += 1
        colours[j] = colour
        count = max(count, colour + 1)
    return count
