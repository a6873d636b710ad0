"""The supernodal ``L D Uᵀ`` of a matrix whose symmetric part is positive definite.

That needs no pivoting. Each supernode stores a panel of L by rows: its diagonal block, then its
other rows. U has panels of the same shape, and is L itself where ``signs`` make the rows symmetric.
Unknowns that are not ``free`` get zero for a pivot and for its inverse, and so drop out.
Their rows stay, so that no earlier column depends on whether they are free.
"""

from typing import Annotated, Any

import numpy as np
from numba import prange

from ..compiler.compilation import jit, reordered
from ..compiler.launch import TASK, kernel
from ..scalars import (
    Flags,
    Indices,
    Offsets,
    Vector,
    borrowing_helper,
    helper,
    span,
)
from .blas import divide_by_triangle, subtract_outer_products, subtract_product

_CHUNK = 256  # rows of one product that has to be scattered
_WORTH_BATCHING, _BATCH = 12, 64  # columns that a descendant meets; descendants in one product
_WORTH_BLAS = 400  # multiplications
_ROUNDING = 1e-15
_ABOVE_NOISE = 1e3
_CLEARLY_NEGATIVE = 1e-7  # of its terms: such a pivot stands, since the matrix is not monotone

# firsts, offsets, row_starts, rows and order, as the module ``symbolic`` finds them.
Pattern = tuple[Indices, Offsets, Indices, Indices, Indices]
# L, U, the pivots, their inverses, and the signs.
Factors = tuple[Vector, Vector, Vector, Vector, Vector]
# Where each supernode's updates start, and for each its descendant and two places in its rows.
Updates = tuple[Indices, Annotated[Indices, 2]]
# starts, neighbours, across, down and on_diagonal, as in ``graph``, and each unknown's place.
Graph = tuple[Indices, Indices, Indices, Indices, Indices, Indices]
# The matrix's data; the diagonal to add; the free unknowns; whether signs make it symmetric; and
# whether the module ``short_columns`` has loaded it already.
Values = tuple[Vector, Vector, Flags, bool, bool]
# A panel's place in L and U, its width, and the place within it of each of its rows.
Panel = tuple[int, int, Indices]
# The places p:last of a descendant's rows, of which p:q are columns of the panel; its first
# column, its width, and where row p begins in L and U.
Update = tuple[int, int, int, int, int, int]
_u: Any = np.uint64  # an unsigned index needs no check for wrapping round


@helper
def guarded_pivot(pivot: float, sign: float, cancelled: float) -> float:
    """A pivot below the rounding of its sum is noise, and only that could turn its sign."""
    noise = _ROUNDING * cancelled
    return pivot if sign * pivot > noise else sign * max(abs(pivot), _ABOVE_NOISE * noise)


@borrowing_helper
def _load(
    panel: Panel, first: int, order: Indices, factors: Factors, graph: Any, values: Any
) -> None:
    """The matrix's own entries."""
    (base, width, local), (L, U, _, _, signs) = panel, factors
    starts, neighbours, across, down, on_diagonal, place = graph
    data, diagonal, free, is_symmetric, _ = values
    for k in range(width):
        j = _u(order[_u(first + k)])
        if not free[j]:
            continue
        own = data[_u(on_diagonal[j])] if on_diagonal[j] >= 0 else 0.0
        L[_u(base + k * width + k)] = signs[j] * (own + diagonal[j])
        for e in span(starts[j], starts[j + _u(1)]):
            i = _u(neighbours[e])
            if place[i] > first + k:
                at = _u(base + local[_u(place[i])] * width + k)
                U[at] = signs[j] * data[_u(across[e])] if across[e] >= 0 else 0.0
                if not is_symmetric:  # the entries down a column lie far apart
                    L[at] = data[_u(down[e])] if down[e] >= 0 else 0.0


