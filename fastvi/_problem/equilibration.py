"""Weights that even out ``[[M, -Aᵀ], [A, 0]]``, by a change of units that keeps F monotone."""

from typing import NamedTuple

import numpy as np
from fastvi_kernels import norms
from fastvi_kernels.linalg.scaling import dense_sizes, sparse_sizes
from fastvi_kernels.scalars import Vector

from .._linalg.matrices import Dense, Diagonal, Implicit, Matrix, Sparse
from .evaluators import AffineEvaluator
from .layout import Layout
from .model import Model
from .probes import Probe

_MOST_PASSES, _GEOMETRIC_PASSES = 10, 20
_EVEN_ENOUGH = 3.0  # the ratio of the largest row to the smallest at which passes stop
_PROBING_ERROR = 10.0  # the ratio that chance alone gives to rows that are estimated from products
_MARGIN = 100.0  # steps between a differenced point and the bounds, where F may be singular
_MOST_STRETCH = 1e8  # of one variable's unit against the typical one
_MOST_FORCE = 300.0  # times the size of x, both equilibrated


class Weights(NamedTuple):
    """``c d M d`` and ``e A d`` have rows of like size. ``slope`` is the ∞-norm of ``d M d``."""

    d: Vector
    e: Vector
    c: float
    slope: float


def _stand_in(model: Model, x: Vector) -> Matrix:
    """An explicit matrix with about the sizes of F's Jacobian."""
    F, n = model.F, model.n
    sizes = F.diagonal(x)
    if sizes is None:
        jacobian = F.jacobian(x)
        if jacobian is not None and jacobian.explicit and isinstance(F, AffineEvaluator):
            return jacobian
        sizes = _probed_diagonal(jacobian or _differences(model, x))
        if not isinstance(F, AffineEvaluator):
            sizes = _without_flat_spots(sizes)
    return Diagonal(np.where(np.isfinite(sizes), np.abs(sizes), 0.0), n)


def _differences(model: Model, x: Vector) -> Matrix:
    """Directional differences of F, from a point a little inside the domain."""
    lower, upper = model.domain.bounding_box()
    reach = 1e-6 if model.F.noise is None else 1e-3
    step = np.minimum(
        reach * np.maximum(np.abs(x), 1e-3 * (norms.largest(x) or 1.0)), upper - lower
    )
    probe = Probe(model.F, model.domain, x, _MARGIN * step, both_ways=True)

    def product(z: Vector) -> Vector:
        length = step.max(initial=0.0) / (norms.largest(z) or 1.0) or 1.0
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(probe.product(z, length), posinf=0.0, neginf=0.0)

    return Implicit((model.n, model.n), product, product)


def _probed_diagonal(M: Matrix) -> Vector:
    """The ``s`` for which the rows of ``M / sqrt(s sᵀ)`` are of like size, without using ``Mᵀ``."""
    d = np.ones(M.shape[0])
    for _ in range(4):
        sizes = M.scaled(d, d).row_sizes()
        if not sizes.any():
            return sizes
        d /= np.sqrt(sizes := np.where(sizes > 0.0, sizes, sizes.max()))
        if sizes.max() <= _PROBING_ERROR * sizes.min():
            break
    return 1.0 / d**2


def _without_flat_spots(sizes: Vector) -> Vector:
    """Slopes at one point say little of a curved F, so only wide differences are believed."""
    positive = sizes[sizes > 0.0]
    if not len(positive):
        return sizes
    typical = float(np.median(positive))
    ratio = np.where(sizes > 0.0, sizes / typical, 1.0)
    return typical * ratio / np.clip(ratio, 0.25, 4.0)


