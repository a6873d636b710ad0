"""The public convex terms. Each stands wherever a set does."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

import numpy as np
from fastvi_kernels.scalars import Vector
from numpy.typing import ArrayLike

from .._inputs.attributes import consumed
from .._inputs.labels import matched, of_length
from .._inputs.values import count, dimension, number, require_not_negative, vector
from .kinds.family import Family
from .kinds.norms import L1Norms, L2Norms, NuclearNorms
from .kinds.user_term import UserTerms
from .layout import Layout
from .sets import BuiltIn, Domain

_LONGEST_SIDE = 10_000  # LAPACK counts its workspace, of about four such squares, in 32 bits


class ConvexTerm(Domain):
    """A closed convex function ``g`` of ``size`` variables, which need not be smooth.

    As a domain, it asks for ``(y - x)·F(x) + g(y) - g(x) >= 0`` for all ``y``. To add a term,
    subclass this, call ``super().__init__(size)`` and write ``prox``. Write ``value(x)`` too if
    results are to have ``fun``.
    """

    @abstractmethod
    def prox(self, x: Vector, step: float) -> Vector:
        """The ``y`` that minimises ``step g(y) + ‖y - x‖²/2``, for a positive number ``step``."""

    def _layout(self) -> Layout:
        return Layout.of(UserTerms.single(self._checked_size(), 1.0, (self,)))


class Norm(BuiltIn, ConvexTerm):
    weight = consumed()

    def __init__(self, family: Family) -> None:
        super().__init__(Layout.of(family))

    def prox(self, x: ArrayLike, step: float) -> Vector:
        point = self._point(x)
        self._domain.prox(point, number(step, "step", or_low=True))
        return point

    def value(self, x: ArrayLike) -> float:
        """The weight times the norm."""
        return self._domain.value(self._point(x)) or 0.0

    def _layout(self) -> Layout:
        is_overridden = type(self).prox is not Norm.prox or type(self).value is not Norm.value
        return super()._layout() if is_overridden else self._domain


class L1(Norm):
    """``Σ weightᵢ |xᵢ|``. The weight is one number, or one for each of the ``n`` entries.

    Example:
        >>> import fastvi as vi
        >>> vi.solve(vi.Problem(vi.Affine(1, [-3, 0.5]), vi.L1(2))).x.round(6)
        array([2., 0.])
    """

    def __init__(self, n: int, weight: ArrayLike = 1) -> None:
        size = dimension(n, "n")
        weight, labels = matched(weight, (), "weight")
        weights = vector(weight, "weight", size)
        require_not_negative(weights if np.ndim(weight) else weights[0], "weight")
        super().__init__(L1Norms.of(np.arange(size, dtype=np.int32), weights))
        self._labels = of_length(labels, size)


class L2Norm(Norm):
    """``weight ‖x‖``, with the Euclidean norm, not squared. A product of them is a group lasso."""

    def __init__(self, n: int, weight: float = 1) -> None:
        super().__init__(L2Norms.single(dimension(n, "n"), number(weight, "weight", or_low=True)))


class NuclearNorm(Norm):
    """The weight times the sum of the singular values of a matrix, which is stored by rows."""

    shape = consumed()

    def __init__(self, shape: tuple[int, int], weight: float = 1) -> None:
        self._shape = height, width = _checked_shape(shape)
        size = count(height * width, "the size of the matrix")
        heights = np.array([height], np.int32)
        super().__init__(NuclearNorms.single(size, number(weight, "weight", or_low=True), heights))

    def _point(self, x: ArrayLike) -> Vector:
        return super()._point(np.ravel(x) if np.shape(x) == self._shape else x)


def _checked_shape(shape: Any) -> tuple[int, int]:
    if not np.iterable(shape):
        raise TypeError(f"shape must be a pair (rows, columns), not {shape!r}")
    sides = tuple(shape)
    if len(sides) != 2:
        raise ValueError(f"shape must be a pair (rows, columns), not {shape!r}")
    height, width = (dimension(side, "each side of shape") for side in sides)
    if min(height, width) > _LONGEST_SIDE:
        raise ValueError(
            f"shape is {sides}, past the limit of {_LONGEST_SIDE:,} for its shorter side"
        )
    return height, width