@borrowing_helper
def _update_by_column(
    L: Vector,
    U: Vector,
    pivot: float,
    rows: Indices,
    panel: Panel,
    update: Update,
    cancelled: Vector,
) -> None:
    """``_update`` for a descendant of one column, as most are."""
    (base, width, local), (p, q, last, _, _, source) = panel, update
    for b in range(q - p if pivot else 0):
        k, right = local[_u(rows[_u(p + b)])], pivot * U[_u(source + b)]
        cancelled[_u(k)] += abs(right * L[_u(source + b)])
        a = b
        while a < last - p:  # too short and too scattered to gain from being vectorised
            L[_u(base + local[_u(rows[_u(p + a)])] * width + k)] -= L[_u(source + a)] * right
            a += 1


@borrowing_helper
def _update(
    L: Vector,
    U: Vector,
    pivots: Vector,
    rows: Indices,
    panel: Panel,
    update: Update,
    scratch: Any,
) -> None:
    """``L -= L D Uᵀ``, from a descendant's panel. With the two swapped, it updates U."""
    (base, width, local), (p, q, last, column, w, source) = panel, update
    (scaled, buffer, cancelled, _), m, n = scratch, last - p, q - p
    for b in range(n):
        total, row = 0.0, _u(source + b * w)
        for c in span(0, w):
            scaled[_u(b * w) + c] = value = pivots[_u(column) + c] * U[row + c]
            total += abs(value * L[row + c])
        cancelled[_u(local[_u(rows[_u(p + b)])])] += total
    top = local[rows[p]]
    if m * n * w < _WORTH_BLAS:
        for a in range(m):
            row = base + local[_u(rows[_u(p + a)])] * width
            for b in range(min(a + 1, n)):
                left, right, total = _u(source + a * w), _u(b * w), 0.0
                if w <= 3:  # unrolled, since setting up a loop would cost more than its work
                    total = L[left] * scaled[right] + L[left + _u(1)] * scaled[right + _u(1)]
                    total += L[left + _u(2)] * scaled[right + _u(2)] if w == 3 else 0.0
                else:
                    for c in span(0, w):
                        total += L[left + c] * scaled[right + c]
                L[_u(row + local[_u(rows[_u(p + b)])])] -= total
    elif local[rows[last - 1]] - top == m - 1:
        subtract_product(L[base + top * (width + 1) :], width, 1.0, L[source:], scaled, m, n, w)
    else:
        is_run = local[rows[q - 1]] - top == n - 1
        for done in range(0, m, _CHUNK):
            count = min(_CHUNK, m - done)
            subtract_product(buffer, n, 0.0, L[source + done * w :], scaled, count, n, w)
            for a in range(count):
                row, found = _u(base + local[_u(rows[_u(p + done + a)])] * width), _u(a * n)
                for b in span(0, n if is_run else 0):
                    L[row + _u(top) + b] += buffer[found + b]
                for b in span(0, 0 if is_run else n):
                    L[row + _u(local[_u(rows[_u(p) + b])])] += buffer[found + b]


@borrowing_helper
def _add_to_batch(
    L: Vector, pivot: float, rows: Indices, panel: Panel, update: Update, scratch: Any, slot: int
) -> None:
    """Spread a descendant of one column over the panel's columns, with and without its pivot."""
    (_, width, local), (p, q, _, _, _, source), (_, _, cancelled, batch) = panel, update, scratch
    at = _u(slot * width)
    for k in span(0, width):
        batch[0, at + k] = batch[1, at + k] = 0.0
    b = 0
    while b < q - p:
        k, entry = _u(local[_u(rows[_u(p + b)])]), L[_u(source + b)]
        batch[0, at + k], batch[1, at + k] = entry, pivot * entry
        cancelled[k] += abs(pivot * entry * entry)
        b += 1


@borrowing_helper
def _forward(L: Vector, row: int, U: Vector, base: int, width: int, count: int) -> None:
    """Divide the first entries of a row by the unit triangle of U."""
    for k in range(1, count):
        total = 0.0
        for c in span(0, k):
            total += L[_u(row) + c] * U[_u(base + k * width) + c]
        L[_u(row + k)] -= total


