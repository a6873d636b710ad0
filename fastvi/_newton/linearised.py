"""Solves the linearisation of a problem at a point, by the same plan as any affine problem."""

import math
from collections.abc import Generator
from dataclasses import replace
from typing import Any

import numpy as np
from fastvi_kernels.scalars import Entries, Vector

from .._driver.plan import next_stage
from .._driver.situation import Attempt, Choice, Facts, StageName
from .._driver.stage import Ending, Outcome, Stage
from .._linalg.dense_systems import dense_cost
from .._linalg.krylov import KrylovSystem
from .._linalg.matrices import Dense, Implicit, Matrix
from .._linalg.multigrid import is_mesh
from .._methods import ADM
from .._methods.first_order import FirstOrder
from .._methods.scaling import Equilibration
from .._problem.equilibration import Weights
from .._problem.evaluators import AffineEvaluator, Tally
from .._problem.layout import Layout
from .._problem.model import Model, Point, Units
from .active_set import ActiveSet
from .affine import TOO_EXPENSIVE, Known
from .box_step import BoxStages
from .inner import Subproblem, log_ending
from .kkt import KKT
from .sign_split import without_l1
from .working_sets import WorkingSetStage

_USEFUL = 0.7  # of the residual at the point: an inexact answer below it is still a direction
_ROUNDING = 1e-13  # in units of the terms
_MULTIGRID_ACCURACY = 1e-3  # unlike with a factorisation, each digit costs the same
_MULTIGRID_TRIES = 2  # that may fail, before factorisations take over
_SMALL_BOX = 400  # variables; beyond, the set-up of a run is slight beside the factorisations
# The plan opens every linearisation on a box in the same way, so it is asked once.
_OPENING = next_stage(Facts(is_affine=True, is_subproblem=True), ())


class TooExpensive(Exception):
    """A factorisation would cost more than the budget."""


class _Linearisation(Subproblem):
    box: BoxStages | None = None  # whose opening has failed, before the run

    @property
    def answer(self) -> Point | None:
        return self.best if self.error <= _USEFUL * self.first_error else None

    def begin(self, choice: Choice, start: Point | None) -> Stage | Outcome:
        assert start
        if choice.stage == "working_sets":
            return WorkingSetStage(self.model, start)
        if choice.stage == "pivoting" and self.box:
            return self.box.pivoting(choice, start, self.tol)
        return super().begin(choice, start)

    def follow(self, box: BoxStages) -> None:
        """Take over from an opening that has failed."""
        assert _OPENING
        self.box = box
        lowest = self.read(box.opening, 1).error
        self.record.append(Attempt(_OPENING, Ending.stalled, 1, lowest, self.error, True))
        log_ending(_OPENING.stage, Ending.stalled)


class _MatrixFree(_Linearisation):
    """A Jacobian that is known by its products. ``weights`` are those of the whole solve."""

    weights: Weights
    accuracy: float
    products: int  # that GMRES may take in all
    has_cheap_products: bool
    is_symmetric: bool
    diagonal: Vector | None  # the caller's estimate of the Jacobian's, if it is positive

    def begin(self, choice: Choice, start: Point | None) -> Stage | Outcome:
        assert start
        if choice.stage == "first_order" and not self.has_cheap_products:
            return TOO_EXPENSIVE
        scaling = Equilibration(self.model, self.weights)
        if choice.stage == "first_order":
            return FirstOrder(ADM(), scaling, start, None)
        kkt = KKT(without_l1(scaling))
        reciprocals: Entries = 1.0
        if self.diagonal is not None and not self.facts.has_rows:
            reciprocals = 1.0 / (scaling.c * scaling.d**2 * self.diagonal)
        system = KrylovSystem(
            kkt.K,
            0.5 * self.accuracy,
            self.products,
            is_symmetric=self.is_symmetric,
            reciprocals=reciprocals,
        )
        return ActiveSet(kkt, system, kkt.inward(start), math.inf)


class LinearisedSolver:
    """From one linearisation to the next it keeps the analysis, and which stage was needed."""

    def __init__(self, model: Model, work: float, *, not_monotone: bool) -> None:
        self._model = model
        self._work = work
        self._known = Known()
        self._multigrid_tries = _MULTIGRID_TRIES
        self._facts = Facts(
            is_affine=True,
            is_polyhedron=model.domain.is_polyhedron,
            has_rows=bool(model.m) or not model.domain.is_box,
            unknowns=model.n + model.m,
            not_monotone=not_monotone,
            is_subproblem=True,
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
                log_ending(box.opening.name, Ending.solved)
                return box.opening.point()
        facts = self._facts._replace(
            is_dense=isinstance(J, Dense) and model.domain.is_box,
            is_mesh=not self._facts.has_rows and self._multigrid_tries > 0 and is_mesh(J),
        )
        problem = _Linearisation(self._linear(J, Fx - J @ point[0]), point, units, facts)
        if facts.is_mesh:
            accuracy = max(accuracy, _MULTIGRID_ACCURACY)
        problem.tol = max(accuracy * problem.error, _ROUNDING)
        problem.work = self._work
        problem.known = self._known
        if box:
            problem.follow(box)
        record = yield from problem.solve()
        if record and record[0].ending is Ending.too_expensive:
            raise TooExpensive
        if facts.is_mesh and len(record) > 1:  # an earlier Jacobian's transfers may be to blame
            self._known.levels = None
            self._multigrid_tries -= 1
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
        (x, multipliers), F, domain = point, self._model.F, self._model.domain
        origin = np.zeros(len(x))
        is_symmetric = F.has_jacobian and not self._facts.has_rows and J.looks_symmetric
        J = _remembering(J)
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
        problem.has_cheap_products = F.has_jacobian
        problem.is_symmetric = is_symmetric
        diagonal = F.diagonal(x)
        problem.diagonal = diagonal if diagonal is not None and diagonal.min() > 0.0 else None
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
    reduced_costs = model.F(x) - model.A.T @ multipliers
    image = x - units.x * reduced_costs / units.reduced_cost
    domain.project(image)
    is_at_apex = domain.outside_boxes & (domain.level(np.abs(image)) == 0.0)
    return np.where(is_at_apex, 0.0, x), multipliers


def _remembering(J: Matrix) -> Matrix:
    """Return J with its last product cached, since a stage and its monitor need the same ones."""
    size = J.shape[0]
    last = np.zeros((2, size))  # a vector, and its image

    def product(x: Vector) -> Vector:
        if not np.array_equal(x, last[0]):
            last[:] = x, J @ x
        return last[1]

    return Implicit(J.shape, product, lambda y: J.T @ y)


def _last_resort(record: list[Attempt]) -> StageName | None:
    """Return the one of the two slow stages that was tried last."""
    choices = [attempt.choice for attempt in record if not attempt.choice.variant]
    return next((c.stage for c in reversed(choices) if c.stage in ("interior", "pivoting")), None)
