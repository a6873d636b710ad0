"""Equilibration of ``[[M, -Aᵀ], [A, 0]]``, by a change of units that keeps F monotone."""

from typing import NamedTuple

import numpy as np
from fastvi_kernels import norms
from fastvi_kernels.compiler.states import State, entry, jitable
from fastvi_kernels.linalg.scaling import divide_scales, limit_ratio, offset_and_length
from fastvi_kernels.scalars import Vector

from .._linalg.entries import spread
from .._linalg.factored import Factored
from .._linalg.matrices import Diagonal, Implicit, Matrix, Sparse
from .evaluators import AffineEvaluator
from .layout import Layout
from .model import Model
from .probes import Probe

_MOST_PASSES = 10  # of Ruiz's method
_GEOMETRIC_PASSES = 20  # of Curtis and Reid's
_EVEN_ENOUGH = 3.0  # the ratio of the largest row to the smallest at which Ruiz's passes stop
_MOST_STRETCH = 1e8  # the largest ratio of one variable's unit to the typical one
_MOST_OFFSET = 300.0  # the largest ratio of q to the size of x, with both equilibrated

# Where the Jacobian is known only by its products.
_MOST_PROBING_PASSES = 4
_PROBING_ERROR = 10.0  # the ratio that chance alone gives to rows that are estimated from products
_STEP = 1e-6  # of a difference, as a fraction of the variable
_NOISY_STEP = 1e-3  # the same, where F comes from differences itself
_LEAST_VARIABLE = 1e-3  # a variable counts as at least this fraction of the largest
_MARGIN = 100.0  # steps between a differenced point and the bounds, where F may be singular
_CHANCE_RATIO = 4.0  # derivatives of a nonlinear F within this factor of the median count as equal


class Weights(NamedTuple):
    """Scale factors with which ``c d M d`` and ``e A d`` have rows of similar size."""

    d: Vector  # of the variables
    e: Vector  # of the rows
    c: float  # of the operator
    operator_norm: float  # the ∞-norm of d M d


def _jacobian_sizes(model: Model, x: Vector) -> Matrix:
    """Return an explicit matrix whose entries have about the sizes of those of F's Jacobian."""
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
            sizes = _shrunk_to_median(sizes)
    return Diagonal(np.where(np.isfinite(sizes), np.abs(sizes), 0.0), n)


def _differences(model: Model, x: Vector) -> Matrix:
    """Return the Jacobian as an operator of differences, from a little inside the domain."""
    lower, upper = model.domain.bounding_box()
    share = _STEP if model.F.noise is None else _NOISY_STEP
    sizes = np.maximum(np.abs(x), _LEAST_VARIABLE * (norms.largest(x) or 1.0))
    step = np.minimum(share * sizes, upper - lower)
    probe = Probe(model.F, model.domain, x, _MARGIN * step, both_ways=True)

    def product(z: Vector) -> Vector:
        length = step.max(initial=0.0) / (norms.largest(z) or 1.0) or 1.0
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(probe.product(z, length), posinf=0.0, neginf=0.0)

    return Implicit((model.n, model.n), product, product)


def _probed_diagonal(M: Matrix) -> Vector:
    """Return an ``s`` for which ``M / sqrt(s sᵀ)`` has rows of similar size, without ``Mᵀ``."""
    d = np.ones(M.shape[0])
    for _ in range(_MOST_PROBING_PASSES):
        sizes = M.scaled(d, d).row_sizes()
        if not sizes.any():
            return sizes
        sizes = np.where(sizes > 0.0, sizes, sizes.max())
        d /= np.sqrt(sizes)
        if sizes.max() <= _PROBING_ERROR * sizes.min():
            break
    return 1.0 / d**2


def _shrunk_to_median(sizes: Vector) -> Vector:
    """Move the sizes towards their median, and replace zeros by it.

    Derivatives at one point say little of a nonlinear F, so only wide differences are believed.
    """
    positive = sizes[sizes > 0.0]
    if not len(positive):
        return sizes
    typical = float(np.median(positive))
    ratio = np.where(sizes > 0.0, sizes / typical, 1.0)
    return typical * ratio / np.clip(ratio, 1.0 / _CHANCE_RATIO, _CHANCE_RATIO)


def _geometric_units(A: Sparse, domain: Layout) -> Vector:
    """Return units that bring the logarithms of A's entries closest to zero (Curtis and Reid)."""
    m, n = A.shape
    lengths = np.diff(A.indptr)  # the number of entries in each row
    heights = np.bincount(A.indices, minlength=n)  # and in each column
    rows = np.repeat(np.arange(m), lengths)
    logs = np.log(np.abs(A.data))
    log_units = np.zeros(n)
    for _ in range(_GEOMETRIC_PASSES):
        means = np.bincount(rows, logs + log_units[A.indices], m) / np.maximum(lengths, 1)
        log_units = np.bincount(A.indices, means[rows] - logs, n) / np.maximum(heights, 1)
    return domain.level(np.exp(log_units))


