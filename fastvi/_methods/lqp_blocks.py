"""The prediction and the correction of ``lqp`` on one block, for each structure of the block.

With ``K = AᵀHA``, the predictor ``t > 0`` on an orthant solves
``f(t) + K (t - x) - c pull + R [(t - x) + μ (x - x²/t)] = 0``.
"""

import math
from abc import ABC, abstractmethod

import numpy as np
from fastvi_kernels import corrections, lqp, norms, vectors
from fastvi_kernels.projections import project_box
from fastvi_kernels.scalars import Entries, Vector

from .._linalg.assembly import add
from .._linalg.matrices import Diagonal, Matrix
from .._linalg.spectral import spectral
from .._problem.evaluators import AffineEvaluator, Evaluator, Tally
from .._problem.model import Model
from .adm import ADM, Adm
from .base import Tuning
from .inexact import ForwardStep
from .subproblems import Iterative, subproblem
from .two_block import Side

_INSIDE = 0.01  # how far in a start on the boundary moves, relative to its other entries or to 1


class LqpBlock(ABC):
    def __init__(self, side: Side, f: Evaluator, K: Matrix, r: Entries, mu: float) -> None:
        self.side, self.f, self.K, self.r, self.mu = side, f, K, r, mu
        self.G = add(K, Diagonal((1.0 + mu) * r, side.size))
        self._value = np.empty(side.size)
        self.bounds = side.domain.lower, side.domain.upper
        self._floored = side.domain.lower + lqp.FLOOR, side.domain.upper
        least = float(np.min(r, initial=np.inf))
        zero = AffineEvaluator(Diagonal(0.0, side.size), 0.0, Tally())
        self._project = subproblem(zero, self.G, side.domain, least).solve
        self._target = side.x.copy()

    @abstractmethod
    def predict(self, c: Entries, pull: Vector) -> float:
        """Returns ``‖Δx‖²_R``."""

    def correct(self, c: Entries, pull: Vector, length: float, sigma: float) -> None:
        """``x = (1 - σ) x + σ P_G[x - length G⁻¹d]``, with ``d = f(x̃) - c pull``."""
        side = self.side
        self.f.evaluate(self._value, side.new_x)
        vectors.weighted_sum(side.pull, c, pull, -1.0, self._value)
        self._project(self._target, side.x, length, side.pull)
        corrections.move_towards(side.x, self._target, sigma)
        self._keep_positive()

    def _keep_positive(self) -> None:
        project_box(self.side.x, *self._floored)

    def restore(self) -> None:
        self._keep_positive()

    def move_inside(self) -> None:
        x, (lower, upper) = self.side.x, self.bounds
        step = np.minimum(_INSIDE * (norms.largest(x) or 1.0), (upper - lower) / 2)
        x += step * (1.0 * (x <= lower) - ((x >= upper) & np.isinf(lower)))
        self._keep_positive()


class Componentwise(LqpBlock):
    """``f`` and ``K`` are diagonal: one root an entry, and ``P_G`` is a clip."""

    def __init__(self, side: Side, f: AffineEvaluator, K: Diagonal, r: Entries, mu: float) -> None:
        super().__init__(side, f, K, r, mu)
        assert isinstance(f.M, Diagonal)
        self._slope, self._offset, self._stiffness = f.M.entries, f.q, K.entries
        self._inverse_G = 1.0 / (K.entries + (1.0 + mu) * r)

    def predict(self, c: Entries, pull: Vector) -> float:
        side = self.side
        self.f.tally.evaluations += 1
        equation = self._slope, self._offset, self._stiffness, side.x, c, pull
        moved: float = lqp.lqp_root(side.new_x, side.x, *equation, self.r, self.mu, *self.bounds)
        return moved

    def correct(self, c: Entries, pull: Vector, length: float, sigma: float) -> None:
        side = self.side
        d = self._slope, side.new_x, self._offset, c, pull
        lqp.lqp_correct(side.x, *d, self._inverse_G, length, sigma, *self.bounds)


