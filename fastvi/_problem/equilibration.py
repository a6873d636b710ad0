"""Weights that even out ``[[M, -Aᵀ], [A, 0]]``, by a change of units that keeps F monotone."""

from typing import NamedTuple

import numpy as np
from fastvi_kernels import norms
from fastvi_kernels.compiler.states import State, entry, jitable
from fastvi_kernels.linalg.scaling import divide_scales, force_and_length, limit_ratio
from fastvi_kernels.scalars import Vector

from .._linalg.entries import spread
from .._linalg.factored import Factored
from .._linalg.matrices import Diagonal, Implicit, Matrix, Sparse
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
        if isinstance(jacobian, Factored):
            sizes = jacobian.diagonal()
        else:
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


def _geometric_units(A: Sparse, domain: Layout) -> Vector:
    """Curtis and Reid's: units that bring the logarithms of the entries closest to zero."""
    (m, n), lengths, units = A.shape, np.diff(A.indptr), np.zeros(A.shape[1])
    logs = np.log(np.abs(A.data))
    rows, heights = np.repeat(np.arange(m), lengths), np.bincount(A.indices, minlength=n)
    for _ in range(_GEOMETRIC_PASSES):
        means = np.bincount(rows, logs + units[A.indices], m) / np.maximum(lengths, 1)
        units = np.bincount(A.indices, means[rows] - logs, n) / np.maximum(heights, 1)
    return domain.level(np.exp(units))


class _Ruiz(State):
    """Ruiz's passes in the maximum norm, then one in the 1-norm.

    One large entry satisfies a maximum, however small the others are.
    """

    M: Matrix
    A: Matrix
    domain: Layout
    keeps_shapes: bool  # by one factor for each set
    work: int

    def __init__(self, M: Matrix, A: Matrix, domain: Layout, *, keeps_shapes: bool) -> None:
        self.keeps_shapes = keeps_shapes
        self.M, self.A, self.domain = M, A, domain
        self.work = max(M.work, A.work)

    @entry
    def run(self, scales: Vector, sizes: Vector, c: float) -> float:
        """Improve the scales, ``(d, e)``, and return the slope. The sizes arrive as zeros."""
        n = self.domain.size
        d, e = scales[:n], scales[n:]
        unused = np.zeros(n)
        if len(e):
            self.A.merge_sizes(sizes[n:], unused, e, d, 1.0, False)
            divide_scales(e, sizes[n:], False)
        for _ in range(_MOST_PASSES):
            if self._rebalance(scales, sizes, c, False) <= _EVEN_ENOUGH:
                break
        self._rebalance(scales, sizes, c / 2, True)  # M counts by its rows and by its columns
        limit_ratio(d, _MOST_STRETCH)
        self.M.merge_sizes(sizes[:n], unused, d, d, 1.0, True)
        return float(norms.largest(sizes[:n]))

    @jitable
    def _rebalance(self, scales: Vector, sizes: Vector, c: float, sums: bool) -> float:
        """Take one pass, and return the ratio of the largest row to the smallest before it."""
        n = self.domain.size
        d, e = scales[:n], scales[n:]
        self.M.merge_sizes(sizes[:n], sizes[:n], d, d, c, sums)
        if len(e):
            self.A.merge_sizes(sizes[n:], sizes[:n], e, d, 1.0, sums)
        if self.keeps_shapes:
            self.domain.level(sizes)
        else:
            self.domain.level_units(sizes)
        return float(divide_scales(scales, sizes, True))


def equilibrate(model: Model, x: Vector, *, geometric: bool = False) -> Weights:
    """With ``geometric`` the passes begin from units in which all entries of A are close."""
    M, n = _stand_in(model, x), model.n
    scales = spread(1.0, n + model.m)
    d, e = scales[:n], scales[n:]
    even_M = M
    if geometric:
        d[:] = _geometric_units(model.A.compressed(), model.domain)
        even_M = M.scaled(d, d)
    # Normalising first makes the outcome independent of the units of F and of each row.
    c = 1.0 / (even_M.largest() or norms.largest(d * model.F(x)) or 1.0)
    # A diagonal M must stay constant on each set for its closed forms, and a probed one is rough.
    is_coupled = isinstance(model.F, AffineEvaluator) and not isinstance(model.F.M, Diagonal)
    ruiz = _Ruiz(M, model.A, model.domain, keeps_shapes=bool(model.m) or not is_coupled)
    slope = ruiz.run(scales, np.zeros(len(scales)), c)
    return Weights(d, e, c, slope)


def with_moderate_forces(model: Model, weights: Weights) -> Weights:
    """For an affine problem with rows, in which bounds may stop ``x`` long before curvature would.

    Slight curvature then makes the multipliers huge beside ``x``, and the interior method's
    regularisation, which treats both alike, swamps the rows near the end.
    """
    assert isinstance(model.F, AffineEvaluator)
    d, e, c, _ = weights
    domain = model.domain
    lower, upper = domain.lower, domain.upper
    if not domain.is_box:  # a box's own bounds need no copy
        lower, upper = domain.bounding_box()
    force, length = force_and_length(model.F.q, lower, upper, model.lb, model.ub, d, e, c)
    excess = force / (_MOST_FORCE * length) if length else 0.0
    return weights._replace(c=c / excess) if 1.0 < excess < np.inf else weights
