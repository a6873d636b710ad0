"""Factorisations of matrices whose symmetric part is positive definite.

These need no pivoting, so the sparse ``L D U`` keeps one symmetric pattern for any diagonal.
Its input is, for each k, the places i < k with ``lower = K[k, i]`` and ``upper = K[i, k]``.
Unknowns that are not ``free`` are left out of the system.
"""

import numpy as np

from .compilation import jit
from .scalars import Flags, Indices, Vector, span


@jit
def count_fill(counts: Indices, parent: Indices, indptr: Indices, indices: Indices) -> None:
    """The elimination tree, and the entries in each column of L. ``counts`` arrives as zeros."""
    visited = np.empty_like(parent)
    for k in range(len(parent)):
        parent[k], visited[k] = -1, k
        for p in range(indptr[k], indptr[k + 1]):
            i = indices[p]
            while visited[i] != k:
                if parent[i] < 0:
                    parent[i] = k
                counts[i] += 1
                visited[i] = k
                i = parent[i]


@jit
def factorise(
    pivots: Vector,
    starts: Indices,
    ends: Indices,
    rows: Indices,
    L: Vector,
    U: Vector,
    parent: Indices,
    indptr: Indices,
    indices: Indices,
    lower: Vector,
    upper: Vector,
    free: Flags,
    scratch: Indices,
    dense: Vector,
) -> None:
    """Row by row. ``pivots`` arrives as the diagonal; ``dense`` is zeros of shape (n, 2)."""
    n = len(pivots)
    visited, reach = scratch[0], scratch[1]
    for k in range(n):
        visited[k], ends[k] = k, starts[k]
        if not free[k]:
            pivots[k] = np.inf
            continue
        top = n  # reach[top:] lists the row's pattern, children before parents
        for p in range(indptr[k], indptr[k + 1]):
            i = indices[p]
            if not free[i]:
                continue
            dense[i, 0], dense[i, 1] = lower[p], upper[p]
            depth = 0
            while visited[i] != k:
                reach[depth], visited[i] = i, k
                depth += 1
                i = parent[i]
            for j in range(depth):
                reach[top - 1 - j] = reach[depth - 1 - j]
            top -= depth
        pivot, cancelled = pivots[k], 0.0
        for t in span(top, n):
            c = np.uint32(reach[t])
            left, right = dense[c, 0], dense[c, 1]
            if left == 0.0 and right == 0.0:
                continue
            dense[c, 0] = dense[c, 1] = 0.0
            for q in span(starts[c], ends[c]):
                r = np.uint32(rows[q])
                dense[r, 0] -= left * U[q]
                dense[r, 1] -= L[q] * right
            end = np.uint32(ends[c])
            rows[end], L[end], U[end] = k, left / pivots[c], right / pivots[c]
            ends[c] += 1
            pivot -= L[end] * right
            cancelled += abs(L[end] * right)
        # A pivot below the rounding of its own sum is noise, and only that could make it negative.
        noise = 1e-15 * cancelled
        pivots[k] = pivot if pivot > noise else max(abs(pivot), 1e3 * noise)


@jit
def substitute(
    x: Vector, pivots: Vector, starts: Indices, ends: Indices, rows: Indices, L: Vector, U: Vector
) -> None:
    """Overwrite ``x`` with the solution of ``L D U solution = x``."""
    for c in range(len(x)):
        value = x[c]
        for q in span(starts[c], ends[c]):
            x[np.uint32(rows[q])] -= L[q] * value
    for c in range(len(x) - 1, -1, -1):
        value = x[c] / pivots[c]
        for q in span(starts[c], ends[c]):
            value -= U[q] * x[np.uint32(rows[q])]
        x[c] = value


@jit
def gather(out: Vector, K: Vector, diagonal: Vector, chosen: Indices) -> None:
    """The rows and columns ``chosen`` of the dense ``K + diag(diagonal)``."""
    for a in range(len(chosen)):
        i = np.uint64(chosen[a])
        for b in span(0, len(chosen)):
            out[a, b] = K[i, np.uint64(chosen[b])]
        out[a, a] += diagonal[i]
