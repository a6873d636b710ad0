"""A subproblem solved by ``adm`` without rows, started from its last solution."""

import math

import numpy as np
from fastvi_kernels import corrections, metrics, norms, vectors
from fastvi_kernels.compiler.states import jitable
from fastvi_kernels.scalars import Entries, Vector

from .._linalg.matrices import Matrix, Sparse
from .._problem.evaluators import Evaluator
from .._problem.model import Model, Point
from .adm import ADM, Adm
from .subproblems import Piece, Subproblem
from .tuning import Tuning

_MOST_STEPS = 500
_ACCURACY = 1e-4  # of an inner solve, relative to the outer step, so it tightens as that shrinks
_ROUNDING = 4e-16  # of x
_ASSUMED_MODULUS = 1e-3  # of ‖N‖, where its least eigenvalue is unknown
_POWER_ROUNDS = 5


class _Shifted(Evaluator):
    """``t -> f(t) + N (t - x) - c v``."""

    _subproblem: Subproblem
    offset: Vector  # c v
    _step: Vector
    _image: Vector

    def __init__(self, subproblem: Subproblem) -> None:
        self._subproblem = subproblem
        self.size = subproblem.f.size
        self.tally = subproblem.f.tally
        self.offset, self._step, self._image = np.zeros((3, self.size))

    @jitable
    def evaluate(self, out: Vector, x: Vector) -> None:
        problem = self._subproblem
        problem.f.evaluate(out, x)
        vectors.weighted_sum(self._step, 1.0, x, -1.0, problem.x)
        vectors.add_shift(out, problem.weight, self._step, self.offset)
        if problem.K is not None:
            problem.K.apply(self._image, self._step)
            corrections.accumulate(out, problem.penalty, self._image)


class InnerIteration(Subproblem):
    """``least`` is about the least eigenvalue of K, or 0 if that is unknown."""

    _shifted: _Shifted
    _inner: Adm
    _K_norm: float
    _least: float
    _modulus: float  # of strong monotonicity

    def __init__(self, piece: Piece, K: Matrix | None, least: float) -> None:
        super().__init__(piece, K)
        self._K_norm = K.norm(_POWER_ROUNDS) if K else 0.0
        self._least = self._modulus = least
        self._shifted = _Shifted(self)
        size, none = len(piece.x), np.empty(0)
        model = Model(self._shifted, piece.domain, Sparse.zeros(0, size), none, none, (size,))
        self._inner = self._inner_method(model, (np.zeros(size), none), Tuning(1.0, 1.0, 1.0))

    def _inner_method(self, model: Model, start: Point, tuning: Tuning) -> Adm:
        return Adm(model, start, ADM(), tuning)

    @jitable
    def _prepare(self) -> None:
        top = self.penalty * self._K_norm + self.weight
        modulus = self._least + self.weight
        self._modulus = modulus or _ASSUMED_MODULUS * top
        self._inner.tuning.lipschitz = 2.0 * (top + modulus)
        self._inner.tuning.step = 0.0
        self._inner.configure()

    @jitable
    def solve(self, c: Entries, v: Vector) -> float:
        """The result is NaN if the inner method breaks down."""
        inner = self._inner
        vectors.affine(self._shifted.offset, c, v, 0.0)
        metrics.assign(inner.x, self.new_x)
        inner.restore()
        metrics.assign(inner.new_x, inner.x)
        rounding = _ROUNDING * math.sqrt(norms.inner(self.x, 1.0, self.x))
        for _ in range(_MOST_STEPS):
            if not inner.predict():
                return math.nan
            error = math.sqrt(inner.direction_squared) / inner.beta
            outer_step = math.sqrt(norms.squared_distance(self.x, 1.0, inner.new_x))
            is_accurate = error <= _ACCURACY * self._modulus * outer_step
            if is_accurate or inner.step_norm * inner.beta <= rounding:
                break
            inner.correct(inner.gamma * inner.length)
        metrics.assign(self.new_x, inner.new_x)
        return self.squared_step()
