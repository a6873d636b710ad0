"""The strongly monotone subproblems of the splitting methods.

Each finds the ``t`` in its domain that solves the VI of ``f(t) + N (t - x) - c pull``. How is
settled once: in closed form, by a stored factorisation, or by an inner iteration. The module
``inexact`` has the cheaper way that default settings take in place of the last.
"""

from abc import ABC, abstractmethod

import numpy as np
from fastvi_kernels import norms, predictions, vectors
from fastvi_kernels.scalars import Entries, Vector

from .._linalg.assembly import add
from .._linalg.entries import compact
from .._linalg.factorisation import System, plan
from .._linalg.matrices import Diagonal, Matrix, Sparse, norm
from .._problem.evaluators import AffineEvaluator, Evaluator
from .._problem.layout import Layout
from .._problem.model import Model
from .adm import ADM, Adm
from .base import Tuning

_FACTOR_BUDGET = 2000  # products with the matrix that one factorisation may cost
_ACCURACY = 1e-4  # of an inner solve, relative to the outer step, so it tightens as that shrinks
_MOST_INNER = 500


def squared_norm(N: Matrix, x: Vector, y: Vector) -> float:
    """``‖x - y‖²_N``."""
    if isinstance(N, Diagonal):
        return float(norms.squared_distance(x, N.entries, y))
    difference = x - y
    return float(norms.inner(difference, 1.0, N @ difference))


def is_diagonal(f: Evaluator) -> bool:
    return isinstance(f, AffineEvaluator) and isinstance(f.M, Diagonal)


class Subproblem(ABC):
    @abstractmethod
    def solve(self, out: Vector, x: Vector, c: Entries, pull: Vector) -> float:
        """Write ``t`` over ``out``, which holds the last one, and return ``‖x - t‖²_N``."""


class ClosedForm(Subproblem):
    def __init__(self, f: AffineEvaluator, N: Diagonal, total: Entries, domain: Layout) -> None:
        self._f, self._N, self._inverse, self._domain = f, N.entries, 1.0 / total, domain
        self._is_box = domain.is_box

    def solve(self, out: Vector, x: Vector, c: Entries, pull: Vector) -> float:
        f, N, domain = self._f, self._N, self._domain
        f.tally.evaluations += 1
        moved: float = predictions.resolvent(
            out, x, c, pull, N, f.q, self._inverse, domain.lower, domain.upper
        )
        if self._is_box:
            return moved
        domain.project_sets(out)
        return float(norms.squared_distance(x, N, out))


class Factored(Subproblem):
    def __init__(self, f: AffineEvaluator, N: Matrix, system: System) -> None:
        self._f, self._N, self._system = f, N, system
        # The shift only matters where R = 0 leaves the matrix singular.
        system.factor(np.full(f.size, 1e-13 * N.largest()), np.ones(f.size, bool))

    def solve(self, out: Vector, x: Vector, c: Entries, pull: Vector) -> float:
        np.add(x, self._system.solve(c * pull - self._f(x)), out=out)
        return squared_norm(self._N, x, out)


class Shifted(Evaluator):
    """``t -> f(t) + N (t - x) - c pull``."""

    def __init__(self, f: Evaluator, N: Matrix) -> None:
        self._f, self._N, self.size, self.tally = f, N, f.size, f.tally
        self.x, self._offset, self._difference, self._image = np.zeros((4, f.size))

    def move(self, x: Vector, c: Entries, pull: Vector) -> None:
        self.x = x
        vectors.affine(self._offset, c, pull, 0.0)

    def evaluate(self, out: Vector, x: Vector) -> None:
        self._f.evaluate(out, x)
        np.subtract(x, self.x, out=self._difference)
        vectors.add_shift(out, *self._N.term(self._difference, self._image), self._offset)


class Iterative(Subproblem):
    """``adm`` without rows, started from the last solution."""

    def __init__(self, f: Evaluator, N: Matrix, domain: Layout, modulus: float) -> None:
        self._N, self._shifted = N, Shifted(f, N)
        empty, size = np.empty(0), f.size
        model = Model(self._shifted, domain, Sparse.zeros(0, size), empty, empty, (size,))
        top = N.norm(5)
        self._modulus = modulus or 1e-3 * top
        self._inner = self._inner_method(model, Tuning(2.0 * (top + modulus), 1.0, 1.0))

    def _inner_method(self, model: Model, tuning: Tuning) -> Adm:
        return Adm(model, (np.zeros(model.n), np.empty(0)), ADM(), tuning)

    def solve(self, out: Vector, x: Vector, c: Entries, pull: Vector) -> float:
        inner = self._inner
        self._shifted.move(x, c, pull)
        inner.x[:] = out
        inner.restore()
        inner.new_x[:] = inner.x
        rounding = 4e-16 * norm(x)
        for _ in range(_MOST_INNER):
            inner.predict()
            moved = norms.squared_distance(x, 1.0, inner.new_x) ** 0.5
            accurate = inner.error <= _ACCURACY * self._modulus * moved
            if accurate or inner.gap * inner.step_size.beta <= rounding:
                break
            inner.correct(inner.gamma * inner.length)
        out[:] = inner.new_x
        return squared_norm(self._N, x, out)


def subproblem(f: Evaluator, N: Matrix, domain: Layout, modulus: float) -> Subproblem:
    """``modulus`` is about the least eigenvalue of ``N``, or 0 if that is unknown."""
    if isinstance(f, AffineEvaluator):
        if isinstance(f.M, Diagonal) and isinstance(N, Diagonal):
            total = compact(f.M.entries + N.entries)
            if np.all(total > 0.0) and domain.is_uniform(total):
                return ClosedForm(f, N, total, domain)
        elif domain.is_free and (system := _factorisation(add(f.M, N))):
            return Factored(f, N, system)
    return Iterative(f, N, domain, modulus)


def is_direct(f: Evaluator, domain: Layout, K: Matrix) -> bool:
    """Whether ``subproblem`` needs no iteration where N is K plus a multiple of the identity."""
    if not isinstance(f, AffineEvaluator):
        return False
    if isinstance(f.M, Diagonal) and isinstance(K, Diagonal):
        return domain.is_uniform(compact(f.M.entries + K.entries))
    return domain.is_free and _factorisation(add(f.M, K)) is not None


def _factorisation(K: Matrix) -> System | None:
    return plan(K, _FACTOR_BUDGET * K.work)


def least_weight(f: Evaluator, slope: float) -> float:
    """The smallest default proximal weight. An inner iteration needs one of the order of ``f``."""
    return (0.02 if is_diagonal(f) else 0.25) * slope
