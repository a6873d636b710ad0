"""The interior method's work on PSD cones, with Nesterov and Todd's scaling.

A vector holds one matrix for each cone, whole and by rows. The scaling of a slack S and its dual Z
is a matrix P, with the inverse R, for which ``P S Pᵀ = Rᵀ Z R = Λ`` is diagonal. Steps are taken
between those *scaled* matrices, which stay well conditioned while S and Z become singular.
"""

import math

import numpy as np

from ..compiler.compilation import jit, reordered
from ..linalg.eigenvalues import cholesky, eigenvalues, product, write_symmetric_part
from ..linalg.refinement import Rows
from ..scalars import Indices, Table, Vector, span

Shapes = tuple[Indices, Indices]  # the first entry and the side of each matrix
# Cone k has the terms starts[k]:starts[k + 1], one for each unknown that its slack depends on, with
# the sparsest first. Term t is its unknown times T + Tᵀ, and T has the entries from edges[t] on.
# In order: starts, unknowns, edges, and the rows, the columns and the values of the entries. Last
# come the terms of each cone by rising unknown, counted from its first.
Terms = tuple[Indices, Indices, Indices, Indices, Indices, Vector, Indices]

_LONGEST = 1e3  # stands for the length of a step that nothing blocks
_BLAS_SPEED = 16  # multiplications of a product, in the time of one pair of sparse entries


@jit
def _matrix(values: Vector, shapes: Shapes, k: int) -> Table:
    first, side = np.int64(shapes[0][k]), np.int64(shapes[1][k])
    return values[first : first + side * side].reshape((side, side))


@jit
def _copy(out: Table, A: Table) -> None:
    for i in span(0, len(A)):
        for j in span(0, len(A)):
            out[i, j] = A[i, j]


@jit
def congruence(out: Vector, P: Vector, transposed: bool, a: Vector, shapes: Shapes) -> None:
    """``out = P a Pᵀ``, or ``Pᵀ a P``. It may be ``a`` itself."""
    for k in range(len(shapes[1])):
        own = _matrix(P, shapes, k)
        half = product(own, transposed, _matrix(a, shapes, k), False)
        write_symmetric_part(_matrix(out, shapes, k), product(half, False, own, not transposed))


@jit
def rescale(P: Vector, R: Vector, s: Vector, z: Vector, shapes: Shapes) -> None:
    """Update the scaling, so that the scaled matrices ``s`` and ``z`` both become Λ again.

    With ``z = L Lᵀ`` and ``Lᵀ s L = U Λ² Uᵀ``, the further scaling is ``Λ^(-1/2) Uᵀ Lᵀ``.
    """
    for k in range(len(shapes[1])):
        S, L = _matrix(s, shapes, k), _matrix(z, shapes, k)
        n = len(S)
        is_definite = cholesky(L)
        basis = product(L, True, product(S, False, L, False), False)
        squares = eigenvalues(basis, True)
        further = product(basis, False, L, True)
        inverse = product(further, False, S, False)  # its transpose, but for the factors below
        for i in span(0, n):
            value = math.sqrt(squares[i]) if is_definite and squares[i] > 0.0 else np.nan
            factor = 1.0 / math.sqrt(value)
            for j in span(0, n):
                further[i, j] *= factor
                inverse[i, j] *= factor / value
                S[i, j] = L[i, j] = 0.0
            S[i, i] = L[i, i] = value
        own_P, own_R = _matrix(P, shapes, k), _matrix(R, shapes, k)
        _copy(own_P, product(further, False, own_P, False))
        _copy(own_R, product(own_R, False, inverse, True))


@jit
def shift_inside(a: Vector, factor: float, P: Vector, shapes: Shapes) -> None:
    """Add to each matrix the identity, times that multiple of the largest entry. P becomes I."""
    top = 0.0
    for i in span(0, len(a)):
        top = max(top, a[i])
        P[i] = 0.0
    for k in range(len(shapes[1])):
        A, identity = _matrix(a, shapes, k), _matrix(P, shapes, k)
        for i in span(0, len(A)):
            A[i, i] += factor * top
            identity[i, i] = 1.0


@jit
def matrix_targets(
    targets: Vector, mu: float, share: float, ds: Vector, dz: Vector, scaled: Vector, shapes: Shapes
) -> None:
    """Find the next ``ds + dz``, from ``Λ ∘ (Λ + ds + dz) = μ I - share (ds ∘ dz)``.

    On the right stand the last steps, and ``∘`` is the symmetric part of the product.
    """
    for k in range(len(shapes[1])):
        T, point = _matrix(targets, shapes, k), _matrix(scaled, shapes, k)
        if share:
            second_order = product(_matrix(ds, shapes, k), False, _matrix(dz, shapes, k), False)
            write_symmetric_part(T, second_order)
        for i in span(0, len(T)):
            for j in span(0, len(T)):
                T[i, j] = -2.0 * share * T[i, j] / (point[i, i] + point[j, j]) if share else 0.0
            T[i, i] += mu / point[i, i] - point[i, i]


