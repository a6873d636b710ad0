"""Solves the linearisation of a problem at a point, by the same plan as any affine problem."""

import logging
import math
from collections.abc import Generator
from dataclasses import replace
from typing import Any

import numpy as np
from fastvi_kernels.scalars import Vector, at

from .._driver.plan import FEW_UNKNOWNS, next_stage
from .._driver.run import Ended, Run
from .._driver.situation import Attempt, Choice, Facts, StageName, Variant
from .._driver.stage import Budget, Ending, Outcome, Stage, Steps
from .._driver.trend import Reading
from .._inputs.caching import cached_property
from .._linalg.analysis import Analysis
from .._linalg.factorisation import dense_cost
from .._linalg.krylov import KrylovSystem
from .._linalg.matrices import Dense, Matrix
from .._methods import ADM
from .._methods.first_order import FirstOrder
from .._methods.scaling import Equilibration
from .._problem.equilibration import Weights, equilibrate
from .._problem.evaluators import AffineEvaluator, Tally
from .._problem.layout import Layout
from .._problem.model import Model, Point, Units
from .._problem.residual import Residual
from .active_set import ActiveSet
from .affine import TOO_EXPENSIVE, AffineStages
from .box_step import BoxStages
from .kkt import KKT

_USEFUL = 0.7  # of the residual at the point: an inexact answer below it is still a direction
_ROUNDING = 1e-13  # in units of the terms
_MOST_WORKING_SETS = 4
_LARGEST_WORKING_SET = 0.6  # of the variables; beyond that the whole problem is no dearer
_SMALL_BOX = 400  # variables; beyond, the set-up of a run is slight beside the factorisations
# The plan opens every linearisation on a box in the same way, so it is asked once.
_OPENING = next_stage(Facts(is_affine=True, is_linearisation=True), ())
_ENDED = "in a linearisation, %s ended: %s"
_logger = logging.getLogger("fastvi")


class TooExpensive(Exception):
    """A factorisation would cost more than the budget."""


class _Linearisation:
    """One affine problem, with its monitor and its stages, as a ``Run`` needs them."""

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
        self.known: Analysis | None = None
        self.box: BoxStages | None = None  # whose opening has failed, before the run

    @property
    def success(self) -> bool:
        return self.error <= self.tol and self.error < self.first_error

    @property
    def answer(self) -> Point | None:
        return self.best if self.error <= _USEFUL * self.first_error else None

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
    def affine(self) -> AffineStages:
        weights = equilibrate(self.model, self.start[0])
        return AffineStages(Equilibration(self.model, weights), self.known, closes_gap=False)

    def begin(self, choice: Choice, start: Point | None) -> Stage | Outcome:
        assert start
        if choice.variant is Variant.on_working_sets:
            return _WithoutFirmBounds(self)
        if choice.stage == "pivoting" and self.box:
            return self.box.pivoting(choice, start, self.tol)
        return self.affine.begin(
            choice._replace(budget=choice.budget._replace(work=self.work)), start, self.tol
        )

    def solve(self) -> Generator[bool, Any, list[Attempt]]:
        """These steps are not the solve's own, so its driver sees only pauses."""
        run = Run(self.facts._replace(tol=self.tol, first_error=self.error), self, self)
        if self.box:
            assert _OPENING
            lowest = self.read(self.box.opening, 1).error
            run.record.append(Attempt(_OPENING, Ending.stalled, 1, lowest, self.error, True))
            _logger.debug(_ENDED, _OPENING.stage, Ending.stalled)
        for event in run.events():
            if isinstance(event, Ended):
                _logger.debug(_ENDED, event.name, event.attempt.ending)
            yield False
        return run.record


class _MatrixFree(_Linearisation):
    """A Jacobian that is known by its products. ``weights`` are those of the whole solve."""

    weights: Weights
    accuracy: float
    products: int  # that GMRES may take in all
    has_cheap_products: bool

    def begin(self, choice: Choice, start: Point | None) -> Stage | Outcome:
        assert start
        if choice.stage == "first_order" and not self.has_cheap_products:
            return TOO_EXPENSIVE
        scaling = Equilibration(self.model, self.weights)
        if choice.stage == "first_order":
            return FirstOrder(ADM(), scaling, start, None)
        kkt = KKT(scaling)
        system = KrylovSystem(kkt.K, 0.5 * self.accuracy, self.products)
        return ActiveSet(kkt, system, kkt.inward(start), math.inf)


