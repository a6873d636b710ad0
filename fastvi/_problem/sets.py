"""The public convex sets."""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from fastvi_kernels.scalars import Entries, Vector
from numpy.typing import ArrayLike

from .._inputs.attributes import consumed, fixed
from .._inputs.labels import (
    Labels,
    aligned,
    any_labelled,
    concatenated,
    is_frame,
    joined,
    matched,
    matched_bounds,
    matched_table,
    of_length,
    sliced,
)
from .._inputs.values import (
    MAX_SIZE,
    bounds,
    count,
    dimension,
    filled,
    number,
    real_array,
    require_variables,
    vector,
)
from .._linalg.assembly import slices
from .kinds.ball import Balls
from .kinds.norms import L1Norms
from .kinds.psd_cone import PSDCones
from .kinds.second_order_cone import SecondOrderCones
from .kinds.simplex import Simplices
from .kinds.user_set import UserSets
from .layout import Layout, product


class Domain(ABC):
    """The base class of everything that can be a domain: a set or a term."""

    def __init__(self, size: int) -> None:
        self.size = dimension(size, "size")

    @abstractmethod
    def _layout(self) -> Layout:
        """Return the form of this domain that a solve works on."""

    def _checked_size(self) -> int:
        if not hasattr(self, "size"):
            raise TypeError(f"{type(self).__name__} must call super().__init__(size)")
        return count(self.size, "size")

    def _matched(self, labels: Labels) -> tuple[Domain, Labels]:
        """Return the domain in the order of ``labels``, and those labels joined with its own."""
        return self, labels

    def _as_domain(self, size: int | None, name: str) -> Domain:
        """Return this as a problem's domain. ``size`` is that of its other data, if known."""
        return self


class ConvexSet(Domain):
    """The base class of closed convex sets. Subclass it to add a set of your own.

    A subclass calls ``super().__init__(size)`` and defines `ConvexSet.project`. It then works as a
    domain, in a `Product`, and with ``"auto"`` and every first-order method but `LQP`.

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
    Box, Ball, Simplex, SecondOrderCone, PSDCone, Product : The built-in sets.
    ConvexTerm : The base class of nonsmooth convex functions.

    Notes
    -----
    The solver knows your set only by its projection, which it calls from Python. So where built-in
    sets and constraints can state the same thing, they are faster, and allow more methods. A
    subclass of a built-in set that overrides ``project`` is treated as a set of your own.

    Examples
    --------
    Find the point with ``sum(x) <= 1`` that is nearest to (3, 1).

    >>> import fastvi as vi
    >>> class HalfSpace(vi.ConvexSet):
    ...     def project(self, x):
    ...         return x - max(x.sum() - 1, 0) / self.size
    >>> vi.solve(vi.Problem(vi.Affine(1, [-3, -1]), HalfSpace(2))).x.round(4)
    array([ 1.5, -0.5])
    """

    @abstractmethod
    def project(self, x: Vector) -> Vector:
        """Return the point of the set that is nearest to ``x``. A subclass must define this.

        Parameters
        ----------
        x : ndarray of shape (size,)
            Any point. The solver passes a copy, which you may overwrite.

        Returns
        -------
        ndarray of shape (size,)
            The nearest point in the Euclidean norm.
        """

    def _layout(self) -> Layout:
        return Layout.of(UserSets.single(self._checked_size(), 1.0, (self.project,)))


class BuiltIn(Domain):
    """A set or a term that the kernels know. Its data may have labels."""

    size = fixed[int]()
    _labels: Labels = ()

    def __init__(self, domain: Layout) -> None:
        self.size = domain.size
        self._domain = domain

    def _point(self, x: ArrayLike) -> Vector:
        """Return a checked copy of ``x``, in the order of the labels."""
        return vector(aligned(x, self._labels, "x"), "x", self.size)

    def _matched(self, labels: Labels) -> tuple[Domain, Labels]:
        if not self._labels:
            return self, labels
        order, labels = joined(self._labels, labels, "domain")
        if order is None:
            return self, labels
        moved = copy.copy(self)
        moved._domain = self._domain.reordered(order)
        moved._labels = labels
        return moved, labels

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of size {self.size}>"


