"""The public convex sets."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from fastvi_kernels.scalars import Vector
from numpy.typing import ArrayLike

from .._inputs.values import MAX_SIZE, bounds, count, filled, number, real_array, vector
from .layout import Layout, UncompiledSet, product


class ConvexSet(ABC):
    """A closed convex set of vectors with ``size`` entries.

    To add a set, subclass this, call ``super().__init__(size)`` and write ``project``.
    """

    def __init__(self, size: int) -> None:
        self.size = count(size, "size")

    @abstractmethod
    def project(self, x: Vector) -> Vector:
        """The point of the set that is nearest to ``x`` in the Euclidean norm."""

    def _layout(self) -> Layout:
        if not hasattr(self, "size"):
            raise TypeError(f"{type(self).__name__} must call super().__init__(size)")
        size = count(self.size, "size")
        return Layout(size, uncompiled=(UncompiledSet(0, size, self.project),))


class CompiledSet(ConvexSet):
    """A set whose projection the kernels know."""

    def __init__(self, domain: Layout) -> None:
        self.size, self._domain = domain.size, domain

    def project(self, x: ArrayLike) -> Vector:
        point = vector(x, "x", self.size)
        self._domain.project(point)
        return point

    def _layout(self) -> Layout:
        overridden = type(self).project is not CompiledSet.project
        return super()._layout() if overridden else self._domain

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of size {self.size}>"


class Reals(CompiledSet):
    """All vectors with ``n`` entries."""

    def __init__(self, n: int) -> None:
        super().__init__(Layout(count(n, "n")))


class NonNegative(CompiledSet):
    """The orthant ``x >= 0``."""

    def __init__(self, n: int) -> None:
        super().__init__(Layout(count(n, "n"), 0.0))


class Box(CompiledSet):
    """``lower <= x <= upper``. ``None`` and magnitudes above 9e19 are infinite.

    A single value repeats. Two single values make a box that takes its size from the operator or
    the constraints of its problem, and has size 1 otherwise. For a ``Population``, either bound may
    have a row for each player.
    """

    _tables: tuple[Vector, Vector] | None = None  # the bounds as given, if either was a matrix

    def __init__(self, lower: ArrayLike | None, upper: ArrayLike | None) -> None:
        if _is_matrix(lower) or _is_matrix(upper):
            self._tables = _table(lower, -np.inf, "lower"), _table(upper, np.inf, "upper")
            lower, upper = _flattened(*self._tables)
        low, high = bounds(lower, upper, ("lower", "upper"))
        super().__init__(Layout(count(len(low), "the size of the box"), low, high))
        self._repeats = len(low) == 1 and np.ndim(lower) == np.ndim(upper) == 0  # type: ignore[arg-type]


def _is_matrix(side: Any) -> bool:
    if isinstance(side, list | tuple):
        return bool(side) and all(isinstance(row, list | tuple | np.ndarray) for row in side)
    return getattr(side, "ndim", 0) == 2


def _table(side: Any, infinity: float, name: str) -> Vector:
    table = real_array(filled(side, infinity), name)
    return table.reshape(len(side), -1) if _is_matrix(side) and np.ndim(side[0]) else table


def _are_vectors(low: Vector, high: Vector) -> bool:
    are_thin = all(side.size in (1, *side.shape) for side in (low, high))
    return are_thin and (low.size == high.size or 1 in (low.size, high.size))


def _flattened(low: Vector, high: Vector) -> tuple[Vector, Vector]:
    if not _are_vectors(low, high):
        try:
            low, high = np.broadcast_arrays(low, high)
        except ValueError:
            raise ValueError(f"lower has shape {low.shape}, but upper has {high.shape}") from None
    return low.reshape(-1), high.reshape(-1)


class Ball(CompiledSet):
    """``norm(x - center) <= radius``."""

    def __init__(self, n: int, radius: float, center: ArrayLike | None = None) -> None:
        radii = np.array([number(radius, "radius", or_low=True)])
        domain = Layout.of_kind("ball", [count(n, "n")], radii)
        if center is not None:
            domain.center = vector(center, "center", domain.size)
        super().__init__(domain)


class Simplex(CompiledSet):
    """``x >= 0`` with ``sum(x) == total``."""

    def __init__(self, n: int, total: float = 1) -> None:
        totals = np.array([number(total, "total", or_low=True)])
        super().__init__(Layout.of_kind("simplex", [count(n, "n")], totals))


class SecondOrderCone(CompiledSet):
    """``norm(x[1:]) <= slope * x[0]`` with ``x[0] >= 0``."""

    def __init__(self, n: int, slope: float = 1) -> None:
        slopes = np.array([number(slope, "slope", or_low=True)])
        super().__init__(Layout.of_kind("cone", [count(n, "n")], slopes))


class PSDCone(CompiledSet):
    """Symmetric positive semidefinite n-by-n matrices, as n² entries row by row."""

    def __init__(self, n: int) -> None:
        size = count(n, "n", most=math.isqrt(MAX_SIZE)) ** 2
        super().__init__(Layout(size, uncompiled=(UncompiledSet(0, size),)))


class Product(CompiledSet):
    """The Cartesian product. Sets of one kind are projected in one call, wherever they stand."""

    def __init__(self, *sets: ConvexSet) -> None:
        if not sets:
            raise ValueError("Product needs at least one set")
        distinct = {id(part): i for i, part in enumerate(sets)}  # as in [Ball(2, 1)] * pixels
        layouts = {key: as_set(sets[i], f"sets[{i}]")._layout() for key, i in distinct.items()}
        factors = [layouts[id(part)] for part in sets]
        count(sum(factor.size for factor in factors), "the size of the product")
        super().__init__(product(factors))


def as_set(value: Any, name: str, size: int | None = None) -> ConvexSet:
    """Accepts SciPy's ``Bounds`` too. Scalar bounds repeat to fill ``size``."""
    if isinstance(value, Box) and value._repeats and size:
        return Box(*bounds(value._domain.lower, value._domain.upper, ("lower", "upper"), size))
    if isinstance(value, Box) and value._tables and not _are_vectors(*value._tables):
        shapes = " and ".join(str(table.shape) for table in value._tables)
        raise ValueError(f"the bounds of {name} must be vectors, but have shapes {shapes}")
    if isinstance(value, ConvexSet):
        return value
    # By its attributes, since importing scipy.optimize takes longer than most solves.
    if hasattr(value, "lb") and hasattr(value, "ub") and not {"A", "fun"} & set(dir(value)):
        return Box(*bounds(value.lb, value.ub, (f"{name}.lb", f"{name}.ub"), size))
    raise TypeError(f"{name} must be a ConvexSet or SciPy Bounds, not {type(value).__name__}")
