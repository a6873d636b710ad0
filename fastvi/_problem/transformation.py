"""The interface of a change of unknowns. ``docs/architecture.md`` draws the chain of them."""

from abc import ABC, abstractmethod
from typing import Generic, TypeVar

from fastvi_kernels.scalars import Vector

Point = tuple[Vector, Vector]  # x and the multipliers
Inner = TypeVar("Inner")


class Transformation(ABC, Generic[Inner]):
    """Restates an outer problem, which is nearer the caller, as an inner one that is easier.

    Each direction maps a whole point to a whole point, and a solution to a solution. Neither
    changes its argument, but the result may share memory with it.
    """

    @abstractmethod
    def inward(self, point: Point, /) -> Inner:
        """Return the inner problem's unknowns at a point of the outer problem."""

    @abstractmethod
    def outward(self, inner: Inner, /) -> Point:
        """Return the point of the outer problem that the inner unknowns stand for."""
