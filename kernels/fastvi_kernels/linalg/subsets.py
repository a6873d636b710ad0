"""Systems on the free subset of the unknowns: what has changed in it, and its dense LU."""

import numpy as np

from ..compiler.compilation import jit
from ..scalars import Flags, Indices, Table, Vector, span
from .blas import factorise_lu, substitute_lu


@jit
def note_subset(
    kept_diagonal: Vector, kept_free: Flags, changed: Flags, diagonal: Vector, free: Flags
) -> bool:
    """Keep a copy of the last two. Returns whether any unknown has ``changed`` sides."""
    has_changed = False
    for i in span(0, len(free)):
        changed[i] = kept_free[i] != free[i]
        has_changed |= changed[i]
        kept_free[i] = free[i]
    for i in span(0, len(free)):
        kept_diagonal[i] = diagonal[i]
    return has_changed


@jit
def restrict(out: Vector, x: Vector, free: Flags) -> None:
    """Copy the free entries, and set the others to zero."""
    for i in span(0, len(out)):
        out[i] = x[i] if free[i] else 0.0


@jit
def gather(out: Table, K: Table, rows: Indices, columns: Indices, is_triangle: bool) -> None:
    """``out = K[rows][:, columns]``, or with ``is_triangle`` only its upper triangle."""
    for a in span(0, len(rows)):
        row = K[rows[a]]
        for b in span(a if is_triangle else np.uint64(0), len(columns)):
            out[a, b] = row[np.uint32(columns[b])]


@jit
def factorise_subset(
    lu: Vector, pivots: Indices, chosen: Indices, K: Table, diagonal: Vector, free: Flags
) -> int:
    """Factorise the free part of ``K + diag(diagonal)``. Returns how many are ``chosen``."""
    count = 0
    for i in span(0, len(free)):
        chosen[np.uint64(count)] = i
        count += free[i]
    for a in span(0, count):
        i, row = np.uint64(chosen[a]), a * np.uint64(count)
        for b in span(0, count):
            lu[row + b] = K[i, np.uint64(chosen[b])]
        lu[row + a] += diagonal[i]
    if count:
        factorise_lu(lu, pivots, count)
    return count


@jit
def solve_subset(
    out: Vector, rhs: Vector, lu: Vector, pivots: Indices, chosen: Indices, count: int
) -> None:
    """Solve with those factors. Unknowns that were not chosen get zero."""
    for a in span(0, count):
        out[a] = rhs[np.uint64(chosen[a])]
    if count:
        substitute_lu(out, lu, pivots, count)
    a = count - 1
    for i in range(len(out) - 1, -1, -1):
        is_chosen = a >= 0 and chosen[a] == i
        out[i] = out[a] if is_chosen else 0.0
        a -= is_chosen
