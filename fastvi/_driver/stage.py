"""What the loop asks of an algorithm."""

import math
from abc import ABC, abstractmethod
from collections.abc import Generator

from .._problem.model import Point
from .result import Verdict
from .trend import Trend


class Stage(ABC):
    """One algorithm at work."""

    name: str
    gap = math.inf  # cheap, and roughly proportional to the residual
    due: bool | None = None  # whether to measure this step; None leaves it to the trend
    is_patient = False  # whether it often gains again after steps that did not

    def __init__(self) -> None:
        self.trend = Trend()

    @abstractmethod
    def point(self) -> Point:
        """Its candidate solution, in the caller's units and domain, in fresh arrays."""

    def is_settled(self) -> bool:
        """False asks for more steps even though the residual is within tol."""
        return True

    def iterates(self) -> tuple[Point, Point]:
        """The iterate and the predictor, in fresh arrays."""
        return self.point(), self.point()


# Yields after every step. None is no step, but lets the loop look at the clock during a long one.
Stages = Generator[Stage | None, None, Verdict | None]
