"""An affine problem within a stage, solved by the same plan as any other."""

import logging
import math
from collections.abc import Generator
from typing import Any

from .._driver.run import Ended, Run
from .._driver.situation import Attempt, Choice, Facts, Variant
from .._driver.stage import Outcome, Stage
from .._driver.trend import Reading
from .._inputs.caching import cached_property
from .._methods.scaling import Equilibration, Scaling
from .._problem.equilibration import equilibrate
from .._problem.model import Model, Point, Units
from .._problem.residual import Residual
from .affine import AffineStages, Known

_logger = logging.getLogger("fastvi")


def log_ending(name: str, ending: str) -> None:
    _logger.debug("in a subproblem, %s ended: %s", name, ending)


class Subproblem:
    """A linearisation or a working set, with its monitor and its stages, as a ``Run`` needs them.

    Its error is the natural residual in the given units.
    """

    tol: float

    def __init__(self, model: Model, start: Point, units: Units, facts: Facts) -> None:
        self.model = model
        self.units = units
        self.facts = facts
        self.not_monotone = facts.not_monotone
        self._residual = Residual(model)
        self.best = self.start = start
        self.error = self.first_error = self._residual(*start, units)
        self.work = math.inf  # that a factorisation may cost
        self.known = Known()
        self.record: list[Attempt] = []  # of what was tried before its run

    @property
    def success(self) -> bool:
        return self.error <= self.tol and self.error < self.first_error

    def read(self, stage: Stage, steps: int) -> Reading:
        point = stage.point()
        error = self._residual(*point, self.units)
        if error < self.error:
            self.best = point
            self.error = error
        return Reading(error, error)

    def is_finished(self, stage: Stage) -> bool:
        return self.success

    def allow_for_noise(self) -> bool:
        return self.success

    @cached_property
    def _scaled(self) -> AffineStages:
        weights = equilibrate(self.model, self.start[0])
        return AffineStages(Equilibration(self.model, weights), self.known, closes_gap=False)

    @cached_property
    def _unscaled(self) -> AffineStages:
        return AffineStages(Scaling(self.model), self.known, closes_gap=False)

    def begin(self, choice: Choice, start: Point | None) -> Stage | Outcome:
        assert start
        stages = self._unscaled if Variant.unscaled in choice.variant else self._scaled
        budget = choice.budget._replace(work=self.work)
        return stages.begin(choice._replace(budget=budget), start, self.tol)

    def solve(self) -> Generator[bool, Any, list[Attempt]]:
        """Follow the plan, and return its record. The outer solve sees pauses, and no steps."""
        run = Run(self.facts._replace(tol=self.tol, first_error=self.first_error), self, self)
        run.record += self.record
        for event in run.events():
            if isinstance(event, Ended):
                log_ending(event.name, event.attempt.ending)
            yield False
        return run.record