class CompiledSet(BuiltIn, ConvexSet):
    """A built-in set, which kernels project unless a subclass overrides ``project``."""

    _factors: tuple[Domain, ...] = ()  # of a product, kept if any has labels

    def project(self, x: ArrayLike) -> Vector:
        """Return the point of the set that is nearest to ``x``.

        Parameters
        ----------
        x : array_like of shape (size,)
            Any point. It is not changed.

        Returns
        -------
        ndarray of shape (size,)
            The nearest point in the Euclidean norm.

        Raises
        ------
        ValueError
            If ``x`` is not a vector of that length, or is not finite.
        """
        point = self._point(x)
        self._domain.project(point)
        return point

    def _layout(self) -> Layout:
        overridden = type(self).project is not CompiledSet.project
        return super()._layout() if overridden else self._domain


class Reals(CompiledSet):
    """The whole space, for variables that have no bounds.

    Without constraints, a problem on this set is the system of equations ``F(x) = 0``.

    Parameters
    ----------
    n : int
        The number of variables.

    Attributes
    ----------
    size : int
        The number of variables, ``n``.

    Raises
    ------
    ValueError
        If ``n`` is less than 1.
    TypeError
        If ``n`` is not an integer.

    Examples
    --------
    >>> import fastvi as vi
    >>> F = vi.Affine([[2, 1], [-1, 2]], [0, 5])
    >>> vi.solve(vi.Problem(F, vi.Reals(2))).x.round(4)
    array([ 1., -2.])
    """

    def __init__(self, n: int) -> None:
        super().__init__(Layout(dimension(n, "n")))


class NonNegative(CompiledSet):
    """The nonnegative orthant, ``x >= 0``.

    Without constraints, a problem on this set is a complementarity problem: ``x >= 0``,
    ``F(x) >= 0`` and ``x·F(x) = 0``.

    Parameters
    ----------
    n : int
        The number of variables.

    Attributes
    ----------
    size : int
        The number of variables, ``n``.

    Raises
    ------
    ValueError
        If ``n`` is less than 1.
    TypeError
        If ``n`` is not an integer.

    See Also
    --------
    Box : Any other bounds.

    Examples
    --------
    >>> import fastvi as vi
    >>> vi.NonNegative(3).project([2, -1, 0.5])
    array([2. , 0. , 0.5])
    """

    def __init__(self, n: int) -> None:
        super().__init__(Layout(dimension(n, "n"), 0.0))


