"""The interface of a change of unknowns. ``docs/architecture.md`` draws the chain of them."""

from abc import ABC, abstractmethod
from typing import Generic, TypeVar

from fastvi_kernels.scalars import Vector

Point = tuple[Vector, Vector]  # x and the multipliers
Inner = TypeVar("Inner")


class Transformation(ABC, Generic[Inner]):
    """It states an outer problem, which is nearer the caller, as an inner one that is easier.

    Each direction takes a whole point and returns a whole point, and takes a solution to a
    solution. Neither changes its argument, but the result may share memory with it.
    """

    @abstractmethod
    def inward(self, point: Point, /) -> Inner:
        """Return the inner problem's unknowns at a point of the outer problem."""

    @abstractmethod
    def outward(self, inner: Inner, /) -> Point:
        """Return the point of the outer problem that the inner unknowns stand for."""
