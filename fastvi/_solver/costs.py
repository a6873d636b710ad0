"""What steps are expected to cost. It counts work, never time, so that solves repeat exactly."""

import math

import numpy as np
from fastvi_kernels.scalars import Vector
from fastvi_kernels.vectors import inner

from .._driver.monitor import Monitor
from .._driver.trend import Trend
from .._linalg.factorisation import ALWAYS_DENSE, dense_cost
from .._linalg.matrices import Dense, Matrix, norm
from .._problem.evaluators import AffineEvaluator
from .._problem.model import Model

FIRST_REVIEW = 24  # iterations; each later review comes after twice as many
_FACTORISATIONS = 15  # that a Newton attempt is expected to need
_STEP_OVERHEAD = 6  # iterations that the rest of a Newton step costs
_NEARLY_DONE = 250  # iterations; with fewer to go, even pricing a factorisation would not pay
_LEAST_GROWTH = 1.25  # of the digits gained, from one interval to the next
_BOLDNESS = 32.0  # the work risked on Newton, as a multiple of the work done
_OPENING = 1000  # iterations that a quadratic program with rows is expected to need
_CHEAP_WITH_JACOBIAN, _CHEAP_DIFFERENCED, _CHEAP_TWICE_DIFFERENCED = 500, 100, 20  # unknowns


def _matrix_work(matrix: Matrix) -> float:
    return matrix.work / 4 if isinstance(matrix, Dense) else matrix.work


def evaluation_work(model: Model) -> float:
    """A callable's is a guess."""
    F = model.F
    return _matrix_work(F.M) if isinstance(F, AffineEvaluator) else 50.0 * model.n + 5000.0


def product_work(model: Model) -> float:
    """Of one step of GMRES on differences."""
    return evaluation_work(model) + 50.0 * model.n + 200_000.0


def iteration_work(model: Model) -> float:
    """Of accelerated ``adm``, in the unit of ``Matrix.work``. The constant is the interpreter's."""
    products = 2.0 * evaluation_work(model) + 3.0 * _matrix_work(model.A)
    return products + 25.0 * (model.n + model.m) + 40_000.0


def linearises_at_once(model: Model, x: Vector) -> bool:
    F, size = model.F, model.n + model.m
    if F.has_jacobian and not (F.jacobian(x) or model.A).explicit:
        return True  # its products cost less than values of F, or the caller would not give them
    if not (model.domain.is_polyhedron and model.A.explicit) or F.diagonal(x) is not None:
        return False
    if F.has_jacobian or F.sparsity is not None:
        return size <= _CHEAP_WITH_JACOBIAN
    return size <= (_CHEAP_DIFFERENCED if F.noise is None else _CHEAP_TWICE_DIFFERENCED)


def factorises_at_once(model: Model) -> bool:
    F, size = model.F, model.n + model.m
    if not (isinstance(F, AffineEvaluator) and model.domain.is_polyhedron):
        return False
    return size <= ALWAYS_DENSE or dense_cost(size) <= 40.0 * iteration_work(model)


def opening_budget(model: Model) -> float:
    """What one factorisation may cost before any first-order step.

    Those are seldom quick on a linear, quadratic or cone program with rows, or on a zero-sum game.
    """
    is_program = model.constant is not None and model.m and model.domain.has_barrier
    is_hard = is_program or (model.domain.is_polyhedron and _is_skew(model))
    return _OPENING * iteration_work(model) / _FACTORISATIONS if is_hard else 0.0


def _is_skew(model: Model) -> bool:
    """A problem with such a matrix, and with rows or simplices, is a linear program."""
    F = model.F
    if not (isinstance(F, AffineEvaluator) and F.M.explicit) or (
        model.domain.is_box and not model.m
    ):
        return False
    probe = np.sqrt(np.arange(1.0, model.n + 1))
    image = F.M @ probe
    return bool(abs(inner(probe, 1.0, image)) <= 1e-13 * norm(probe) * norm(image))


def _iterations_left(errors: list[float], steps: int, tol: float) -> float:
    """From the lowest errors at the start and at the reviews, whose intervals double.

    At a linear rate each interval gains twice the digits of the last. Hard problems gain less.
    """
    needed, logs = math.log(max(errors[-1] / tol, 1.0)), list(map(math.log, errors))
    if len(errors) < 4:  # too early to tell a slow rate from a passing plateau
        return steps * needed / (logs[0] - logs[-1]) if logs[0] > logs[-1] else math.inf
    gains = logs[-3] - logs[-2], logs[-2] - logs[-1]
    if not gains[1] > 0.0:
        return math.inf
    growth = min(max(gains[1] / max(gains[0], 1e-9), _LEAST_GROWTH), 2.0)
    reviews = math.log1p(needed * (growth - 1.0) / (gains[1] * growth)) / math.log(growth)
    return steps * (2.0 ** min(reviews, 60.0) - 1.0)


def newton_budget(monitor: Monitor, trend: Trend, errors: list[float]) -> float:
    """What one factorisation may cost: its share of the work that first-order steps still need.

    That work is capped by a multiple of the work done, so a failed attempt costs a bounded share
    of the solve.
    """
    left = math.inf if trend.trouble else _iterations_left(errors, trend.steps, monitor.tol)
    iterations = min(left, _BOLDNESS * max(trend.steps, 250 if trend.trouble else 12))
    if left < _NEARLY_DONE or (len(errors) < 3 and not trend.trouble):
        return 0.0
    return (iterations / _FACTORISATIONS - _STEP_OVERHEAD) * iteration_work(monitor.model)