@jit
def length_to_boundary(scaled: Vector, step: Vector, longest: float, shapes: Shapes) -> float:
    """Return how far Λ can go along a scaled step, up to the ``longest`` length."""
    length = min(longest, _LONGEST)
    for k in range(len(shapes[1])):
        point, D = _matrix(scaled, shapes, k), _matrix(step, shapes, k)
        n = len(D)
        trial = np.empty((n, n))
        for i in span(0, n):
            for j in span(0, n):
                trial[i, j] = point[i, j] + length * D[i, j]
        if cholesky(trial):  # far cheaper than an eigenvalue, and few cones block the step
            continue
        for i in span(0, n):
            for j in span(0, n):
                trial[i, j] = D[i, j] / math.sqrt(point[i, i] * point[j, j])
        least = eigenvalues(trial, False)[0]
        if not least * length >= -1.0:
            length = -1.0 / least
    return length


@reordered
def _row_by_pairs(out: Vector, V: Table, terms: Terms, first: int, term: int) -> None:
    """Fill a row of the Schur complement, up to its diagonal, from each pair of entries."""
    _, _, edges, rows, columns, values, _ = terms
    for other in span(0, term - first + 1):
        out[other] = 0.0
    for e in span(edges[term], edges[term + 1]):
        left, right, weight = V[rows[e]], V[columns[e]], 2.0 * values[e]
        for other in range(first, term + 1):
            total = 0.0
            for f in span(edges[other], edges[other + 1]):
                i, j = np.uint32(rows[f]), np.uint32(columns[f])
                total += values[f] * (left[i] * right[j] + left[j] * right[i])
            out[other - first] += weight * total


@reordered
def _row_by_product(out: Vector, V: Table, terms: Terms, first: int, term: int) -> None:
    """Fill the same from ``V F V``, to which only the nonzero rows of ``F = T + Tᵀ`` contribute.

    Using T alone would halve the work, but lose all digits where ``F V`` nearly cancels.
    """
    _, _, edges, rows, columns, values, _ = terms
    n = len(V)
    left, right = np.empty((n, n)), np.empty((n, n))  # those rows of V, and of F V
    slots = np.full(n, -1)
    used = 0
    for e in span(edges[term], edges[term + 1]):
        for row, column in ((rows[e], columns[e]), (columns[e], rows[e])):
            if slots[row] < 0:
                slots[row] = used
                for j in span(0, n):
                    left[used, j] = V[row, j]
                    right[used, j] = 0.0
                used += 1
            total_row, source, value = right[slots[row]], V[column], values[e]
            for j in span(0, n):
                total_row[j] += value * source[j]
    image = product(left[:used], True, right[:used], False)
    for other in range(first, term + 1):
        total = 0.0
        for f in span(edges[other], edges[other + 1]):
            a, b = np.uint32(rows[f]), np.uint32(columns[f])
            total += values[f] * (image[a, b] + image[b, a])
        out[other - first] = total


@jit
def _add_block(K: Rows, block: Table, unknowns: Indices, rising: Indices) -> None:
    """Add a symmetric block, given by its lower triangle. K has a place for each entry."""
    indptr, indices, data = K
    for a in rising:
        place = np.int64(indptr[unknowns[a]])
        for b in rising:
            end = np.int64(indptr[unknowns[a] + 1])
            while indices[place] < unknowns[b]:  # bisect, unless it is the very next
                middle = (place + end) // 2
                if indices[middle] <= unknowns[b]:
                    place = middle
                else:
                    end = middle
            data[place] += block[max(a, b), min(a, b)]
            place += 1


@jit
def add_schur_complements(K: Rows, P: Vector, shift: float, terms: Terms, shapes: Shapes) -> None:
    """Add ``trace(Fₐ V Fᵦ V)`` for each two terms F of a cone, where ``V = Pᵀ P``.

    Each row takes the cheaper of two ways, as in Fujisawa, Kojima and Nakata (1997). An entry
    comes from the denser of its terms, which keeps more digits. The diagonal grows by the share
    ``shift``.
    """
    starts, unknowns, edges, _, _, _, rising = terms
    for k in range(len(shapes[1])):
        own = _matrix(P, shapes, k)
        V, n = product(own, True, own, False), len(own)
        first, end = np.int64(starts[k]), np.int64(starts[k + 1])
        block = np.empty((end - first, end - first))
        for term in range(first, end):
            entries = int(np.int64(edges[term + 1] - edges[term]))
            earlier = np.int64(edges[term + 1] - edges[first])
            of_product = (min(2 * entries, n) + _BLAS_SPEED) * n * n // _BLAS_SPEED + earlier
            if entries * earlier <= of_product:
                _row_by_pairs(block[term - first], V, terms, first, term)
            else:
                _row_by_product(block[term - first], V, terms, first, term)
            block[term - first, term - first] *= 1.0 + shift
        _add_block(K, block, unknowns[first:end], rising[first:end])
