"""What steps are expected to cost. It counts work, never time, so that solves repeat exactly."""

import math

from fastvi_kernels.scalars import Vector

from .._driver.loop import Loop
from .._driver.trend import Trend
from .._linalg.factorisation import ALWAYS_DENSE, dense_cost
from .._linalg.matrices import Dense, Matrix
from .._problem.evaluators import AffineEvaluator
from .._problem.model import Model

FIRST_REVIEW = 50  # iterations; each later review comes after twice as many
_FACTORISATIONS = 15  # that a Newton attempt is expected to need
_NEARLY_DONE = 250  # iterations; with fewer to go, even pricing a factorisation would not pay
_BOLDNESS = 8.0  # the work risked on Newton, as a multiple of the work done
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


def newton_budget(loop: Loop, trend: Trend, progress: float) -> float:
    """What one factorisation may cost: its share of the work that first-order steps still need.

    That work is extrapolated from the ``progress`` since the last review, and capped by a multiple
    of the work done, so a failed attempt costs a bounded share of the solve.
    """
    iterations = _BOLDNESS * (max(trend.steps, 1000) if trend.trouble else trend.steps)
    if progress > 1.0 and not trend.trouble:
        rate = math.log(progress) / max(trend.steps / 2, FIRST_REVIEW)
        iterations = min(iterations, math.log(trend.lowest / loop.tol) / rate)
    if iterations < _NEARLY_DONE:
        return 0.0
    return iterations * iteration_work(loop.model) / _FACTORISATIONS
