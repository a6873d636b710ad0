"""The prediction and the correction of ``lqp`` on one block, for each structure of the block.

With ``K = AᵀHA``, the predictor ``t > 0`` on an orthant solves
``f(t) + K (t - x) - Aᵀu + R [(t - x) + μ (x - x²/t)] = 0``, and ``G = K + (1 + μ) R``.
"""

import math
from abc import ABC, abstractmethod

import numpy as np
from fastvi_kernels import corrections, lqp, metrics, norms, vectors
from fastvi_kernels.compiler.states import State, jitable
from fastvi_kernels.projections import project_box
from fastvi_kernels.scalars import Entries, Vector

from .._linalg.assembly import add
from .._linalg.matrices import Diagonal, Matrix
from .._linalg.spectral import spectral
from .._problem.evaluators import AffineEvaluator, Evaluator, Tally
from .._problem.model import Model, Point
from .adm import ADM, Adm
from .inexact import ForwardStep
from .inner_iteration import InnerIteration
from .splitting import fixed_subproblem
from .subproblems import Piece, Subproblem, least_share
from .tuning import Tuning
from .two_block import Side

_INSIDE = 0.01  # how far in a start on the boundary moves, relative to its other entries or to 1
_SINGULAR = 1e-12  # of the trace


class LqpBlock(State, ABC):
    side: Side
    f: Evaluator
    mu: float
    lower: Entries
    upper: Entries
    _floor: Entries
    least_share: float  # of the Lipschitz constant, for a default R
    is_inexact: bool

    def __init__(self, side: Side, f: Evaluator, mu: float) -> None:
        self.side = side
        self.f = f
        self.mu = mu
        self.lower = side.domain.lower
        self.upper = side.domain.upper
        self._floor = self.lower + lqp.FLOOR
        self.least_share = least_share(f)
        self.is_inexact = False

    @abstractmethod
    @jitable
    def tune(self, penalty: float, curvature: float, r: float) -> None:
        """Take the scale of H, about ``‖K‖``, and the weight that serves unless R is given."""

    @abstractmethod
    @jitable
    def predict(self) -> float:
        """Return ``‖Δx‖²_R``."""

    @abstractmethod
    @jitable
    def penalised_step(self) -> float:
        """Return ``‖Δx‖²_K``."""

    @abstractmethod
    @jitable
    def correct(self, length: float, sigma: float) -> None:
        """Set ``x = (1 - σ) x + σ P_G[x - length G⁻¹d]``, with ``d = f(x̃) - Aᵀu``."""

    @abstractmethod
    @jitable
    def write_metric(self, G: Vector) -> None: ...

    @jitable
    def restore(self) -> None:
        project_box(self.side.x, self._floor, self.upper)

    def move_inside(self) -> None:
        x = self.side.x
        metrics.move_off_bounds(x, self.lower, self.upper, _INSIDE * (norms.largest(x) or 1.0))
        self.restore()


class Componentwise(LqpBlock):
    """``f`` and K are diagonal: one root an entry, and ``P_G`` is a clip."""

    _M: Entries  # the diagonal of M
    _offset: Entries
    _unit_K: Diagonal | None  # K over the scale of H, unless its norm stands for it
    _given_R: Diagonal | None
    _K: Vector
    _r: Vector
    _inverse_G: Vector

    def __init__(
        self, side: Side, f: AffineEvaluator, K: Diagonal | None, R: Diagonal | None, mu: float
    ) -> None:
        super().__init__(side, f, mu)
        assert isinstance(f.M, Diagonal)
        self._M = f.M.entries
        self._offset = f.q
        self._unit_K = K
        self._given_R = R
        self._K, self._r, self._inverse_G = np.empty((3, side.size))

    @jitable
    def tune(self, penalty: float, curvature: float, r: float) -> None:
        if self._unit_K is None:
            metrics.assign(self._K, curvature)
        else:
            metrics.set_diagonal(self._K, penalty, self._unit_K.entries, 0.0)
        metrics.assign(self._r, r if self._given_R is None else self._given_R.entries)
        metrics.set_inverse(self._inverse_G, self._K, 1.0 + self.mu, self._r)

    @jitable
    def predict(self) -> float:
        x, t, ATu = self.side.x, self.side.new_x, self.side.ATu
        M, offset, lower, upper = self._M, self._offset, self.lower, self.upper
        self.f.tally.evaluations += 1
        return float(
            lqp.lqp_root(t, x, M, offset, self._K, x, 1.0, ATu, self._r, self.mu, lower, upper)
        )

    @jitable
    def penalised_step(self) -> float:
        return float(norms.squared_distance(self.side.x, self._K, self.side.new_x))

    @jitable
    def correct(self, length: float, sigma: float) -> None:
        x, t, ATu = self.side.x, self.side.new_x, self.side.ATu
        M, offset, lower, upper = self._M, self._offset, self.lower, self.upper
        lqp.lqp_correct(x, M, t, offset, 1.0, ATu, self._inverse_G, length, sigma, lower, upper)

    @jitable
    def write_metric(self, G: Vector) -> None:
        metrics.set_diagonal(G, 1.0 + self.mu, self._r, self._K)