class Matrixwise(Componentwise):
    """On the PSD cone, with scalar data: the same root, taken of matrices."""

    def predict(self, c: Entries, pull: Vector) -> float:
        side, r, mu = self.side, self.r, self.mu
        self.f.tally.evaluations += 1
        shape = (math.isqrt(side.size),) * 2
        a = self._slope + self._stiffness + r
        p = (self._offset - c * pull - (self._stiffness + r * (1.0 - mu)) * side.x).reshape(shape)
        p, X = (p + p.T) / 2, side.x.reshape(shape)
        root = spectral(p @ p + (4.0 * a * r * mu) * (X @ X), lambda v: np.sqrt(np.maximum(v, 0.0)))
        side.new_x[:] = (root - p).reshape(-1) / (2.0 * a)
        return float(norms.squared_distance(side.x, r, side.new_x))

    correct = LqpBlock.correct  # the projection is no clip

    def _keep_positive(self) -> None:
        """A convex combination stays in the cone."""

    def restore(self) -> None:
        self.side.domain.project(self.side.x)

    def move_inside(self) -> None:
        n = math.isqrt(self.side.size)
        X = self.side.x.reshape(n, n)
        if np.linalg.eigvalsh(X)[0] <= 1e-12 * np.trace(X):
            X[np.diag_indices(n)] += _INSIDE * (norms.largest(self.side.x) or 1.0)


class _ForwardRoot(ForwardStep):
    def __init__(self, block: LqpBlock, stiffness: float, r: float) -> None:
        super().__init__(block.f, stiffness + (1.0 + block.mu) * r, block.side.domain)
        self._stiffness, self._term = stiffness, (r, block.mu, *block.bounds)

    def _step(self, out: Vector, x: Vector, c: Entries, pull: Vector) -> None:
        lqp.lqp_root(out, x, 0.0, self._at_x, self._stiffness, x, c, pull, *self._term)

    def correct(self, length: float) -> None:
        """The direction of ``lqp`` has ``f(x̃)`` in it, and so the error too."""

    def restore(self) -> None:
        """The block does."""


class Inexact(LqpBlock):
    """The root with ``f(x)`` in place of ``f(t)``."""

    def __init__(self, side: Side, f: Evaluator, stiffness: float, r: float, mu: float) -> None:
        super().__init__(side, f, Diagonal(stiffness, side.size), r, mu)
        self.step = _ForwardRoot(self, stiffness, r)
        self._share = r / self.step.weight

    def predict(self, c: Entries, pull: Vector) -> float:
        return self._share * self.step.solve(self.side.new_x, self.side.x, c, pull)

    def correct(self, c: Entries, pull: Vector, length: float, sigma: float) -> None:
        d = 1.0, self.step.value, 0.0, c, pull
        lqp.lqp_correct(self.side.x, *d, 1.0 / self.step.weight, length, sigma, *self.bounds)


class _RootSteps(Adm):
    """``adm`` whose projection is the root, so the LQP term is never linearised."""

    block: LqpBlock

    def _forward_backward(self, c: Entries, pull: Vector, beta: float) -> None:
        block, side = self.block, self.block.side
        equation = 0.0, self._Fx, 1.0 / beta, self.x, c, pull
        lqp.lqp_root(self.new_x, side.x, *equation, block.r, block.mu, *block.bounds)


class _RootIteration(Iterative):
    def __init__(self, block: LqpBlock) -> None:
        self._block = block
        super().__init__(block.f, block.K, block.side.domain, float(np.min(block.r)))

    def _inner_method(self, model: Model, tuning: Tuning) -> Adm:
        inner = _RootSteps(model, (np.zeros(model.n), np.empty(0)), ADM(), tuning)
        inner.block = self._block
        return inner


class Coupled(LqpBlock):
    """Any other block on a box: the root is the inner step of an iteration."""

    def __init__(self, side: Side, f: Evaluator, K: Matrix, r: Entries, mu: float) -> None:
        super().__init__(side, f, K, r, mu)
        self._iteration = _RootIteration(self)

    def predict(self, c: Entries, pull: Vector) -> float:
        side = self.side
        self._iteration.solve(side.new_x, side.x, c, pull)
        return float(norms.squared_distance(side.x, self.r, side.new_x))


def lqp_block(side: Side, f: Evaluator, K: Matrix, r: Entries, mu: float) -> LqpBlock:
    if isinstance(f, AffineEvaluator) and isinstance(f.M, Diagonal) and isinstance(K, Diagonal):
        if side.domain.is_box:
            return Componentwise(side, f, K, r, mu)
        if all(np.ndim(entries) == 0 for entries in (f.M.entries, K.entries, r)):
            return Matrixwise(side, f, K, r, mu)
    if not side.domain.is_box:
        raise ValueError("lqp on a PSDCone needs H, R and S to be multiples of the identity")
    return Coupled(side, f, K, r, mu)