@borrowing_helper
def _is_diagonal(L: Vector, base: int, width: int) -> bool:
    """Whether a panel's triangle has no entries, as that of siblings has not."""
    for a in range(1, width):
        for k in span(base + a * width, base + a * width + a):
            if L[k] != 0.0:
                return False
    return True


@borrowing_helper
def _divide(
    panel: Panel,
    first: int,
    below: int,
    order: Indices,
    factors: Factors,
    values: Any,
    cancelled: Vector,
) -> None:
    """Row by row, by the triangle above it and then by the pivots, which this finds."""
    base, width, _ = panel
    L, U, pivots, inverses, signs = factors
    _, _, free, is_symmetric, _ = values
    by_blas = below * width * width >= 4 * _WORTH_BLAS and width > 4
    for a in range(width + below * (width > 1)):
        row, reach = base + a * width, min(a, width)
        if by_blas and a == width and not (is_symmetric and _is_diagonal(L, base, width)):
            divide_by_triangle(L[row:], U[base:], below, width)
            if not is_symmetric:
                divide_by_triangle(U[row:], L[base:], below, width)
        if reach > 1 and not (by_blas and a >= width):
            _forward(L, row, U, base, width, reach)
            _forward(U, row, L, base, width, 0 if is_symmetric else reach)
        taken = size = 0.0
        for c in span(0, reach if a < width else 0):
            term = L[_u(row) + c] * inverses[_u(first) + c] * U[_u(row) + c]
            taken, size = taken + term, size + abs(term)
        for c in span(0, reach):
            L[_u(row) + c] *= inverses[_u(first) + c]
        for c in span(0, 0 if is_symmetric else reach):
            U[_u(row) + c] *= inverses[_u(first) + c]
        if a < width:
            j, k = _u(order[_u(first + a)]), _u(first + a)
            pivot, terms = L[_u(row + a)] - taken, cancelled[_u(a)] + size
            if is_symmetric or pivot > -_CLEARLY_NEGATIVE * terms:
                pivot = guarded_pivot(pivot, signs[j], terms)
            pivots[k], inverses[k] = (pivot, 1.0 / pivot) if free[j] else (0.0, 0.0)
    if width == 1:
        inverse = inverses[_u(first)]
        for k in span(base + 1, base + 1 + below):
            L[k], U[k] = L[k] * inverse, U[k] * inverse


@reordered
def factorise_range(
    low: int,
    high: int,
    chosen: Flags,
    pattern: Pattern,
    factors: Factors,
    updates: Updates,
    graph: Graph,
    values: Values,
) -> None:
    """The ``chosen`` supernodes from ``low`` to ``high``, each from its descendants."""
    firsts, widest = pattern[0], 1
    for s in span(low, high):
        widest = max(widest, firsts[s + _u(1)] - firsts[s])
    local = np.empty(len(pattern[4]), np.int32)
    scaled, buffer = np.empty(widest * widest), np.empty(_CHUNK * widest)
    scratch = scaled, buffer, np.empty(widest), np.empty((2, widest * _BATCH))
    _eliminate(low, high, chosen, pattern, factors, updates, graph, values, local, scratch)