class Matrixwise(Componentwise):
    """On the PSD cone, with scalar data: the same root, taken of matrices."""

    def predict(self) -> float:
        side, K, r, mu = self.side, self._K[0], self._r[0], self.mu
        self.f.tally.evaluations += 1
        shape = (math.isqrt(side.size),) * 2
        X = side.x.reshape(shape)
        a = self._M + K + r
        p = (self._offset - side.ATu - (K + r * (1.0 - mu)) * side.x).reshape(shape)
        p = (p + p.T) / 2
        root = spectral(p @ p + (4.0 * a * r * mu) * (X @ X), lambda v: np.sqrt(np.maximum(v, 0.0)))
        side.new_x[:] = (root - p).reshape(-1) / (2.0 * a)
        return float(norms.squared_distance(side.x, r, side.new_x))

    def correct(self, length: float, sigma: float) -> None:
        side = self.side
        target = side.x - length * self._inverse_G[0] * (self.f(side.new_x) - side.ATu)
        side.domain.project(target)
        corrections.move_towards(side.x, target, sigma)

    def restore(self) -> None:
        self.side.domain.project(self.side.x)

    def move_inside(self) -> None:
        n = math.isqrt(self.side.size)
        X = self.side.x.reshape(n, n)
        if np.linalg.eigvalsh(X)[0] <= _SINGULAR * np.trace(X):
            X[np.diag_indices(n)] += _INSIDE * (norms.largest(self.side.x) or 1.0)


class _ForwardRoot(ForwardStep):
    K_norm: float
    r: float
    mu: float

    @jitable
    def _step(self, c: Entries, v: Vector) -> None:
        x, t, lower, upper = self.x, self.new_x, self.domain.lower, self.domain.upper
        lqp.lqp_root(t, x, 0.0, self._at_x, self.K_norm, x, c, v, self.r, self.mu, lower, upper)

    @jitable
    def correct(self, length: float) -> None:
        """The direction of ``lqp`` has ``f(x̃)`` in it, and so the error too."""


class Inexact(LqpBlock):
    """The root with ``f(x)`` in place of ``f(t)``, and ``‖K‖`` in place of K."""

    step: _ForwardRoot

    def __init__(self, side: Side, f: Evaluator, mu: float) -> None:
        super().__init__(side, f, mu)
        self.is_inexact = True
        self.step = _ForwardRoot(side.piece(f))
        self.step.mu = mu

    @jitable
    def tune(self, penalty: float, curvature: float, r: float) -> None:
        self.step.K_norm = curvature
        self.step.r = r
        self.step.weight = curvature + (1.0 + self.mu) * r

    @jitable
    def predict(self) -> float:
        return self.step.r / self.step.weight * self.step.solve(1.0, self.side.ATu)

    @jitable
    def penalised_step(self) -> float:
        return float(norms.squared_distance(self.side.x, self.step.K_norm, self.side.new_x))

    @jitable
    def correct(self, length: float, sigma: float) -> None:
        x, ATu, lower, upper = self.side.x, self.side.ATu, self.lower, self.upper
        value, inverse_G = self.step.value, 1.0 / self.step.weight
        lqp.lqp_correct(x, 1.0, value, 0.0, 1.0, ATu, inverse_G, length, sigma, lower, upper)

    @jitable
    def write_metric(self, G: Vector) -> None:
        metrics.assign(G, self.step.weight)


