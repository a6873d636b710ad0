"""Where the paths of ``pivoting`` begin. Its docstring explains values and multipliers."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.norms import largest
from fastvi_kernels.scalars import Vector

from .kkt import KKT

AT_LOWER, BETWEEN, AT_UPPER = -1, 0, 1
_NEAR_MARGIN = 1e-8  # of the largest multiplier: how far from zero the others begin
_RAY_MARGIN = 1e4  # the same, far out on Lemke's ray
_ALONG_RAY = 2.0  # any multiple above 1 of the step that reaches Lemke and Howson's ray


class Start(NamedTuple):
    """Complementary values and multipliers, which need not satisfy the equations."""

    sides: np.ndarray  # AT_LOWER, BETWEEN or AT_UPPER, for each value
    values: Vector
    multipliers: Vector
    is_regular: bool = False  # whether its basis is known to be nonsingular


def start_at(kkt: KKT, w: Vector, *, on_ray: bool) -> Start:
    """Start beside ``w``, or on Lemke's ray, where each value that has a bound is held at it."""
    lower, upper = kkt.bounds
    is_variable = np.arange(kkt.size) < kkt.n
    Q = kkt.K @ w + kkt.p
    values = np.clip(np.where(is_variable, w, Q), lower, upper)
    multipliers = np.where(is_variable, Q, w)

    # A row is active if it has a multiplier. Otherwise the value tells.
    by_value = is_variable | (multipliers == 0)
    at_lower = np.where(by_value, values == lower, multipliers > 0)
    at_upper = np.where(by_value, values == upper, multipliers < 0)
    at_lower = np.isfinite(lower) & (at_lower | on_ray | (lower == upper))
    at_upper = np.isfinite(upper) & (at_upper | on_ray)
    sides = np.where(at_lower, AT_LOWER, np.where(at_upper, AT_UPPER, BETWEEN))
    values = np.where(at_lower, lower, np.where(at_upper, upper, values))

    # Multipliers get the right sign, and begin clear of zero by random amounts, so ties are rare.
    noise = np.random.default_rng(0).uniform(0.5, 1.5, kkt.size)
    margin = (_RAY_MARGIN if on_ray else _NEAR_MARGIN) * (largest(multipliers) or 1.0)
    least = margin * is_variable + _NEAR_MARGIN * largest(w)
    has_right_sign = sides * multipliers < 0
    sizes = np.abs(multipliers) * np.where(has_right_sign, 1.0, noise)
    signed = -sides * np.maximum(sizes, noise * least)
    return Start(sides, values, np.where(lower == upper, multipliers, signed))


def lemke_howson_start(kkt: KKT) -> Start | None:
    """Find the ray from which Lemke and Howson start, if the problem has one.

    It is for an LCP whose matrix is nonnegative, as a bimatrix game's is. Raising one variable
    ``k``, and then the variable ``j`` whose row that satisfies last, makes every row feasible. Only
    pair ``k`` is then not complementary, so the covering vector is a multiple of ``e_k``.
    """
    if kkt.size > kkt.n or not (np.isfinite(kkt.lower).all() and np.isinf(kkt.upper).all()):
        return None
    M = sp.csc_array(kkt.K.to_sparse())
    x = kkt.lower.copy()
    F = M @ x + kkt.p
    if (M.data < 0).any():
        return None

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

    sides = np.full(kkt.size, AT_LOWER)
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
