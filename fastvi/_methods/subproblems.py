"""The strongly monotone subproblems of the splitting methods, and those with a direct solution.

Each finds the ``t`` in its domain that solves the VI of ``f(t) + N (t - x) - c v``. The others get
an ``inner_iteration``, or by default the cheaper way of the module ``inexact``.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from fastvi_kernels import metrics, norms, predictions, vectors
from fastvi_kernels.compiler.states import State, jitable
from fastvi_kernels.scalars import Entries, Flags, Vector

from .._linalg.assembly import add
from .._linalg.factorisation import plan
from .._linalg.matrices import Diagonal, Matrix
from .._linalg.system import System
from .._problem.evaluators import AffineEvaluator, Evaluator
from .._problem.layout import Layout

_FACTOR_BUDGET = 2000  # products with the matrix that one factorisation may cost
_SHIFT = 1e-13  # of N; it only matters where R = 0 leaves the matrix singular
# The smallest default proximal weight, as a share of the Lipschitz constant. An inner iteration
# needs one of the order of f.
_LEAST_FOR_DIAGONAL, _LEAST_FOR_OTHERS = 0.02, 0.25


def is_diagonal(f: Evaluator) -> bool:
    return isinstance(f, AffineEvaluator) and isinstance(f.M, Diagonal)


def least_share(f: Evaluator) -> float:
    return _LEAST_FOR_DIAGONAL if is_diagonal(f) else _LEAST_FOR_OTHERS


class Piece(NamedTuple):
    """One block of a method: its operator, its set, and its views of ``x`` and of the predictor."""

    f: Evaluator
    domain: Layout
    x: Vector
    new_x: Vector


class Subproblem(State, ABC):
    """``N = penalty K + weight I``, where the method tunes the two numbers."""

    f: Evaluator
    domain: Layout
    x: Vector
    new_x: Vector
    K: Matrix | None
    _K_sizes: Entries  # of its rows, which are its entries if it is diagonal
    penalty: float
    weight: float
    least_share: float
    is_inexact: bool

    def __init__(self, piece: Piece, K: Matrix | None = None) -> None:
        self.f, self.domain, self.x, self.new_x = piece
        self.K = K
        self._K_sizes = 0.0
        if K:
            self._K_sizes = K.entries if isinstance(K, Diagonal) else K.row_sizes()
        self.penalty = self.weight = 0.0
        self.least_share = least_share(piece.f)
        self.is_inexact = False

    @abstractmethod
    @jitable
    def solve(self, c: Entries, v: Vector) -> float:
        """Write ``t`` over ``new_x``, which holds the last one, and return ``‖x - t‖²_N``."""

    @jitable
    def tune(self, penalty: float, weight: float) -> None:
        self.penalty = penalty
        self.weight = weight
        self._prepare()

    @jitable
    def _prepare(self) -> None:
        """Redo whatever depends on N."""

    @jitable
    def write_metric(self, G: Vector) -> None:
        """Write about the diagonal of N."""
        metrics.set_diagonal(G, self.penalty, self._K_sizes, self.weight)

    @jitable
    def squared_step(self) -> float:
        """Return ``‖x - t‖²_N``."""
        total = norms.squared_distance(self.x, self.weight, self.new_x)
        if self.K is not None:
            step, image = np.empty(len(self.x)), np.empty(len(self.x))
            vectors.weighted_sum(step, 1.0, self.x, -1.0, self.new_x)
            self.K.apply(image, step)
            total += norms.inner(step, self.penalty, image)
        return float(total)

    def matrix(self) -> Matrix:
        """Return N."""
        proximal = Diagonal(self.weight, len(self.x))
        return add(proximal, self.K, self.penalty) if self.K else proximal


class ClosedForm(Subproblem):
    """``f`` and N are diagonal, and constant on each set that is not a box."""

    _M_entries: Entries  # the diagonal of M
    _offset: Entries
    _N: Vector
    _inverse: Vector  # of M + N

    def __init__(
        self, piece: Piece, K: Diagonal | None, diagonal: Entries, offset: Entries
    ) -> None:
        super().__init__(piece, K)
        self._M_entries = diagonal
        self._offset = offset
        self._N, self._inverse = np.empty((2, len(piece.x)))

    @jitable
    def _prepare(self) -> None:
        self.write_metric(self._N)
        metrics.set_inverse(self._inverse, self._M_entries, 1.0, self._N)

    @jitable
    def solve(self, c: Entries, v: Vector) -> float:
        t, x, domain = self.new_x, self.x, self.domain
        self.f.tally.evaluations += 1
        step = predictions.resolvent(
            t, x, c, v, self._N, self._offset, self._inverse, domain.lower, domain.upper
        )
        if len(domain.families):
            domain.prox_sets(t, self._inverse)
            step = norms.squared_distance(x, self._N, t)
        return float(step)


class LinearSolve(Subproblem):
    """``f`` is affine, and the block is free. The system is that of ``M + penalty K``."""

    _system: System
    _free: Flags
    _rhs: Vector
    _step: Vector

    def __init__(self, piece: Piece, K: Matrix | None, system: System) -> None:
        super().__init__(piece, K)
        self._system = system
        self._free = np.ones(len(piece.x), bool)
        self._rhs, self._step = np.empty((2, len(piece.x)))

    @jitable
    def _prepare(self) -> None:
        diagonal = self._step
        self.write_metric(diagonal)
        metrics.assign(diagonal, self.weight + _SHIFT * norms.largest(diagonal))
        self._system.factor(diagonal, self._free)

    @jitable
    def solve(self, c: Entries, v: Vector) -> float:
        self.f.evaluate(self._step, self.x)
        vectors.weighted_sum(self._rhs, c, v, -1.0, self._step)
        self._system.solve_into(self._step, self._rhs)
        vectors.weighted_sum(self.new_x, 1.0, self.x, 1.0, self._step)
        return self.squared_step()


class _RefactorisedSolve(LinearSolve):
    """Its penalty changes too, and with that the matrix itself."""

    def __init__(self, piece: Piece, K: Matrix, M: Matrix, system: System) -> None:
        super().__init__(piece, K, system)
        self._matrices = M, K
        self._factored_penalty = 1.0

    def _prepare(self) -> None:
        if self.penalty != self._factored_penalty:
            self._factored_penalty = self.penalty
            system = plan(add(*self._matrices, self.penalty), math.inf)
            assert system, "the same pattern was affordable before"
            self._system = system
        super()._prepare()


def may_be_direct(piece: Piece) -> bool:
    """Say whether some K would allow a direct solution."""
    return is_diagonal(piece.f) or (isinstance(piece.f, AffineEvaluator) and piece.domain.is_free)


def direct_subproblem(piece: Piece, K: Matrix | None, *, has_weight: bool) -> Subproblem | None:
    """Return None if it needs an iteration. Without a weight, K alone must make it definite."""
    f, domain = piece.f, piece.domain
    if not isinstance(f, AffineEvaluator):
        return None
    if isinstance(f.M, Diagonal) and (K is None or isinstance(K, Diagonal)):
        diagonal = f.M.entries
        least = _least(diagonal) if has_weight else _least(diagonal + (K.entries if K else 0.0))
        is_uniform = domain.is_uniform(diagonal) and (K is None or domain.is_uniform(K.entries))
        if is_uniform and (least > 0.0 or (has_weight and least == 0.0)):
            return ClosedForm(piece, K, diagonal, f.q)
    elif domain.is_free:
        whole = add(f.M, K) if K else f.M
        if system := plan(whole, _FACTOR_BUDGET * (whole.work + f.size)):
            if K and has_weight:
                return _RefactorisedSolve(piece, K, f.M, system)
            return LinearSolve(piece, K, system)
    return None


def _least(entries: Entries) -> float:
    if isinstance(entries, np.ndarray):
        return float(entries[entries.argmin()]) if len(entries) else math.inf  # min() is slower
    return entries
