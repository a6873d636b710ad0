"""Finds the facts that the plan asks for. Costs are counts of work, so that solves repeat."""

import numpy as np
from fastvi_kernels.norms import inner
from fastvi_kernels.scalars import Vector

from .._driver.situation import Facts
from .._linalg.factorisation import ALWAYS_DENSE, dense_cost
from .._linalg.matrices import Dense, Matrix, norm
from .._problem.evaluators import AffineEvaluator
from .._problem.model import Model, Point

# In the unit of ``Matrix.work``, which is one entry of a sparse product. They were fitted to times.
_DENSE_SPEED = 4.0  # entries of a dense product in that time
_CALLABLE_ENTRY, _CALLABLE_CALL = 50.0, 5000.0  # a guess at the caller's F
_STEP_ENTRY, _STEP_INTERPRETER = 25.0, 40_000.0  # of a first-order step, beside its products
_GMRES_ENTRY, _GMRES_INTERPRETER = 50.0, 200_000.0  # of a step of GMRES, beside its value of F

_CHEAP_STEPS = 40.0  # first-order steps that a dense factorisation may cost, and count as cheap
_CHEAP_WITH_JACOBIAN, _CHEAP_DIFFERENCED, _CHEAP_TWICE_DIFFERENCED = 500, 100, 20  # unknowns
_SKEW = 1e-13  # the cosine of x and M x, below which M counts as skew


def facts_of(model: Model, start: Point, known: Facts) -> Facts:
    """Complete what is ``known`` of the options and of earlier solves."""
    F, domain = model.F, model.domain
    is_affine = isinstance(F, AffineEvaluator)
    if known.method == "first_order":  # no rule would read the rest
        return known
    facts = known._replace(
        is_affine=is_affine,
        is_explicit=is_explicit(model),
        is_polyhedron=domain.is_polyhedron,
        is_box=domain.is_box,
        has_rows=bool(model.m) or not domain.is_box,
        is_program=model.constant is not None,
        is_dense=isinstance(F, AffineEvaluator) and isinstance(F.M, Dense),
        unknowns=model.n + model.m,
        step_work=_step_work(model),
        product_work=evaluation_work(model) + _GMRES_ENTRY * model.n + _GMRES_INTERPRETER,
        has_multipliers=bool(start[1].any()),
    )
    if not is_affine:
        return facts._replace(is_cheap=_is_cheap_to_linearise(model, start[0]))
    size = facts.unknowns
    is_small = size <= ALWAYS_DENSE or dense_cost(size) <= _CHEAP_STEPS * facts.step_work
    if domain.is_polyhedron and is_small:
        return facts._replace(is_cheap=True)
    # A skew matrix with rows or simplices makes a linear program.
    is_program = facts.is_program and model.m > 0
    is_game = facts.has_rows and domain.is_polyhedron
    return facts._replace(is_hard=is_program or (is_game and _is_skew(F)))


def is_explicit(model: Model) -> bool:
    """Whether the matrices that are known can be factorised, and the sets have a barrier."""
    is_matrix_free = isinstance(model.F, AffineEvaluator) and not model.F.M.explicit
    return model.A.explicit and model.domain.has_barrier and not is_matrix_free


def evaluation_work(model: Model) -> float:
    """Estimate the work of one value of F. For a callable this is a guess."""
    if isinstance(model.F, AffineEvaluator):
        return _matrix_work(model.F.M)
    return _CALLABLE_ENTRY * model.n + _CALLABLE_CALL


def _matrix_work(matrix: Matrix) -> float:
    return matrix.work / _DENSE_SPEED if isinstance(matrix, Dense) else matrix.work


def _step_work(model: Model) -> float:
    """Estimate one step of accelerated ``adm``, which takes F twice and A three times."""
    products = 2.0 * evaluation_work(model) + 3.0 * _matrix_work(model.A)
    return products + _STEP_ENTRY * (model.n + model.m) + _STEP_INTERPRETER


def _is_cheap_to_linearise(model: Model, x: Vector) -> bool:
    F, size = model.F, model.n + model.m
    if F.has_jacobian and not (F.jacobian(x) or model.A).explicit:
        return True  # its products cost less than values of F, or the caller would not give them
    if not (model.domain.is_polyhedron and model.A.explicit) or F.diagonal(x) is not None:
        return False
    if F.has_jacobian or F.sparsity is not None:
        return size <= _CHEAP_WITH_JACOBIAN
    return size <= (_CHEAP_DIFFERENCED if F.noise is None else _CHEAP_TWICE_DIFFERENCED)


def _is_skew(F: object) -> bool:
    if not (isinstance(F, AffineEvaluator) and F.M.explicit):
        return False
    probe = np.sqrt(np.arange(1.0, F.size + 1))
    image = F.M @ probe
    return bool(abs(inner(probe, 1.0, image)) <= _SKEW * norm(probe) * norm(image))
