"""The public convex terms. Each can be used wherever a set can."""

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

# LAPACK's SVD needs a workspace of about 4 side² entries, and counts them in 32 bits.
_MOST_SHORTER_SIDE = 10_000


class ConvexTerm(Domain):
    """The base class of convex functions that need not be smooth. Subclass it to add your own.

    A *term* is a closed convex function ``g`` that can be used wherever a set can: as a domain, in
    a `Product`, in a `Block`, or for a `Player`. The problem is then to find ``x`` such that
    ``(y - x)·F(x) + g(y) - g(x) >= 0`` for every feasible ``y``. If ``F`` is the gradient of a
    convex ``f``, this minimises ``f + g``, but ``F`` need not be a gradient. The proximal map of
    ``g`` takes the place of the projection, in the methods and in the residual.

    A subclass calls ``super().__init__(size)`` and defines `ConvexTerm.prox`. It may also define
    ``value(x)``, which returns ``g(x)``. If the problem has a ``constant``, then ``result.fun``
    includes the terms, and is None if one of them has no ``value``.

    Parameters
    ----------
    size : int
        The number of variables.

    Attributes
    ----------
    size : int
        The number of variables.

    See Also
    --------
    L1, L2Norm, NuclearNorm : The built-in terms.
    ConvexSet : The base class of sets.

    Notes
    -----
    ``F`` is called only at points where ``g`` is finite. A player's cost that is differenced may be
    called slightly outside them. To bound the variables of a term, use the problem's
    ``constraints``. `LQP`, `save` and `sensitivity` do not accept terms.

    Of all terms, only `L1` can be solved by the active-set, interior and pivoting methods, and only
    `L1` lets the solver scale each variable by itself. The variables of any other term share one
    scale, which may be of any size. If they differ in scale by a factor of 100, expect thousands of
    iterations, and from a factor of 10,000 a solve may stall. Where the term is a sum, a `Product`
    of smaller terms avoids that.

    Examples
    --------
    The elastic net is ``g(x) = sum(abs(x)) + x·x/2``.

    >>> import numpy as np
    >>> import fastvi as vi
    >>> class ElasticNet(vi.ConvexTerm):
    ...     def prox(self, x, step):
    ...         return (x - np.clip(x, -step, step)) / (1 + step)
    >>> vi.solve(vi.Problem(vi.Affine(1, [-3, -6]), ElasticNet(2))).x.round(4)
    array([1. , 2.5])
    """

    @abstractmethod
    def prox(self, x: Vector, step: float) -> Vector:
        """Return the proximal point of ``x``. A subclass must define this.

        Parameters
        ----------
        x : ndarray of shape (size,)
            Any point. The solver passes a copy, which you may overwrite.
        step : float
            A number from 1e-40 to 1e40. The solver uses the smallest to project, so that step
            must give the nearest point at which ``g`` is finite.

        Returns
        -------
        ndarray of shape (size,)
            The ``y`` that minimises ``step * g(y) + ‖y - x‖²/2``. If it is not finite, the solve
            raises a ``ValueError``.
        """

    def _layout(self) -> Layout:
        return Layout.of(UserTerms.single(self._checked_size(), 1.0, (self,)))


class Norm(BuiltIn, ConvexTerm):
    """A built-in term, which kernels apply unless a subclass overrides ``prox`` or ``value``."""

    weight = consumed()

    def __init__(self, family: Family) -> None:
        super().__init__(Layout.of(family))

    def prox(self, x: ArrayLike, step: float) -> Vector:
        """Return the proximal point of ``x``.

        Parameters
        ----------
        x : array_like of shape (size,)
            Any point. It is not changed.
        step : float
            The factor on the term ``g``, which is at least 0.

        Returns
        -------
        ndarray of shape (size,)
            The ``y`` that minimises ``step * g(y) + ‖y - x‖²/2``.

        Raises
        ------
        ValueError
            If ``x`` has the wrong length, ``step`` is negative, or either is not finite.
        """
        point = self._point(x)
        self._domain.prox(point, number(step, "step", or_low=True))
        return point

    def value(self, x: ArrayLike) -> float:
        """Return the value of the term at ``x``.

        Parameters
        ----------
        x : array_like of shape (size,)
            Any point.

        Returns
        -------
        float
            The weighted norm of ``x``.

        Raises
        ------
        ValueError
            If ``x`` has the wrong length or is not finite.
        """
        return self._domain.value(self._point(x)) or 0.0

    def _layout(self) -> Layout:
        is_overridden = type(self).prox is not Norm.prox or type(self).value is not Norm.value
        return super()._layout() if is_overridden else self._domain