class _RootSteps(Adm):
    """``adm`` whose projection is the root, so the LQP term is never linearised."""

    outer_x: Vector
    r: Entries
    mu: float

    @jitable
    def _forward_backward(self, beta: float) -> None:
        t, x, Fx, lower, upper = self.new_x, self.x, self._Fx, self.domain.lower, self.domain.upper
        lqp.lqp_root(t, self.outer_x, 0.0, Fx, 1 / beta, x, 0.0, Fx, self.r, self.mu, lower, upper)


class _RootIteration(InnerIteration):
    def __init__(self, piece: Piece, K: Matrix, r: Entries, mu: float) -> None:
        self._term = r, mu
        super().__init__(piece, K, float(np.min(r)))

    def _inner_method(self, model: Model, start: Point, tuning: Tuning) -> Adm:
        inner = _RootSteps(model, start, ADM(), tuning)
        inner.outer_x = self.x
        inner.r, inner.mu = self._term
        return inner


class Coupled(LqpBlock):
    """Any other block on a box: the root is the inner step of an iteration."""

    _root: Subproblem
    _projection: Subproblem  # in the norm of G
    _r: Entries
    _minus_d: Vector

    def __init__(self, side: Side, f: Evaluator, K: Matrix, r: Entries, mu: float) -> None:
        super().__init__(side, f, mu)
        self._r = r
        self._minus_d = np.empty(side.size)
        self._root = _RootIteration(side.piece(f), K, r, mu)
        self._root.tune(1.0, 0.0)
        G = add(K, Diagonal((1.0 + mu) * r, side.size))
        zero = AffineEvaluator(Diagonal(0.0, side.size), 0.0, Tally())
        piece = Piece(zero, side.domain, side.x, side.x.copy())
        self._projection = fixed_subproblem(piece, G, float(np.min(r)))

    @jitable
    def tune(self, penalty: float, curvature: float, r: float) -> None:
        """Only given settings lead here, and their parameters never change."""

    @jitable
    def predict(self) -> float:
        if math.isnan(self._root.solve(1.0, self.side.ATu)):
            return math.nan
        return float(norms.squared_distance(self.side.x, self._r, self.side.new_x))

    @jitable
    def penalised_step(self) -> float:
        return self._root.squared_step()

    @jitable
    def correct(self, length: float, sigma: float) -> None:
        side = self.side
        self.f.evaluate(self._minus_d, side.new_x)
        vectors.weighted_sum(self._minus_d, 1.0, side.ATu, -1.0, self._minus_d)
        self._projection.solve(length, self._minus_d)
        corrections.move_towards(side.x, self._projection.new_x, sigma)
        self.restore()

    @jitable
    def write_metric(self, G: Vector) -> None:
        self._projection.write_metric(G)


def lqp_block(
    side: Side,
    f: Evaluator,
    K: Matrix | None,
    R: Diagonal | None,
    mu: float,
    penalty: float,
    r: float,
) -> LqpBlock:
    """K is ``AᵀHA`` over the ``penalty``, or None for its norm. ``r`` serves unless R is given."""
    is_K_diagonal = K is None or isinstance(K, Diagonal)
    if isinstance(f, AffineEvaluator) and isinstance(f.M, Diagonal) and is_K_diagonal:
        assert K is None or isinstance(K, Diagonal)
        if side.domain.is_box:
            return Componentwise(side, f, K, R, mu)
        if all(np.ndim(matrix.entries) == 0 for matrix in (f.M, K, R) if matrix):
            return Matrixwise(side, f, K, R, mu)
    if not side.domain.is_box:
        raise ValueError("lqp on a PSDCone needs H, R and S to be multiples of the identity")
    assert K
    return Coupled(side, f, add(Diagonal(0.0, side.size), K, penalty), R.entries if R else r, mu)