class Box(CompiledSet):
    """The points between two bounds, ``lower <= x <= upper``.

    Parameters
    ----------
    lower, upper : float, array_like of shape (n,), or None
        The bounds. ``None``, infinity and magnitudes above 9e19 mean no bound, also as single
        entries. Equal bounds fix a variable. A number is repeated to the length of the other
        bound. If both are numbers, as in ``Box(0, 1)``, the box takes its size from the operator
        or the constraints of its problem. Where nothing gives a size, as in a `Product`, it has
        one variable. In a `Population`, either bound may be a matrix with a row for each player.

    Attributes
    ----------
    size : int
        The number of variables.

    Raises
    ------
    ValueError
        If the bounds cross, are NaN, are empty, or differ in length.
    TypeError
        If the bounds are not real numbers.

    See Also
    --------
    NonNegative, Reals : Two common boxes.

    Notes
    -----
    Bounds that cross only by rounding, by up to about 4e-15 of their size, both become the upper
    one. pandas bounds are matched by label, whereas SciPy's ``Bounds`` discards labels.

    Assigning to ``lower`` or ``upper`` affects no solve, and gives a ``RuntimeWarning``. Assign a
    new box to the problem's ``domain``, or pass one to `Solver.update`.

    Examples
    --------
    >>> import fastvi as vi
    >>> vi.Box([0, None, 2], [1, 5, 2]).project([3, -7, 0])
    array([ 1., -7.,  2.])

    Here the box takes its size from the operator.

    >>> vi.Problem(vi.Affine(1, [1, 2, 3]), vi.Box(0, 1)).size
    3
    """

    lower = consumed()
    upper = consumed()
    _repeats = False  # whether both bounds were single values
    _tables: tuple[Vector, Vector] | None = None  # the bounds as given, if either was a matrix
    _table_labels: tuple[Labels, Labels] = (), ()

    def __init__(self, lower: ArrayLike | None, upper: ArrayLike | None) -> None:
        labels: Labels = ()
        if any_labelled(lower, upper):
            lower, upper, labels = matched_bounds(lower, upper, (), ("lower", "upper"))
        if _is_matrix(lower) or _is_matrix(upper):
            if is_frame(lower) or is_frame(upper):
                lower, rows, columns = matched_table(lower, (), (), "lower")
                upper, rows, columns = matched_table(upper, rows, columns, "upper")
                self._table_labels = rows, columns
            self._tables = _table(lower, -np.inf, "lower"), _table(upper, np.inf, "upper")
            lower, upper = _flattened(*self._tables)
        low, high = bounds(lower, upper, ("lower", "upper"))
        self._take(low, high, labels)
        self._repeats = len(low) == 1 and np.ndim(lower) == np.ndim(upper) == 0  # type: ignore[arg-type]

    def _take(self, lower: Vector, upper: Vector, labels: Labels) -> None:
        """Become the box of bounds that are already checked, without copying them."""
        require_variables(len(lower), "the box")
        super().__init__(Layout(count(len(lower), "the size of the box"), lower, upper))
        self._labels = of_length(labels, len(lower))

    def _as_domain(self, size: int | None, name: str) -> Domain:
        if self._repeats and size:
            return Box(*bounds(self._domain.lower, self._domain.upper, ("lower", "upper"), size))
        if self._tables and not _are_vectors(*self._tables):
            shapes = " and ".join(str(table.shape) for table in self._tables)
            raise ValueError(f"the bounds of {name} must be vectors, but have shapes {shapes}")
        return self


def labelled_box(lb: Any, ub: Any, labels: Labels, size: int | None) -> Box:
    """Return the box of a front end's ``lb`` and ``ub``, in the order of any ``labels``."""
    lb, ub, labels = matched_bounds(lb, ub, labels, ("lb", "ub"))
    lower, upper = bounds(lb, ub, ("lb", "ub"), size)
    box = Box.__new__(Box)  # its constructor would copy and check them again
    box._take(lower, upper, labels)
    return box


def _is_matrix(side: Any) -> bool:
    """Return whether a bound is two-dimensional, as an array or as nested sequences."""
    if type(side) is not np.ndarray and isinstance(side, list | tuple):
        return bool(side) and all(isinstance(row, list | tuple | np.ndarray) for row in side)
    return getattr(side, "ndim", 0) == 2


def _table(side: Any, infinity: float, name: str) -> Vector:
    """Return a bound as an array of its own shape, with ``infinity`` in place of None."""
    table = real_array(filled(side, infinity), name)
    is_nested = isinstance(side, list | tuple) and _is_matrix(side) and np.ndim(side[0])
    return table.reshape(len(side), -1) if is_nested else table


def _are_vectors(low: Vector, high: Vector) -> bool:
    """Return whether both bounds are rows, columns or numbers, of lengths that agree."""
    are_thin = all(side.size in (1, *side.shape) for side in (low, high))
    return are_thin and (low.size == high.size or 1 in (low.size, high.size))


def _flattened(low: Vector, high: Vector) -> tuple[Vector, Vector]:
    """Return both bounds as vectors, after broadcasting any true matrix against the other."""
    if not _are_vectors(low, high):
        try:
            low, high = np.broadcast_arrays(low, high)
        except ValueError:
            raise ValueError(f"lower has shape {low.shape}, but upper has {high.shape}") from None
    return low.reshape(-1), high.reshape(-1)


