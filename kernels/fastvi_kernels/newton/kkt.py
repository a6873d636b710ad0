"""Builds the matrix ``[[M, -Aᵀ], [A, 0]]``, and folds rows of one entry into bounds."""

from typing import Annotated

import numpy as np

from ..compiler.compilation import jit
from ..linalg.refinement import Rows
from ..scalars import Flags, Indices, Table, Vector, span

NO_ROW = -1


@jit
def join_saddle_point(K: Rows, M: Rows, transposed: Rows, A: Rows) -> None:
    """Fill K, whose arrays have the right lengths. ``transposed`` is ``Aᵀ``."""
    indptr, indices, data = K
    n = len(M[0]) - 1
    count = 0
    for i in range(n):
        indptr[i] = count
        for k in span(M[0][i], M[0][i + 1]):
            indices[count] = M[1][k]
            data[count] = M[2][k]
            count += 1
        for k in span(transposed[0][i], transposed[0][i + 1]):
            indices[count] = n + transposed[1][k]
            data[count] = -transposed[2][k]
            count += 1
    for i in range(len(A[0])):
        indptr[n + i] = count + A[0][i]
    for k in range(len(A[2])):
        indices[count + k] = A[1][k]
        data[count + k] = A[2][k]


@jit
def drop_rows(kept: Rows, numbers: Indices, A: Rows, is_folded: Flags) -> None:
    """Copy the rows that are not folded, and list their ``numbers``."""
    indptr, indices, data = A
    row = count = 0
    for i in range(len(is_folded)):
        if is_folded[i]:
            continue
        numbers[row] = i
        kept[0][row] = count
        row += 1
        for k in span(indptr[i], indptr[i + 1]):
            kept[1][count] = indices[k]
            kept[2][count] = data[k]
            count += 1
    kept[0][row] = count


@jit
def tighten(
    bounds: Table, setters: Annotated[Indices, 2], A: Rows, is_folded: Flags, lb: Vector, ub: Vector
) -> None:
    """Narrow the variables' bounds by the folded rows, and note the last row that sets each."""
    indptr, indices, data = A
    for j in range(setters.shape[1]):
        setters[0, j] = setters[1, j] = NO_ROW
    for i in range(len(is_folded)):
        if not is_folded[i]:
            continue
        j, coefficient = indices[indptr[i]], data[indptr[i]]
        lower = min(lb[i] / coefficient, ub[i] / coefficient)
        upper = max(lb[i] / coefficient, ub[i] / coefficient)
        if lower >= bounds[0, j] and lower > -np.inf:
            bounds[0, j] = lower
            setters[0, j] = i
        if upper <= bounds[1, j] and upper < np.inf:
            bounds[1, j] = upper
            setters[1, j] = i


@jit
def unfold_multipliers(
    out: Vector, kept: Vector, numbers: Indices, Q: Vector, setters: Annotated[Indices, 2], A: Rows
) -> None:
    """``out`` arrives as zeros. A row that sets a bound takes over its variable's reduced cost."""
    indptr, _, data = A
    for k in span(0, len(kept)):
        out[np.uint32(numbers[k])] = kept[k]
    for j in span(0, setters.shape[1]):
        i = setters[0 if Q[j] > 0.0 else 1, j]
        if i != NO_ROW:
            out[i] = Q[j] / data[indptr[i]]