class _WithoutFirmBounds(Stage):
    """Dense factorisations are far cheaper without the variables that are firmly at a bound."""

    name = "interior"
    is_due = True

    def __init__(self, whole: _Linearisation) -> None:
        self._model = whole.model
        self._units = whole.units
        self._tol = whole.tol
        self._point = whole.best

    def point(self) -> Point:
        return self._point[0].copy(), self._point[1].copy()

    def run(self, budget: Budget) -> Steps:
        working = np.zeros(self._model.n, bool)
        for _ in range(_MOST_WORKING_SETS):
            firmness = self._firmness()
            count = max(np.count_nonzero(firmness <= 0), working.sum()) + FEW_UNKNOWNS
            working[np.argsort(firmness)[:count]] = True
            if working.mean() > _LARGEST_WORKING_SET:
                break
            yield from self._solve_on(working)
            yield True
        return Outcome(Ending.stalled)

    def _firmness(self) -> Vector:
        """Return the reduced cost with which each variable rests on its bound."""
        model, (x, multipliers) = self._model, self._point
        lower, upper = model.domain.bounding_box()
        gradient = (model.F(x) - model.A.T @ multipliers) / self._units.force
        return np.where(x <= lower, gradient, np.where(x >= upper, -gradient, -np.inf))

    def _solve_on(self, working: np.ndarray) -> Generator[bool, Any, None]:
        x, multipliers = self._point
        held = x * ~working
        units = self._units
        units = units._replace(x=at(units.x, working), force=at(units.force, working))
        facts = Facts("interior", is_affine=True, is_linearisation=True)
        model = self._model.restricted(working, held)
        part = _Linearisation(model, (x[working], multipliers), units, facts)
        part.tol = self._tol
        yield from part.solve()
        held[working] = part.best[0]
        self._point = held, part.best[1]


class LinearisedSolver:
    """From one linearisation to the next it keeps the analysis, and which stage was needed."""

    def __init__(self, model: Model, work: float, *, not_monotone: bool) -> None:
        self._model = model
        self._work = work
        self._analysis: Analysis | None = None
        self._facts = Facts(
            is_affine=True,
            is_polyhedron=model.domain.is_polyhedron,
            has_rows=bool(model.m) or not model.domain.is_box,
            unknowns=model.n + model.m,
            not_monotone=not_monotone,
            is_linearisation=True,
        )
        is_small = model.n <= _SMALL_BOX and dense_cost(model.n) <= work
        self._box = BoxStages(model) if is_small and not self._facts.has_rows else None

    def _linear(self, J: Matrix, offset: Vector) -> Model:
        return replace(self._model, F=AffineEvaluator(J, offset, Tally()), guards=None)

    def directly(
        self, J: Matrix, point: Point, Fx: Vector, units: Units, accuracy: float
    ) -> Generator[bool, Any, Point | None]:
        """Factorise, and solve to this relative accuracy. Return None if no direction is found."""
        model = self._model
        if not (model.A.explicit and model.domain.has_barrier):
            raise TooExpensive
        if box := self._box:  # most linearisations end with its first stage, and need no run
            error = box.restate(J, point, Fx, units)
            if box.open(min(max(accuracy * error, _ROUNDING), _USEFUL * error)):
                _logger.debug(_ENDED, box.opening.name, Ending.solved)
                return box.opening.point()
        facts = self._facts._replace(is_dense=isinstance(J, Dense) and model.domain.is_box)
        problem = _Linearisation(self._linear(J, Fx - J @ point[0]), point, units, facts)
        problem.tol = max(accuracy * problem.error, _ROUNDING)
        problem.work = self._work
        problem.known = self._analysis
        problem.box = box
        record = yield from problem.solve()
        if record and record[0].ending is Ending.too_expensive:
            raise TooExpensive
        if "affine" in vars(problem):
            self._analysis = problem.affine.analysis
        self._facts = self._facts._replace(last_stage=_last_resort(record) or facts.last_stage)
        answer = problem.answer
        if answer and not facts.is_polyhedron:
            return _with_exact_apexes(problem.model, answer, units)
        return answer

    def by_products(
        self,
        J: Matrix,
        point: Point,
        Fx: Vector,
        units: Units,
        weights: Weights,
        accuracy: float,
        products: int,
    ) -> Generator[bool, Any, Point | None]:
        """Solve to this relative accuracy, with about that many products of the Jacobian."""
        (x, multipliers), domain = point, self._model.domain
        origin = np.zeros(len(x))
        linear = self._linear(J, Fx)
        if self._facts.has_rows:
            linear = self._linear(J, Fx - J @ x)
        else:  # stated in the step, so that the error of a product shrinks with it
            origin = x
            linear.domain = Layout(len(x), domain.lower - x, domain.upper - x)
        facts = self._facts._replace(is_explicit=False)
        problem = _MatrixFree(linear, (x - origin, multipliers), units, facts)
        problem.tol = accuracy * problem.error
        problem.weights = weights
        problem.accuracy = accuracy
        problem.products = products
        problem.has_cheap_products = self._model.F.has_jacobian
        yield from problem.solve()
        if not problem.answer:
            return None
        return np.clip(origin + problem.best[0], domain.lower, domain.upper), problem.best[1]


def _with_exact_apexes(model: Model, point: Point, units: Units) -> Point:
    """Put each cone on its apex if a projected step ends there.

    The interior method leaves it a tiny size instead, and differences in proportion to that size
    would be mere rounding.
    """
    (x, multipliers), domain = point, model.domain
    force = model.F(x) - model.A.T @ multipliers
    image = x - units.x * force / units.force
    domain.project(image)
    is_at_apex = domain.outside_boxes & (domain.level(np.abs(image)) == 0.0)
    return np.where(is_at_apex, 0.0, x), multipliers


def _last_resort(record: list[Attempt]) -> StageName | None:
    """Return the stage that was tried last, aside from the quick active-set steps."""
    choices = [attempt.choice for attempt in record if not attempt.choice.variant]
    return next((c.stage for c in reversed(choices) if c.stage != "active_set"), None)
