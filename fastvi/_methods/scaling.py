"""Equilibrates ``[[M, -Aᵀ], [A, 0]]`` by a change of units that keeps F monotone."""

from __future__ import annotations

import numpy as np
from fastvi_kernels import vectors
from fastvi_kernels.projections import project_box
from fastvi_kernels.scalars import Vector
from fastvi_kernels.scaling import sparse_sizes, unscale

from .._linalg.matrices import Dense, Diagonal, Implicit, Matrix, Sparse
from .._problem.evaluators import AffineEvaluator
from .._problem.layout import Family, Layout, membership
from .._problem.model import Model, Point

_MOST_PASSES = 10
_EVEN_ENOUGH = 3.0  # the ratio of the largest row to the smallest at which passes stop
_MOST_STRETCH = 1e8  # of one variable's unit against the typical one


class Scaling:
    """A model restated for a method, and the way there and back. This one changes nothing."""

    def __init__(self, model: Model) -> None:
        self.original = self.model = model

    def refresh(self, model: Model) -> None:
        """Take a model with the same matrices and new vectors."""
        self.original = self.model = model

    def inward(self, point: Point) -> Point:
        return point[0].copy(), point[1].copy()

    def outward(self, point: Point, *, clip: bool = True) -> Point:
        """With ``clip``, ``x`` lands inside the bounds."""
        x, domain = point[0].copy(), self.original.domain
        if clip:
            project_box(x, domain.lower, domain.upper)
        return x, point[1].copy()


class Equilibration(Scaling):
    """``x = d x̂``, ``F̂ = c d F``, ``Â = e A d`` and ``λ̂ = c λ / e``."""

    def __init__(self, model: Model, x: Vector) -> None:
        self.d, self.e, self.c = _equilibrate(model, x)
        self._A = model.A.scaled(self.e, self.d)
        self._M: Matrix | None = None
        self.refresh(model)

    def refresh(self, model: Model) -> None:
        F, left = model.F, self.c * self.d
        if isinstance(F, AffineEvaluator):
            self._M = self._M or F.M.scaled(left, self.d)
            F = AffineEvaluator(self._M, left * F.q, F.tally)
        else:
            F = F.scaled(left, self.d, model.domain)
        lb, ub, domain = self.e * model.lb, self.e * model.ub, model.domain.scaled(self.d)
        self.original, self.model = model, Model(F, domain, self._A, lb, ub, model.blocks)

    def inward(self, point: Point) -> Point:
        return point[0] / self.d, point[1] * (self.c / self.e)

    def outward(self, point: Point, *, clip: bool = True) -> Point:
        multipliers = point[1] * (self.e / self.c)
        if not clip:
            return point[0] * self.d, multipliers
        x, inner, outer = np.empty(len(self.d)), self.model.domain, self.original.domain
        unscale(x, point[0], self.d, inner.lower, inner.upper, outer.lower, outer.upper)
        return x, multipliers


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
    step = np.minimum(
        1e-6 * np.maximum(np.abs(x), 1e-3 * (vectors.largest(x) or 1.0)), upper - lower
    )
    room = np.minimum(100.0 * step, (upper - lower) / 2)
    center = np.clip(x, lower + room, upper - room)
    model.domain.project(center)
    base = model.F(center)

    def product(z: Vector) -> Vector:
        length = step.max(initial=0.0) / (vectors.largest(z) or 1.0) or 1.0
        moved = center + length * z
        model.domain.project(moved)
        with np.errstate(invalid="ignore"):
            return np.nan_to_num((model.F(moved) - base) / length, posinf=0.0, neginf=0.0)

    return Implicit((model.n, model.n), product, product)


def _probed_diagonal(M: Matrix) -> Vector:
    """The ``s`` for which the rows of ``M / sqrt(s sᵀ)`` are of like size, without using ``Mᵀ``."""
    d = np.ones(M.shape[0])
    for _ in range(4):
        sizes = M.scaled(d, d).row_sizes()
        if not sizes.any():
            return sizes
        d /= np.sqrt(np.where(sizes > 0.0, sizes, sizes.max()))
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
    merge = np.add if sums else np.maximum
    if isinstance(matrix, Diagonal):
        by_row = by_column = np.abs(left * matrix.entries * right)
    elif isinstance(matrix, Dense):
        entries = np.abs(matrix.scaled(left, right).to_dense())
        by_row, by_column = merge.reduce(entries, axis=1), merge.reduce(entries, axis=0)
    else:
        scaled = matrix.scaled(left, right)
        by_row, by_column = scaled.row_sizes(), scaled.T.row_sizes()
    merge(rows, by_row, out=rows)
    merge(columns, by_column, out=columns)


def _set_members(domain: Layout) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each group of sets: their members, each member's set, and where each set begins."""
    groups = []
    for firsts, ends in domain.segments():
        owners, members = membership(Family(firsts, ends, np.empty(0)))
        groups.append((members, owners, np.cumsum(ends - firsts) - (ends - firsts)))
    return groups


def _equilibrate(model: Model, x: Vector) -> tuple[Vector, Vector, float]:
    """Ruiz's passes in the maximum norm, then one in the 1-norm."""
    M, A, n, m = _stand_in(model, x), model.A, model.n, model.m
    # Normalising first makes the outcome independent of the units of F and of each row.
    c = 1.0 / (M.largest() or vectors.largest(model.F(x)) or 1.0)
    row_sizes = A.row_sizes()
    scales = np.concatenate([np.ones(n), 1.0 / np.where(row_sizes > 0.0, row_sizes, 1.0)])
    d, e, groups = scales[:n], scales[n:], _set_members(model.domain)

    def rebalance(sums: bool) -> bool:
        sizes = np.zeros(n + m)
        _merge_sizes(M, sizes[:n], sizes[:n], (c / 2 if sums else c) * d, d, sums)
        if m:
            _merge_sizes(A, sizes[n:], sizes[:n], e, d, sums)
        for members, owners, starts in groups:  # one factor a set keeps its shape
            sizes[members] = np.maximum.reduceat(sizes[members], starts)[owners]
        sizes[sizes == 0.0] = 1.0
        np.divide(scales, np.sqrt(sizes), out=scales)
        return bool(sizes.max() <= _EVEN_ENOUGH * sizes.min())

    for _ in range(_MOST_PASSES):
        if rebalance(sums=False):
            break
    rebalance(sums=True)
    np.clip(d, None, _MOST_STRETCH * d.min(), out=d)
    return d, e, c
