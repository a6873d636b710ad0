"""The public operators."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from fastvi_kernels.scalars import Entries, Vector, at
from numpy.typing import ArrayLike

from .._inputs.attributes import consumed
from .._inputs.caching import cached_property
from .._inputs.labels import Labels, any_labelled, joined, matched, matched_square
from .._inputs.values import as_flat, is_finite_float, real_array, require_finite, vector
from .._linalg.assembly import as_matrix, reordered, sized
from .._linalg.matrices import Matrix
from .._linalg.symmetry import is_indefinite, symmetrised
from .evaluators import (
    AffineEvaluator,
    CallableEvaluator,
    Evaluator,
    NoisyEvaluator,
    SeparableEvaluator,
    Tally,
    UserFunction,
)
from .gram import Gram
from .layout import Layout

_MOST_FACTORISED = 200  # variables; a check of a larger M could cost as much as its solve


class Operator:
    """Call an operator on a vector to get its value."""

    _size: int | None = None
    _labels: Labels = ()

    def _bind(self, size: int, tally: Tally, labels: Labels = ()) -> Evaluator:
        """``labels`` are those of the variables, to which a callable's values are matched."""
        raise NotImplementedError

    def _matched(self, labels: Labels) -> tuple[Operator, Labels]:
        """The operator in the order of ``labels``, and those with its own."""
        return self, labels

    @cached_property
    def _may_be_convex(self) -> bool:
        """False if it is clearly not the gradient of a convex function."""
        return True

    def __call__(self, x: ArrayLike) -> Vector:
        x, labels = matched(x, self._labels, "x")
        point = vector(x, "x", self._size)
        return self._bind(len(point), Tally(), labels)(point)


def _checked_offset(q: Any, size: int | None) -> Entries:
    if is_finite_float(q):
        return q
    offset = real_array(q, "q")
    require_finite(offset, "q")
    return float(offset) if offset.ndim == 0 else as_flat(offset, "q", size)


class Affine(Operator):
    """``F(x) = M x + q``, on private copies of both.

    ``M`` is a scalar (that multiple of the identity), a vector (a diagonal), a dense or sparse
    matrix, a ``Gram`` or a ``LinearOperator``. A scalar ``q`` repeats.
    """

    M = consumed()
    q = consumed()

    def __init__(self, M: Any, q: ArrayLike) -> None:
        if any_labelled(M, q) or type(M) is Gram:
            M, labels = matched_square(M, (), "M")
            q, self._labels = matched(q, labels, "q")
        self._M = as_matrix(M, "M")
        if isinstance(self._M, Matrix):
            if self._M.shape[0] != self._M.shape[1]:
                raise ValueError(f"M must be square, but has shape {self._M.shape}")
            self._size = self._M.shape[0]
        self._q = _checked_offset(q, self._size)
        if isinstance(self._q, np.ndarray):
            self._size = len(self._q)

    @staticmethod
    def _of(M: Matrix | float, q: Entries, size: int | None) -> Affine:
        """Take over data that have been checked, without a copy."""
        operator = Affine.__new__(Affine)
        operator._M, operator._q, operator._size = M, q, size
        return operator

    def _bind(self, size: int, tally: Tally, labels: Labels = ()) -> AffineEvaluator:
        return AffineEvaluator(sized(self._M, size), self._q, tally)

    def _matched(self, labels: Labels) -> tuple[Operator, Labels]:
        order, labels = joined(self._labels, labels, "operator")
        if order is None:
            return self, labels
        M = reordered(self._M, order, order) if isinstance(self._M, Matrix) else self._M
        moved = Affine(M, at(self._q, order))
        moved._labels = labels
        return moved, labels

    @cached_property
    def _may_be_convex(self) -> bool:
        if not isinstance(self._M, Matrix):
            return self._M >= 0.0
        M = symmetrised(self._M)
        return M is not None and not is_indefinite(M, _MOST_FACTORISED)


class Function(Operator):
    """Any ``f(x) -> array``, plain or compiled.

    ``jac(x)`` gives the Jacobian, dense or sparse. Without one, Newton's steps difference F, by
    groups of columns if the Jacobian is sparse. ``sparsity`` gives its pattern, which is otherwise
    found when that pays. ``diagonal(x)`` may estimate its diagonal, for each variable's step.
    """

    f = consumed()
    jac = consumed()
    diagonal = consumed()
    sparsity = consumed()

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
        sparsity, self._pattern_labels = matched_square(sparsity, (), "sparsity")
        self._pattern: Any = None
        if isinstance(f, Operator):
            self._size = f._size
            self._labels = f._labels
        if type(f) is Function:  # wrapping it again adds to what it knows
            if sparsity is None:
                self._pattern = f._pattern
                self._pattern_labels = f._pattern_labels
            f, own_jac, own_diagonal = f._functions
            jac = own_jac if jac is None else jac
            diagonal = own_diagonal if diagonal is None else diagonal
        if sparsity is not None:
            matrix = as_matrix(sparsity, "sparsity")
            if not (
                isinstance(matrix, Matrix)
                and matrix.explicit
                and matrix.shape[0] == matrix.shape[1]
            ):
                raise ValueError("sparsity must be a square matrix, dense or sparse")
            self._pattern = matrix.to_sparse() != 0
            self._size = matrix.shape[0]
        self._functions: tuple[UserFunction, UserFunction | None, UserFunction | None]
        self._functions = f, jac, diagonal

    def _bind(self, size: int, tally: Tally, labels: Labels = ()) -> Evaluator:
        order = joined(self._pattern_labels, labels, "sparsity")[0]
        pattern = self._pattern if order is None else self._pattern[order][:, order]
        return CallableEvaluator(*self._functions, pattern, size, tally, labels)

    def _matched(self, labels: Labels) -> tuple[Operator, Labels]:
        return self, labels or self._labels


class Noisy(Function):
    """A gradient by differences: ``f(x)`` returns it, and a bound on each entry's rounding."""

    def _bind(self, size: int, tally: Tally, labels: Labels = ()) -> Evaluator:
        return NoisyEvaluator(*self._functions, self._pattern, size, tally)


class Part(NamedTuple):
    """One block of a separable operator, with the set and the labels of its variables."""

    operator: Operator
    domain: Layout
    labels: Labels


class Separable(Operator):
    """One operator a block."""

    def __init__(self, parts: Sequence[Part]) -> None:
        self._parts = parts
        self._size = sum(part.domain.size for part in parts)

    def _bind(self, size: int, tally: Tally, labels: Labels = ()) -> Evaluator:
        return SeparableEvaluator(self._each(tally), [part.domain for part in self._parts])

    def _each(self, tally: Tally) -> list[Evaluator]:
        return [F._bind(domain.size, tally, labels) for F, domain, labels in self._parts]


def as_operator(value: Any) -> Operator:
    if isinstance(value, Operator):
        return value
    if callable(value):
        return Function(value)
    raise TypeError(f"operator must be Affine, Function or a callable, not {type(value).__name__}")


def sized_operator(value: Any, size: int) -> Operator:
    """An operator that replaces one of that size."""
    operator = as_operator(value)
    if operator._size not in (None, size):
        raise ValueError(f"the operator has size {operator._size}, but {size} is needed")
    return operator
