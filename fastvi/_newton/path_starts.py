"""Where the paths of ``pivoting`` begin. Its docstring explains values and multipliers."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.newton.pivoting import AT_LOWER, BETWEEN, Sides, start_beside
from fastvi_kernels.scalars import Vector

from .kkt import KKT

_ALONG_RAY = 2.0  # any multiple above 1 of the step that reaches Lemke and Howson's ray


class Start(NamedTuple):
    """Complementary values and multipliers, which need not satisfy the equations."""

    sides: Sides  # AT_LOWER, BETWEEN or AT_UPPER, for each value
    values: Vector
    multipliers: Vector
    is_regular: bool = False  # whether its basis is known to be nonsingular


def start_at(kkt: KKT, w: Vector, Q: Vector, *, on_ray: bool) -> Start:
    """Start beside ``w``, or on Lemke's ray, where each value that has a bound is held at it."""
    start = Start(np.empty(kkt.size, np.int8), np.empty(kkt.size), np.empty(kkt.size))
    start_beside(start.sides, start.values, start.multipliers, w, Q, kkt.bounds, kkt.n, on_ray)
    return start


def lemke_howson_start(kkt: KKT) -> Start | None:
    """Find the ray from which Lemke and Howson start, if the problem has one.

    It is for an LCP whose matrix is nonnegative, as a bimatrix game's is. Raising one variable
    ``k``, and then the variable ``j`` whose row that satisfies last, makes every row feasible. Only
    pair ``k`` is then not complementary, so the covering vector is a multiple of ``e_k``.
    """
    if kkt.size > kkt.n or not (np.isfinite(kkt.lower).all() and np.isinf(kkt.upper).all()):
        return None
    if (kkt.K.compressed().data < 0).any():
        return None
    M = sp.csc_array(kkt.K.to_sparse())
    x = kkt.lower.copy()
    F = M @ x + kkt.p

    def raise_until_feasible(i: int, overshoot: float) -> int | None:
        """Raise ``x[i]`` until every row that it helps is feasible. Return the last such row."""
        column = M[:, [i]].toarray().ravel()
        rows = np.flatnonzero((column > 0) & (F < 0))
        if not len(rows):
            return None
        needed = -F[rows] / column[rows]
        step = overshoot * needed.max()
        x[i] += step
        F[:] += step * column
        F[rows] = np.maximum(F[rows], 0.0)  # against rounding
        return int(rows[needed.argmax()])

    sides = np.full(kkt.size, AT_LOWER, np.int8)
    while F.min() < 0:  # once, unless the problem is several games side by side
        k = int(F.argmin())
        j = raise_until_feasible(k, 1.0)
        if j is None or M[j, j] or M[k, k]:
            return None
        raise_until_feasible(j, _ALONG_RAY)
        if F[k] < 0:
            return None
        sides[[k, j]] = BETWEEN
    return Start(sides, x, np.where(sides == AT_LOWER, F, 0.0), is_regular=True)