class Ball(CompiledSet):
    """The Euclidean ball, ``norm(x - center) <= radius``.

    Parameters
    ----------
    n : int
        The number of variables.
    radius : float
        The radius, which is finite and at least 0.
    center : float or array_like of shape (n,), optional
        The centre. A number is repeated for every variable. The default is the origin.

    Attributes
    ----------
    size : int
        The number of variables, ``n``.

    Raises
    ------
    ValueError
        If ``n`` is less than 1, ``radius`` is negative, ``center`` has the wrong length, or
        either is not finite.
    TypeError
        If ``n`` is not an integer, or ``radius`` is not a number.

    Notes
    -----
    Assigning to ``radius`` or ``center`` affects no solve, and gives a ``RuntimeWarning``.

    Examples
    --------
    >>> import fastvi as vi
    >>> vi.Ball(2, radius=5).project([6, 8])
    array([3., 4.])
    """

    radius = consumed()
    center = consumed()

    def __init__(self, n: int, radius: float, center: ArrayLike | None = None) -> None:
        radius = number(radius, "radius", or_low=True)
        size = dimension(n, "n")
        middle: Entries = 0.0
        if center is not None:
            center, self._labels = matched(center, (), "center")
            middle = vector(center, "center", size)
        super().__init__(Layout.of(Balls.single(size, radius, middle)))


class Simplex(CompiledSet):
    """The simplex: ``x >= 0`` with ``sum(x) == total``.

    It holds probabilities, mixed strategies, or the shares of a fixed demand. The sum is part of
    the set and not a constraint row, so it has no entry in ``result.multipliers``.

    Parameters
    ----------
    n : int
        The number of variables.
    total : float, default 1
        The sum of the variables, which is finite and at least 0.

    Attributes
    ----------
    size : int
        The number of variables, ``n``.

    Raises
    ------
    ValueError
        If ``n`` is less than 1, or ``total`` is negative or not finite.
    TypeError
        If ``n`` is not an integer, or ``total`` is not a number.

    Notes
    -----
    Assigning to ``total`` affects no solve, and gives a ``RuntimeWarning``.

    Examples
    --------
    >>> import fastvi as vi
    >>> vi.Simplex(3).project([1, 0.5, -1])
    array([0.75, 0.25, 0.  ])
    """

    total = consumed()

    def __init__(self, n: int, total: float = 1) -> None:
        total = number(total, "total", or_low=True)
        super().__init__(Layout.of(Simplices.single(dimension(n, "n"), total)))


class SecondOrderCone(CompiledSet):
    """The second-order cone: ``norm(x[1:]) <= slope * x[0]`` with ``x[0] >= 0``.

    Parameters
    ----------
    n : int
        The number of variables, including ``x[0]``.
    slope : float, default 1
        How wide the cone is: the tangent of the angle between its axis and its side. For a
        friction cone, this is the coefficient of friction. It is finite and at least 0.

    Attributes
    ----------
    size : int
        The number of variables, ``n``.

    Raises
    ------
    ValueError
        If ``n`` is less than 1, or ``slope`` is negative or not finite.
    TypeError
        If ``n`` is not an integer, or ``slope`` is not a number.

    Notes
    -----
    Assigning to ``slope`` affects no solve, and gives a ``RuntimeWarning``.

    Examples
    --------
    >>> import fastvi as vi
    >>> vi.SecondOrderCone(3).project([0, 3, 4]).round(4)
    array([2.5, 1.5, 2. ])
    """

    slope = consumed()

    def __init__(self, n: int, slope: float = 1) -> None:
        slope = number(slope, "slope", or_low=True)
        super().__init__(Layout.of(SecondOrderCones.single(dimension(n, "n"), slope)))


class PSDCone(CompiledSet):
    """The cone of symmetric positive semidefinite matrices.

    A matrix ``X`` of shape (n, n) is stored whole, row by row, as the vector ``X.ravel()``. So the
    set has n² variables, and ``result.x.reshape(n, n)`` is the solution as a matrix.

    Parameters
    ----------
    n : int
        The number of rows of the matrix, which is also its number of columns.

    Attributes
    ----------
    size : int
        The number of variables, ``n**2``.

    Raises
    ------
    ValueError
        If ``n`` is less than 1 or more than 46,340.
    TypeError
        If ``n`` is not an integer.

    See Also
    --------
    nearest_psd, nearest_correlation : Two common problems on this cone.

    Examples
    --------
    >>> import fastvi as vi
    >>> vi.PSDCone(2).project([1, 2, 2, 1]).reshape(2, 2).round(4)
    array([[1.5, 1.5],
           [1.5, 1.5]])
    """

    def __init__(self, n: int) -> None:
        side = dimension(n, "n", most=math.isqrt(MAX_SIZE))
        super().__init__(Layout.of(PSDCones.single(side**2, side)))


