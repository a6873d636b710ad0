"""What an algorithm looks like to its driver: it takes a budget, steps, and returns an outcome."""

import math
from abc import ABC, abstractmethod
from collections.abc import Generator
from enum import StrEnum
from typing import NamedTuple

from .._linalg.system import MAX_COST
from .._problem.model import Point
from .result import Verdict


class Budget(NamedTuple):
    """Work is counted in the entries of a sparse product, never in time, so solves repeat."""

    steps: float = math.inf
    work: float = MAX_COST  # of one factorisation, or of the values of F for one Jacobian
    products: float = 0.0  # differences for GMRES in one step, where no Jacobian is affordable
    idle_steps: int = 30  # of the interior method; control of an unstable plant can need over 20


class Ending(StrEnum):
    solved = "it has solved the problem"
    paused = "it has taken its steps"
    stalled = "it makes no more progress"
    at_rounding = "only rounding error is left"
    diverged = "it has diverged"
    no_path = "its path has ended in a ray"
    turned_back = "its path has turned back"
    unsolvable = "a linearisation has no solution that it can find"
    inexact = "factors of a part of its matrix were too inexact"
    no_levels = "multigrid has found no sparse coarse matrices"
    too_expensive = "it would cost more than its budget"
    proof = "it has proved that there is no solution"
    no_proof = "it has found no proof"
    interrupted = "the time ran out"


class Outcome(NamedTuple):
    ending: Ending
    verdict: Verdict | None = None  # what to tell the caller, if the solve ends with this


class Stride(NamedTuple):
    """How far a stage may go before the driver looks again. It never changes the steps."""

    steps: int  # at least 1
    step_norm: float  # at which a point may be solved


# Yields the number of steps since it last did, and is sent a stride, which it may ignore by taking
# one step at a time. Zero is no step, but lets the driver look at the clock.
Steps = Generator[int, Stride, Outcome]
_STRIDE_WORK = 3e6  # a few milliseconds, for which Ctrl-C and the time limit have to wait
_LEAST_STEP_WORK = 3000.0


def steps_within(stride: Stride, step_work: float) -> int:
    """Return how many steps of this cost one compiled call may take."""
    return min(stride.steps, 1 + int(_STRIDE_WORK / (step_work + _LEAST_STEP_WORK)))


class Stage(ABC):
    """One algorithm at work. The driver reads its attributes, and never writes to them."""

    name: str
    step_norm = math.inf  # cheap to know, and roughly proportional to the residual
    is_due: bool | None = None  # whether to measure this step; None leaves it to the driver
    shortest_interval = 1  # between measurements, where a step costs far less than one of those
    patience = math.inf  # steps without a gain, after which the driver calls it stalled
    is_erratic = False  # whether it often gains again after steps that did not
    has_factorised = False

    @abstractmethod
    def run(self, budget: Budget) -> Steps:
        """Step until it can do no more. The driver stops pulling once a point is solved."""

    @abstractmethod
    def point(self) -> Point:
        """Return its candidate solution, in the model's units and domain, in fresh arrays."""

    def is_settled(self) -> bool:
        """False asks for more steps even though a point has passed the stopping test."""
        return True

    def iterates(self) -> tuple[Point, Point]:
        """Return the iterate and the predictor, in fresh arrays."""
        return self.point(), self.point()