def _merge_sizes(
    matrix: Matrix, rows: Vector, columns: Vector, left: Vector, right: Vector, sums: bool
) -> None:
    if isinstance(matrix, Sparse):
        arrays = matrix.indptr, matrix.indices, matrix.data
        sparse_sizes(rows, columns, *arrays, left, right, sums)
        return
    if isinstance(matrix, Dense):
        if matrix.array.flags.c_contiguous:
            dense_sizes(rows, columns, matrix.array, left, right, sums)
        else:
            dense_sizes(columns, rows, matrix.array.T, right, left, sums)
        return
    merge = np.add if sums else np.maximum
    if isinstance(matrix, Diagonal):
        by_row = by_column = np.abs(left * matrix.entries * right)
    else:
        scaled = matrix.scaled(left, right)
        by_row, by_column = scaled.row_sizes(), scaled.T.row_sizes()
    merge(rows, by_row, out=rows)
    merge(columns, by_column, out=columns)


def _geometric_units(A: Sparse, domain: Layout) -> Vector:
    """Curtis and Reid's: units that bring the logarithms of the entries closest to zero."""
    (m, n), lengths, units = A.shape, np.diff(A.indptr), np.zeros(A.shape[1])
    logs = np.log(np.abs(A.data))
    rows, heights = np.repeat(np.arange(m), lengths), np.bincount(A.indices, minlength=n)
    for _ in range(_GEOMETRIC_PASSES):
        means = np.bincount(rows, logs + units[A.indices], m) / np.maximum(lengths, 1)
        units = np.bincount(A.indices, means[rows] - logs, n) / np.maximum(heights, 1)
    return domain.level(np.exp(units))


def equilibrate(model: Model, x: Vector, *, geometric: bool = False) -> Weights:
    """Ruiz's passes in the maximum norm, then one in the 1-norm.

    One large entry satisfies a maximum, however small the others are. With ``geometric`` the
    passes begin from units in which all entries of A are close.
    """
    M, A, n, m = _stand_in(model, x), model.A, model.n, model.m
    units, even_M, even_A = np.ones(n), M, A
    if geometric:
        units = _geometric_units(A.compressed(), model.domain)
        even_M, even_A = M.scaled(units, units), A.scaled(np.ones(m), units)
    # Normalising first makes the outcome independent of the units of F and of each row.
    c = 1.0 / (even_M.largest() or norms.largest(units * model.F(x)) or 1.0)
    row_sizes = even_A.row_sizes()
    scales = np.concatenate([units, 1.0 / np.where(row_sizes > 0.0, row_sizes, 1.0)])
    d, e, level = scales[:n], scales[n:], model.domain.level

    def rebalance(sums: bool) -> bool:
        sizes = np.zeros(n + m)
        _merge_sizes(M, sizes[:n], sizes[:n], (c / 2 if sums else c) * d, d, sums)
        if m:
            _merge_sizes(A, sizes[n:], sizes[:n], e, d, sums)
        level(sizes)  # one factor a set keeps its shape
        sizes[sizes == 0.0] = 1.0
        np.divide(scales, np.sqrt(sizes), out=scales)
        return bool(sizes.max() <= _EVEN_ENOUGH * sizes.min())

    for _ in range(_MOST_PASSES):
        if rebalance(sums=False):
            break
    rebalance(sums=True)
    np.clip(d, None, _MOST_STRETCH * d.min(), out=d)
    rows = np.zeros(n)
    _merge_sizes(M, rows, np.zeros(n), d, d, sums=True)
    return Weights(d, e, c, norms.largest(rows))


def with_moderate_forces(model: Model, weights: Weights) -> Weights:
    """For an affine problem with rows, in which bounds may stop ``x`` long before curvature would.

    Slight curvature then makes the multipliers huge beside ``x``, and the interior method's
    regularisation, which treats both alike, swamps the rows near the end.
    """
    assert isinstance(model.F, AffineEvaluator)
    d, e, forces = weights.d, weights.e, weights.c * weights.d * model.F.q
    lower, upper = (side / d for side in model.domain.bounding_box())
    bounds = np.abs(np.concatenate([lower, upper, e * model.lb, e * model.ub]))
    bounds = bounds[(bounds > 0.0) & (bounds < np.inf)]
    if not len(bounds):
        return weights
    size = max(bounds.mean(), np.abs(np.clip(-forces, lower, upper)).mean())
    excess = float(np.abs(forces).mean() / (_MOST_FORCE * size))
    return weights._replace(c=weights.c / excess) if 1.0 < excess < np.inf else weights