@borrowing_helper
def _eliminate(
    low: int,
    high: int,
    chosen: Flags,
    pattern: Pattern,
    factors: Factors,
    updates: Updates,
    graph: Graph,
    values: Values,
    local: Indices,
    scratch: Any,
) -> None:
    (firsts, offsets, row_starts, rows, order), (L, U, pivots, inverses, _) = pattern, factors
    update_starts, sources = updates
    _, _, _, is_symmetric, is_loaded = values
    cancelled, one = scratch[2], _u(1)
    for s in span(low, high):
        if not chosen[s]:
            continue
        first, base = np.int64(firsts[s]), offsets[s]
        width, below = firsts[s + one] - first, row_starts[s + one] - np.int64(row_starts[s])
        for k in range(width):
            local[_u(first + k)], cancelled[_u(k)] = k, 0.0
        for k in range(below):
            local[_u(rows[_u(row_starts[s] + k)])] = width + k
        panel, batched = (base, width, local), 0
        if is_loaded:
            for k in range(width):
                L[_u(base + k * width + k)] = pivots[_u(first + k)]
                cancelled[_u(k)] = inverses[_u(first + k)]
        else:
            for k in span(base, offsets[s + one]):
                L[k] = U[k] = 0.0
            _load(panel, first, order, factors, graph, values)
        for e in span(update_starts[s], update_starts[s + one]):
            d, p, q = _u(sources[e, 0]), np.int64(sources[e, 1]), np.int64(sources[e, 2])
            w = firsts[d + one] - np.int64(firsts[d])
            source = offsets[d] + (w + p - row_starts[d]) * w
            update = p, q, np.int64(row_starts[d + one]), np.int64(firsts[d]), w, source
            # As a factor model's assets are: many, each meeting most of the last rows.
            is_broad = q == update[2] and q - p >= max(_WORTH_BATCHING, width // 2)
            if w == 1 and is_symmetric and is_broad:
                _add_to_batch(L, pivots[_u(firsts[d])], rows, panel, update, scratch, batched)
                batched += 1
            if batched == _BATCH or (batched and e + one == _u(update_starts[s + one])):
                subtract_outer_products(L[base:], scratch[3][0], scratch[3][1], width, batched)
                batched = 0
            for side in range(2 if not is_symmetric else 0 if w == 1 and is_broad else 1):
                left, right = (U, L) if side else (L, U)
                if w == 1:
                    _update_by_column(
                        left, right, pivots[_u(firsts[d])], rows, panel, update, cancelled
                    )
                else:
                    _update(left, right, pivots, rows, panel, update, scratch)
        _divide(panel, first, below, order, factors, values, cancelled)


@kernel(cost=TASK)
def factorise(
    begins: Indices, ends: Indices, chosen: Flags,
    firsts: Indices, offsets: Offsets, row_starts: Indices, rows: Indices, order: Indices,
    L: Vector, U: Vector, pivots: Vector, inverses: Vector, signs: Vector,
    update_starts: Indices, sources: Annotated[Indices, 2],
    starts: Indices, neighbours: Indices, across: Indices, down: Indices, on_diagonal: Indices,
    place: Indices,
    data: Vector, diagonal: Vector, free: Flags, is_symmetric: bool, is_loaded: bool,
) -> None:  # fmt: skip
    """The ``chosen`` supernodes of the ranges ``begins[k]:ends[k]``, each from its descendants.

    The arguments come flat, a group to a line, since threads cannot take tuples.
    """
    for k in prange(len(begins)):
        pattern = firsts, offsets, row_starts, rows, order
        factors = L, U, pivots, inverses, signs
        graph = starts, neighbours, across, down, on_diagonal, place
        values = data, diagonal, free, is_symmetric, is_loaded
        updates = update_starts, sources
        factorise_range(begins[k], ends[k], chosen, pattern, factors, updates, graph, values)


@jit
def mark_stale(stale: Flags, changed: Flags, pattern: Pattern, updates: Updates) -> None:
    """The supernodes that hold a ``changed`` unknown, and those that they update."""
    firsts, _, _, _, order = pattern
    update_starts, sources = updates
    for s in span(0, len(stale)):
        is_stale = False
        for k in span(firsts[s], firsts[s + _u(1)]):
            is_stale |= changed[_u(order[k])]
        e = _u(update_starts[s])
        while e < _u(update_starts[s + _u(1)]) and not is_stale:
            is_stale, e = stale[_u(sources[e, 0])], e + _u(1)
        stale[s] = is_stale