class Product(CompiledSet):
    """The Cartesian product of sets, each of which holds the next few variables.

    Terms may be among the factors, and the problem then has their sum. ``project`` leaves the
    variables of a built-in term as they are. All the built-in sets of one kind are projected in one
    call, wherever they stand, so a product of very many small sets is fast.

    Parameters
    ----------
    *sets : ConvexSet, ConvexTerm or scipy.optimize.Bounds
        The factors, in the order of their variables. The same object may appear many times, and
        a factor may be a product itself. Unpack a list, as in ``Product(*[Ball(2, 1)] * 1000)``.

    Attributes
    ----------
    size : int
        The number of variables, which is the sum of the sizes of the factors.

    Raises
    ------
    ValueError
        If there are no factors.
    TypeError
        If a factor is not a set or a term.

    Examples
    --------
    >>> import fastvi as vi
    >>> domain = vi.Product(vi.Simplex(2), vi.Box(0, 10), vi.Reals(1))
    >>> domain.size
    4
    >>> domain.project([1, 1, 12, -3])
    array([ 0.5,  0.5, 10. , -3. ])
    """

    def __init__(self, *sets: Domain) -> None:
        if not sets:
            raise ValueError("Product needs at least one set")
        convex: dict[int, Domain] = {}  # by id, so that a repeated set is checked only once
        layouts: dict[int, Layout] = {}
        factors = []
        size = 0
        for i, part in enumerate(sets):
            if (key := id(part)) not in convex:
                convex[key] = as_set(part, f"sets[{i}]")
                layouts[key] = convex[key]._layout()
            factors.append(layouts[key])
            size += factors[-1].size
        count(size, "the size of the product")
        super().__init__(product(factors))
        if any(map(_has_labels, convex.values())):
            self._factors = tuple(convex[id(part)] for part in sets)
            self._labels = concatenated([factor._matched(())[1] for factor in self._factors])

    def _matched(self, labels: Labels) -> tuple[Domain, Labels]:
        """Match the factors to ``labels``.

        Boxes and L1 can exchange entries across factors. With any other kind, each factor keeps its
        place, and is matched by itself to the labels there.
        """
        is_entrywise = all(isinstance(family, L1Norms) for family in self._domain.families)
        if not (labels and self._factors) or (self._labels and is_entrywise):
            return super()._matched(labels)
        places = slices([factor.size for factor in self._factors])
        pairs = zip(self._factors, places, strict=True)
        return Product(*(f._matched(sliced(labels, place))[0] for f, place in pairs)), labels


def _has_labels(convex: Domain) -> bool:
    return bool(convex._matched(())[1] or (isinstance(convex, CompiledSet) and convex._factors))


def as_set(value: Any, name: str, size: int | None = None) -> Domain:
    """Return the caller's set, term or SciPy ``Bounds`` as a domain.

    Scalar bounds repeat to fill ``size``.
    """
    if isinstance(value, Domain):
        return value._as_domain(size, name)
    # Recognise Bounds by its attributes: importing scipy.optimize takes longer than most solves.
    if hasattr(value, "lb") and hasattr(value, "ub") and not {"A", "fun"} & set(dir(value)):
        return Box(*bounds(value.lb, value.ub, (f"{name}.lb", f"{name}.ub"), size))
    raise TypeError(
        f"{name} must be a ConvexSet, a ConvexTerm or SciPy Bounds, not {type(value).__name__}"
    )


def sized_set(value: Any, size: int) -> Domain:
    """Return ``value`` as a domain, and check that it has ``size`` variables."""
    convex = as_set(value, "domain", size)
    if convex._layout().size != size:
        raise ValueError(f"domain has size {convex.size}, but {size} is needed")
    return convex
