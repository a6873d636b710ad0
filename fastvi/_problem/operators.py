"""The public operators."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from fastvi_kernels.scalars import Entries, Vector
from numpy.typing import ArrayLike

from .._inputs.values import flat, real_array, require_finite, vector
from .._linalg.assembly import as_matrix, sized
from .._linalg.matrices import Matrix
from .evaluators import (
    AffineEvaluator,
    CallableEvaluator,
    Evaluator,
    NoisyEvaluator,
    SeparableEvaluator,
    Tally,
    UserFunction,
)


class Operator:
    """Call an operator on a vector to get its value."""

    _size: int | None = None

    def _bind(self, size: int, tally: Tally) -> Evaluator:
        raise NotImplementedError

    def __call__(self, x: ArrayLike) -> Vector:
        point = vector(x, "x", self._size)
        return self._bind(len(point), Tally())(point)


class Affine(Operator):
    """``F(x) = M x + q``, on private copies of both.

    ``M`` is a scalar (that multiple of the identity), a vector (a diagonal), a dense or sparse
    matrix, or a ``LinearOperator``. A scalar ``q`` repeats.
    """

    def __init__(self, M: Any, q: ArrayLike) -> None:
        self._M = as_matrix(M, "M")
        if isinstance(self._M, Matrix):
            if self._M.shape[0] != self._M.shape[1]:
                raise ValueError(f"M must be square, but has shape {self._M.shape}")
            self._size = self._M.shape[0]
        offset = real_array(q, "q")
        require_finite(offset, "q")
        self._q: Entries = float(offset) if offset.ndim == 0 else flat(offset, "q", self._size)
        if isinstance(self._q, np.ndarray):
            self._size = len(self._q)

    def _bind(self, size: int, tally: Tally) -> AffineEvaluator:
        return AffineEvaluator(sized(self._M, size), self._q, tally)


class Function(Operator):
    """Any ``f(x) -> array``, plain or compiled.

    ``jac(x)`` gives the Jacobian, dense or sparse. Without one, Newton's steps difference F, by
    groups of columns if the Jacobian is sparse. ``sparsity`` gives its pattern, which is otherwise
    found when that pays. ``diagonal(x)`` may estimate its diagonal, for each variable's step.
    """

    def __init__(
        self,
        f: UserFunction,
        jac: UserFunction | None = None,
        *,
        diagonal: UserFunction | None = None,
        sparsity: Any = None,
    ) -> None:
        for name, value in (("f", f), ("jac", jac), ("diagonal", diagonal)):
            if not callable(value) and (name == "f" or value is not None):
                raise TypeError(f"{name} must be callable, not {type(value).__name__}")
        pattern = None
        if sparsity is not None:
            matrix = as_matrix(sparsity, "sparsity")
            if not (
                isinstance(matrix, Matrix)
                and matrix.explicit
                and matrix.shape[0] == matrix.shape[1]
            ):
                raise ValueError("sparsity must be a square matrix, dense or sparse")
            pattern, self._size = matrix.to_sparse() != 0, matrix.shape[0]
        self._functions = f, jac, diagonal, pattern

    def _bind(self, size: int, tally: Tally) -> Evaluator:
        return CallableEvaluator(*self._functions, size, tally)


class Noisy(Function):
    """A gradient by differences: ``f(x)`` returns it, and a bound on each entry's rounding."""

    def _bind(self, size: int, tally: Tally) -> Evaluator:
        return NoisyEvaluator(*self._functions, size, tally)


class Separable(Operator):
    """One operator a block."""

    def __init__(self, parts: Sequence[Operator], sizes: Sequence[int]) -> None:
        self._parts, self._size = list(zip(parts, sizes, strict=True)), sum(sizes)

    def _bind(self, size: int, tally: Tally) -> Evaluator:
        return SeparableEvaluator([part._bind(width, tally) for part, width in self._parts])


def as_operator(value: Any) -> Operator:
    if isinstance(value, Operator):
        return value
    if callable(value):
        return Function(value)
    raise TypeError(f"operator must be Affine, Function or a callable, not {type(value).__name__}")