class L1(Norm):
    """The term ``sum(weight * abs(x))``, which favours sparse solutions.

    Use it in place of a set, as for a lasso. The zeros of a solution are exact.

    Parameters
    ----------
    n : int
        The number of variables.
    weight : float or array_like of shape (n,), default 1
        One weight for all the variables, or one for each. No weight may be negative. A variable
        with the weight 0 is not penalised.

    Attributes
    ----------
    size : int
        The number of variables, ``n``.

    Raises
    ------
    ValueError
        If ``n`` is less than 1, or ``weight`` is negative, not finite or of the wrong length.
    TypeError
        If ``n`` is not an integer, or ``weight`` does not hold real numbers.

    See Also
    --------
    ConvexTerm : What a term means in a problem, and the limits of terms.

    Notes
    -----
    Assigning to ``weight`` affects no solve, and gives a ``RuntimeWarning``.

    Examples
    --------
    Minimise ``‖x - (3, 0.5)‖²/2 + sum(abs(x))``.

    >>> import fastvi as vi
    >>> vi.solve(vi.Problem(vi.Affine(1, [-3, -0.5]), vi.L1(2))).x.round(6)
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
    """The term ``weight * norm(x)``, with the Euclidean norm, not squared.

    It favours solutions in which all its variables are zero together. So a `Product` of these
    terms, with one for each group of variables, makes a group lasso.

    Parameters
    ----------
    n : int
        The number of variables.
    weight : float, default 1
        The factor on the norm, which is finite and at least 0.

    Attributes
    ----------
    size : int
        The number of variables, ``n``.

    Raises
    ------
    ValueError
        If ``n`` is less than 1, or ``weight`` is negative or not finite.
    TypeError
        If ``n`` is not an integer, or ``weight`` is not a number.

    See Also
    --------
    ConvexTerm : What a term means in a problem, and the limits of terms.

    Notes
    -----
    Assigning to ``weight`` affects no solve, and gives a ``RuntimeWarning``.

    Examples
    --------
    >>> import fastvi as vi
    >>> term = vi.L2Norm(2, weight=2)
    >>> term.value([3, 4])
    10.0
    >>> term.prox([3, 4], step=1).round(4)
    array([1.8, 2.4])
    """

    def __init__(self, n: int, weight: float = 1) -> None:
        super().__init__(L2Norms.single(dimension(n, "n"), number(weight, "weight", or_low=True)))


class NuclearNorm(Norm):
    """The term ``weight`` times the sum of the singular values of a matrix.

    It favours solutions of low rank. The matrix ``X`` is stored row by row, as the vector
    ``X.ravel()``, so ``result.x.reshape(shape)`` is the solution as a matrix. ``prox`` and
    ``value`` take the matrix in either form, and ``prox`` returns a vector.

    Parameters
    ----------
    shape : tuple of int
        The numbers of rows and columns. The smaller may be at most 10,000.
    weight : float, default 1
        The factor on the norm, which is finite and at least 0.

    Attributes
    ----------
    size : int
        The number of variables, which is the number of entries in the matrix.

    Raises
    ------
    ValueError
        If ``shape`` does not have two sides of at least 1, both sides are above 10,000, or
        ``weight`` is negative or not finite.
    TypeError
        If ``shape`` does not hold integers, or ``weight`` is not a number.

    See Also
    --------
    ConvexTerm : What a term means in a problem, and the limits of terms.

    Notes
    -----
    Assigning to ``shape`` or ``weight`` affects no solve, and gives a ``RuntimeWarning``.

    Examples
    --------
    This matrix has the singular values 3 and 1. The proximal map lowers them to 1 and 0.

    >>> import fastvi as vi
    >>> term = vi.NuclearNorm((2, 2))
    >>> round(term.value([[2, 1], [1, 2]]), 4)
    4.0
    >>> term.prox([[2, 1], [1, 2]], step=2).reshape(2, 2).round(4)
    array([[0.5, 0.5],
           [0.5, 0.5]])
    """

    shape = consumed()

    def __init__(self, shape: tuple[int, int], weight: float = 1) -> None:
        self._shape = _checked_shape(shape)
        height, width = self._shape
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
    if min(height, width) > _MOST_SHORTER_SIDE:
        raise ValueError(
            f"shape is {sides}, past the limit of {_MOST_SHORTER_SIDE:,} for its shorter side"
        )
    return height, width