class _Ruiz(State):
    """Ruiz's equilibration: passes in the maximum norm, and then one in the 1-norm.

    The last is needed since the maximum norm sees only a row's largest entry.
    """

    M: Matrix
    A: Matrix
    domain: Layout
    one_unit_per_set: bool  # if false, a cone's head may have a unit of its own
    work: int

    def __init__(self, M: Matrix, A: Matrix, domain: Layout, *, one_unit_per_set: bool) -> None:
        self.one_unit_per_set = one_unit_per_set
        self.M = M
        self.A = A
        self.domain = domain
        self.work = max(M.work, A.work)

    @entry
    def run(self, scales: Vector, sizes: Vector, c: float) -> float:
        """Improve ``scales``, which holds ``d`` and then ``e``. Return the ∞-norm of ``d M d``.

        ``sizes`` is workspace, and must arrive as zeros.
        """
        n = self.domain.size
        d = scales[:n]
        e = scales[n:]
        unused = np.zeros(n)
        if len(e):
            self.A.merge_sizes(sizes[n:], unused, e, d, 1.0, False)
            divide_scales(e, sizes[n:], False)
        for _ in range(_MOST_PASSES):
            if self._take_pass(scales, sizes, c, False) <= _EVEN_ENOUGH:
                break
        self._take_pass(scales, sizes, c / 2, True)  # M counts by its rows and by its columns
        limit_ratio(d, _MOST_STRETCH)
        self.M.merge_sizes(sizes[:n], unused, d, d, 1.0, True)
        return float(norms.largest(sizes[:n]))

    @jitable
    def _take_pass(self, scales: Vector, sizes: Vector, c: float, sums: bool) -> float:
        """Take one pass, and return the ratio of the largest row to the smallest before it."""
        n = self.domain.size
        d = scales[:n]
        e = scales[n:]
        self.M.merge_sizes(sizes[:n], sizes[:n], d, d, c, sums)
        if len(e):
            self.A.merge_sizes(sizes[n:], sizes[:n], e, d, 1.0, sums)
        if self.one_unit_per_set:
            self.domain.level(sizes)
        else:
            self.domain.level_units(sizes)
        return float(divide_scales(scales, sizes, True))


def equilibrate(model: Model, x: Vector, *, geometric: bool = False) -> Weights:
    """Return the weights that equilibrate a model, with a nonlinear F linearised at ``x``.

    With ``geometric``, the passes begin from units in which all the entries of A are close.
    """
    M = _jacobian_sizes(model, x)
    n = model.n
    scales = spread(1.0, n + model.m)
    d = scales[:n]
    e = scales[n:]
    scaled_M = M
    if geometric:
        d[:] = _geometric_units(model.A.compressed(), model.domain)
        scaled_M = M.scaled(d, d)
    # Normalising first makes the outcome independent of the units of F and of each row.
    c = 1.0 / (scaled_M.largest() or norms.largest(d * model.F(x)) or 1.0)
    # Closed-form subproblems need a diagonal M to stay constant on each set, and a probed M is
    # too rough to justify more than one unit in a set.
    is_coupled = isinstance(model.F, AffineEvaluator) and not isinstance(model.F.M, Diagonal)
    ruiz = _Ruiz(M, model.A, model.domain, one_unit_per_set=bool(model.m) or not is_coupled)
    operator_norm = ruiz.run(scales, np.zeros(len(scales)), c)
    return Weights(d, e, c, operator_norm)


def with_moderate_offset(model: Model, weights: Weights) -> Weights:
    """Lower the operator's weight ``c`` if the scaled q is far larger than the scaled x.

    This is for an affine problem with rows, in which bounds may stop ``x`` long before curvature
    would. Slight curvature then makes the multipliers huge beside ``x``, and the interior method's
    regularisation, which treats both alike, swamps the rows near the end.
    """
    assert isinstance(model.F, AffineEvaluator)
    d, e, c, _ = weights
    domain = model.domain
    lower = domain.lower
    upper = domain.upper
    if not domain.is_box:  # a box's own bounds need no copy
        lower, upper = domain.bounding_box()
    q_size, x_size = offset_and_length(model.F.q, lower, upper, model.lb, model.ub, d, e, c)
    excess = q_size / (_MOST_OFFSET * x_size) if x_size else 0.0
    return weights._replace(c=c / excess) if 1.0 < excess < np.inf else weights
